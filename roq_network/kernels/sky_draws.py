"""Drawing the sky and the time, from the detectors' arrival times or from a pilot's map."""

import math
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import step
from .extrinsic import BLIND_SHARE, Extrinsic
from .geometry import Direction, delay, sky_direction
from .histograms import BELOW, EDGE, density_at, make_histogram, mass_below, quantile
from .network import Network, equatorial_direction
from .streams import uniform

_MAP_SHARE = 0.7  # Of the draws come from the pilot's map, if there is one.
_MAP_ROWS, _MAP_COLUMNS = 512, 1024  # Its pixels, in `sky_direction`'s two coordinates.


@step()
def _draw_between(histogram: NDArray, low: float, high: float, u: float) -> float:
    """A time from the histogram's part between low and high."""
    below = mass_below(histogram, low)
    mass = mass_below(histogram, high) - below
    return min(max(quantile(histogram, below + mass * u), low), high) if mass > 0 else low + u * (high - low)


@step()
def _density_between(histogram: NDArray, low: float, high: float, time: float) -> float:
    """That of `_draw_between`."""
    mass = mass_below(histogram, high) - mass_below(histogram, low)
    return density_at(histogram, time) / mass if mass > 0 else 1 / (high - low)


@step()
def _lag(extrinsic: Extrinsic, site: int, axis: int) -> float:
    """How much later than the first timing site this one is reached, by a wave from along one of the sky's axes."""
    if site >= extrinsic.timing.size:
        return 0.0
    direction = (extrinsic.axes[axis, 0], extrinsic.axes[axis, 1], extrinsic.axes[axis, 2])
    return delay(extrinsic.sites[site], direction) - delay(extrinsic.sites[0], direction)


@step()
def _draw_by_timing(arrivals: Any, lags: Direction, first: float, stream: NDArray) -> tuple[float, float]:
    """`along` and `azimuth`, from draws of the arrival times at the second and the third site, if there are any:

    second = first + baseline along,    third = first + lengthwise along + sideways √(1 - along²) cos(azimuth).
    """
    baseline, lengthwise, sideways = lags
    along = 2 * uniform(stream) - 1
    if baseline > 0 and uniform(stream) > BLIND_SHARE:
        second = _draw_between(arrivals[1], first - baseline, first + baseline, (along + 1) / 2)
        along = min(max((second - first) / baseline, -1.0), 1.0)
    azimuth = 2 * math.pi * uniform(stream)
    middle, swing = first + lengthwise * along, sideways * math.sqrt(1 - along * along)
    if abs(swing) > 1e-7 and uniform(stream) > BLIND_SHARE:
        third = _draw_between(arrivals[2], middle - abs(swing), middle + abs(swing), uniform(stream))
        angle = math.acos(min(max((third - middle) / swing, -1.0), 1.0))
        azimuth = angle if azimuth < math.pi else 2 * math.pi - angle  # Either mirror image.
    return along, azimuth


@step()
def _density_by_timing(arrivals: Any, lags: Direction, first: float, along: float, azimuth: float) -> float:
    """That of `_draw_by_timing`, over that of an isotropic sky."""
    baseline, lengthwise, sideways = lags
    ratio = 1.0
    if baseline > 0:
        in_time = _density_between(arrivals[1], first - baseline, first + baseline, first + baseline * along)
        ratio *= BLIND_SHARE + (1 - BLIND_SHARE) * in_time * 2 * baseline
    middle, swing = first + lengthwise * along, sideways * math.sqrt(1 - along * along)
    if abs(swing) > 1e-7:
        sin, cos = rb.fast_sincos(azimuth)
        in_time = _density_between(arrivals[2], middle - abs(swing), middle + abs(swing), middle + swing * cos)
        ratio *= BLIND_SHARE + (1 - BLIND_SHARE) * in_time * math.pi * abs(swing * sin)
    return ratio


@step()
def _pixel(along: float, azimuth: float) -> int:
    row = min(int((along + 1) / 2 * _MAP_ROWS), _MAP_ROWS - 1)
    return row * _MAP_COLUMNS + min(int(azimuth / (2 * math.pi) * _MAP_COLUMNS), _MAP_COLUMNS - 1)


@step()
def _draw_first_arrival(arrivals: NDArray, extrinsic: Extrinsic, u: float) -> tuple[float, float]:
    """The time at the first timing site, and the prior density of tc over that of this draw."""
    if extrinsic.timing[0] < 0:
        return min(extrinsic.tc_low + u * (extrinsic.tc_high - extrinsic.tc_low), extrinsic.tc_high), 1.0
    earliest, latest = arrivals[0, EDGE], arrivals[-1, EDGE]
    if u < BLIND_SHARE:
        first = earliest + u / BLIND_SHARE * (latest - earliest)
    else:
        first = quantile(arrivals, arrivals[-1, BELOW] * (u - BLIND_SHARE) / (1 - BLIND_SHARE))
    informed = density_at(arrivals, first) / arrivals[-1, BELOW]
    density = BLIND_SHARE / (latest - earliest) + (1 - BLIND_SHARE) * informed
    return first, 1 / (density * (extrinsic.tc_high - extrinsic.tc_low))


@step()
def draw_sky(
    arrivals: Any, network: Network, extrinsic: Extrinsic, u: float, stream: NDArray
) -> tuple[Direction, float, float]:
    """A direction, a geocentric time, and their prior density over that of the draw."""
    first, weight = _draw_first_arrival(arrivals[0], extrinsic, u)
    position = extrinsic.sites[0]
    if not math.isnan(extrinsic.ra):
        tc = first - delay(position, equatorial_direction(network, extrinsic.ra, extrinsic.dec, first))
        return equatorial_direction(network, extrinsic.ra, extrinsic.dec, tc), tc, weight

    lags = _lag(extrinsic, 1, 2), _lag(extrinsic, 2, 2), _lag(extrinsic, 2, 0)
    from_map = _MAP_SHARE if len(extrinsic.sky_map) > 1 else 0.0
    if uniform(stream) < from_map:
        row, column = divmod(int(quantile(extrinsic.sky_map, uniform(stream))), _MAP_COLUMNS)
        along = min(2 * (row + uniform(stream)) / _MAP_ROWS - 1, 1.0)
        azimuth = 2 * math.pi * (column + uniform(stream)) / _MAP_COLUMNS
    else:
        along, azimuth = _draw_by_timing(arrivals, lags, first, stream)
    density = (1 - from_map) * _density_by_timing(arrivals, lags, first, along, azimuth)
    if from_map:
        density += from_map * density_at(extrinsic.sky_map, _pixel(along, azimuth) + 0.5) * _MAP_ROWS * _MAP_COLUMNS
    direction = sky_direction(extrinsic.axes, along, azimuth)
    return direction, first - delay(position, direction), weight / density


def pilot_map(directions: NDArray, weights: NDArray, axes: NDArray) -> NDArray:
    """A histogram over `_pixel` of weighted directions, blurred on three scales since the right one is not known."""
    x, y, along = axes @ directions.T
    rows = ((along.clip(-1, 1) + 1) / 2 * _MAP_ROWS).astype(int).clip(max=_MAP_ROWS - 1)
    pixels = rows * _MAP_COLUMNS + np.floor(np.arctan2(y, x) / (2 * np.pi) * _MAP_COLUMNS).astype(int) % _MAP_COLUMNS
    counts = np.bincount(pixels, weights, _MAP_ROWS * _MAP_COLUMNS).reshape(_MAP_ROWS, _MAP_COLUMNS)
    blurred = [scipy.ndimage.uniform_filter(counts, size, mode=("reflect", "wrap")) for size in (2, 7, 25)]
    masses = np.sum(blurred, axis=0).ravel()
    masses[masses < 1e-9 * masses.max()] = 0
    edges = np.flatnonzero(np.diff(masses, prepend=-1, append=-1))  # A run of equal pixels is one cell.
    cells = masses[edges[:-1]] * np.diff(edges)
    return make_histogram(edges, cells / cells.sum())
