"""Many chains side by side, for a posterior that no mixture follows well enough to weigh its draws.

A step keeps a part of the point that it starts from, so it can follow a thin ridge that the mixture is too coarse for.
It leaves the mixture's density q as it is, and is accepted by the ratio of L^β / q (Cotter et al. 2013).
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.special
from numpy.typing import NDArray

from .draws import Integrals, Weighted, effective_size
from .proposals import Fitted

_ACCEPTANCE = 0.3  # That the steps' size is tuned to.
_FRESH_SHARE = 0.2  # Of the steps are fresh draws of the mixture, which carry chains between its modes.
_KEPT_SHARE = 0.6  # Of the chains stay effective when β is raised.
_USUAL_DRIFT = 6.0  # Standard errors of the mean. Chance hardly parts the first and the last sweep by more.

Integrate = Callable[[NDArray], Integrals]  # At these quantiles.


class Population:
    """Chains that stand for the prior times L^β. Each one's `ancestor` is the draw that it started from."""

    def __init__(self, u: NDArray, integrals: Integrals, beta: float, ancestors: NDArray) -> None:
        self.u = u
        self.integrals = integrals
        self.beta = beta
        self.ancestors = ancestors
        self.step = 0.5
        self.history: list[tuple[NDArray, Integrals]] = []  # After each sweep at this β.

    @property
    def log_l(self) -> NDArray:
        return self.integrals.log_l.clip(-1e100)

    def weighted(self) -> Weighted:
        """Copies of one point count once."""
        _, places, copies = np.unique(self.u, axis=0, return_index=True, return_counts=True)
        weights = copies * copies.sum() / np.sum(copies**2)
        return Weighted(self.u[places], weights, self.integrals.draws["direction"][places])

    def cool(self, rng: np.random.Generator) -> None:
        """Raise β, and copy each chain as often as its weight then says."""

        def weights(beta: float) -> NDArray:
            return scipy.special.softmax((beta - self.beta) * self.log_l)

        def surplus(beta: float) -> float:
            return effective_size(weights(beta)) - _KEPT_SHARE * len(self.u)

        beta = 1.0 if surplus(1.0) >= 0 else scipy.optimize.brentq(surplus, self.beta, 1.0)
        rows = resampled(weights(beta), len(self.u), rng)
        self.u, self.integrals, self.ancestors = self.u[rows], self.integrals.rows(rows), self.ancestors[rows]
        self.beta = beta
        self.history = []

    def sweep(self, mixture: Fitted, integrate: Integrate, rng: np.random.Generator) -> float:
        """One step of each chain. Return the share of a fresh draw that it was worth."""
        count = len(self.u)
        is_fresh = rng.random(count) < _FRESH_SHARE
        steps = np.where(is_fresh, 1.0, np.minimum(self.step * np.exp(rng.normal(0, 0.5, count)), 1.0))
        u = np.where(is_fresh[:, None], mixture.draw(rng, count), mixture.stepped(self.u, steps, rng))
        integrals = integrate(u)
        gains = self.beta * (integrals.log_l.clip(-1e100) - self.log_l)
        gains -= mixture.log_density(u) - mixture.log_density(self.u)
        is_taken = np.log(rng.random(count)) < gains
        rows = np.arange(count) + count * is_taken
        self.u = np.vstack([self.u, u])[rows]
        self.integrals = Integrals.joined([self.integrals, integrals]).rows(rows)
        self.history.append((self.u, self.integrals))
        self.step = min(self.step * math.exp(2 * (is_taken[~is_fresh].mean() - _ACCEPTANCE)), 1.0)
        return float(np.mean(is_taken * (1 - np.sqrt(1 - steps**2))))

    def kept(self, rows: int) -> list[tuple[NDArray, Integrals]]:
        """Sweeps with so many rows together, from the last three quarters. They may repeat."""
        count = max(math.ceil(rows / len(self.u)), 2)
        places = np.linspace(len(self.history) // 4, len(self.history) - 1, count)
        return [self.history[place] for place in places.astype(int)]

    def worth(self, rows: int) -> float:
        """The effective size of so many rows, for the worst parameter or for log L.

        The variance of a mean follows from the scatter of the chains, those of one ancestor counting together. If the
        chains still drift, that counts instead.
        """
        values = np.array([np.column_stack([u, integrals.log_l.clip(-1e100)]) for u, integrals in self.kept(rows)])
        offsets = values - values.mean(axis=(0, 1))
        families = np.array([np.bincount(self.ancestors, column) for column in offsets.mean(axis=0).T])
        scatter = np.sum(families**2, axis=1) / len(self.u) ** 2
        drift = (offsets[-1] - offsets[0]).mean(axis=0) / _USUAL_DRIFT
        sizes = offsets.var(axis=(0, 1)) / np.maximum(scatter, drift**2)
        return float(1 / (1 / sizes.min() + max(1 / rows - 1 / offsets[..., 0].size, 0)))


def resampled(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """So many rows, each draw having the whole number of them next below or above its due."""
    shuffled = rng.permutation(len(weights))
    places = np.searchsorted(np.cumsum(weights[shuffled]) / weights.sum(), (np.arange(count) + rng.random()) / count)
    return shuffled[places.clip(max=len(weights) - 1)]
