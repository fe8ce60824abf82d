"""summary.csv: a row for each trigger that any list has brought to a folder."""

import csv
import io
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..fitting.outcome import FORMAT_VERSION, Outcome
from ..fitting.settings import Settings
from ..report import folder
from ..report.stored import SUMMARY

FORMULA_STARTS = ("=", "+", "-", "@")  # A spreadsheet runs a cell that starts with one of these.
QUICK_WRITE = 0.1  # s. A table that takes longer to write is not written after every trigger...
WRITING_SHARE = 0.1  # ...but as often as keeps the writing to this share of the time.

Row = dict[str, Any]


def columns_of(settings: Settings) -> list[str]:
    first, *others = settings.models
    further = [column for model in others for column in model.columns]
    return ["gps", "verdict", *first.columns, "warnings", "error", *further, "format_version"]


def result_row(outcome: Outcome) -> Row:
    row = {"gps": outcome.gps, "verdict": outcome.verdict, "warnings": len(outcome.warnings)}
    for model in outcome.models:
        row |= zip(model.columns, model.cells(outcome), strict=True)
    return row | {"format_version": FORMAT_VERSION}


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
        list_path: Path | None,
    ) -> None:
        self.rows: dict[float, Row] = {}
        self._out = out
        self._columns = columns
        self._times = times
        self._unreadable = unreadable
        self._unreadable_cells = {_inert(message) for message in unreadable}
        self._list_path = list_path
        self._rows_written = 0
        self._due = 0.0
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
            text = io.StringIO()
            writer = csv.DictWriter(text, self._columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in table)
            folder.replace_files(self._out, {SUMMARY: text.getvalue()})
        self._rows_written = len(self.rows)

    def _supersedes(self, stored: Row) -> bool:
        """A row with no time is about a line of a list, and lasts until that list is read again."""
        if stored["gps"]:
            return _number(stored["gps"]) in self.rows
        if stored["error"] in self._unreadable_cells:
            return True
        return self._list_path is not None and stored["error"].startswith(_inert(f"{self._list_path}, "))

    def _read(self) -> list[Row]:
        folder.check_replaceable(self._out, [SUMMARY])
        path = self._out / SUMMARY
        cure = "move it, or choose another folder"
        try:
            with path.open(encoding="utf-8-sig", errors="backslashreplace", newline="") as stream:
                rows = list(csv.DictReader(stream))
        except FileNotFoundError:
            return []
        except csv.Error as error:
            raise InputError(f"the rows of {path} cannot be kept ({error}); {cure}") from error
        for number, row in enumerate(rows, 1):
            has_further_cells = not set(row) <= set(self._columns)
            if has_further_cells or row["format_version"] != str(FORMAT_VERSION):
                raise InputError(
                    f"row {number} of {path} was edited, or is from another command or a later release; {cure}"
                )
        return rows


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
