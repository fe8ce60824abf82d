"""The sine-Gaussian's analysis of a trigger: its fits, and the numbers, verdict and warnings that follow."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from ...data.conditioning import check_whitening
from ...errors import option, rounded
from ...fitting.interface import Fit, Judgement
from ...fitting.job import Context
from ...fitting.posterior import Posterior, reconstruct
from ...judge import verdict
from ...judge.features import missed_features
from . import prior
from .choices import Choices
from .comparison import Comparison, compare, trial, without_suspects
from .numbers import SHAPE, SUMMARISED, DetectorSummary, FitSummary, Numbers, Subnetwork
from .sampler import Sampler

MAX_EDGE_SHARE = 0.1  # The share of the posterior at an edge that shows that the range cuts the posterior off.


def fit(model: Choices, context: Context) -> Fit:
    sampler = Sampler(model, context)
    context.say("Sampling")
    segments = context.segments
    prepared = sampler.prepare(segments)
    comparison = compare(sampler, prepared, context.settings.effective_samples)
    signal = comparison.signal
    without = {
        name: Subnetwork(_summary(rest.signal), rest.log_bayes_coherent or 0.0, _best_snrs(rest.signal))
        for name, rest in without_suspects(sampler, prepared, comparison).items()
    }
    reconstruction, quadrature_error = reconstruct(signal, segments)
    detectors = {
        segment.detector: DetectorSummary(
            snr=signal.best[f"snr_{segment.detector}"],
            alone=_summary(comparison.alone.get(segment.detector, signal)),
            whitened_variance=check_whitening(segment, best).variance,
        )
        for segment, best in zip(segments, reconstruction.best, strict=True)
    }
    aliases = {alias: signal.samples[name].copy() for name, alias in prior.RENAMED.items()}
    numbers = Numbers(
        **vars(_summary(signal, SUMMARISED)),
        log_bayes_coherent=comparison.log_bayes_coherent,
        log_bayes_coherent_error=comparison.log_bayes_coherent_error,
        best_fit=signal.best,
        rhat=signal.rhat if math.isfinite(signal.rhat) else None,
        quadrature_error=quadrature_error,
        detectors=detectors,
        without=without,
        psd_dependence=_fit_with_other_psds(sampler, signal),
        samples=signal.samples | {"geocent_time": context.gps + signal.samples["time_offset"]} | aliases,
    )

    warnings = list(missed_features(reconstruction, context, model.search()))
    warnings += _warnings(model, comparison, numbers, decides=context.settings.decider == model)
    subnetworks = [rest.log_bayes_coherent for rest in without.values()]
    decision = verdict.decide(signal.log_bayes, comparison.log_bayes_coherent, subnetworks)
    judgement = Judgement(decision, reconstruction, comparison.statistic, partial(trial, sampler))
    return Fit(numbers, warnings, reconstruction, judgement)


def _summary(fit: Posterior, names: tuple[str, ...] = SHAPE) -> FitSummary:
    return FitSummary(
        network_snr=fit.best["network_snr"],
        log_bayes=fit.log_bayes,
        log_bayes_error=fit.log_bayes_error,
        quantiles={name: fit.quantiles(name) for name in names},
        converged=fit.converged,
        effective_samples=fit.ess,
    )


def _best_snrs(fit: Posterior) -> dict[str, float]:
    return {detector: fit.best[f"snr_{detector}"] for detector in fit.detectors}


def _fit_with_other_psds(sampler: Sampler, fit: Posterior) -> dict[str, FitSummary]:
    summaries = {}
    for label in dict.fromkeys(label for segment in fit.segments for label in segment.other_psds):
        prepared = sampler.prepare([segment.with_psd(label) for segment in fit.segments])
        summaries[label] = _summary(sampler.fit(prepared, snrs=fit.snrs))
    return summaries


def _warnings(model: Choices, comparison: Comparison, numbers: Numbers, decides: bool) -> Iterator[str]:
    yield from _convergence_warnings(comparison)
    if numbers.quadrature_error > verdict.MAX_QUADRATURE_ERROR:
        yield (
            f"The quadrature is off by up to {numbers.quadrature_error:.2g} in ln L. "
            f"Keep {option('f0')} to where the detectors are sensitive."
        )
    if decides:  # A more flexible model tells a glitch from a poor fit, which this one cannot.
        yield from _glitch_warnings(comparison)
    # Without a signal the posterior is the prior, more or less, and reaches every edge.
    if numbers.log_bayes >= verdict.SIGNAL:
        yield from _edge_warnings(model, comparison.signal)
        yield from _psd_warnings(comparison.signal, numbers.psd_dependence)


def _convergence_warnings(comparison: Comparison) -> Iterator[str]:
    fits = {"The fit": comparison.signal}
    fits |= {f"The fit to {detector} alone": fit for detector, fit in comparison.alone.items()}
    for label, fit in fits.items():
        if not fit.converged:
            yield (
                f"{label} has not converged ({'; '.join(fit.missed)}). "
                f"Raise {option('effective_samples')} for longer chains, "
                f"or narrow {option('window')}, {option('f0')} or {option('q')}."
            )


def _glitch_warnings(comparison: Comparison) -> Iterator[str]:
    for detector in comparison.suspects:
        own = comparison.alone[detector].best
        coherent_snr = comparison.signal.best[f"snr_{detector}"]
        yield (
            f"{detector} has a feature at {own['f0']:.0f} Hz with SNR {own['network_snr']:.1f}, where the coherent "
            f"fit has SNR {coherent_snr:.1f}. It may be a glitch: also run without {detector}."
        )


def _edge_warnings(model: Choices, signal: Posterior) -> Iterator[str]:
    for name, place in prior.places(model, signal.samples).items():
        shares = {"lower": np.mean(place < verdict.EDGE_WIDTH), "upper": np.mean(place > 1 - verdict.EDGE_WIDTH)}
        for side, share in shares.items():
            if share > MAX_EDGE_SHARE:
                yield f"{share:.0%} of the posterior lies at the {side} edge of {option(name)}. Widen that range."


def _psd_warnings(signal: Posterior, psd_dependence: Mapping[str, FitSummary]) -> Iterator[str]:
    for label, other in psd_dependence.items():
        for name in ("f0", "q"):
            interval = signal.quantiles(name)
            median = other.quantiles[name].median
            if not interval.low <= median <= interval.high:
                yield (
                    f"With the PSD {label}, the median of {name} moves to {rounded(median)}, outside its "
                    "90 % interval. The interval understates the uncertainty."
                )
