"""Drawing the polarisation and the amplitude, and integrating over the phase."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from .compiling import step
from .extrinsic import BLIND_SHARE, Extrinsic
from .filters import Filters, filter_at, gram_at
from .geometry import Direction, antenna_patterns, delay
from .histograms import EDGE, density_at, quantile
from .network import Network
from .polarisation import polarisation_factors, turned
from .streams import uniform

_GOLDEN = (math.sqrt(5) - 1) / 2
VALUE, ANGLE, _P, _C, _SIN, _COS = range(6)  # Of a polarisation state: its parameter and ψ, and their factors.
REAL, IMAGINARY, NORM, SCORE = range(4)  # The network's z and <h|h> in each state, and its highest log L.


@step(allocates=True)
def polarisation_states(network: Network, extrinsic: Extrinsic, stream: NDArray) -> NDArray:
    """A Fibonacci lattice over the prior of the inclination or ellipticity, and ψ. It is shifted at random."""
    states = np.empty((6, extrinsic.states))
    shift = uniform(stream)
    for j in range(extrinsic.states):
        states[VALUE, j] = quantile(extrinsic.polarisation, (j + shift) / extrinsic.states)
        states[ANGLE, j] = math.pi * (j * _GOLDEN % 1) if math.isnan(extrinsic.psi) else 0.0
        states[_P, j], states[_C, j] = polarisation_factors(network.polarisation, states[VALUE, j])
        states[_SIN, j], states[_COS, j] = rb.fast_sincos(2 * states[ANGLE, j])
    return states


@step()
def sum_over_detectors(
    filters: Filters, network: Network, direction: Direction, tc: float, psi: float, states: NDArray, sums: NDArray
) -> None:
    """Write the network's z and <h|h> in each polarisation state, all of them turned by psi."""
    for j in range(sums.shape[1]):
        sums[REAL, j] = sums[IMAGINARY, j] = sums[NORM, j] = 0.0
    sin, cos = rb.fast_sincos(2 * psi)
    for d in range(len(network.tensors)):
        arrival = tc + delay(network.positions[d], direction)
        z_plus, z_cross = filter_at(filters, 0, d, arrival)
        f_plus, f_cross = antenna_patterns(network.tensors[d], direction)
        f_plus, f_cross = turned(f_plus, f_cross, sin, cos)
        plus_plus, plus_cross, cross_cross = gram_at(filters, d, arrival)
        for j in range(sums.shape[1]):
            plus, cross = turned(f_plus, f_cross, states[_SIN, j], states[_COS, j])
            plus *= states[_P, j]
            cross *= states[_C, j]
            sums[REAL, j] += plus * z_plus.real + cross * z_cross.real
            sums[IMAGINARY, j] += plus * z_plus.imag + cross * z_cross.imag
            sums[NORM, j] += plus * (plus * plus_plus + 2 * cross * plus_cross) + cross * cross * cross_cross


@step()
def see_draw(filters: Filters, network: Network, draw: Any, seen: NDArray) -> None:
    """Write what each detector has of a DRAW."""
    direction = (draw.direction[0], draw.direction[1], draw.direction[2])
    sin, cos = rb.fast_sincos(2 * draw.psi)
    p, c = polarisation_factors(network.polarisation, draw.polarisation)
    for d in range(len(network.tensors)):
        arrival = draw.tc + delay(network.positions[d], direction)
        z_plus, z_cross = filter_at(filters, 0, d, arrival)
        plus_plus, plus_cross, cross_cross = gram_at(filters, d, arrival)
        f_plus, f_cross = antenna_patterns(network.tensors[d], direction)
        f_plus, f_cross = turned(f_plus, f_cross, sin, cos)
        plus, cross = p * f_plus, c * f_cross
        seen[d].overlap = plus * z_plus + cross * z_cross
        seen[d].norm = plus * (plus * plus_plus + 2 * cross * plus_cross) + cross * cross * cross_cross


@step()
def overlap_and_best_amplitude(sums: NDArray, j: int, over_phase: bool, low: float, high: float) -> tuple[float, float]:
    """<s|h> at the best phase if that is free, and the amplitude of highest likelihood between low and high."""
    s_h = math.sqrt(sums[REAL, j] ** 2 + sums[IMAGINARY, j] ** 2) if over_phase else sums[REAL, j]
    return s_h, min(max(s_h / max(sums[NORM, j], 1e-300), low), high)


@step()
def draw_amplitude(prior: NDArray, best: float, s_h: float, h_h: float, stream: NDArray) -> tuple[float, float]:
    """An amplitude, and its prior density over that of the draw: from the prior, or a logistic about the best."""
    low, high = prior[0, EDGE], prior[-1, EDGE]
    if low == high or not h_h > 0:
        return quantile(prior, uniform(stream)), 1.0
    scale = 0.6 / (math.sqrt(h_h) + abs(s_h - best * h_h))
    is_measured = best > 6 * scale and 4 * scale < high - low
    from_prior = BLIND_SHARE if is_measured else 0.7
    u = uniform(stream)
    amplitude = quantile(prior, u) if uniform(stream) < from_prior else best + scale * math.log(u / (1 - u))
    tail = rb.fast_exp(-abs(amplitude - best) / scale)
    density = density_at(prior, amplitude)
    if density == 0:
        return amplitude, 0.0
    return amplitude, density / (from_prior * density + (1 - from_prior) * tail / (scale * (1 + tail) ** 2))


@step()
def scaled_bessel(x: float) -> float:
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
