"""Checking what a user says of the detectors: their sites, the segment's start and the range of times."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_burst import _require

from .interferometers import COSMIC_EXPLORER, Site, arm_directions, check_site, corner_of
from .sky import Sites, import_lal, sites

_GPS_TIMES = (1e8, 2**31 - 1e4)  # From 1983, before any interferometer's data, to 2048, where LAL's clock ends.
_GROUND = (6.3e6, 6.4e6)  # m from the Earth's centre.


def gps_time(start: Any, data: Mapping[str, Any]) -> float:
    """The segment's start, from a number or one of LAL's or astropy's times. A series must not state another."""

    def seconds(time: Any) -> float:
        try:
            return math.nan if isinstance(time, str) else float(getattr(time, "gps", getattr(time, "value", time)))
        except (TypeError, ValueError):
            return math.nan

    time = seconds(start)
    _require(
        _GPS_TIMES[0] <= time <= _GPS_TIMES[1],
        f"start={start!r} is no GPS time, and the sky turns with it; give that of the segment's first sample, "
        "such as 1126259460.42",
    )
    for name, series in data.items():
        own = seconds(getattr(series, "epoch", None))
        differs = own >= _GPS_TIMES[0] and abs(own - time) > 1e-6
        _require(not differs, f"{name}: the data begin at GPS {own:.6f}, and start is {time:.6f}; cut all alike")
    return time


def all_sites(names: Sequence[str], given: Mapping[str, Any]) -> Sites:
    """The detectors' constants: those that are given, and Cosmic Explorer's or LAL's for the rest."""
    _require(isinstance(given, Mapping), "detectors must map each name to a Site, or to (tensor, position)")
    for name in given:
        _require(name in names, f"detectors has {name!r}, for which there is no data")
    tensors, positions = np.empty((len(names), 3, 3)), np.empty((len(names), 3))
    for d, name in enumerate(names):
        entry = _entry_of(name, given)
        if isinstance(entry, Site):
            check_site(entry, name)
            x, y = arm_directions(entry)
            entry = (np.outer(x, x) - np.outer(y, y)) / 2, corner_of(entry)
        tensors[d], positions[d] = _named_site(name) if entry is None else _own_site(name, entry)
    return Sites(tensors, positions)


def all_arms(names: Sequence[str], given: Mapping[str, Any]) -> NDArray:
    """Each detector's two arms as vectors in light seconds. One that is given by its tensor has arms of no length."""
    arms = np.zeros((len(names), 2, 3))
    for d, name in enumerate(names):
        site = _entry_of(name, given) or _lals_site(name)
        if isinstance(site, Site):
            arms[d] = 1e3 * site.length / import_lal().C_SI * arm_directions(site)
    return arms


def _entry_of(name: str, given: Mapping[str, Any]) -> Any:
    entry = given.get(name, COSMIC_EXPLORER.get(name))
    if isinstance(entry, str):
        cure = f"choose from {', '.join(COSMIC_EXPLORER)}, or read a file with read_sites"
        _require(entry in COSMIC_EXPLORER, f"detectors[{name!r}] is {entry!r}; {cure}")
        return COSMIC_EXPLORER[entry]
    return entry


def _lals_site(name: str) -> Site:
    """LAL counts azimuths east of north, and gives each arm's midpoint."""
    known = import_lal().cached_detector_by_prefix[name].frDetector
    return Site(
        latitude=math.degrees(known.vertexLatitudeRadians),
        longitude=math.degrees(known.vertexLongitudeRadians),
        elevation=known.vertexElevation,
        length=(known.xArmMidpoint + known.yArmMidpoint) / 1e3,
        xarm_azimuth=90 - math.degrees(known.xArmAzimuthRadians),
        yarm_azimuth=90 - math.degrees(known.yArmAzimuthRadians),
        xarm_tilt=known.xArmAltitudeRadians,
        yarm_tilt=known.yArmAltitudeRadians,
    )


def _named_site(name: str) -> tuple[NDArray, NDArray]:
    try:
        (tensor,), (position,) = sites([name])
    except ValueError as error:
        raise ValueError(f"{error}; or pass detectors={{{name!r}: site}}, or name it CE40 or CE20") from error
    return tensor, position


def _own_site(name: str, entry: Any) -> tuple[NDArray, NDArray]:
    """An interferometer with the arms x and y has the tensor (x x − y y) / 2, and a bar along x has x x."""
    form = f"detectors[{name!r}] must be a Site, or (tensor, position) with the shapes (3, 3) and (3,)"
    _require(isinstance(entry, Sequence) and len(entry) == 2, form)
    tensor, metres = (rb._numbers(values, f"detectors[{name!r}]") for values in entry)
    _require(tensor.shape == (3, 3) and metres.shape == (3,), form)
    _require(tensor.any() and np.allclose(tensor, tensor.T), f"{name}'s tensor must be symmetric, and not zero")
    response = np.ptp(np.linalg.eigvalsh(tensor))  # The largest antenna pattern.
    _require(
        response < 1.001,
        f"{name}'s tensor gives a response of up to {response:.3g}, and 1 is the most; for arms along the unit vectors "
        "x and y it is (x x − y y) / 2",
    )
    radius = np.linalg.norm(metres)
    _require(
        radius == 0 or _GROUND[0] < radius < _GROUND[1],
        f"{name}'s position is {radius:.3g} from the Earth's centre; it must be in metres, and on the ground or zero",
    )
    return tensor, metres / import_lal().C_SI


def longest_delays(positions: NDArray) -> NDArray:
    return np.linalg.norm(positions, axis=1) + 1e-9  # With room for rounding.


def geocentric_range(f: NDArray, tc_range: Any, positions: NDArray) -> tuple[float, float]:
    low, high = rb._interval(tc_range, "tc_range", may_be_a_point=True)
    duration = (f.size - 1) / (f[-1] - f[0])
    reach = longest_delays(positions).max()
    _require(low < _GPS_TIMES[0], "tc_range must count seconds from start, and not be GPS times")
    _require(
        reach <= low and high <= duration - reach,
        f"tc_range is ({low:g}, {high:g}), and delays of up to {reach:.4f} s would carry the signal off the "
        f"{duration:g} s segment; keep it within ({reach + 5e-5:.4f}, {duration - reach - 5e-5:.4f})",
    )
    return low, high
