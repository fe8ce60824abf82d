"""Two-sample Kolmogorov-Smirnov tests on every 1D and 2D marginal of two chains."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import scipy.special
import scipy.stats
from numpy.typing import NDArray


@numba.njit
def _lower_left(x: NDArray, y: NDArray, weights: NDArray) -> NDArray:
    """The weight at or below each point in both x and y. x is sorted, and y holds ranks from 1."""
    tree, totals, added = np.zeros(x.size + 1), np.zeros(x.size), 0  # A Fenwick tree over y.
    for i in range(x.size):
        while added < x.size and x[added] <= x[i]:
            j = y[added]
            while j < tree.size:
                tree[j] += weights[added]
                j += j & -j
            added += 1
        j = y[i]
        while j > 0:
            totals[i] += tree[j]
            j -= j & -j
    return totals


def fasano_franceschini(a: NDArray, b: NDArray) -> tuple[float, float]:
    """The statistic and p-value of two samples (n, 2), in O(n log n).

    The statistic is the largest difference between the samples' shares of a quadrant about a point, averaged
    over the two choices of the sample that supplies the points. The p-value is the fit of Numerical Recipes,
    which is only rough above 0.2.
    """
    both = np.vstack([a, b])
    order = np.argsort(both[:, 0])
    x, y = (np.unique(column, return_inverse=True)[1] + 1 for column in both[order].T)
    in_a = order < len(a)
    weights = np.where(in_a, float(len(b)), -float(len(a)))  # Whole numbers, so that equal samples give exactly 0.
    corner = _lower_left(x, y, weights)
    left, lower = (np.cumsum(np.bincount(ranks, weights))[ranks] for ranks in (x, y))
    gaps = np.abs([corner, left - corner, lower - corner, corner - left - lower]).max(axis=0) / (len(a) * len(b))
    statistic = float(gaps[in_a].max() + gaps[~in_a].max()) / 2

    root = math.sqrt(len(a) * len(b) / (len(a) + len(b)))
    squared = np.mean([np.corrcoef(s.T)[0, 1] ** 2 if np.ptp(s, axis=0).all() else 1.0 for s in (a, b)])
    scale = 1 + math.sqrt(max(1 - squared, 0)) * (0.25 - 0.75 / root)
    return statistic, float(scipy.special.kolmogorov(root * statistic / scale))


def marginal_tests(a: NDArray, b: NDArray, names: Sequence[str]) -> dict[str, Any]:
    """The statistic and p-value for each parameter and each pair. They assume independent samples."""
    results = {}
    for i, name in enumerate(names):
        results[name] = scipy.stats.ks_2samp(a[:, i], b[:, i], method="asymp")[:2]
    for i, j in itertools.combinations(range(len(names)), 2):
        results[f"{names[i]}, {names[j]}"] = fasano_franceschini(a[:, [i, j]], b[:, [i, j]])
    return {name: {"statistic": statistic, "p": p} for name, (statistic, p) in results.items()}
