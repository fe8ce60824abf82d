"""Whether a PSD describes a segment that may hold a loud signal, of which there is no fit yet.

A signal passes each frequency in part of the time, and noise is there throughout. So the whitened data is cut into
pixels of time and frequency, and those of any transient are left out.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from .conditioning import Level, Segment, level_warnings, octaves, taper_window
from .gates import outside

_FRAMES = 16  # Frame lengths in a segment. A row of pixels is then as many bins wide.
_OVERLAP = 4  # Frames that start within one frame length.
_CORRELATED = 3  # Pixels that count as one, since frames overlap and their window spreads over rows.
_LEAST_GAIN = 0.5  # Frames and rows are left out where a taper or dropped bins leave less than this.
_LOUD = 10  # Times the steady power. Noise gives such a pixel once in 20,000.
_RINGING = 1e4  # Times the steady power. Such a transient rings at the PSD's lines throughout the segment.
_BRIEF = 100  # Times the median of its row: no steady noise has such a pixel.
_SKIRT = np.ones((3, _OVERLAP + 1), bool)  # The rows and frames about a loud pixel that share its power.
_LEAST_PIXELS = 0.25  # With a smaller share left, an octave is mostly signal.
_NOISELESS = 0.1  # A share of the power that is small, but more than a rough curve spreads from a signal.


def curve_warnings(segment: Segment) -> list[str]:
    """A warning if the noise in the segment does not follow its PSD. Data without noise gets none."""
    return level_warnings(segment.detector, noise_levels(segment))


def is_noiseless(segment: Segment) -> bool:
    """Whether the segment holds a transient and little else, as a simulation without noise does."""
    power, _ = _pixels(segment)
    return power.size > 0 and _is_noiseless(power)


def noise_floor(segment: Segment) -> float:
    """The PSD of what is there throughout the segment, in the median over the band. It does not use `segment.psd`."""
    unit = np.where(np.isfinite(segment.psd), 1.0, np.inf)
    power, _ = _pixels(replace(segment, psd=unit))
    return float(np.median(power)) / math.log(2) if power.size else math.inf


def noise_levels(segment: Segment) -> list[Level]:
    """The variance of the whitened noise in the whole band, and then in each octave.

    There are none if the data has no noise, or a transient so loud that its ringing would be taken for noise.
    """
    power, bins = _pixels(segment)
    if power.size == 0 or _is_noiseless(power) or _rings(power):
        return []

    is_noise = np.ones(power.shape, bool)
    levels = []
    for octave in octaves(segment.layout):
        rows = (bins >= octave.start) & (bins < octave.stop)
        if not rows.any():
            continue
        is_noise[rows] = ~_is_transient(power[rows])
        noise = power[rows][is_noise[rows]]
        if is_noise[rows].mean() < _LEAST_PIXELS:
            is_noise[rows] = False
            continue
        scatter = math.sqrt(_CORRELATED / noise.size) / math.log(2)
        levels.append(Level(np.median(noise) / math.log(2), scatter, segment.layout.frequencies[octave]))
    if levels:
        # Unlike an octave's median, this mean shows a line that the curve lacks.
        levels.insert(0, Level(power[is_noise].mean(), math.sqrt(_CORRELATED / is_noise.sum())))
    return levels


def _pixels(segment: Segment) -> tuple[NDArray, NDArray]:
    """The whitened power by row and frame, whose mean in noise is 1, and each row's index among the band's bins."""
    layout = segment.layout
    # A loud signal would ring throughout the segment at a sharp edge of the band.
    inner_bins = ndimage.minimum_filter1d(np.isfinite(segment.psd), _FRAMES + 1, mode="constant")
    response = _smoothed(inner_bins, _FRAMES + 1)
    times, white = segment.whiten(segment.data, response)
    length = times.size // _FRAMES
    taper = taper_window(layout, times.size)
    untapered = white / np.maximum(taper, _LEAST_GAIN)
    overlap = length - length // _OVERLAP
    _, middles, power = signal.spectrogram(untapered, 1, "hann", length, overlap, detrend=False, return_onesided=False)

    in_hole = ndimage.maximum_filter1d(~outside(segment.holes, times), length)
    frames = ((taper > _LEAST_GAIN) & ~in_hole)[middles.astype(int)]

    gain = np.zeros(times.size)
    gain[layout.bins] = response**2
    coverage = _smoothed(gain, 3 * _FRAMES + 1)[::_FRAMES]  # A frame's window spreads each bin over three rows.
    rows = np.flatnonzero(coverage > _LEAST_GAIN)
    expected = 2 * times.size * coverage[rows, None] / gain.sum()
    return power[rows][:, frames] / expected, _FRAMES * rows - layout.bins[0]


def _smoothed(values: NDArray, width: int) -> NDArray:
    window = signal.windows.hann(width)
    return ndimage.convolve1d(values.astype(float), window / window.sum(), mode="constant")


def _is_noiseless(power: NDArray) -> bool:
    """Whether the data is a transient and little else. Noise under too high a curve is as faint, but steady."""
    steady = np.median(power, axis=1) / math.log(2)
    is_faint = np.median(steady) < _NOISELESS
    is_transient = steady.mean() < _NOISELESS * power.mean() and np.median(steady) < _NOISELESS**2 * power.mean()
    return bool(is_faint and is_transient)


def _rings(power: NDArray) -> bool:
    """Whether a transient is loud enough to ring. A line that the PSD lacks may be as loud, but is steady."""
    peaks = power.max(axis=1)
    is_brief = peaks > _BRIEF * np.median(power, axis=1)
    return bool((peaks[is_brief] > _RINGING * np.median(power) / math.log(2)).any())


def _is_transient(power: NDArray) -> NDArray:
    """Whether each pixel of an octave is in or beside one that stands far above the steady power of its row."""
    quartile = np.maximum(np.quantile(power, 0.25, axis=1, keepdims=True), np.quantile(power, 0.25))
    return ndimage.binary_dilation(power > _LOUD * quartile / math.log(4 / 3), _SKIRT)
