"""A sample's mean time and frequency. They are those of its waveform, whichever wavelets that is built of."""

import math

from numpy.typing import NDArray

import roq_burst as rb
from roq_network.kernels.compiling import step

from .constants import SIGNAL_OWNER
from .likelihood import squared, times
from .state import MOMENT_BINS, Record


@step()
def find_moments(problem: Record, sample: Record, wavelets: NDArray, amplitudes: NDArray) -> None:
    """The means of f and of the group delay -Im(h'/h) / 2π, weighted by |h|² / S, of the first detector's signal h.

    They serve to judge the chains, for which a few bins that are evenly spaced in ln f are enough.
    """
    energy = time = frequency = 0.0
    for n in range(MOMENT_BINS):
        f = problem.moment_frequencies[n]
        h = slope = 0j
        for k in range(sample.count):
            wavelet = wavelets[k]
            if wavelet.owner == SIGNAL_OWNER:
                inverse_width = wavelet.q / wavelet.f0
                offset = inverse_width * (f - wavelet.f0)
                sin, cos = rb.fast_sincos(2 * math.pi * f * wavelet.time)
                term = amplitudes[k, 0] * times(rb.fast_exp(-0.5 * offset * offset), complex(cos, -sin))
                h += term
                slope -= term * complex(inverse_width * offset, 2 * math.pi * wavelet.time)
        weight = problem.moment_weights[n]
        energy += weight * squared(h)
        frequency += weight * squared(h) * f
        time -= weight * (slope * h.conjugate()).imag / (2 * math.pi)
    if energy > 0:
        sample.time = time / energy
        sample.frequency = frequency / energy
