"""A part of a fitted signal that only one detector hears.

The second polarisation lets a sum of wavelets take in a glitch beside a signal. The residual is then noise, but the
SNR, the burst's shape and the sky position are those of both.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...data.conditioning import Segment

GAP = 0.05  # s, more than any delay. A signal falls into parts wherever so long a stretch holds an SNR² under...
QUIET = 1.0  # ...this.
MIN_SNR = 7.0  # Of a lone part.
MAX_ECHO = 1 / 3  # The other detectors have less than this share of the SNR that they should...
MIN_SHORTFALL = 4.0  # ...and lack so much of it.


class LoneFeature(NamedTuple):
    """`time` is in seconds after the trigger. `echo` is the SNR of the same part in the other detectors together."""

    detector: str
    time: float
    snr: float
    echo: float


def find_lone_feature(segments: Sequence[Segment], means: Mapping[str, NDArray]) -> LoneFeature | None:
    """The loudest part of a signal that the other detectors lack, though they hear the rest of it.

    They should have the SNR of the part in its loudest detector, times their ratio to that detector in the rest.
    """
    energies = []  # SNR² at each time.
    for segment in segments:
        mean = means[segment.detector]
        times, white = segment.whiten(mean)
        power = np.abs(white) ** 2
        energies.append(power * segment.inner(mean, mean) / (power.sum() or 1))
    energy = np.array(energies)
    width = round(GAP / (times[1] - times[0]))
    labels, _ = ndimage.label(width * ndimage.uniform_filter1d(energy.sum(axis=0), width) > QUIET)

    found = []
    for (part,) in ndimage.find_objects(labels):
        inside = energy[:, part].sum(axis=1)
        outside = np.maximum(energy.sum(axis=1) - inside, 0)
        loudest = int(inside.argmax())
        snr, echo = _own_and_others(inside, loudest)
        rest_snr, rest_echo = _own_and_others(outside, loudest)
        if snr < MIN_SNR or rest_echo < MIN_SHORTFALL:
            continue
        expected = snr * rest_echo / max(rest_snr, rest_echo)
        if echo < min(MAX_ECHO * expected, expected - MIN_SHORTFALL):
            peak = float(times[part][energy[loudest, part].argmax()])
            found.append(LoneFeature(segments[loudest].detector, peak, snr, echo))
    return max(found, key=lambda feature: feature.snr, default=None)


def _own_and_others(squared_snrs: NDArray, detector: int) -> tuple[float, float]:
    return math.sqrt(squared_snrs[detector]), math.sqrt(np.delete(squared_snrs, detector).sum())
