"""The stretch of time and frequency that is analysed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, option
from ..options import as_number
from .files import PerDetector

MAX_DELAY = 0.0215  # s: light crosses the Earth's radius in less.
ENVELOPE_WIDTHS = 4  # Beyond 4 α a sine-Gaussian has 2e-8 of its energy.
BAND_LIMITS = (0.01, 1e7)  # Hz: far beyond any use, and short of where a filter cannot be made.
TAPER = 1.0  # s at each end of a segment: long enough to keep a spectral line within about 1 Hz.
MIN_DURATION = 4  # s: anything shorter would be all taper.
MAX_DURATION = 32  # s: the rule and the weights grow with it, and a burst is short.
SEISMIC_WALL = 20.0  # Hz: ground-based detectors have almost no sensitivity below it.
USABLE_RATE = 0.45  # Of the sampling rate. Above it no anti-alias filter is flat, and some cut in sooner.


@dataclass(frozen=True)
class Layout:
    """The segment that is transformed, and the band that is kept. All detectors share its bins."""

    duration: int
    low: float
    high: float
    taper: float = TAPER
    lowest: tuple[PerDetector, ...] = ()  # Hz: the detectors that start above `low`.

    @property
    def bins(self) -> NDArray:
        return np.arange(math.ceil(self.low * self.duration), math.floor(self.high * self.duration) + 1)

    @property
    def frequencies(self) -> NDArray:
        return self.bins / self.duration

    def with_lowest(self, lowest: Sequence[PerDetector], detectors: Sequence[str]) -> "Layout":
        """This layout, with a lowest frequency of their own for some of `detectors`. The others keep `low`."""
        if not lowest:
            return self
        starts = dict.fromkeys(detectors, self.low) | _checked_lowest(lowest, detectors)
        low = min(self.low, *starts.values())
        later = tuple(PerDetector(detector, start) for detector, start in starts.items() if start > low)
        layout = replace(self, low=low, lowest=later)
        for detector in detectors:
            layout.of(detector)  # Refuses one that is left with no band.
        return layout

    def of(self, detector: str) -> "Layout":
        """The part of the band that one detector uses."""
        low = dict(self.lowest).get(detector, self.low)
        own = Layout(self.duration, low, self.high, self.taper)
        if low > self.low and own.bins.size < 2:
            raise InputError(
                f"{option('lowest', low, detector)} leaves nothing of the band, which ends at {self.high:g} Hz; "
                "lower it, or leave this detector out"
            )
        return own


def _checked_lowest(lowest: Sequence[PerDetector], detectors: Sequence[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    least, most = BAND_LIMITS
    for detector, value in lowest:
        given = option("lowest", value, detector)
        if detector is None:
            example = option("lowest", 35, detectors[0])
            raise InputError(f"{given} names no detector; write it as in {example}, or use {option('band')} for all")
        if detector not in detectors:
            raise InputError(f"{given} names no strain here; choose from {', '.join(detectors)}")
        if detector in found:
            raise InputError(f"{option('lowest')} is given twice for {detector}; keep one")
        found[detector] = as_number(value, "Hz")
        if not least <= found[detector] <= most:
            raise InputError(f"{given} is not a frequency; give {least:g} to {most:g} Hz")
    return found
