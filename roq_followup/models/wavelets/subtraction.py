"""A detector's whole strain, less a fit of wavelets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment, Source, condition
from ...errors import InputError, option
from ...judge.residual import MIN_SPAN
from ...judge.scan import loudest_tile
from ...outputs.hdf5 import strain_hdf5
from . import all_bins
from .comparison import DRAWS
from .kernels.state import Samples
from .posterior import WaveletPosterior

PADDING = 2  # The fit is made over this many lengths of the segment, so that its tails do not wrap round.
ROLL_OFF = (0.5, 1.25)  # Beyond the band nothing holds the fit, so it fades out by these factors of the band's edges.
MAX_SNR_BELOW_BAND = 10.0  # Noise there is far from Gaussian, so less than this gets no warning.


class Part(NamedTuple):
    """What is taken from the detector at this `place` in the samples: a joint fit's glitch, or else all of a fit."""

    segment: Segment
    samples: Samples
    place: int = 0
    is_glitch: bool = False

    @classmethod
    def of(cls, posterior: WaveletPosterior, detector: str, is_glitch: bool) -> "Part":
        place = posterior.detectors.index(detector)
        return cls(posterior.segments[place], posterior.wavelets, place, is_glitch)

    def draws(self, f: NDArray) -> NDArray:
        rows = np.linspace(0, len(self.samples.shared) - 1, DRAWS).astype(int)
        return all_bins.waveforms(f, self.samples, rows, self.is_glitch)[:, self.place]


@dataclass(frozen=True)
class Cleaned:
    """A `Source` less a fit, whose first sample is at GPS `fit_start`. Samples far from it stay as they were."""

    source: Source
    fit: NDArray
    fit_start: float

    @classmethod
    def of(cls, source: Source, part: Part, gps: float) -> "Cleaned":
        """Less the posterior mean of a part whose time zero is `gps`."""
        size = round(PADDING * part.segment.layout.duration * source.rate)
        first = round((gps - source.start) * source.rate) - size // 2
        f = np.fft.rfftfreq(size, 1 / source.rate)
        trigger = gps - source.start - first / source.rate
        fit = source.rate * np.fft.irfft(_faded_mean(part, f) * np.exp(-2j * np.pi * f * trigger), size)
        return cls(source, fit, source.start + first / source.rate)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "source"), name)  # It has none while it is unpickled.

    def read(self, t0: float, t1: float) -> tuple[NDArray, float]:
        return self._less_fit(*self.source.read(t0, t1))

    def read_all(self) -> tuple[NDArray, float]:
        return self._less_fit(*self.source.read_all())

    def _less_fit(self, samples: NDArray, start: float) -> tuple[NDArray, float]:
        first = round((self.fit_start - start) * self.source.rate)
        begin, end = np.clip([first, first + self.fit.size], 0, samples.size)
        cleaned = samples.copy()
        cleaned[begin:end] -= self.fit[begin - first : end - first]
        return cleaned, start

    def as_file(self, name: str, gps: float) -> bytes:
        """The first word of the file's name goes into its channel's."""
        channel = f"{self.source.detector}:STRAIN_{name.partition('_')[0].upper()}"
        return strain_hdf5(channel, *self.read_all(), self.source.rate, gps)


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
    mean[passed] = part.draws(f[passed]).mean(axis=0)
    return gain * mean
