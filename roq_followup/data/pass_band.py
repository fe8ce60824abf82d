"""The frequencies that a filter has left alone, found from the noise's spectrum.

A filter lowers a signal with the noise, and the templates do not go through it. Its stop band would therefore
pass for the most sensitive part of the detector, where no burst has any power.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

ROLL_OFF = 0.39  # Of the rate. scipy.signal.decimate, which makes GWOSC's 4 kHz data, is flat to 1 % up to here.
_ROLLED_OFF = 4  # The factor by which power has fallen at the Nyquist frequency, if such a filter was used.
_LOWEST = 10.0  # Hz: calibrated strain is always high-passed somewhere below.
_PER_OCTAVE = 192  # Points of the grid on which the spectrum is judged.
_SMOOTHED = _PER_OCTAVE // 3 + 1  # A median over a third of an octave removes lines and keeps a filter's edge.
# Above this frequency, and below this PSD, a detector's own noise falls no faster than 1/f⁴. Elsewhere its seismic
# wall may be as steep as a filter.
_WALL_FREQUENCY = 50.0
_WALL_PSD = 1e-41
_SLOPE = 4
# The factors by which a stop band falls below such a power law. At the bottom the seismic noise hides most of it.
_TOP_FALL = 300
_BOTTOM_FALL = 30
# Unlike the foot of a bump, it also lies far below the best of the adjacent octave, or very far below the knee.
_BELOW_FLOOR = 10
_BELOW_KNEE = 1e4
_EDGE_POWER = 0.8  # The pass band ends where the power has fallen to this fraction.
_LOWEST_NOISE = 1e-50  # 1/Hz: no detector's own noise is lower, and a filter's stop band is.
_SHOT_NOISE_OCTAVE = 6  # Shot noise grows fourfold in an octave, and this allows for scatter.
_RISE_OCTAVES = 3  # The widest rise at the top of a spectrum that is looked for.


class PassBand(NamedTuple):
    """In Hz. The default is that of data with no filter."""

    low: float = 0.0
    high: float = math.inf
    is_flat: bool = True  # Known of decimation. Another filter may have ripple.

    def holds(self, f: NDArray) -> NDArray:
        return (f >= self.low) & (f <= self.high)

    def narrowed(self, f: NDArray, used: NDArray) -> "PassBand":
        """This band, without the frequencies at either end of `f` that are not `used`."""
        passed = f[self.holds(f)]
        first, last = f[used][[0, -1]].tolist()
        low = first if first > passed[0] else self.low
        high = last if last < passed[-1] else self.high
        return self._replace(low=low, high=high)

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:.0f} Hz"
        return f"from {self.low:.0f} to {self.high:.0f} Hz" if self.low else f"below {self.high:.0f} Hz"


def find_pass_band(f: NDArray, psd: NDArray) -> PassBand:
    """The band outside which the PSD falls away, as no detector's own noise does."""
    known = (f > 0) & (psd > 0) & np.isfinite(psd)
    f, psd = f[known], psd[known]
    if f.size < 2 or f[-1] < 2 * max(f[0], _LOWEST):
        return PassBand()
    grid = 2 ** np.arange(math.log2(max(f[0], _LOWEST)), math.log2(f[-1]), 1 / _PER_OCTAVE)
    # Not SciPy's median filter: a noise curve is checked before anything so slow to load is needed.
    mirrored = np.pad(np.interp(np.log(grid), np.log(f), np.log(psd)), _SMOOTHED // 2, mode="reflect")
    level = np.median(sliding_window_view(mirrored, _SMOOTHED), axis=1)
    on_wall = np.flatnonzero((grid < _WALL_FREQUENCY) | (level > math.log(_WALL_PSD)))
    top = _edge(level, _TOP_FALL, start=on_wall.max(initial=0))
    bottom = _edge(level[::-1], _BOTTOM_FALL, start=_width_of_rise(level[::-1]))
    low = 0.0 if bottom is None else float(grid[::-1][bottom])
    high = math.inf if top is None else float(grid[top])
    return PassBand(low, high, is_flat=False) if low < high and (low or high < math.inf) else PassBand()


def is_rolled_off(f: NDArray, psd: NDArray, rate: float) -> bool:
    """Whether the spectrum falls towards the Nyquist frequency, as that of decimated data does."""
    flat = np.median(psd[(f > 0.3 * rate) & (f < ROLL_OFF * rate)])
    return bool(_ROLLED_OFF * np.median(psd[f > 0.47 * rate]) < flat)


def _tilted(level: NDArray) -> NDArray:
    """ln PSD against a power law, so that it falls only where the PSD falls faster than that."""
    return level + _SLOPE * math.log(2) * np.arange(level.size) / _PER_OCTAVE


def _width_of_rise(from_top: NDArray) -> int:
    """How many points a steep rise of the detector's own noise takes at the top of the spectrum, as in O1.

    Seen from above it falls like a high-pass filter's edge. But it starts in the top octave, and ends on real noise.
    """
    tilted = _tilted(from_top)
    crest = int(tilted[: _PER_OCTAVE + 1].argmax())
    foot = crest + int(tilted[crest : crest + _RISE_OCTAVES * _PER_OCTAVE].argmin())
    below = from_top[foot : foot + _PER_OCTAVE + 1]
    is_noise = below.min() > max(math.log(_LOWEST_NOISE), from_top[foot] - math.log(_SHOT_NOISE_OCTAVE))
    return foot if crest < _PER_OCTAVE and is_noise else 0


def _edge(level: NDArray, least_fall: float, start: int) -> int | None:
    """The last index before ln PSD falls into a stop band, with a knee after `start`; or None if it does not."""
    tilted = _tilted(level)[start:]
    fall = np.maximum.accumulate(tilted) - tilted
    knee = start + int(tilted[: fall.argmax() + 1].argmax())
    if knee == start or fall.max() < math.log(least_fall):
        return None
    octave = level[max(0, knee - _PER_OCTAVE) : knee + 1]
    stop_band = np.quantile(level[knee:], 0.25)  # Not the lowest, which may be a notch.
    if stop_band > max(octave.min() - math.log(_BELOW_FLOOR), level[knee] - math.log(_BELOW_KNEE)):
        return None
    passed = np.median(octave[-_PER_OCTAVE // 2 :])
    return int(np.flatnonzero(level[: knee + 1] >= passed + math.log(_EDGE_POWER))[-1])
