"""Making each file of a result, so that no failure of one loses the others."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import roq_burst as rb

from ..fitting.interface import FileMakers
from ..fitting.outcome import Outcome
from . import folder, stored
from .page import render_page


class Rendered(NamedTuple):
    """The files that could be made, and why each other could not. result.json has those reasons as warnings."""

    files: stored.Files
    failures: list[str]


def render_files(outcome: Outcome) -> Rendered:
    files: dict[str, str | bytes] = dict(outcome.stored_files)
    failures: list[str] = []

    def attempt(makers: FileMakers) -> None:
        for name, make in makers.items():
            try:
                files[name] = make()
            except Exception as error:  # Whatever it was, minutes of sampling are worth the other files.
                failures.append(f"{name} could not be made ({type(error).__name__}: {error}).")

    def with_failures() -> Outcome:
        return replace(outcome, warnings=outcome.warnings + failures)

    for model in outcome.models:
        attempt(model.files(outcome))
    if stored.PAGE not in files:
        attempt({stored.PAGE: lambda: render_page(with_failures())})
    files[stored.RESULT] = json.dumps(with_failures().to_keys(), indent=1, allow_nan=False) + "\n"
    return Rendered(files, failures)


def save(outcome: Outcome, path: Path) -> list[str]:
    """Write a result's folder, and return the failures."""
    folder.check_writable(path)
    folder.check_replaceable(path, stored.file_names(outcome.settings, outcome.fits))
    with rb._Progress(f"Writing to {path}"):
        files, failures = render_files(outcome)
        folder.write_result(path, files, outcome.settings)
    return failures
