"""A compiled model of your own: the TaylorF2 chirp of two compact stars without spin.

python examples/inspiral.py [SECONDS]    # The segment's length: 64 by default.
"""

import math
import sys

import numba
import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

SUN = 4.925490947641267e-6  # G M / c^3, in seconds.
MEGAPARSEC = 3.085677581491367e22 / 299_792_458  # In seconds.
BOUNDS = {"chirp_mass": (2.15, 2.25), "mass_ratio": (0.5, 1.0), "phase": (0.0, 2 * math.pi)}


@numba.njit(error_model="numpy", fastmath={"contract"})  # Python's check for division by zero stops vectorising.
def taylor_f2(f: NDArray, chirp_mass: float, mass_ratio: float, phase: float) -> NDArray:
    """The plus polarisation, face on at 1 Mpc, with the phase to 3.5PN order. Masses are in suns, and f > 0.

    The chirp is not cut off at the last stable orbit: an edge that moves with the masses needs many nodes.
    """
    pi, eta = math.pi, mass_ratio / (1 + mass_ratio) ** 2
    mass = SUN * chirp_mass * eta**-0.6
    c2 = 3715 / 756 + 55 / 9 * eta
    c3 = -16 * pi
    c4 = 15293365 / 508032 + 27145 / 504 * eta + 3085 / 72 * eta**2
    c5 = pi * (38645 / 756 - 65 / 9 * eta)
    c6 = 11583231236531 / 4694215680 - 640 / 3 * pi**2 - 6848 / 21 * (np.euler_gamma + math.log(4))
    c6 += (2255 / 12 * pi**2 - 15737765635 / 3048192) * eta + 76055 / 1728 * eta**2 - 127825 / 1296 * eta**3
    c7 = pi * (77096675 / 254016 + 378515 / 1512 * eta - 74045 / 756 * eta**2)
    height = -math.sqrt(5 / 24 * pi * eta) * mass**2 / MEGAPARSEC

    logs = np.log(pi * mass * f) / 3  # The logarithm does not vectorise, so it stays out of the loop.
    parts = np.empty(2 * f.size)
    for k in range(f.size):
        log_v, root = logs[k], rb.fast_exp(-0.5 * logs[k])
        v = 1 / (root * root)  # The orbital speed.
        late = c5 * (1 + 3 * log_v) + v * (c6 - 6848 / 21 * log_v + v * c7)
        series = 1 + v * v * (c2 + v * (c3 + v * (c4 + v * late)))
        sin, cos = rb.fast_sincos(3 / (128 * eta) * root**10 * series - phase - pi / 4)
        size = height * root**7
        parts[2 * k], parts[2 * k + 1] = size * cos, -size * sin
    return parts.view(np.complex128)


def problem(duration: int = 64, snr: float = 20.0) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Frequencies, data, PSD and the injected parameters. The band starts where the chirp fits the segment."""
    tc = duration - 0.25
    lowest = math.ceil(20.4 * (63.75 / tc) ** (3 / 8))  # The time left to merger goes as f^(-8/3).
    f = np.arange(lowest * duration, 1024 * duration + 1) / duration
    psd = 1.4e-47 * ((45 / f) ** 4 + 1 + (f / 800) ** 2)  # Roughly Advanced LIGO's design.
    h = taylor_f2(f, 2.2, 0.7, 1.0)
    amplitude = snr / math.sqrt(4 / duration * np.sum(np.abs(h) ** 2 / psd))  # 1 Mpc over the distance.
    noise = np.random.default_rng(1).standard_normal(2 * f.size).view(complex) * np.sqrt(psd * duration / 4)
    return f, amplitude * h * np.exp(-2j * np.pi * f * tc) + noise, psd, np.array([2.2, 0.7, 1.0, tc, amplitude])


def likelihoods(duration: int = 64) -> tuple[rb.Rule, rb.ROQLikelihood, rb.FullLikelihood, dict[str, tuple]]:
    """The rule, both likelihoods of `problem`, and a prior."""
    f, data, psd, (*_, tc, amplitude) = problem(duration)
    prior: dict[str, tuple] = {**BOUNDS, "tc": (tc - 0.02, tc + 0.02), "amplitude": (0.0, 2 * amplitude)}
    prior["phase"] += ("periodic",)
    rule = rb.build_rule(taylor_f2, f, BOUNDS)
    like = rb.ROQLikelihood(rule, data, psd, prior["tc"])
    return rule, like, rb.FullLikelihood(taylor_f2, f, data, psd), prior


def main(duration: int = 64) -> None:
    rule, like, _, prior = likelihoods(duration)
    print(f"bins: {rule.f.size}")
    print(f"nodes: {rule.all_nodes.size}")
    chain = rb.metropolis(like, prior, steps=200_000, seed=1)
    print(chain.summary())
    print(f"chirp mass: {chain.samples[:, 0].mean():.5f} +/- {chain.samples[:, 0].std():.5f}")
    print(f"largest log L: {chain.log_likelihood.max():.2f}")
    print(f"largest error in log L over the posterior: {np.abs(like.compare(chain)).max():.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
