"""What the figures of a fit mean: a verdict, and warnings."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import option, rounded
from ..models import Description, Reconstruction
from ..records import FitSummary
from ..settings import MAX_DELAY, Settings
from .fit import Comparison, Fit
from .scan import Tile, loudest_tile

SIGNAL = 5.0  # ln B against noise, 150 to 1. Gaussian noise exceeds it at most once in 150 triggers.
COHERENT = 3.0  # ln B against glitches, 20 to 1.
# ln B for glitches of wavelets against a signal, 400 to 1. A signal that is called a glitch is thrown away, so this
# asks as much as a lone burst of SNR 16 can give.
WAVELET_GLITCH = 6.0
SIGNAL_VERDICTS = ("coherent", "partial")
EDGE_WIDTH = 0.02  # The outermost share of a prior's range...
MAX_EDGE_SHARE = 0.1  # ...and the share of the posterior in it that shows that the range cuts the posterior off.
MAX_UNEXPLAINED = 25.0  # SNR² that a fit to one detector finds beyond the coherent fit. Noise gives a few.
MAX_QUADRATURE_ERROR = 0.01  # In ln L: a 1 % error in the posterior's density.
SAME_FEATURE = 0.1  # s within which two detectors' features get one warning.
WINDOW_ROOM = 0.05  # s that a suggested window reaches beyond a feature, at the least.


def decide(
    log_bayes: float, log_bayes_coherent: float | None, without: Sequence[float] = (), glitch: float = COHERENT
) -> str:
    """The verdict. `without` are the ln B against glitches of networks that lack a suspect detector.

    `glitch` is the ln B by which glitches must beat a signal.
    """
    if log_bayes_coherent is None:
        return "single" if log_bayes >= SIGNAL else "noise"
    if max(log_bayes, log_bayes - log_bayes_coherent) < SIGNAL:
        return "noise"
    if min(log_bayes - SIGNAL, log_bayes_coherent - COHERENT) >= 0:
        return "coherent"
    if any(value >= COHERENT for value in without):
        return "partial"
    return "glitch" if log_bayes_coherent <= -glitch else "undecided"


def suspects(comparison: Comparison) -> list[str]:
    """Detectors with a burst that the coherent fit does not explain."""
    found = []
    for detector, alone in comparison.alone.items():
        explained = max(comparison.signal.best[f"snr_{detector}"], 0) ** 2
        if alone.log_bayes >= SIGNAL and alone.best["network_snr"] ** 2 - explained > MAX_UNEXPLAINED:
            found.append(detector)
    return found


def warnings(
    comparison: Comparison,
    description: Description,
    settings: Settings,
    psd_dependence: Mapping[str, FitSummary],
    quadrature_error: float,
) -> Iterator[str]:
    """Reasons to doubt a fit."""
    yield from _convergence_warnings(comparison)
    if quadrature_error > MAX_QUADRATURE_ERROR:
        yield (
            f"The quadrature is off by up to {quadrature_error:.2g} in ln L. "
            f"Keep {option('f0')} to where the detectors are sensitive."
        )
    if not settings.wavelets:  # They tell a glitch from a poor fit, which this model cannot.
        yield from _glitch_warnings(comparison, description)
    # Without a signal the posterior is the prior, more or less, and reaches every edge.
    if comparison.signal.log_bayes >= SIGNAL:
        yield from _edge_warnings(comparison.signal, description, settings)
        yield from _psd_warnings(comparison.signal, description, psd_dependence)


def _convergence_warnings(comparison: Comparison) -> Iterator[str]:
    fits = {"The fit": comparison.signal}
    fits |= {f"The fit to {detector} alone": fit for detector, fit in comparison.alone.items()}
    for label, fit in fits.items():
        if not fit.converged:
            yield (
                f"{label} has not converged ({fit.ess:.0f} effective samples, R-hat {fit.rhat:.3f}). "
                f"Raise {option('effective_samples')} for longer chains, "
                f"or narrow {option('window')}, {option('f0')} or {option('q')}."
            )


def _glitch_warnings(comparison: Comparison, description: Description) -> Iterator[str]:
    for detector in suspects(comparison):
        own = comparison.alone[detector].best
        coherent_snr = comparison.signal.best[f"snr_{detector}"]
        yield (
            f"{detector} has a feature at {description.extent(own).frequency:.0f} Hz with SNR "
            f"{own['network_snr']:.1f}, where the coherent fit has SNR {coherent_snr:.1f}. "
            f"It may be a glitch: also run without {detector}."
        )


def _edge_warnings(signal: Fit, description: Description, settings: Settings) -> Iterator[str]:
    for name, place in description.places_in_prior(signal.samples, settings).items():
        shares = {"lower": np.mean(place < EDGE_WIDTH), "upper": np.mean(place > 1 - EDGE_WIDTH)}
        for side, share in shares.items():
            if share > MAX_EDGE_SHARE:
                yield f"{share:.0%} of the posterior lies at the {side} edge of {option(name)}. Widen that range."


def _psd_warnings(signal: Fit, description: Description, psd_dependence: Mapping[str, FitSummary]) -> Iterator[str]:
    for label, other in psd_dependence.items():
        for quantity in description.shape:
            interval = signal.quantiles(quantity.name)
            median = other.quantiles[quantity.name].median
            if not interval.low <= median <= interval.high:
                yield (
                    f"With the PSD {label}, the median of {quantity.name} moves to {rounded(median)}, outside its "
                    "90 % interval. The interval understates the uncertainty."
                )


def missed_features(reconstruction: Reconstruction, gps: float, settings: Settings) -> Iterator[str]:
    """Warn of a detector whose loudest feature lies beyond the prior, and is still there once the fit is taken away."""
    missed = {}
    for segment, fit in zip(reconstruction.segments, reconstruction.best, strict=True):
        tile = loudest_tile(segment)
        if tile.significant and _cures(tile, gps, settings) and loudest_tile(segment, fit).significant:
            missed[segment.detector] = tile
    while missed:
        tile = max(missed.values(), key=lambda tile: tile.snr)
        together = {name: other for name, other in missed.items() if abs(other.time - tile.time) < SAME_FEATURE}
        snrs = " and ".join(f"{other.snr:.1f} in {name}" for name, other in together.items())
        yield (
            f"The fit leaves out a loud feature {abs(tile.time):.2f} s {'after' if tile.time > 0 else 'before'} the "
            f"trigger, near {tile.frequency:.0f} Hz, with SNR {snrs}. "
            f"To take it in, {', and '.join(_cures(tile, gps, settings))}."
        )
        missed = {name: other for name, other in missed.items() if name not in together}


def _cures(tile: Tile, gps: float, settings: Settings) -> list[str]:
    """What would bring a tile within the prior. There is nothing to do for one that is."""
    cures = []
    if abs(tile.time) > settings.window + MAX_DELAY:
        window = math.ceil(10 * (abs(tile.time) + WINDOW_ROOM)) / 10
        if settings.wavelets:  # A window that is given serves them too, and must not narrow theirs.
            window = max(window, settings.wavelet_window)
        cures.append(f"use {option('gps', round(gps + tile.time, 2))} or {option('window', window)}")
    if not settings.f0[0] <= tile.frequency <= settings.f0[1]:
        cures.append(f"widen {option('f0')}")
    return cures
