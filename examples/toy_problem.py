"""The paper's problem, which most of the examples share: a sine-Gaussian in 32 s of white noise with S = 1."""

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

DURATION, RATE = 32, 64
F = np.fft.rfftfreq(DURATION * RATE, 1 / RATE)
WEIGHTS = np.where(F == 0, 2, 4) / DURATION  # <a|b> = Re sum WEIGHTS a b*
BOUNDS = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0)}
PRIOR = {**BOUNDS, "tc": (-0.5, 0.5), "amplitude": (0.1, 50.0)}
LOW, HIGH = np.transpose(list(PRIOR.values()))
TRUTH = np.array([1.0, 0.25, 0.1, 31.4])  # An SNR of 40.

_noise = np.random.default_rng(1).normal(scale=np.sqrt(RATE / 2), size=DURATION * RATE)
DATA = rb.sine_gaussian(F, *TRUTH) + np.fft.rfft(_noise) / RATE


def likelihood() -> rb.ROQLikelihood:
    return rb.ROQLikelihood(rb.build_rule(rb.sine_gaussian, F, BOUNDS), DATA, tc_range=PRIOR["tc"])


def templates(count: int = 500) -> NDArray:
    """Random points of the prior, each with the amplitude that gives it an SNR of 10."""
    points = np.random.default_rng(2).uniform(LOW, HIGH, (count, len(PRIOR)))
    points[:, 3] = [10 / np.sqrt(rb.sine_gaussian_norm(alpha, f0)) for alpha, f0 in points[:, :2]]
    return points


def print_posterior(samples: NDArray) -> None:
    for name, column in zip(PRIOR, samples.T, strict=True):
        print(f"{name}: {column.mean():.4f} +/- {column.std():.4f}")
