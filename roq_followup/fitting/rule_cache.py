"""One quadrature rule for each band and prior, kept on disk."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.kernels.compiling import source_digest

from ..errors import InputError, option

CACHE_VARIABLE = "ROQ_BURST_CACHE"


def default_folder() -> Path:
    return Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("roq-burst"))


def cached_rule(
    folder: Path,
    say: Callable[[str], None],
    waveform: Callable[..., Any],
    f: NDArray,
    bounds: Mapping[str, tuple[float, float]],
    **options: Any,
) -> rb.Rule:
    """`roq_burst.build_rule` for a waveform of this project, unless the rule is in `folder` already.

    Of two runs at once, the second waits for the first one's rule.
    """
    ends = {name: [float(end) for end in pair] for name, pair in bounds.items()}
    recipe = json.dumps([source_digest(), waveform.__name__, f.tolist(), ends, options])
    path = folder / f"rule-{hashlib.sha256(recipe.encode()).hexdigest()[:24]}.npz"
    try:
        if (rule := _load(path, waveform)) is not None:
            return rule
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path.with_suffix(".lock"))
        with rb._Progress("Waiting for another run to build the quadrature rule"):
            held = lock.acquire()
        with held:
            if (rule := _load(path, waveform)) is None:
                say(f"Building the quadrature rule, once, for {folder}")
                rule = rb.build_rule(waveform, f, bounds, **{"max_nodes": 1500, **options})  # It is built only once.
                rule.save(path)
            return rule
    except OSError as error:
        raise InputError(
            f"cannot keep the rule in {folder} ({error.strerror}); choose a folder with {option('cache')}"
        ) from error


def _load(path: Path, waveform: Callable[..., Any]) -> rb.Rule | None:
    try:
        return rb.load_rule(path, waveform)
    except (FileNotFoundError, ValueError):
        return None  # A damaged file is built again, like a missing one.
