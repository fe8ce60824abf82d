"""Gates, which are stretches of strain that someone has brought to zero, and their filling by inpainting.

A gate switches the spectral lines off and on, which spreads their power to where the PSD does not expect it, for
seconds on each side. Inpainting (Zackay et al. 2021, arXiv:1908.05644) gives the gate no weight instead.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage, signal

from .layout import Layout
from .series import runs, zero_runs

_FRAME = 1 / 32  # s over which the noise's power is measured...
_LEAST_FRAME = 64  # ...or this many samples, if that is longer.
_SILENT = 0.01  # Of the usual power: a gate that was filtered afterwards is no longer exactly zero.
_NOISY = 0.1  # Of the PSD. Data with less is a simulation without noise, whose zeros are no gate.
_TAPER_REACH = 2.2  # Hann, Planck and linear tapers all end within this many times their distance to half power.
_OVERSAMPLING = 1.25  # Of the grid on which a hole is filled, so that a sharp edge can be drawn within it.
_RIDGE = 1e-10  # Of the largest weight. It makes the solution unique in the bins that have none.
_PIECE = 2**22  # Samples. Longer strain is searched a piece at a time, and only where some frame is quiet.
_MAX_SWEEPS = 20
_SETTLED = 0.01  # The fall of <d|d> in a sweep at which the holes count as filled.


class Hole(NamedTuple):
    """A gate with its tapers, in seconds after the segment's centre."""

    begin: float
    end: float


def outside(holes: Sequence[Hole], times: NDArray) -> NDArray:
    """Whether each time lies in no hole."""
    clear = np.ones(times.shape, bool)
    for hole in holes:
        clear &= (times < hole.begin) | (times > hole.end)
    return clear


def find_holes(samples: NDArray, centre: float, rate: float, layout: Layout, psd: NDArray) -> tuple[Hole, ...]:
    """The gates in the segment whose middle is `centre` seconds after the first sample.

    No file records a gate's tapers, so their length is measured from how the noise fades.
    """
    frame = max(_LEAST_FRAME, round(_FRAME * rate))
    if samples.size <= _PIECE:
        in_hole = _in_hole(samples, frame, rate, layout, psd)
    else:
        in_hole = np.zeros(samples.size, bool)
        for first in range(0, samples.size - _PIECE // 8, _PIECE // 2):  # Any gate lies well within some piece.
            piece = samples[first : first + _PIECE]
            levels = np.diff(piece[: piece.size // frame * frame].reshape(-1, frame), 2).var(axis=1)
            if levels.min() <= _NOISY * np.median(levels):
                in_hole[first : first + _PIECE] |= _in_hole(piece, frame, rate, layout, psd)
    half = layout.duration / 2
    holes = [Hole(max(first / rate - centre, -half), min(stop / rate - centre, half)) for first, stop in runs(in_hole)]
    return tuple(hole for hole in holes if hole.begin < hole.end)


def _in_hole(samples: NDArray, frame: int, rate: float, layout: Layout, psd: NDArray) -> NDArray:
    in_hole = np.zeros(samples.size, bool)
    gated = np.zeros(samples.size, bool)
    for first, stop in zero_runs(samples):
        gated[first:stop] = True
    power = _relative_power(samples, gated, frame, rate, layout, psd)
    if power is None:
        return in_hole
    gated |= power < _SILENT
    recovered = np.flatnonzero((power > 0.5) & ~gated)
    for first, stop in runs(gated):
        before = first - recovered[recovered < first].max(initial=0)
        after = recovered[recovered >= stop].min(initial=samples.size) - stop
        begin = max(0, first - round(_TAPER_REACH * before) - frame)
        in_hole[begin : stop + round(_TAPER_REACH * after) + frame] = True
    return in_hole


def _relative_power(
    samples: NDArray, zeros: NDArray, frame: int, rate: float, layout: Layout, psd: NDArray
) -> NDArray | None:
    """The broadband power about each sample, as a fraction of that away from the zeros. None if there is no noise."""
    # The second difference keeps the seismic noise from leaking through so short a window.
    f, times, spectra = signal.spectrogram(np.diff(samples, 2), rate, "hann", frame, 3 * frame // 4, detrend=False)
    f, spectra = f[1:], spectra[1:] / (2 * np.sin(np.pi * f[1:, None] / rate)) ** 4
    middles = np.round(times * rate).astype(int) + 1
    distance = ndimage.distance_transform_edt(~zeros)[middles] if zeros.any() else np.ones(middles.size)
    if not distance.any():
        return None
    usual = np.median(spectra[:, distance >= np.median(distance[distance > 0])], axis=1) / math.log(2)
    used = np.flatnonzero(np.isfinite(psd))[:: max(layout.duration // 4, 1)]
    frequencies = (math.ceil(layout.low * layout.duration) + used) / layout.duration
    if not usual.all() or np.median(np.interp(frequencies, f, usual) / psd[used]) < _NOISY:
        return None
    power = np.median(spectra / usual[:, None], axis=0) / math.log(2)
    return np.interp(np.arange(samples.size), middles, ndimage.median_filter(power, 5, mode="nearest"))


def inpaint(data: NDArray, psd: NDArray, layout: Layout, holes: Sequence[Hole]) -> NDArray:
    """The spectrum d + x of least <d + x|d + x>, over all series x that vanish outside the holes.

    Then (d + x)/S is zero in the holes, so nothing that they held reaches any <d|h>. For one hole that condition is
    a Toeplitz system. Several are solved in turn, until they agree.
    """
    size = 2 * fft.next_fast_len(math.ceil(_OVERSAMPLING * layout.bins[-1]))
    weights = np.zeros(size // 2 + 1)
    weights[layout.bins] = psd.min() / psd
    kernel = np.fft.irfft(weights + _RIDGE)
    to_start = (-1.0) ** layout.bins  # Moves time zero between the segment's centre and its start.
    spectrum = np.zeros(size // 2 + 1, complex)
    spectrum[layout.bins] = data * to_start
    times = (np.arange(size) / size - 0.5) * layout.duration

    filling = np.zeros(size)
    filled = spectrum
    norm = math.inf
    for _ in range(_MAX_SWEEPS):
        for first, stop in runs(~outside(holes, times)):
            gradient = np.fft.irfft(weights * filled) + _RIDGE * filling
            filling[first:stop] -= linalg.solve_toeplitz(kernel[: stop - first], gradient[first:stop])
            filled = spectrum + np.fft.rfft(filling)
        previous = norm
        norm = 4 / layout.duration * np.sum(np.abs(filled[layout.bins]) ** 2 / psd)
        if previous - norm < _SETTLED:
            break
    return filled[layout.bins] * to_start
