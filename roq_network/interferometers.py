"""Interferometers that LAL does not know: Cosmic Explorer's two usual sites, and any in bilby's file format."""

import ast
import math
import operator
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from roq_burst import _require

_EQUATOR, _POLE = 6378137.0, 6356752.314  # m: the radii of the WGS 84 ellipsoid.
_LONGEST_ARM = 1000.0  # km
_LARGEST_TILT = 0.1  # Radians.
_LARGEST_FILE = 100_000  # Bytes.
_NOT_OF_THE_SITE = ("power_spectral_density", "minimum_frequency", "maximum_frequency", "calibration_model")
_SHAPES = {"l": 1, "ligo": 1, "triangle": 3, "triangular": 3}  # How many interferometers each has.
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


class Site(NamedTuple):
    """Where an interferometer is and how its arms lie, under bilby's names and in its units.

    Attributes
    ----------
    latitude, longitude : Of the corner, in degrees north and east.
    elevation : In metres.
    length : Of each arm, in km.
    xarm_azimuth, yarm_azimuth : In degrees north of east.
    xarm_tilt, yarm_tilt : In radians above the horizontal.
    """

    latitude: float
    longitude: float
    elevation: float
    length: float
    xarm_azimuth: float
    yarm_azimuth: float
    xarm_tilt: float = 0.0
    yarm_tilt: float = 0.0


# CE A, off the coast of Washington, and CE B, off that of Texas (Gupta et al. 2024, arXiv:2307.10421).
COSMIC_EXPLORER = {
    "CE40": Site(latitude=46.0, longitude=-125.0, elevation=0.0, length=40.0, xarm_azimuth=260.0, yarm_azimuth=350.0),
    "CE20": Site(latitude=29.0, longitude=-94.0, elevation=0.0, length=20.0, xarm_azimuth=200.0, yarm_azimuth=290.0),
}


def _east_north_up(site: Site) -> NDArray:
    latitude, longitude = np.radians([site.latitude, site.longitude])
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    up = math.cos(latitude) * np.array([math.cos(longitude), math.sin(longitude), 0.0])
    up[2] = math.sin(latitude)
    return np.array([east, np.cross(up, east), up])


def corner_of(site: Site) -> NDArray:
    """In metres from the Earth's centre."""
    up = _east_north_up(site)[2]
    squared_radii = np.array([_EQUATOR, _EQUATOR, _POLE]) ** 2
    return squared_radii * up / math.sqrt(squared_radii @ up**2) + site.elevation * up


def arm_directions(site: Site) -> NDArray:
    """The unit vectors x and y, as rows."""
    azimuths = np.radians([site.xarm_azimuth, site.yarm_azimuth])
    tilts = np.array([site.xarm_tilt, site.yarm_tilt])
    local = np.column_stack([np.cos(tilts) * np.cos(azimuths), np.cos(tilts) * np.sin(azimuths), np.sin(tilts)])
    return local @ _east_north_up(site)


def check_site(site: Site, label: str) -> None:
    for name, value in site._asdict().items():
        _require(math.isfinite(value), f"{label}: {name} must be a finite number")
    _require(abs(site.latitude) <= 90, f"{label}: latitude is {site.latitude:g}; give it in degrees, from -90 to 90")
    _require(0 < site.length <= _LONGEST_ARM, f"{label}: length is {site.length:g}; give it in km")
    _require(abs(site.elevation) < 1e4, f"{label}: elevation is {site.elevation:g}; give it in metres above the sea")
    is_level = max(abs(site.xarm_tilt), abs(site.yarm_tilt)) <= _LARGEST_TILT
    _require(is_level, f"{label}: an arm is tilted by over {_LARGEST_TILT:g}; give the tilts in radians")
    opening = math.degrees(math.asin(abs(math.sin(math.radians(site.yarm_azimuth - site.xarm_azimuth)))))
    _require(opening > 7, f"{label}: the arms are within {opening:.2g}° of one line; give their azimuths in degrees")


def read_sites(path: str | os.PathLike[str], name: str | None = None) -> dict[str, Site]:
    """The sites in one of bilby's .interferometer files, for a likelihood's ``detectors=``.

    The file is parsed, and never executed. Its numbers may be sums, differences, products and quotients. Its noise
    curve and its range of frequencies are not read.

    Parameters
    ----------
    path : The file.
    name : By default the file's own. A triangle gives three sites, whose names end in 1, 2 and 3.
    """
    entries = _entries(Path(path))
    stated_name, shape = (_text(entries.pop(key, None), f"{path}: {key}") for key in ("name", "shape"))
    name = name or stated_name or Path(path).stem
    count = _SHAPES.get((shape or "L").lower())
    _require(count, f"{path}: shape is {shape!r}; write 'L' or 'Triangle'")
    for key in entries:
        _require(key in Site._fields, f"{path}: {key} is unknown; an interferometer has {', '.join(Site._fields)}")
    for key in Site._fields:
        _require(key in entries or key in Site._field_defaults, f"{path} lacks {key}; add a line '{key} = ...'")
    site = Site(**{key: _number(value, f"{path}: {key}") for key, value in entries.items()})
    check_site(site, str(path))
    if count == 1:
        return {name: site}
    opening = (site.yarm_azimuth - site.xarm_azimuth) % 360
    _require(
        abs(opening - 60) < 1, f"{path}: a triangle's y arm is 60° on from its x arm, and this one is {opening:g}°"
    )
    second = _next_corner(site, heading=site.xarm_azimuth)
    third = _next_corner(second, heading=site.xarm_azimuth + 120)
    return {f"{name}1": site, f"{name}2": second, f"{name}3": third}


def _entries(path: Path) -> dict[str, ast.expr]:
    """The right-hand side of each line ``name = value``."""
    _require(path.is_file(), f"{path} is no file; give one in bilby's .interferometer format")
    _require(path.stat().st_size <= _LARGEST_FILE, f"{path} is too large to be one of bilby's .interferometer files")
    entries: dict[str, ast.expr] = {}
    for number, line in enumerate(path.read_text("utf-8-sig", errors="replace").splitlines(), 1):
        _require("\0" not in line, f"{path} is not text in UTF-8; save it so")
        key, equals, value = (part.strip() for part in line.partition("="))
        if key.startswith("#") or not line.strip() or key in _NOT_OF_THE_SITE:
            continue
        form = f"{path}, line {number}: write 'name = value', as in bilby's .interferometer files"
        _require(equals and key.isidentifier(), form)
        _require(key not in entries, f"{path}, line {number}: {key} is given twice; keep one")
        try:
            entries[key] = ast.parse(value, mode="eval").body
        except (SyntaxError, RecursionError) as error:
            raise ValueError(form) from error
    return entries


def _text(node: Any, label: str) -> str | None:
    _require(node is None or isinstance(getattr(node, "value", None), str), f"{label} must be text in quotes")
    return node and node.value


def _number(node: ast.expr, label: str) -> float:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(str(node.value))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
        return (-1 if isinstance(node.op, ast.USub) else 1) * _number(node.operand, label)
    if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
        left, right = _number(node.left, label), _number(node.right, label)
        _require(right or not isinstance(node.op, ast.Div), f"{label} divides by zero")
        return _ARITHMETIC[type(node.op)](left, right)
    raise ValueError(f"{label} must be made of numbers with decimal points, + - * / and brackets; the file is not run")


def _next_corner(site: Site, heading: float) -> Site:
    """Of a triangle, as bilby lays it out: an arm's length along this azimuth on a sphere, and turned by 240°."""
    east, north, up = _east_north_up(site)
    angle = 1e3 * site.length / _EQUATOR
    along = math.cos(math.radians(heading)) * east + math.sin(math.radians(heading)) * north
    x, y, z = math.cos(angle) * up + math.sin(angle) * along
    return site._replace(
        latitude=math.degrees(math.asin(z)),
        longitude=math.degrees(math.atan2(y, x)),
        xarm_azimuth=(site.xarm_azimuth + 240) % 360,
        yarm_azimuth=(site.yarm_azimuth + 240) % 360,
    )
