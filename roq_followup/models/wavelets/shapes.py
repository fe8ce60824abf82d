"""Whether the detectors see one waveform.

A polarised signal has the same shape in all of them, but for a delay and a complex factor. An unpolarised one need not.
Nor does a signal with a glitch on top of it, which the second polarisation takes in, and whose sky map is then wrong.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment

OVERSAMPLING = 4  # Of the delays that are tried.
MAX_MATCH = 0.95  # The fits of polarised signals reach 0.97.
MIN_SNR = 5.0  # Of what the likest other waveform leaves.


class OddShape(NamedTuple):
    """`match` is with the likest other detector's waveform, and `snr` is that of the difference."""

    detector: str
    match: float
    snr: float


def best_match(segments: Sequence[Segment], means: Mapping[str, NDArray], detector: str) -> float:
    """Of one detector's waveform with any other's, at the best delay and phase, under the sum of their two PSDs."""
    psds = {segment.detector: segment.psd for segment in segments}
    matches = []
    for other in psds.keys() - {detector}:
        a, b = (means[name] / np.sqrt(psds[detector] + psds[other]) for name in (detector, other))
        overlaps = np.fft.fft(a * b.conj(), OVERSAMPLING * a.size)
        norms = np.linalg.norm(a) * np.linalg.norm(b)
        matches.append(float(np.abs(overlaps).max() / norms) if norms else 0.0)
    return min(max(matches), 1.0)


def find_odd_shape(segments: Sequence[Segment], means: Mapping[str, NDArray]) -> OddShape | None:
    """The detector whose waveform has the most that no other's has, if that is much."""
    found = []
    for segment in segments:
        mean = means[segment.detector]
        match = best_match(segments, means, segment.detector)
        snr = math.sqrt(segment.inner(mean, mean) * (1 - match**2))
        if match < MAX_MATCH and snr >= MIN_SNR:
            found.append(OddShape(segment.detector, match, snr))
    return max(found, key=lambda shape: shape.snr, default=None)
