"""The integral over the extrinsic parameters.

A model may take a thousand times as long as the sky does. So a sampler moves in the model's parameters alone, and
for each waveform the sky, the time, the polarisation, the amplitude and the phase are integrated out:

    L(intrinsic) = ∫ L prior = mean of (L prior / q) over draws from a density q.

That mean is noisy but unbiased, so a chain that keeps each walker's estimate samples the exact posterior, and gives
the exact evidence (Andrieu and Roberts 2009). One of the draws, picked by its weight, completes a sample. As in
cogwheel, q draws the arrival times from each detector's own matched filter, and their delays give the sky. Where
that is too blunt, q also draws from a map of the sky that a pilot run has made.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import kernel, step
from .extrinsic import Extrinsic
from .filters import Filters, arrival_times, frequency_and_bandwidth, matched_filters
from .geometry import Direction
from .harmonics import (
    PEAK,
    add_detector,
    clear,
    draw_angle,
    draw_phase,
    norm_series,
    on_lattice,
    overlap_and_norm,
    phase_lattice,
    see_harmonics,
)
from .histograms import EDGE
from .network import Network, at_nodes
from .sky_draws import draw_sky
from .streams import new_stream, uniform
from .wave_draws import (
    ANGLE,
    NORM,
    SCORE,
    VALUE,
    draw_amplitude,
    overlap_and_best_amplitude,
    polarisation_states,
    scaled_bessel,
    see_draw,
    sum_over_detectors,
)

_ROULETTE_DEPTH = 4.0  # A state that scores this far below the best is seldom worth its amplitude's draw.
_FAINT_SHARE = 8  # A faint waveform gets so many times fewer draws.
_PHASES_PER_SKY = 3


@kernel(allocates=True)
def integrate(
    parts: NDArray,
    values: NDArray,
    factors: NDArray,
    seeds: NDArray,
    salts: NDArray,
    packed: Any,
    prior: Any,
    draws: NDArray,
    seen: NDArray,
    peaks: NDArray,
) -> None:
    """For each waveform: an unbiased estimate of the likelihood's mean over the extrinsic prior, and some of its draws.

    A waveform has its part, its `values` at that part's nodes, and its calibration `factors`. Its `seeds` decide the
    estimate, and its salt the picks among the draws, which are by their weights. The rest is written, as
    `marginal.Integrals` describes.
    """
    network, extrinsic = Network(*packed), Extrinsic(*prior)
    orders = extrinsic.orders
    lattice = phase_lattice(extrinsic.states, orders.max())
    series = np.empty((PEAK + 2, len(lattice)), np.complex128)
    sums = np.empty((PEAK + 1, extrinsic.states))
    for n in range(len(parts)):
        streams = new_stream(seeds[n], np.int64(0)), new_stream(seeds[n], 1 + salts[n])
        pair = at_nodes(values[n], parts[n], network)
        filters = matched_filters(pair, factors[n], parts[n], network, extrinsic.starts)
        is_finite = True
        for d in range(len(network.tensors)):
            is_finite &= abs(filters.gram[d, 0] + filters.gram[d, 2]) < math.inf
        if not is_finite:
            for pick in range(draws.shape[1]):
                draws[n, pick].log_l = math.nan
            continue

        arrivals, loudness = _arrivals(pair, parts[n], filters, network, extrinsic, peaks[n])
        skies = extrinsic.skies
        if loudness < extrinsic.faint:
            skies = max(skies // _FAINT_SHARE, min(skies, 16))
        given = filters, arrivals, network, extrinsic, skies, streams, draws[n]
        if orders[0] > 0:
            norms = norm_series(filters, network, orders)
            log_l = _sum_over_phases(*given, norms, lattice, series, sums, 2 * loudness + 16)
            for pick in range(draws.shape[1] if log_l > -1e300 else 0):
                see_harmonics(filters, norms, orders, network, draws[n, pick], series, seen[n, pick])
        else:
            log_l = _sum_over_states(*given, polarisation_states(network, extrinsic, streams[0]), sums)
            for pick in range(draws.shape[1] if log_l > -1e300 else 0):
                see_draw(filters, network, draws[n, pick], seen[n, pick])
        for pick in range(draws.shape[1]):
            draws[n, pick].log_l = log_l


@step(allocates=True)
def _arrivals(
    pair: NDArray, part: int, filters: Filters, network: Network, extrinsic: Extrinsic, peaks: NDArray
) -> tuple[tuple[NDArray, NDArray, NDArray], float]:
    """The histograms of the arrival times at the timing sites, and the sum of the detectors' peaks of log L."""
    histograms = []
    loudness = 0.0
    for d in range(len(network.tensors)):
        position = network.positions[d]
        reach = math.sqrt(position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
        frequency, bandwidth = frequency_and_bandwidth(pair, extrinsic.starts[1], part, network, d)
        low, high = extrinsic.tc_low - reach, extrinsic.tc_high + reach
        histogram, peaks[d] = arrival_times(filters, d, low, high, frequency, bandwidth, extrinsic.over_phase)
        histograms.append(histogram)
        loudness += peaks[d]
    timing = extrinsic.timing
    return (histograms[timing[0]], histograms[timing[timing.size // 2]], histograms[timing[-1]]), loudness


@step()
def add_term(
    total: float,
    largest: float,
    term: float,
    draw: tuple[Direction, float, float, float, float],
    picks: NDArray,
    picking: NDArray,
) -> tuple[float, float]:
    """Add exp(term) to the sum total × exp(largest). Each pick becomes this draw with the chance of its share."""
    if term > largest:
        total *= rb.fast_exp(largest - term)
        largest = term
    share = rb.fast_exp(term - largest)
    total += share
    for pick in range(picks.size):
        if uniform(picking) * total < share:
            found = picks[pick]
            for i in range(3):
                found.direction[i] = draw[0][i]
            found.tc, found.psi, found.polarisation, found.amplitude = draw[1:]
    return total, largest


@step()
def _sum_over_states(
    filters: Filters,
    arrivals: tuple[NDArray, NDArray, NDArray],
    network: Network,
    extrinsic: Extrinsic,
    skies: int,
    streams: tuple[NDArray, NDArray],
    picks: NDArray,
    states: NDArray,
    sums: NDArray,
) -> float:
    """ln of the estimate, from a lattice of polarisation states at each sky.

    A state whose score is x below a reference counts with the probability exp(-x), and then exp(x) times as much,
    which leaves the mean as it is.
    """
    stream, picking = streams
    over_phase = extrinsic.over_phase
    low, high = extrinsic.amplitude[0, EDGE], extrinsic.amplitude[-1, EDGE]
    total = 0.0
    largest = score_of_largest = -1e300
    shift = uniform(stream)
    for n in range(skies):
        direction, tc, weight = draw_sky(arrivals, network, extrinsic, (n + shift) / skies, stream)
        if not extrinsic.tc_low <= tc <= extrinsic.tc_high:
            continue
        psi = math.pi * uniform(stream) if math.isnan(extrinsic.psi) else extrinsic.psi
        sum_over_detectors(filters, network, direction, tc, psi, states, sums)
        log_weight = math.log(weight)
        for j in range(extrinsic.states):
            s_h, best = overlap_and_best_amplitude(sums, j, over_phase, low, high)
            sums[SCORE, j] = log_weight + best * (s_h - 0.5 * best * sums[NORM, j])

        reference = score_of_largest
        for j in range(extrinsic.states):
            reference = max(reference, sums[SCORE, j])
        reference -= _ROULETTE_DEPTH
        threshold = reference + math.log(uniform(stream))
        for j in range(extrinsic.states):
            if not sums[SCORE, j] > threshold:
                continue
            h_h = max(sums[NORM, j], 0.0)
            s_h, best = overlap_and_best_amplitude(sums, j, over_phase, low, high)
            amplitude, ratio = draw_amplitude(extrinsic.amplitude, best, s_h, h_h, stream)
            if ratio == 0:
                continue
            if over_phase:
                ratio *= scaled_bessel(amplitude * s_h)
            term = log_weight + math.log(ratio) + amplitude * (s_h - 0.5 * amplitude * h_h)
            term += max(reference - sums[SCORE, j], 0.0)
            if term > largest:
                score_of_largest = sums[SCORE, j]
            draw = direction, tc, psi + states[ANGLE, j], states[VALUE, j], amplitude
            total, largest = add_term(total, largest, term, draw, picks, picking)
    return largest + math.log(total / (skies * extrinsic.states))


@step()
def _sum_over_phases(
    filters: Filters,
    arrivals: tuple[NDArray, NDArray, NDArray],
    network: Network,
    extrinsic: Extrinsic,
    skies: int,
    streams: tuple[NDArray, NDArray],
    picks: NDArray,
    norms: NDArray,
    lattice: NDArray,
    series: NDArray,
    values: NDArray,
    snr_squared: float,
) -> float:
    """Likewise for a waveform of several harmonics, from a few draws of the phase and of ψ at each sky."""
    stream, picking = streams
    is_psi_free = math.isnan(extrinsic.psi)
    psi = 0.0 if is_psi_free else extrinsic.psi
    low, high = extrinsic.amplitude[0, EDGE], extrinsic.amplitude[-1, EDGE]
    spacing = 2 * math.pi / extrinsic.states
    total = 0.0
    largest = score_of_largest = -1e300
    shift = uniform(stream)
    for n in range(skies):
        direction, tc, weight = draw_sky(arrivals, network, extrinsic, (n + shift) / skies, stream)
        if not extrinsic.tc_low <= tc <= extrinsic.tc_high:
            continue
        clear(series)
        for d in range(len(norms)):
            add_detector(filters, norms, extrinsic.orders, network, d, direction, tc, psi, series)
        first_phase = spacing * uniform(stream)
        score = math.log(weight) + on_lattice(series, lattice, first_phase, is_psi_free, values)
        shortfall = max(score_of_largest - _ROULETTE_DEPTH - score, 0.0)
        if math.log(uniform(stream)) > -shortfall:
            continue

        u = uniform(stream)
        for k in range(_PHASES_PER_SKY):
            j = draw_phase(values, (k + u) / _PHASES_PER_SKY)
            angle, ratio = draw_angle(values, j, snr_squared, stream) if is_psi_free else (0.0, 1.0)
            s_h, h_h = overlap_and_norm(values, j, angle)
            best = min(max(s_h / max(h_h, 1e-300), low), high)
            amplitude, amplitude_ratio = draw_amplitude(extrinsic.amplitude, best, s_h, h_h, stream)
            ratio *= amplitude_ratio * weight / (extrinsic.states * values[PEAK, j])
            if ratio == 0:
                continue
            term = math.log(ratio) + shortfall + amplitude * (s_h - 0.5 * amplitude * h_h)
            if term > largest:
                score_of_largest = score
            draw = direction, tc, psi + angle / 2, first_phase + j * spacing, amplitude
            total, largest = add_term(total, largest, term, draw, picks, picking)
    return largest + math.log(total / (skies * _PHASES_PER_SKY))
