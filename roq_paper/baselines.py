"""The full likelihood, the ROQ and the sampler as one would write them in NumPy. None is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def waveform(f: NDArray, theta: Any) -> NDArray:
    alpha, f0, tc, amplitude = theta
    width = 2 * (np.pi * alpha) ** 2
    shape = np.exp(-width * (f - f0) ** 2) * np.expm1(-4 * width * f0 * f)
    return 1j * amplitude * alpha * np.sqrt(np.pi / 2) * shape * np.exp(-2j * np.pi * tc * f)


class NumpyLikelihood:
    """<s|h> - <h|h> / 2 of the sine-Gaussian over every bin. What depends on the data alone is computed once."""

    names = ("alpha", "f0", "tc", "amplitude")

    def __init__(self, f: NDArray, data: NDArray, psd: ArrayLike = 1.0) -> None:
        self.f = f
        self.weights = 4 * (f[1] - f[0]) / np.broadcast_to(psd, f.shape)
        self.weighted_data = self.weights * data

    def __call__(self, theta: Any) -> float:
        h = waveform(self.f, theta)
        return float(np.vdot(self.weighted_data, h).real - 0.5 * np.vdot(h, self.weights * h).real)


class NumpyROQ:
    """The same for S = 1 by the paper's quadrature: its weights for tc = 0, and its closed form of <h|h>."""

    def __init__(self, nodes: NDArray, weights: NDArray) -> None:
        self.nodes = nodes
        self.weights = weights

    def __call__(self, theta: Any) -> float:
        alpha, f0, _, amplitude = theta
        h_h = -(amplitude**2) * alpha * math.sqrt(math.pi) * math.expm1(-((2 * math.pi * f0 * alpha) ** 2))
        return float((self.weights @ waveform(self.nodes, theta)).real - 0.5 * h_h)


def numpy_chain(
    log_l: Callable[[Any], float], start: NDArray, covariance: NDArray, limits: NDArray, seed: int
) -> Iterator[NDArray]:
    """The paper's sampler, a step at a time and for ever, under a prior that is uniform within the limits."""
    rng, factor = np.random.default_rng(seed), np.linalg.cholesky(covariance)
    ranges = limits.tolist()
    x, log_l_x = start, log_l(start)
    while True:  # The random numbers are drawn in blocks, so that nearly all of the time is the likelihood's.
        for jump, log_r in zip(rng.standard_normal((1000, x.size)) @ factor.T, np.log(rng.random(1000)), strict=True):
            y = x + jump
            values = y.tolist()
            if all(low <= value <= high for value, (low, high) in zip(values, ranges, strict=True)):
                log_l_y = log_l(values)
                if log_r < log_l_y - log_l_x:
                    x, log_l_x = y, log_l_y
            yield x
