"""Columns of numbers in text, however they were saved. A long file is indexed, and parsed where needed."""

import csv
import io
import re
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from uuid import UUID, uuid4

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .files import damaged, open_bytes

__all__: list[str] = []

_BLOCK = 2**20  # characters parsed at a time: about 10 s of strain at 4,096 Hz
_CACHED_BLOCKS = 128  # about 50 MB of numbers, enough for a trigger and its noise in every detector
_LONGEST_HEADER = 1000  # lines; a file with no numbers by then is not a table
_SAMPLE = 200  # rows from which the separator is found
_SEPARATORS = (";", "|", ",", None, "\t")  # None is any white space
_MISSING = ("", "na", "n/a", "#n/a", "null")
# What follows the line break before an empty row or a comment. A lone "" is pandas' NaN, and #N/A a
# spreadsheet's: to skip them would shift every later sample.
_NO_ROW = r'(?=[^\S\n]*(?:(?:(?:"")?[,;|\t][^\S\n]*)+(?:"")?)?(?:\n|%|\#(?!N/A)))'
_SKIPPED_LINE = re.compile(_NO_ROW)
_SKIPPED_LINES = re.compile(r"\n(?![-\d])" + _NO_ROW)


@dataclass(frozen=True)
class _Block:
    position: int  # in the text stream
    line: int  # the number of its first line
    row: int  # the index of its first row


@dataclass(frozen=True)
class Table:
    """The index of a text file. `names` has an entry for each column, empty if the header gives none."""

    path: Path
    header: str
    names: tuple[str, ...]
    size: int
    separator: str | None
    blocks: tuple[_Block, ...] = field(compare=False)
    # Keeps the cache of blocks from serving an earlier file at the same path.
    token: UUID = field(default_factory=uuid4)

    def rows(self, first: int, stop: int) -> NDArray:
        """Rows first to stop, shaped (rows, columns). An empty cell is NaN."""
        starts = [block.row for block in self.blocks]
        low, high = bisect_right(starts, first) - 1, bisect_right(starts, stop - 1)
        with _open_text(self.path) as stream:
            parts = [_parsed(self, index, _Unkeyed(stream)) for index in range(low, high)]
        return np.concatenate(parts)[first - starts[low] : stop - starts[low]]

    def column(self, index: int, first: int, stop: int) -> NDArray:
        return self.rows(first, stop)[:, index]


@dataclass(frozen=True)
class _Unkeyed:
    """An open stream that is no part of a cache's key. Blocks share it, as gzip seeks from the start."""

    stream: io.TextIOWrapper = field(compare=False)


def read_table(path: Path, *, one_column: bool) -> Table:
    """Index a table. `one_column` says whether it may have just one, so that 1,5e-21 is one number."""
    with _open_text(path) as stream:
        header = _skip_header(path, stream)
        blocks, sample, line, row, tail = [], [], len(header) + 1, 0, ""
        while True:
            position, text = stream.tell(), _next_block(stream)
            if not text:
                break
            tail = tail[-_SAMPLE:] + text
            text = text.removesuffix("\n") + "\n"
            if not blocks:
                sample = [cells for _, cells in islice(_data_lines(text, line), _SAMPLE)]
            blocks.append(_Block(position, line, row))
            lines = text.count("\n")
            line, row = line + lines, row + lines - len(_SKIPPED_LINES.findall("\n" + text))
    # A number that lost the end of its exponent still parses, to a value that is wrong by powers of ten.
    if re.search(r"[eE]-\d\d\s*\n[^\n#%]*?[.,]\d*[1-9]\d*([eE]-?\d?)?\Z", tail[-_SAMPLE:]):
        raise damaged(path, "it ends in the middle of a number")
    separator = _separator(sample, one_column)
    names = _names(header, separator, len(_cells(sample[0], separator)))
    return Table(path, "".join(header), names, row, separator, tuple(blocks))


@contextmanager
def _open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    with open_bytes(path) as stream:
        encoding = "utf-16" if stream.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text


def _next_block(stream: io.TextIOWrapper) -> str:
    return stream.read(_BLOCK) + stream.readline()


def _skip_header(path: Path, stream: io.TextIOWrapper) -> list[str]:
    """Leave the stream at the first row of numbers, and return the lines above it."""
    header: list[str] = []
    while len(header) < _LONGEST_HEADER:
        position, line = stream.tell(), stream.readline(_BLOCK)
        if "\0" in line:
            raise InputError(f"{path} is in no format that can be read; give text, HDF5 or a GWF frame")
        if not line:
            break
        if not _SKIPPED_LINE.match(line + "\n") and any(_width(line, s) for s in _SEPARATORS):
            stream.seek(position)
            return header
        header.append(line)
    cause = "has no rows that hold only numbers" if header else "is empty"
    raise InputError(f"{path} {cause}; give a file with columns of numbers")


def _data_lines(text: str, first_line: int) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), first_line):
        if line[:1].isdigit() or line[:1] == "-" or not _SKIPPED_LINE.match(line + "\n"):
            yield number, line


def _cells(line: str, separator: str | None) -> list[str]:
    line = re.sub(r"\s#(?!N/A).*", "", line.rstrip("\n"))
    if separator and '"' in line:
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("\"'") for cell in cells]


def _number(cell: str) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    # A decimal comma, a typeset minus and Fortran's exponent.
    return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("D", "e"))


def _width(line: str, separator: str | None) -> int:
    """The number of cells if all are numbers, or else 0."""
    try:
        return len([_number(cell) for cell in _cells(line, separator)])
    except ValueError:
        return 0


def _separator(sample: list[str], one_column: bool) -> str | None:
    """The separator under which most rows are numbers, as many as in the first row."""
    if one_column and all(re.fullmatch(r"\s*[-+]?\d,\d+([eE][-+]?\d+)?\s*", line) for line in sample):
        return None

    def score(separator: str | None) -> int:
        width = _width(sample[0], separator)
        if not width or (separator and width == 1):
            return 0
        return sum(_width(line, separator) == width for line in sample)

    return max(_SEPARATORS, key=score)


def _names(header: list[str], separator: str | None, width: int) -> tuple[str, ...]:
    """The columns' names, from the last line of the header that has words other than units."""
    for line in reversed(header):
        line = line.lstrip("#% ")
        without_units = re.sub(r"\(.*?\)|\[.*?\]", "", line)
        if re.search(r"[^\W\d]", without_units):
            splits = [_cells(line, s) for s in (separator or "\t", ",")]
            splits += [re.split(r"\s{2,}", line.strip()), _cells(without_units, None)]
            return next((tuple(names) for names in splits if len(names) == width), ("",) * width)
    return ("",) * width


@lru_cache(maxsize=_CACHED_BLOCKS)
def _parsed(table: Table, index: int, source: _Unkeyed) -> NDArray:
    block, width = table.blocks[index], len(table.names)
    source.stream.seek(block.position)
    numbered = list(_data_lines(_next_block(source.stream), block.line))
    stop = table.blocks[index + 1].row if index + 1 < len(table.blocks) else table.size
    if len(numbered) != stop - block.row:
        raise InputError(f"{table.path} changed while it was being read; run again when it is complete")
    if not numbered:
        return np.empty((0, width))
    try:
        values = np.loadtxt([line for _, line in numbered], delimiter=table.separator, comments=None, ndmin=2)
        if values.shape == (len(numbered), width):
            return values
    except ValueError:
        pass  # Cell by cell is ten times slower, but knows more spellings and can name the line.
    return _parse_cells(table, numbered)


def _parse_cells(table: Table, numbered: list[tuple[int, str]]) -> NDArray:
    rows, width = [], len(table.names)
    marks: set[str] = set()
    for number, line in numbered:
        cells = _cells(line, table.separator)
        where = f"{table.path}, line {number}"
        try:
            rows.append([_number(cell) for cell in cells[:width]])
        except ValueError:
            raise InputError(
                f"{where}: {line[:60]!r} is not a row of plain numbers; correct it, or start it with #"
            ) from None
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{where}: {line[:60]!r} does not have the {width} column(s) of the first row; "
                "correct it or, if the file is truncated, copy it again"
            )
        marks.update(mark for mark in ".," for cell in cells if mark in cell)
        if len(marks) > 1:
            raise InputError(
                f"{where}: numbers are written with both '.' and ','; "
                "save the file with one decimal mark and no thousands separator"
            )
    return np.array(rows)
