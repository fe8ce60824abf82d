"""What a comparison of wavelet fits says: its numbers, its sky map and its warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from roq_network.sky import bar_warnings

from ...data.conditioning import Segment
from ...errors import option
from ...fitting.interface import Fit, Judgement
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.records import Interval, Residual
from ...judge.features import missed_features
from ...judge.verdict import EDGE_WIDTH, MAX_QUADRATURE_ERROR, SIGNAL, SIGNAL_VERDICTS
from ...outputs.sky_map import SkyMap, make_sky_map
from . import subtraction
from .comparison import WaveletComparison, WaveletFit, WaveletFitter
from .model import Wavelets
from .numbers import WaveletDetector, WaveletSummary
from .posterior import USUAL_SAMPLES, WaveletPosterior, WaveletSampler
from .prior import WaveletPrior
from .run import weighted_mean

MAX_FULL_SHARE = 0.01  # Of the samples that may have the largest count without a warning.
MAX_EDGE_POWER = 0.25  # The share of a burst's SNR² that may lie at the edge of a range.
MAX_RELATIVE_ERROR = 1e-5  # Of ln L: what the quadrature is allowed for a very loud burst.
MAX_SKY_RHAT = 1.1  # Chains that disagree by more may each have missed a part of the sky.
ENERGY_SHARES = (0.05, 0.5, 0.95)  # Duration and bandwidth span the first to the last.
VIEW_Q = 8.0  # Of the spectrograms.


@dataclass(frozen=True)
class Findings:
    """`segments` are in the user's order of detectors."""

    comparison: WaveletComparison
    prior: WaveletPrior
    segments: Sequence[Segment]
    summary: WaveletSummary
    sky_map: SkyMap
    subtracted: dict[str, subtraction.Subtracted] = field(default_factory=dict)

    def signal_or_glitch(self, detector: str) -> WaveletFit:
        """The signal's fit, or the detector's own if it is left out of that."""
        return self.comparison.alone[detector] if detector == self.comparison.left_out else self.comparison.signal.fit

    def shown(self, detector: str) -> WaveletFit:
        """The fit that the verdict favours."""
        is_glitch = self.comparison.network.verdict == "glitch" and not self.comparison.left_out
        return self.comparison.alone[detector] if is_glitch else self.signal_or_glitch(detector)

    @property
    def reconstruction(self) -> Reconstruction:
        """The means and the draws of the fits that are `shown`."""
        draws = np.stack([self.shown(s.detector).draws[s.detector] for s in self.segments], axis=1)
        return Reconstruction(self.segments, best=draws.mean(axis=0), others=draws)

    @property
    def extent(self) -> Extent:
        summary = self.summary
        time, frequency = summary.time.median, summary.frequency.median
        half = min(summary.duration.median, self.prior.window)
        top = frequency + 1.5 * summary.bandwidth.median
        times = [time]
        if self.comparison.left_out:
            times.append(_peak_time(self.comparison.alone[self.comparison.left_out]))
        return Extent(begin=min(times) - half, end=max(times) + half, frequency=frequency, top=top, q=VIEW_Q)


def fit(model: Wavelets, context: Context) -> Fit:
    gps = context.gps
    fitter = WaveletFitter(WaveletSampler(model.prior, context), context.settings.seed)
    context.say("Sampling the wavelets")
    comparison = fitter.compare(context.segments, context.settings.effective_samples)
    findings = find(comparison, model.prior, context.segments, gps)
    doubts = list(warnings(findings, model.subtract))
    for source in context.job.sources:
        if source.detector in model.subtract:
            glitch = comparison.alone[source.detector].posterior
            findings.subtracted[source.detector] = subtraction.subtract(source, glitch, gps)
            doubts += subtraction.warnings(source, glitch, gps)
    reconstruction = findings.reconstruction
    doubts += missed_features(reconstruction, context, model.search())
    first = list(residual_warnings(comparison))
    judgement = Judgement(comparison.verdict, reconstruction, comparison.signal.statistic, fitter.trial, first)
    return Fit(findings.summary, doubts, findings, judgement)


def find(comparison: WaveletComparison, prior: WaveletPrior, segments: Sequence[Segment], gps: float) -> Findings:
    signal = comparison.signal.fit
    posterior = signal.posterior
    time, duration, frequency, bandwidth = _shape(posterior.segments[0], signal.draws[posterior.detectors[0]])
    sky_map = make_sky_map(posterior.samples["ra"], posterior.samples["dec"], posterior.detectors, gps)
    summary = WaveletSummary(
        log_bayes=comparison.network.log_bayes,
        log_bayes_error=comparison.network.fit.posterior.log_bayes_error,
        log_bayes_coherent=comparison.network.log_bayes_coherent,
        log_bayes_coherent_error=comparison.network.log_bayes_coherent_error,
        left_out=comparison.left_out,
        log_bayes_without=comparison.subnetwork.log_bayes if comparison.subnetwork else None,
        log_bayes_coherent_without=comparison.subnetwork.log_bayes_coherent if comparison.subnetwork else None,
        network_snr=posterior.network_snr,
        count=posterior.quantiles("count"),
        loudest=posterior.detectors[0],
        time=time,
        duration=duration,
        frequency=frequency,
        bandwidth=bandwidth,
        converged=all(fit.posterior.converged for fit in comparison.fits.values()),
        effective_samples=posterior.ess,
        rhat=posterior.rhat,
        quadrature_error=max(fit.posterior.quadrature_error for fit in comparison.fits.values()),
        residual_is_noise=not _unexplained(comparison),
        sky_is_trusted=comparison.is_explained
        and posterior.rhat <= MAX_SKY_RHAT
        and not bar_warnings(posterior.detectors),
        detectors={segment.detector: _detector(comparison, segment.detector) for segment in segments},
        # Where a signal does not explain the data, the area of its map would only mislead.
        sky_area_50=sky_map.area(0.5) if signal.leaves_noise else None,
        sky_area_90=sky_map.area(0.9) if signal.leaves_noise else None,
    )
    return Findings(comparison, prior, segments, summary, sky_map)


def _detector(comparison: WaveletComparison, detector: str) -> WaveletDetector:
    signal, glitch = comparison.signal.fit, comparison.alone[detector]
    fitted = detector in signal.draws
    return WaveletDetector(
        snr=signal.posterior.snrs.get(detector),
        delay=signal.posterior.quantiles(f"delay_{detector}") if fitted else None,
        residual=signal.residuals.get(detector),
        glitch_snr=glitch.posterior.network_snr,
        glitch_log_bayes=glitch.posterior.log_bayes,
        glitch_log_bayes_error=glitch.posterior.log_bayes_error,
        glitch_count=glitch.posterior.quantiles("count"),
        glitch_residual=glitch.residuals[detector],
    )


def _shape(segment: Segment, draws: NDArray) -> list[Interval]:
    """The time, duration, frequency and bandwidth of the whitened waveforms, from the quantiles of their energy."""
    rows = []
    for draw in draws:
        times, white = segment.whiten(draw)
        begin, time, end = _energy_quantiles(times, np.abs(white) ** 2)
        low, frequency, high = _energy_quantiles(segment.layout.frequencies, np.abs(draw) ** 2 / segment.psd)
        rows.append([time, end - begin, frequency, high - low])
    return [Interval(*column) for column in np.quantile(rows, [0.05, 0.5, 0.95], axis=0).T.tolist()]


def _peak_time(glitch: WaveletFit) -> float:
    """When one detector's own fit is loudest, in seconds after the trigger."""
    (segment,) = glitch.posterior.segments
    times, white = segment.whiten(glitch.means[segment.detector])
    return float(times[np.abs(white).argmax()])


def _energy_quantiles(x: NDArray, energy: NDArray) -> NDArray:
    sums = np.cumsum(energy)
    return np.interp(np.multiply(ENERGY_SHARES, sums[-1]), sums, x)


def _unexplained(comparison: WaveletComparison) -> dict[str, Residual]:
    """What is not noise, in the residuals of the model that the verdict favours."""
    if comparison.network.verdict == "glitch" and not comparison.left_out:
        residuals = {detector: fit.residuals[detector] for detector, fit in comparison.alone.items()}
    else:
        residuals = comparison.signal.fit.residuals
    return {detector: residual for detector, residual in residuals.items() if not residual.is_noise}


def residual_warnings(comparison: WaveletComparison) -> Iterator[str]:
    if not (unexplained := _unexplained(comparison)):
        return
    places = "; ".join(
        f"{detector} keeps a tile of SNR {residual.tile_snr:.1f} at {residual.tile_frequency:.0f} Hz and "
        f"{residual.tile_time:+.2f} s"
        if residual.tile_chance <= residual.excess_power_chance
        else f"{detector} keeps power that is spread over many tiles"
        for detector, residual in unexplained.items()
    )
    yield (
        f"What is left after the wavelets' fit is not noise: {places}. Trust neither the Bayes factors nor the sky "
        f"map. Widen {option('f0')}, {option('q')} or {option('window')}, or raise {option('wavelets')}."
    )


def warnings(findings: Findings, subtracted: Sequence[str]) -> Iterator[str]:
    """Reasons to doubt the wavelets, other than their residual."""
    comparison = findings.comparison
    if comparison.left_out:
        glitch = comparison.alone[comparison.left_out]
        yield (
            f"{comparison.left_out} has a burst at {_peak_time(glitch):+.2f} s that is not the others' signal, and an "
            f"SNR of {glitch.posterior.network_snr:.1f} in all. It may be a glitch: the reconstruction and the sky map "
            f"are without {comparison.left_out}."
        )
    elif heard := comparison.where_heard:
        yield (
            f"{' and '.join(sorted(heard.fit.draws))} agree on one signal, with ln B = {heard.log_bayes_coherent:.1f} "
            "against glitches, but the rest of the network lacks it. Few sources lie in such a direction, so it is "
            "left undecided."
        )
    elif comparison.network.is_uncertain and comparison.verdict == "undecided":
        yield "ln B against glitches is too uncertain for a verdict, so it is left undecided."
    if lone := comparison.lone_feature:
        yield (
            f"The part of the fit at {lone.time:+.2f} s has SNR {lone.snr:.1f} in {lone.detector} and {lone.echo:.1f} "
            "elsewhere, unlike the rest. It may be a glitch, which would spoil the SNR, the reconstruction and the sky "
            f"map. To remove it, run at its time with a {option('window')} that holds it alone, and "
            f"{option('subtract', lone.detector)}."
        )
    elif odd := comparison.odd_shape:
        cure = f" Compare with a run without {odd.detector}." if len(comparison.signal.fit.draws) > 2 else ""
        yield (
            f"The waveform in {odd.detector} matches no other detector's to more than {odd.match:.2f}, and the "
            f"difference has SNR {odd.snr:.1f}. If the burst is unpolarised, the fit and its sky map hold. If a glitch "
            f"overlaps it, they do not.{cure}"
        )
    if comparison.signal.log_bayes >= SIGNAL:
        yield from _edge_warnings(comparison.signal.fit.posterior, findings.prior)
    for label, fit in comparison.fits.items():
        yield from _fit_warnings(label, fit.posterior, findings.prior)
    for detector in subtracted:
        if comparison.verdict in SIGNAL_VERDICTS and detector != comparison.left_out:
            yield f"The verdict is a signal, and {option('subtract', detector)} has taken it out of that strain."


def _fit_warnings(label: str, posterior: WaveletPosterior, prior: WaveletPrior) -> Iterator[str]:
    if not posterior.converged:
        yield (
            f"{label} has not converged ({'; '.join(posterior.missed)}), so its intervals or its ln B may be off. "
            f"{option('effective_samples')} above {USUAL_SAMPLES} allows longer chains."
        )
    full = np.mean(posterior.samples["count"] == prior.max_count)
    if full > MAX_FULL_SHARE:
        yield (
            f"{label} reaches the largest count of wavelets, {prior.max_count}, in {full:.0%} of its samples. "
            f"Raise {option('wavelets')}."
        )
    allowed = max(MAX_QUADRATURE_ERROR, MAX_RELATIVE_ERROR * posterior.best["log_likelihood"])
    if not posterior.quadrature_error <= allowed:
        yield (
            f"{label} differs from the sum over all bins by up to {posterior.quadrature_error:.2g} in ln L. "
            f"Keep {option('f0')} to where the detectors are sensitive."
        )


def _edge_warnings(posterior: WaveletPosterior, prior: WaveletPrior) -> Iterator[str]:
    """Q is left out, and so is the lower edge of f0: a broad burst is rightly built of wavelets that lie there."""
    wavelets = posterior.wavelets.wavelets
    at_edge: Mapping[str, NDArray] = {
        "window": np.abs(wavelets["time"]) > (1 - 2 * EDGE_WIDTH) * prior.window,
        "f0": wavelets["f0"] > prior.f0[1] * (prior.f0[0] / prior.f0[1]) ** EDGE_WIDTH,
    }
    for name, outermost in at_edge.items():
        share = weighted_mean(wavelets, outermost).mean()
        if share > MAX_EDGE_POWER:
            yield f"{share:.0%} of the wavelets' power lies at the outer edge of {option(name)}. Widen that range."
