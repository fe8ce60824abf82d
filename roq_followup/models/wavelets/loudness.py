"""How loud a segment is, and whether the wavelets can fit it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...data.conditioning import Segment
from ...data.layout import ENVELOPE_WIDTHS
from ...judge.scan import Tile, loudest_tile
from .prior import WaveletPrior

MAX_DATA_SNR = 20_000.0  # The quadrature's error grows as its square, until 1 + M is no longer positive.
TAIL_WIDTHS = 3  # So many durations from its centre, a wavelet has 1 % of its height.
# A burst rings for seconds at the band's edge and at the noise's lines, with up to this share of its SNR.
RINGING = 0.1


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


def tile_beyond_window(segment: Segment, prior: WaveletPrior, limit: float) -> Tile | None:
    """The loudest tile that lies wholly beyond the window, but within the wavelets' reach and `limit` of the trigger.

    It is None if noise, or the ringing of a louder tile, explains it.

    Long, loud wavelets at the window's edge can fit it with their tails, while they cancel each other elsewhere. There
    are many ways to do that, and a chain does not pass between them.
    """

    def beyond(side: int, frequency: float, q: float) -> tuple[float, float]:
        radian = 1 / (2 * math.pi * frequency)  # s. A duration is Q of these.
        near = prior.window + ENVELOPE_WIDTHS * q * radian
        far = min(prior.window + TAIL_WIDTHS * prior.q[1] * radian, limit)
        return (near, far) if side > 0 else (-far, -near)

    tile = max((loudest_tile(segment, within=partial(beyond, side)) for side in (-1, 1)), key=lambda tile: tile.snr)
    return tile if tile.significant and tile.snr > RINGING * loudest_tile(segment, within=limit).snr else None
