"""This checkout beside an earlier commit, to see that nothing has become slower: python -m benchmarks.release COMMIT"""

import argparse
import importlib.util
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import roq_burst as rb
from benchmarks import cold, page
from benchmarks.followup import GW150914
from benchmarks.online import CALLS, ROOT, SNR, STEPS, own_model, stepper
from benchmarks.timing import agree, faster, ratio_table, side_by_side
from roq_paper import problem


def _unpack(commit: str, folder: Path) -> ModuleType:
    """Put the commit in a folder, and import its module under another name."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location("released_roq_burst", folder / "roq_burst.py")
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _likelihood(module: Any, snr: float, model: Any = None) -> Any:
    rule = module.build_rule(model or module.sine_gaussian, problem.F, problem.BOUNDS)
    return module.ROQLikelihood(rule, problem.Study().data(snr), 1.0, problem.TC_RANGE)


def _steps_and_calls(old: Any, commit: str) -> list[dict]:
    ours, theirs = _likelihood(rb, SNR), _likelihood(old, SNR)
    points = list(stepper(ours, CALLS)().samples)
    agree("log L on the paper's problem", ours(points), theirs(points), 1e-6)
    steps = side_by_side(stepper(ours, STEPS), stepper(theirs, STEPS, module=old), rounds=25)
    calls = side_by_side(lambda: list(map(ours, points)), lambda: list(map(theirs, points)), rounds=500)
    return [
        faster("A step of the paper's sampler", commit, *np.divide(steps, STEPS)),
        faster("One call from Python", commit, *np.divide(calls, CALLS)),
    ]


def _effective_sample(old: Any, commit: str, steps: int, model: Any = None) -> dict:
    """Of the parameter that mixes worst: the median of nine seeds, for which the two sides take turns."""
    sides = [(module, _likelihood(module, 10, model), []) for module in (rb, old)]  # type: ignore[var-annotated]
    for seed in range(10):
        for module, like, costs in sides:
            start = time.perf_counter()
            ess = module.metropolis(like, problem.PRIOR, steps, seed).ess.min()
            costs.append((time.perf_counter() - start) / ess)
    work = f"An effective sample at SNR 10, from {steps:,} steps{', the model in plain NumPy' if model else ''}"
    return faster(work, commit, *(float(np.median(costs[1:])) for *_, costs in sides))  # The first compiles.


def _command(tree: Path, scratch: Path, *arguments: str) -> Callable[[], Any]:
    """Run Python in a tree, with a Numba cache of its own."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "numba"), "PYTHONPATH": str(tree)}
    command = [sys.executable, *arguments, "--out", str(scratch / "out")]
    return lambda: subprocess.run(command, check=True, capture_output=True, cwd=tree, env=environment)


def _module(trees: tuple[Path, Path], old: Any, commit: str) -> list[dict]:
    rows = _steps_and_calls(old, commit)
    rows += [_effective_sample(old, commit, *case) for case in ((500_000,), (20_000,), (20_000, own_model))]
    firsts = side_by_side(*(cold.first_run(cold.OURS, tree) for tree in trees), rounds=3)
    return [*rows, faster("A first posterior, nothing compiled", commit, *firsts)]


def _driver(trees: tuple[Path, Path], scratch: Path, commit: str) -> list[dict]:
    drivers = [_command(tree, scratch / f"paper {n}", "run_experiments.py") for n, tree in enumerate(trees)]
    return [faster("`run_experiments.py`, nothing compiled", commit, *side_by_side(*drivers, rounds=1))]


def _followup(trees: tuple[Path, Path], scratch: Path, commit: str, data: Path) -> list[dict]:
    files = sorted(str(path.resolve()) for path in (data / "strain" / "GW150914").glob("*.hdf5"))
    event = ["-m", "roq_followup", *files, "--gps", str(GW150914), "--cache"]
    jobs = [_command(tree, scratch / str(n), *event, str(scratch / f"rules {n}")) for n, tree in enumerate(trees)]
    return [faster("GW150914, strain to report, cached", commit, *side_by_side(*jobs, rounds=4))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", choices=("module", "driver", "followup"), default=("module", "driver"))
    parser.add_argument("--data", type=Path, default=os.environ.get("ROQ_BURST_DATA"), help="for followup")
    given = parser.parse_args()
    if "followup" in given.only and given.data is None:
        parser.error("followup needs --data to name a folder that holds strain/GW150914")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        trees = (ROOT, scratch / "release")
        old = _unpack(given.commit, trees[1])
        rows = _module(trees, old, given.commit) if "module" in given.only else []
        rows += _driver(trees, scratch, given.commit) if "driver" in given.only else []
        rows += _followup(trees, scratch, given.commit, given.data) if "followup" in given.only else []
    print(f"{ratio_table(rows)}\n\n{page.machine(())}")


if __name__ == "__main__":
    main()
