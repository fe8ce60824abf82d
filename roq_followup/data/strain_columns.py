"""Strain in columns, of text or of an array: GWOSC's single one under a header, or time and strain."""

import re
from collections.abc import Collection
from functools import partial

import numpy as np

from ..errors import InputError
from .files import detector_in
from .series import LARGEST_STRAIN, Series, peak
from .tables import Table

_SAMPLE = 1000  # rows from which the columns are told apart
_NUMBER = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![.,]?\d)"
_START = rf"(?:starting GPS|GPS[ _]?start|start[ _]?(?:GPS|time)|epoch)[ :=]+{_NUMBER}(?![-/:])"
_RATE = rf"{_NUMBER} samples per second|(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|\bfs)[ :=]+{_NUMBER}(?! ?k)"
# A mere mention is not enough: V1 may be a version. In GWOSC's first line the detector comes last.
_DETECTOR = r"(?i:wave strain.* for |\b(?:detector|ifo|channel)[ :=]+)([A-Z]\d)\b"
_DURATION = rf"starting GPS \S+ duration {_NUMBER}"


def read_columns(table: Table, channels: Collection[str]) -> list[Series]:
    """The columns that `channels` names or, if it names none, those on the scale of strain."""
    columns = table.rows(0, min(table.size, _SAMPLE)).T
    labels = [name or f"column {i + 1}" for i, name in enumerate(table.names)]
    # A separator at the end of each row makes a column with neither name nor numbers.
    filled = [i for i, column in enumerate(columns) if table.names[i] or not np.isnan(column).all()]
    small = [i for i, column in enumerate(columns) if peak(column) < LARGEST_STRAIN]
    strain = [i for i in small if i in filled] or small[:1]
    if not strain:
        raise InputError(
            f"{table.path} is not strain: its last column reaches {peak(columns[-1]):.2g}, where strain is about "
            "1e-21; give calibrated strain that is neither rescaled nor whitened"
        )
    others = [i for i in filled if i not in small]
    named = [i for i in others if re.match(r"(?i)(gps|time|t\b|sec)", labels[i])]
    # Whole numbers are an index, a mask, or the seconds of a time whose fraction stands elsewhere.
    fractional = [i for i in others if np.any(columns[i] % 1 > 0)]
    clock = [i for i in named if i in fractional] or named or fractional

    def stated(pattern: str) -> float | None:
        match = re.search(pattern, table.header, re.IGNORECASE)
        return float(match[match.lastindex or 0].replace(",", ".")) if match else None

    declared = re.search(_DETECTOR, table.header)
    in_header = declared[1] if declared else None
    return [
        Series(
            channel=labels[i],
            size=table.size,
            load=partial(table.column, i),
            detector=detector_in(labels[i], sites=True) or in_header,
            start=stated(_START),
            rate=stated(_RATE),
            times=partial(table.column, clock[0]) if clock else None,
            duration=stated(_DURATION),
        )
        for i in [i for i in strain if labels[i] in channels] or strain
    ]
