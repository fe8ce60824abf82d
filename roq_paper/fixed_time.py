"""The paper's way with arrival times: weights made for tc = 0, and the waveform shifted at the nodes."""

import math

import numba
import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

_LANES = 16  # Nodes are padded to a multiple of this, so that the loop vectorises to its end.


def weights(rule: rb.Rule, data: NDArray) -> NDArray:
    """w such that <s|h> = Re sum_k w_k h(F_k), for S = 1. These are four times the paper's omega."""
    return rule.linear.matrix @ (4 * (rule.f[1] - rule.f[0]) * data.conj())


@numba.njit(error_model="numpy", fastmath={"contract"})
def _kernel(theta: NDArray, state: NDArray) -> float:
    """log L for h = -i height [G(f - f0) - G(f + f0)] exp(-2 pi i f tc). The state's rows are F, Re w, Im w."""
    alpha, f0, tc, amplitude = theta[0], theta[1], theta[2], theta[3]
    width, terms = -2 * (math.pi * alpha) ** 2, np.empty(state.shape[1])
    for k in range(terms.size):
        f = state[0, k]
        sin, cos = rb.fast_sincos(2 * math.pi * tc * f)
        shape = rb.fast_exp(width * (f - f0) ** 2) - rb.fast_exp(width * (f + f0) ** 2)
        terms[k] = shape * (state[2, k] * cos - state[1, k] * sin)
    power = -alpha * math.sqrt(math.pi) * math.expm1(-((2 * math.pi * f0 * alpha) ** 2))
    return amplitude * (alpha * math.sqrt(math.pi / 2) * terms.sum() - 0.5 * amplitude * power)


class FixedTimeLikelihood:
    """The sine-Gaussian's likelihood by the tc = 0 rule, for S = 1. It is accurate only near tc = 0."""

    names = ("alpha", "f0", "tc", "amplitude")

    def __init__(self, rule: rb.Rule, data: NDArray) -> None:
        w = weights(rule, data)
        self.kernel = _kernel
        self.state = np.pad([rule.nodes, w.real, w.imag], ((0, 0), (0, -w.size % _LANES)))
        self.fisher = rb.FullLikelihood(rb.sine_gaussian, rule.f, data).fisher

    def __call__(self, thetas: NDArray) -> NDArray:
        return np.array([self.kernel(theta, self.state) for theta in np.ascontiguousarray(thetas, float)])
