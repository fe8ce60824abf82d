"""One quadrature rule for each band and prior, kept on disk."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import platformdirs
from filelock import FileLock

import roq_burst as rb

from .errors import InputError
from .settings import Layout, Settings

TOLERANCE = 1e-12
CACHE_VARIABLE = "ROQ_BURST_CACHE"


def default_folder() -> Path:
    return Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("roq-burst"))


@lru_cache(maxsize=1)
def library_digest() -> str:
    """Changes with any edit of roq_burst.py, which its version number does not."""
    return hashlib.sha256(Path(rb.__file__).read_bytes()).hexdigest()[:16]


def cached_rule(layout: Layout, settings: Settings, folder: Path, say: Callable[[str], None]) -> rb.Rule:
    """Load the rule, or build it. Of two runs at once, the second waits for the first one's."""
    f = layout.frequencies
    bounds = {"f0": settings.f0, "q": settings.q, "phase": (0.0, 2 * math.pi)}
    ends = {name: [float(x) for x in pair] for name, pair in bounds.items()}
    recipe = json.dumps([library_digest(), f.tolist(), ends, TOLERANCE])
    path = folder / f"rule-{hashlib.sha256(recipe.encode()).hexdigest()[:24]}.npz"
    try:
        if (rule := _load(path)) is not None:
            return rule
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            if (rule := _load(path)) is None:
                say(f"Building the quadrature rule, once, for {folder}")
                rule = rb.build_rule(rb.sine_gaussian_q, f, bounds, tol=TOLERANCE)
                rule.save(path)
            return rule
    except OSError as error:
        raise InputError(
            f"cannot keep the rule in {folder} ({error.strerror}); choose a folder with --cache"
        ) from error


def _load(path: Path) -> rb.Rule | None:
    try:
        return rb.load_rule(path)
    except (FileNotFoundError, ValueError):
        return None  # A damaged file is built again, like a missing one.
