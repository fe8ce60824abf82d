"""The path of the temperatures, from a prior that is flatter in ρ to the posterior.

A loud burst can be built of wavelets in many ways. To pass from one to another, a walker must for a while hold a loud
wavelet that it does not need. The prior's ρ⁻³ forbids that however hot the likelihood, so it is tempered too. With p
the prior, the rung β samples

    (L T)^β p / T,    T = Π_k t(ρ_k),    t(ρ) = c / ρ².

So p / T is log-uniform in each ρ, and c makes it a probability. The evidence is that of L T under p / T.
"""

import math

import numpy as np

import roq_burst as rb
from roq_network.kernels.compiling import step

from .constants import MIN_SNR, SNR_INDEX
from .state import Record, State

LEAST_BETA = 1e-9  # It stands for zero, where the formulae below divide by β.


def log_tilt_norm(max_snr: float) -> float:
    """ln c, where c is the prior's mean of ρ²."""
    power = SNR_INDEX - 1
    return math.log(power * math.log(max_snr / MIN_SNR) / (MIN_SNR**-power - max_snr**-power))


@step()
def log_tilt(problem: Record, snr: float) -> float:
    """ln t(ρ)."""
    return problem.log_tilt_norm - (SNR_INDEX - 1) * math.log(snr)


@step()
def log_tempered(state: State) -> float:
    """ln L T of a walker."""
    walker = state.walker
    total = walker.log_l
    for k in range(walker.count):
        total += log_tilt(state.problem, state.wavelets[walker.order[k]].snr)
    return total


@step()
def draw_snr(problem: Record, rng: np.random.Generator, beta: float) -> float:
    """A draw of ρ from t^β p / t, which is a power law."""
    power = (SNR_INDEX - 1) * max(beta, LEAST_BETA)
    within = 1 - rb.fast_exp(-power * math.log(problem.max_snr / MIN_SNR))
    return MIN_SNR * rb.fast_exp(-math.log(1 - rng.random() * within) / power)


@step()
def log_mean_tilt(problem: Record, beta: float) -> float:
    """ln of the integral of t^β p / t over ρ."""
    fall = (SNR_INDEX - 1) * max(beta, LEAST_BETA) * math.log(problem.max_snr / MIN_SNR)
    return beta * log_tilt(problem, MIN_SNR) + math.log((1 - rb.fast_exp(-fall)) / fall)
