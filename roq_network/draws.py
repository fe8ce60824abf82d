"""Draws of several proposals in turn, each weighed against all of those together (Veach and Guibas 1995)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .proposals import Proposal, deviates

_NEGLIGIBLE = 30.0  # A draw whose weight is so far below the heaviest in its logarithm is not weighed anew.


class Integrals(NamedTuple):
    """The integral over the extrinsic parameters, at each of some points of the model's."""

    points: NDArray
    errors: NDArray  # Of calibration, drawn from their prior.
    draws: NDArray  # (points, picks) of DRAW.
    seen: NDArray  # (points, picks, detectors) of SEEN.
    peaks: NDArray  # (points, detectors): each one's own peak of log L.

    @property
    def log_l(self) -> NDArray:
        return self.draws["log_l"][:, 0]

    @classmethod
    def joined(cls, several: Sequence["Integrals"]) -> "Integrals":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def rows(self, rows: NDArray) -> "Integrals":
        return Integrals(*(column[rows] for column in self))

    def taken(self, rows: NDArray, picks: NDArray) -> "Integrals":
        """These rows, each with one of its picks."""
        draws, seen = self.draws[rows, picks, None], self.seen[rows, picks, None]
        return Integrals(self.points[rows], self.errors[rows], draws, seen, self.peaks[rows])


class Weighted(NamedTuple):
    """Points that stand for a density: their quantiles, weights that count effective points, and picks of the sky."""

    u: NDArray
    weights: NDArray
    directions: NDArray

    @classmethod
    def joined(cls, *several: "Weighted") -> "Weighted":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def worth(self, size: float) -> "Weighted":
        """As so many effective points, if they are more."""
        return self._replace(weights=self.weights * min(size / self.weights.sum(), 1))

    def ends(self, share: float) -> list["Weighted"]:
        """This share of the density at either end of its thinnest ridge, by the coordinate that the others fix best."""
        z = deviates(self.u, np.zeros(1))
        covariance = np.atleast_2d(np.cov(z.T, aweights=self.weights, bias=True)) + 1e-14 * np.eye(z.shape[1])
        along = z[:, np.argmax(covariance.diagonal() * np.linalg.inv(covariance).diagonal())]
        low, high = np.quantile(along, [share, 1 - share], weights=self.weights, method="inverted_cdf")
        return [Weighted(*(column[is_beyond] for column in self)) for is_beyond in (along < low, along > high)]

    def some(self, count: int, rng: np.random.Generator) -> NDArray:
        return self.u[rng.choice(len(self.u), count, p=self.weights / self.weights.sum())]


class Draws:
    def __init__(self) -> None:
        self.proposals: list[Proposal] = []
        self.batches: list[Integrals] = []
        self.u = np.empty((0, 0))
        self.log_l = np.empty(0)
        self.log_density = np.empty(0)  # ln Σ n q, over the proposals q and their numbers n of draws.

    @classmethod
    def joined(cls, first: "Draws", second: "Draws") -> "Draws":
        """Two streams' draws, each under its own stream's proposals. No more may be added."""
        both = cls()
        both.batches = first.batches + second.batches
        both.u = np.vstack([first.u, second.u])
        both.log_l = np.append(first.log_l, second.log_l)
        both.log_density = np.append(first.log_density, second.log_density) + math.log(2)
        return both

    def __len__(self) -> int:
        return self.log_l.size

    def add(self, proposal: Proposal, u: NDArray, integrals: Integrals, beta: float = 1.0) -> None:
        """`beta` is the lowest power of the likelihood for which the weights must stay right."""
        is_first = not self.proposals
        if not is_first:
            matter = _within_reach(self.log_weights(beta))
            added = proposal.log_density(self.u[matter]) + math.log(proposal.size)
            self.log_density[matter] = np.logaddexp(self.log_density[matter], added)
        own = proposal.log_density(u) + math.log(proposal.size)
        log_l = integrals.log_l.clip(-1e100)
        matter = _within_reach(beta * log_l - own)
        for earlier in self.proposals:
            own[matter] = np.logaddexp(own[matter], earlier.log_density(u[matter]) + math.log(earlier.size))
        self.proposals.append(proposal)
        self.batches.append(integrals)
        self.u = u if is_first else np.vstack([self.u, u])
        self.log_l = np.append(self.log_l, log_l)
        self.log_density = np.append(self.log_density, own)

    def replace(self, rows: NDArray, integrals: Integrals) -> None:
        """Take these for the integrals of some draws."""
        self.batches = [Integrals.joined(self.batches)]
        for old, new in zip(self.batches[0], integrals, strict=True):
            old[rows] = new
        self.log_l[rows] = integrals.log_l.clip(-1e100)

    def log_weights(self, beta: float = 1.0) -> NDArray:
        """They sum to an estimate of ∫ L^β prior."""
        return beta * self.log_l - self.log_density

    def weights(self, beta: float = 1.0) -> NDArray:
        return scipy.special.softmax(self.log_weights(beta))

    def capped_weights(self, beta: float = 1.0) -> NDArray:
        """With the heaviest weights cut down, as by Ionides (2008), so that one lucky draw does not void the rest."""
        weights = self.weights(beta)
        for _ in range(3):
            weights = np.minimum(weights, weights.sum() / math.sqrt(min(len(self), 100 * effective_size(weights))))
        return weights

    def weighted(self, beta: float = 1.0) -> Weighted:
        weights = self.capped_weights(beta)
        kept = weights > 1e-6 * weights.max()
        directions = np.concatenate([batch.draws["direction"] for batch in self.batches])
        return Weighted(self.u[kept], weights[kept] * weights.sum() / np.sum(weights**2), directions[kept])


def _within_reach(log_weights: NDArray) -> NDArray:
    return log_weights > log_weights.max() - _NEGLIGIBLE


def effective_size(weights: NDArray) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))
