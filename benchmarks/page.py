"""docs/validation.md has a section for each benchmark, which is replaced on its own and names its machine."""

import importlib.metadata
import platform
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

import llvmlite.binding

from roq_paper.store import cores, write


def _processor() -> str:
    """The maker's name for it, where the system says, and LLVM's for its design."""
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"^model name\s*: (.*)", cpuinfo.read_text(), re.M) if cpuinfo.exists() else []
    name = models[0] if models else platform.processor() or platform.machine()
    return f"{name} ({llvmlite.binding.get_host_cpu_name()})"


def machine(peers: Sequence[str]) -> str:
    """The processor, and the versions of the packages that it is compared with."""
    import threadpoolctl  # Only the benchmarks extra has it, and the tests import this module.

    versions = "".join(f", {name} {importlib.metadata.version(name)}" for name in ("numpy", "numba", *peers))
    libraries = [library for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]
    blas = ", ".join(sorted({f"{x['internal_api']} with {x.get('architecture')} kernels" for x in libraries}))
    return textwrap.fill(f"Measured on {cores()} cores of {_processor()}: {blas}{versions}.", 120)


def replace_section(path: Path, title: str, body: str) -> None:
    """Put a new body under the page's third-level heading `title`, up to the next heading."""
    before, heading, rest = path.read_text(encoding="utf-8").partition(f"\n### {title}\n")
    if not heading:
        raise ValueError(f"{path} has no section {title!r}")
    following = re.search(r"^##+ ", rest, re.M)
    after = f"\n{rest[following.start() :]}" if following else ""
    write(path, f"{before}{heading}\n{body.strip()}\n{after}".encode())
