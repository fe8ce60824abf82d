"""Integrating over the phase φ of a waveform h = Σ exp(i m φ) h_m, and over the polarisation angle ψ.

A detector sees A (cos 2ψ h₁ + sin 2ψ h₂), where h₁ = F₊ plus + F× cross and h₂ = F× plus - F₊ cross. So

    log L = uᵀa - uᵀN u / 2,    u = A (cos 2ψ, sin 2ψ),    a_i = <s|h_i>,    N_ij = <h_i|h_j>.

The five numbers of a and N are series Re Σ c_m exp(i m φ), which one set of matched filters gives for all phases.
On a lattice of φ the peak over u is aᵀN⁻¹a / 2. A phase is drawn by that, and then ψ from about the peak.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import step
from .filters import Filters, filter_at
from .geometry import Direction, antenna_patterns, delay
from .network import Network
from .polarisation import turned
from .streams import uniform

A1, A2, N11, N12, N22, PEAK = range(6)
_BLIND_ANGLES = 0.15  # The share of the draws of ψ that ignore the data.


@step()
def _add_product(series: NDArray, order: int, value: complex) -> None:
    """Add Re(value exp(i order φ))."""
    series[abs(order)] += value if order >= 0 else value.conjugate()


@step()
def _dot(first: NDArray, second: NDArray, start: int, stop: int) -> complex:
    total = 0j
    for k in range(np.uint64(start), np.uint64(stop)):
        total += first[k] * second[k]
    return total


@step(allocates=True)
def norm_series(filters: Filters, network: Network, orders: NDArray) -> NDArray:
    """For each detector, the series of <plus|plus>, <plus|cross> and <cross|cross>, from <g|h> = Re (R g)†(R h)."""
    starts, size = filters.starts, network.gram_roots.shape[1]
    waveforms = filters.waveforms.view(np.complex128)
    series = np.zeros((len(network.tensors), 3, orders.max() + 1), np.complex128)
    rooted = np.zeros((2, orders.size, size), np.complex128)
    conjugates = np.zeros((2, orders.size, size), np.complex128)
    for d in range(len(series)):
        for polarisation in range(2):
            h = waveforms[d, 2 * polarisation]
            for k in range(orders.size):
                for j in range(starts[k + 1]):
                    rooted[polarisation, k, j] = _dot(network.gram_roots[d, j], h, max(j, starts[k]), starts[k + 1])
                    conjugates[polarisation, k, j] = rooted[polarisation, k, j].conjugate()
        for pair in range(3):
            for k in range(orders.size):
                for n in range(orders.size):
                    product = _dot(conjugates[pair // 2, k], rooted[(pair + 1) // 2, n], 0, starts[min(k, n) + 1])
                    _add_product(series[d, pair], orders[n] - orders[k], product)
    return series


@step(allocates=True)
def phase_lattice(count: int, highest_order: int) -> NDArray:
    """cos m φ and sin m φ at so many even phases, as (m, 2, count)."""
    lattice = np.empty((highest_order + 1, 2, count))
    for m in range(highest_order + 1):
        for j in range(count):
            lattice[m, 1, j], lattice[m, 0, j] = rb.fast_sincos(2 * math.pi * m * j / count)
    return lattice


@step()
def add_detector(
    filters: Filters,
    norms: NDArray,
    orders: NDArray,
    network: Network,
    d: int,
    direction: Direction,
    tc: float,
    psi: float,
    series: NDArray,
) -> None:
    """Add what one detector has to the five series, with its patterns at the angle psi."""
    arrival = tc + delay(network.positions[d], direction)
    sin, cos = rb.fast_sincos(2 * psi)
    plus, cross = antenna_patterns(network.tensors[d], direction)
    plus, cross = turned(plus, cross, sin, cos)
    for k in range(orders.size):
        z_plus, z_cross = filter_at(filters, k, d, arrival)
        series[A1, orders[k]] += plus * z_plus + cross * z_cross
        series[A2, orders[k]] += cross * z_plus - plus * z_cross
    for m in range(series.shape[1]):
        plus_plus, plus_cross, cross_cross = norms[d, 0, m], norms[d, 1, m], norms[d, 2, m]
        series[N11, m] += plus * plus * plus_plus + 2 * plus * cross * plus_cross + cross * cross * cross_cross
        series[N12, m] += plus * cross * (plus_plus - cross_cross) + (cross * cross - plus * plus) * plus_cross
        series[N22, m] += cross * cross * plus_plus - 2 * plus * cross * plus_cross + plus * plus * cross_cross

    along = series[PEAK:]  # Two spare rows: the parts of h₁ and of h₂ along one of the detector's free directions.
    for table in range(len(norms), filters.owners.size):
        if filters.owners[table] != d:
            continue
        for k in range(orders.size):
            z_plus, z_cross = filter_at(filters, k, table, arrival)
            along[0, k] = plus * z_plus + cross * z_cross
            along[1, k] = cross * z_plus - plus * z_cross
        for pair in range(3):
            for k in range(orders.size):
                for n in range(orders.size):
                    product = along[pair // 2, k].conjugate() * along[(pair + 1) // 2, n]
                    _add_product(series[N11 + pair], orders[n] - orders[k], -product)


@step()
def clear(series: NDArray) -> None:
    for row in range(PEAK):
        for m in range(series.shape[1]):
            series[row, m] = 0


@step()
def on_lattice(series: NDArray, lattice: NDArray, shift: float, is_psi_free: bool, values: NDArray) -> float:
    """Write a and N at the lattice's phases plus `shift`, and exp(peak) as shares. Return ln of the mean exp(peak)."""
    count = values.shape[1]
    for row in range(PEAK):
        for j in range(count):
            values[row, j] = series[row, 0].real
    for m in range(1, len(lattice)):
        sin, cos = rb.fast_sincos(m * shift)
        for row in range(PEAK):
            term = series[row, m] * complex(cos, sin)
            for j in range(count):
                values[row, j] += term.real * lattice[m, 0, j] - term.imag * lattice[m, 1, j]
    for j in range(count):
        a_1, a_2, n_12 = values[A1, j], values[A2, j], values[N12, j]
        ridge = 1e-6 * (abs(values[N11, j]) + abs(values[N22, j])) + 1e-100  # The two may be parallel, or zero.
        n_11, n_22 = values[N11, j] + ridge, values[N22, j] + ridge
        free = (a_1 * a_1 * n_22 - 2 * a_1 * a_2 * n_12 + a_2 * a_2 * n_11) / (n_11 * n_22 - n_12 * n_12)
        values[PEAK, j] = (free if is_psi_free else max(a_1, 0.0) ** 2 / n_11) / 2
    highest = 0.0
    for j in range(count):
        highest = max(highest, values[PEAK, j])
    total = 0.0
    for j in range(count):
        values[PEAK, j] = rb.fast_exp(values[PEAK, j] - highest) + 1e-5  # The floor leaves no phase out.
        total += values[PEAK, j]
    for j in range(count):
        values[PEAK, j] *= 1 / total
    return highest + math.log(total / count)


@step()
def draw_phase(values: NDArray, u: float) -> int:
    """A place on the lattice, by its share."""
    for j in range(values.shape[1] - 1):
        u -= values[PEAK, j]
        if u < 0:
            return j
    return values.shape[1] - 1


@step()
def draw_angle(values: NDArray, j: int, snr_squared: float, stream: NDArray) -> tuple[float, float]:
    """2ψ, and its prior density over that of the draw: from the prior, or a logistic about the peak.

    Where the data leave one direction of u free, the ridge keeps the peak where amplitudes are small, as a prior does.
    """
    ridge = 2 * (abs(values[N11, j]) + abs(values[N22, j])) / snr_squared + 1e-100
    n_11, n_12, n_22 = values[N11, j] + ridge, values[N12, j], values[N22, j] + ridge
    determinant = n_11 * n_22 - n_12 * n_12
    x = (n_22 * values[A1, j] - n_12 * values[A2, j]) / determinant
    y = (n_11 * values[A2, j] - n_12 * values[A1, j]) / determinant
    scale = 0.7 * math.sqrt((n_11 * x * x + 2 * n_12 * x * y + n_22 * y * y) / determinant) / (x * x + y * y)
    u = uniform(stream)
    if not 0 < scale < 1:
        return 2 * math.pi * u, 1.0
    offset = math.pi * (2 * u - 1) if uniform(stream) < _BLIND_ANGLES else scale * math.log(u / (1 - u))
    if abs(offset) > math.pi:
        return 0.0, 0.0
    tail = rb.fast_exp(-abs(offset) / scale)
    density = _BLIND_ANGLES + (1 - _BLIND_ANGLES) * 2 * math.pi * tail / (scale * (1 + tail) ** 2)
    return math.atan2(y, x) + offset, 1 / density


@step()
def overlap_and_norm(values: NDArray, j: int, angle: float) -> tuple[float, float]:
    """<s|h> and <h|h> for unit amplitude, at one of the lattice's phases and 2ψ = angle."""
    sin, cos = rb.fast_sincos(angle)
    norm = cos * cos * values[N11, j] + 2 * cos * sin * values[N12, j] + sin * sin * values[N22, j]
    return cos * values[A1, j] + sin * values[A2, j], max(norm, 0.0)


@step()
def see_harmonics(
    filters: Filters, norms: NDArray, orders: NDArray, network: Network, draw: Any, series: NDArray, seen: NDArray
) -> None:
    """Write what each detector has of a DRAW."""
    direction = (draw.direction[0], draw.direction[1], draw.direction[2])
    for d in range(len(norms)):
        clear(series)
        add_detector(filters, norms, orders, network, d, direction, draw.tc, draw.psi, series)
        for m in range(series.shape[1]):
            sin, cos = rb.fast_sincos(m * draw.polarisation)
            seen[d].overlap += series[A1, m] * complex(cos, sin)
            seen[d].norm += (series[N11, m] * complex(cos, sin)).real
