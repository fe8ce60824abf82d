"""Straightening a posterior's curved ridges, so that a few ellipsoids can follow it.

From each coordinate in turn, a cubic in those that come later is taken away. Such a map has a Jacobian of 1.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_DEGREE = 3
_MOST_PREDICTORS = 7  # Of one coordinate: those that a linear fit finds most telling.
_TERM_COST = 12.0  # The gain in 2 ln L from which a term is taken. Among a hundred idle ones, none gains as much.
_POINTS_PER_TERM = 8
_MARGIN = 0.5  # Standard deviations beyond the points, from where the cubic is held constant.


class Step(NamedTuple):
    """z[target] -= Σ coefficient × the product of a term's columns. The last column is of ones."""

    target: int
    terms: NDArray  # (terms, degree)
    coefficients: NDArray


class Shear(NamedTuple):
    steps: tuple[Step, ...] = ()
    mean: NDArray = np.zeros(1)
    scale: NDArray = np.ones(1)
    low: NDArray = np.full(1, -np.inf)
    high: NDArray = np.full(1, np.inf)

    @classmethod
    def fitted(cls, z: NDArray, weights: NDArray) -> "Shear":
        """To points whose weights count effective points. The coordinate that the others fix best goes first."""
        mean = np.average(z, axis=0, weights=weights)
        scale = np.sqrt(np.average((z - mean) ** 2, axis=0, weights=weights)) + 1e-12
        standard = (z - mean) / scale
        low, high = np.quantile(standard, [0.001, 0.999], axis=0)
        shear = cls((), mean, scale, low - _MARGIN, high + _MARGIN)
        correlations = (standard.T * weights) @ standard / weights.sum() + 1e-10 * np.eye(z.shape[1])
        columns = shear._columns(z)
        steps = []
        left = list(range(z.shape[1]))
        while len(left) > 1:
            precision = np.linalg.inv(correlations[np.ix_(left, left)])
            place = int(precision.diagonal().argmax())
            partial = np.delete(precision[place] ** 2 / precision.diagonal(), place)
            target = left.pop(place)
            predictors = np.array(left)[np.argsort(-partial)[:_MOST_PREDICTORS]]
            steps.append(_curved(_fitted_step(target, z[:, target], predictors, columns, weights, _DEGREE)))
        return shear._replace(steps=tuple(step for step in steps if step.terms.size))

    @classmethod
    def whole(cls, z: NDArray, order: Sequence[int], degree: int) -> "Shear":
        """To points of equal weight. From each coordinate in this order, its whole fit to the later ones is taken."""
        shear = cls((), z.mean(axis=0), z.std(axis=0))
        columns, weights = shear._columns(z), np.ones(len(z))
        steps = [
            _fitted_step(
                target, z[:, target], np.array(order[n + 1 :], int)[:_MOST_PREDICTORS], columns, weights, degree
            )
            for n, target in enumerate(order)
        ]
        return shear._replace(steps=tuple(steps))

    def straightened(self, z: NDArray) -> NDArray:
        columns = self._columns(z)
        straight = z.copy()
        for step in self.steps:
            straight[:, step.target] -= step.coefficients @ _products(columns, step.terms)
        return straight

    def bent(self, straight: NDArray) -> NDArray:
        z = straight.copy()
        for step in reversed(self.steps):
            z[:, step.target] += step.coefficients @ _products(self._columns(z), step.terms)
        return z

    def _columns(self, z: NDArray) -> NDArray:
        return np.vstack([((z - self.mean) / self.scale).clip(self.low, self.high).T, np.ones(len(z))])


def _products(columns: NDArray, terms: NDArray) -> NDArray:
    return functools.reduce(np.multiply, (columns[factor] for factor in terms.T))


def _curved(step: Step) -> Step:
    """Without the constant and the linear terms. A covariance holds those, and goes on where the cubic is held."""
    is_curved = step.terms[:, -2] >= 0
    return Step(step.target, step.terms[is_curved], step.coefficients[is_curved])


def _fitted_step(target: int, y: NDArray, predictors: NDArray, columns: NDArray, weights: NDArray, degree: int) -> Step:
    """Least squares by forward selection, beside a constant and the linear terms."""
    terms = np.array(list(itertools.combinations_with_replacement([-1, *predictors], degree)))
    rows = np.vstack([_products(columns, terms), y]) * np.sqrt(weights)
    gram = rows @ rows.T
    left = gram.copy()  # The products of what the chosen terms leave of each row.
    chosen = []
    linear = predictors.size + 1  # They come first among the terms.
    for count in range(min(linear + int(weights.sum() / _POINTS_PER_TERM), len(terms))):
        is_new = left.diagonal()[:-1] > 1e-9 * gram.diagonal()[:-1]
        gains = np.where(is_new, left[-1, :-1] ** 2 / np.maximum(left.diagonal()[:-1], 1e-300), 0)
        best = count if count < linear else int(gains.argmax())
        if count >= linear and not weights.sum() * gains[best] > _TERM_COST * left[-1, -1]:
            break
        if is_new[best]:
            chosen.append(best)
            left -= np.outer(left[best], left[best] / left[best, best])
    coefficients = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    return Step(target, terms[chosen], coefficients)
