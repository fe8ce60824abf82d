"""Where the detectors are, and coordinates on the sky."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_SIDEREAL_STEP = 100  # s over which the Earth's rate of rotation is measured.
_SAME_SITE = 1e-4  # s: 30 km. The Einstein Telescope's corners are 10 km apart, which times nothing.
# LAL's bars and prototypes. No strain of theirs is in use, and other software gives their prefixes to new detectors.
_EARLY_DETECTORS = {
    "A1": "the resonant bar ALLEGRO",
    "B1": "the resonant bar NIOBE",
    "N1": "the resonant bar Nautilus",
    "O1": "the resonant bar AURIGA",
    "X1": "the resonant bar EXPLORER",
    "C1": "the 40 m prototype at Caltech",
    "T1": "the prototype TAMA 300",
    "V0": "Virgo's central prototype",
}


class Sites(NamedTuple):
    tensors: NDArray
    positions: NDArray


def import_lal() -> ModuleType:
    try:
        import lal
    except ImportError as error:
        raise ImportError("roq_network needs LAL; install roq-burst with its [network] extra") from error
    return lal


def sites(detectors: Sequence[str]) -> Sites:
    """Look up where detectors are and how their arms lie.

    Parameters
    ----------
    detectors : sequence of str
        LAL's prefixes of detectors on the ground: H1, H2, L1, V1, K1, G1, I1, and the Einstein Telescope's E0 to E3.

    Returns
    -------
    tensors : ndarray, shape (detectors, 3, 3)
        The response tensors, in Earth-fixed axes.
    positions : ndarray, shape (detectors, 3)
        The positions from the Earth's centre, in light seconds.

    Raises
    ------
    ValueError
        If a detector is not known, or is a bar or a prototype in LAL. Other software means new detectors by those
        prefixes: bilby's A1 is LIGO-India, and the Einstein Telescope's mock data call Cosmic Explorer C1.
    """
    lal = import_lal()
    # LAL also lists a detector that was never given a site, at the Earth's centre.
    known = {name: site for name, site in lal.cached_detector_by_prefix.items() if site.location.any()}
    choices = ", ".join(sorted(known.keys() - _EARLY_DETECTORS.keys()))
    for name in detectors:
        if name in _EARLY_DETECTORS:
            raise ValueError(
                f"{name} is {_EARLY_DETECTORS[name]} in LAL, so its site would be wrong for any other detector; "
                f"name one of {choices} (LIGO-India is I1)"
            )
        if name not in known:
            raise ValueError(f"the site of {name!r} is not known; give a list of {choices}")
    found = [known[name] for name in detectors]
    tensors = np.array([site.response for site in found], float)
    positions = np.array([site.location for site in found]) / lal.C_SI
    return Sites(tensors, positions)


def sidereal_angle(gps: float, offset: ArrayLike) -> NDArray:
    lal = import_lal()
    now = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(gps))
    later = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(gps) + _SIDEREAL_STEP)
    return now + np.asarray(offset) * (later - now) / _SIDEREAL_STEP


def to_equatorial(direction: ArrayLike, gps: float, offset: ArrayLike = 0.0) -> tuple[NDArray, NDArray]:
    """Turn Earth-fixed directions into right ascension and declination.

    Parameters
    ----------
    direction : array_like, shape (..., 3)
        Unit vectors towards the source.
    gps : float
        A GPS time.
    offset : array_like, optional
        Seconds after `gps`, for each direction.

    Returns
    -------
    ra, dec : ndarray
        In radians.
    """
    x, y, z = np.moveaxis(np.asarray(direction), -1, 0)
    ra = (np.arctan2(y, x) + sidereal_angle(gps, offset)) % (2 * np.pi)
    dec = np.arctan2(z, np.hypot(x, y))
    return ra, dec


def from_equatorial(ra: ArrayLike, dec: ArrayLike, gps: float, offset: ArrayLike = 0.0) -> NDArray:
    """Turn right ascension and declination into Earth-fixed directions.

    Parameters
    ----------
    ra, dec : array_like
        In radians, of one shape.
    gps : float
        A GPS time.
    offset : array_like, optional
        Seconds after `gps`, for each direction.

    Returns
    -------
    ndarray, shape (..., 3)
        Unit vectors towards the source.
    """
    longitude = np.asarray(ra) - sidereal_angle(gps, offset)
    return np.stack([np.cos(dec) * np.cos(longitude), np.cos(dec) * np.sin(longitude), np.sin(dec)], axis=-1)


def distinct_sites(positions: NDArray) -> NDArray:
    """The positions, without each one that shares the site of an earlier one, as H2 does H1's."""
    return positions[is_first_at_its_site(positions)]


def is_first_at_its_site(positions: NDArray) -> NDArray:
    apart = np.linalg.norm(positions[:, None] - positions, axis=2) > _SAME_SITE
    return np.array([apart[d, :d].all() for d in range(len(positions))])


def baseline_axes(positions: NDArray) -> NDArray:
    """Axes for the sky in which the delay between the first two sites depends on the polar angle alone.

    Their ring on the sky is then a coordinate line, along which a chain can move. Detectors that share a site count
    as one.

    Parameters
    ----------
    positions : ndarray, shape (detectors, 3)
        From `sites`. Put the detectors with the highest SNR first.

    Returns
    -------
    ndarray, shape (3, 3)
        Orthonormal rows. The last lies along the line from the second site to the first, or is the zenith of a
        single site. The second is normal to the plane of the first three, which cannot tell a direction from its
        mirror image by timing.
    """
    positions = distinct_sites(positions)
    pole = positions[0] - positions[1] if len(positions) > 1 else positions[0]
    pole = pole / np.linalg.norm(pole) if pole.any() else np.array([0.0, 0.0, 1.0])
    normal = np.cross(pole, positions[2] - positions[0] if len(positions) > 2 else [0.0, 0.0, 1.0])
    if np.linalg.norm(normal) < 1e-9:  # All lie on one line, and any plane through it serves.
        normal = np.cross(pole, np.eye(3)[np.abs(pole).argmin()])
    normal /= np.linalg.norm(normal)
    return np.array([np.cross(normal, pole), normal, pole])
