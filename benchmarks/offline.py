"""The greedy, compared with arby's."""

import arby
from numpy.typing import NDArray

import roq_burst as rb
from benchmarks.timing import agree, faster, ratio_table, side_by_side
from roq_paper import problem


def _greedy(kind: str, training: NDArray) -> dict:
    found = {}

    def ours() -> None:
        found["ours"] = rb.streamed_basis(training, 1e-12).indices

    def theirs() -> None:
        found["theirs"] = arby.reduced_basis(training, problem.F, "euclidean", 1e-12, normalize=True).indices

    times = side_by_side(ours, theirs, rounds=3)
    agree("the greedy's picks", found["ours"], found["theirs"], 0)
    return faster(f"`streamed_basis`, 32,400 × 1,025, {kind}", "arby's `reduced_basis`", times[0], times[1])


def section() -> str:
    real = problem.shapes(problem.training_points())
    rows = [_greedy("real", real), _greedy("complex", -1j * real)]
    return f"""\
The paper's training set at a tolerance of 1e-12, where both sides may use every core. They pick the same 54
waveforms, in the same order.

{ratio_table(rows)}"""
