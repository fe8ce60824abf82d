"""Whether strain has been high-passed, which is told from the noise that is missing below the band.

A filter that is run forwards only, as by scipy.signal.sosfilt, turns the phase far above its corner: a Butterworth
filter of order 8 at 20 Hz still does so by a radian at 100 Hz. A binary's masses and spins take that up. Run both ways,
it turns nothing. Noise has random phases and cannot tell the two apart, so the user is told.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .conditioning import Source, survey
from .layout import Layout

SEISMIC = (10.0, 13.0)  # Hz: above the observatories' own high-pass, and where a user's leaves least.
HALF_OCTAVES = 14 * math.sqrt(2) ** np.arange(8)  # Hz: the edges of the bands that it is compared with.
LEAST_FALL = 8  # No detector has less noise in SEISMIC than in those bands. This factor allows for scatter.
# A real detector has a seismic wall, which a gentle filter lowers and does not remove. A design curve may be as low,
# but has few lines.
LOWEST_WALL = 1e-42  # 1/Hz, in SEISMIC. Public strain from O1 to O3 has 2e-42 or more, and mostly 3e-41.
LEAST_LINES = 6
LINE = 8  # Times the median of the bins about it...
LINE_SURROUNDINGS = 33  # ...of which there are so many.


def high_pass_warnings(source: Source, gps: float, layout: Layout) -> list[str]:
    spectrum = survey(source, gps, layout, avoid=[])
    if spectrum is None or not is_high_passed(*spectrum):
        return []
    return [
        f"{source.detector}: the strain lacks the noise of low frequencies, as after a high-pass filter. If that "
        "filter was run forwards only, as by sosfilt or lfilter, it has turned the phase all through the band, and "
        "masses, spins and shapes are wrong. The data cannot tell. Give unfiltered strain, or filter it both ways, as "
        "sosfiltfilt does."
    ]


def is_high_passed(f: NDArray, psd: NDArray) -> bool:
    def level(low: float, high: float) -> float:
        return float(np.median(psd[(f > low) & (f <= high)]))

    seismic = level(*SEISMIC)
    above = [level(low, high) for low, high in pairwise(HALF_OCTAVES) if high <= f[-1]]
    if LEAST_FALL * seismic < max(above, default=0.0):
        return True
    return seismic < LOWEST_WALL and _count_lines(psd) >= LEAST_LINES


def _count_lines(psd: NDArray) -> int:
    _, count = ndimage.label(psd > LINE * ndimage.median_filter(psd, LINE_SURROUNDINGS, mode="nearest"))
    return count
