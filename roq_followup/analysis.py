"""One trigger, from strain to a `Result`."""

import hashlib
import json
import math
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import roq_burst as rb

from . import models
from .data.conditioning import Segment, Source, check_whitening, condition, conditioning_warnings
from .data.copies import copy_warnings
from .data.files import PerDetector
from .data.layout import Layout, choose_layout
from .data.noise_curves import NoiseCurve
from .errors import InputError, Spelling, current_spelling, option
from .inference import background, subtraction, verdict, wavelet_findings
from .inference.fit import Comparison, Fit, Fitter
from .inference.rule_cache import cached_rule
from .inference.wavelet_comparison import WaveletFitter
from .models.wavelets.model import Wavelets, too_loud
from .progress import showing_progress
from .records import DetectorSummary, FitSummary, Subnetwork, Trial
from .report.output import FORMAT_VERSION
from .result import Result, WaveletProducts
from .settings import Settings

CHECKED_SAMPLES = 100  # Evaluated on all bins beside the best one, to check the quadrature and to be drawn.

Progress = Callable[[str], None]
TrialRunner = Callable[[dict[str, float], Sequence[Segment]], Trial]  # From each detector's time, and its data there.


def _silent(_: str) -> None:
    pass


@dataclass(frozen=True)
class Job:
    """Everything but the trigger time. It pickles, so that a batch can send it to its workers."""

    sources: Sequence[Source]
    settings: Settings
    cache: Path
    curves: Mapping[str, NoiseCurve] = field(default_factory=dict)
    command: str = ""
    injection: Mapping[str, float] | None = None
    threads: int | None = None
    spelling: Spelling = field(default_factory=current_spelling)  # So that a worker words its messages alike.
    lowest: Sequence[PerDetector] = ()

    @property
    def layout(self) -> Layout:
        shared = choose_layout(self.settings, [source.rate for source in self.sources])
        return shared.with_lowest(self.lowest, [source.detector for source in self.sources])

    def recipe(self) -> str:
        """A digest of all that a result depends on, by which a batch knows what is already done."""
        curves = {detector: curve.path for detector, curve in self.curves.items()}
        inputs: list[object] = [[source.describe() for source in self.sources], curves]
        if self.lowest:
            inputs.append([self.layout.of(source.detector).low for source in self.sources])
        stamps = [source.stamp() for source in self.sources] + [curve.stamp() for curve in self.curves.values()]
        text = json.dumps([rb.__version__, FORMAT_VERSION, asdict(self.settings), inputs, stamps])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def segments(self, times: Sequence[float], avoid: Sequence[float] = ()) -> list[Segment]:
        """Each detector's data about its own one of `times`, with `avoid` kept out of the PSD too."""
        return [
            condition(source, time, self.layout, self.curves.get(source.detector), avoid)
            for source, time in zip(self.sources, times, strict=True)
        ]

    def context(self, gps: float, say: Progress = _silent) -> models.Context:
        return models.Context(self.settings, self.layout, gps, partial(cached_rule, self.cache, say), self.threads)


def analyse(job: Job, gps: float, say: Progress = _silent, recipe: str | None = None) -> Result:
    settings = job.settings
    layout = job.layout
    recipe = recipe or job.recipe()
    # Whatever can be refused from the data alone is refused before the rule is built.
    segments = job.segments([gps] * len(job.sources))
    without_wavelets = []
    if settings.wavelets and (reason := too_loud(segments)):
        if settings.subtract:
            raise InputError(f"{reason} Drop {option('subtract')}.")
        without_wavelets = [f"{reason} They are left out, and one sine-Gaussian gives the verdict."]
        settings = replace(settings, wavelets=0)
        job = replace(job, settings=settings)
    trial_times = background.choose_trials(job.sources, gps, layout, settings) if settings.background else []
    fitter = Fitter(models.make_model(job.context(gps, say)), settings.seed)
    description = fitter.model.description

    say("Sampling")
    prepared = fitter.prepare(segments)
    comparison = fitter.compare(prepared, settings.effective_samples)
    signal = comparison.signal
    without = _fit_without_suspects(fitter, prepared, comparison)
    psd_dependence = _fit_with_other_psds(fitter, signal)
    reconstruction, quadrature_error = reconstruct(signal, segments)
    whitening = [check_whitening(segment, fit) for segment, fit in zip(segments, reconstruction.best, strict=True)]

    subnetworks = [rest.log_bayes_coherent for rest in without.values()]
    decision = verdict.decide(signal.log_bayes, comparison.log_bayes_coherent, subnetworks)
    statistic = background.statistic(signal.log_bayes, comparison.log_bayes_coherent)
    run_trial: TrialRunner = partial(background.sine_gaussian_trial, fitter)
    fit_warnings = list(verdict.missed_features(reconstruction, gps, settings))
    fit_warnings += verdict.warnings(comparison, description, settings, psd_dependence, quadrature_error)
    warnings = _data_warnings(job, gps, reconstruction, reconstruction) + without_wavelets + fit_warnings
    wavelets = None
    if settings.wavelets:
        wavelets, run_trial = _analyse_wavelets(job, gps, segments, say)
        decision = wavelets.findings.comparison.verdict
        statistic = wavelets.findings.comparison.signal.statistic
        warnings = _warnings_with_wavelets(job, gps, wavelets.findings, reconstruction, fit_warnings)
    trials, trial_warnings = _run_trials(job, run_trial, gps, trial_times, say)

    detectors = {
        segment.detector: DetectorSummary(
            snr=signal.best[f"snr_{segment.detector}"],
            alone=fitter.summarise(comparison.alone.get(segment.detector, signal)),
            whitened_variance=check.variance,
            strain=source.describe(),
            psd=segment.psd_origin,
        )
        for source, segment, check in zip(job.sources, segments, whitening, strict=True)
    }
    # Where a signal does not explain the data, the area of its map would only mislead.
    sky_map = wavelets.findings.sky_map if wavelets and wavelets.findings.comparison.signal.fit.leaves_noise else None
    aliases = {alias: signal.samples[name].copy() for alias, name in description.aliases.items()}
    return Result(
        gps=gps,
        verdict=decision,
        warnings=warnings + trial_warnings,
        network_snr=signal.best["network_snr"],
        log_bayes=signal.log_bayes,
        log_bayes_error=signal.log_bayes_error,
        log_bayes_coherent=comparison.log_bayes_coherent,
        log_bayes_coherent_error=comparison.log_bayes_coherent_error,
        quantiles={name: signal.quantiles(name) for name in description.summarised},
        best_fit=signal.best,
        samples=signal.samples | {"geocent_time": gps + signal.samples["time_offset"]} | aliases,
        converged=signal.converged,
        effective_samples=signal.ess,
        rhat=signal.rhat if math.isfinite(signal.rhat) else None,
        quadrature_error=quadrature_error,
        detectors=detectors,
        without=without,
        psd_dependence=psd_dependence,
        background=background.rank(statistic, trials) if trials else None,
        injection=dict(job.injection) if job.injection else None,
        settings=replace(settings, band=(layout.low, layout.high)),
        duration=layout.duration,
        versions=_versions(),
        command=job.command,
        recipe=recipe,
        wavelets=wavelets.findings.summary if wavelets else None,
        sky_area_50=sky_map.area(0.5) if sky_map else None,
        sky_area_90=sky_map.area(0.9) if sky_map else None,
        _description=description,
        _reconstruction=reconstruction,
        _wavelet_products=wavelets,
    )


def _analyse_wavelets(
    job: Job, gps: float, segments: Sequence[Segment], say: Progress
) -> tuple[WaveletProducts, TrialRunner]:
    """The trigger's analysis, and the same for a trial of the background."""
    settings = job.settings
    fitter = WaveletFitter(Wavelets(job.context(gps, say)), settings.seed)
    say("Sampling the wavelets")
    comparison = fitter.compare(segments, settings.effective_samples)
    subtracted = {
        source.detector: subtraction.subtract(source, comparison.alone[source.detector].posterior, gps)
        for source in job.sources
        if source.detector in settings.subtract
    }
    findings = wavelet_findings.find(comparison, fitter.model.prior, segments, gps)
    return WaveletProducts(findings, subtracted), fitter.trial


def _data_warnings(
    job: Job, gps: float, sine_gaussian: models.Reconstruction, closest: models.Reconstruction
) -> list[str]:
    """Of copies, flags, gates and filters, and of the whitening of what the `closest` fit leaves."""
    half = job.layout.duration / 2
    ranges = job.settings.for_wavelets() if job.settings.wavelets else job.settings
    warnings = copy_warnings(sine_gaussian.segments)
    warnings += [warning for source in job.sources for warning in source.warnings(gps - half, gps + half)]
    for segment, fit in zip(sine_gaussian.segments, sine_gaussian.best, strict=True):
        warnings += conditioning_warnings(segment, fit, replace(job.settings, window=ranges.window))
    for segment, fit in zip(closest.segments, closest.best, strict=True):
        warnings += check_whitening(segment, fit).warnings
    return warnings


def _warnings_with_wavelets(
    job: Job,
    gps: float,
    findings: wavelet_findings.Findings,
    sine_gaussian: models.Reconstruction,
    of_sine_gaussian: Sequence[str],
) -> list[str]:
    """A residual that is not noise comes first, and what bears only on the one sine-Gaussian last."""
    reconstruction = findings.reconstruction
    warnings = list(wavelet_findings.residual_warnings(findings.comparison))
    warnings += _data_warnings(job, gps, sine_gaussian, reconstruction)
    warnings += wavelet_findings.warnings(findings, job.settings.subtract)
    for source in job.sources:
        if source.detector in job.settings.subtract:
            warnings += subtraction.warnings(source, findings.comparison.alone[source.detector].posterior, gps)
    warnings += verdict.missed_features(reconstruction, gps, job.settings.for_wavelets())
    return warnings + [f"One sine-Gaussian: {warning}" for warning in of_sine_gaussian if warning not in warnings]


def reconstruct(fit: models.Posterior, segments: Sequence[Segment]) -> tuple[models.Reconstruction, float]:
    """Waveforms of the best sample and some others, and the quadrature's largest error in ln L among them."""
    by_quadrature = fit.samples["log_likelihood"]
    spread = np.linspace(0, len(by_quadrature) - 1, CHECKED_SAMPLES).astype(int)
    rows = np.array([by_quadrature.argmax(), *spread])
    fitted_order = [segment.detector for segment in fit.segments]
    waveforms = fit.waveforms(rows)[:, [fitted_order.index(segment.detector) for segment in segments]]
    on_all_bins = [
        sum(segment.inner(segment.data - h / 2, h) for segment, h in zip(segments, signals, strict=True))
        for signals in waveforms
    ]
    error = float(np.abs(on_all_bins - by_quadrature[rows]).max())
    return models.Reconstruction(segments, best=waveforms[0], others=waveforms[1:]), error


def _fit_with_other_psds(fitter: Fitter, fit: Fit) -> dict[str, FitSummary]:
    summaries = {}
    for label in dict.fromkeys(label for segment in fit.segments for label in segment.other_psds):
        prepared = fitter.prepare([segment.with_psd(label) for segment in fit.segments])
        summaries[label] = fitter.summarise(fitter.fit(prepared, snrs=fit.snrs))
    return summaries


def _fit_without_suspects(fitter: Fitter, prepared: Mapping[str, Any], comparison: Comparison) -> dict[str, Subnetwork]:
    """The other detectors' coherent fit, for each one whose glitch may be counting against a real signal."""
    if len(prepared) < 3:
        return {}
    found = {}
    for suspect in verdict.suspects(comparison):
        others = [detector for detector in prepared if detector != suspect]
        fit = fitter.fit({detector: prepared[detector] for detector in others}, snrs=comparison.signal.snrs)
        if fit.log_bayes >= verdict.SIGNAL:
            rest = Comparison(fit, {detector: comparison.alone[detector] for detector in others})
            assert rest.log_bayes_coherent is not None
            found[suspect] = Subnetwork(fitter.summarise(fit), rest.log_bayes_coherent)
    return found


def _run_trials(
    job: Job, run_trial: TrialRunner, gps: float, trial_times: list[list[float]], say: Progress
) -> tuple[list[Trial], list[str]]:
    """The trigger's own analysis at other times, with the trigger kept out of the PSD; and any warning."""
    trials, refusals = [], []
    with showing_progress(f"Background of GPS {gps}") as count:
        for number, times in enumerate(trial_times, 1):
            say(f"Background trial {number} of {len(trial_times)}")
            try:
                segments = job.segments(times, avoid=[gps])
                trials.append(run_trial({s.detector: time for s, time in zip(segments, times, strict=True)}, segments))
            except InputError as error:
                refusals.append(str(error))
            count(number, len(trial_times))
    if not refusals:
        return trials, []
    return trials, [f"{len(refusals)} of {len(trial_times)} background trials are left out. {refusals[0]}"]


def _versions() -> dict[str, str]:
    names = ("roq_burst", "numpy", "scipy", "numba", "lal", "h5py", "matplotlib")
    return {"python": platform.python_version()} | {name: import_module(name).__version__ for name in names}
