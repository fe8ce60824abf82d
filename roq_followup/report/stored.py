"""The files of a finished analysis, and how they are read."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roq_output.folder import settle

from ..data.files import damaged
from ..errors import InputError
from ..fitting.records import FORMAT_VERSION
from ..fitting.settings import Settings

RESULT = "result.json"
PAGE = "report.html"
SUMMARY = "summary.csv"

Files = Mapping[str, bytes]  # Their contents by their names.


def file_names(settings: Settings, fits: Mapping[str, Any] | None = None) -> list[str]:
    """Without the `fits`, some may be patterns."""
    own = [name for model in settings.wanted for name in model.file_names((fits or {}).get(model.name))]
    return [PAGE, *own, RESULT]


def possible_file_names(settings: Settings) -> list[str]:
    """Those of every model of the analysis, whether it is wanted or not."""
    return [PAGE, *(name for model in settings.models for name in model.file_names()), RESULT]


def read_keys(folder: Path) -> dict[str, Any]:
    """The contents of result.json, once its format version is known to be one that this release reads."""
    path = folder / RESULT
    try:
        settle(folder)
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); give the folder of a finished result") from error
    except ValueError as error:
        raise damaged(path, error) from error
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise InputError(f"{path} is not a result of the follow-up; give a folder that the follow-up wrote")
    if stored["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {stored['format_version']!r}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade roq-burst"
        )
    return stored
