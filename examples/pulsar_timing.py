"""A burst in a pulsar's timing residuals, on uneven times and in red noise, from Part I of roq_burst.py alone.

With the noise's covariance C, log L = s C^-1 h - h C^-1 h / 2. The first term is a quadrature whose data are C^-1 s.
The second is a quadratic form in the waveform at the same nodes. Times are in years, and residuals in microseconds.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

TIMES = np.sort(np.random.default_rng(0).uniform(0, 15, 1500))
TRUTH = {"width": 0.5, "f0": 1.0, "tc": 8.0, "amplitude": 2.0}
PRIOR = {"width": (0.25, 1.0), "f0": (0.5, 1.5), "tc": (7.0, 9.0), "amplitude": (0.0, 5.0)}


@njit
def burst(t: NDArray, theta: NDArray) -> NDArray:
    width, f0, tc, amplitude = theta
    return amplitude * np.exp(-0.5 * ((t - tc) / width) ** 2) * np.sin(2 * np.pi * f0 * (t - tc))


def covariance() -> NDArray:
    """White noise of 1 microsecond, and red noise whose power falls as f^(-13/3), in 30 harmonics of the span."""
    f = np.arange(1, 31) / 15
    modes = 3 * (15 * f) ** (-13 / 6) * np.exp(2j * np.pi * np.outer(TIMES, f))
    return np.eye(TIMES.size) + (modes @ modes.conj().T).real


@njit
def log_likelihood(theta: NDArray, state: Any) -> float:
    nodes, weights, norm_matrix = state
    h = burst(nodes, theta)
    return weights @ h - h @ norm_matrix @ h / 2


def likelihood(residuals: NDArray, inverse: NDArray) -> SimpleNamespace:
    low, high = np.transpose(list(PRIOR.values()))
    training = [burst(TIMES, theta) for theta in np.random.default_rng(1).uniform(low, high, (3000, 4))]
    interpolant = rb.empirical_interpolation(rb.greedy_basis(training, tol=1e-12).basis)
    weights = rb.roq_weights(interpolant, inverse @ residuals)
    norm_matrix = rb.roq_weights(interpolant, interpolant.matrix @ inverse)

    def fisher(theta: NDArray) -> NDArray:
        slopes = np.array([burst(TIMES, theta + step) - burst(TIMES, theta) for step in 1e-6 * np.eye(4)]) / 1e-6
        return slopes @ inverse @ slopes.T

    state = (TIMES[interpolant.indices], weights, norm_matrix)
    return SimpleNamespace(names=tuple(PRIOR), bounds=PRIOR, kernel=log_likelihood, state=state, fisher=fisher)


def main() -> None:
    noise_covariance = covariance()
    noise = np.linalg.cholesky(noise_covariance) @ np.random.default_rng(2).standard_normal(TIMES.size)
    residuals = burst(TIMES, np.array(list(TRUTH.values()))) + noise
    inverse = np.linalg.inv(noise_covariance)
    like = likelihood(residuals, inverse)
    print(f"nodes: {like.state[0].size} of {TIMES.size} times")

    samples = rb.fisher_metropolis(like, PRIOR, steps=100_000, seed=1, start=TRUTH)
    for name, column in samples.items():
        print(f"{name}: {column.mean():.4f} +/- {column.std():.4f} (injected {TRUTH[name]})")

    errors = []
    for theta in np.column_stack(list(samples.values()))[::1000]:
        h = burst(TIMES, theta)
        errors.append(like.kernel(theta, like.state) - (residuals - h / 2) @ inverse @ h)
    print(f"largest error in log L at the samples: {np.abs(errors).max():.2g}")


if __name__ == "__main__":
    main()
