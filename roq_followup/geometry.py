"""Where the detectors are, and sky coordinates in which a network's posterior is simple."""

from collections.abc import Sequence

import lal
import numpy as np
from numpy.typing import NDArray

from .errors import InputError

DETECTORS = ("H1", "L1", "V1", "K1", "G1")


def sites(detectors: Sequence[str]) -> tuple[NDArray, NDArray]:
    """Each detector's response tensor, and its position in light seconds, in Earth-fixed axes."""
    for name in detectors:
        if name not in DETECTORS:
            raise InputError(f"the site of {name} is not known; use {', '.join(DETECTORS)}")
    found = [lal.cached_detector_by_prefix[name] for name in detectors]
    return np.array([d.response for d in found], float), np.array([d.location for d in found]) / lal.C_SI


def baseline_axes(positions: NDArray) -> NDArray:
    """Orthonormal rows, the last along the line from the second detector to the first.

    The delay between the two then depends on the polar angle alone, so their ring on the sky is a
    coordinate line. The second row is normal to the plane of the first three, which cannot tell a direction
    from its mirror image by timing. One detector has no baseline, and gets its zenith.
    """
    pole = positions[0] - positions[1] if len(positions) > 1 else positions[0]
    pole = pole / np.linalg.norm(pole)
    normal = np.cross(pole, positions[2] - positions[0] if len(positions) > 2 else [0.0, 0.0, 1.0])
    normal /= np.linalg.norm(normal)
    return np.array([np.cross(normal, pole), normal, pole])


def _sidereal_angle(gps: float, offset: NDArray) -> NDArray:
    now, later = (lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(gps) + step) for step in (0, 100))
    return now + offset * (later - now) / 100


def to_equatorial(direction: NDArray, gps: float, offset: NDArray) -> tuple[NDArray, NDArray]:
    """Right ascension and declination of Earth-fixed unit vectors, `offset` seconds after `gps`."""
    x, y, z = direction.T
    return (np.arctan2(y, x) + _sidereal_angle(gps, offset)) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def from_equatorial(ra: NDArray, dec: NDArray, gps: float, offset: NDArray) -> NDArray:
    """The inverse of `to_equatorial`."""
    longitude = ra - _sidereal_angle(gps, offset)
    return np.stack([np.cos(dec) * np.cos(longitude), np.cos(dec) * np.sin(longitude), np.sin(dec)], axis=-1)
