"""The follow-up's HDF5 files, which are made in memory and carry their format version."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import h5py
from numpy.typing import NDArray

from ..fitting.records import CREATOR, FORMAT_VERSION


@contextmanager
def marked_file(buffer: io.BytesIO, gps: float) -> Iterator[h5py.File]:
    with h5py.File(buffer, "w") as file:
        file.attrs.update(creator=CREATOR, format_version=FORMAT_VERSION, trigger=gps)
        yield file


def strain_hdf5(channel: str, samples: NDArray, start: float, rate: float, gps: float) -> bytes:
    """As gwpy writes a series."""
    buffer = io.BytesIO()
    with marked_file(buffer, gps) as file:
        dataset = file.create_dataset(channel, data=samples)
        dataset.attrs.update(name=channel, channel=channel, unit="", x0=start, dx=1 / rate, xunit="s")
    return buffer.getvalue()
