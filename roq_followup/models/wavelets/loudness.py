"""How loud a segment is, and whether the wavelets can fit it."""

import math
from collections.abc import Sequence

import numpy as np

from ...data.conditioning import Segment

MAX_DATA_SNR = 20_000.0  # The quadrature's error grows as its square, until 1 + M is no longer positive.


def excess_energy(segment: Segment) -> float:
    """<s|s>, less the 2 that noise gives each bin."""
    return max(segment.inner(segment.data, segment.data) - 2 * np.isfinite(segment.psd).sum(), 0.0)


def too_loud(segments: Sequence[Segment]) -> str | None:
    """Why the wavelets cannot fit these data, if they cannot."""
    for segment in segments:
        snr = math.sqrt(excess_energy(segment))
        if snr > MAX_DATA_SNR:
            return f"{segment.detector} has an SNR of {snr:.2g}, and the wavelets take up to {MAX_DATA_SNR:.0f}."
    return None
