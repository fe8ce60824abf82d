"""Run the benchmarks, on an otherwise idle machine, and write their sections of docs/validation.md."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import roq_burst as rb
from benchmarks import (
    binary,
    binary_published,
    cold,
    followup,
    growth,
    local,
    long_signals,
    network,
    offline,
    online,
    page,
    posteriors,
    sums,
)
from benchmarks.timing import ratio_table
from roq_paper.store import write

DOCS = online.ROOT / "docs"
NEED_STRAIN = ("followup", "network", "binary", "published", "cogwheel")


class Section(NamedTuple):
    title: str
    measure: Callable[[Path], str]  # From the folder of public data to the section's text.
    peers: tuple[str, ...] = ()


def _followup(data: Path) -> str:
    return ratio_table(followup.measure(data))


def _growth(data: Path) -> str:
    text = growth.section()
    write(DOCS / "images" / "growth.png", growth.figure())
    return text


SECTIONS = {
    "cold": Section("A first run", lambda _: cold.section(), ("dynesty",)),
    "offline": Section("Offline", lambda _: offline.section(), ("arby",)),
    "online": Section("Online", lambda _: online.section(), ("bilby",)),
    "sampling": Section("Sampling", lambda _: posteriors.section(), ("emcee", "dynesty")),
    "sums": Section("Sums of components", lambda _: sums.section(), ("nautilus-sampler", "dynesty")),
    "followup": Section("Real strain", _followup, ("bilby",)),
    "network": Section("One call for a binary", network.section, ("bilby", "lalsuite")),
    "binary": Section("From strain to report", binary.times_section, ("lalsuite",)),
    "published": Section("As for a paper", binary_published.section, ("lalsuite", "bilby")),
    "cogwheel": Section("Compared with cogwheel", binary.cogwheel_section, ("lalsuite",)),
    "long": Section("The command, and one call", lambda _: long_signals.section(), ("lalsuite", "bilby")),
    "growth": Section("Growth", _growth),
    "local": Section("Wide ranges", lambda _: local.section()),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, help="measure these sections, and keep the others")
    data = os.environ.get("ROQ_BURST_DATA", online.ROOT.parent / "shared" / "data")
    parser.add_argument("--data", type=Path, default=data, help="the folder of public strain (or set ROQ_BURST_DATA)")
    arguments = parser.parse_args()
    names = list(arguments.only or SECTIONS)
    has_strain = (arguments.data / "strain" / "GW150914").is_dir()
    lacking = {}
    if not has_strain:
        lacking = dict.fromkeys(NEED_STRAIN, "--data to name a folder that holds strain/GW150914")
    if not binary.cogwheels_python():
        lacking["cogwheel"] = f"cogwheel-pe and nautilus-sampler, or {binary.PYTHON_VARIABLE} to name their Python"
    for name in lacking.keys() & names:
        problem = f"{name} needs {lacking[name]}"
        if arguments.only:
            parser.error(problem)
        print(f"{problem}, so its section stays as it is.", file=sys.stderr)
        names.remove(name)

    warnings.simplefilter("ignore", rb.ChainWarning)
    for name in names:
        section = SECTIONS[name]
        text = section.measure(arguments.data)
        body = f"`python -m benchmarks --only {name}`. {page.machine(section.peers)}\n\n{text}"
        page.replace_section(DOCS / "validation.md", section.title, body)
        print(f"### {section.title}\n\n{body}\n", flush=True)


if __name__ == "__main__":
    main()
