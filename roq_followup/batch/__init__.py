"""Many triggers, each in a folder of its own. One that fails does not stop the others."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..analysis import analyse
from ..data.triggers import Triggers
from ..errors import InputError, spelled
from ..fitting.job import Job
from ..privacy import NOTHING_GIVEN, Private
from ..report import folder, stored
from ..report.files import render_files
from ..result import Result
from . import workers as run
from .summary import Row, Summary, columns_of, failed_row, result_row


class Made(NamedTuple):
    """A trigger's files, its row of the summary, and a few words on it.

    The files come back whole, so a worker on another machine need not see the output folder.
    """

    files: stored.Files
    others: dict[str, stored.Files]  # By their subfolders.
    row: Row
    words: str


def run_batch(
    job: Job,
    triggers: Triggers,
    out: Path,
    workers: int,
    scheduler: str | None,
    say: Callable[[str], None],
    list_path: Path | None = None,
    private: Private = NOTHING_GIVEN,
) -> int:
    """Analyse what is not yet done, keep summary.csv up to date, and return the number of failures."""
    times, unreadable = triggers
    recipe = job.recipe()
    summary = Summary(
        out, columns_of(job.settings), times, private.hide(unreadable), list_path.name if list_path else None
    )
    for gps in times:
        if result := _finished(out / repr(gps), recipe):
            summary.rows[gps] = result_row(result)
    pending = [gps for gps in times if gps not in summary.rows]
    for gps in pending:
        folder.check_result(out / repr(gps), job.settings, gps, repeats=True)
    say(f"{len(times)} triggers, of which {len(summary.rows)} are already done")
    for message in unreadable:
        say(f"failed: {message}")

    if scheduler and pending:
        attempts = run.on_dask(partial(_work, replace(job, threads=1), recipe, private), pending, scheduler, say)
    elif min(workers, len(pending)) > 1:
        attempts = run.on_processes(partial(_work, replace(job, threads=1), recipe, private), pending, workers)
    else:
        attempts = run.in_turn(partial(_work, job, recipe, private), pending)
    with closing(attempts), summary:
        for attempt in attempts:
            summary.rows[attempt.gps], words = _save(attempt, job, out, private)
            summary.write_if_due()
            say(f"{attempt.gps}: {words} ({len(summary.rows)} of {len(times)})")
    if not summary.rows:  # No line of the list could be read.
        summary.write()
    return len(unreadable) + sum(bool(row.get("error")) for row in summary.rows.values())


def _work(job: Job, recipe: str, private: Private, gps: float) -> Made:
    """The recipe comes with the job, since it looks at paths as the user gave them, from the user's folder."""
    with spelled(job.spelling):
        result = analyse(job, gps, recipe=recipe, private=private)
        files, failures = render_files(result)
        others = {name: render_files(other).files for name, other in result.others.items()}
    words = f"{result.verdict}, SNR {result.network_snr:.1f}, {len(result.warnings)} warning(s)"
    return Made(
        files, others, result_row(result) | {"error": " ".join(failures) or None}, "; ".join([words, *failures])
    )


def _finished(result_folder: Path, recipe: str) -> Result | None:
    """The folder's result, if it is of this recipe and each of its files is as it was written."""
    try:
        result = Result.load(result_folder)
    except InputError:
        return None
    is_whole = {*result._files, stored.RESULT} == set(stored.file_names(result.settings, result.fits))
    return result if is_whole and result.recipe == recipe else None


def _save(attempt: run.Attempt, job: Job, out: Path, private: Private) -> tuple[Row, str]:
    """The trigger's row, and words for the terminal."""
    cause = attempt.error
    if made := attempt.made:
        try:
            for name, files in made.others.items():
                folder.write_result(out / repr(attempt.gps) / name, files, job.settings, attempt.gps, repeats=True)
            copies = folder.write_result(out / repr(attempt.gps), made.files, job.settings, attempt.gps, repeats=True)
            return made.row, ". ".join(filter(None, [made.words, copies]))
        except InputError as error:
            cause = str(error)
    return failed_row(attempt.gps, private.hide(cause)), f"failed: {cause}"
