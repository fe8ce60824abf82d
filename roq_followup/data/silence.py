"""Stretches in which a detector is off, but its strain is not exactly zero.

Padding that has been filtered or resampled is all but zero, and the noise usually fades in from it under a taper.
Neither part describes the detector's noise, and nor does a long taper at an end of the strain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from .series import runs

_SILENT = 1e-5  # Of the variance when the detector is on. Its own noise does not vary nearly so much.
_LONGEST_GATE = 2  # s: so short a silence is left to gates.py.
_TAPERED = 0.02  # Of the usual variance: the outermost second has less under a taper of 3 s or more.
_SUSTAINED = 8  # s: a glitch, or a filter's ringing at the ends of the strain, is loud for less.
_NEAR_TRIGGER = 2.5  # s on each side.
RECOVERED = 0.9  # Of the usual power: from here on, a fade hardly lowers a PSD.
BARELY_ON = 0.1  # Of the usual power: with less, there is nothing to analyse.


class Stretch(NamedTuple):
    """Unbroken strain, and the GPS time of its first sample."""

    samples: NDArray
    start: float


def find_silences(stretches: Sequence[Stretch], rate: float, trigger: float, share: float) -> list[tuple[float, float]]:
    """When each silence begins and ends, in GPS time. It takes in a fade, up to this `share` of the usual power."""
    size = round(rate)
    stretches = [stretch for stretch in stretches if stretch.samples.size >= size]
    if not stretches:
        return []
    seconds = [samples[: samples.size // size * size].reshape(-1, size) for samples, _ in stretches]
    variance_when_on = _variance_when_on(stretches, seconds, trigger)
    silences = []
    for stretch, own in zip(stretches, seconds, strict=True):
        variances = own.var(axis=1)
        is_silent = variances < _SILENT * variance_when_on
        is_faint_end = np.zeros(len(own), bool)
        is_faint_end[[0, -1]] = variances[[0, -1]] < _TAPERED * np.median(variances)
        if not (is_silent.any() or is_faint_end.any()):
            continue
        is_faded = (_relative_power(own, is_silent) < share) & (variances < variance_when_on)
        for first, stop in runs(is_silent | is_faded):
            if is_silent[first:stop].sum() > _LONGEST_GATE or is_faint_end[first:stop].any():
                last = stretch.samples.size if stop == len(own) else stop * size
                silences.append((stretch.start + first * size / rate, stretch.start + last / rate))
    return silences


def _variance_when_on(stretches: Sequence[Stretch], seconds: Sequence[NDArray], trigger: float) -> float:
    """The highest variance that is sustained, or that about the trigger if the detector is on only briefly."""
    variances = np.concatenate([own.var(axis=1) for own in seconds])
    middles = [stretch.start + np.arange(len(own)) + 0.5 for stretch, own in zip(stretches, seconds, strict=True)]
    near = variances[np.abs(np.concatenate(middles) - trigger) < _NEAR_TRIGGER]
    sustained = np.sort(variances)[-_SUSTAINED:][0]
    # The lower median, since a burst on the stroke of a second makes two of the four loud.
    return max(sustained, np.quantile(near, 0.5, method="lower") if near.size else 0.0)


def _relative_power(seconds: NDArray, is_silent: NDArray) -> NDArray:
    """Each second's share of the usual power. Unlike the variance, a median over frequency hardly scatters."""
    if is_silent.all():
        return np.zeros(is_silent.size)
    _, spectra = signal.periodogram(seconds, window="hann")
    usual = np.median(spectra[~is_silent], axis=0)
    power = np.median(spectra[:, usual > 0] / usual[usual > 0], axis=1)
    return power / np.quantile(power[~is_silent], 0.75)
