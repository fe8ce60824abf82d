"""Reduced order quadratures for any model in any network of detectors.

::

    rule = build_rule(model, f, bounds)                             # model(f, p1, ...) returns (plus, cross)
    like = NetworkLikelihood(rule, data, psd, start, tc_range)      # data and psd by detector
    posterior = sample(like, prior)                                 # physical samples, and the evidence

The sections are: the detectors and the sky; rules for two polarisations; the likelihood; its integral over the
extrinsic parameters; the posterior; and LAL's binaries.

A direction is a unit vector towards the source in Earth-fixed axes: x points to the Greenwich meridian, and z to
the north pole. This file stands beside the roq_burst.py of its own release. It takes the detectors' constants, the
sidereal time and binaries' waveforms from LAL.
"""

import contextlib
import functools
import hashlib
import inspect
import itertools
import math
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.ndimage
import scipy.special
from numba import njit
from numpy.typing import ArrayLike, NDArray

import roq_burst as rb
from roq_burst import _require

__all__ = [
    "NetworkLikelihood",
    "Posterior",
    "Rule",
    "antenna_patterns",
    "baseline_axes",
    "build_rule",
    "delay",
    "distinct_sites",
    "from_equatorial",
    "join_tables",
    "lal_waveform",
    "load_rule",
    "sample",
    "sites",
    "sky_direction",
    "to_equatorial",
]

_Function = Callable[..., Any]
_Direction = tuple[float, float, float]

# Numba's cache misses an edit to a callee in another file, so each entry is named after roq_burst.py's content.
_LIBRARY = hashlib.sha256(Path(rb.__file__).read_bytes()).hexdigest()[:12]
_step = rb._compiled_step(sums=True)  # A part of a kernel that allocates nothing...
_allocating_step = rb._compiled_step(sums=True, inline=False, allocates=True)  # ...and one that does.


def _cached(function: _Function) -> Any:
    """Compile a function that serves every model, and keep it on disk."""
    return rb._cached_kernel(rb._variant(function, _LIBRARY), allocates=True)


# ======================================================================================================================
# The detectors and the sky
# ======================================================================================================================

_SIDEREAL_STEP = 100  # s over which the Earth's rate of rotation is measured.
_SAME_SITE = 1e-4  # s: 30 km. The Einstein Telescope's corners are 10 km apart, which times nothing.


class _Sites(NamedTuple):
    tensors: NDArray
    positions: NDArray


def _lal() -> ModuleType:
    try:
        import lal
    except ImportError as error:
        raise ImportError("roq_network needs LAL; install roq-burst with its [network] extra") from error
    return lal


def sites(detectors: Sequence[str]) -> _Sites:
    """Look up where detectors are and how their arms lie.

    Parameters
    ----------
    detectors : sequence of str
        LAL's prefixes of detectors on the ground: H1, H2, L1, V1, K1, G1, I1, the Einstein Telescope's E1 to E3,
        and the early interferometers and bars.

    Returns
    -------
    tensors : ndarray, shape (detectors, 3, 3)
        The response tensors, in Earth-fixed axes.
    positions : ndarray, shape (detectors, 3)
        The positions from the Earth's centre, in light seconds.

    Raises
    ------
    ValueError
        If a detector is not known.
    """
    lal = _lal()
    # LAL also lists a detector that was never given a site, at the Earth's centre.
    known = {name: site for name, site in lal.cached_detector_by_prefix.items() if site.location.any()}
    for name in detectors:
        if name not in known:
            raise ValueError(f"the site of {name!r} is not known; give a list of {', '.join(sorted(known))}")
    found = [known[name] for name in detectors]
    tensors = np.array([site.response for site in found], float)
    positions = np.array([site.location for site in found]) / lal.C_SI
    return _Sites(tensors, positions)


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


def _sidereal_angle(gps: float, offset: ArrayLike) -> NDArray:
    lal = _lal()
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
    ra = (np.arctan2(y, x) + _sidereal_angle(gps, offset)) % (2 * np.pi)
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
    longitude = np.asarray(ra) - _sidereal_angle(gps, offset)
    return np.stack([np.cos(dec) * np.cos(longitude), np.cos(dec) * np.sin(longitude), np.sin(dec)], axis=-1)


def distinct_sites(positions: NDArray) -> NDArray:
    """The positions, without each one that shares the site of an earlier one, as H2 does H1's."""
    return positions[_is_first_at_its_site(positions)]


def _is_first_at_its_site(positions: NDArray) -> NDArray:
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


def join_tables(likes: Sequence[rb.ROQLikelihood]) -> tuple[tuple[Any, ...], int]:
    """Several detectors' weights in one set of tables, so that one compiled kernel serves any number of them.

    Parameters
    ----------
    likes : sequence of ROQLikelihood
        One for each detector, all of one rule and one `bounds`.

    Returns
    -------
    tables : tuple
        As a likelihood's `tables`. `roq_burst.find_part` gives -1 for a part that any detector has refused.
    parts : int
        Where `find_part` gives n, detector d has the part n + d × parts.
    """
    states = [rb._State(*like.tables) for like in likes]
    first = states[0]
    for state in states:
        alike = np.array_equal(state.forks, first.forks) and np.array_equal(state.limits[:-2], first.limits[:-2])
        rb._require(alike, "the likelihoods must share one rule and one bounds")
    records = np.array([state.parts for state in states])
    rows_before = np.cumsum([0, *(len(state.weights) for state in states[:-1])])
    records["first_row"] += rows_before[:, None]
    records["stop_row"] += rows_before[:, None]
    records["nodes"] *= records["nodes"].all(axis=0)

    def stacked(name: str) -> NDArray:
        blocks = [getattr(state, name) for state in states]
        return rb._stacked(blocks, max(block.shape[1] for block in blocks))

    joined = first._replace(
        parts=records.ravel(), nodes=stacked("nodes"), weights=stacked("weights"), norm_weights=stacked("norm_weights")
    )
    return tuple(joined), first.parts.size


# ======================================================================================================================
# Rules for two polarisations
# ======================================================================================================================
# A detector sees a real number times cos(mixing) plus + sin(mixing) cross. So an ordinary rule, with `mixing` as one
# more parameter, serves every detector, and its rule for |h|^2 holds the cross term.

# The ends are plus and all but pure cross, which may itself be mere rounding. With many turns between them, halving
# the range gains nothing, and any part of a local rule holds every mixture.
_MIXING = (0.0, 16.5 * math.pi - 1e-3)
_SKY = ("ra", "dec", "psi")


class _Mixture:
    """A model of two polarisations, as a model of one with the parameter `mixing`."""

    def __init__(self, model: _Function) -> None:
        _require(callable(model), f"the model must be a function model(f, p1, p2, ...), not {model!r}")
        self.model = model
        self.__name__ = getattr(model, "__name__", type(model).__name__)
        own = rb._parameters(model)
        _require("mixing" not in [p.name for p in own], "the library uses the name 'mixing'; rename the model's")
        f = inspect.Parameter("_f", inspect.Parameter.POSITIONAL_ONLY)
        self.__signature__ = inspect.Signature([f, *own, inspect.Parameter("mixing", inspect.Parameter.KEYWORD_ONLY)])

    def __call__(self, f: NDArray, /, *values: float, mixing: float, **named: float) -> NDArray:
        pair = self.model(f, *values, **named)
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not (is_pair and np.shape(pair[0]) == np.shape(pair[1]) == f.shape):
            raise ValueError(
                f"the model {self.__name__} must return (plus, cross), each with a value for every frequency; "
                "for one polarisation use roq_burst.build_rule"
            )
        return math.cos(mixing) * np.asarray(pair[0]) + math.sin(mixing) * np.asarray(pair[1])


class Rule:
    """A rule for a model of two polarisations. Make one with `build_rule` or `load_rule`.

    Attributes
    ----------
    mixed : The `roq_burst.Rule` of cos(mixing) plus + sin(mixing) cross. Its `f`, `tol`, `error`, `quadratic_error`,
        `parts`, `nodes`, `quadratic_nodes`, `all_nodes` and `save` are this rule's too.
    """

    _SHARED = ("f", "tol", "error", "quadratic_error", "parts", "nodes", "quadratic_nodes", "all_nodes", "save")

    def __init__(self, mixed: rb.Rule) -> None:
        self.mixed = mixed

    def __getattr__(self, name: str) -> Any:
        if name not in self._SHARED:
            raise AttributeError(f"a rule of two polarisations has no {name!r}; look in rule.mixed")
        return getattr(self.mixed, name)

    def __repr__(self) -> str:
        return f"roq_network.Rule({self.mixed!r})"

    @property
    def model(self) -> _Function:
        """The function that returns (plus, cross)."""
        mixture: Any = self.mixed.model
        return mixture.model

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each of the model's parameters."""
        return {name: ends for name, ends in self.mixed.bounds.items() if name != "mixing"}


def build_rule(model: _Function, f: ArrayLike, bounds: Mapping[str, Any], *arguments: Any, **options: Any) -> Rule:
    """Build a rule for a model of two polarisations, validated for each and for every mixture of them.

    Parameters
    ----------
    model : ``model(f, p1, p2, ...)``, plain or ``@njit``, which returns ``(plus, cross)``.
    f, bounds, arguments, options : As for `roq_burst.build_rule`, with `local_nodes`, `accuracy` and `snr` among them.
    """
    _require(isinstance(bounds, Mapping), "bounds must map each parameter's name to (low, high)")
    _check_names(bounds, _SKY)
    return Rule(rb.build_rule(_Mixture(model), f, {**bounds, "mixing": _MIXING}, *arguments, **options))


def load_rule(path: str | os.PathLike[str], model: _Function) -> Rule:
    """Read a saved rule of two polarisations. The model is checked against the stored waveforms."""
    return Rule(rb.load_rule(path, _Mixture(model)))


def _check_names(names: Any, reserved: Sequence[str]) -> None:
    for name in reserved:
        _require(name not in names, f"the network applies {name!r} itself; rename the model's parameter")


# ======================================================================================================================
# The likelihood
# ======================================================================================================================

_GPS_TIMES = (1e8, 2**31 - 1e4)  # From 1983, before any interferometer's data, to 2048, where LAL's clock ends.
_GROUND = (6.3e6, 6.4e6)  # m from the Earth's centre.
_TWO, _INCLINATION, _ELLIPTICITY = range(3)  # How the polarisations come about: from the model, or from a parameter.
_POLARISATIONS = {
    "inclination": (_INCLINATION, {"theta_jn": (0.0, math.pi)}),
    "ellipticity": (_ELLIPTICITY, {"ellipticity": (-1.0, 1.0)}),
}
_RA, _DEC, _PSI, _TC, _AMPLITUDE = range(-5, 0)  # Places in theta.


class _Network(NamedTuple):
    """What the kernels read. It reaches them as a plain tuple, which Numba passes faster and can cache."""

    limits: NDArray  # (low, high) for each of the likelihood's names.
    size: int  # The number of the model's own parameters.
    polarisation: int
    tables: Any  # From `join_tables`, as is the number of parts.
    parts: int
    frequencies: NDArray  # For each part: its distinct nodes in increasing order, in which a model gets them...
    counts: NDArray  # ...their number...
    places: NDArray  # ...and the place among them of each of `roq_burst.part_nodes`.
    tensors: NDArray
    positions: NDArray
    sidereal_angle: float  # At the segment's start...
    sidereal_rate: float  # ...and its change in a second.


@_step
def _equatorial_direction(network: _Network, ra: float, dec: float, tc: float) -> _Direction:
    sin_longitude, cos_longitude = rb.fast_sincos(ra - network.sidereal_angle - network.sidereal_rate * tc)
    sin_dec, cos_dec = rb.fast_sincos(dec)
    return cos_dec * cos_longitude, cos_dec * sin_longitude, sin_dec


@_step
def _turned(plus: float, cross: float, sin: float, cos: float) -> tuple[float, float]:
    """The antenna patterns at the polarisation angle ψ, from those at 0 and the sine and cosine of 2ψ."""
    return cos * plus + sin * cross, cos * cross - sin * plus


@_step
def _polarisation_factors(polarisation: int, value: float) -> tuple[float, float]:
    """(p, c) such that a model h of one polarisation has plus = p h and cross = -i c h."""
    if polarisation == _INCLINATION:
        cos = rb.fast_sincos(value)[1]
        return (1 + cos * cos) / 2, cos
    return 1.0, value if polarisation == _ELLIPTICITY else 1.0


@_cached
def _part_of(point: NDArray, packed: Any) -> int:
    """The part that holds the model's parameters, or -1 if it was refused."""
    network = _Network(*packed)
    with_mixing = np.zeros(network.size + 1)
    for i in range(network.size):
        with_mixing[i] = point[i]
    return rb.find_part(network.tables, with_mixing)


@_allocating_step
def _at_nodes(values: NDArray, part: int, network: _Network) -> NDArray:
    """The model's rows, as plus and cross at `roq_burst.part_nodes`. One polarisation h gives h and -i h."""
    if values.shape[1] != network.counts[part]:
        raise ValueError("the model must return one value for each frequency")
    pair = np.empty((2, rb.part_nodes(network.tables, part).size), np.complex128)
    for k in range(pair.shape[1]):
        place = network.places[part, k]
        pair[0, k] = values[0, place]
        pair[1, k] = values[1, place] if network.polarisation == _TWO else -1j * values[0, place]
    return pair


@_step
def _as_seen(theta: NDArray, pair: NDArray, network: _Network, d: int, direction: _Direction, h: NDArray) -> None:
    """Write h = F₊ plus + F× cross, for detector d."""
    p, c = _polarisation_factors(network.polarisation, theta[network.size])
    sin, cos = rb.fast_sincos(2 * theta[_PSI])
    plus, cross = antenna_patterns(network.tensors[d], direction)
    plus, cross = _turned(plus, cross, sin, cos)
    for k in range(h.size):
        h[k] = p * plus * pair[0, k] + c * cross * pair[1, k]


@_cached
def _log_likelihood(theta: NDArray, part: int, values: NDArray, packed: Any) -> float:
    """log L = Σ_d A <s|h>_d - A² <h|h>_d / 2, with h delayed to each detector d."""
    network = _Network(*packed)
    pair = _at_nodes(values, part, network)
    direction = _equatorial_direction(network, theta[_RA], theta[_DEC], theta[_TC])
    h = np.empty(pair.shape[1], np.complex128)
    s_h = h_h = 0.0
    for d in range(len(network.tensors)):
        _as_seen(theta, pair, network, d, direction, h)
        arrival = theta[_TC] + delay(network.positions[d], direction)
        s_h += rb.part_overlap(network.tables, part + d * network.parts, arrival, h).real
        h_h += rb.part_norm(network.tables, part + d * network.parts, h)
    return theta[_AMPLITUDE] * (s_h - 0.5 * theta[_AMPLITUDE] * h_h)


@_cached
def _inner_products(theta: NDArray, part: int, values: NDArray, packed: Any, times: NDArray) -> tuple[NDArray, float]:
    """The network's <s|h> at each of these geocentric times, and its <h|h>, for unit amplitude."""
    network = _Network(*packed)
    pair = _at_nodes(values, part, network)
    direction = _equatorial_direction(network, theta[_RA], theta[_DEC], times[times.size // 2])
    h = np.empty(pair.shape[1], np.complex128)
    s_h = np.zeros(times.size)
    h_h = 0.0
    for d in range(len(network.tensors)):
        _as_seen(theta, pair, network, d, direction, h)
        lag = delay(network.positions[d], direction)
        for n in range(times.size):
            s_h[n] += rb.part_overlap(network.tables, part + d * network.parts, times[n] + lag, h).real
        h_h += rb.part_norm(network.tables, part + d * network.parts, h)
    return s_h, h_h


def _rows(model: Any, f: NDArray, point: NDArray) -> NDArray:
    """The model's one or two polarisations, as rows."""
    return np.array(model.call(f.copy(), point.copy()), complex, order="C", ndmin=2)  # A model may write to f.


@functools.lru_cache(maxsize=1)
def _remembered_rows(model: Any, f: bytes, point: bytes) -> NDArray:
    """`_rows`, so that a move of the sky, the time or the amplitude alone does not call the model."""
    return _rows(model, np.frombuffer(f), np.frombuffer(point))


@functools.lru_cache(maxsize=32)
def _compiled_rows(model: Any, two: bool) -> Any:
    """`_rows` for compiled code. If the model is plain Python, this calls back into it."""
    if model.family or rb._is_compiled(model.function):
        call = njit(model.call)

        def one_row(f: NDArray, point: NDArray) -> NDArray:
            return call(f.copy(), point).astype(np.complex128).reshape(1, -1)

        def two_rows(f: NDArray, point: NDArray) -> NDArray:
            pair = call(f.copy(), point)
            plus, cross = pair[0], pair[1]
            if cross.size != plus.size:
                raise ValueError("the model must return one value for each frequency")
            rows = np.empty((2, plus.size), np.complex128)
            for k in range(plus.size):
                rows[0, k] = plus[k]
                rows[1, k] = cross[k]
            return rows

        return njit(two_rows if two else one_row)

    def in_python(f: NDArray, point: NDArray) -> NDArray:
        return _remembered_rows(model, f.tobytes(), point[: len(model.names)].tobytes())

    def through_python(f: NDArray, point: NDArray) -> NDArray:
        with numba.objmode(rows="complex128[:, ::1]"):
            rows = in_python(f, point)
        return rows

    return njit(through_python)


@functools.lru_cache(maxsize=32)
def _network_kernel(rows: Any) -> Any:
    """The compiled likelihood of a model. It is NaN in a part that was refused."""

    def kernel(theta: NDArray, packed: Any) -> float:
        network = _Network(*packed)
        penalty = rb._range_penalty(theta, network.limits)
        if penalty != 0:
            return penalty
        part = _part_of(theta, packed)
        if part < 0:
            return math.nan
        return _log_likelihood(theta, part, rows(network.frequencies[part, : network.counts[part]], theta), packed)

    return njit(kernel, error_model="numpy")


class NetworkLikelihood:
    """log L = Σ <s|h> - <h|h> / 2 over detectors, each of which sees amplitude × (F₊ plus + F× cross), delayed.

    It is -inf outside `bounds`. Give it to `sample`, to `roq_burst.metropolis`, or to any sampler that takes a
    function.

    Parameters
    ----------
    rule : From `build_rule`, or from `roq_burst.build_rule` for a model h of one polarisation.
    data : For each detector by name, ``np.fft.rfft(strain) / fs`` on ``rule.f``.
    psd : For each detector, one-sided: a number, or an array on ``rule.f``. inf drops a bin.
    start : The GPS time of the segment's first sample.
    tc_range : Of the arrival at the Earth's centre, in seconds after `start`.
    polarisation : For a rule of one polarisation. "ellipticity", the default, adds that parameter ε, with plus = h
        and cross = -i ε h. "inclination" adds theta_jn = ι, with plus = h (1 + cos² ι) / 2 and cross = -i h cos ι.
    detectors : ``(tensor, position)`` by name, for those that LAL does not know: the 3 × 3 response tensor, and the
        position from the Earth's centre in metres, both in Earth-fixed axes.
    accuracy : The error in log L above which to refuse. Each detector gets an equal share. By default each is
        allowed what a `roq_burst.ROQLikelihood` is.
    bounds : Narrower ranges than the rule's, for some of its parameters.

    Attributes
    ----------
    names : The rule's parameters, the polarisation's if there is one, then ra, dec, psi, tc and amplitude.
    bounds : The range of each.
    detectors : The detectors' names.
    error : The estimated largest error in log L: the sum of the detectors', for templates as loud as their data.
    refused : The bounds of each part of a local rule that is not accurate in some detector. A point or a prior that
        reaches one raises ValueError.
    """

    def __init__(
        self,
        rule: Rule | rb.Rule,
        data: Mapping[str, ArrayLike],
        psd: Mapping[str, ArrayLike],
        start: float,
        tc_range: tuple[float, float],
        *,
        polarisation: str | None = None,
        detectors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        accuracy: float | None = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        _require(isinstance(rule, Rule | rb.Rule), "rule must come from build_rule or load_rule")
        _require(isinstance(data, Mapping) and data, "data must map each detector's name to its spectrum")
        same = isinstance(psd, Mapping) and set(psd) >= set(data)
        _require(same, f"psd must map each detector that has data to its PSD: {', '.join(map(str, data))}")
        _require(accuracy is None or accuracy > 0, f"accuracy must be positive, not {accuracy}")
        self.detectors = tuple(data)
        self.start = _gps_time(start, data)
        self._f = rule.f
        for name in self.detectors:  # Before any detector's start-up, which may take a while.
            with _about(name):
                rb._spectrum_on(self._f, data[name], psd[name])
        tensors, positions = _all_sites(self.detectors, {} if detectors is None else detectors)
        times = _geocentric_range(self._f, tc_range, positions)
        kind, polarisation_range = _polarisation(rule, polarisation)
        _check_names(rule.bounds, (*_SKY, *polarisation_range))
        self._model = rb._model(rule.model, list(rule.bounds))
        _remembered_rows.cache_clear()  # The model may read a global that has been set anew.

        single = rule.mixed if isinstance(rule, Rule) else rule
        options: dict[str, Any] = {
            "accuracy": accuracy and accuracy / len(data),
            "bounds": bounds,
            "norm": "quadrature",
        }
        self._likes: dict[str, rb.ROQLikelihood] = {}
        for name, reach in zip(self.detectors, _longest_delays(positions), strict=True):
            with _about(name):
                arrivals = (times[0] - reach, times[1] + reach)
                self._likes[name] = rb.ROQLikelihood(single, data[name], psd[name], arrivals, **options)
        likes = list(self._likes.values())
        self.error = sum(like.error for like in likes)
        boxes = {tuple(box[name] for name in self._model.names) for like in likes for box in like.refused}
        self.refused = [dict(zip(self._model.names, box, strict=True)) for box in sorted(boxes)]

        anything = (-math.inf, math.inf)
        ranges = {name: likes[0].bounds[name] for name in self._model.names} | polarisation_range
        ranges |= {"ra": anything, "dec": (-math.pi / 2, math.pi / 2), "psi": anything}
        self.bounds = rb._Bounds(ranges | {"tc": times, "amplitude": anything})
        self.names = tuple(self.bounds)
        self._limits = np.array(list(self.bounds.values()))
        self._polarisation = kind
        self._sites = _Sites(tensors, positions)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not hasattr(type(self), key)}  # Nothing cached.

    @functools.cached_property
    def state(self) -> tuple[Any, ...]:
        """What `kernel` reads."""
        tables, parts = join_tables(list(self._likes.values()))
        nodes = rb._State(*tables).nodes[:parts]
        frequencies = np.zeros(nodes.shape)
        counts = np.zeros(parts, int)
        places = np.zeros(nodes.shape, int)
        for n, row in enumerate(nodes):
            distinct, places[n] = np.unique(row, return_inverse=True)
            counts[n] = distinct.size
            frequencies[n, : distinct.size] = distinct
        angle, later = _sidereal_angle(self.start, [0.0, 1.0]).tolist()
        network = _Network(
            limits=self._limits,
            size=len(self._model.names),
            polarisation=self._polarisation,
            tables=tables,
            parts=parts,
            frequencies=frequencies,
            counts=counts,
            places=places,
            tensors=self._sites.tensors,
            positions=self._sites.positions,
            sidereal_angle=angle % (2 * math.pi),
            sidereal_rate=later - angle,
        )
        return tuple(network)

    @property
    def _rows(self) -> Any:
        return _compiled_rows(self._model, self._polarisation == _TWO)

    @functools.cached_property
    def kernel(self) -> Any:
        """``kernel(theta, state)`` is log L, for compiled code."""
        return _network_kernel(self._rows)

    @functools.cached_property
    def _single(self) -> _Function:
        return rb._entry_point(self.kernel, (numba.types.float64[::1], numba.typeof(self.state)))

    @functools.cached_property
    def _batch(self) -> _Function:
        return rb._batch_call(self.kernel, self.state)

    def __call__(self, theta: ArrayLike) -> Any:
        """log L for one point (k,) or for several (n, k), in the order of `names`."""
        points = np.ascontiguousarray(theta)
        if points.dtype == float and points.shape == (len(self.names),):
            value = self._single(points, self.state)
            if value < math.inf:
                return value
            raise self._not_a_number(points)
        points = self._points(points)
        if points.ndim == 1:
            return self(points)
        values = self._batch(points)
        if not (values < math.inf).all():
            raise self._not_a_number(points[np.argmin(values < math.inf)])
        return values

    def _points(self, theta: ArrayLike, names: Sequence[str] | None = None) -> NDArray:
        points = rb._numbers(theta, "theta")
        fits = points.ndim in (1, 2) and points.shape[-1] == len(names or self.names)
        _require(fits, f"theta has shape {points.shape}, but its last axis must hold {names or self.names}")
        return points

    def _not_a_number(self, theta: NDArray) -> ValueError:
        for box in self.refused:
            if all(low <= value <= high for value, (low, high) in zip(theta, box.values(), strict=False)):
                return ValueError(f"{rb._describe(self.names, theta)} lies in the part {box}, which is refused")
        return rb._not_a_number(self.names, theta)

    def _polarisations(self, point: NDArray) -> NDArray:
        """Plus and cross on all bins, for a point that begins with the model's parameters and the polarisation's."""
        rows = _rows(self._model, self._f, point)
        if self._polarisation == _TWO:
            return rows
        p, c = _polarisation_factors(self._polarisation, point[len(self._model.names)])
        return np.array([p * rows[0], -1j * c * rows[0]])

    def signals(self, theta: ArrayLike) -> dict[str, NDArray]:
        """What each detector sees at one point, on all bins. It does not use the quadrature."""
        point = self._points(theta)
        _require(point.ndim == 1, f"theta must be one point, which holds {self.names}")
        plus, cross = self._polarisations(point)
        direction = from_equatorial(point[_RA], point[_DEC], self.start, point[_TC])
        found = {}
        for name, tensor, position in zip(self.detectors, *self._sites, strict=True):
            pattern = complex(*antenna_patterns(tensor, tuple(direction))) * np.exp(-2j * point[_PSI])
            shift = np.exp(-2j * np.pi * self._f * (point[_TC] - direction @ position))
            found[name] = point[_AMPLITUDE] * (pattern.real * plus + pattern.imag * cross) * shift
        return found

    def _on_all_bins(self, theta: NDArray) -> float:
        total = 0.0
        for like, h in zip(self._likes.values(), self.signals(theta).values(), strict=True):
            total += np.sum(like._bin_weights * ((like._data - h / 2).conj() * h).real)
        return total

    def compare(self, samples: "ArrayLike | rb.Chain | Posterior") -> Any:
        """log L here minus log L on all bins: at points (k,) or (n, k), or at up to 1,000 samples of a run."""
        if isinstance(samples, rb.Chain | Posterior):
            if isinstance(samples, Posterior):
                values = samples.samples
            else:
                values = {**samples.settings["prior"], **dict(zip(samples.names, samples.samples.T, strict=True))}
            _require(set(values) >= set(self.names), f"the samples' parameters are not {self.names}")
            samples = rb._evenly(np.column_stack(np.broadcast_arrays(*(values[name] for name in self.names))), 1000)
        points = self._points(samples)
        return self(points) - np.reshape([self._on_all_bins(row) for row in np.atleast_2d(points)], points.shape[:-1])

    def search(self, intrinsic: ArrayLike, tc_range: tuple[float, float] | None = None) -> NDArray:
        """Complete each point with its best tc and positive amplitude, by the network's matched filter.

        Parameters
        ----------
        intrinsic : One point or several, with all of `names` but tc and the amplitude.
        tc_range : By default the likelihood's own. It is searched at four times for each period of the highest node.
        """
        points = self._points(intrinsic, self.names[:_TC])
        low, high = rb._interval(self.bounds["tc"] if tc_range is None else tc_range, "tc_range", may_be_a_point=True)
        network = _Network(*self.state)
        best = np.pad(np.atleast_2d(points), ((0, 0), (0, 2)))
        for theta in best:
            for theta[_TC] in (low, high):
                inside = rb._range_penalty(theta, self._limits) == 0
                _require(inside, f"{rb._describe(self.names[:-1], theta)} lies outside the likelihood's bounds")
            part = _part_of(theta, self.state)
            if part < 0:
                raise self._not_a_number(theta)
            f = network.frequencies[part, : network.counts[part]]
            times = np.linspace(low, high, math.ceil(4 * f[-1] * (high - low)) + 1)
            s_h, h_h = _inner_products(theta, part, _rows(self._model, f, theta), self.state, times)
            theta[_TC] = times[s_h.argmax()]
            theta[_AMPLITUDE] = max(s_h.max(), 0) / h_h if h_h > 0 else 0.0
        return best.reshape(*points.shape[:-1], len(self.names))

    def check_prior(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        """Raise ValueError if a run over these ranges, one for each name, would be wrong. `metropolis` calls it."""
        for name, most in zip(_SKY, (2 * math.pi, math.pi / 2, 2 * math.pi), strict=True):
            for end in filter(math.isfinite, ranges.get(name, ())):  # The 1 % lets a rounded 2π pass.
                _require(abs(end) <= 1.01 * most, f"the prior of {name} reaches {end:g}; give it in radians")
        for name, like in self._likes.items():
            with _about(name):
                like.check_prior({"mixing": _MIXING, **ranges})

    def provenance(self) -> dict[str, Any]:
        """What a chain records of this likelihood: the start, and each detector's site, data and rule."""
        detectors = {
            name: like.provenance() | {"tensor": tensor.tolist(), "position": position.tolist()}
            for (name, like), tensor, position in zip(self._likes.items(), *self._sites, strict=True)
        }
        return {"model": self._model.label, "start": self.start, "names": list(self.names), "detectors": detectors}

    @property
    def threaded(self) -> bool:
        """Whether chains gain from threads, which they do not if the model is plain Python."""
        return self._model.family is not None or rb._suits_threads(self._model.function)


@contextlib.contextmanager
def _about(detector: str) -> Iterator[None]:
    """Name the detector in an error."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{detector}: {error}") from error


def _gps_time(start: Any, data: Mapping[str, Any]) -> float:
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


def _all_sites(names: Sequence[str], given: Mapping[str, Any]) -> _Sites:
    """The detectors' constants: those that are given, and LAL's for the rest."""
    _require(isinstance(given, Mapping), "detectors must map names to (tensor, position)")
    for name in given:
        _require(name in names, f"detectors has {name!r}, for which there is no data")
    tensors, positions = np.empty((len(names), 3, 3)), np.empty((len(names), 3))
    for d, name in enumerate(names):
        tensors[d], positions[d] = _own_site(name, given[name]) if name in given else _named_site(name)
    return _Sites(tensors, positions)


def _named_site(name: str) -> tuple[NDArray, NDArray]:
    cure = f"pass detectors={{{name!r}: (tensor, position)}}"
    try:
        (tensor,), (position,) = sites([name])
    except ValueError as error:
        raise ValueError(f"{error}; or {cure}") from error
    if np.trace(tensor) > 0.5:  # It is 0 for an interferometer.
        warnings.warn(f"LAL's {name} is a resonant bar. If yours is another detector, {cure}", stacklevel=4)
    return tensor, position


def _own_site(name: str, entry: Any) -> tuple[NDArray, NDArray]:
    """An interferometer with the arms x and y has the tensor (x x − y y) / 2, and a bar along x has x x."""
    form = f"detectors[{name!r}] must be (tensor, position), with the shapes (3, 3) and (3,)"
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
    return tensor, metres / _lal().C_SI


def _longest_delays(positions: NDArray) -> NDArray:
    return np.linalg.norm(positions, axis=1) + 1e-9  # With room for rounding.


def _geocentric_range(f: NDArray, tc_range: Any, positions: NDArray) -> tuple[float, float]:
    low, high = rb._interval(tc_range, "tc_range", may_be_a_point=True)
    duration, reach = rb._duration(f), _longest_delays(positions).max()
    _require(low < _GPS_TIMES[0], "tc_range must count seconds from start, and not be GPS times")
    _require(
        reach <= low and high <= duration - reach,
        f"tc_range is ({low:g}, {high:g}), and delays of up to {reach:.4f} s would carry the signal off the "
        f"{duration:g} s segment; keep it within ({reach + 5e-5:.4f}, {duration - reach - 5e-5:.4f})",
    )
    return low, high


def _polarisation(rule: Rule | rb.Rule, wanted: str | None) -> tuple[int, dict[str, tuple[float, float]]]:
    """How the polarisations come about, and the range of any parameter that this adds."""
    if isinstance(rule, Rule):
        _require(wanted is None, "the model has its own two polarisations; leave out polarisation=")
        return _TWO, {}
    _require(wanted in (None, *_POLARISATIONS), f"unknown polarisation {wanted!r}: inclination or ellipticity")
    return _POLARISATIONS[wanted or "ellipticity"]


# ======================================================================================================================
# The integral over the extrinsic parameters
# ======================================================================================================================
# A model may take a thousand times as long as the sky does. So the chain moves in the model's parameters alone, and
# for each waveform the sky, the time, the polarisation, the amplitude and the phase are integrated out:
#
#     L(intrinsic) = ∫ L prior = mean of (L prior / q) over draws from a density q.
#
# That mean is noisy but unbiased, so a chain that keeps each walker's estimate samples the exact posterior, and gives
# the exact evidence (Andrieu and Roberts 2009). One of the draws, picked by its weight, completes a sample. As in
# cogwheel, q draws the arrival times from each detector's own matched filter, and their delays give the sky. Where
# that is too blunt, q also draws from a map of the sky that a pilot run has made.

# ---- Random numbers that follow from a point's bits, so that a kernel has no state and can repeat its draws


@_step
def _uniform(stream: NDArray) -> float:
    """SplitMix64: a number between 0 and 1, and the stream's one word advanced."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@_allocating_step
def _stream(numbers: NDArray, salt: int) -> NDArray:
    stream = np.full(1, salt, np.uint64)
    for word in numbers.view(np.uint64):
        stream[0] ^= word
        stream[0] = np.uint64(_uniform(stream) * 2.0**63)
    return stream


# ---- Histograms: densities that are constant in each cell. Priors and proposals both have this form.

_EDGE, _BELOW, _DENSITY = range(3)  # The columns: a cell's lower edge, the mass below that, and its density.


def _histogram(edges: NDArray, masses: NDArray) -> NDArray:
    widths = np.diff(edges)
    densities = np.divide(masses, widths, out=np.zeros(masses.size), where=widths > 0)
    return np.column_stack([edges, np.append(0.0, np.cumsum(masses)), np.append(densities, 0.0)])


@_step
def _cell(histogram: NDArray, column: int, value: float) -> int:
    """The last cell whose entry in this column is not above the value, by bisection."""
    first, count = 0, len(histogram) - 1
    while count > 1:
        half = count // 2
        first += half if histogram[first + half, column] <= value else 0
        count -= half
    return first


@_step
def _density(histogram: NDArray, x: float) -> float:
    inside = histogram[0, _EDGE] <= x <= histogram[-1, _EDGE]
    return histogram[_cell(histogram, _EDGE, x), _DENSITY] if inside else 0.0


@_step
def _mass_below(histogram: NDArray, x: float) -> float:
    x = min(max(x, histogram[0, _EDGE]), histogram[-1, _EDGE])
    n = _cell(histogram, _EDGE, x)
    return histogram[n, _BELOW] + histogram[n, _DENSITY] * (x - histogram[n, _EDGE])


@_step
def _quantile(histogram: NDArray, mass: float) -> float:
    """The point below which this mass lies."""
    n = _cell(histogram, _BELOW, mass)
    beyond = (mass - histogram[n, _BELOW]) / histogram[n, _DENSITY] if histogram[n, _DENSITY] > 0 else 0.0
    return min(histogram[n, _EDGE] + beyond, histogram[n + 1, _EDGE])


# ---- What one waveform gives in each detector


class _Extrinsic(NamedTuple):
    """The prior of what is integrated out, and how hard to try. NaN stands for a parameter that is free."""

    tc_low: float
    tc_high: float
    ra: float
    dec: float
    psi: float
    polarisation: NDArray  # A histogram, as is the amplitude's. One of no width holds a parameter fixed.
    amplitude: NDArray
    over_phase: bool
    timing: NDArray  # Up to three detectors at distinct sites, the loudest first...
    axes: NDArray  # ...and their `baseline_axes`.
    sky_map: NDArray  # Where a pilot has found the source: a histogram over `_pixel`, which has no cell if none has.
    skies: int  # The number of draws of the sky and the time...
    states: int  # ...and of the polarisation for each.
    faint: float  # A waveform whose detectors' peaks sum to less than this is far from the posterior, and gets fewer.


class _Filters(NamedTuple):
    """Each detector's matched filters z(t) = Σ 4 df s* h exp(-2πi f t) / S, whose real parts are <s|h>.

    The quadrature is linear in the weights, so their spline in time gives that of z. Few of its times are ever needed,
    and each is worked out when it first is.
    """

    records: NDArray  # The detectors' parts, which hold the splines' times...
    weights: NDArray  # ...and their rows of these.
    waveforms: NDArray  # plus, -i plus, cross and -i cross at the nodes, in pairs. Im z is the real part of z for -i h.
    two: bool  # Whether cross is more than -i plus.
    splines: NDArray  # (detectors, times, 2): the coefficients of z for plus and for cross, less the carrier.
    known: NDArray  # Which of those are filled in.
    gram: NDArray  # (detectors, 3): <plus|plus>, <plus|cross> and <cross|cross>.


@_allocating_step
def _matched_filters(pair: NDArray, part: int, network: _Network) -> _Filters:
    state = rb._State(*network.tables)
    records = state.parts[part :: network.parts].copy()
    waveforms = np.empty((4, pair.shape[1]), np.complex128)
    mixed = np.empty((2, pair.shape[1]), np.complex128)
    for k in range(pair.shape[1]):
        for n in range(2):
            waveforms[2 * n, k] = pair[n, k]
            waveforms[2 * n + 1, k] = -1j * pair[n, k]
        mixed[0, k] = pair[0, k] + pair[1, k]
        mixed[1, k] = pair[0, k] - pair[1, k]
    gram = np.empty((records.size, 3))
    times = 0
    for d in range(records.size):
        own = part + d * network.parts
        gram[d, 0] = rb.part_norm(network.tables, own, pair[0])
        gram[d, 1] = (rb.part_norm(network.tables, own, mixed[0]) - rb.part_norm(network.tables, own, mixed[1])) / 4
        gram[d, 2] = rb.part_norm(network.tables, own, pair[1])
        times = max(times, records[d]["stop_row"] - records[d]["first_row"])
    splines = np.empty((records.size, times, 2), np.complex128)
    known = np.zeros((records.size, times), np.bool_)
    two = network.polarisation == _TWO
    return _Filters(records, state.weights, waveforms.view(np.float64), two, splines, known, gram)


@_step
def _quadrature(weights: NDArray, h: NDArray, turned: NDArray, count: int) -> complex:
    real = imaginary = 0.0
    for k in range(count):
        real += weights[k] * h[k]
        imaginary += weights[k] * turned[k]
    return complex(real, imaginary)


@_step
def _coefficients(filters: _Filters, d: int, row: int) -> tuple[complex, complex]:
    """Those of the splines for plus and for cross, at one of their times."""
    if not filters.known[d, row]:
        weights, h = filters.weights[filters.records[d]["first_row"] + row], filters.waveforms
        count = 2 * filters.records[d]["linear"]
        plus = _quadrature(weights, h[0], h[1], count)
        filters.splines[d, row, 0] = plus
        filters.splines[d, row, 1] = _quadrature(weights, h[2], h[3], count) if filters.two else -1j * plus
        filters.known[d, row] = True
    return filters.splines[d, row, 0], filters.splines[d, row, 1]


@rb._compiled_step(sums=True, inline=False)
def _filter_at(filters: _Filters, d: int, time: float) -> tuple[complex, complex]:
    """z for plus and for cross, at a time within the detector's range."""
    record = filters.records[d]
    row, taps = rb._spline_at(filters.splines[d], record["first_time"], record["spacing"], time)
    plus = cross = 0j
    for n in range(len(taps)):
        for_plus, for_cross = _coefficients(filters, d, row + n)
        plus += taps[n] * for_plus
        cross += taps[n] * for_cross
    if record["carrier"] == 0:
        return plus, cross
    sin, cos = rb.fast_sincos(2 * math.pi * record["carrier"] * time)
    return plus * complex(cos, -sin), cross * complex(cos, -sin)


# ---- Drawing the sky and the time

_TIMING_BETA = 0.85  # Arrival times are drawn from the likelihood to this power, whose tails are safely wider.
_CELL_WIDTH = 0.6  # Over 2π times the bandwidth. A cell's middle then has nine tenths of a peak's log L.
_PEAK_DEPTH = 12.0  # A cell is divided if its log L lies within this of the highest...
_LEAST_PEAK = 4.0  # ...and is above this.
_MOST_DIVISIONS = 512
_BLIND_SHARE = 0.1  # Of the draws ignore the data, which bounds the weights.
_MAP_SHARE = 0.7  # Of the draws come from the pilot's map, if there is one.
_MAP_ROWS, _MAP_COLUMNS = 512, 1024  # Its pixels, in `sky_direction`'s two coordinates.


@_step
def _best_log_l(filters: _Filters, d: int, z: tuple[complex, complex], over_phase: bool) -> float:
    """One detector's log L at its best mixture of plus and cross, and its best phase if that is free.

    With w the two filters in an orthonormal basis, that is Σ (Re w)² / 2, or (Σ |w|² + |Σ w²|) / 4.
    """
    plus, cross = z
    plus_plus, plus_cross, cross_cross = filters.gram[d, 0], filters.gram[d, 1], filters.gram[d, 2]
    ridge = 1e-6 * (abs(plus_plus) + abs(cross_cross)) + 1e-300  # The two may be parallel, or zero.
    along = max(plus_plus, 0.0) + ridge
    across = max(cross_cross - plus_cross**2 / along, 0.0) + ridge
    first = plus * (1 / math.sqrt(along))
    second = (cross - plus_cross / along * plus) * (1 / math.sqrt(across))
    if not over_phase:
        return (first.real**2 + second.real**2) / 2
    squares = first * first + second * second
    powers = first.real**2 + first.imag**2 + second.real**2 + second.imag**2
    return (powers + math.sqrt(squares.real**2 + squares.imag**2)) / 4


@_step
def _frequency_and_bandwidth(pair: NDArray, part: int, network: _Network, d: int) -> tuple[float, float]:
    """The mean and the spread of a waveform's frequency, roughly: the quadrature was not made for them."""
    state = rb._State(*network.tables)
    f, weights = state.nodes[part], state.norm_weights[part + d * network.parts]
    total = mean = square = 0.0
    for k in range(pair.shape[1]):
        plus, cross = pair[0, k], pair[1, k]
        power = weights[2 * k] * (plus.real**2 + plus.imag**2 + cross.real**2 + cross.imag**2)
        total += power
        mean += power * f[k]
        square += power * f[k] ** 2
    highest = network.frequencies[part, network.counts[part] - 1]
    mean /= total
    variance = square / total - mean**2
    if not (0 < mean < highest and 0 < variance < highest**2):
        return highest / 2, highest / 2
    return mean, math.sqrt(variance)


@_allocating_step
def _arrival_times(
    filters: _Filters, d: int, low: float, high: float, frequency: float, bandwidth: float, over_phase: bool
) -> tuple[NDArray, float]:
    """A histogram of the arrival time in one detector, fine where its filter peaks; and the peak's log L.

    A first scan takes the spline's coefficients for its values, of which they lack only the factor sinc^8.
    """
    record = filters.records[d]
    count = math.ceil((high - low) / max(_CELL_WIDTH / (2 * math.pi * bandwidth), record["spacing"]))
    width = (high - low) / count
    angle = min(max(math.pi * abs(frequency - record["carrier"]) * record["spacing"], 1e-3), 1.0)
    gain = (math.sin(angle) / angle) ** (2 * rb._TAPS)
    coarse = np.empty(count)
    peak = 0.0
    for n in range(count):
        row = round((low + (n + 0.5) * width - record["first_time"]) / record["spacing"])
        coarse[n] = gain * _best_log_l(filters, d, _coefficients(filters, d, row), True)
        peak = max(peak, coarse[n])
    # A peak is 1 / (2π SNR) over the bandwidth wide, or over the r.m.s. frequency if the phase is not free.
    timing_frequency = bandwidth if over_phase else math.hypot(frequency, bandwidth)
    divisions = 1 + int(min(2 * math.pi * timing_frequency * math.sqrt(2 * peak) * width, _MOST_DIVISIONS))
    threshold = max(0.85 * peak - _PEAK_DEPTH, _LEAST_PEAK)
    cells = 0
    for n in range(count):
        cells += divisions if coarse[n] >= threshold else 1

    histogram = np.zeros((cells + 1, 3))
    cell = 0
    highest = 0.0
    for n in range(count):
        pieces = divisions if coarse[n] >= threshold else 1
        for piece in range(pieces):
            histogram[cell, _EDGE] = low + (n + piece / pieces) * width
            middle = low + (n + (piece + 0.5) / pieces) * width
            log_l = _best_log_l(filters, d, _filter_at(filters, d, middle), over_phase) if pieces > 1 else coarse[n]
            histogram[cell, _DENSITY] = log_l
            highest = max(highest, log_l)
            cell += 1
    histogram[cells, _EDGE] = high
    for n in range(cells):  # The floor keeps a window far from the peak clear of rounding.
        histogram[n, _DENSITY] = rb.fast_exp(_TIMING_BETA * (histogram[n, _DENSITY] - highest)) + 1e-7
        mass = histogram[n, _DENSITY] * (histogram[n + 1, _EDGE] - histogram[n, _EDGE])
        histogram[n + 1, _BELOW] = histogram[n, _BELOW] + mass
    return histogram, highest


@_step
def _draw_between(histogram: NDArray, low: float, high: float, u: float) -> float:
    """A time from the histogram's part between low and high."""
    below = _mass_below(histogram, low)
    mass = _mass_below(histogram, high) - below
    return min(max(_quantile(histogram, below + mass * u), low), high) if mass > 0 else low + u * (high - low)


@_step
def _density_between(histogram: NDArray, low: float, high: float, time: float) -> float:
    """That of `_draw_between`."""
    mass = _mass_below(histogram, high) - _mass_below(histogram, low)
    return _density(histogram, time) / mass if mass > 0 else 1 / (high - low)


@_step
def _lag(network: _Network, extrinsic: _Extrinsic, site: int, axis: int) -> float:
    """How much later than the first timing site this one is reached, by a wave from along one of the sky's axes."""
    if site >= extrinsic.timing.size:
        return 0.0
    direction = (extrinsic.axes[axis, 0], extrinsic.axes[axis, 1], extrinsic.axes[axis, 2])
    positions = network.positions
    return delay(positions[extrinsic.timing[site]], direction) - delay(positions[extrinsic.timing[0]], direction)


@_step
def _draw_by_timing(arrivals: Any, lags: _Direction, first: float, stream: NDArray) -> tuple[float, float]:
    """`along` and `azimuth`, from draws of the arrival times at the second and the third site, if there are any:

    second = first + baseline along,    third = first + lengthwise along + sideways √(1 - along²) cos(azimuth).
    """
    baseline, lengthwise, sideways = lags
    along = 2 * _uniform(stream) - 1
    if baseline > 0 and _uniform(stream) > _BLIND_SHARE:
        second = _draw_between(arrivals[1], first - baseline, first + baseline, (along + 1) / 2)
        along = min(max((second - first) / baseline, -1.0), 1.0)
    azimuth = 2 * math.pi * _uniform(stream)
    middle, swing = first + lengthwise * along, sideways * math.sqrt(1 - along * along)
    if abs(swing) > 1e-7 and _uniform(stream) > _BLIND_SHARE:
        third = _draw_between(arrivals[2], middle - abs(swing), middle + abs(swing), _uniform(stream))
        angle = math.acos(min(max((third - middle) / swing, -1.0), 1.0))
        azimuth = angle if azimuth < math.pi else 2 * math.pi - angle  # Either mirror image.
    return along, azimuth


@_step
def _density_by_timing(arrivals: Any, lags: _Direction, first: float, along: float, azimuth: float) -> float:
    """That of `_draw_by_timing`, over that of an isotropic sky."""
    baseline, lengthwise, sideways = lags
    ratio = 1.0
    if baseline > 0:
        in_time = _density_between(arrivals[1], first - baseline, first + baseline, first + baseline * along)
        ratio *= _BLIND_SHARE + (1 - _BLIND_SHARE) * in_time * 2 * baseline
    middle, swing = first + lengthwise * along, sideways * math.sqrt(1 - along * along)
    if abs(swing) > 1e-7:
        sin, cos = rb.fast_sincos(azimuth)
        in_time = _density_between(arrivals[2], middle - abs(swing), middle + abs(swing), middle + swing * cos)
        ratio *= _BLIND_SHARE + (1 - _BLIND_SHARE) * in_time * math.pi * abs(swing * sin)
    return ratio


@_step
def _pixel(along: float, azimuth: float) -> int:
    row = min(int((along + 1) / 2 * _MAP_ROWS), _MAP_ROWS - 1)
    return row * _MAP_COLUMNS + min(int(azimuth / (2 * math.pi) * _MAP_COLUMNS), _MAP_COLUMNS - 1)


@_step
def _draw_sky(
    arrivals: Any, network: _Network, extrinsic: _Extrinsic, u: float, stream: NDArray
) -> tuple[_Direction, float, float]:
    """A direction, a geocentric time, and their prior density over that of the draw."""
    earliest, latest = arrivals[0][0, _EDGE], arrivals[0][-1, _EDGE]
    if u < _BLIND_SHARE:
        first = earliest + u / _BLIND_SHARE * (latest - earliest)
    else:
        first = _quantile(arrivals[0], arrivals[0][-1, _BELOW] * (u - _BLIND_SHARE) / (1 - _BLIND_SHARE))
    informed = _density(arrivals[0], first) / arrivals[0][-1, _BELOW]
    density = _BLIND_SHARE / (latest - earliest) + (1 - _BLIND_SHARE) * informed
    weight = 1 / (density * (extrinsic.tc_high - extrinsic.tc_low))
    position = network.positions[extrinsic.timing[0]]
    if not math.isnan(extrinsic.ra):
        tc = first - delay(position, _equatorial_direction(network, extrinsic.ra, extrinsic.dec, first))
        return _equatorial_direction(network, extrinsic.ra, extrinsic.dec, tc), tc, weight

    lags = _lag(network, extrinsic, 1, 2), _lag(network, extrinsic, 2, 2), _lag(network, extrinsic, 2, 0)
    from_map = _MAP_SHARE if len(extrinsic.sky_map) > 1 else 0.0
    if _uniform(stream) < from_map:
        row, column = divmod(int(_quantile(extrinsic.sky_map, _uniform(stream))), _MAP_COLUMNS)
        along = min(2 * (row + _uniform(stream)) / _MAP_ROWS - 1, 1.0)
        azimuth = 2 * math.pi * (column + _uniform(stream)) / _MAP_COLUMNS
    else:
        along, azimuth = _draw_by_timing(arrivals, lags, first, stream)
    density = (1 - from_map) * _density_by_timing(arrivals, lags, first, along, azimuth)
    if from_map:
        density += from_map * _density(extrinsic.sky_map, _pixel(along, azimuth) + 0.5) * _MAP_ROWS * _MAP_COLUMNS
    direction = sky_direction(extrinsic.axes, along, azimuth)
    return direction, first - delay(position, direction), weight / density


def _sky_map(directions: NDArray, weights: NDArray, axes: NDArray) -> NDArray:
    """A histogram over `_pixel` of weighted directions, blurred on three scales since the right one is not known."""
    x, y, along = axes @ directions.T
    pixels = [_pixel(*pair) for pair in zip(along.clip(-1, 1), np.arctan2(y, x) % (2 * np.pi), strict=True)]
    counts = np.bincount(pixels, weights, _MAP_ROWS * _MAP_COLUMNS).reshape(_MAP_ROWS, _MAP_COLUMNS)
    blurred = [scipy.ndimage.uniform_filter(counts, size, mode=("reflect", "wrap")) for size in (2, 7, 25)]
    masses = np.sum(blurred, axis=0).ravel()
    masses[masses < 1e-9 * masses.max()] = 0
    edges = np.flatnonzero(np.diff(masses, prepend=-1, append=-1))  # A run of equal pixels is one cell.
    cells = masses[edges[:-1]] * np.diff(edges)
    return _histogram(edges, cells / cells.sum())


# ---- The polarisation, the amplitude and the phase

_GOLDEN = (math.sqrt(5) - 1) / 2
_VALUE, _ANGLE, _P, _C, _SIN, _COS = range(6)  # Of a polarisation state: its parameter and ψ, and their factors.
_REAL, _IMAGINARY, _NORM, _SCORE = range(4)  # The network's z and <h|h> in each state, and its highest log L.


@_allocating_step
def _polarisation_states(network: _Network, extrinsic: _Extrinsic, stream: NDArray) -> NDArray:
    """A Fibonacci lattice over the prior of the inclination or ellipticity, and ψ. It is shifted at random."""
    states = np.empty((6, extrinsic.states))
    shift = _uniform(stream)
    for j in range(extrinsic.states):
        states[_VALUE, j] = _quantile(extrinsic.polarisation, (j + shift) / extrinsic.states)
        states[_ANGLE, j] = math.pi * (j * _GOLDEN % 1) if math.isnan(extrinsic.psi) else 0.0
        states[_P, j], states[_C, j] = _polarisation_factors(network.polarisation, states[_VALUE, j])
        states[_SIN, j], states[_COS, j] = rb.fast_sincos(2 * states[_ANGLE, j])
    return states


@_step
def _sum_over_detectors(
    filters: _Filters, network: _Network, direction: _Direction, tc: float, psi: float, states: NDArray, sums: NDArray
) -> None:
    """Write the network's z and <h|h> in each polarisation state, all of them turned by psi."""
    for j in range(sums.shape[1]):
        sums[_REAL, j] = sums[_IMAGINARY, j] = sums[_NORM, j] = 0.0
    sin, cos = rb.fast_sincos(2 * psi)
    for d in range(len(network.tensors)):
        z_plus, z_cross = _filter_at(filters, d, tc + delay(network.positions[d], direction))
        f_plus, f_cross = antenna_patterns(network.tensors[d], direction)
        f_plus, f_cross = _turned(f_plus, f_cross, sin, cos)
        plus_plus, plus_cross, cross_cross = filters.gram[d, 0], filters.gram[d, 1], filters.gram[d, 2]
        for j in range(sums.shape[1]):
            plus, cross = _turned(f_plus, f_cross, states[_SIN, j], states[_COS, j])
            plus *= states[_P, j]
            cross *= states[_C, j]
            sums[_REAL, j] += plus * z_plus.real + cross * z_cross.real
            sums[_IMAGINARY, j] += plus * z_plus.imag + cross * z_cross.imag
            sums[_NORM, j] += plus * (plus * plus_plus + 2 * cross * plus_cross) + cross * cross * cross_cross


@_step
def _overlap_and_best_amplitude(
    sums: NDArray, j: int, over_phase: bool, low: float, high: float
) -> tuple[float, float]:
    """<s|h> at the best phase if that is free, and the amplitude of highest likelihood between low and high."""
    s_h = math.sqrt(sums[_REAL, j] ** 2 + sums[_IMAGINARY, j] ** 2) if over_phase else sums[_REAL, j]
    return s_h, min(max(s_h / max(sums[_NORM, j], 1e-300), low), high)


@_step
def _draw_amplitude(prior: NDArray, best: float, s_h: float, h_h: float, stream: NDArray) -> tuple[float, float]:
    """An amplitude, and its prior density over that of the draw: from the prior, or a logistic about the best."""
    low, high = prior[0, _EDGE], prior[-1, _EDGE]
    if low == high or not h_h > 0:
        return _quantile(prior, _uniform(stream)), 1.0
    scale = 0.6 / (math.sqrt(h_h) + abs(s_h - best * h_h))
    is_measured = best > 6 * scale and 4 * scale < high - low
    from_prior = _BLIND_SHARE if is_measured else 0.7
    u = _uniform(stream)
    amplitude = _quantile(prior, u) if _uniform(stream) < from_prior else best + scale * math.log(u / (1 - u))
    tail = rb.fast_exp(-abs(amplitude - best) / scale)
    density = _density(prior, amplitude)
    if density == 0:
        return amplitude, 0.0
    return amplitude, density / (from_prior * density + (1 - from_prior) * tail / (scale * (1 + tail) ** 2))


@_step
def _scaled_bessel(x: float) -> float:
    """exp(-x) I₀(x), the mean of exp(x cos φ - x) over a phase, to 1e-8: by its series, or its asymptotic series."""
    term = total = 1.0
    if x < 12:
        for k in range(1, 22):
            term *= x * x * (0.25 / (k * k))
            total += term
        return total * rb.fast_exp(-x)
    for k in range(1, 10):
        term *= (2 * k - 1) ** 2 / (8 * k) * (1 / x)
        total += term
    return total / math.sqrt(2 * math.pi * x)


# ---- The integral

_ROULETTE_DEPTH = 4.0  # A state that scores this far below the best is seldom worth its amplitude's draw.
_DEVIATES = 3.5  # The chain's normal coordinates end here, and so do the parameters' ranges.
_FAINT_SHARE = 8  # A faint waveform gets so many times fewer draws.
# What `_integrate` gives: log L, and the draw that it picked, followed by each detector's own peak of log L.
_DRAW = ("log_l", "x", "y", "z", "tc", "psi", "polarisation", "amplitude", "real", "imaginary", "norm")
_PEAKS = len(_DRAW)


@_cached
def _integrate(part: int, values: NDArray, numbers: NDArray, pick: int, packed: Any, prior: Any) -> NDArray:
    """An unbiased estimate of the likelihood's mean over the extrinsic prior, and one draw by its weight.

    `numbers` seed the estimate, and `pick` the choice among its draws. A state whose score is x below a reference
    counts with the probability exp(-x), and then exp(x) times as much, which leaves the mean as it is.
    """
    network, extrinsic = _Network(*packed), _Extrinsic(*prior)
    stream, picking = _stream(numbers, 0), _stream(numbers, 1 + pick)
    pair = _at_nodes(values, part, network)
    filters = _matched_filters(pair, part, network)
    found = np.zeros(_PEAKS + len(network.tensors))
    for d in range(len(network.tensors)):
        if not abs(filters.gram[d, 0] + filters.gram[d, 2]) < math.inf:
            found[0] = math.nan
            return found

    histograms = []
    for d in range(len(network.tensors)):
        position = network.positions[d]
        reach = math.sqrt(position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
        frequency, bandwidth = _frequency_and_bandwidth(pair, part, network, d)
        low, high = extrinsic.tc_low - reach, extrinsic.tc_high + reach
        histogram, found[_PEAKS + d] = _arrival_times(filters, d, low, high, frequency, bandwidth, extrinsic.over_phase)
        histograms.append(histogram)
    timing = extrinsic.timing
    arrivals = histograms[timing[0]], histograms[timing[timing.size // 2]], histograms[timing[-1]]
    skies = extrinsic.skies
    if found[_PEAKS:].sum() < extrinsic.faint:
        skies = max(skies // _FAINT_SHARE, min(skies, 16))

    states = _polarisation_states(network, extrinsic, stream)
    sums = np.empty((4, extrinsic.states))
    _sum_draws(filters, arrivals, network, extrinsic, skies, states, sums, stream, picking, found)
    return found


@rb._compiled_step(sums=True, inline=False)
def _sum_draws(
    filters: _Filters,
    arrivals: tuple[NDArray, NDArray, NDArray],
    network: _Network,
    extrinsic: _Extrinsic,
    skies: int,
    states: NDArray,
    sums: NDArray,
    stream: NDArray,
    picking: NDArray,
    found: NDArray,
) -> None:
    """The loop of `_integrate`. The sum of the weights is held as total × exp(largest)."""
    over_phase = extrinsic.over_phase
    low, high = extrinsic.amplitude[0, _EDGE], extrinsic.amplitude[-1, _EDGE]
    total = 0.0
    largest = score_of_largest = -1e300
    shift = _uniform(stream)
    for n in range(skies):
        direction, tc, weight = _draw_sky(arrivals, network, extrinsic, (n + shift) / skies, stream)
        if not extrinsic.tc_low <= tc <= extrinsic.tc_high:
            continue
        psi = math.pi * _uniform(stream) if math.isnan(extrinsic.psi) else extrinsic.psi
        _sum_over_detectors(filters, network, direction, tc, psi, states, sums)
        log_weight = math.log(weight)
        for j in range(extrinsic.states):
            s_h, best = _overlap_and_best_amplitude(sums, j, over_phase, low, high)
            sums[_SCORE, j] = log_weight + best * (s_h - 0.5 * best * sums[_NORM, j])

        reference = score_of_largest
        for j in range(extrinsic.states):
            reference = max(reference, sums[_SCORE, j])
        reference -= _ROULETTE_DEPTH
        threshold = reference + math.log(_uniform(stream))
        for j in range(extrinsic.states):
            if not sums[_SCORE, j] > threshold:
                continue
            h_h = max(sums[_NORM, j], 0.0)
            s_h, best = _overlap_and_best_amplitude(sums, j, over_phase, low, high)
            amplitude, ratio = _draw_amplitude(extrinsic.amplitude, best, s_h, h_h, stream)
            if ratio == 0:
                continue
            if over_phase:
                ratio *= _scaled_bessel(amplitude * s_h)
            term = log_weight + math.log(ratio) + amplitude * (s_h - 0.5 * amplitude * h_h)
            term += max(reference - sums[_SCORE, j], 0.0)
            if term > largest:
                total *= rb.fast_exp(largest - term)
                largest, score_of_largest = term, sums[_SCORE, j]
            share = rb.fast_exp(term - largest)
            total += share
            if _uniform(picking) * total < share:
                wave = (psi + states[_ANGLE, j], states[_VALUE, j], amplitude)
                draw = (*direction, tc, *wave, sums[_REAL, j], sums[_IMAGINARY, j], h_h)
                for i in range(len(draw)):
                    found[1 + i] = draw[i]
    found[0] = largest + math.log(total / (skies * extrinsic.states))


@functools.lru_cache(maxsize=32)
def _marginal_kernels(rows: Any) -> tuple[Any, Any]:
    """For a model: `_integrate` at a place in the chain's coordinates, and its log L alone."""

    @njit(error_model="numpy")
    def integrate(place: NDArray, state: Any, pick: int) -> NDArray:
        packed, intrinsic, extrinsic = state
        network = _Network(*packed)
        point = _from_coordinates(place, intrinsic)
        part = _part_of(point, packed)
        if part < 0:
            return np.full(_PEAKS + len(network.tensors), math.nan)
        values = rows(network.frequencies[part, : network.counts[part]], point)
        return _integrate(part, values, place, pick, packed, extrinsic)

    @njit(error_model="numpy")
    def kernel(place: NDArray, state: Any) -> float:
        return integrate(place, state, place.size)[0]  # Any pick serves, but a constant would be compiled apart.

    return integrate, kernel


@_cached
def _from_coordinates(place: NDArray, intrinsic: tuple[NDArray, NDArray]) -> NDArray:
    """The model's parameters. A coordinate is the quantile of one's prior, or the normal deviate of that quantile."""
    histograms, is_normal = intrinsic
    point = np.empty(len(histograms))
    for i in range(point.size):
        mass = place[i]
        if is_normal[i]:
            mass = 0.5 + 0.5 * math.erf(place[i] / math.sqrt(2)) / math.erf(_DEVIATES / math.sqrt(2))
        point[i] = _quantile(histograms[i], min(max(mass, 0.0), 1.0))
    return point


@functools.lru_cache(maxsize=32)
def _normal_prior(is_normal: tuple[bool, ...]) -> Any:
    """The log prior of those coordinates."""
    weights = np.array(is_normal, float)

    def log_prior(place: NDArray) -> float:
        total = 0.0
        for i in range(weights.size):
            total -= 0.5 * weights[i] * place[i] ** 2
        return total

    return njit(log_prior)


# ======================================================================================================================
# The posterior
# ======================================================================================================================

_CELLS = 4096  # Of a prior's histogram.
_DISTANCE = "luminosity_distance"
# How often a fresh estimate of L at the same point would be accepted. Draws are added until it is the first of these
# while they cost less than the waveform does, and then until it is the second, beyond which they gain too little.
_GOOD_RENEWAL, _LEAST_RENEWAL = 0.7, 0.5
_FEW_SKIES = 128
_MOST_SKIES = 2**13
_MOST_STATES = 512


class _Prior(NamedTuple):
    """One parameter's prior: its cells' edges, and their masses."""

    edges: NDArray
    masses: NDArray
    kind: str  # "fixed", "density", or one of `roq_burst.metropolis`'s.

    @classmethod
    def of(cls, name: str, entry: Any, decades: bool = False) -> "_Prior":
        """From what a user gave. With `decades`, cells are even in the logarithm, even if the range starts at 0."""
        label = f"prior[{name!r}]"
        density = entry[2] if isinstance(entry, tuple | list) and len(entry) == 3 and callable(entry[2]) else None
        checked = rb._prior_entry(name, {name: entry[:2] if density else entry}, False)
        if not isinstance(checked, tuple):
            return cls(np.full(_CELLS + 1, checked), np.full(_CELLS, 1 / _CELLS), "fixed")
        low, high, kind = checked
        if low > 0:
            edges = np.geomspace(low, high, _CELLS + 1)
        elif decades and low == 0:
            edges = np.append(0.0, np.geomspace(1e-8 * high, high, _CELLS))
        else:
            edges = np.linspace(low, high, _CELLS + 1)
        masses = np.diff(np.log(edges) if kind == "log" else edges)
        if density:
            try:
                values = density((edges[1:] + edges[:-1]) / 2)
            except (TypeError, ValueError) as error:
                raise ValueError(f"the density in {label} must take an array, and it raised: {error}") from error
            values = rb._numbers(values, f"the density in {label}")
            usable = values.shape in ((), masses.shape) and (values >= 0).all() and values.any()
            _require(usable, f"the density in {label} must take an array, and be nowhere negative and not all zero")
            masses = masses * values
        return cls(edges, masses / masses.sum(), "density" if density else kind)

    @property
    def range(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def inverse(self) -> "_Prior":
        """The prior of 1 / x. A cell that starts at 0 is taken to start halfway, so that it has an end."""
        return _Prior(1 / np.maximum(self.edges, self.edges[1] / 2)[::-1], self.masses[::-1], self.kind)

    def histogram(self) -> NDArray:
        return _histogram(self.edges, self.masses)


def _checked_priors(like: NetworkLikelihood, given: Mapping[str, Any]) -> dict[str, _Prior]:
    """A prior for each of the likelihood's names but a free ra, dec or psi; and for the distance if it has one."""
    _require(isinstance(given, Mapping), "prior must map parameters' names to their priors")
    for name in given:
        known = name in like.names or name == _DISTANCE
        _require(known, f"unknown parameter {name!r}; the likelihood has {like.names}, and takes {_DISTANCE}")
    by_distance = _DISTANCE in given and _DISTANCE not in like.names
    _require(by_distance != ("amplitude" in given), f"the prior must have one of amplitude and {_DISTANCE}")
    entries: dict[str, Any] = {name: low for name, (low, high) in like.bounds.items() if low == high}
    entries["tc"] = like.bounds["tc"]
    if like._polarisation == _INCLINATION:
        entries["theta_jn"] = (0.0, math.pi, np.sin)
    entries |= given
    for name in like.names[:_RA]:
        _require(name in entries, f"the prior lacks {name!r}; give it (low, high), or a number to hold it fixed")
    scale = _DISTANCE if by_distance else "amplitude"
    priors = {name: _Prior.of(name, entry, decades=name == scale) for name, entry in entries.items()}

    _require(priors[scale].range[0] >= 0 and priors[scale].range[1] > 0, f"the prior of {scale} must be positive")
    if by_distance:
        priors["amplitude"] = priors[_DISTANCE].inverse()
    other = "For any other prior, give the likelihood to roq_burst.metropolis"
    for name in _SKY:
        fixed = name not in priors or priors[name].kind == "fixed"
        _require(fixed, f"leave {name} out of the prior to have it isotropic, or give it a number. {other}")
    _require(("ra" in priors) == ("dec" in priors), f"hold both ra and dec fixed, or neither. {other}")
    _require(priors["tc"].kind == "uniform", f"the prior of tc must be (low, high). {other}")
    ranges = {name: priors[name].range if name in priors else like.bounds[name] for name in like.names}
    rb._check_ranges(like, ranges, like.bounds)
    return priors


def _phase_harmonic(like: NetworkLikelihood, priors: Mapping[str, _Prior]) -> int:
    """The m for which the model is exp(i m phase) times the rest. Raise ValueError if the phase has no marginal."""
    names = like._model.names
    _require("phase" in names, "the model has no parameter named phase")
    _require(priors["phase"].kind in ("uniform", "periodic"), "its prior is not uniform")
    box = np.array([priors[name].range for name in names]).T
    rng = np.random.default_rng(0)
    points = np.vstack([rb._evenly(rb._corners(box), 64), rb._draw(rng, box, 16, on_edge=0.2)])
    weights = sum(each._bin_weights for each in like._likes.values())
    harmonics = np.array([1, -1, 2, -2, 3, -3, 4, -4])
    low, high = priors["phase"].range
    for point in points:
        point[names.index("phase")] = low
        before = _rows(like._model, like._f, point)
        point[names.index("phase")] = phase = rng.uniform(low, high)
        after = _rows(like._model, like._f, point)
        turns = np.exp(1j * harmonics * (phase - low))
        errors = np.array([np.sum(weights * np.abs(after - turn * before) ** 2) for turn in turns])
        harmonics = harmonics[errors <= 1e-14 * np.sum(weights * np.abs(before) ** 2)]  # 1e-3 in log L at SNR 100.
        _require(
            harmonics.size,
            f"at {rb._describe(names, point)} the phase changes the waveform's shape, as with higher modes or a "
            "burst of few cycles, and does not merely turn it",
        )
    turns = harmonics[0] * (high - low) / (2 * math.pi)
    _require(math.isclose(turns, round(turns), rel_tol=1e-5), "its prior does not span whole periods of the waveform")
    return int(harmonics[0])


class _Marginal:
    """The likelihood of the model's own parameters, as `roq_burst.metropolis` takes it.

    In its coordinates each prior is a normal distribution, unless it is periodic. A posterior is then rounder and has
    no sharp edge, and the chain mixes about three times as fast.
    """

    def __init__(self, like: NetworkLikelihood, priors: Mapping[str, _Prior], harmonic: int) -> None:
        self.like = like
        self.priors = priors
        self.harmonic = harmonic
        self.threaded = like.threaded
        self.prior: dict[str, Any] = {}
        for name in like._model.names:
            if priors[name].kind == "fixed" or (name == "phase" and harmonic):
                self.prior[name] = 0.0
            else:
                self.prior[name] = (
                    (0.0, 1.0, "periodic") if priors[name].kind == "periodic" else (-_DEVIATES, _DEVIATES)
                )
        if not any(self.prior.values()):  # Nothing is left to the chain, but the draws still need new seeds.
            self.prior["the draws' seed"] = (0.0, 1.0, "periodic")
        self.names = tuple(self.prior)
        is_normal = tuple(entry == (-_DEVIATES, _DEVIATES) for entry in self.prior.values())
        self.log_prior = _normal_prior(is_normal)
        self.integrate, self.kernel = _marginal_kernels(like._rows)

        def fixed(name: str) -> float:
            return priors[name].range[0] if name in priors else math.nan

        polarisation = _Prior.of("", 0.0) if like._polarisation == _TWO else priors[like.names[_RA - 1]]
        self.intrinsic = np.array([priors[name].histogram() for name in like._model.names]), np.array(is_normal)
        self.free_angles = ("psi" not in priors) + (polarisation.kind != "fixed")
        timing, axes = self._timing(np.arange(len(like.detectors)))
        self.extrinsic = _Extrinsic(
            tc_low=priors["tc"].range[0],
            tc_high=priors["tc"].range[1],
            ra=fixed("ra"),
            dec=fixed("dec"),
            psi=fixed("psi"),
            polarisation=polarisation.histogram(),
            amplitude=priors["amplitude"].histogram(),
            over_phase=bool(harmonic),
            timing=timing,
            axes=axes,
            sky_map=np.zeros((1, 3)),
            skies=32,
            states=4**self.free_angles,
            faint=-math.inf,
        )

    @property
    def state(self) -> tuple[Any, ...]:
        return self.like.state, self.intrinsic, tuple(self.extrinsic)

    def provenance(self) -> dict[str, Any]:
        tables = np.concatenate([prior.histogram() for prior in self.priors.values()])
        prior = {"prior_sha256": hashlib.sha256(tables.data).hexdigest()}
        effort = {"skies": self.extrinsic.skies, "states": self.extrinsic.states, "phase_harmonic": self.harmonic}
        return self.like.provenance() | prior | effort

    def _timing(self, order: NDArray) -> tuple[NDArray, NDArray]:
        """The first three of these detectors that are at distinct sites, and their axes."""
        positions = self.like._sites.positions
        timing = order[_is_first_at_its_site(positions[order])][:3]
        return timing, baseline_axes(positions[timing])

    def places(self, chain: rb.Chain) -> NDArray:
        """A chain's samples, with the coordinates that are held."""
        places = np.zeros((len(chain.samples), len(self.names)))
        places[:, [self.names.index(name) for name in chain.names]] = chain.samples
        return places

    def _draws(self, places: NDArray, picks: Any) -> NDArray:
        state = self.state
        integrate = rb._entry_point(self.integrate, (numba.types.float64[::1], numba.typeof(state), numba.types.int64))
        return np.array([integrate(place, state, pick) for place, pick in zip(places, picks, strict=False)])

    def _repeated(self, places: NDArray, count: int) -> NDArray:
        """Independent integrals at each place, shaped (places, count, columns). The last bits are their seeds."""
        nudged = np.repeat(places, count, axis=0)
        nudged.view(np.int64)[:, 0] ^= np.arange(1, len(nudged) + 1)
        return self._draws(nudged, itertools.repeat(0)).reshape(len(places), count, -1)

    def _weights(self, draws: NDArray) -> NDArray:
        return scipy.special.softmax(draws[..., 0].clip(-1e100), axis=1)

    def renewal(self, places: NDArray) -> float:
        """The mean of min(L, L') over that of L, for pairs of estimates: 1 if exact, near 0 if a chain would stick."""
        weights = self._weights(self._repeated(places, 32))
        pairs = np.minimum(weights[:, :, None], weights[:, None, :]).sum(axis=(1, 2))
        return float(np.mean(pairs - 1) / 31)

    def _pilot(self, seed: int, start: Mapping[str, float] | None = None) -> NDArray:
        """Some points of a short chain."""
        chain = rb.metropolis(self, self.prior, 64, seed, burn=200, start=start, log_prior=self.log_prior)
        return rb._evenly(self.places(chain), 8)

    def tune(self, seed: int) -> None:
        """Choose how to draw, and how often. Any choice leaves the posterior as it is."""
        places = self._pilot(seed)
        peaks = self._repeated(places, 1)[:, 0, _PEAKS:]
        timing, axes = self._timing(np.argsort(-peaks.mean(axis=0), kind="stable"))
        # Each free angle is measured to about 1 / SNR, and a second detector is needed to tell two apart.
        snr = math.sqrt(2 * peaks.sum(axis=1).mean())
        wanted = snr**2 / 20 if self.free_angles == 2 and len(self.like.detectors) > 1 else snr
        states = 8 * math.ceil(min(max(wanted, 1), _MOST_STATES) / 8) if self.free_angles else 1
        self._set(timing=timing, axes=axes, states=states)
        if not self._add_draws(places, _GOOD_RENEWAL, _FEW_SKIES):
            if "ra" not in self.priors and len(self.like.detectors) > 1:
                self._learn_sky(places)
                places = self._pilot(seed, dict(zip(self.names, places[-1], strict=True)))
                self._learn_sky(places)
            self._add_draws(places, _LEAST_RENEWAL, _MOST_SKIES)
        self._set(faint=float(self._repeated(places, 1)[:, 0, _PEAKS:].sum(axis=1).min() - 10))

    def _set(self, **changes: Any) -> None:
        self.extrinsic = self.extrinsic._replace(**changes)

    def _add_draws(self, places: NDArray, renewal: float, most: int) -> bool:
        """Double their number until the estimate is steady enough, and say whether it is."""
        while self.renewal(places) < renewal:
            if self.extrinsic.skies >= most:
                return False
            self._set(skies=2 * self.extrinsic.skies)
        return True

    def _learn_sky(self, places: NDArray) -> None:
        """Timing misses the fringes that a narrow band's phases leave on the sky. They hardly move with the waveform,
        so a map of some weighted draws serves all later ones. The heaviest are capped, so that none stands alone."""
        for _ in range(2):
            draws = self._repeated(places, 192)
            weights = self._weights(draws)
            weights = np.minimum(weights, np.sort(weights, axis=1)[:, [-16]] + 1e-300)
            weights *= np.isfinite(draws[..., 0]) / weights.sum(axis=1, keepdims=True)
            if weights.any():
                self._set(sky_map=_sky_map(draws[..., 1:4].reshape(-1, 3), weights.ravel(), self.extrinsic.axes))

    def physical_samples(self, chain: rb.Chain, rng: np.random.Generator) -> dict[str, NDArray]:
        """Repeat each sample's integral, and pick one of its draws. The phase follows a von Mises distribution."""
        like, places = self.like, self.places(chain)
        draws = dict(zip(_DRAW, self._draws(places, itertools.count()).T, strict=False))
        points = np.array([_from_coordinates(place, self.intrinsic) for place in places])
        samples = dict(zip(like._model.names, points.T, strict=True))
        if like._polarisation != _TWO:
            samples[like.names[_RA - 1]] = draws["polarisation"]
        amplitude, tc = draws["amplitude"], draws["tc"]
        samples["ra"], samples["dec"] = to_equatorial(np.column_stack([draws[axis] for axis in "xyz"]), like.start, tc)
        samples["psi"] = draws["psi"] % math.pi
        samples |= {name: np.full(len(tc), self.priors[name].range[0]) for name in _SKY if name in self.priors}
        samples |= {"tc": tc, "amplitude": amplitude}
        if _DISTANCE in self.priors and _DISTANCE not in like.names:
            samples[_DISTANCE] = 1 / amplitude

        z = draws["real"] + 1j * draws["imaginary"]
        if self.harmonic:
            low, high = self.priors["phase"].range
            periods = round(abs(self.harmonic) * (high - low) / (2 * math.pi))
            angle = rng.vonmises(-np.angle(z), amplitude * np.abs(z))
            turned = angle + 2 * math.pi * rng.integers(periods, size=len(z))
            samples["phase"] = low + turned / self.harmonic % (high - low)
            z *= np.exp(1j * angle)
        samples["log_likelihood"] = amplitude * (z.real - amplitude * draws["norm"] / 2)
        samples["network_snr"] = z.real / np.sqrt(np.maximum(draws["norm"], 1e-300))
        return samples


@dataclass(frozen=True, eq=False)
class Posterior:
    """The result of `sample`.

    Attributes
    ----------
    samples : A column for each of the likelihood's names, luminosity_distance if the prior has it, log_likelihood,
        and the matched-filter network_snr. ``pandas.DataFrame`` takes it.
    log_evidence, log_evidence_error : ln Z against noise alone, and its standard error.
    ess, rhat : The effective sample size and split R-hat of each free parameter.
    integrated_phase : Whether the phase was integrated out, and not left to the chain.
    warnings : Reasons not to trust the result.
    chain : The `roq_burst.Chain` with the run's settings and provenance. Its coordinates are not the parameters.
    """

    samples: dict[str, NDArray] = field(repr=False)
    log_evidence: float
    log_evidence_error: float
    ess: dict[str, float] = field(repr=False)
    rhat: dict[str, float] = field(repr=False)
    integrated_phase: bool
    warnings: list[str]
    chain: rb.Chain = field(repr=False)

    def summary(self) -> str:
        """A table of the free parameters, with the evidence and any warnings."""
        width = max(map(len, self.ess))
        lines = [f"{'':{width}}{'5%':>14}{'50%':>14}{'95%':>14}{'ESS':>9}{'R-hat':>9}"]
        for name, ess in self.ess.items():
            quantiles = "".join(f"{value:14.6g}" for value in np.quantile(self.samples[name], (0.05, 0.5, 0.95)))
            lines.append(f"{name:<{width}}{quantiles}{ess:9.0f}{self.rhat[name]:9.4f}")
        lines.append(
            f"{len(self.chain.samples)} samples, ln Z = {self.log_evidence:.2f} +/- {self.log_evidence_error:.2f}"
        )
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])

    __str__ = summary

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `samples` as a CSV file with a header, atomically."""
        temporary = Path(f"{os.fspath(path)}.{uuid.uuid4().hex[:8]}.tmp")
        if not temporary.parent.is_dir():
            raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
        table = np.column_stack(list(self.samples.values()))
        try:
            np.savetxt(temporary, table, "%.17g", ",", header=",".join(self.samples), comments="")
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def sample(
    like: NetworkLikelihood,
    prior: Mapping[str, Any],
    steps: int = 4000,
    seed: int = 0,
    *,
    chains: int = 2,
    burn: int | None = None,
    integrate_phase: bool | None = None,
    **options: Any,
) -> Posterior:
    """Sample a network's posterior under physical priors, and find its evidence.

    The chain moves in the model's own parameters. For each call of the model, compiled code integrates over the sky,
    the time, the polarisation, the distance and, if the model allows it, the phase. They are drawn afterwards.

    Parameters
    ----------
    like : The likelihood.
    prior : For each of the model's parameters, for an ellipticity, and for either `amplitude` or
        `luminosity_distance` = 1 / amplitude: what `roq_burst.metropolis` takes, or ``(low, high, density)`` for a
        function of an array, which need not be normalised. Left out, the sky, psi and an added theta_jn are isotropic
        and tc is uniform over its range. A number holds psi, or ra and dec, fixed.
    steps : For each chain, after burn-in.
    seed : One seed gives one result.
    chains : The number of independent chains.
    burn : By default a third of `steps`, and at least 1,000.
    integrate_phase : By default the parameter `phase` is integrated out if it merely turns the waveform and its prior
        spans whole periods. True raises ValueError where that is not so, and False leaves it to the chain.
    options : `thin`, `threads`, `progress` and `checkpoint`, as for `roq_burst.metropolis`.
    """
    _require(isinstance(like, NetworkLikelihood), "like must be a NetworkLikelihood")
    for name in options:
        _require(name in ("thin", "threads", "progress", "checkpoint"), f"{name} is not an option of sample")
    steps = rb._count(steps, "steps", least=8)
    seed = rb._count(seed, "seed", least=0)
    priors = _checked_priors(like, prior)
    harmonic = 0
    if integrate_phase is None or integrate_phase:
        try:
            harmonic = _phase_harmonic(like, priors)
        except ValueError as error:
            if integrate_phase:
                raise ValueError(f"the phase cannot be integrated out: {error}. Leave out integrate_phase=") from error

    marginal = _Marginal(like, priors, harmonic)
    burn = max(steps // 3, 1000) if burn is None else burn
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ChainWarning)  # They speak of the chain's coordinates. Ours follow.
        marginal.tune(seed + 1)
        options |= {"chains": chains, "burn": burn, "log_prior": marginal.log_prior}
        chain = rb.metropolis(marginal, marginal.prior, steps, seed, **options)
    posterior = _posterior(marginal, chain, np.random.default_rng(seed))
    for message in posterior.warnings:
        warnings.warn(message, rb.ChainWarning, stacklevel=2)
    return posterior


def _posterior(marginal: _Marginal, chain: rb.Chain, rng: np.random.Generator) -> Posterior:
    samples = marginal.physical_samples(chain, rng)
    priors = dict(marginal.priors)
    names = [
        *marginal.like.names[:-1],
        _DISTANCE if _DISTANCE in set(priors) - set(marginal.like.names) else "amplitude",
    ]
    free = [name for name in names if name not in priors or priors[name].kind != "fixed"]
    periods = {name: np.ptp(prior.range) for name, prior in priors.items() if prior.kind == "periodic"}
    periods |= {"ra": 2 * math.pi, "psi": math.pi}
    table = np.column_stack([samples[name] for name in free]).reshape(chain.settings["chains"], -1, len(free))
    ess, rhat = rb.diagnose(table, [periods.get(name, 0.0) for name in free])

    found = []
    if ess.min() < rb._MIN_ESS or rhat.max() > rb._MAX_RHAT:
        worst = ess.argmin() if ess.min() < rb._MIN_ESS else rhat.argmax()
        found.append(f"{free[worst]} has not converged (ESS {ess[worst]:.0f}, R-hat {rhat[worst]:.3f}); run more steps")
    for name in free:
        if name in priors and name not in ("phase", "theta_jn", "ellipticity"):
            for side, edge in rb._pressed_edges(samples[name], *priors[name].range, priors[name].kind):
                if (name, edge) not in (("mass_ratio", 1), ("amplitude", 0)):
                    cure = "unless that edge is physical, widen it"
                    found.append(f"{name} presses on the {side} edge of its range, {edge:g}; {cure}")
    assert chain.log_evidence is not None and chain.log_evidence_error is not None
    if not chain.log_evidence_error < 0.5:
        found.append(f"ln Z is uncertain by {chain.log_evidence_error:.2g}; run more steps, or narrow the prior")
    return Posterior(
        samples=samples,
        log_evidence=chain.log_evidence,
        log_evidence_error=chain.log_evidence_error,
        ess=dict(zip(free, ess.tolist(), strict=True)),
        rhat=dict(zip(free, rhat.tolist(), strict=True)),
        integrated_phase=bool(marginal.harmonic),
        warnings=found,
        chain=chain,
    )


# ======================================================================================================================
# LAL's binaries
# ======================================================================================================================


def lal_waveform(approximant: str, reference_frequency: float = 20.0, *, dominant_mode: bool = False) -> _Function:
    """One of LAL's frequency-domain binaries with aligned spins, as a model at a distance of 1 Mpc.

    The model is ``model(f, chirp_mass, mass_ratio, chi_1=0, chi_2=0, theta_jn=0, phase=0)`` and returns
    ``(plus, cross)``. The parameters are bilby's, with the chirp mass in solar masses in the detector's frame. It takes
    frequencies in any order, and is zero at 0 Hz and beyond the approximant's own cut-off.

    Parameters
    ----------
    approximant : LAL's name, such as "IMRPhenomXAS" or "IMRPhenomXHM".
    reference_frequency : Where the phase is defined, in Hz.
    dominant_mode : Give the face-on plus alone, without theta_jn, for `roq_burst.build_rule` and
        ``polarisation="inclination"``. `sample` then integrates over the inclination. An approximant with higher modes
        is refused.
    """
    _require(rb._numbers(reference_frequency, "reference_frequency") > 0, "reference_frequency must be positive")
    generate = functools.partial(_lal_polarisations, _lal_approximant(approximant), float(reference_frequency))

    def both(
        f: NDArray,
        chirp_mass: float,
        mass_ratio: float,
        chi_1: float = 0.0,
        chi_2: float = 0.0,
        theta_jn: float = 0.0,
        phase: float = 0.0,
    ) -> tuple[NDArray, NDArray]:
        return generate(f, chirp_mass, mass_ratio, chi_1, chi_2, theta_jn, phase)

    def face_on(
        f: NDArray, chirp_mass: float, mass_ratio: float, chi_1: float = 0.0, chi_2: float = 0.0, phase: float = 0.0
    ) -> NDArray:
        return generate(f, chirp_mass, mass_ratio, chi_1, chi_2, 0.0, phase)[0]

    f = np.linspace(30.0, 100.0, 8)
    try:
        inclined, h = both(f, 10.0, 0.4, theta_jn=1.0), face_on(f, 10.0, 0.4)
    except ValueError as error:
        raise ValueError(f"LAL cannot give {approximant} at chosen frequencies, as a quadrature needs") from error
    p, c = _polarisation_factors(_INCLINATION, 1.0)
    has_one_mode = np.abs(np.subtract(inclined, [p * h, -1j * c * h])).max() <= 1e-7 * np.abs(h).max()
    _require(has_one_mode or not dominant_mode, f"{approximant} has higher modes; leave out dominant_mode=")
    model: Any = face_on if dominant_mode else both
    model.__name__ = approximant
    return model


def _lal_approximant(name: str) -> int:
    _lal()
    import lalsimulation

    number = getattr(lalsimulation, name, None) if isinstance(name, str) else None
    known = isinstance(number, int) and 0 <= number < lalsimulation.NumApproximants
    known = known and lalsimulation.SimInspiralImplementedFDApproximants(number)
    if not (known and number is not None and lalsimulation.GetStringFromApproximant(number) == name):
        raise ValueError(f"{name!r} is not one of LAL's frequency-domain approximants, such as 'IMRPhenomXAS'")
    return number


def _lal_polarisations(
    approximant: int,
    reference_frequency: float,
    f: ArrayLike,
    chirp_mass: float,
    mass_ratio: float,
    chi_1: float,
    chi_2: float,
    theta_jn: float,
    phase: float,
) -> tuple[NDArray, NDArray]:
    """LAL wants increasing positive frequencies, of which the first is below the cut-off.

    So it is handed one of its own first, and the rest in order.
    """
    import lal
    import lalsimulation

    if not (chirp_mass > 0 and 0 < mass_ratio <= 1 and abs(chi_1) <= 1 and abs(chi_2) <= 1):
        point = rb._describe(
            ("chirp_mass", "mass_ratio", "chi_1", "chi_2"), np.array([chirp_mass, mass_ratio, chi_1, chi_2])
        )
        raise ValueError(f"no binary has {point}: mass_ratio is at most 1, and spins lie between -1 and 1")
    frequencies = np.asarray(f, float)
    places: Any = slice(1, None)
    is_plain = frequencies[0] > 0 and (frequencies[1:] > frequencies[:-1]).all()
    if not is_plain:
        _require(frequencies.min() >= 0, "the frequencies must not be negative")
        positive = frequencies > 0
        frequencies, order = np.unique(np.where(positive, frequencies, reference_frequency), return_inverse=True)
        places = order + 1
    sequence = lal.CreateREAL8Sequence(frequencies.size + 1)
    handed = sequence.data
    handed[0] = min(frequencies[0], reference_frequency) * (1 - 1e-6)
    handed[1:] = frequencies

    heavier = chirp_mass * (1 + mass_ratio) ** 0.2 / mass_ratio**0.6 * lal.MSUN_SI
    masses, spins = (heavier, heavier * mass_ratio), (0.0, 0.0, chi_1, 0.0, 0.0, chi_2)
    try:
        plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
            phase, *masses, *spins, reference_frequency, 1e6 * lal.PC_SI, theta_jn, None, approximant, sequence
        )
    except RuntimeError as error:
        raise ValueError(f"LAL refuses chirp_mass={chirp_mass:g}, mass_ratio={mass_ratio:g}: {error}") from error
    pair = plus.data.data[places], cross.data.data[places]
    return pair if is_plain else (pair[0] * positive, pair[1] * positive)
