"""One detector's strain, read a stretch at a time and checked as it is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, option
from .files import file_stamp
from .series import LARGEST_STRAIN, Flag, Piece, Series, load_pieces, peak, runs, zero_runs

_GPS_RESOLUTION = 5e-7  # s: two roundings of a GPS time in a float
_PRINTED_RESOLUTION = 1.1e-5  # s: a spreadsheet keeps five decimals of a GPS time
_JITTER = 0.02  # of a sample, by which a time may miss the even grid beyond its rounding


def time_tolerance(rate: float) -> float:
    """Seconds by which two statements of one sample's time may differ."""
    return _PRINTED_RESOLUTION + _JITTER / rate


def format_gps(time: float) -> str:
    return f"{time:.6f}".rstrip("0").rstrip(".")


def uneven(path: str, detail: str) -> InputError:
    return InputError(
        f"{path} has uneven sampling: {detail}; fill gaps with NaN, or write the times with all their digits"
    )


@dataclass(frozen=True)
class StrainSource:
    """A detector's strain in a file or in memory. It pickles, and holds no open file.

    `start` is the GPS time of the first sample and `rate` is in Hz. All times are GPS seconds.
    """

    detector: str
    path: str
    start: float
    rate: float
    _series: Series = field(repr=False)
    _origins: str = field(repr=False)  # where the facts came from that the file does not state
    _clock_zero: float = field(repr=False)  # what the file's own times give for the first sample
    allow_flagged: bool = False  # A veto is then a warning about the trigger. It still keeps data out of the PSD.
    _parts: tuple["StrainSource", ...] = field(default=(), repr=False)  # if it is joined from several pieces

    @property
    def duration(self) -> float:
        """The length in seconds."""
        return self._series.size / self.rate

    def describe(self) -> str:
        """What was read, in one line."""
        return (
            f"{self.detector}: start GPS {format_gps(self.start)}, rate {self.rate:.10g} Hz, length "
            f"{self.duration:.10g} s, from {self.path} ({self._series.channel}{self._origins})"
        )

    def stamp(self) -> object:
        """What changes when the strain does."""
        if self._parts:
            return [part.stamp() for part in self._parts]
        return self._series.digest or file_stamp(self.path)

    def read(self, t0: float, t1: float) -> tuple[NDArray[np.float64], float]:
        """round((t1 − t0) × rate) samples from the one nearest t0, and the GPS time of that one."""
        if not (math.isfinite(t0) and math.isfinite(t1) and t0 < t1):
            raise InputError(f"GPS {t0} to {t1} is not a stretch of time; give finite times, in order")
        first = round((t0 - self.start) * self.rate)
        stop = first + max(1, round((t1 - t0) * self.rate))
        wanted = f"{self.detector}: GPS {format_gps(t0)} to {format_gps(t1)} is needed, but"
        if first < 0 or stop > self._series.size:
            raise InputError(
                f"{wanted} lies outside {self.path}, which covers {self._span(0, self._series.size)}; "
                "check the time, or give strain that covers it"
            )
        for flag, low, high in self._flags(first, stop):
            if flag.veto and not self.allow_flagged:
                raise InputError(
                    f"{wanted} {flag.text} at {self._span(low, high)} in {self.path}; "
                    f"add {option('allow_flagged', True)} to analyse it all the same, or leave this detector out"
                )
        samples = self._load(first, stop)
        missing = "a gap, or NaN or infinite samples," if self._parts else "NaN or infinite samples"
        for low, high in runs(~np.isfinite(samples)):
            raise InputError(
                f"{wanted} {self.path} has {missing} at "
                f"{self._span(first + low, first + high)}; choose another time, or leave this detector out"
            )
        return samples, self._time(first)

    def read_all(self) -> tuple[NDArray[np.float64], float]:
        """Every sample, good or not, and the GPS time of the first."""
        return self._load(0, self._series.size), self.start

    def usable(self, t0: float, t1: float, on_source: bool = False) -> list[tuple[float, float]]:
        """The stretches within [t0, t1] that are finite, not padded with zeros, and pass data quality.

        Data `on_source` may fail that if `allow_flagged`.
        """
        first, stop = self._inside(t0, t1)
        if first >= stop:
            return []
        samples = self._load(first, stop)
        good = np.isfinite(samples)
        for low, high in zero_runs(samples):
            good[low:high] = False
        for flag, low, high in self._flags(first, stop):
            if flag.veto and not (on_source and self.allow_flagged):
                good[low - first : high - first] = False
        return [(self._time(first + low), self._time(first + high)) for low, high in runs(good)]

    def warnings(self, t0: float, t1: float, *, zeros: bool = True) -> list[str]:
        """Warnings about [t0, t1]: hardware injections, quality flags and, with `zeros`, runs of zeros."""
        first, stop = self._inside(t0, t1)
        if first >= stop:
            return []
        found = [(flag.text, low, high) for flag, low, high in self._flags(first, stop)]
        if zeros and (gates := zero_runs(self._load(first, stop))):
            low, high = gates[0]
            found.append(("the strain is exactly zero, as if gated or padded,", first + low, first + high))
        return [f"{self.detector}: {text} at {self._span(low, high)}" for text, low, high in found]

    def _time(self, index: int) -> float:
        return self.start + index / self.rate

    def _span(self, first: int, stop: int) -> str:
        return f"GPS {format_gps(self._time(first))} to {format_gps(self._time(stop))}"

    def _inside(self, t0: float, t1: float) -> tuple[int, int]:
        """The first and the stop of the samples that lie wholly in both [t0, t1] and the file."""
        low = max(t0 - self.start - _GPS_RESOLUTION, 0.0)
        high = min(t1 - self.start, self.duration) + _GPS_RESOLUTION
        return (math.ceil(low * self.rate), math.floor(high * self.rate)) if low < high else (0, 0)

    def _flags(self, first: int, stop: int) -> list[tuple[Flag, int, int]]:
        """The flags that touch these samples, each with the part that it covers."""
        spans = [
            (flag, max(first, round(flag.begin * self.rate)), min(stop, round(flag.end * self.rate)))
            for flag in self._series.flags
        ]
        return [(flag, low, high) for flag, low, high in spans if low < high]

    def _load(self, first: int, stop: int) -> NDArray[np.float64]:
        samples = np.array(self._series.load(first, stop), dtype=np.float64)
        if peak(samples) > LARGEST_STRAIN:
            raise InputError(
                f"{self.path} is not strain: {self._series.channel} reaches {peak(samples):.2g}, where "
                "strain is about 1e-21; give calibrated strain that is neither rescaled nor whitened"
            )
        if self._series.times is not None:
            elapsed = np.asarray(self._series.times(first, stop), dtype=np.float64) - self._clock_zero
            miss = np.abs(elapsed - np.arange(first, stop) / self.rate)
            for low, _ in runs(~(miss <= time_tolerance(self.rate))):
                raise uneven(self.path, f"sample {first + low + 1} is {miss[low]:.2g} s off a {self.rate:g} Hz grid")
        return samples


def join(parts: Sequence[StrainSource]) -> StrainSource:
    """One detector's files or series, in any order, as one source. A gap between two of them reads as NaN."""
    if len(parts) == 1:
        return parts[0]
    parts = sorted(parts, key=lambda part: part.start)
    head, rate = parts[0], parts[0].rate
    tolerance = time_tolerance(rate)
    for earlier, later in pairwise(parts):
        both = f"{earlier.path} and {later.path}"
        if later.start == earlier.start and f"start from {option('start')}" in later._origins:
            raise InputError(
                f"{both} would both start at GPS {format_gps(later.start)}; give {option('start')} a time for each, "
                "in their order (a list in Python, or the flag repeated)"
            )
        if later.start < earlier.start + earlier.duration - tolerance:
            raise InputError(
                f"the detector {head.detector} is given twice at GPS {format_gps(later.start)}, by {both}; "
                "give strain in pieces that follow one another"
            )
        if later.rate != rate:
            raise InputError(f"{both} are sampled at {rate:.10g} and {later.rate:.10g} Hz; give strain of one rate")
        miss = abs(math.remainder(later.start - head.start, 1 / rate))
        if miss > tolerance:
            raise InputError(f"{both} cannot be joined: their samples are {miss:.2g} s out of step; check their starts")

    pieces, flags = [], []
    for part in parts:
        first = round((part.start - head.start) * rate)
        pieces.append(Piece(first, first + part._series.size, part._load))
        offset = first / rate
        flags += [replace(flag, begin=flag.begin + offset, end=flag.end + offset) for flag in part._series.flags]
    channels = ", ".join(dict.fromkeys(part._series.channel for part in parts))
    series = Series(channels, pieces[-1].stop, partial(load_pieces, pieces), flags=tuple(flags))
    kind = "series" if any(part._series.digest for part in parts) else "files"
    path = f"the join of {len(parts)} {kind}, {head.path} to {parts[-1].path}"
    origins = "".join(dict.fromkeys(part._origins for part in parts))
    return StrainSource(head.detector, path, head.start, rate, series, origins, 0.0, _parts=tuple(parts))
