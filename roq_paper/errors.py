"""The errors of a basis, an interpolant and a quadrature, measured on many waveforms at once."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .problem import BIN_WEIGHT, F, fixed_time_weights, interpolated

_UNIT = -1j / np.sqrt(BIN_WEIGHT)  # Turns a real row of unit length into a waveform with <h|h> = 1.


class Truncation(NamedTuple):
    """The interpolant of the first m basis vectors, and its errors for each unit-norm waveform."""

    interpolant: rb.Interpolant
    projection: NDArray  # |h - P h|^2
    interpolation: NDArray  # |h - I h|^2
    self_overlap: NDArray  # <h|h - I h>


def truncations(basis: NDArray, rows: NDArray) -> Iterator[Truncation]:
    """For m = 1, 2, ...: I h and P h both lie in the span, so all but one product is done on m coordinates."""
    coordinates = rows @ basis.T
    missed = rows - coordinates @ basis
    outside = np.einsum("ij,ij->i", missed, missed)
    for m in range(1, len(basis) + 1):
        interpolant, inside = rb.empirical_interpolation(basis[:m]), coordinates[:, :m]
        projection = outside + np.sum(coordinates[:, m:] ** 2, axis=1)
        slip = inside - rows[:, interpolant.indices] @ (interpolant.matrix @ basis[:m].T)
        yield Truncation(
            interpolant, projection, projection + np.sum(slip**2, axis=1), projection + np.sum(inside * slip, axis=1)
        )


def overlap_errors(interpolants: list[rb.Interpolant], rows: NDArray, data: NDArray) -> NDArray:
    """The largest error in <s|h> over the waveforms, for each interpolant and each row of data."""
    weighted = (_UNIT * BIN_WEIGHT * data.conj()).real.T.copy()
    exact = rows @ weighted
    return np.array([np.abs(rows[:, i.indices] @ (i.matrix @ weighted) - exact).max(axis=0) for i in interpolants])


def time_errors(rule: rb.Rule, rows: NDArray, data: NDArray, times: NDArray) -> dict[str, NDArray]:
    """The largest error in <s|h> over the waveforms at each tc, for both ways of using a rule."""
    like = interpolated(rule, data)
    shifts = np.exp(-2j * np.pi * np.outer(F, times))
    exact = rows @ (_UNIT * BIN_WEIGHT * data.conj()[:, None] * shifts).real.copy()
    weights = {
        "fixed_time": fixed_time_weights(rule, data)[:, None] * shifts[rule.linear.indices],
        "interpolated": np.transpose([like.weights_at(tc) for tc in times]),
    }
    at_nodes = rows[:, rule.linear.indices]
    return {name: np.abs(at_nodes @ (_UNIT * w).real - exact).max(axis=0) for name, w in weights.items()}


def phase_errors(basis: NDArray, points: NDArray) -> NDArray:
    """The squared projection errors of unit-norm waveforms a quarter of a cycle from those that made the basis."""
    rows = np.array([rb.sine_gaussian(F, alpha, f0, phase=np.pi / 2).real for alpha, f0 in points])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.sum((rows - rows @ basis.T @ basis) ** 2, axis=1)


def weight_changes(rule: rb.Rule, data: NDArray, times: NDArray) -> NDArray:
    """|w(tc) - w(0)| / |w(0)| at each tc."""
    like = interpolated(rule, data)
    first = like.weights_at(0.0)
    return np.linalg.norm([like.weights_at(tc) - first for tc in times], axis=1) / np.linalg.norm(first)


def corners(box: dict[str, tuple[float, float]]) -> NDArray:
    return np.array(list(itertools.product(*box.values())))
