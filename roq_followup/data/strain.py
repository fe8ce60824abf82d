"""Open strain, and settle each one's detector, start and rate from its contents, the options and its name."""

import gzip
import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, option
from ..options import as_number
from .arrays import array_table, read_arrays
from .files import DETECTORS, EARLY_DETECTORS, PerDetector, damaged, detector_in, file_format, one_named_in, open_bytes
from .series import LOWEST_RATE, Loader, Series
from .strain_columns import read_columns
from .strain_hdf5 import read_hdf5
from .strain_memory import Strain, read_memory
from .strain_source import StrainSource, format_gps, join, time_tolerance, uneven
from .tables import read_table

_EARLIEST_GPS = 1e8  # in 1983: a file's times below this count from some moment of its own
_RATE_TOLERANCE = 1e-7  # relative: the rounding of a sample spacing in single precision
_AGREE = 1e-4  # s or Hz: an option that repeats what a file says may be rounded
_PROBE = 4096  # samples that are checked on opening
_SCAN = 2**20  # times held at once in the search for a gap
# The observatories' convention: site-tag-start-duration, as in H-H1_GWOSC_4KHZ_R1-1126259447-32.gwf.
_CONVENTION = re.compile(r"-(\d{9,10}(?:\.\d+)?)-(\d+(?:\.\d+)?)(?![\w-])")
_FACTS = {
    "detector": "which detector it is from",
    "start": "the GPS time of its first sample",
    "rate": "its sampling rate",
}


def open_strain(
    paths: Iterable[str | os.PathLike[str]],
    *,
    detectors: Sequence[str] = (),
    starts: Sequence[PerDetector] = (),
    rates: Sequence[PerDetector] = (),
    channels: Sequence[str] = (),
    allow_flagged: bool = False,
    sited: Collection[str] = (),
) -> list[StrainSource]:
    """A source for each detector in the files, in their order. One detector's files are joined.

    No long stretch of strain is read yet. The keywords supply what the files do not say. Raises InputError for a
    file that is not sound strain, for a fact that nothing gives, and for an option that a file contradicts.
    `sited` are the names of detectors beyond LAL's.
    """
    return _sources(_open_files(paths, detectors, channels, sited), starts, rates, allow_flagged, sited)


def open_argument(
    strain: Any,
    *,
    starts: Sequence[PerDetector] = (),
    rates: Sequence[PerDetector] = (),
    channels: Sequence[PerDetector] = (),
    allow_flagged: bool = False,
    sited: Collection[str] = (),
) -> list[StrainSource]:
    """The sources in a Python call's `strain`: a mapping as for `open_by_detector`, or one path or several."""
    if isinstance(strain, Mapping) and strain:
        return open_by_detector(
            strain, starts=starts, rates=rates, channels=channels, allow_flagged=allow_flagged, sited=sited
        )
    is_several = isinstance(strain, Iterable) and not isinstance(strain, str) and not hasattr(strain, "shape")
    paths = list(strain) if is_several else [strain]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "strain must map one detector or more to its data, as in {'H1': h1, 'L1': l1}, or be a list of paths"
        )
    return open_strain(
        map(os.path.expanduser, paths),
        starts=_one_by_one(starts),
        rates=_one_by_one(rates),
        channels=[str(item.value) for item in _one_by_one(channels)],
        allow_flagged=allow_flagged,
        sited=sited,
    )


def open_by_detector(
    strain: Mapping[str, Any],
    *,
    starts: Sequence[PerDetector] = (),
    rates: Sequence[PerDetector] = (),
    channels: Sequence[PerDetector] = (),
    allow_flagged: bool = False,
    sited: Collection[str] = (),
) -> list[StrainSource]:
    """As `open_strain`, for a mapping of detectors to a path, strain in memory, or a list of these to be joined.

    The sources come in a fixed order, so that the mapping's does not change what a seed gives.
    """
    entries = []
    unused = list(channels)
    for key, value in strain.items():
        detector = _detector_code(str(key), sited)
        # A list of numbers is samples, and is refused as a whole.
        is_list = isinstance(value, list | tuple) and len(value) > 0 and not isinstance(value[0], Number)
        for index, piece in enumerate(value if is_list else [value]):
            if isinstance(piece, str | os.PathLike):
                own = [item for item in channels if item.detector in (None, detector)]
                unused = [item for item in unused if item not in own]
                names = [str(item.value) for item in own]
                entries += _open_files([Path(piece).expanduser()], [detector], names, sited)
            else:
                label = f"strain[{detector!r}]" + (f"[{index}]" if is_list else "")
                entries.append(_open_memory(detector, piece, label, sited))
    if unused:
        given = option("channel", unused[0].value, unused[0].detector)
        raise InputError(f"{given} applies to no strain that is read from a file; drop or correct it")
    sources = _sources(entries, _one_by_one(starts), _one_by_one(rates), allow_flagged, sited)
    return sorted(sources, key=lambda source: [*DETECTORS, *sorted(sited)].index(source.detector))


def _one_by_one(items: Sequence[PerDetector]) -> list[PerDetector]:
    """A list of values is the same as a flag that is repeated."""
    values = []
    for detector, given in items:
        is_list = isinstance(given, list | tuple | np.ndarray) and np.iterable(given) and len(given) > 0
        values += [PerDetector(detector, value) for value in (given if is_list else [given])]
    return values


def _open_files(
    paths: Iterable[str | os.PathLike[str]], detectors: Sequence[str], channels: Sequence[str], sited: Collection[str]
) -> list["_Entry"]:
    wanted = [name.lstrip("/") for name in channels]
    codes = [_detector_code(text, sited) for text in detectors]
    files = [[_Entry.of(os.fspath(path), s, sited) for s in _read(Path(path).absolute(), wanted)] for path in paths]
    held = [entry.series.channel for file in files for entry in file]
    for name in wanted:
        if name not in held:
            raise InputError(f"{option('channel', name)} is in none of the files; choose from {', '.join(held)}")
    entries = []
    for file in files:
        # Among the detectors of one file, `detectors` chooses.
        chosen = [entry for entry in file if entry.stated["detector"] in codes] or file
        _refuse_rivals(chosen)
        entries += chosen
    offered = [entry.stated["detector"] for file in files if len(file) > 1 for entry in file]
    unmatched = [code for code in codes if code not in offered]
    if unmatched and len(files) == 1 and len(entries) > 1:
        names = ", ".join(map(str, offered))
        raise InputError(f"{option('detector', unmatched[0])} is not in {entries[0].path}; choose from {names}")
    _assign(entries, "detector", [PerDetector(None, code) for code in unmatched])
    return entries


def _open_memory(detector: str, value: Any, label: str, sited: Collection[str]) -> "_Entry":
    entry = _Entry.of(label, read_memory(value, label), sited)
    if isinstance(value, Strain):
        entry.stated["start"] = value.start  # It is no default, however early it is.
    _assign([entry], "detector", [PerDetector(None, detector)])
    entry.stated["detector"] = detector
    return entry


def _sources(
    entries: list["_Entry"],
    starts: Sequence[PerDetector],
    rates: Sequence[PerDetector],
    allow_flagged: bool,
    sited: Collection[str],
) -> list[StrainSource]:
    by_detector: dict[str, list[_Entry]] = {}
    for entry in entries:
        detector = entry.value("detector")
        if detector not in (*DETECTORS, *sited):
            if detector in EARLY_DETECTORS:
                raise _early_detector(detector, entry.path)
            raise InputError(
                f"{entry.path} is from {detector}, whose site is not known; give strain from {_known(sited)}"
            )
        by_detector.setdefault(detector, []).append(entry)
    _assign(entries, "start", [_checked_number("start", item, 0.0) for item in starts])
    _assign(entries, "rate", [_checked_number("rate", item, LOWEST_RATE) for item in rates])
    sources = [join([entry.source() for entry in own]) for own in by_detector.values()]
    return [replace(source, allow_flagged=allow_flagged) for source in sources]


def _read(path: Path, channels: Collection[str]) -> list[Series]:
    form = file_format(path)
    if form == "xml":
        raise InputError(
            f"{path} is XML, which is not read as strain; "
            f"a noise curve goes after {option('psd')}, and a table of triggers after {option('triggers')}"
        )
    if form == "frame":
        with open_bytes(path) as stream:
            if isinstance(stream, gzip.GzipFile):
                raise InputError(f"{path} is a gzipped frame; unzip it first")
        from .strain_frames import read_frames  # LAL is loaded only for frames

        return read_frames(path, channels)
    if form == "text":
        return read_columns(read_table(path, one_column=True), channels)
    if form == "npy" or (form == "npz" and [array.ndim for array in read_arrays(path).values()] == [2]):
        return read_columns(array_table(path), channels)
    return read_hdf5(path, channels)


@dataclass(eq=False)
class _Entry:
    """A series with its facts, by where they come from: the file's contents, an option, the file's name."""

    path: str
    series: Series
    stated: dict[str, Any]
    named: dict[str, Any]
    clock_zero: float
    sited: Collection[str]
    given: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, path: str, series: Series, sited: Collection[str]) -> "_Entry":
        series = replace(series, detector=one_named_in(series.channel, sited) or series.detector)
        start = series.start if (series.start or 0) >= _EARLIEST_GPS else None
        rate, zero = series.rate, 0.0
        if series.times is not None:
            zero, rate = _clock(path, series.times, series.size, rate)
            if zero >= _EARLIEST_GPS:
                if start is not None and abs(start - zero) > time_tolerance(rate):
                    raise InputError(
                        f"{path} says that it starts at GPS {format_gps(start)}, but its times start at "
                        f"{format_gps(zero)}; correct the one that is wrong"
                    )
                start = start or zero
        if rate is not None:
            if not LOWEST_RATE <= rate < math.inf:
                raise InputError(
                    f"{path} is not strain: it is sampled at {rate:.3g} Hz; "
                    f"give strain against time in seconds (a noise curve goes after {option('psd')} or {option('asd')})"
                )
            rate = float(round(rate)) if math.isclose(rate, round(rate), rel_tol=_RATE_TOLERANCE) else rate
        stated = {"detector": series.detector, "start": start, "rate": rate}
        named = {} if series.digest else _from_name(Path(path).name, series.size)
        if not series.digest and (in_name := one_named_in(Path(path).name, sited)):
            named["detector"] = in_name
        is_foreign = series.detector in EARLY_DETECTORS or len(series.detector or "") > 2
        if is_foreign and series.detector not in sited:  # The file means another detector, and an option may say which.
            named["detector"] = series.detector
            stated["detector"] = None
        return cls(path, series, stated, named, zero, sited)

    def value(self, fact: str) -> Any:
        for origin in (self.stated, self.given, self.named):
            if origin.get(fact) is not None:
                return origin[fact]
        if fact == "detector" and (prefix := re.match(r"([A-Z][A-Z0-9]{1,7}):", self.series.channel)):
            raise InputError(
                f"{self.path} is from {prefix[1]}, which has no site here; a binary takes one by {option('site')}, "
                f"or say by {option('detector')} which of these it is: {', '.join([*DETECTORS, *self.sited])}"
            )
        raise InputError(f"{self.path} does not say {_FACTS[fact]}, nor does its name; give it with {option(fact)}")

    def source(self) -> StrainSource:
        detector, start, rate = map(self.value, _FACTS)
        origins = {
            fact: option(fact) if fact in self.given else "the name" for fact in _FACTS if self.stated[fact] is None
        }
        size, promised = self.series.size, self.series.duration
        if promised and abs(promised * rate - size) > 0.5:
            raise damaged(Path(self.path), f"it has {size} samples and says {promised * rate:.0f}")
        # A file that was cut or resampled under its old name may no longer start or run as that says.
        promised = self.named.get("duration")
        by_name = "the name" in (origins.get("start"), origins.get("rate"))
        if by_name and promised and not 0 <= size - round(promised * rate) <= 1:  # both ends may be there
            raise InputError(
                f"{self.path} holds {size / rate:.10g} s at {rate:g} Hz, but its name says {promised:g} s; "
                f"if it is not truncated, confirm with {option('start')} and {option('rate')}"
            )
        told = "".join(f"; {fact} from {origin}" for fact, origin in origins.items())
        source = StrainSource(detector, self.path, start, rate, self.series, told, self.clock_zero)
        source.usable(start, start + _PROBE / rate)  # refuses what is not strain before any work is done
        return source


def _clock(path: str, times: Loader, size: int, stated_rate: float | None) -> tuple[float, float]:
    """The first time and the rate of a column of times, from its ends. The rest is checked when read."""
    if size < 2:
        raise InputError(f"{path} has only one sample; give some seconds of strain")
    head = np.asarray(times(0, min(size, _PROBE)), dtype=float)
    for row in np.flatnonzero(~np.isfinite(head))[:1]:
        raise InputError(f"{path} has no time for sample {row + 1}; give every row its time")
    zero, step = float(head[0]), float(np.median(np.diff(head)))
    if step > 1 / LOWEST_RATE:
        return zero, 1 / step  # refused as not strain, which says more than uneven sampling would
    span = float(times(size - 1, size)[0]) - zero
    if step > 0 and 0 < span < math.inf:
        rate = stated_rate or max(1, round((size - 1) / span))
        miss = np.append(head - zero - np.arange(head.size) / rate, span - (size - 1) / rate)
        if np.abs(miss).max() <= time_tolerance(rate):
            return zero, rate
    # Either the rate is not a whole number or something is wrong, and only all the times can tell which.
    tolerance = 2 * time_tolerance(1 / step) if step > 0 else 0.0
    for first in range(0, size - 1, _SCAN):
        steps = np.diff(np.asarray(times(first, min(size, first + _SCAN + 1)), dtype=float))
        for odd in np.flatnonzero(~((steps > 0) & (np.abs(steps - step) <= tolerance)))[:1]:
            found = f"a step of {steps[odd]:.3g} s after sample {first + odd + 1}"
            raise uneven(path, f"{found}, where the usual one is {step:.3g} s")
    if stated_rate:
        raise InputError(
            f"{path} says that its rate is {stated_rate:.10g} Hz, but its times give "
            f"{(size - 1) / span:.10g} Hz; correct the one that is wrong"
        )
    return zero, (size - 1) / span


def _from_name(name: str, size: int) -> dict[str, Any]:
    # In H-H1_LOSC_4_V1-… the V1 is a version.
    facts: dict[str, Any] = {"detector": detector_in(re.sub(r"(OSC_\w*?)_V\d", r"\1", name), sites=True)}
    if match := _CONVENTION.search(name):
        facts["start"], facts["duration"] = float(match[1]), float(match[2])
        # Only at a power of two is it no accident that the samples fill the duration.
        rate = size / facts["duration"] if facts["duration"] else 0.0
        if rate >= LOWEST_RATE and math.log2(rate).is_integer():
            facts["rate"] = rate
    if match := re.search(r"(?i)(?<![a-z\d.])(1|2|4|8|16)KHZ|LOSC_(?:[A-Z]\w\w_)?(4|16)_", name):
        facts["rate"] = 1024.0 * int(match[1] or match[2])
    # Other frequencies in a name are as likely to be a filter's or a signal's.
    elif match := re.search(r"(?i)(?<![a-z\d.-])(2048|4096|8192|16384)_?Hz", name):
        facts["rate"] = float(match[1])
    return facts


def _refuse_rivals(file: list[_Entry]) -> None:
    """Several series in one file must each name a detector of their own."""
    detectors = [entry.series.detector for entry in file]
    if len(file) > 1 and (None in detectors or len(set(detectors)) < len(file)):
        names = ", ".join(repr(entry.series.channel) for entry in file[:8])
        raise InputError(f"{file[0].path} has several series ({names}); choose the strain with {option('channel')}")


def _known(sited: Collection[str]) -> str:
    return ", ".join([*DETECTORS, *sited]) + (f", or one that has a {option('site')}" if sited else "")


def _detector_code(text: str, sited: Collection[str]) -> str:
    if text.upper() in (*DETECTORS, *sited):
        return text.upper()
    if text.upper() in EARLY_DETECTORS:
        raise _early_detector(text.upper(), "this strain")
    code = detector_in(text.upper(), sites=True) if text.isalnum() else None
    if code is None:
        raise InputError(f"{option('detector', text)} is unknown; name one detector at a time: {_known(sited)}")
    return code


def _early_detector(code: str, strain: str) -> InputError:
    if code == "A1":
        cure = f"if it is LIGO-India's, as in bilby, name it by {option('detector', 'I1')}"
    else:
        cure = (
            f"name it as one of {', '.join(DETECTORS)} if it has that site, as by {option('detector', 'L1')}. "
            f"A binary can be measured at any other site, such as Cosmic Explorer's, by {option('site', 'CE40', code)}"
        )
    return InputError(
        f"{strain} is called {code}, which is {EARLY_DETECTORS[code]} in LAL, so the sky position and the amplitude "
        f"would be wrong; {cure}"
    )


def _checked_number(fact: str, item: PerDetector, lowest: float) -> PerDetector:
    number = as_number(item.value, "s" if fact == "start" else "Hz")
    if not lowest <= number < math.inf:
        given = option(fact, item.value, item.detector)
        raise InputError(f"{given} is not a number of at least {lowest:g}; give {_FACTS[fact]}")
    return PerDetector(item.detector, number)


def _assign(entries: list[_Entry], fact: str, values: list[PerDetector]) -> None:
    """Hand an option's values to the entries that they are meant for. No value is dropped in silence."""
    pairs: list[tuple[_Entry, Any]] = []
    for detector in dict.fromkeys(item.detector for item in values if item.detector is not None):
        aimed = [entry for entry in entries if entry.value("detector") == detector]
        if not aimed:
            raise InputError(f"{option(fact)} names {detector}, but no strain is from it; correct that")
        own = [item.value for item in values if item.detector == detector]
        pairs += zip(aimed, own, strict=True) if len(own) == len(aimed) else product(aimed, own)
    if bare := [value for detector, value in values if detector is None]:
        rest = [entry for entry in entries if all(entry is not taken for taken, _ in pairs)]
        silent = [entry for entry in rest if entry.stated[fact] is None]
        lacking = [entry for entry in silent if entry.named.get(fact) is None]
        groups = [group for group in (lacking, silent, rest) if group]
        if len(bare) == 1 and fact != "detector" and groups:
            bare *= len(groups[0])
        targets = next((group for group in groups if len(group) == len(bare)), None)
        if targets is None:
            raise InputError(
                f"{option(fact)} is given {len(bare)} time(s) for {len(rest)} file(s), of which {len(lacking)} "
                "need it; give it once for each, in the order of the files"
            )
        pairs += zip(targets, bare, strict=True)
    for entry, value in pairs:
        known = entry.given.get(fact, entry.stated[fact])
        if known is not None and (known != value if fact == "detector" else abs(known - value) > _AGREE):
            raise InputError(
                f"{option(fact, value)} contradicts {entry.path}, whose {fact} is {known}; drop or correct it"
            )
        entry.given[fact] = value
