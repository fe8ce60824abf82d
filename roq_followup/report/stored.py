"""The files of a finished analysis, and how they are read."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..data.files import damaged
from ..errors import InputError
from ..fitting.outcome import FORMAT_VERSION, Outcome
from ..fitting.settings import Settings

RESULT = "result.json"
PAGE = "report.html"
SUMMARY = "summary.csv"

Files = Mapping[str, str | bytes]  # Their contents by their names.


def file_names(settings: Settings, fits: Mapping[str, Any] | None = None) -> list[str]:
    """Without the `fits`, some may be patterns."""
    own = [name for model in settings.wanted for name in model.file_names((fits or {}).get(model.name))]
    return [PAGE, *own, RESULT]


def optional_files(settings: Settings) -> list[str]:
    return [name for model in settings.models for name in model.optional_files]


def read_keys(folder: Path) -> dict[str, Any]:
    """The contents of result.json, once its format version is known to be one that this release reads."""
    path = folder / RESULT
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); give the folder of a finished result") from error
    except ValueError as error:
        raise damaged(path, error) from error
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise InputError(f"{path} is not a result of the follow-up; give a folder that the follow-up wrote")
    if stored["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {stored['format_version']!r}, and this release reads {FORMAT_VERSION}; "
            "upgrade roq-burst"
        )
    return stored


def read_files(folder: Path, outcome: Outcome) -> dict[str, bytes]:
    """Those that are there and whole. The numbers of a result can be read without them."""
    found = {}
    for name in file_names(outcome.settings, outcome.fits):
        with suppress(OSError):
            if _is_whole(folder / name, content := (folder / name).read_bytes()):
                found[name] = content
    return found


def _is_whole(path: Path, content: bytes) -> bool:
    """Whether a file is not cut short. Each kind ends in its own way, or says how long it is."""
    if path.suffix in (".h5", ".hdf5"):
        import h5py

        h5py.File(path, locking=False).close()  # It raises OSError.
        return True
    if path.suffix == ".fits":
        from ..outputs.sky_file import is_whole

        return is_whole(content)
    ending = {".html": b"</html>", ".json": b"}"}.get(path.suffix, b"")
    return bool(content) and content.rstrip().endswith(ending)
