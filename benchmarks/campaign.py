"""Running many seeded cases on all cores, so that a run that is cut short can go on.

Each case is a line of FOLDER/cases.jsonl, and one that is there is not run again. The campaigns take turns, so a run
that is cut short has some of each.
"""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.followup_calibration import plot
from roq_followup.outputs.sky_map import SkyMap

DATA = Path(os.environ.get("ROQ_BURST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

Case = dict[str, Any]
Campaigns = Mapping[str, tuple[int, Callable[[int], Case]]]  # Each one's size, and its case for a seed.


def _run_case(campaigns: Callable[[], Campaigns], turn: tuple[str, int]) -> Case:
    name, seed = turn
    _, case_of = campaigns()[name]
    began = time.process_time()
    case = case_of(seed)
    return {"campaign": name, "seed": seed, **case, "seconds": time.process_time() - began}


def run(campaigns: Callable[[], Campaigns], description: str | None) -> tuple[dict[str, list[Case]], Path]:
    """Do what the command line asks, and return each campaign's cases and the folder."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop at the first case that ends after so long")
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="the campaigns whose names hold one")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "cases.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []  # A last line may have been cut short.
    cases = [json.loads(line) for line in lines]
    path.write_text("".join(f"{line}\n" for line in lines))
    done = {(case["campaign"], case["seed"]) for case in cases}

    deadline = time.monotonic() + 60 * args.minutes
    planned = sorted((seed / size, name, seed) for name, (size, _) in campaigns().items() for seed in range(size))
    turns = [(name, seed) for _, name, seed in planned if any(word in name for word in args.only)]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers fill the cores.
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for case in pool.imap_unordered(partial(_run_case, campaigns), [turn for turn in turns if turn not in done]):
            cases.append(case)
            with path.open("a") as stream:
                stream.write(json.dumps(case) + "\n")
            if time.monotonic() > deadline:
                break
    groups = {name: [case for case in cases if case["campaign"] == name] for name in campaigns()}
    return {name: group for name, group in groups.items() if group}, args.out


def sky_level(sky: SkyMap, ra: float, dec: float) -> float:
    """The credible level at which the map first takes in this place."""
    return float(sky.levels()[sky.pixels_at(np.array([ra]), np.array([dec]))[0]])


def draw_pp(rows: Sequence[Mapping[str, float]], path: Path, detectors: Sequence[str] = ("H1", "L1", "V1")) -> str:
    """Plot each case's credible levels, and say how uniform they are."""
    levels = np.array([list(row.values()) for row in rows])
    plot(levels, list(rows[0]), detectors).savefig(path, dpi=100)
    p_values = {name: stats.kstest(column, "uniform").pvalue for name, column in zip(rows[0], levels.T, strict=True)}
    worst = min(p_values, key=p_values.__getitem__)
    combined = stats.combine_pvalues(list(p_values.values())).pvalue
    return f"{len(rows)} cases; the least KS p-value is {p_values[worst]:.3f}, of {worst}; combined {combined:.2f}"
