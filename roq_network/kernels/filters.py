"""What one waveform gives in each detector: its matched filter, and from that the likely arrival times."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import step
from .histograms import BELOW, DENSITY, EDGE
from .network import Network, norm_in
from .polarisation import TWO

_TIMING_BETA = 0.85  # Arrival times are drawn from the likelihood to this power, whose tails are safely wider.
_CELL_WIDTH = 0.6  # Over 2π times the bandwidth. A cell's middle then has nine tenths of a peak's log L.
_PEAK_DEPTH = 12.0  # A cell is divided if its log L lies within this of the highest...
_LEAST_PEAK = 4.0  # ...and is above this.
_MOST_DIVISIONS = 512
_SPLINE_ORDER = 8


class Filters(NamedTuple):
    """Each detector's matched filters z(t) = Σ 4 df s* h exp(-2πi f t) / S, whose real parts are <s|h>.

    The quadrature is linear in the weights, so their spline in time gives that of z. Few of its times are ever needed,
    and each is worked out when it first is. With several harmonics each has its own, and the strongest comes first.
    """

    records: NDArray  # Each table's part, which holds the splines' times...
    weights: NDArray  # ...and their rows of these.
    owners: NDArray  # As the network has them.
    starts: NDArray  # Of each harmonic's nodes.
    waveforms: NDArray  # For each detector: plus, -i plus, cross and -i cross, in pairs. Im z is Re z for -i h.
    two: bool  # Whether cross is more than -i plus.
    splines: NDArray  # (harmonics, tables, times, 2): the coefficients of z for plus and for cross, less the carrier.
    known: NDArray  # Which of those are filled in.
    gram: NDArray  # (detectors, 3): <plus|plus>, <plus|cross> and <cross|cross> of the first harmonic.


@step(allocates=True)
def matched_filters(pair: NDArray, factors: NDArray, part: int, network: Network, starts: NDArray) -> Filters:
    """Each detector sees the pair times its row of calibration `factors`, if there are any."""
    state = rb._State(*network.tables)
    records = state.parts[part :: network.parts].copy()
    two = network.polarisation == TWO
    detectors, size = len(network.tensors), pair.shape[1]
    waveforms = np.empty((detectors, 4, size), np.complex128)
    both = np.empty(size, np.complex128)
    gram = np.empty((detectors, 3))
    for d in range(detectors):
        for k in range(size):
            factor = factors[d, network.places[part, k]] if len(factors) else 1 + 0j
            for n in range(2):
                waveforms[d, 2 * n, k] = factor * pair[n, k]
                waveforms[d, 2 * n + 1, k] = -1j * waveforms[d, 2 * n, k]
            both[k] = waveforms[d, 0, k] + waveforms[d, 2, k]
        gram[d, 0] = gram[d, 2] = norm_in(network, part, d, waveforms[d, 0][: starts[1]])
        gram[d, 1] = 0.0
        if two:
            gram[d, 2] = norm_in(network, part, d, waveforms[d, 2][: starts[1]])
            gram[d, 1] = (norm_in(network, part, d, both[: starts[1]]) - gram[d, 0] - gram[d, 2]) / 2
    times = 0
    for table in range(records.size):
        times = max(times, records[table]["stop_row"] - records[table]["first_row"])
    splines = np.empty((starts.size - 1, records.size, times, 2), np.complex128)
    known = np.zeros((starts.size - 1, records.size, times), np.bool_)
    in_pairs = waveforms.view(np.float64)
    return Filters(records, state.weights, network.owners, starts, in_pairs, two, splines, known, gram)


@step()
def _quadrature(weights: NDArray, h: NDArray, turned: NDArray, first: int, stop: int) -> complex:
    real = imaginary = 0.0
    for k in range(np.uint64(first), np.uint64(stop)):
        real += weights[k] * h[k]
        imaginary += weights[k] * turned[k]
    return complex(real, imaginary)


@step()
def coefficients(filters: Filters, harmonic: int, d: int, row: int) -> tuple[complex, complex]:
    """Those of the splines for plus and for cross, at one of their times."""
    place = harmonic, d, row
    if not filters.known[place]:
        weights, h = filters.weights[filters.records[d]["first_row"] + row], filters.waveforms[filters.owners[d]]
        first = 2 * filters.starts[harmonic]
        stop = 2 * min(filters.starts[harmonic + 1], filters.records[d]["linear"])
        plus = _quadrature(weights, h[0], h[1], first, stop)
        cross = _quadrature(weights, h[2], h[3], first, stop) if filters.two else -1j * plus
        filters.splines[harmonic, d, row, 0] = plus
        filters.splines[harmonic, d, row, 1] = cross
        filters.known[place] = True
    return filters.splines[harmonic, d, row, 0], filters.splines[harmonic, d, row, 1]


@step()
def filter_at(filters: Filters, harmonic: int, d: int, time: float) -> tuple[complex, complex]:
    """z for plus and for cross, at a time within the detector's range."""
    record = filters.records[d]
    row, taps = rb._spline_at(filters.splines[harmonic, d], record["first_time"], record["spacing"], time)
    plus = cross = 0j
    for n in range(len(taps)):
        for_plus, for_cross = coefficients(filters, harmonic, d, row + n)
        plus += taps[n] * for_plus
        cross += taps[n] * for_cross
    if record["carrier"] == 0:
        return plus, cross
    sin, cos = rb.fast_sincos(2 * math.pi * record["carrier"] * time)
    return plus * complex(cos, -sin), cross * complex(cos, -sin)


@step()
def gram_at(filters: Filters, d: int, time: float) -> tuple[float, float, float]:
    """Detector d's `gram`, less the part along its free directions, which depends on when the waveform arrives."""
    plus_plus, plus_cross, cross_cross = filters.gram[d, 0], filters.gram[d, 1], filters.gram[d, 2]
    for table in range(len(filters.gram), filters.owners.size):
        if filters.owners[table] == d:
            plus, cross = filter_at(filters, 0, table, time)
            plus_plus -= (plus.conjugate() * plus).real
            plus_cross -= (plus.conjugate() * cross).real
            cross_cross -= (cross.conjugate() * cross).real
    return plus_plus, plus_cross, cross_cross


@step()
def _best_log_l(filters: Filters, d: int, z: tuple[complex, complex], over_phase: bool) -> float:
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


@step()
def frequency_and_bandwidth(pair: NDArray, stop: int, part: int, network: Network, d: int) -> tuple[float, float]:
    """The mean and the spread of a waveform's frequency, roughly: the quadrature was not made for them."""
    state = rb._State(*network.tables)
    f, weights = state.nodes[part], state.norm_weights[part + d * network.parts]
    total = mean = square = highest = 0.0
    for k in range(min(stop, pair.shape[1])):
        highest = max(highest, f[k])
        plus, cross = pair[0, k], pair[1, k]
        power = weights[2 * k] * (plus.real**2 + plus.imag**2 + cross.real**2 + cross.imag**2)
        total += power
        mean += power * f[k]
        square += power * f[k] ** 2
    mean /= total
    variance = square / total - mean**2
    if not (0 < mean < highest and 0 < variance < highest**2):
        return highest / 2, highest / 2
    return mean, math.sqrt(variance)


@step(allocates=True)
def arrival_times(
    filters: Filters, d: int, low: float, high: float, frequency: float, bandwidth: float, over_phase: bool
) -> tuple[NDArray, float]:
    """A histogram of the arrival time in one detector, fine where its filter peaks; and the peak's log L.

    A first scan takes the spline's coefficients for its values, of which they lack only the factor sinc^8.
    """
    record = filters.records[d]
    count = math.ceil((high - low) / max(_CELL_WIDTH / (2 * math.pi * bandwidth), record["spacing"]))
    width = (high - low) / count
    angle = min(max(math.pi * abs(frequency - record["carrier"]) * record["spacing"], 1e-3), 1.0)
    gain = (math.sin(angle) / angle) ** (2 * _SPLINE_ORDER)
    coarse = np.empty(count)
    peak = 0.0
    for n in range(count):
        row = round((low + (n + 0.5) * width - record["first_time"]) / record["spacing"])
        coarse[n] = gain * _best_log_l(filters, d, coefficients(filters, 0, d, row), True)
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
            histogram[cell, EDGE] = low + (n + piece / pieces) * width
            middle = low + (n + (piece + 0.5) / pieces) * width
            log_l = _best_log_l(filters, d, filter_at(filters, 0, d, middle), over_phase) if pieces > 1 else coarse[n]
            histogram[cell, DENSITY] = log_l
            highest = max(highest, log_l)
            cell += 1
    histogram[cells, EDGE] = high
    for n in range(cells):  # The floor keeps a window far from the peak clear of rounding.
        histogram[n, DENSITY] = rb.fast_exp(_TIMING_BETA * (histogram[n, DENSITY] - highest)) + 1e-7
        mass = histogram[n, DENSITY] * (histogram[n + 1, EDGE] - histogram[n, EDGE])
        histogram[n + 1, BELOW] = histogram[n, BELOW] + mass
    return histogram, highest
