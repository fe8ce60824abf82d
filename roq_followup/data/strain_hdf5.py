"""Strain in HDF5: GWOSC's layout, gwpy's, PyCBC's, and arrays that someone saved again, there or as .npz."""

import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .arrays import read_arrays
from .files import damaged, decode_once, detector_in, file_format, open_bytes
from .masks import INJECTION_BITS, QUALITY_BITS, flags_from_mask
from .series import LARGEST_STRAIN, Flag, Series, peak

# Names of metadata, in lower case and without underscores, the least ambiguous first.
_START = ("xstart", "x0", "gpsstart", "startgps", "starttime", "epoch", "tstart", "start", "t0")
_SPACING = ("xspacing", "dx", "deltat", "dt")
_RATE = ("samplerate", "samplingrate", "samplingfrequency", "fs", "srate", "rate")
_DETECTOR = ("detector", "ifo")
_TIMES = re.compile(r"t|(gps_?|sample_?)?times?(_?(array|gps|s|stamps?))?|gps|.*xindex", re.IGNORECASE)
_MASKS = (
    ("quality/simple/DQmask", "quality/simple/DQShortnames", QUALITY_BITS),
    ("quality/injections/Injmask", "quality/injections/InjShortnames", INJECTION_BITS),
)


def read_hdf5(path: Path, channels: Collection[str]) -> list[Series]:
    """The datasets that `channels` names or, if it names none, those that may be strain."""
    with open_hdf5(path) as file:
        datasets = datasets_in(file)
        arrays = [name for name in datasets if _is_series(file[name])]
        signals = [name for name in arrays if not _TIMES.fullmatch(PurePosixPath(name).name)]
        chosen = (
            [name for name in signals if name in channels]
            or [name for name in signals if "strain" in name.lower() or detector_in(name, sites=True)]
            or signals
        )
        if not chosen:
            held = ", ".join(f"{name!r} {file[name].shape}" for name in datasets[:5]) or "no dataset"
            raise InputError(f"{path} is not strain: it holds {held}; give a file with a one-dimensional time series")
        clocks = [name for name in arrays if name not in signals]
        return [_series(path, file, name, clocks) for name in chosen]


def datasets_in(file: h5py.File) -> list[str]:
    names: list[str] = []
    file.visit(names.append)
    return [name for name in names if isinstance(file[name], h5py.Dataset)]


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    with open_bytes(path) as stream:
        image = io.BytesIO(decode_once(_npz_as_hdf5, path)) if file_format(path) == "npz" else stream
        try:
            with h5py.File(image, "r") as file:
                yield file
        except (KeyError, RuntimeError) as error:  # h5py's words for a broken index
            raise damaged(path, error) from error


def _npz_as_hdf5(path: Path) -> bytes:
    """Both formats hold named arrays, so one set of rules finds the strain and its metadata in either."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        for name, array in read_arrays(path).items():
            if name.startswith("arr_") and array.dtype.kind == "f" and peak(array) > LARGEST_STRAIN:
                name = "time" if "time" not in file else name  # Of arrays without names, the large one is the clock.
            if array.dtype.kind in "fiucSU":
                file[name] = np.char.encode(array) if array.dtype.kind == "U" else array
    return image.getvalue()


def _load(path: Path, name: str, first: int, stop: int) -> NDArray:
    with open_hdf5(path) as file:
        return file[name][first:stop]


def _is_series(dataset: h5py.Dataset) -> bool:
    in_frequency = _text(dataset.attrs.get("xunit", "")) == "Hz" or "delta_f" in dataset.attrs
    return dataset.ndim == 1 and dataset.size > 1 and dataset.dtype.kind == "f" and not in_frequency


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _metadata(dataset: h5py.Dataset) -> list[dict[str, str]]:
    """Single values that may describe the dataset, a dictionary for each place, the nearest first."""
    places = [dataset, *(dataset.file[str(group)] for group in PurePosixPath(dataset.name).parents)]
    places += [dataset.file[name] for name in ("meta", "metadata") if name in dataset.file]
    levels = []
    for place in places:
        items = dict(place.attrs)
        if isinstance(place, h5py.Group):
            items |= {k: v[()] for k, v in place.items() if isinstance(v, h5py.Dataset) and v.size == 1}
        single = {k: np.asarray(v).item() for k, v in items.items() if np.size(v) == 1}
        levels.append({k.lower().replace("_", ""): _text(v) for k, v in single.items()})
    return levels


def _series(path: Path, file: h5py.File, name: str, clocks: list[str]) -> Series:
    dataset = file[name]
    levels = _metadata(dataset)

    def find(keys: tuple[str, ...]) -> tuple[str, str]:
        return next(((key, level[key]) for level in levels for key in keys if key in level), ("", ""))

    def number(text: str) -> float | None:
        try:
            return float(text) if np.isfinite(float(text)) else None
        except ValueError:
            return None

    start = number(find(_START)[1])
    key, text = find(_SPACING + _RATE)
    rate = number(text)
    if rate and key in _SPACING:
        rate = 1 / rate
    stated = find(_DETECTOR)[1]
    detector = (
        detector_in(name, sites=True)
        or detector_in(stated.upper(), sites=True)
        or detector_in(find(("channel", "name"))[1])
        or (stated if re.fullmatch(r"[A-Z]{1,4}\d{1,2}", stated) else None)  # one that we do not know is refused later
    )
    # The clock is in the dataset's own group or one above it. Sorted by length, the nearest comes last.
    near = [c for c in sorted(clocks, key=len) if PurePosixPath(c).parent in PurePosixPath(name).parents]
    if near and file[near[-1]].size != dataset.size:
        raise damaged(path, f"{name!r} has {dataset.size} samples and {near[-1]!r} {file[near[-1]].size}")
    points = number(levels[0].get("npoints", ""))
    return Series(
        channel=name,
        size=dataset.size,
        load=partial(_load, path, name),
        detector=detector,
        start=start,
        rate=None if rate == 1 else rate,  # gwpy writes 1 Hz when it was not told the rate
        times=partial(_load, path, near[-1]) if near else None,
        duration=points / rate if points and rate and points > dataset.size else None,
        flags=tuple(_flags(file, start)),
    )


def _flags(file: h5py.File, start: float | None) -> Iterator[Flag]:
    for mask_name, bits_name, usual_bits in _MASKS:
        if mask_name in file:
            mask = file[mask_name]
            names = dict(enumerate(map(_text, file[bits_name][()]))) if bits_name in file else {}
            offset = float(mask.attrs.get("Xstart", start)) - start if start else 0.0
            step = float(mask.attrs.get("Xspacing", 1.0))
            yield from flags_from_mask(mask[()], names, usual_bits, start or 0.0, offset, step)
