"""How the extras compile their code: with roq_burst's options, and cached on disk."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import roq_burst as rb

Decorator = Callable[[Callable[..., Any]], Any]


def kernel(*, allocates: bool = False, sums: bool = False) -> Decorator:
    """For a function that Python calls. Say if it `allocates` an array, and if its `sums` may be reordered.

    Numba's cache misses an edit to a callee in another file. So a kernel belongs in a folder named `kernels`, and its
    entry is named after the contents of that folder, of this one and of roq_burst.py.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += "_" + source_digest(Path(inspect.getfile(function)).parent)
        return rb._cached_kernel(function, sums, allocates)

    return decorate


def step(*, allocates: bool = False, sums: bool = True) -> Decorator:
    """For a function that kernels call, and that is cached as a part of them. To Python it stays a plain function.

    Every step is inlined, so that a first run rounds as later ones do. Numba optimises a callee twice, alone and within
    the kernel, and may order its sums differently each time. A call would go to the first copy in a kernel that was
    just compiled, and to the second in one that was loaded from the cache.
    """
    return rb._compiled_step(sums, allocates)


@functools.cache
def source_digest(folder: Path = Path(__file__).parent) -> str:
    """Changes with any edit of roq_burst.py, of the kernels here or of those in `folder`, as the version does not."""
    files = [Path(rb.__file__), *sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")})]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
