"""The ellipse of a polarised wave. Every model takes its signs from here, and they are LAL's."""

from typing import Any

import roq_burst as rb

from .compiling import step

TWO, INCLINATION, ELLIPTICITY = range(3)  # How the polarisations come about: from the model, or from a parameter.


@step()
def turned(plus: Any, cross: Any, sin: Any, cos: Any) -> tuple[Any, Any]:
    """The antenna patterns at the polarisation angle ψ, from those at 0 and the sine and cosine of 2ψ."""
    return cos * plus + sin * cross, cos * cross - sin * plus


@step()
def ellipse(major: Any, minor: Any, sin: Any, cos: Any) -> tuple[Any, Any]:
    """The complex amplitudes (u, v) of which a detector sees F₊ u + F× v, with its patterns at ψ = 0.

    On its own axes, at the angle ψ, the wave has plus = major and cross = -i minor. `sin` and `cos` are of 2ψ.
    """
    return turned(major + 0j, -1j * minor, -sin, cos)


@step()
def polarisation_factors(polarisation: int, value: float) -> tuple[float, float]:
    """(p, c) such that a model h of one polarisation has plus = p h and cross = -i c h."""
    if polarisation == INCLINATION:
        cos = rb.fast_sincos(value)[1]
        return (1 + cos * cos) / 2, cos
    return 1.0, value if polarisation == ELLIPTICITY else 1.0
