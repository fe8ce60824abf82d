"""Whether the detectors see one waveform, on made-up means."""

import math

import numpy as np
import pytest

from roq_followup.data.conditioning import Segment
from roq_followup.data.layout import Layout
from roq_followup.models.wavelets.shapes import find_odd_shape

LAYOUT = Layout(4, 20.0, 1024.0)
F = LAYOUT.frequencies
SEGMENTS = [
    Segment(name, LAYOUT, np.zeros(F.size, complex), np.ones(F.size), "white", {}) for name in ("H1", "L1", "V1")
]


def wavelet(snr, f0, time=0.0):
    h = np.exp(-0.5 * (10 * (F / f0 - 1)) ** 2 - 2j * np.pi * F * time)
    return snr * h / math.sqrt(SEGMENTS[0].inner(h, h))


def means(signal, glitch):
    """The glitch is far from the signal in frequency, so the two are orthogonal."""
    in_l1 = wavelet(-1j * signal, 100, 0.0071) + wavelet(glitch, 400)
    return {"H1": wavelet(signal, 100), "L1": in_l1, "V1": wavelet(signal / 2, 100, -0.02)}


def test_the_detector_with_a_glitch_is_named_with_its_snr():
    odd = find_odd_shape(SEGMENTS, means(12, 9))
    assert odd.detector == "L1"
    assert (odd.match, odd.snr) == pytest.approx((12 / 15, 9), rel=0.01)


@pytest.mark.parametrize(("signal", "glitch"), [(12, 0), (8, 4.5), (100, 20)])
def test_a_delay_a_phase_and_a_small_difference_are_no_odd_shape(signal, glitch):
    assert find_odd_shape(SEGMENTS, means(signal, glitch)) is None
