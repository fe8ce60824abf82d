"""The test of what a fit leaves."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.wavelets_injections import noise_segments
from roq_followup.data.layout import Layout
from roq_followup.judge.residual import judge_residual

LAYOUT = Layout(4, 20.0, 1024.0)
F = LAYOUT.frequencies


def noise(seed):
    return noise_segments(["H1"], LAYOUT, np.random.default_rng(seed))[0]


def with_burst(segment, h, snr):
    h = h * snr / np.sqrt(segment.inner(h, h))
    return replace(segment, data=segment.data + h), h


def test_noise_passes():
    assert all(judge_residual(noise(seed), 0 * F, 0.5).is_noise for seed in range(20))


@pytest.mark.parametrize(("time", "found"), [(0.3, True), (-0.8, False)])
def test_a_tile_within_the_window_fails_until_it_is_fitted(time, found):
    segment, h = with_burst(noise(0), np.exp(-0.5 * ((F - 700) / 50) ** 2 - 2j * np.pi * F * time), 10)
    residual = judge_residual(segment, 0 * F, 0.03)
    assert residual.is_noise != found
    assert not found or (residual.tile_time, residual.tile_frequency) == pytest.approx((time, 700), rel=0.05)
    assert judge_residual(segment, h, 0.03).is_noise


def test_power_that_is_spread_too_thinly_for_any_tile_fails():
    times = np.fft.fftfreq(F.size) * LAYOUT.duration
    hiss = np.fft.fft(np.fft.ifft(noise(1).data * (F > 100) * (F < 800)) * (abs(times) < 0.4))
    residual = judge_residual(with_burst(noise(0), hiss, 24)[0], 0 * F, 0.5)
    assert residual.tile_chance > 1e-4 and not residual.is_noise
