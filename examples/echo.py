"""A burst and its echo, up to a second later. The delay costs no nodes."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

F = np.arange(20, 512, 0.25)
PSD = 1e-47 * (1 + (40 / F) ** 4 + (F / 400) ** 2)
PRIOR = {"f0": (80, 200), "q": (4, 12), "delay_1": (0.05, 1.0), "tc": (1.95, 2.05), "scale": (1e-22, 1e-19, "log")}


@njit
def burst_and_echo(f: NDArray, f0: float, q: float) -> tuple[NDArray, NDArray]:
    h = rb.sine_gaussian_q(f, f0, q)
    return h, h


def observe() -> NDArray:
    burst = rb.sine_gaussian_q(F, 130, 7, tc=2.0, amplitude=6e-22)
    echo = rb.sine_gaussian_q(F, 130, 7, tc=2.3, amplitude=-3e-22)
    return burst + echo + rb.gaussian_noise(F, PSD, seed=0)


def measure() -> tuple[rb.SumLikelihood, rb.Chain]:
    rule = rb.build_rule(burst_and_echo, F, PRIOR)
    like = rb.SumLikelihood(rule, observe(), PSD, bounds=PRIOR)
    return like, rb.metropolis(like, PRIOR, effective_samples=1000, seed=1)


if __name__ == "__main__":
    like, chain = measure()
    print(chain.summary())
    a = like.amplitudes(chain, seed=0)
    ratio = a[:, 1] / a[:, 0]
    print(f"echo over burst: {np.median(ratio):.2f}")
    print(f"largest difference from the closed form on all bins: {np.abs(like.compare(chain)).max():.1e}")
