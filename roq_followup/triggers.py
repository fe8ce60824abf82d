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
_TIME_COLUMN = re.compile(r"(?i)(gps|(gps|trigger|peak|event|geocent)?[ _-]?time)\b")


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
        raise InputError(f"{path} has no GPS times; give one on each line, such as 1126259462.42")
    header = lines[start - 1][1].lstrip("# ") if start else ""
    body = [(n, re.sub(r"\s#.*", "", line)) for n, line in lines[start:] if not line.lstrip().startswith("#")]

    separator = _separator(path, header, [line for _, line in body])
    rows = [_cells(line, separator) for _, line in body]
    column = _time_column(path, _cells(header, separator), rows[0])
    times, faults = [], []
    for (number, line), cells in zip(body, rows, strict=True):
        if (time := _number(cells[column]) if column < len(cells) else None) is not None:
            times.append(time)
        else:
            faults.append(f"{path}, line {number}: {line[:60]!r} has no time in column {column + 1}")
    return list(dict.fromkeys(times)), faults


def _starts_table(line: str) -> bool:
    """Whether the line holds a GPS time or numbers alone, unlike a title or a header."""
    numbers = [_number(word) for word in re.split(r"[\s,;|\"']+", line) if word]
    gps = any(number is not None and number > EARLIEST_GPS for number in numbers)
    return not line.lstrip().startswith("#") and (gps or None not in numbers)


def _separator(path: Path, header: str, lines: list[str]) -> str | None:
    """The character between cells, or None for white space."""
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for separator in ";\t|":
        if separator in bare[0]:
            return separator
    if not any("," in line for line in bare):
        return None
    if not all(re.fullmatch(r"\s*\d+(,\d+)?\s*", line) for line in lines):
        return ","
    if not _TIME_COLUMN.search(header):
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


def _time_column(path: Path, names: list[str], row: list[str]) -> int:
    numbers = {i: number for i, cell in enumerate(row) if (number := _number(cell)) is not None}
    candidates = [i for i, number in numbers.items() if number > EARLIEST_GPS] or list(numbers)
    if len(candidates) > 1 and len(names) == len(row):
        candidates = [i for i in candidates if _TIME_COLUMN.match(names[i])]
    if len(candidates) != 1:
        raise InputError(f"{path}: cannot tell which column holds the times; name it 'gps' in a header")
    return candidates[0]
