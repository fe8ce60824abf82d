"""Run the benchmarks, on an otherwise idle machine, and write docs/performance.md."""

import argparse
import importlib.metadata
import os
import platform
import warnings
from collections.abc import Callable
from pathlib import Path

import llvmlite.binding
import threadpoolctl

import roq_burst as rb
from benchmarks import followup, growth, offline, online, posteriors
from benchmarks.timing import ratio_table
from roq_paper.store import write

DOCS = online.ROOT / "docs"
PACKAGES = ("numpy", "scipy", "numba", "arby", "bilby", "emcee", "dynesty")


def _heading() -> str:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    blas = {f"{x['internal_api']} with {x.get('architecture')} kernels" for x in threadpoolctl.threadpool_info()}
    processor = f"{platform.machine()} ({llvmlite.binding.get_host_cpu_name()})"
    return f"""# Performance

This page is written by `python -m benchmarks`, after `pip install -e ".[benchmarks]"`, in about ten minutes. A
ratio is of the best of several turns, taken side by side in one run, after a check that both sides give the same
answer. On a shared machine, ratios move by 10 to 30 % between runs.

Machine: {os.cpu_count()} cores of {processor}, {", ".join(sorted(blas))},
Python {platform.python_version()}, {versions}."""


def _followup(data: Path) -> str:
    if not (data / "strain" / "GW150914").is_dir():
        return "## Real strain\n\nNot measured: `--data` must name a folder that holds `strain/GW150914`."
    credit = "The strain is the LIGO Scientific and Virgo Collaborations', from GWOSC."
    return f"## Real strain\n\n{credit}\n\n{ratio_table(followup.measure(data))}"


SECTIONS: dict[str, Callable[[Path], str]] = {
    "offline": lambda _: offline.section(),
    "online": lambda _: online.section(),
    "sampling": lambda _: posteriors.section(),
    "followup": _followup,
    "growth": lambda _: growth.section(),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="print these sections, and write nothing")
    data = os.environ.get("ROQ_BURST_DATA", online.ROOT.parent / "shared" / "data")
    parser.add_argument("--data", type=Path, default=data, help="the folder of public strain (or set ROQ_BURST_DATA)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rb.ChainWarning)
    parts = [_heading()]
    for name in arguments.only or SECTIONS:
        parts.append(SECTIONS[name](arguments.data))
        print(parts[-1], end="\n\n", flush=True)
    if not arguments.only:
        write(DOCS / "images" / "growth.png", growth.figure())
        write(DOCS / "performance.md", ("\n\n".join(parts) + "\n").encode())


if __name__ == "__main__":
    main()
