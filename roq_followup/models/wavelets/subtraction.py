"""A detector's whole strain, less a fit of wavelets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment, Source, condition
from ...errors import InputError, option
from ...judge.residual import MIN_SPAN
from ...judge.scan import loudest_tile
from . import all_bins
from .comparison import DRAWS
from .posterior import WaveletPosterior

PADDING = 2  # The fit is made over this many lengths of the segment, so that its tails do not wrap round.
ROLL_OFF = (0.5, 1.25)  # Beyond the band nothing holds the fit, so it fades out by these factors of the band's edges.
MAX_SNR_BELOW_BAND = 10.0  # Noise there is far from Gaussian, so less than this gets no warning.


class Part(NamedTuple):
    """What is taken from a detector: a joint fit's glitch, or else all of a fit."""

    posterior: WaveletPosterior
    detector: str
    is_glitch: bool

    @property
    def segment(self) -> Segment:
        return self.posterior.segments[self.posterior.detectors.index(self.detector)]


class Subtracted(NamedTuple):
    samples: NDArray
    start: float
    rate: float
    detector: str


def subtract(source: Source, part: Part, gps: float) -> Subtracted:
    """The input's every sample, less the posterior mean. Those far from the trigger stay as they were."""
    segment = part.segment
    samples, start = source.read_all()
    size = round(PADDING * segment.layout.duration * source.rate)
    first = round((gps - start) * source.rate) - size // 2
    f = np.fft.rfftfreq(size, 1 / source.rate)

    trigger = gps - start - first / source.rate
    fit = source.rate * np.fft.irfft(_faded_mean(part, f) * np.exp(-2j * np.pi * f * trigger), size)

    begin, end = max(first, 0), min(first + size, samples.size)
    cleaned = samples.copy()
    cleaned[begin:end] -= fit[begin - first : end - first]
    return Subtracted(cleaned, start, source.rate, source.detector)


def warnings(source: Source, part: Part, gps: float) -> Iterator[str]:
    """Of a glitch that goes on below the band, where it was not fitted."""
    layout = part.segment.layout
    try:
        below = condition(source, gps, replace(layout, low=ROLL_OFF[0] * layout.low, high=layout.low))
    except InputError:  # The strain has nothing there, or is too short for a PSD.
        return
    tile = loudest_tile(below, _faded_mean(part, below.layout.frequencies), MIN_SPAN)
    if tile.snr > MAX_SNR_BELOW_BAND:
        yield (
            f"{source.detector}'s subtracted strain keeps a tile of SNR {tile.snr:.0f} at {tile.frequency:.0f} Hz, "
            f"below the band. Use it from {layout.low:g} Hz up, or start {option('f0')} lower."
        )


def _faded_mean(part: Part, f: NDArray) -> NDArray:
    segment = part.segment
    low, high = segment.layout.frequencies[np.isfinite(segment.psd)][[0, -1]]
    corners = [ROLL_OFF[0] * low, low, high, np.clip(f[-1], high, ROLL_OFF[1] * high)]
    gain = np.sin(np.pi / 2 * np.interp(f, corners, [0, 1, 1, 0])) ** 2
    passed = gain > 0
    mean = np.zeros(f.size, complex)
    posterior = part.posterior
    draws = all_bins.waveforms(f[passed], posterior.wavelets, posterior.spread(DRAWS), part.is_glitch)
    mean[passed] = draws.mean(axis=0)[posterior.detectors.index(part.detector)]
    return gain * mean
