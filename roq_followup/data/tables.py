"""Columns of numbers in text, however they were saved. A long file is indexed, and parsed where needed."""

import io
import re
import statistics
import unicodedata
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .files import damaged
from .series import Loader
from .text import (
    SAMPLE_ROWS,
    SEPARATORS,
    choose_separator,
    count_rows,
    is_missing,
    is_number,
    is_row,
    open_text,
    parse_number,
    plain_spelling,
    split_cells,
)

_BLOCK = 2**20  # characters parsed at a time: about 10 s of strain at 4,096 Hz
_LONGEST_HEADER = 1000  # lines; a file with no numbers by then is not a table
_TAIL = 2000  # characters that hold the last two rows
_LONGEST_NAME = 3  # words; more above a single column are a sentence
_LEADING_CELLS = 7  # A line with numbers in most of so many is a row with a typing error or a remark, and no title.
_TINY = re.compile(r"\d[eE]-[1-9]\d")  # strain or a noise curve: a line that holds one is no title


class Table(NamedTuple):
    """Columns of numbers in a file. `names` has an entry for each, which is empty if it has none or holds text."""

    path: Path
    names: tuple[str, ...]
    size: int
    rows: Loader  # Shaped (rows, columns). An empty cell is NaN.
    header: str = ""

    def column(self, index: int, first: int, stop: int) -> NDArray:
        return self.rows(first, stop)[:, index]


class _Block(NamedTuple):
    position: int  # in the text stream
    line: int  # the number of its first line
    rows: range


@dataclass
class _IndexedText:
    """Parses the blocks that hold the rows asked for, and keeps them until others are needed."""

    path: Path
    separator: str | None
    width: int
    words: frozenset[int]  # columns of labels or remarks, which read as NaN
    has_remarks: bool  # whether free text may follow the last column
    blocks: list[_Block]
    kept: tuple[int, NDArray] = (0, np.empty(0))  # the index of the first row, and the rows

    def rows(self, first: int, stop: int) -> NDArray:
        offset, values = self.kept
        if first < offset or stop > offset + len(values):
            starts = [block.rows.start for block in self.blocks]
            blocks = self.blocks[bisect_right(starts, first) - 1 : bisect_right(starts, stop - 1)]
            with open_text(self.path) as stream:
                stream.seek(blocks[0].position)
                values = np.concatenate([_parse_block(self, block, _next_block(stream)) for block in blocks])
            offset = blocks[0].rows.start
            self.kept = (offset, values)
        return values[first - offset : stop - offset].copy()


def read_table(path: Path, *, one_column: bool) -> Table:
    """Index a table. `one_column` says whether it may have just one, so that 1,5e-21 is one number."""
    with open_text(path) as stream:
        header = _skip_header(path, stream)
        blocks: list[_Block] = []
        sample: list[str] = []
        line = len(header) + 1
        size = 0
        tail = ""
        while True:
            position, text = stream.tell(), _next_block(stream)
            if not text:
                break
            tail = (tail + text[-_TAIL:])[-_TAIL:]
            text = text.removesuffix("\n") + "\n"
            if not blocks:
                sample = list(islice(filter(is_row, text.split("\n")), SAMPLE_ROWS))
            blocks.append(_Block(position, line, range(size, size + count_rows(text))))
            line += text.count("\n")
            size = blocks[-1].rows.stop
    separator = _separator(sample, one_column)
    if _ends_within_a_number(tail, separator):
        raise damaged(path, "it ends in the middle of a number")
    cells = [split_cells(line, separator) for line in sample]
    words = frozenset(i for i, column in enumerate(zip_longest(*cells, fillvalue="")) if _holds_words(column))
    remarks = _first_of_remarks([len(row) for row in cells], words)
    width = remarks or max(len(cells[0]), _usual_width(cells))
    words = frozenset(i for i in words if i < width)
    names = tuple("" if i in words else name for i, name in enumerate(_names(header, separator, width)))
    indexed = _IndexedText(path, separator, width, words, bool(remarks), blocks)
    return Table(path, names, size, indexed.rows, "".join(header))


def line_number(table: Table, row: int) -> int:
    """The line of a text file that holds one of its rows. Lines count from 1, and rows from 0."""
    with open_text(table.path) as stream:
        first = len(_skip_header(table.path, stream)) + 1
        numbers = (number for number, line in enumerate(stream, first) if is_row(line.rstrip("\n")))
        return next(islice(numbers, row, None))


def _usual_width(rows: Sequence[Sequence[str]]) -> int:
    """Up to the last cell that is filled. A first row that lacks a cell is then the one that is refused."""
    return statistics.mode(max((i + 1 for i, cell in enumerate(row) if cell), default=0) for row in rows)


def _first_of_remarks(widths: Sequence[int], words: frozenset[int]) -> int | None:
    """The column from which rows of unequal `widths` hold free text. None if there is none."""
    narrowest = min(widths)
    if narrowest == max(widths):
        return None
    first = narrowest
    while first - 1 in words:
        first -= 1
    return first if first in words else None


def _next_block(stream: io.TextIOWrapper) -> str:
    return stream.read(_BLOCK) + stream.readline()


def _skip_header(path: Path, stream: io.TextIOWrapper) -> list[str]:
    """Leave the stream at the first row of numbers, and return the lines above it."""
    header: list[str] = []
    while len(header) < _LONGEST_HEADER:
        position, line = stream.tell(), stream.readline(_BLOCK)
        if "\0" in line:
            raise InputError(f"{path} is binary, in a format that is not read here; export its columns as text")
        if not line:
            break
        numbers = _TINY.search(line) or any(_holds_numbers(split_cells(line, s)) for s in SEPARATORS)
        if numbers and is_row(line):
            stream.seek(position)
            return header
        header.append(unicodedata.normalize("NFKC", line))  # no-break spaces and the like
    cause = "has no rows of numbers" if header else "is empty"
    raise InputError(f"{path} {cause}; give a file with columns of numbers")


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Whether these are the cells of a row, and not of a title."""
    numbers = [cell for cell in cells[:_LEADING_CELLS] if is_number(cell) and not is_missing(cell)]
    return all(map(is_number, cells)) or 2 * len(numbers) > _LEADING_CELLS


def _holds_words(cells: Sequence[str]) -> bool:
    """Whether a column is text. Misspelt numbers, such as 1,126,259,446.5, are left to be refused."""
    filled = [cell for cell in cells if not is_missing(cell)]
    numeric = any(is_number(cell) or _TINY.search(cell) for cell in filled)
    return not numeric and any(re.search(r"[^\W\d]|:", cell) for cell in filled)


def _separator(sample: list[str], one_column: bool) -> str | None:
    with_commas = [line.strip() for line in sample if "," in line]
    if one_column and with_commas and all(re.fullmatch(r"[-+]?\d,\d+([eE][-+]?\d+)?", x) for x in with_commas):
        return None
    return choose_separator(sample, lambda cell: is_number(cell) and bool(_TINY.search(cell)))


def _ends_within_a_number(tail: str, separator: str | None) -> bool:
    """A number that lost the end of its exponent still parses, to a value that is wrong by powers of ten."""
    *above, last = tail.split("\n")
    if not above or not is_row(last):
        return False
    before, end = (plain_spelling("".join(split_cells(line, separator)[-1:])) for line in (above[-1], last))
    return bool(_TINY.search(before) and re.fullmatch(r"[-+0.,]*[1-9][\d.,]*([eE]-?\d?)?", end))


def _names(header: list[str], separator: str | None, width: int) -> tuple[str, ...]:
    """The columns' names: the last line of the header that has one for each, and is not just units."""
    for line in reversed(header):
        line = line.lstrip("#% ")
        without_units = re.sub(r"\(.*?\)|\[.*?\]", "", line)
        if not re.search(r"[^\W\d]", without_units):
            continue
        spaced = split_cells(without_units, None)
        if width == 1:
            return (line.strip().strip('"') if len(spaced) <= _LONGEST_NAME else "",)
        for names in (split_cells(line, separator or "\t"), split_cells(line, ","), re.split(r"\s{2,}", line), spaced):
            # A spreadsheet pads a title with empty cells.
            if len(names) == width and 2 * names.count("") <= width:
                return tuple(name.strip() for name in names)
    return ("",) * width


def _parse_block(table: _IndexedText, block: _Block, text: str) -> NDArray:
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), block.line) if is_row(line)]
    if len(numbered) != len(block.rows):
        raise InputError(f"{table.path} changed while it was being read; run again when it is complete")
    if not numbered:
        return np.empty((0, table.width))
    try:
        values = np.loadtxt([line for _, line in numbered], delimiter=table.separator, comments=None, ndmin=2)
        if values.shape == (len(numbered), table.width):
            return values
    except ValueError:
        pass  # Cell by cell is ten times slower, but knows more spellings and can name the line.
    return _parse_cells(table, numbered)


def _parse_cells(table: _IndexedText, numbered: list[tuple[int, str]]) -> NDArray:
    width = table.width
    rows = []
    marks: list[set[str]] = [set() for _ in range(width)]
    for number, line in numbered:
        cells = split_cells(line, table.separator)
        if table.has_remarks and not any(is_number(cell) and not is_missing(cell) for cell in cells[width:][:1]):
            cells = cells[:width]
        cells = ["" if i in table.words else cell for i, cell in enumerate(cells)]
        where = f"{table.path}, line {number}"
        try:
            rows.append([parse_number(cell) for cell in cells[:width]])
        except ValueError:
            raise InputError(
                f"{where}: {line[:60]!r} is not a row of plain numbers; "
                "correct it, without thousands separators, or start it with # if it is a remark"
            ) from None
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{where}: {line[:60]!r} does not have the {width} column(s) of the other rows; "
                "correct it, start any title with #, or copy the file again if it is truncated"
            )
        for seen, cell in zip(marks, cells, strict=False):
            seen.update(mark for mark in ".," if mark in cell)
            if len(seen) > 1:
                raise InputError(
                    f"{where}: {cell!r} is in a column that has both '.' and ','; "
                    "save the file with one decimal mark and no thousands separator"
                )
    return np.array(rows)
