"""The frequencies and values of noise curves, from each format that holds them."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .arrays import array_table, read_arrays
from .files import file_format
from .tables import read_table

_FREQUENCY = re.compile(r"(?i)(sample_)?f(req|\b|_)")
_IN_A_RELEASE = re.compile(r"(.+/)?psds/(?P<detector>[A-Z]\d)")  # As PESummary stores a run's PSDs.
_SAME_CURVE = 0.01  # In ln PSD. Two runs may have one estimate on different grids.


class Curve(NamedTuple):
    name: str  # Empty if it has none.
    frequencies: NDArray
    values: NDArray


def is_frequency_series(value: object) -> bool:
    """Whether the value is a frequency series of gwpy's or PyCBC's. Neither package is imported."""
    return hasattr(type(value), "frequencies") or hasattr(type(value), "sample_frequencies")


def from_series(series: Any) -> Curve:
    if hasattr(type(series), "frequencies"):
        return Curve(str(series.name or ""), series.frequencies.to_value("Hz"), np.array(series.value))
    return Curve("", np.array(series.sample_frequencies), np.array(series))


def read_curves(path: Path) -> list[Curve]:
    """Every curve in the file. There may be none."""
    form = file_format(path)
    if form == "xml":
        from .ligo_lw import read_psds  # LAL is loaded only for XML

        return [Curve(name, *columns) for name, columns in read_psds(path).items()]
    if form == "hdf5":
        return _from_hdf5(path)
    if form == "npz" and len(arrays := read_arrays(path)) > 1:
        return _from_columns([(name, array) for name, array in arrays.items() if _is_column(array)])
    table = array_table(path) if form in ("npy", "npz") else read_table(path, one_column=False)
    values = table.rows(0, table.size).T
    columns = [(name, v) for name, v in zip(table.names, values, strict=True) if name or not np.isnan(v).all()]
    # pandas writes its row numbers first, under no name.
    if len(columns) > 2 and not columns[0][0] and columns[1][0] and np.all(np.diff(columns[0][1]) == 1):
        del columns[0]
    return _from_columns(columns)


def _is_column(array: Any) -> bool:
    return array.ndim == 1 and array.size > 1 and array.dtype.kind in "fiuc"


def _from_columns(columns: list[tuple[str, NDArray]]) -> list[Curve]:
    """The frequencies are in the column that is named so, or else in the first."""
    columns = sorted(columns, key=lambda column: not _FREQUENCY.match(column[0]))
    return [Curve(name, columns[0][1], values) for name, values in columns[1:]]


def _from_release(path: Path, tables: dict[str, NDArray]) -> list[Curve]:
    """For each detector the widest of its curves, if the runs in the file agree on it."""
    usable = [name for name, table in tables.items() if np.shape(table)[1:] == (2,) and len(table) > 1]
    widest: dict[str, str] = {}
    for name in sorted(usable, key=lambda name: -np.ptp(tables[name][:, 0])):
        first = widest.setdefault(name[-2:], name)
        f, psd = tables[name].T
        if not np.allclose(np.interp(f, *tables[first].T), psd, rtol=_SAME_CURVE, atol=0, equal_nan=True):
            raise InputError(
                f"{path} has different psds in {first} and {name}; save those of the run that you want as text, "
                f"as by numpy.savetxt('psd_{name[-2:]}.txt', h5py.File(FILE)[{name!r}])"
            )
    return [Curve(detector, *tables[name].T) for detector, name in widest.items()]


def _from_hdf5(path: Path) -> list[Curve]:
    """PESummary's PSDs, the frequency series that gwpy or PyCBC wrote, or else datasets beside one of frequencies."""
    from .strain_hdf5 import datasets_in, open_hdf5

    curves = []
    with open_hdf5(path) as file:
        names = datasets_in(file)
        if tables := {name: file[name][()] for name in names if _IN_A_RELEASE.fullmatch(name)}:
            return _from_release(path, tables)
        datasets = {name: file[name] for name in names if _is_column(file[name])}
        for name, dataset in datasets.items():
            attributes = dataset.attrs
            if "delta_f" in attributes:
                frequencies = attributes["delta_f"] * np.arange(dataset.size)
            elif str(attributes.get("xunit")) == "Hz":
                frequencies = attributes.get("x0", 0.0) + attributes["dx"] * np.arange(dataset.size)
            else:
                continue
            curves.append(Curve(f"{name} {attributes.get('channel', '')}", frequencies, dataset[()]))
        if not curves and any(map(_FREQUENCY.match, datasets)):
            return _from_columns([(name, dataset[()]) for name, dataset in datasets.items()])
    return curves
