"""Calling a model from Python and from compiled code. What is compiled here holds the model, and cannot be cached."""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

from .kernels.extrinsic import DRAW
from .kernels.histograms import from_coordinates
from .kernels.integral import integrate
from .kernels.network import Network, log_likelihood, part_of


def rows_at(model: Any, f: NDArray, point: NDArray) -> NDArray:
    """The model's one or two polarisations, as rows."""
    return np.array(model.call(f.copy(), point.copy()), complex, order="C", ndmin=2)  # A model may write to f.


@functools.lru_cache(maxsize=1)
def remembered_rows(model: Any, f: bytes, point: bytes) -> NDArray:
    """`rows_at`, so that a move of the sky, the time or the amplitude alone does not call the model."""
    return rows_at(model, np.frombuffer(f), np.frombuffer(point))


@functools.lru_cache(maxsize=32)
def compiled_rows(model: Any, two: bool) -> Any:
    """`rows_at` for compiled code. If the model is plain Python, this calls back into it."""
    if model.is_compiled:
        call = njit(model.call)

        def one_row(f: NDArray, point: NDArray) -> NDArray:
            return call(f.copy(), point).astype(np.complex128).reshape(1, -1)

        def two_rows(f: NDArray, point: NDArray) -> NDArray:
            pair = call(f.copy(), point)
            plus, cross = pair[0], pair[1]
            if cross.size != plus.size:
                raise ValueError("the model must return one value for each frequency")
            rows = np.empty((2, plus.size), np.complex128)
            for k in range(plus.size):
                rows[0, k] = plus[k]
                rows[1, k] = cross[k]
            return rows

        return njit(two_rows if two else one_row)

    def in_python(f: NDArray, point: NDArray) -> NDArray:
        return remembered_rows(model, f.tobytes(), point[: len(model.names)].tobytes())

    def through_python(f: NDArray, point: NDArray) -> NDArray:
        with numba.objmode(rows="complex128[:, ::1]"):
            rows = in_python(f, point)
        return rows

    return njit(through_python)


@functools.lru_cache(maxsize=32)
def network_kernel(rows: Any) -> Any:
    """The compiled likelihood of a model. It is NaN in a part that was refused."""

    def kernel(theta: NDArray, packed: Any) -> float:
        network = Network(*packed)
        penalty = rb._range_penalty(theta, network.limits)
        if penalty != 0:
            return penalty
        part = part_of(theta, packed)
        if part < 0:
            return math.nan
        return log_likelihood(theta, part, rows(network.frequencies[part, : network.counts[part]], theta), packed)

    return njit(kernel, error_model="numpy")


@functools.lru_cache(maxsize=32)
def marginal_kernel(rows: Any) -> Any:
    """The compiled marginal likelihood of a model, at a place in the samplers' coordinates."""

    def kernel(place: NDArray, state: Any) -> float:
        packed, intrinsic, extrinsic = state
        network = Network(*packed)
        point = from_coordinates(place, intrinsic)
        part = part_of(point, packed)
        if part < 0:
            return math.nan
        values = rows(network.frequencies[part, : network.counts[part]], point)
        draws, peaks = np.zeros(1, DRAW), np.zeros(len(network.tensors))
        pick = place.size  # Any serves, but a constant would be compiled apart.
        integrate(part, values, place, pick, packed, extrinsic, draws, peaks)
        return draws[0].log_l

    return njit(kernel, error_model="numpy")
