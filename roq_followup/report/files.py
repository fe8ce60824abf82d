"""Making each file of a result, so that no failure of one loses the others."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import roq_burst as rb

from ..fitting.interface import FileMakers
from . import folder, stored
from .page import render_page

if TYPE_CHECKING:
    from ..result import Result


class Rendered(NamedTuple):
    """The files that could be made, and why each other could not. result.json has those reasons as warnings."""

    files: stored.Files
    failures: list[str]


def render_files(result: "Result") -> Rendered:
    """result.json comes last."""
    files = dict(result._files)
    failures: list[str] = []

    def attempt(makers: FileMakers) -> None:
        for name, make in makers.items():
            try:
                content = make()
                files[name] = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
            except Exception as error:  # Whatever it was, minutes of sampling are worth the other files.
                failures.append(result._private.hide(f"{name} could not be made ({type(error).__name__}: {error})."))

    def with_failures() -> "Result":
        return replace(result, warnings=result.warnings + failures)

    for model in result._models:
        attempt(model.files(result))
    if stored.PAGE not in files:
        attempt({stored.PAGE: lambda: render_page(with_failures())})
    keys = json.dumps(with_failures().to_dict(), indent=1, allow_nan=False)
    return Rendered(dict(sorted(files.items())) | {stored.RESULT: f"{keys}\n".encode()}, failures)


def save(result: "Result", path: Path) -> list[str]:
    """Write a result's folder, and return the failures."""
    folder.check_writable(path)
    with rb._Progress(f"Writing to {path}"):
        files, failures = render_files(result)
        if copies := folder.write_result(path, files, result.settings, result.gps):
            print(copies, file=sys.stderr)
    return failures + [failure for name, other in result.others.items() for failure in save(other, path / name)]
