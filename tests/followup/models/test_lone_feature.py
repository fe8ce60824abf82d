"""A part of a signal that one detector alone hears."""

import numpy as np
import pytest

from roq_followup.data.conditioning import Segment
from roq_followup.data.layout import Layout
from roq_followup.models.wavelets.lone_feature import find_lone_feature

LAYOUT = Layout(4, 20.0, 512.0)
F = LAYOUT.frequencies
SEGMENTS = [Segment(name, LAYOUT, 0j * F, np.ones(F.size), "flat", {}) for name in ("H1", "L1")]


def pulse(snr, time):
    h = np.exp(-0.5 * ((F - 150) / 30) ** 2 - 2j * np.pi * F * time)
    return h * snr / np.linalg.norm(h)  # 4 Δf is 1.


def find(first, second):
    """Each of two pulses has an SNR in H1 and one in L1, where it arrives 10 ms later."""
    means = {name: pulse(first[d], 0.01 * d) + pulse(second[d], 0.3 + 0.01 * d) for d, name in enumerate(("H1", "L1"))}
    return find_lone_feature(SEGMENTS, means)


def test_it_is_found_with_its_time_and_snrs():
    detector, *numbers = find((18, 12), (2, 15))
    assert detector == "L1" and numbers == pytest.approx([0.31, 15, 2], abs=0.01)


@pytest.mark.parametrize(
    ("first", "second"),
    [((18, 12), (9, 14)), ((18, 12), (0, 6)), ((40, 5), (20, 1)), ((30, 0), (0, 0))],
    ids=["both hear both", "it is faint", "L1 hears little of either", "there is nothing else"],
)
def test_what_is_no_lone_feature(first, second):
    assert find(first, second) is None
