"""samples.csv: a row for each sample of a posterior."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..data.files import damaged, open_bytes
from .records import FORMAT_VERSION, Interval

SAMPLES = "samples.csv"
_DIGITS_KEPT = 1e-6  # Of an interval's width: a spreadsheet may have rounded the samples.


def samples_csv(samples: Mapping[str, NDArray]) -> str:
    """The version is a column, since a comment line would trip `pandas.read_csv`."""
    rows = zip(*(column.tolist() for column in samples.values()), strict=True)
    lines = [",".join([*map(repr, row), str(FORMAT_VERSION)]) for row in rows]
    return "\n".join([",".join([*samples, "format_version"]), *lines, ""])


def read_samples(folder: Path, quantiles: Mapping[str, Interval], version: int) -> dict[str, NDArray]:
    """The samples. Without result.json's `quantiles` and format `version`, rows are lost or are another run's."""
    path = folder / SAMPLES
    try:
        with open_bytes(path) as stream, io.TextIOWrapper(stream, "utf-8-sig") as text:
            names = next(csv.reader(text), [])
            table = np.loadtxt(text, delimiter=",", ndmin=2)
        columns = dict(zip(names, table.T, strict=True))
    except ValueError as error:
        raise damaged(path, "it is not a whole table of numbers") from error
    versions = columns.pop("format_version", None)
    if versions is None or np.any(versions != version):
        raise damaged(path, f"not every row has the format version {version}")
    for name, interval in quantiles.items():
        allowed = _DIGITS_KEPT * (interval.high - interval.low)
        if name not in columns or not np.allclose(Interval.of(columns[name]), interval, rtol=0, atol=allowed):
            raise damaged(path, f"its {len(table)} rows do not give the quantiles of {name} that result.json has")
    return columns
