"""The catalogue's mergers from strain and a time alone, beside GWTC's published medians.

python -m benchmarks.binary_catalogue DATA_DIR --out FOLDER

It runs the command on each, one for each core at a time, prints the table of docs/validation.md, and draws
FOLDER/catalogue.png.
"""

import argparse
import csv
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.timing import table
from roq_followup import Result
from roq_followup.outputs.style import BLUE, GREY, ORANGE
from roq_paper.store import cores

# Our columns, by the catalogue's, with their labels.
COMPARED = {
    "chirp_mass": ("chirp_mass_source", "chirp mass (M☉)"),
    "chi_eff": ("chi_eff", "effective spin"),
    "luminosity_distance": ("luminosity_distance", "distance (Mpc)"),
}
MASS_TICKS = (10, 20, 40)
NORMAL_90 = 1.645  # The half-width of a 90 % interval, in σ.

Published = dict[str, str]


def catalogue(data: Path) -> list[tuple[Published, list[str]]]:
    """Each merger that has strain: its row of the published table, and its files."""
    with (data / "catalogue" / "published.csv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    pairs = [(row, sorted(map(str, (data / "catalogue").glob(f"{row['Name']}_??.h5")))) for row in rows]
    return [(row, files) for row, files in pairs if files]


def run_all(command: str, data: Path, out: Path) -> tuple[list[tuple[Published, Result]], float]:
    """The results, and the seconds that they took together."""

    def run(event: tuple[Published, list[str]]) -> tuple[Published, Result]:
        row, files = event
        words = [sys.executable, "-m", command, *files, "--gps", row["GPS"], "--out", str(out / row["Name"])]
        subprocess.run(words, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        return row, Result.load(out / row["Name"])

    began = time.perf_counter()
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(run, catalogue(data))), time.perf_counter() - began


def shift(row: Published, result: Result, name: str) -> float:
    """Of our median from theirs, in their σ on that side."""
    difference = result.quantiles[COMPARED[name][0]].median - float(row[name])
    return difference / abs(float(row[name + ("_up" if difference > 0 else "_lw")])) * NORMAL_90


def as_table(runs: list[tuple[Published, Result]]) -> str:
    rows = []
    for row, result in runs:
        snrs = f"{result.network_snr:.1f} / {row['snr']}"
        shifts = [f"{shift(row, result, name):+.1f}" for name in COMPARED]
        rows.append([row["Name"], " ".join(result.detectors), snrs, f"{result.log_bayes:.1f}", result.verdict, *shifts])
    heads = ["event", "detectors", "SNR, ours / GWTC's", "ln B", "verdict", "chirp mass, σ", "χ eff, σ", "distance, σ"]
    return table(heads, rows)


def plot(runs: list[tuple[Published, Result]]) -> Figure:
    figure = Figure((10, 7), layout="constrained")
    panels = figure.subplots(1, len(COMPARED), sharey=True)
    for axes, (name, (column, label)) in zip(panels, COMPARED.items(), strict=True):
        for n, (row, result) in enumerate(runs):
            errors = np.abs([[float(row[name + "_lw"])], [float(row[name + "_up"])]])
            theirs = axes.errorbar(float(row[name]), n + 0.17, xerr=errors, fmt="s", ms=3, color=GREY)
            low, median, high = result.quantiles[column]
            colour = BLUE if result.verdict == "binary" else ORANGE
            axes.errorbar(median, n - 0.17, xerr=[[median - low], [high - median]], fmt="o", ms=3, color=colour)
        axes.set(xlabel=label, xscale="linear" if name == "chi_eff" else "log")
    panels[0].set_xticks(MASS_TICKS, map(str, MASS_TICKS))
    panels[0].minorticks_off()
    panels[0].set_yticks(range(len(runs)), [row["Name"] for row, _ in runs])
    panels[0].invert_yaxis()
    ours = [panels[0].errorbar([], [], xerr=[], fmt="o", ms=3, color=colour) for colour in (BLUE, ORANGE)]
    labels = ["ours", "ours, with ln B under 5", "GWTC"]
    figure.legend([*ours, theirs], labels, loc="outside upper center", ncols=3, frameon=False, title="medians and 90 %")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA_DIR", help="the folder that holds catalogue/")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    args = parser.parse_args()
    runs, seconds = run_all("roq_followup.binary", args.data, args.out)
    plot(runs).savefig(args.out / "catalogue.png", dpi=100)
    print(as_table(runs))
    for row, result in runs:
        print(*(f"{row['Name']}: {warning}\n" for warning in result.warnings), sep="", end="")
    print(f"{len(runs)} mergers in {seconds:.0f} s")


if __name__ == "__main__":
    main()
