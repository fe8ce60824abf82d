"""The parser of text tables, however they were saved: encodings, comments, separators, cells and numbers.

tables.py builds columns of numbers on it, and triggers.py a list of times.
"""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .files import open_bytes

SEPARATORS = (";", "|", ",", "\t", None)  # None is any white space. In a tie the earlier wins.
SAMPLE_ROWS = 200  # Enough to find the separator from.
_CELL_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")  # As spreadsheets save them.
_MISSING = {"", "na", "n/a", "null", *map(str.lower, _CELL_ERRORS)}
_COMMENT = f"(?!{'|'.join(map(re.escape, _CELL_ERRORS))})#"
# What follows the line break before an empty row or a comment. A lone "" is pandas' NaN, and is a row:
# to skip it would shift every later sample.
_NO_ROW = rf'(?=[^\S\n]*(?:(?:(?:"")?[,;|\t][^\S\n]*)+(?:"")?)?(?:\n|%|{_COMMENT}))'
_TRAILING_COMMENT = re.compile(rf"\s{_COMMENT}.*")
_SKIPPED_LINE = re.compile(_NO_ROW)
_SKIPPED_LINES = re.compile(r"\n(?![-\d])" + _NO_ROW)


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    with open_bytes(path) as stream:
        encoding = json.detect_encoding(stream.read(4))  # UTF-8, UTF-16 or UTF-32, with a byte order mark or without.
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text


def is_row(line: str) -> bool:
    """Whether a line is neither empty nor a comment."""
    return line[:1].isdigit() or line[:1] == "-" or not _SKIPPED_LINE.match(line + "\n")


def count_rows(text: str) -> int:
    """How many lines of `text`, which ends in a line break, are rows. It is much quicker than asking each."""
    return text.count("\n") - len(_SKIPPED_LINES.findall("\n" + text))


def without_comment(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line.rstrip("\n"))


def split_cells(line: str, separator: str | None) -> list[str]:
    line = without_comment(line)
    if separator and '"' in line:
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("\"'") for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def plain_spelling(cell: str) -> str:
    """A number without its decimal comma, typeset minus or Fortran exponent."""
    return cell.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("D", "e")


def parse_number(cell: str) -> float:
    """The cell's value, or NaN if it is missing. Raises ValueError for anything else."""
    return math.nan if is_missing(cell) else float(plain_spelling(cell))


def is_number(cell: str) -> bool:
    try:
        parse_number(cell)
    except ValueError:
        return False
    return True


def choose_separator(lines: Sequence[str], is_wanted: Callable[[str], bool]) -> str | None:
    """The separator that sets apart the most cells of the kind that the file is read for.

    Among equals it is the one that leaves no other unmistakable separator inside a cell, and then the one that
    gives the most numbers and the least else, in rows as wide as the first.
    """

    def score(separator: str | None) -> tuple[int, int, float]:
        rows = [split_cells(line, separator) for line in lines[:SAMPLE_ROWS]]
        wanted = sum(is_wanted(cell) for row in rows for cell in row)
        unsplit = sum(bool(re.search(r"[;|\t]", cell)) for row in rows for cell in row)
        width = len(rows[0])
        if separator and width == 1:
            return wanted, -unsplit, -math.inf
        filled = [cell for row in rows if len(row) == width for cell in row if not is_missing(cell)]
        return wanted, -unsplit, sum(1 if is_number(cell) else -1 for cell in filled)

    return max(SEPARATORS, key=score)
