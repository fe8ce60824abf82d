"""Keeping what is cached on disk in step with the library that made it."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from numba import njit

import roq_burst as rb
import roq_network as rn


@lru_cache(maxsize=1)
def library_digest() -> str:
    """Changes with any edit of roq_burst.py or roq_network.py, which the version number does not."""
    source = Path(rb.__file__).read_bytes() + Path(rn.__file__).read_bytes()
    return hashlib.sha256(source).hexdigest()[:16]


def compiled(function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a kernel. Numba's cache misses edits to a callee in another file, so the entry is named after those."""
    function.__qualname__ += "_" + library_digest()
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}} | changes
    try:
        kernel = njit(cache=True, **options)(function)
        rb._forgive_cache(getattr(kernel, "_cache", None))
        return kernel
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return njit(**options)(function)
