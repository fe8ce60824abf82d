"""The output folder: results.json, and files that are written whole or not at all."""

import io
import itertools
import json
import math
import os
import platform
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numba
import numpy as np
import PIL.Image
import scipy

import roq_burst as rb

from . import claims

FORMAT = 1
RESULTS, GALLERY = "results.json", "README.md"
GALLERY_MARK = "<!-- Written by roq-burst's paper driver, which overwrites it. -->"
FIGURE_MARK = "roq-burst's paper driver"  # The Software entry of a PNG file, and the Creator of a PDF or an SVG.
LATEX_MARK = "% Written by roq-burst's paper driver, which overwrites it."
_KIND = "roq-burst paper results"

# A table is known by its opening. If one is reworded, its old opening must stay here too.
_TABLE_OPENINGS = (
    "# Table I: two parameters\n\nPosterior mean ± standard deviation, from ",
    "# Table II: four parameters\n\nPosterior mean ± standard deviation, from ",
    "# Kolmogorov-Smirnov tests\n\nEach ROQ against the full likelihood: ",
    "# The basis with tc as a parameter\n\nEach basis is `build_rule`'s, ",
    "# Start-up\n\nMedian times on one thread. The paper has ",
    "# Accuracy over the whole prior\n\nInterpolated weights against the plain NumPy likelihood, ",
)
_UNMARKED_DPI = 130  # Figures of release 0.1.0 have this resolution, and no other metadata.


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
    with rb._written_atomically(path) as temporary:
        Path(temporary).write_bytes(content)


def versions() -> dict[str, str]:
    modules: list[Any] = [rb, np, scipy, numba, matplotlib]
    return {"python": platform.python_version(), **{module.__name__: module.__version__ for module in modules}}


def cores() -> int:
    return rb._cores()


def _peak_megabytes() -> float | None:
    """The most memory that this process has held, where the system says."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run_record(seconds: float) -> dict[str, Any]:
    """How one experiment was run. Each has its own, since --only can add to a folder at any later time."""
    machine = f"{platform.system()} {platform.machine()}, {cores()} cores"
    return {"seconds": seconds, "peak_megabytes": _peak_megabytes(), "machine": machine, "versions": versions()}


def _finite(text: str) -> float:
    """Python reads NaN, Infinity and 1e999 from JSON, but the driver never writes them."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number


def _is_run_record(run: dict[str, Any]) -> bool:
    """Whether it has what the gallery reads."""
    kinds: dict[str, Any] = {"seconds": int | float, "peak_megabytes": int | float | None, "machine": str}
    return all(isinstance(run[key], kind) for key, kind in kinds.items())


def read(folder: Path) -> dict[str, Any] | None:
    path, cure = folder / RESULTS, "move it away, or choose another folder with --out"
    if not path.exists():
        return None
    try:
        results = json.loads(path.read_bytes(), parse_float=_finite, parse_constant=_finite)
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}); {cure}") from error
    if not isinstance(results, dict) or results.get("kind") != _KIND:
        raise ValueError(f"{path} was not written by this program; {cure}")
    if results.get("format") != FORMAT:
        raise ValueError(f"{path} has format version {results.get('format')!r}, and this release has {FORMAT}; {cure}")
    try:  # Whatever a merge will read must be there now, and not found missing after minutes of work.
        claims.judge(results["experiments"])
        whole = all(_is_run_record(results["runs"][name]) for name in results["experiments"])
        whole &= isinstance(results["seed"], int) and type(results["runs"]) is type(results["experiments"]) is dict
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged (entries are missing or of the wrong type); {cure}")
    return results


def _is_our_figure(content: bytes, folder_has_results: bool) -> bool:
    try:
        metadata = PIL.Image.open(io.BytesIO(content), formats=["PNG"]).info
    except (OSError, PIL.Image.DecompressionBombError):
        return False
    if list(metadata) == ["dpi"]:
        return folder_has_results and round(metadata["dpi"][0]) == _UNMARKED_DPI
    return metadata.get("Software") == FIGURE_MARK


def is_ours(path: Path, folder_has_results: bool) -> bool:
    """Whether the driver wrote this figure, table or gallery, judged by its content."""
    if path.suffix == ".png":
        return _is_our_figure(path.read_bytes(), folder_has_results)
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if path.suffix in (".pdf", ".svg"):
        return FIGURE_MARK in text
    return GALLERY_MARK in text if path.name == GALLERY else text.startswith((LATEX_MARK, *_TABLE_OPENINGS))


def prepare(folder: Path, seed: int, files: Mapping[str, Sequence[str]], whole: bool) -> list[str]:
    """Make the folder, or refuse it before any work is done. Return the entries that a new seed will drop.

    `files` maps each experiment that is to run to the files that it writes.
    """
    old = read(folder)
    for path in (folder / name for name in (GALLERY, *itertools.chain(*files.values()))):
        if path.exists() and not is_ours(path, old is not None):
            raise ValueError(f"this run would overwrite your {path}; move it away, or choose another folder with --out")
    dropped = [name for name in old["experiments"] if name not in files] if old and old["seed"] != seed else []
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
    old = read(folder)
    if old and old["seed"] == seed:
        return old
    return {"kind": _KIND, "format": FORMAT, "seed": seed, "versions": {}, "claims": [], "runs": {}, "experiments": {}}


def save(folder: Path, results: dict[str, Any]) -> None:
    text = json.dumps(results, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[-+.,\deE\s]*\]", lambda row: "".join(row[0].split()), text)  # A row of numbers is one line.
    write(folder / RESULTS, f"{text}\n".encode())
