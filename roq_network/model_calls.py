"""Calling a model from Python and from compiled code. What is compiled here holds the model, and cannot be cached."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

from .kernels.extrinsic import DRAW, SEEN
from .kernels.histograms import from_coordinates
from .kernels.integral import integrate
from .kernels.network import Network, log_likelihood, parts_of


def parameters_of(model: Any) -> dict[str, inspect.Parameter]:
    """A model's named parameters, after f."""
    rb._require(callable(model), f"the model must be a function model(f, p1, p2, ...), not {model!r}")
    after_f = list(inspect.signature(model).parameters.values())[1:]
    return {p.name: p for p in after_f if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def is_on_grid(model: Any) -> bool:
    """Whether it makes every bin, whichever it is asked for. Such a model is dear, however few the nodes."""
    return bool(getattr(model.function, "grid", None))


class Harmonics:
    """Several models as one, of which each takes the frequencies from one of `starts` to the next."""

    is_compiled = False

    def __init__(self, models: Sequence[Any], starts: NDArray) -> None:
        self.models = models
        self.starts = starts
        self.names = models[0].names

    def rows_of_many(self, f: NDArray, points: NDArray) -> NDArray:
        stretches = zip(self.models, np.split(f, self.starts[1:-1]), strict=True)
        return np.concatenate([rows_of_many(model, own, points) for model, own in stretches], axis=2)

    def call(self, f: NDArray, point: NDArray) -> NDArray:
        return self.rows_of_many(f, point[None, : len(self.names)])[0]


def rows_at(model: Any, f: NDArray, point: NDArray) -> NDArray:
    """The model's one or two polarisations, as rows."""
    return np.array(model.call(f.copy(), point.copy()), complex, order="C", ndmin=2)  # A model may write to f.


def rows_of_many(model: Any, f: NDArray, points: NDArray) -> NDArray:
    """Shaped (points, polarisations, frequencies)."""
    if isinstance(model, Harmonics):
        return model.rows_of_many(f, points)
    if hasattr(model.function, "at_many"):
        rows = model.function.at_many(f.copy(), dict(zip(model.names, points.T.copy(), strict=True)))
    else:
        rows = np.array([rows_at(model, f, point) for point in points])
    rb._require(rows.shape[2:] == f.shape, "the model must return one value for each frequency")
    if not (is_finite := np.isfinite(rows).all(axis=(1, 2))).all():
        point = rb._describe(model.names, points[is_finite.argmin()])
        raise ValueError(f"the model {model.label} returned NaN or infinity at {point}")
    return rows


def rows_of_task(model: Any, task: tuple[NDArray, NDArray]) -> NDArray:
    """`rows_of_many` for a worker, which takes the frequencies and the points as one."""
    return rows_of_many(model, *task)


def rows_at_nodes(model: Any, frequencies: NDArray, counts: NDArray, task: tuple[NDArray, NDArray]) -> NDArray:
    """For some points and their parts: the rows at each part's frequencies, filled out with zeros."""
    points, parts = task
    values = None
    for part in np.unique(parts):
        distinct, places = np.unique(points[parts == part], axis=0, return_inverse=True)
        rows = rows_of_many(model, frequencies[part, : counts[part]], distinct)
        if values is None:
            values = np.zeros((len(points), rows.shape[1], frequencies.shape[1]), complex)
        values[parts == part, :, : counts[part]] = rows[places.ravel()]
    assert values is not None
    return values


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

    return rb._through_python(in_python, numba.complex128[:, ::1])


@functools.lru_cache(maxsize=32)
def network_kernel(rows: Any) -> Any:
    """The compiled likelihood of a model. It is NaN in a part that was refused."""

    def kernel(theta: NDArray, packed: Any) -> float:
        network = Network(*packed)
        penalty = rb.range_penalty(theta, network.limits)
        if penalty != 0:
            return penalty
        part = parts_of(theta.reshape(1, -1), packed)[0]
        if part < 0:
            return math.nan
        return log_likelihood(theta, part, rows(network.frequencies[part, : network.counts[part]], theta), packed)

    return njit(kernel, error_model="numpy")


def python_kernel(log_l: Callable[[NDArray], float]) -> Any:
    """A kernel that calls back into Python."""

    in_python = rb._through_python(log_l, numba.float64)
    return njit(lambda theta, packed: in_python(theta))


@functools.lru_cache(maxsize=32)
def marginal_kernel(rows: Any) -> Any:
    """The compiled marginal likelihood of a model, at a place in the samplers' coordinates."""

    def kernel(place: NDArray, state: Any) -> float:
        packed, intrinsic, extrinsic = state
        network = Network(*packed)
        point = from_coordinates(place, intrinsic)
        parts = parts_of(point.reshape(1, -1), packed)
        if parts[0] < 0:
            return math.nan
        values = rows(network.frequencies[parts[0], : network.counts[parts[0]]], point)
        detectors = len(network.tensors)
        given = parts, values.reshape(1, len(values), -1), np.ones((1, 0, 0), np.complex128), place.reshape(1, -1)
        found = np.zeros((1, 1), DRAW), np.zeros((1, 1, detectors), SEEN), np.zeros((1, detectors))
        integrate(*given, np.zeros(1, np.int64), packed, extrinsic, *found)
        return found[0][0, 0].log_l

    return njit(kernel, error_model="numpy")
