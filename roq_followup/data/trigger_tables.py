"""The rows and the column names of a trigger list, in text or in LIGO_LW XML."""

import math
import re
from collections import Counter
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .text import (
    SAMPLE_ROWS,
    SEPARATORS,
    choose_separator,
    is_row,
    open_text,
    plain_spelling,
    split_cells,
    without_comment,
)

EARLIEST_GPS = 5e8  # 1995: of a trigger table's other columns, only nanoseconds are this large.
LATEST_GPS = 2**31  # 2048: LAL keeps the seconds in 32 bits.
LARGEST_FILE = 2**24  # characters: a million triggers. More is some other kind of file.
PLAINLY = "and write each in full, like 1126259462.42, with no thousands separators"
# A file that has a network's events also has each detector's part in them, so those come first.
_XML_TABLES = ("multi_burst", "coinc_inspiral", "sngl_burst", "sngl_inspiral", "sim_burst", "sim_inspiral")
_STATISTIC = r"(grand |sub)?totals?|sum|mean|median|average|avg"
_SUMMARY_LABEL = re.compile(rf"(?i)({_STATISTIC})( (of .*|gps|times?))? ?(\(.*\))? ?[:=.]?")
TIME_WORD = re.compile(r"(?i)gps|time|\bt_?[0c]\b|sec")


class Row(NamedTuple):
    place: str  # For a message: "line 3".
    text: str
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class TriggerTable(NamedTuple):
    names: list[str]  # One for each column, empty if it has none.
    rows: list[Row]
    doubtful: list[Row]  # Between the header and the first row that has a time.
    summaries: list[Row]  # Totals and averages, which are not among the rows.
    is_delimited: bool = True  # If only spaces part the names, they may be the words of a title.

    def name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""


def as_decimal(cell: str) -> Decimal | None:
    """The cell's number, if it is finite."""
    try:
        value = Decimal(plain_spelling(cell))
    except InvalidOperation:
        return None
    # 151011_192749 is an event's name.
    return value if "_" not in cell and value.is_finite() and math.isfinite(value) else None


def as_time(cell: str) -> Decimal | None:
    """The cell's number, if it is given at least to the second, unlike a spreadsheet's 1.13E+09."""
    value = as_decimal(cell)
    return None if value is None or int(value.as_tuple().exponent) > 0 else value


def is_gps(cell: str) -> bool:
    return EARLIEST_GPS < (as_time(cell) or 0) < LATEST_GPS


def read_xml_table(path: Path) -> TriggerTable:
    from .ligo_lw import read_tables

    tables = read_tables(path)
    for kind in _XML_TABLES:
        if table := tables.get(kind):
            names = list(table.columnnames)
            cells = ([str(getattr(event, name)) for name in names] for event in table)
            return TriggerTable(names, [Row(f"row {n}", ",".join(x), x) for n, x in enumerate(cells, 1)], [], [])
    raise InputError(f"{path} has no triggers; give a file with rows in one of the tables {', '.join(_XML_TABLES)}")


def read_text_table(path: Path) -> TriggerTable:
    lines = _read_lines(path)
    start = next((number for number, line in lines.items() if _starts_table(line)), None)
    if start is None:
        raise InputError(f"{path} has no GPS times; give one on each line, {PLAINLY}")
    above = {number: line for number, line in lines.items() if number < start}
    body = [without_comment(line) for number, line in lines.items() if number >= start and is_row(line)]
    header = next((line for line in reversed(above.values()) if TIME_WORD.search(line)), "")
    separator = _separator(path, header, body)
    names, header_line = _names(above, separator, len(split_cells(body[0], separator)))

    rows: list[Row] = []
    doubtful: list[Row] = []
    for number, line in lines.items():
        if number > (header_line or start - 1) and is_row(line):
            row = Row(f"line {number}", without_comment(line), split_cells(line, separator))
            (rows if number >= start else doubtful).append(row)
    summaries = [] if all(map(_is_summary, rows)) else list(filter(_is_summary, rows))  # It may name a method.
    places = {row.place for row in summaries}
    is_delimited = separator is not None and any(separator.join(names[:2]) in line for line in above.values())
    return TriggerTable(names, [row for row in rows if row.place not in places], doubtful, summaries, is_delimited)


def _is_summary(row: Row) -> bool:
    """Whether it is labelled as a total or an average, and nothing else."""
    return bool(_SUMMARY_LABEL.fullmatch(next(filter(None, row.cells), "")))


def _read_lines(path: Path) -> dict[int, str]:
    with open_text(path) as stream:
        text = stream.read(LARGEST_FILE + 1)
    if len(text) > LARGEST_FILE or "\0" in text:
        raise InputError(f"{path} is not a list of triggers; give text with a GPS time on each line, or LIGO_LW XML")
    return {number: line for number, line in enumerate(text.splitlines(), 1) if re.search(r"\w", line)}


def _starts_table(line: str) -> bool:
    """Whether the line holds a GPS time or numbers alone, unlike a title or a header."""
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    return is_row(line) and (any(map(is_gps, words)) or all(as_time(word) is not None for word in words))


def _separator(path: Path, header: str, lines: list[str]) -> str | None:
    """As for any table, but only a header can say whether 1126259462,42 is one number or two."""
    with_comma = [line.strip() for line in lines if "," in line]
    if not with_comma or not all(re.fullmatch(r"\s*\d+(,\d+)?\s*", line) for line in lines):
        separator = choose_separator(lines, is_gps)
        if separator in ("\t", None) and 2 * sum("\t" in line for line in lines) > len(lines):
            return _tab_or_space(header, lines[:SAMPLE_ROWS])
        return separator
    if not header:
        raise InputError(
            f"{path}: {with_comma[0]!r} could be one time or two columns; write the time with a decimal point, "
            "or put a header such as 'gps' or 'gps,snr' above it"
        )
    return "," if "," in header else None


def _tab_or_space(header: str, lines: list[str]) -> str | None:
    """Each tab ends a cell, even an empty one, unless tabs only line the columns up as spaces would."""

    def score(separator: str | None) -> tuple[int, bool]:
        rows = [split_cells(line, separator) for line in lines]
        times = Counter(column for row in rows for column, cell in enumerate(row) if is_gps(cell))
        fits_header = len(split_cells(header.lstrip("#% "), separator)) == len(rows[0])
        return max(times.values(), default=0), fits_header

    return max(("\t", None), key=score)


def _names(above: dict[int, str], separator: str | None, width: int) -> tuple[list[str], int | None]:
    """The columns' names, and the number of the line that has them all, if one does."""
    texts = {number: line.strip().lstrip("#% ") for number, line in above.items()}
    # cWB numbers its columns, a line for each, and starts a row with marks that it does not count.
    numbered = [match[2] for text in texts.values() if (match := re.fullmatch(r"(\d+)\s+-\s+(.*)", text))]
    if 1 < len(numbered) <= width:
        return [""] * (width - len(numbered)) + numbered, None
    # Omicron gives a line to each column, with its unit.
    with_units = [text for text in texts.values() if re.fullmatch(r"[^\[\]]+\[[^\[\]]*\]", text)]
    if 1 < len(with_units) == width:
        return with_units, None
    fitting = []
    for number, text in reversed(texts.items()):
        splits = [split_cells(text, other) for other in (separator, *SEPARATORS)] + [re.split(r"\s{2,}", text)]
        fitting += [(names, number) for names in splits if len(names) == width]
    timed = [(names, number) for names, number in fitting if any(map(TIME_WORD.search, names))]
    if timed:
        return timed[0]
    return fitting[0][0] if fitting else [""] * width, None
