"""Is what a fit leaves of the data noise? Two tests: for one loud tile, and for power that is spread over many."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from ..data.conditioning import VARIANCE_SLACK, Segment
from ..fitting.records import Residual
from .scan import loudest_tile

# What noise gives less often than this is not noise. Real noise has heavier tails than Gaussian, and a tile under the
# SNR of about 6.2 that this allows moves no verdict.
FALSE_ALARM = 1e-4
MIN_SPAN = 0.5  # s on each side of the trigger that are tested, however narrow the window.
BOX_DURATIONS = (1 / 16, 1 / 4, 1.0)  # s
BOX_OCTAVES = (1, 3)
MIN_FREEDOM = 8  # A smaller box is a tile.


def judge_residual(segment: Segment, fit: NDArray, window: float) -> Residual:
    """Test the data less `fit` within `window` of the trigger."""
    span = max(window, MIN_SPAN)
    tile = loudest_tile(segment, fit, span)
    boxes = list(_boxes(segment, segment.data - fit, span))
    excess_chance = min(1.0, min((chance for chance, _ in boxes), default=1.0) * sum(trials for _, trials in boxes))
    return Residual(
        is_noise=min(tile.false_alarm, excess_chance) >= FALSE_ALARM,
        tile_snr=tile.snr,
        tile_time=tile.time,
        tile_frequency=tile.frequency,
        tile_chance=tile.false_alarm,
        excess_power_chance=excess_chance,
    )


def _boxes(segment: Segment, residual: NDArray, span: float) -> Iterator[tuple[float, float]]:
    """For each band and duration, noise's chance of the most power that any such box holds, and their number.

    In Gaussian noise the whitened energy in a box of bandwidth B and duration T is about χ² with 2BT degrees of
    freedom. The noise is allowed to be a little louder than its PSD.
    """
    layout = segment.layout
    f = layout.frequencies
    for octaves in BOX_OCTAVES:
        for low in layout.low * 2 ** np.arange(0, math.log2(layout.high / layout.low), octaves / 2):
            band = (f >= low) & (f < low * 2**octaves) & np.isfinite(segment.psd)
            if not band.any():
                continue
            times, white = segment.whiten(residual, band.astype(float))
            power = np.abs(white[np.abs(times) <= span]) ** 2 / 2
            for duration in BOX_DURATIONS:
                freedom = 2 * band.sum() / layout.duration * duration
                if freedom >= MIN_FREEDOM:
                    width = round(duration / (times[1] - times[0]))
                    level = ndimage.uniform_filter1d(power, width, mode="constant").max() / (1 + VARIANCE_SLACK)
                    yield float(special.chdtrc(freedom, level * freedom)), 8 * span / duration
