"""The integral over a loud binary's inclination, polarisation angle, distance and phase, at a given sky and time.

These four are the complex amplitudes a of two circular polarisations, and log L = Re(z · a) - a† M a / 2 is Gaussian
in those. So the inclination and ψ are drawn as a Gaussian a implies them, which needs no more draws as the SNR grows.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .compiling import kernel, step
from .histograms import EDGE, density_at
from .integral import add_term
from .streams import new_stream, uniform
from .wave_draws import draw_amplitude, scaled_bessel

_DRAWS = 48
# The shares of the draws that are from the Gaussian, and near face-on, where the prior of a is singular. The rest are
# isotropic.
_GAUSSIAN_SHARE, _FACE_ON_SHARE = 0.625, 0.25
_BETA = 0.75  # The Gaussian is the likelihood to this power, whose tails are safely wider.


@step()
def _overlap_and_norm(z: NDArray, gram: NDArray, cos: float, psi: float) -> tuple[float, float]:
    """|z · a| and a† M a, for unit amplitude."""
    turn = complex(math.cos(2 * psi), math.sin(2 * psi))
    right, left = (1 + cos) ** 2 / 4 * turn, (1 - cos) ** 2 / 4 * turn.conjugate()
    norm = gram[0, 0].real * abs(right) ** 2 + gram[1, 1].real * abs(left) ** 2
    return abs(z[0] * right + z[1] * left), norm + 2 * (right.conjugate() * gram[0, 1] * left).real


@step()
def _complex_normal(stream: NDArray) -> complex:
    radius, angle = math.sqrt(-2 * math.log(uniform(stream))), 2 * math.pi * uniform(stream)
    return complex(radius * math.cos(angle), radius * math.sin(angle))


@step()
def _orientation(right: complex, left: complex) -> tuple[float, float]:
    """cos ι and ψ, from left / right = tan⁴(ι / 2) exp(-4iψ). Its twin at ψ + π / 2 has the opposite phase."""
    up, down = math.sqrt(abs(right)), math.sqrt(abs(left))
    ratio = right * left.conjugate()
    return (up - down) / (up + down), math.atan2(ratio.imag, ratio.real) / 4


@kernel(allocates=True)
def integrate_amplitudes(
    overlaps: NDArray, grams: NDArray, seeds: NDArray, inclinations: NDArray, amplitudes: NDArray, draws: NDArray
) -> None:
    """For each z and M: an unbiased estimate of the likelihood's mean, and picks among its draws, as `integrate` has.

    `inclinations` and `amplitudes` are the priors' histograms. Under a Gaussian a with the precision P, the density of
    (cos ι, ψ) is its integral over the common factor of the two amplitudes. With Z = |z · a| and N = a† P a at unit
    amplitude, and z P⁻¹ z† = 2 peak, that is

        q = sin⁶ι det P (2 + Z² / N) exp(Z² / 2N - peak) / (64 π N²).
    """
    low, high = amplitudes[0, EDGE], amplitudes[-1, EDGE]
    precision, z = np.empty((2, 2), np.complex128), np.empty(2, np.complex128)
    for n in range(len(overlaps)):
        stream, picking = new_stream(seeds[n], np.int64(0)), new_stream(seeds[n], np.int64(1))
        gram = grams[n]
        trace = gram[0, 0].real + gram[1, 1].real + 1e-300
        # One detector hardly tells the polarisations apart. Neither is then drawn far louder than the signal is.
        ridge = trace**2 / (4 * (abs(overlaps[n, 0]) ** 2 + abs(overlaps[n, 1]) ** 2) + 8 * trace)
        for j in range(2):
            z[j] = _BETA * overlaps[n, j]
            for k in range(2):
                precision[j, k] = (_BETA * gram[j, k] + (ridge if j == k else 0.0)) / trace
            z[j] /= math.sqrt(trace)
        first, across = precision[0, 0].real, precision[0, 1]
        determinant = first * precision[1, 1].real - abs(across) ** 2
        left_width = math.sqrt(first / determinant)
        mean_left = (first * z[1].conjugate() - across.conjugate() * z[0].conjugate()) / determinant
        mean_right = (z[0].conjugate() - across * mean_left) / first
        peak = (z[0] * mean_right + z[1] * mean_left).real / 2
        side = 1.0 if abs(mean_right) > abs(mean_left) else -1.0
        minor = min(abs(mean_right), abs(mean_left)) + 2 * left_width
        rim = _orientation(complex(max(abs(mean_right), abs(mean_left))), complex(minor))[0]  # Of the face-on draws.

        total, largest = 0.0, -1e300
        for draw in range(_DRAWS):
            cos, psi = 2 * uniform(stream) - 1, math.pi * uniform(stream)
            if draw < _GAUSSIAN_SHARE * _DRAWS:
                left = mean_left + left_width * _complex_normal(stream)
                right = (z[0].conjugate() - across * left) / first + _complex_normal(stream) / math.sqrt(first)
                cos, psi = _orientation(right, left)
                psi += math.pi / 2 if uniform(stream) < 0.5 else 0.0
            elif draw < (_GAUSSIAN_SHARE + _FACE_ON_SHARE) * _DRAWS:
                cos = side * (rim + (1 - rim) * uniform(stream))
            overlap, norm = _overlap_and_norm(z, precision, cos, psi)
            score = overlap**2 / (2 * norm)
            gaussian = (1 - cos**2) ** 3 * determinant * (1 + score) * math.exp(score - peak) / (32 * norm**2)
            face_on = 1 / (1 - rim) if side * cos >= rim else 0.0
            density = _GAUSSIAN_SHARE * gaussian + _FACE_ON_SHARE * face_on + (1 - _GAUSSIAN_SHARE - _FACE_ON_SHARE) / 2

            inclination = math.acos(cos)
            s_h, h_h = _overlap_and_norm(overlaps[n], gram, cos, psi)
            best = min(max(s_h / max(h_h, 1e-300), low), high)
            amplitude, ratio = draw_amplitude(amplitudes, best, s_h, h_h, stream)
            ratio *= density_at(inclinations, inclination) / (max(math.sin(inclination), 1e-9) * density)
            if ratio > 0:
                term = math.log(ratio * scaled_bessel(amplitude * s_h)) + amplitude * (s_h - 0.5 * amplitude * h_h)
                found = (0.0, 0.0, 0.0), 0.0, psi, inclination, amplitude
                total, largest = add_term(total, largest, term, found, draws[n], picking)
        for pick in range(draws.shape[1]):
            draws[n, pick].log_l = largest + math.log(total / _DRAWS)
