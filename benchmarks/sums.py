"""The three examples of sums, from the question to 1,000 effective samples, beside nested samplers on NumPy."""

import importlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.online import ROOT
from benchmarks.timing import duration, table

EXAMPLES = {"ringdown_modes": "two modes of a ringdown", "echo": "a burst and its echo", "lisa": "LISA's A and E"}
PEERS = ("nautilus", "dynesty")
GOAL = 1000
PATIENCE = 75  # s that a peer is given.


def in_numpy(example: Any) -> Callable[[NDArray], float]:
    """The same marginal likelihood on all bins, at a point in the order of the example's prior.

    It calls the example's compiled model, which is quicker than one in NumPy would be.
    """
    f, names = example.F, list(example.PRIOR)
    models = {"ringdown_modes": "two_modes", "echo": "burst_and_echo", "lisa": "lisa_binary"}
    model = getattr(example, models[example.__name__])
    data = (
        example.observe(example.TRUTH, example.AMPLITUDES, 0) if hasattr(example, "AMPLITUDES") else example.observe()
    )
    whitening = np.sqrt(4 * (f[1] - f[0]) / example.PSD)
    white = np.atleast_2d(data * whitening)
    has_delay = "delay_1" in names

    def log_likelihood(theta: NDArray) -> float:
        *shape, tc, scale = theta
        h = np.reshape(model(f, *shape[: len(shape) - has_delay]), (len(white), -1, f.size)) * (scale * whitening)
        if has_delay:
            h[:, 1] *= np.exp(-2j * np.pi * f * shape[-1])
        rows = h.view(float)
        b = np.sum(rows @ (white * np.exp(2j * np.pi * f * tc)).view(float)[..., None], axis=0)[:, 0]
        precision = np.eye(b.size) + np.sum(rows @ rows.swapaxes(1, 2), axis=0)
        return float(b @ np.linalg.solve(precision, b) - np.linalg.slogdet(precision)[1]) / 2

    return log_likelihood


def from_cube(prior: Mapping[str, Any], u: NDArray) -> NDArray:
    shares, theta = iter(u), []
    for entry in prior.values():
        if not isinstance(entry, tuple):
            theta.append(entry)
        elif entry[-1] == "log":
            theta.append(entry[0] * (entry[1] / entry[0]) ** next(shares))
        else:
            theta.append(entry[0] + (entry[1] - entry[0]) * next(shares))
    return np.array(theta)


def log_evidence(name: str, sampler: str) -> float:
    sys.path.insert(0, str(ROOT / "examples"))
    example = importlib.import_module(name)
    if sampler == "ours":
        return float(example.measure()[1].log_evidence)
    size = sum(isinstance(entry, tuple) for entry in example.PRIOR.values())
    at_point = in_numpy(example)

    def log_l(u: NDArray) -> float:
        return at_point(from_cube(example.PRIOR, u))

    if sampler == "nautilus":
        import nautilus

        run = nautilus.Sampler(np.copy, log_l, size, n_live=1000, seed=1)
        run.run(n_eff=GOAL)
        return float(run.log_z)
    import dynesty

    nested = dynesty.NestedSampler(log_l, np.copy, size, rstate=np.random.default_rng(1))
    nested.run_nested(print_progress=False)
    return float(nested.results.logz[-1])


def first_run(name: str, sampler: str) -> tuple[float, float | None]:
    """The seconds in a new process with nothing compiled, and ln Z unless it ran out of patience."""
    with tempfile.TemporaryDirectory() as cache:
        words = [sys.executable, "-m", "benchmarks.sums", name, sampler]
        began = time.perf_counter()
        try:
            printed = subprocess.check_output(
                words, cwd=ROOT, env=os.environ | {"NUMBA_CACHE_DIR": cache}, timeout=PATIENCE
            )
        except subprocess.TimeoutExpired:
            return PATIENCE, None
        return time.perf_counter() - began, float(printed.splitlines()[-1])


def section() -> str:
    rows = []
    for name, words in EXAMPLES.items():
        seconds, ours = first_run(name, "ours")
        assert ours is not None
        row = [words, duration(seconds), f"{ours:.2f}"]
        for peer in PEERS:
            theirs, log_z = first_run(name, peer)
            ratio = f"{duration(theirs)}, or {theirs / seconds:.1f} times as long"
            row.append(f"unfinished after {ratio}" if log_z is None else f"{ratio}; ln Z = {log_z:.2f}")
        print(row, file=sys.stderr)
        rows.append(row)
    return f"""\
Each is one run of an example in a new process with nothing compiled, to {GOAL:,} effective samples or more.
Ours includes the rule's build. nautilus has 1,000 live points and dynesty its defaults. Both get the same marginal
likelihood on all bins in NumPy, with the example's compiled model. A peer is stopped after {PATIENCE} s.

{table(["problem", "ours", "ln Z", *PEERS], rows)}"""


if __name__ == "__main__":
    print(log_evidence(*sys.argv[1:]))
