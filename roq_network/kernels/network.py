"""The network's likelihood at one point, from the model's values at the nodes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import kernel, step
from .geometry import Direction, antenna_patterns, delay
from .polarisation import TWO, polarisation_factors, turned

RA, DEC, PSI, TC, AMPLITUDE = range(-5, 0)  # Places in theta.


class Network(NamedTuple):
    """What the kernels read. It reaches them as a plain tuple, which Numba passes faster and can cache."""

    limits: NDArray  # (low, high) for each of the likelihood's names.
    size: int  # The number of the model's own parameters.
    polarisation: int
    tables: Any  # From `join_tables`, as is the number of parts.
    parts: int
    owners: NDArray  # The detector of each table. Any beyond the detectors' own are of their free directions.
    gram_roots: NDArray  # For each detector of an event's rule, R with <h|h> = |R h|². Other rules have none.
    frequencies: NDArray  # For each part: its nodes, as the model gets them...
    counts: NDArray  # ...their number...
    places: NDArray  # ...and the place among them of each of `roq_burst.part_nodes`.
    tensors: NDArray
    positions: NDArray
    sidereal_angle: float  # At the segment's start...
    sidereal_rate: float  # ...and its change in a second.


@step()
def equatorial_direction(network: Network, ra: float, dec: float, tc: float) -> Direction:
    sin_longitude, cos_longitude = rb.fast_sincos(ra - network.sidereal_angle - network.sidereal_rate * tc)
    sin_dec, cos_dec = rb.fast_sincos(dec)
    return cos_dec * cos_longitude, cos_dec * sin_longitude, sin_dec


@kernel(allocates=True)
def parts_of(points: NDArray, packed: Any) -> NDArray:
    """For each row, the part that holds the model's parameters, or -1 if it was refused."""
    network = Network(*packed)
    parts = np.empty(len(points), np.int64)
    with_mixing = np.zeros(network.size + 1)
    for n in range(len(points)):
        for i in range(network.size):
            with_mixing[i] = points[n, i]
        parts[n] = rb.find_part(network.tables, with_mixing)
    return parts


@step()
def norm_in(network: Network, part: int, d: int, h: NDArray) -> float:
    """<h|h> in detector d, for h at `roq_burst.part_nodes`. An event's rule takes an h that ends early as zero."""
    if len(network.gram_roots) == 0:
        return rb.part_norm(network.tables, part + d * network.parts, h)
    total = 0.0
    size = min(h.size, network.gram_roots.shape[1])
    for j in range(size):
        row = network.gram_roots[d, j]
        entry = 0j
        for k in range(np.uint64(j), np.uint64(size)):
            entry += row[k] * h[k]
        total += entry.real**2 + entry.imag**2
    return total


@step(allocates=True)
def at_nodes(values: NDArray, part: int, network: Network) -> NDArray:
    """The model's rows, as plus and cross at `roq_burst.part_nodes`. One polarisation h gives h and -i h."""
    if values.shape[1] < network.counts[part]:
        raise ValueError("the model must return one value for each frequency")
    pair = np.empty((2, rb.part_nodes(network.tables, part).size), np.complex128)
    for k in range(pair.shape[1]):
        place = network.places[part, k]
        pair[0, k] = values[0, place]
        pair[1, k] = values[1, place] if network.polarisation == TWO else -1j * values[0, place]
    return pair


@step()
def _as_seen(theta: NDArray, pair: NDArray, network: Network, d: int, direction: Direction, h: NDArray) -> None:
    """Write h = F₊ plus + F× cross, for detector d."""
    p, c = polarisation_factors(network.polarisation, theta[network.size])
    sin, cos = rb.fast_sincos(2 * theta[PSI])
    plus, cross = antenna_patterns(network.tensors[d], direction)
    plus, cross = turned(plus, cross, sin, cos)
    for k in range(h.size):
        h[k] = p * plus * pair[0, k] + c * cross * pair[1, k]


@kernel(allocates=True)
def log_likelihood(theta: NDArray, part: int, values: NDArray, packed: Any) -> float:
    """log L = Σ_d A <s|h>_d - A² <h|h>_d / 2, with h delayed to each detector d."""
    network = Network(*packed)
    pair = at_nodes(values, part, network)
    direction = equatorial_direction(network, theta[RA], theta[DEC], theta[TC])
    h = np.empty(pair.shape[1], np.complex128)
    s_h = h_h = 0.0
    for d in range(len(network.tensors)):
        _as_seen(theta, pair, network, d, direction, h)
        arrival = theta[TC] + delay(network.positions[d], direction)
        s_h += rb.part_overlap(network.tables, part + d * network.parts, arrival, h).real
        h_h += norm_in(network, part, d, h)
    return theta[AMPLITUDE] * (s_h - 0.5 * theta[AMPLITUDE] * h_h)


@kernel(allocates=True)
def inner_products(theta: NDArray, part: int, values: NDArray, packed: Any, times: NDArray) -> tuple[NDArray, float]:
    """The network's <s|h> at each of these geocentric times, and its <h|h>, for unit amplitude."""
    network = Network(*packed)
    pair = at_nodes(values, part, network)
    direction = equatorial_direction(network, theta[RA], theta[DEC], times[times.size // 2])
    h = np.empty(pair.shape[1], np.complex128)
    s_h = np.zeros(times.size)
    h_h = 0.0
    for d in range(len(network.tensors)):
        _as_seen(theta, pair, network, d, direction, h)
        lag = delay(network.positions[d], direction)
        for n in range(times.size):
            s_h[n] += rb.part_overlap(network.tables, part + d * network.parts, times[n] + lag, h).real
        h_h += norm_in(network, part, d, h)
    return s_h, h_h
