"""How things are timed and tabulated."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

COLUMNS = ("work", "beside", "ours", "theirs", "result", "target", "met")


def side_by_side(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each job's best time in seconds. They take turns, so that a slow spell of the machine hits them alike."""
    best = [np.inf] * len(jobs)
    for _ in range(rounds):
        for n, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[n] = min(best[n], time.perf_counter() - start)
    return best


def agree(what: str, ours: ArrayLike, theirs: ArrayLike, within: float) -> None:
    gap = np.abs(np.subtract(ours, theirs)).max()
    if not gap <= within:
        raise RuntimeError(f"{what}: the two sides differ by {gap:.2g}, so their times cannot be compared")


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= s)
    return f"{seconds / (size or 1e-9):.3g} {unit}"


def row(work: str, beside: str, ours: float, theirs: float, result: str, target: str, met: bool | None) -> dict:
    return dict(zip(COLUMNS, (work, beside, duration(ours), duration(theirs), result, target, met), strict=True))


def faster(work: str, beside: str, ours: float, theirs: float, target: float | None = None) -> dict:
    ratio = theirs / ours
    result = f"{ratio:.{0 if ratio > 30 else 1 if ratio > 3 else 2}f}× faster"
    return row(
        work, beside, ours, theirs, result, f"{target:g}×" if target else "–", ratio >= target if target else None
    )


def table(heads: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def ratio_table(rows: list[dict]) -> str:
    verdicts = {True: "yes", False: "**no**", None: "–"}
    return table(COLUMNS, ([*(r[key] for key in COLUMNS[:-1]), verdicts[r["met"]]] for r in rows))
