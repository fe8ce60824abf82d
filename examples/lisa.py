"""Massive black holes in LISA's channels A and E. Distance, inclination, polarisation and phase are four amplitudes.

The waveform is the inspiral to 1.5 post-Newtonian order, and the response is that of long waves (Cutler 1998).
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

SUN, AU, GPC, YEAR = 4.925491e-6, 499.005, 1.029271e17, 3.155815e7  # In seconds.
DURATION = 2.0**21
F = np.arange(560, 4000) / DURATION
PSD = 3.6e-41 * (1 + (3.2e-3 / F) ** 4)  # Of the strain in each channel.
MERGER = DURATION - 1e5
PRIOR = {
    "chirp_mass": (2.995e5, 3.005e5),
    "eta": (0.19, 0.23),
    "longitude": (0, 2 * math.pi, "periodic"),
    "sin_latitude": (-1, 1),
    "tc": (MERGER - 1500, MERGER + 1500),
    "scale": 0.05,  # In 1 / Gpc. The physical prior takes its place afterwards.
}
TRUTH = {"chirp_mass": 3e5, "eta": 0.21, "longitude": 1.0, "sin_latitude": 0.5, "tc": MERGER, "scale": 0.05}
DISTANCE, COS_INCLINATION, PSI, PHASE = 25.0, 0.1, 0.6, 1.0


@njit
def lisa_binary(f: NDArray, chirp_mass: float, eta: float, longitude: float, sin_latitude: float) -> NDArray:
    """In each channel F+ h, Fx h, and the same a quarter of a cycle later. tc is the merger's arrival at LISA."""
    mass = SUN * chirp_mass
    cos_latitude = math.sqrt(1 - sin_latitude**2)
    h = np.empty((2, 4, f.size), np.complex128)
    for k in range(f.size):
        x = np.cbrt(np.pi * mass * f[k])
        v = x / eta**0.2
        phase = 3 / (128 * x**5) * (1 + (3715 / 756 + 55 / 9 * eta) * v**2 - 16 * np.pi * v**3)
        orbit = -2 * np.pi / YEAR * 5 * mass / (256 * x**8)  # LISA's longitude when it sees f. It is 0 at the merger.
        sin, cos = rb.fast_sincos(longitude - orbit)
        phase -= 2 * np.pi * f[k] * AU * cos_latitude * (cos - math.cos(longitude))

        # The wave's axes u + i v, along two axes of LISA's plane. That is tilted by 60 degrees, and turns once a year.
        outwards = complex(sin, -sin_latitude * cos) / 2 + 1j * math.sqrt(3) / 2 * cos_latitude
        forwards = complex(-cos, -sin_latitude * sin)
        sin, cos = rb.fast_sincos(orbit)
        m_x, m_y = cos * outwards - sin * forwards, sin * outwards + cos * forwards

        sin, cos = rb.fast_sincos(phase)
        wave = math.sqrt(5 * np.pi / 24) * mass**2 / GPC / (x**3 * math.sqrt(x)) * complex(cos, -sin)
        for channel, pattern in enumerate(((m_x**2 - m_y**2) / 2, m_x * m_y)):
            h[channel, 0, k] = math.sqrt(3) / 2 * pattern.real * wave
            h[channel, 1, k] = math.sqrt(3) / 2 * pattern.imag * wave
            h[channel, 2, k] = -1j * h[channel, 0, k]
            h[channel, 3, k] = -1j * h[channel, 1, k]
    return h


def amplitudes_of(distance: float, cos_inclination: float, psi: float, phase: float) -> NDArray:
    """Those of Jaranowski, Królak and Schutz (1998)."""
    plus, cross = (1 + cos_inclination**2) / 2, cos_inclination
    by_pattern = np.array([complex(plus * math.cos(2 * psi), cross * math.sin(2 * psi))])
    by_pattern = np.append(by_pattern, complex(plus * math.sin(2 * psi), -cross * math.cos(2 * psi)))
    turned = by_pattern * np.exp(1j * phase) / distance
    return np.append(turned.real, -turned.imag)


def reweighted(a: NDArray, scale: float) -> tuple[NDArray, NDArray, NDArray]:
    """Distance, cos(inclination) and weights, for sources that are isotropic and uniform in volume.

    The weight is the physical prior's density in a over the normal one's. With A = 1 / distance and c the cosine,
    d⁴a ∝ A³ (1 - c²)³ dA dc dpsi dphase, and the physical prior is A⁻⁴ dA dc dpsi dphase.
    """
    right = np.hypot(a[:, 0] + a[:, 3], a[:, 1] - a[:, 2]) ** 0.5  # sqrt(A / 2) (1 + c)
    left = np.hypot(a[:, 0] - a[:, 3], a[:, 1] + a[:, 2]) ** 0.5  # sqrt(A / 2) (1 - c)
    amplitude, cosine = (right + left) ** 2 / 2, (right - left) / (right + left)
    weights = amplitude**-7 * (1 - cosine**2) ** -3 * np.exp(np.sum(a**2, axis=1) / (2 * scale**2))
    return 1 / amplitude, cosine, weights / weights.sum()


def observe() -> NDArray:
    *shape, tc, _ = TRUTH.values()
    signal = amplitudes_of(DISTANCE, COS_INCLINATION, PSI, PHASE) @ lisa_binary(F, *shape)
    noise = [rb.gaussian_noise(F, PSD, seed) for seed in (0, 1)]
    return signal * np.exp(-2j * np.pi * F * tc) + noise


def measure() -> tuple[rb.SumLikelihood, rb.Chain]:
    rule = rb.build_rule(lisa_binary, F, PRIOR, tol=1e-15, training=1000, validation=2000)  # The PSD is steep.
    like = rb.SumLikelihood(rule, observe(), PSD, bounds=PRIOR)
    return like, rb.metropolis(like, PRIOR, effective_samples=1000, seed=1)


if __name__ == "__main__":
    like, chain = measure()
    print(chain.summary())
    points = np.column_stack([chain[name] for name in like.names])
    draws = like.amplitudes(np.tile(points, (20, 1)), seed=0)  # Few draws are nearly face-on, and they weigh most.
    distance, cosine, weights = reweighted(draws, TRUTH["scale"])
    for name, values in (("distance in Gpc", distance), ("cosine of the inclination", cosine)):
        print(f"{name}: {weights @ values:.3g} +/- {np.sqrt(np.cov(values, aweights=weights)):.2g}")
    print(f"the weights are worth so many samples: {1 / np.sum(weights**2):.0f}")
    print(f"largest difference from the closed form on all bins: {np.abs(like.compare(chain)).max():.1e}")
