"""The files of a finished analysis, and how they reach the disk whole or not at all."""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from numpy.typing import NDArray

from .errors import InputError

FORMAT_VERSION = 1
RESULT = "result.json"


def samples_csv(samples: Mapping[str, NDArray]) -> str:
    """The version is a column, since a comment line would trip `pandas.read_csv`."""
    rows = zip(*(column.tolist() for column in samples.values()), strict=True)
    lines = [",".join([*map(repr, row), str(FORMAT_VERSION)]) for row in rows]
    return "\n".join([",".join([*samples, "format_version"]), *lines, ""])


def bilby_json(samples: Mapping[str, NDArray], parameters: list[str], result: Mapping) -> str:
    """What `bilby.read_in_result` reads, written without importing bilby."""
    content = {name: column.tolist() for name, column in samples.items()}
    return json.dumps(
        {
            "label": "roq_followup",
            "sampler": "roq_burst",
            "search_parameter_keys": parameters,
            "parameter_labels": parameters,
            "parameter_labels_with_unit": parameters,
            "fixed_parameter_keys": [],
            "priors": {},
            "use_ratio": True,
            "log_bayes_factor": result["log_bayes"],
            "log_evidence_err": result["log_bayes_error"],
            "meta_data": {"format_version": FORMAT_VERSION, "gps": result["gps"]},
            "posterior": {"__dataframe__": True, "content": content},
        }
    )


def check_writable(folder: Path) -> None:
    """Refuse before the work, and leave nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder; choose another --out")


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """result.json goes first and comes back last, so a folder that has it is complete and of one run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as staging:
            for name, text in files.items():
                Path(staging, name).write_text(text, encoding="utf-8", errors="backslashreplace")
            if RESULT in files:
                (folder / RESULT).unlink(missing_ok=True)
            for name in sorted(files, key=RESULT.__eq__):
                os.replace(Path(staging, name), folder / name)
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another --out") from error
