"""What a detector sees of a wave from a direction, and when."""

import math

from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

Direction = tuple[float, float, float]


@njit(inline="always")
def antenna_patterns(tensor: NDArray, direction: tuple[float, float, float]) -> tuple[float, float]:
    """A detector's response to the two polarisations, in the long-wavelength limit.

    F₊ = D : (w w − n n) and F× = D : (w n + n w), where the polarisation axes w and n point west and north
    on the sky, as LAL's do at a polarisation angle of zero.

    Parameters
    ----------
    tensor : ndarray, shape (3, 3)
        The response tensor D, from `sites`. Its shape is not checked.
    direction : three floats
        The Earth-fixed unit vector towards the source.

    Returns
    -------
    plus, cross : float
        F₊ and F×. At a polarisation angle ψ, F₊ + iF× is this times exp(−2iψ).
    """
    x, y, z = direction
    radius = math.sqrt(x * x + y * y)
    cos, sin = (x / radius, y / radius) if radius > 0 else (1.0, 0.0)  # At a pole any longitude serves.
    west = (sin, -cos, 0.0)
    north = (-cos * z, -sin * z, radius)
    plus = cross = 0.0
    for i in range(3):
        for j in range(3):
            plus += tensor[i, j] * (west[i] * west[j] - north[i] * north[j])
            cross += tensor[i, j] * 2 * west[i] * north[j]
    return plus, cross


@njit(inline="always")
def delay(position: NDArray, direction: tuple[float, float, float]) -> float:
    """How much later a wave reaches a detector than the Earth's centre.

    Parameters
    ----------
    position : ndarray, shape (3,)
        The detector's position in light seconds, from `sites`. Its shape is not checked.
    direction : three floats
        The Earth-fixed unit vector towards the source.

    Returns
    -------
    float
        −direction · position, in seconds.
    """
    x, y, z = direction
    return -(x * position[0] + y * position[1] + z * position[2])


@njit(inline="always")
def sky_direction(axes: NDArray, along: float, azimuth: float) -> tuple[float, float, float]:
    """The direction at polar coordinates about `baseline_axes`. Both are uniform for an isotropic sky. Compiled.

    Parameters
    ----------
    axes : ndarray, shape (3, 3)
        From `baseline_axes`. Its shape is not checked.
    along : float
        The cosine of the angle from the last axis.
    azimuth : float
        The angle about it, from the first axis towards the second.
    """
    sin, cos = rb.fast_sincos(azimuth)
    across = math.sqrt(max(0.0, 1 - along * along))
    x = across * (cos * axes[0, 0] + sin * axes[1, 0]) + along * axes[2, 0]
    y = across * (cos * axes[0, 1] + sin * axes[1, 1]) + along * axes[2, 1]
    z = across * (cos * axes[0, 2] + sin * axes[1, 2]) + along * axes[2, 2]
    return x, y, z
