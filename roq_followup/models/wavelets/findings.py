"""What a comparison of wavelet fits says: its numbers, its sky map, and the strain with a fit taken out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...errors import option
from ...fitting.interface import Fit, Judgement
from ...fitting.job import Context
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.records import CLEANED_STRAIN, Interval
from ...judge.features import missed_features
from ...judge.verdict import SIGNAL_VERDICTS
from ...outputs.sky_map import MAX_SAMPLES, SkyMap, make_sky_map
from . import checks, description, subtraction
from .choices import DEGLITCHED, SUBTRACTED, Choices
from .comparison import WaveletComparison, WaveletFitter
from .hypotheses import Hypothesis
from .numbers import EvidenceRow, WaveletDetector, WaveletSummary
from .posterior import WaveletSampler
from .prior import WaveletPrior

MAX_SKY_RHAT = 1.1  # Chains that disagree by more may each have missed a part of the sky.
VIEW_Q = 8.0  # Of the spectrograms.


@dataclass(frozen=True)
class Findings:
    """`segments` are in the user's order of detectors. `cleaned` has strain by the name of its file."""

    comparison: WaveletComparison
    prior: WaveletPrior
    segments: Sequence[Segment]
    summary: WaveletSummary
    sky_map: SkyMap
    cleaned: dict[str, subtraction.Cleaned] = field(default_factory=dict)

    @property
    def reconstruction(self) -> Reconstruction:
        """All of the fit that is shown: the signal and its glitches, or glitches alone."""
        names = [segment.detector for segment in self.segments]
        draws = np.stack([glitch_draws(self.comparison, name) for name in names], axis=1)
        if not self.comparison.decision.shows_glitches:
            draws += np.stack([self.comparison.signal.draws[name] for name in names], axis=1)
        return Reconstruction(self.segments, best=draws.mean(axis=0), others=draws)

    @property
    def extent(self) -> Extent:
        summary = self.summary
        time, frequency = summary.time.median, summary.frequency.median
        half = min(summary.duration.median, self.prior.window)
        top = frequency + 1.5 * summary.bandwidth.median
        times = [time, *(each.glitch.time for each in summary.detectors.values() if each.glitch)]
        return Extent(begin=min(times) - half, end=max(times) + half, frequency=frequency, top=top, q=VIEW_Q)


def glitch_draws(comparison: WaveletComparison, detector: str) -> NDArray:
    """In the fit that is shown."""
    if comparison.decision.shows_glitches:
        return comparison.alone[detector].draws[detector]
    return comparison.signal.glitch_draws[detector]


def fit(model: Choices, context: Context) -> Fit:
    fitter = WaveletFitter(WaveletSampler(model.prior, context), context.settings.seed)
    context.say("Sampling the wavelets")
    comparison = fitter.compare(context.segments, context.settings.effective_samples)
    findings = find(comparison, model.prior, context.segments, context.gps)
    doubts = list(checks.warnings(comparison, model.prior))
    doubts += [CLEANED_STRAIN + warning for warning in _clean_strain(model, context, findings)]
    reconstruction = findings.reconstruction
    doubts += missed_features(reconstruction, context, model.search())
    first = list(checks.residual_warnings(comparison))
    judgement = Judgement(comparison.decision.verdict, reconstruction, comparison.statistic, fitter.trial, first)
    return Fit(findings.summary, list(dict.fromkeys(doubts)), findings, judgement)


def _clean_strain(model: Choices, context: Context, findings: Findings) -> Iterator[str]:
    """Fill in `findings.cleaned`, and warn of what it has lost or kept."""
    comparison = findings.comparison
    verdict = comparison.decision.verdict
    for source in context.job.sources:
        detector = source.detector
        own = subtraction.Part.of(comparison.alone[detector].posterior, detector, is_glitch=False)
        parts = {}
        if detector in model.subtract:
            parts[SUBTRACTED.format(detector)] = own
            if verdict in SIGNAL_VERDICTS:
                yield f"The verdict is a signal, and {option('subtract', detector)} has taken it out of that strain."
        if model.deglitch and detector in comparison.glitches:
            beside_signal = subtraction.Part.of(comparison.signal.posterior, detector, is_glitch=True)
            parts[DEGLITCHED.format(detector)] = own if comparison.decision.shows_glitches else beside_signal
        for name, part in parts.items():
            findings.cleaned[name] = subtraction.Cleaned.of(source, part, context.gps)
            yield from subtraction.warnings(source, part, context.gps)
    if model.deglitch and not comparison.glitches:
        cure = f" If the burst is one, use {option('subtract')}." if verdict in ("single", "undecided") else ""
        yield f"The verdict names no glitch, so {option('deglitch', True)} writes nothing.{cure}"


def map_sky(comparison: WaveletComparison, gps: float) -> SkyMap:
    """Where two accounts cannot be told apart, each has half of the map."""
    posterior = comparison.signal.posterior
    ra, dec = posterior.samples["ra"], posterior.samples["dec"]
    if comparison.decision.other and comparison.decision.trusts_map:
        both = [fit.posterior for fit in comparison.network.values()]
        count = min(MAX_SAMPLES // 2, *(len(each.samples["ra"]) for each in both))
        # They take turns, since the map is fitted to each half of its samples and tested on the other.
        ra, dec = (np.column_stack([p.samples[name][p.spread(count)] for p in both]).ravel() for name in ("ra", "dec"))
    return make_sky_map(ra, dec, posterior.detectors, gps)


def is_trusted(comparison: WaveletComparison) -> bool:
    signal = comparison.signal
    is_sound = signal.leaves_noise and signal.posterior.rhat <= MAX_SKY_RHAT
    return comparison.decision.trusts_map and is_sound


def find(comparison: WaveletComparison, prior: WaveletPrior, segments: Sequence[Segment], gps: float) -> Findings:
    decision, signal = comparison.decision, comparison.signal
    posterior = signal.posterior
    described = comparison.described
    loudest = max(described.posterior.segments, key=lambda segment: described.posterior.snrs[segment.detector])
    time, duration, frequency, bandwidth = description.shape(loudest, described.draws[loudest.detector])
    sky_map = map_sky(comparison, gps)
    trusted = is_trusted(comparison)
    if decision.account.glitches:  # The signal's ln B is a ratio of two evidences, and has the errors of both.
        log_bayes_error = decision.best.error
    else:
        log_bayes_error = max(posterior.log_bayes_error, described.posterior.log_bayes_error)
    summary = WaveletSummary(
        log_bayes=comparison.log_bayes,
        log_bayes_error=log_bayes_error,
        log_bayes_coherent=decision.log_bayes_coherent,
        log_bayes_coherent_error=None if decision.log_bayes_coherent is None else decision.best.error,
        network_snr=posterior.network_snr,
        count=described.posterior.quantiles("count"),
        loudest=loudest.detector,
        time=time,
        duration=duration,
        frequency=frequency,
        bandwidth=bandwidth,
        converged=all(fit.posterior.converged for fit in comparison.fits.values()),
        effective_samples=min(fit.posterior.ess for fit in comparison.shown),
        rhat=max(fit.posterior.rhat for fit in comparison.shown),
        quadrature_error=max(fit.posterior.quadrature_error for fit in comparison.fits.values()),
        residual_is_noise=all(residual.is_noise for residual in comparison.residuals.values()),
        sky_is_trusted=trusted,
        detectors={segment.detector: _detector(comparison, segment, loudest.detector) for segment in segments},
        sky_area_50=sky_map.area(0.5) if trusted else None,
        sky_area_90=sky_map.area(0.9) if trusted else None,
        glitches=list(comparison.glitches),
        possible_glitches=list(comparison.possible_glitches),
        is_polarised=not posterior.samples["eta"].any(),
        hrss=description.hrss(described.posterior),
        evidences=[_row(each, *comparison.table[each]) for each in comparison.table],
    )
    return Findings(comparison, prior, segments, summary, sky_map)


def _row(hypothesis: Hypothesis, log_bayes: float, error: float) -> EvidenceRow:
    return EvidenceRow(hypothesis.signal, list(hypothesis.glitches), log_bayes, error)


def _detector(comparison: WaveletComparison, segment: Segment, loudest: str) -> WaveletDetector:
    detector = segment.detector
    signal, own = comparison.signal, comparison.alone[detector]
    has_glitch = detector in comparison.glitches
    samples = signal.posterior.samples
    return WaveletDetector(
        snr=signal.posterior.snrs[detector],
        delay=Interval.of(samples[f"delay_{detector}"] - samples[f"delay_{loudest}"]),
        residual=signal.residuals[detector],
        glitch_snr=own.posterior.network_snr,
        glitch_log_bayes=own.posterior.log_bayes,
        glitch_log_bayes_error=own.posterior.log_bayes_error,
        glitch_count=own.posterior.quantiles("count"),
        glitch_residual=own.residuals[detector],
        glitch=description.glitch(segment, glitch_draws(comparison, detector)) if has_glitch else None,
    )
