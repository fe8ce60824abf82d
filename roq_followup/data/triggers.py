"""A list of trigger times: which column of a table holds them, and each row's time."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, option
from .files import file_format
from .layout import MAX_DELAY
from .text import SAMPLE_ROWS
from .trigger_fractions import find_fraction, fraction_warning
from .trigger_tables import (
    EARLIEST_GPS,
    LATEST_GPS,
    PLAINLY,
    Row,
    TriggerTable,
    as_time,
    is_gps,
    read_text_table,
    read_xml_table,
)

# Names of the time, in lower case and without separators or units. Each kind serves where there is no earlier one.
_TIME_NAMES = (
    re.compile(r"gps(s|sec|seconds)?|(gps|trigger|peak|event|geocent)?times?"),
    re.compile(r"t0|tc|centraltime|timefor\w\ddetector|timegeocentgps"),
    re.compile(r"(geocent)?endtime"),  # A binary's time is that of its end.
)
# Names of what may look like a GPS time, or like a time in simulated strain, and is none.
_OTHER_CLOCK = re.compile(r"(?!.*gps).*(unix|posix).*|(time)?utc(time|s|sec|seconds)?")
_OTHER_QUANTITY = re.compile(
    r"(peak|central|net|network|chirp|event|[a-z]\d)?"
    r"(snr|rho|stat|statistic|freq|frequency|f0|q|hrss|amplitude|i?far|pvalue|duration|bandwidth|mass|id|index|m?jd)"
    r"([a-z]\d|hz)?"
)
_NANOSECONDS = re.compile(r"(?i).*(\bns|_ns|nsec|nanos|nano[ _]?sec(ond)?s?)[)\]]?")
_GPS_RANGE = f"a GPS time lies between {EARLIEST_GPS:.0f} and {LATEST_GPS} (1995 to 2048)"


class Triggers(NamedTuple):
    """The distinct times in the file's order, and a message for each row that has none."""

    times: list[float]
    unreadable: list[str]


def read_triggers(path: Path, time_column: str | None = None, say: Callable[[str], None] = print) -> Triggers:
    """The times in the column that `time_column` names or numbers, or else in the one that must hold them.

    `say` is given a warning for each thing that had to be assumed.
    """
    table = read_xml_table(path) if file_format(path) == "xml" else read_text_table(path)
    column = _find_column(path, table) if time_column is None else _given_column(path, table, time_column)
    # Simulated strain may start at 0. In a table that has GPS times, a small number is something else.
    clocks = [i for i, name in enumerate(table.names) if i != column and _OTHER_CLOCK.fullmatch(_key(name))]
    real = any(is_gps(cell) for row in table.rows for i, cell in enumerate(row.cells) if i not in clocks)
    name = table.names[column]
    if _OTHER_CLOCK.fullmatch(_key(name)) or (not real and _OTHER_QUANTITY.fullmatch(_key(name))):
        if time_column is None:
            raise InputError(
                f"{path} has no GPS times: column {column + 1} is headed {name!r}; add a column of them headed 'gps', "
                f"or name one with {option('time_column')}"
            )
        say(f"warning: {path}: the column {name!r} is read as GPS seconds, with no conversion")
    # Under a header that names the time, every row is meant as a trigger.
    rows = table.doubtful + table.rows if table.names[column] else table.rows
    times, unreadable = [], []
    for row, time in zip(rows, _times(table, column, rows), strict=True):
        if time is not None and (is_gps(str(time)) if real else 0 <= time < LATEST_GPS):
            times.append(time)
        else:
            limit = "" if time is None else f": {_GPS_RANGE}"
            unreadable.append(f"{path}, {row.place}: {row.text[:60]!r} has no GPS time in column {column + 1}{limit}")
    if not times:
        raise InputError(
            f"{path} has no GPS times in column {column + 1}: {_GPS_RANGE}; "
            f"name the right column with {option('time_column')}, {PLAINLY}"
        )
    if warning := fraction_warning(table, column):
        say(f"warning: {path}: {warning}")
    for row in table.summaries:
        if any(map(is_gps, row.cells)):
            say(f"warning: {path}, {row.place}: {row.text[:60]!r} is labelled as a total or an average, and left out")
    return Triggers(list(dict.fromkeys(times)), unreadable)


def _key(name: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", name).lower()


def _given_column(path: Path, table: TriggerTable, given: str) -> int:
    exact = [i for i, name in enumerate(table.names) if name == given]
    found = exact or [i for i, name in enumerate(table.names) if name and _key(name) == _key(given)]
    if len(found) == 1:
        return found[0]
    if given.isdecimal() and 1 <= int(given) <= len(table.names):
        return int(given) - 1
    names = ", ".join(filter(None, table.names))
    raise InputError(
        f"{option('time_column', given)} does not name one column of {path}; "
        f"give a number from 1 to {len(table.names)}" + (f", or one of {names}" if names else "")
    )


def _find_column(path: Path, table: TriggerTable) -> int:
    sample = table.rows[:SAMPLE_ROWS]
    columns = range(len(table.names))
    counts = [sum(is_gps(row.cell(i)) for row in sample) for i in columns]
    if any(counts):
        possible = [i for i in columns if counts[i]]
        fractions = {fraction.column for i in possible if (fraction := find_fraction(table, i))}
        possible = [i for i in possible if i not in fractions and not _NANOSECONDS.fullmatch(table.names[i])]
        likely = [i for i in possible if 2 * counts[i] >= max(counts[j] for j in possible)]
    else:
        possible = likely = [i for i in columns if as_time(sample[0].cell(i)) is not None]
    named = ([i for i in possible if pattern.fullmatch(_key(table.names[i]))] for pattern in _TIME_NAMES)
    candidates = next(filter(None, named), likely)
    if len(candidates) == 1 or (candidates and any(counts) and _agree(table, candidates)):
        return candidates[0]
    choices = " or ".join(table.names[i] or str(i + 1) for i in candidates) if any(counts) else ""
    raise InputError(
        f"{path}: cannot tell which column holds the times; name it with {option('time_column')}"
        + (f" ({choices})" if choices else f", {PLAINLY}")
    )


def _agree(table: TriggerTable, columns: Sequence[int]) -> bool:
    """Whether the columns differ by no more than one wave's arrivals at two detectors can."""
    for times in zip(*(_times(table, column, table.rows) for column in columns), strict=True):
        found = [time for time in times if time is not None]
        if found and max(found) - min(found) > 2 * MAX_DELAY:
            return False
    return True


def _times(table: TriggerTable, column: int, rows: Sequence[Row]) -> list[float | None]:
    fraction = find_fraction(table, column)
    times: list[float | None] = []
    for row in rows:
        seconds = as_time(row.cell(column))
        rest = fraction.seconds(row) if fraction else Decimal(0)
        times.append(None if seconds is None or rest is None else float(seconds + rest))
    return times
