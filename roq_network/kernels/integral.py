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
    for n in range(len(parts)):
        stream, picking = new_stream(seeds[n], np.int64(0)), new_stream(seeds[n], 1 + salts[n])
        pair = at_nodes(values[n], parts[n], network)
        filters = matched_filters(pair, factors[n], parts[n], network)
        log_l = _estimate(pair, parts[n], filters, network, extrinsic, stream, picking, draws[n], peaks[n])
        for pick in range(draws.shape[1]):
            draws[n, pick].log_l = log_l
            if log_l > -1e300:
                see_draw(filters, network, draws[n, pick], seen[n, pick])


@step(allocates=True)
def _estimate(
    pair: NDArray,
    part: int,
    filters: Filters,
    network: Network,
    extrinsic: Extrinsic,
    stream: NDArray,
    picking: NDArray,
    picks: NDArray,
    peaks: NDArray,
) -> float:
    for d in range(len(network.tensors)):
        if not abs(filters.gram[d, 0] + filters.gram[d, 2]) < math.inf:
            return math.nan

    histograms = []
    loudness = 0.0
    for d in range(len(network.tensors)):
        position = network.positions[d]
        reach = math.sqrt(position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
        frequency, bandwidth = frequency_and_bandwidth(pair, part, network, d)
        low, high = extrinsic.tc_low - reach, extrinsic.tc_high + reach
        histogram, peaks[d] = arrival_times(filters, d, low, high, frequency, bandwidth, extrinsic.over_phase)
        histograms.append(histogram)
        loudness += peaks[d]
    timing = extrinsic.timing
    arrivals = histograms[timing[0]], histograms[timing[timing.size // 2]], histograms[timing[-1]]
    skies = extrinsic.skies
    if loudness < extrinsic.faint:
        skies = max(skies // _FAINT_SHARE, min(skies, 16))

    states = polarisation_states(network, extrinsic, stream)
    sums = np.empty((4, extrinsic.states))
    return _sum_draws(filters, arrivals, network, extrinsic, skies, states, sums, stream, picking, picks)


@step()
def _sum_draws(
    filters: Filters,
    arrivals: tuple[NDArray, NDArray, NDArray],
    network: Network,
    extrinsic: Extrinsic,
    skies: int,
    states: NDArray,
    sums: NDArray,
    stream: NDArray,
    picking: NDArray,
    picks: NDArray,
) -> float:
    """The sum of the weights is held as total × exp(largest).

    A state whose score is x below a reference counts with the probability exp(-x), and then exp(x) times as much,
    which leaves the mean as it is.
    """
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
                total *= rb.fast_exp(largest - term)
                largest, score_of_largest = term, sums[SCORE, j]
            share = rb.fast_exp(term - largest)
            total += share
            for pick in range(picks.size):
                if uniform(picking) * total < share:
                    found = picks[pick]
                    for i in range(3):
                        found.direction[i] = direction[i]
                    found.tc = tc
                    found.psi = psi + states[ANGLE, j]
                    found.polarisation = states[VALUE, j]
                    found.amplitude = amplitude
    return largest + math.log(total / (skies * extrinsic.states))
