"""The output folder: results.json, and files that are written whole or not at all."""

import json
import math
import os
import platform
import re
import sys
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import Any

import matplotlib
import numba
import numpy as np
import scipy
import tqdm

import roq_burst as rb

FORMAT = 1
RESULTS, GALLERY = "results.json", "README.md"
GALLERY_MARK = "<!-- Written by roq-burst's paper driver, which overwrites it. -->"
_KIND = "roq-burst paper results"


def plain(value: Any) -> Any:
    """Lists, dictionaries and Python numbers. JSON has no NaN or infinity, so those become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def versions() -> dict[str, str]:
    modules: list[Any] = [rb, np, scipy, numba, matplotlib, tqdm]
    return {"python": platform.python_version(), **{module.__name__: module.__version__ for module in modules}}


def machine() -> str:
    return f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"


def peak_megabytes() -> float | None:
    """The most memory that this process has held, where the system says."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _read(folder: Path) -> dict[str, Any] | None:
    path, cure = folder / RESULTS, "move it away, or choose another folder with --out"
    if not path.exists():
        return None
    try:
        results = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}); {cure}") from error
    if not isinstance(results, dict) or results.get("kind") != _KIND:
        raise ValueError(f"{path} was not written by this program; {cure}")
    if results.get("format") != FORMAT:
        raise ValueError(f"{path} has format version {results.get('format')}, and this release has {FORMAT}; {cure}")
    shape = {"seed": int, "experiments": dict, "runs": dict}
    if not all(isinstance(results.get(key), kind) for key, kind in shape.items()):
        raise ValueError(f"{path} is damaged (it needs {', '.join(shape)}); {cure}")
    return results


def prepare(folder: Path, seed: int, names: Collection[str], whole: bool) -> list[str]:
    """Make the folder, or refuse it before any work is done. Return the entries that a new seed will drop."""
    gallery = folder / GALLERY
    if gallery.exists() and GALLERY_MARK.encode() not in gallery.read_bytes():
        raise ValueError(f"the gallery would overwrite your {gallery}; choose another folder with --out")
    old = _read(folder)
    dropped = [name for name in old["experiments"] if name not in names] if old and old["seed"] != seed else []
    if old and dropped and not whole:
        raise ValueError(
            f"{folder / RESULTS} holds results for seed {old['seed']}, and this run has seed {seed}; "
            f"pass --seed {old['seed']}, or choose another folder with --out"
        )
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} is not writable; choose another folder with --out")
    return dropped


def load(folder: Path, seed: int) -> dict[str, Any]:
    """The folder's results if they are for this seed, or else none yet."""
    old = _read(folder)
    if old and old["seed"] == seed:
        return old
    return {"kind": _KIND, "format": FORMAT, "seed": seed, "versions": {}, "claims": [], "runs": {}, "experiments": {}}


def save(folder: Path, results: dict[str, Any]) -> None:
    text = json.dumps(results, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[-+.,\deE\s]*\]", lambda row: "".join(row[0].split()), text)  # A row of numbers is one line.
    write(folder / RESULTS, f"{text}\n".encode())
