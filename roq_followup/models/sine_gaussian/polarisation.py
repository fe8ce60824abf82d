"""Between hrss, phase, ellipticity and polarisation angle, and the four amplitudes that a signal is linear in.

With a Gaussian envelope g for which ∫g² dt = 2, and at polarisation angle zero,

    h₊ = a[0, 0] g cos ωt + a[0, 1] g sin ωt,    h× = a[1, 0] g cos ωt + a[1, 1] g sin ωt.

The physical parameters are those of LAL's `SimBurstSineGaussian`: h₊ ∝ g cos(ωt - phase) and
h× ∝ g sin(ωt - phase), turned by psi. The ellipticity is the ratio of their root-sum-squares, with a sign.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from roq_network.kernels.polarisation import ellipse


def _norms(q: NDArray, phase: NDArray) -> NDArray:
    """Root-sum-squares of g cos(ωt - phase) and g sin(ωt - phase)."""
    excess = np.cos(2 * phase) * np.exp(-(q**2))
    return np.sqrt(np.stack([1 + excess, 1 - excess], axis=-1))


def to_amplitudes(p: Mapping[str, NDArray]) -> NDArray:
    """The amplitudes, shaped (n, 2, 2), of n sets of physical parameters."""
    plus = p["hrss"] / np.hypot(1, p["ellipticity"])
    major, minor = np.stack([plus, plus * p["ellipticity"]]) / _norms(p["q"], p["phase"]).T
    wave = np.transpose(ellipse(major, minor, np.sin(2 * p["psi"]), np.cos(2 * p["psi"])) * np.exp(-1j * p["phase"]))
    return np.stack([wave.real, -wave.imag], axis=-1)


def from_amplitudes(a: NDArray, q: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
    """The inverse of `to_amplitudes`. (psi + π/2, phase + π) is the same wave, so `rng` picks one."""
    right = (a[:, 0, 0] + a[:, 1, 1] + 1j * (a[:, 1, 0] - a[:, 0, 1])) / 2
    left = (a[:, 0, 0] - a[:, 1, 1] + 1j * (a[:, 1, 0] + a[:, 0, 1])) / 2
    psi, phase = (np.angle(left) + np.angle(right)) / 4, (np.angle(left) - np.angle(right)) / 2
    plus, cross = _norms(q, phase).T * [abs(right) + abs(left), abs(right) - abs(left)]
    # At low Q the axis with the higher peak can hold the less energy: a quarter turn exchanges them.
    exchange = abs(cross) > plus
    turn = np.pi / 2 * exchange + np.pi * rng.integers(2, size=len(q))
    return {
        "hrss": np.hypot(plus, cross),
        "phase": (phase + turn * np.where(cross < 0, -1, 1)) % (2 * np.pi),
        "ellipticity": np.where(exchange, plus, cross) / np.where(exchange, cross, plus),
        "psi": (psi + turn / 2) % np.pi,
    }


def draw_amplitudes(scale: NDArray, rng: np.random.Generator) -> NDArray:
    """Draws from the prior: independent Gaussians, whose hrss has the root mean square `scale`."""
    return rng.standard_normal((len(scale), 2, 2)) * scale[:, None, None] / 2
