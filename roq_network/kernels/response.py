"""What a detector sees of a wave while the Earth turns, and when its arms are not short beside the wave."""

import math

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import kernel, step


@step()
def arm_transfer(beta: float, mu: float) -> complex:
    """The mean of the wave over light's round trip along an arm, in units of that at the corner halfway through it:

        T = [exp(iβ(1 - μ)) sinc β(1 + μ) + exp(-iβ(1 + μ)) sinc β(1 - μ)] / 2,    sinc x = sin x / x.

    β = π f L / c, and μ is the cosine between the arm and the wave's travel (Rakhmanov, Romano and Whelan 2008).
    """
    outward = max(beta * (1 - mu), 1e-10)
    back = max(beta * (1 + mu), 1e-10)
    sin_outward, cos_outward = rb.fast_sincos(outward)
    sin_back, cos_back = rb.fast_sincos(back)
    real = cos_outward * sin_back / back + cos_back * sin_outward / outward
    imaginary = sin_outward * sin_back * (1 / back - 1 / outward)
    return complex(real / 2, imaginary / 2)


@step()
def _along(vector: NDArray, x: float, y: float, z: float) -> float:
    return vector[0] * x + vector[1] * y + vector[2] * z


@kernel()
def circular_patterns(
    f: NDArray, turns: NDArray, directions: NDArray, tensors: NDArray, positions: NDArray, arms: NDArray, out: NDArray
) -> None:
    """Write each detector's F₊ - iF× and F₊ + iF× at ψ = 0, shaped (waves, detectors, 2, frequencies).

    A wave comes from its Earth-fixed direction at tc. When it passes a frequency, the Earth has turned by `turns`
    since then, which is negative before tc. The change of the delay since tc is included, as a phase. With w and n
    pointing west and north on the sky, and e = w + i n,

        F₊ + iF× = D : e e + [(T_x - 1) (x · e)² - (T_y - 1) (y · e)²] / 2.

    The other has e* for e. `arms` has each arm's unit vector, and then its length in seconds.
    """
    for wave in range(len(directions)):
        x, y, z = directions[wave, 0], directions[wave, 1], directions[wave, 2]
        radius = math.sqrt(x * x + y * y)
        cos_at_tc, sin_at_tc = (x / radius, y / radius) if radius > 0 else (1.0, 0.0)
        for d in range(len(tensors)):
            tensor, position = tensors[d], positions[d]
            for k in range(f.size):
                sin_turn, cos_turn = rb.fast_sincos(turns[wave, k])
                cos = cos_at_tc * cos_turn + sin_at_tc * sin_turn  # Of the source's longitude.
                sin = sin_at_tc * cos_turn - cos_at_tc * sin_turn
                west, north = (sin, -cos, 0.0), (-cos * z, -sin * z, radius)
                plus = cross = 0.0
                for i in range(3):
                    on_west = _along(tensor[i], *west)
                    plus += west[i] * on_west - north[i] * _along(tensor[i], *north)
                    cross += 2 * north[i] * on_west
                right, left = complex(plus, -cross), complex(plus, cross)
                for n in range(2):
                    arm = arms[d, n]
                    transfer = arm_transfer(math.pi * f[k] * arm[3], -_along(arm, radius * cos, radius * sin, z))
                    projection = complex(_along(arm, *west), _along(arm, *north))
                    term = projection * projection * (0.5 - n)
                    right += (transfer - 1) * term.conjugate()
                    left += (transfer - 1) * term
                earlier = _along(position, radius * cos - x, radius * sin - y, 0.0)
                sin_phase, cos_phase = rb.fast_sincos(2 * math.pi * f[k] * earlier)
                out[wave, d, 0, k] = right * complex(cos_phase, sin_phase)
                out[wave, d, 1, k] = left * complex(cos_phase, sin_phase)


@kernel(allocates=True)
def phasors(phases: NDArray) -> NDArray:
    """exp(i phase), in a tenth of NumPy's time."""
    found = np.empty(phases.size, np.complex128)
    for k in range(phases.size):
        sin, cos = rb.fast_sincos(phases[k])
        found[k] = complex(cos, sin)
    return found
