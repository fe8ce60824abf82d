"""Reading a list of trigger times: one to a line, alone or as a column of a table."""

import csv
import math
import re
from decimal import Decimal, InvalidOperation
from pathlib import Path

from .errors import InputError
from .files import open_bytes

EARLIEST_GPS = 5e8  # 1995: no other column of a trigger table has numbers this large.
LARGEST_FILE = 2**24  # bytes: a million triggers. More is some other kind of file.
_TIME_NAME = re.compile(r"(?i)\b(gps|(gps|trigger|peak|event|geocent)?[ _-]?time)s?\b( ?[(\[].*[)\]])?")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # Not a spreadsheet's #N/A or #VALUE!.
_PLAINLY = "and write each in full, like 1126259462.42, with no thousands separators"


def read_triggers(path: Path) -> tuple[list[float], list[str]]:
    """The distinct times in the file's order, and a message for each row that has none."""
    with open_bytes(path) as stream:
        raw = stream.read(LARGEST_FILE + 1)
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    if len(raw) > LARGEST_FILE or "\0" in text:
        raise InputError(f"{path} is not a list of triggers; give text with a GPS time on each line")
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if re.search(r"\w", line)]
    start = next((i for i, (_, line) in enumerate(lines) if _starts_table(line)), None)
    if start is None:
        raise InputError(f"{path} has no GPS times; give one on each line, {_PLAINLY}")
    # A header that names the time settles the column, and that every row below it is meant as a trigger.
    top = next((i for i in reversed(range(start)) if _TIME_NAME.search(lines[i][1])), None)
    header = "" if top is None else lines[top][1].lstrip("# ")
    separator = _separator(path, header, [line for _, line in _uncommented(lines[start:])])
    names, row = _cells(header, separator), _cells(_uncommented(lines[start:])[0][1], separator)
    named = [i for i, name in enumerate(names) if _TIME_NAME.fullmatch(name)] if len(names) == len(row) else []
    if top is not None and len(named) == 1:
        start, column = top + 1, named[0]
    else:
        column = _time_column(path, row)
    times, faults = [], []
    for number, line in _uncommented(lines[start:]):
        cells = _cells(line, separator)
        if (time := _number(cells[column]) if column < len(cells) else None) is not None:
            times.append(time)
        else:
            faults.append(f"{path}, line {number}: {line[:60]!r} has no time in column {column + 1}")
    return list(dict.fromkeys(times)), faults


def _uncommented(lines: list[tuple[int, str]]) -> list[tuple[int, str]]:
    return [(number, re.sub(r"\s#.*", "", line)) for number, line in lines if not _COMMENT.match(line)]


def _starts_table(line: str) -> bool:
    """Whether the line holds a GPS time or numbers alone, unlike a title or a header."""
    numbers = [_number(word) for word in re.split(r"[\s,;|\"']+", line) if word]
    gps = any(number is not None and number > EARLIEST_GPS for number in numbers)
    return not _COMMENT.match(line) and (gps or None not in numbers)


def _separator(path: Path, header: str, lines: list[str]) -> str | None:
    """The character between cells, or None for white space."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for separator in ";\t|":
        if sum(separator in line for line in bare) > len(bare) / 2:
            return separator
    if not any("," in line for line in bare):
        return None
    if not all(re.fullmatch(r"\s*\d+(,\d+)?\s*", line) for line in lines):
        return ","
    if not header:
        example = next(line for line in lines if "," in line).strip()
        raise InputError(
            f"{path}: {example!r} could be one time or two columns; write the time with a decimal point, "
            "or put a header such as 'gps' or 'gps,snr' above it"
        )
    return "," if "," in header else None


def _cells(line: str, separator: str | None) -> list[str]:
    line = line[: csv.field_size_limit()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    return [cell.strip().strip("\"'") for cell in cells]


def _number(cell: str) -> float | None:
    try:
        value = Decimal(cell.replace(",", "."))
    except InvalidOperation:
        return None
    # A spreadsheet's 1.13E+09 has lost the digits that say when.
    if not value.is_finite() or int(value.as_tuple().exponent) > 0 or not math.isfinite(value):
        return None
    return float(value)


def _time_column(path: Path, row: list[str]) -> int:
    numbers = {i: number for i, cell in enumerate(row) if (number := _number(cell)) is not None}
    candidates = [i for i, number in numbers.items() if number > EARLIEST_GPS] or list(numbers)
    if len(candidates) != 1:
        raise InputError(f"{path}: cannot tell which column holds the times; name it 'gps' in a header, {_PLAINLY}")
    return candidates[0]
