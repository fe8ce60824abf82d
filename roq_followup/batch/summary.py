"""summary.csv: a row for each trigger that any list has brought to a folder."""

import csv
import io
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from roq_output import folder as output

from ..errors import InputError
from ..fitting.records import FORMAT_VERSION
from ..fitting.settings import Settings
from ..migration import migrated_row
from ..report import folder
from ..report.stored import SUMMARY
from ..result import Result

HEADLINE = (
    "network_snr",
    "log_bayes",
    "log_bayes_error",
    "log_bayes_coherent",
    "log_bayes_coherent_error",
    "effective_samples",
    "converged",
    "glitches",
    "sky_area_90",
)
FORMULA_STARTS = ("=", "+", "-", "@")  # A spreadsheet runs a cell that starts with one of these.
QUICK_WRITE = 0.1  # s. A table that takes longer to write is not written after every trigger...
WRITING_SHARE = 0.1  # ...but as often as keeps the writing to this share of the time.

Row = dict[str, Any]


def columns_of(settings: Settings) -> list[str]:
    own = [column for model in settings.models for column in model.columns]
    return ["gps", "verdict", *HEADLINE, *own, "warnings", "error", "format_version"]


def result_row(result: Result) -> Row:
    row = {name: getattr(result, name) for name in ("gps", "verdict", *HEADLINE)}
    for model in result.settings.wanted:
        row |= zip(model.columns, model.cells(result), strict=True)
    return row | {
        "glitches": " ".join(result.glitches),
        "warnings": len(result.warnings),
        "format_version": FORMAT_VERSION,
    }


def failed_row(gps: float | None, cause: str) -> Row:
    return {"gps": gps, "verdict": "failed", "error": cause, "format_version": FORMAT_VERSION}


class Summary:
    """One list's `rows`, by GPS time. Each write merges them with the file's, so two batches may share a folder.

    As a context, it writes the rows that are left over, however the batch ends.
    """

    def __init__(
        self,
        out: Path,
        columns: Sequence[str],
        times: Sequence[float],
        unreadable: Sequence[str],
        list_name: str | None,
    ) -> None:
        self.rows: dict[float, Row] = {}
        self._out = out
        self._columns = columns
        self._times = times
        self._unreadable = unreadable
        self._unreadable_cells = {_inert(message) for message in unreadable}
        self._list_name = list_name
        self._rows_written = 0
        self._due = 0.0
        if out.is_dir():
            with folder.holding(out):
                self._read()  # A table that cannot be kept is refused before any work.

    def __enter__(self) -> "Summary":
        return self

    def __exit__(self, *_: object) -> None:
        if len(self.rows) > self._rows_written:
            self.write()

    def write_if_due(self) -> None:
        began = time.monotonic()
        if began >= self._due:
            self.write()
            spent = time.monotonic() - began
            self._due = began + spent / WRITING_SHARE if spent > QUICK_WRITE else 0.0

    def write(self) -> None:
        with folder.holding(self._out):
            table = [row for row in self._read() if not self._supersedes(row)]
            table += [self.rows[gps] for gps in self._times if gps in self.rows]
            table += [failed_row(None, message) for message in self._unreadable]
            self._write(table)
        self._rows_written = len(self.rows)

    def _supersedes(self, stored: Row) -> bool:
        """A row with no time is about a line of a list, and lasts until that list is read again."""
        if stored["gps"]:
            return _number(stored["gps"]) in self.rows
        if stored["error"] in self._unreadable_cells:
            return True
        return self._list_name is not None and stored["error"].startswith(_inert(f"{self._list_name}, "))

    def _read(self) -> list[Row]:
        """From the folder, which must be held."""
        path = self._out / SUMMARY
        cure = "move it, or choose another folder"
        if not path.is_file():
            output.check_replaceable(self._out, [SUMMARY])
            return []
        try:
            with path.open(encoding="utf-8-sig", errors="backslashreplace", newline="") as stream:
                rows: list[Row] = list(csv.DictReader(stream))
        except csv.Error as error:
            raise InputError(f"the rows of {path} cannot be kept ({error}); {cure}") from error
        if is_format_1 := bool(rows) and all(row.get("format_version") == "1" for row in rows):
            rows = [self._migrated(row) for row in rows]
        else:
            output.check_replaceable(self._out, [SUMMARY])
        if any(not set(row) <= set(self._columns) for row in rows):
            raise InputError(f"{path} has the columns of another command, or yours; {cure}")
        if is_format_1:
            output.keep_copies(self._out, [SUMMARY])
            self._write(rows)
        return rows

    def _migrated(self, old: Row) -> Row:
        """With the numbers that gave the verdict, if its result is still there."""
        row = migrated_row(old)
        if row.get("verdict") != "failed":
            with suppress(InputError):
                row |= result_row(Result.load(self._out / str(row.get("gps"))))
        return row

    def _write(self, table: list[Row]) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in table)
        output.write(self._out, {SUMMARY: text.getvalue().encode("utf-8", "backslashreplace")})


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _inert(cell: Any) -> Any:
    """The cell, after an apostrophe if a spreadsheet would take it for a formula. A number stays one."""
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\r", " ")  # The writer would leave it unquoted, where it starts a new row.
    return "'" + text if text.lstrip().startswith(FORMULA_STARTS) and math.isnan(_number(text)) else text
