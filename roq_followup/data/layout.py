"""The stretch of time and frequency that follows from the settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, option
from ..settings import BAND_CLEARANCE, LIMITS, Settings, as_number
from .files import PerDetector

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
    least, most = LIMITS["band"]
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


def highest_f0(rates: Sequence[float]) -> float:
    """The highest central frequency that the slowest strain allows, in whole Hz."""
    return float(math.ceil(USABLE_RATE * min(rates) / BAND_CLEARANCE) - 1)


def choose_layout(settings: Settings, rates: Sequence[float]) -> Layout:
    """The shortest segment whose untapered part holds every template, so that none wraps round."""
    duration = max(MIN_DURATION, 2 * math.ceil(settings.reach + TAPER))
    if duration > MAX_DURATION:
        raise InputError(
            f"the longest template and the time window need a segment of {duration} s, and the limit is "
            f"{MAX_DURATION} s; lower the top of {option('q')}, raise the bottom of {option('f0')} "
            f"or narrow {option('window')}"
        )
    ceiling = USABLE_RATE * min(rates)
    f0_low, f0_high = settings.f0
    low, high = settings.band or (min(SEISMIC_WALL, f0_low / 1.6), min(2 * f0_high, ceiling))
    if max(high, f0_high * BAND_CLEARANCE) > ceiling:
        raise InputError(
            f"strain sampled at {min(rates):g} Hz is usable up to {ceiling:g} Hz; keep {option('band')} below "
            f"that, and {option('f0')} below {highest_f0(rates):.0f} Hz"
        )
    if low * BAND_CLEARANCE > f0_low or high < f0_high * BAND_CLEARANCE:
        raise InputError(
            f"the band, {low:g} to {high:g} Hz, must reach {BAND_CLEARANCE - 1:.0%} beyond f0, "
            f"{f0_low:g} to {f0_high:g} Hz; widen {option('band')} or narrow {option('f0')}"
        )
    return Layout(duration, low, high)
