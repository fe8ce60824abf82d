"""The full likelihood as one would write it in NumPy: the baseline that owes nothing to roq_burst."""

from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray


class NumpyLikelihood:
    """<s|h> - <h|h> / 2 of the sine-Gaussian over every bin. What depends on the data alone is computed once."""

    names = ("alpha", "f0", "tc", "amplitude")

    def __init__(self, f: NDArray, data: NDArray, psd: ArrayLike = 1.0) -> None:
        self.f = f
        self.weights = 4 * (f[1] - f[0]) / np.broadcast_to(psd, f.shape)
        self.weighted_data = self.weights * data

    def __call__(self, theta: Any) -> float:
        alpha, f0, tc, amplitude = theta
        width = 2 * (np.pi * alpha) ** 2
        shape = np.exp(-width * (self.f - f0) ** 2) * np.expm1(-4 * width * f0 * self.f)
        h = 1j * amplitude * alpha * np.sqrt(np.pi / 2) * shape * np.exp(-2j * np.pi * tc * self.f)
        return float(np.vdot(self.weighted_data, h).real - 0.5 * np.vdot(h, self.weights * h).real)


def in_sampler(function: Any, twin: Any) -> SimpleNamespace:
    """Let `metropolis` call a Python function of theta, with the names and the Fisher matrix of `twin`.

    The result's `calls` counts the evaluations. It carries the twin's state, unread, so that both run in the
    very same compiled loop.
    """
    like = SimpleNamespace(names=twin.names, state=twin.state, fisher=twin.fisher, calls=0)

    def counted(theta: NDArray) -> float:
        like.calls += 1
        return function(theta)

    def kernel(theta: NDArray, state: Any) -> float:
        with numba.objmode(value="float64"):
            value = counted(theta)
        return value

    like.kernel = numba.njit(kernel)
    return like
