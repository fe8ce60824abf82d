"""NumPy's .npy and .npz files."""

import gzip
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .files import decode_once, file_format, open_bytes
from .tables import Table

_MOST_COLUMNS = 32  # More make a spectrogram or a stack of segments.


def read_arrays(path: Path) -> dict[str, NDArray]:
    """The arrays by their names, which is empty for that of a .npy file. No pickle is ever loaded."""
    return decode_once(_load_arrays, path)


def array_table(path: Path) -> Table:
    """A file's only array as a table. Its longer axis is the rows."""
    (array,) = read_arrays(path).values()
    columns = _columns(path, array)
    return Table(path, array.dtype.names or ("",) * len(columns), len(columns[0]), partial(_rows, path))


def _load_arrays(path: Path) -> dict[str, NDArray]:
    with open_bytes(path) as stream:
        try:
            if file_format(path) == "npy":
                return {"": np.load(stream) if isinstance(stream, gzip.GzipFile) else np.load(path, mmap_mode="r")}
            arrays = {}
            with np.load(stream) as archive:
                for name in archive:
                    with suppress(ValueError):  # A pickled dictionary of notes need not bar the rest.
                        arrays[name] = archive[name]
        except (ValueError, zipfile.BadZipFile, TokenError) as error:
            raise InputError(
                f"{path} is binary, but is damaged or holds Python objects ({' '.join(str(error).split())}); "
                "copy it again, or save plain arrays of numbers"
            ) from error
    arrays = {name: array for name, array in arrays.items() if isinstance(array, np.ndarray)}
    if not arrays:
        raise InputError(
            f"{path} is an archive or a spreadsheet without NumPy arrays; unpack it, or export its columns as text"
        )
    return arrays


def _rows(path: Path, first: int, stop: int) -> NDArray:
    (array,) = read_arrays(path).values()
    return np.column_stack([column[first:stop] for column in _columns(path, array)]).astype(float)


def _columns(path: Path, array: NDArray) -> list[NDArray]:
    columns = []
    if array.dtype.names:
        columns = [array[name] for name in array.dtype.names]
    elif array.ndim == 1:
        columns = [array]
    elif array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS:
        columns = list(array if array.shape[0] < array.shape[1] else array.T)
    if not columns or any(column.ndim != 1 or column.size < 2 or column.dtype.kind not in "fiu" for column in columns):
        raise InputError(
            f"{path} holds an array of shape {array.shape} and type {array.dtype}; "
            "give one series of real numbers, or a few side by side"
        )
    return columns
