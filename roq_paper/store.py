"""The output folder: results.json, and the figures and tables beside it."""

import json
import math
import os
import platform
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numba
import numpy as np
import scipy

import roq_burst as rb
from roq_output import folder as output

from . import claims

FORMAT = 1
RESULTS, GALLERY = "results.json", "README.md"
_KIND = "roq-burst paper results"


def write(path: Path, content: bytes) -> None:
    """A file outside any output folder, whole or not at all."""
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


def load(folder: Path, seed: int) -> dict[str, Any]:
    """The folder's results, or none yet. A folder serves one seed, so that no run erases another's results."""
    results = read(folder)
    if results is None:
        empty: dict[str, Any] = {"versions": {}, "claims": [], "runs": {}, "experiments": {}}
        return {"kind": _KIND, "format": FORMAT, "seed": seed, **empty}
    if results["seed"] != seed:
        raise ValueError(
            f"{folder / RESULTS} holds results for seed {results['seed']}, and this run has seed {seed}; "
            f"pass --seed {results['seed']}, or choose another folder with --out"
        )
    return results


@contextmanager
def updating(folder: Path, seed: int) -> Iterator[dict[str, Any]]:
    """The folder's results, which no other run can change until the block ends. Call `save` within it."""
    with output.holding(folder):
        yield load(folder, seed)


def prepare(folder: Path, seed: int, files: Iterable[str], files_of: Callable[[str], Iterable[str]]) -> None:
    """Before any work is done, refuse the folder for these files, or claim it for this seed.

    Release 0.1 kept no record of its files, so nobody can tell whether they were edited, and copies are kept.
    `files_of` names those that an experiment may have.
    """
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{folder} is not writable; choose another folder with --out")
    with updating(folder, seed) as results:
        if results["experiments"] and not output.recorded(folder):
            names = {GALLERY, *(file for name in results["experiments"] for file in files_of(name))}
            if earlier := sorted(name for name in names if (folder / name).is_file()):
                print(f"Copies of an earlier run's files are in {output.keep_copies(folder, earlier)}.")
        output.check_replaceable(folder, [GALLERY, *files])
        if not (folder / RESULTS).exists():
            save(folder, results, {})


def save(folder: Path, results: dict[str, Any], files: Mapping[str, bytes]) -> None:
    """Write results.json together with these files, or nothing."""
    text = json.dumps(results, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[-+.,\deE\s]*\]", lambda row: "".join(row[0].split()), text)  # A row of numbers is one line.
    if output.changed(folder, [RESULTS]):  # It was read and added to, so it keeps any edit.
        output.adopt(folder, [RESULTS])
    output.write(folder, {**files, RESULTS: f"{text}\n".encode()})
