"""Spectroscopy: two modes of a ringdown, each with a free amplitude and phase."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

F = np.arange(20.0, 1025.0)
PSD = 1e-47 * (1 + (40 / F) ** 4 + (F / 400) ** 2)
PRIOR = {
    "f_1": (200, 300),
    "tau_1": (0.002, 0.008),
    "f_2": (330, 480),
    "tau_2": (0.002, 0.008),
    "tc": (0.49, 0.51),
    "scale": (1e-21, 1e-19, "log"),
}
TRUTH = {"f_1": 250, "tau_1": 0.004, "f_2": 400, "tau_2": 0.004, "tc": 0.5, "scale": 3e-21}
AMPLITUDES = [3e-21, 1e-21, -1e-21, 1.5e-21]


@njit
def two_modes(f: NDArray, f_1: float, tau_1: float, f_2: float, tau_2: float) -> NDArray:
    """exp(-t / tau) times a cosine and times a sine, for each mode."""
    h = np.empty((4, f.size), np.complex128)
    for mode, (frequency, tau) in enumerate(((f_1, tau_1), (f_2, tau_2))):
        omega = 2 * np.pi * frequency
        for k in range(f.size):
            s = 1 / tau + 2j * np.pi * f[k]
            response = 1 / (s * s + omega * omega)
            h[2 * mode, k] = s * response
            h[2 * mode + 1, k] = omega * response
    return h


def observe(truth: dict[str, float], amplitudes: list[float], seed: int) -> NDArray:
    *shape, tc, _ = truth.values()
    signal = np.array(amplitudes) @ two_modes.py_func(F, *shape) * np.exp(-2j * np.pi * F * tc)
    return signal + rb.gaussian_noise(F, PSD, seed)


def measure() -> tuple[rb.SumLikelihood, rb.Chain]:
    rule = rb.build_rule(two_modes, F, PRIOR)
    like = rb.SumLikelihood(rule, observe(TRUTH, AMPLITUDES, 0), PSD, bounds=PRIOR)
    return like, rb.metropolis(like, PRIOR, effective_samples=1000, seed=1)


if __name__ == "__main__":
    like, chain = measure()
    print(chain.summary())
    a = like.amplitudes(chain, seed=0)
    ratio = np.hypot(a[:, 2], a[:, 3]) / np.hypot(a[:, 0], a[:, 1])
    print(f"second mode over the first: {ratio.mean():.2f} +/- {ratio.std():.2f}")
    print(f"largest difference from the closed form on all bins: {np.abs(like.compare(chain)).max():.1e}")
