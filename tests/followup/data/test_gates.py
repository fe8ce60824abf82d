"""Gates are found with their tapers, and nothing that they held or spread reaches a fit."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import OPTIONS
from scipy import signal
from test_conditioning import GPS, GW150914, LAYOUT, Design, F, loudest, real, snr_series, with_burst

from roq_followup import InputError, Strain, follow_up
from roq_followup.data.conditioning import check_whitening, condition, conditioning_warnings
from roq_followup.data.gates import Hole, inpaint
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain, simulate_noise

TAPERS = {
    "hann": lambda x: np.sin(np.pi / 2 * x) ** 2,
    "linear": lambda x: x,
    "planck": lambda x: (1 - np.tanh((1 / np.maximum(x, 1e-9) - 1 / np.maximum(1 - x, 1e-9)) / 2)) / 2,
}


def times(source, gps=GPS):
    return np.arange(len(source.samples)) / source.rate - (gps - source.start)


def gated(source, gates, taper="hann", gps=GPS):
    """Each gate is its middle, half the length of its zeros, and its taper's length."""
    samples = source.samples
    for middle, half, length in gates:
        samples = samples * TAPERS[taper](np.clip((abs(times(source, gps) - middle) - half) / (length + 1e-9), 0, 1))
    return replace(source, samples=samples)


def noise_with_a_line(detector="H1", seed=0):
    (source,) = simulate_noise([detector], GPS, seed, duration=32)
    return replace(source, samples=source.samples + 2e-20 * np.sin(2 * np.pi * 185.1 * times(source)))


@pytest.mark.parametrize(
    ("gates", "taper"),
    [
        ([(-1, 0.125, 0.25)], "hann"),
        ([(-1, 0.125, 0.25)], "linear"),
        ([(1.9, 1, 0.5)], "planck"),
        ([(0.4, 0.004, 0)], "hann"),
        ([(-0.8, 0.06, 0.125), (0.7, 0.1, 0.25)], "hann"),
    ],
)
def test_a_burst_beside_a_gate_keeps_its_snr(gates, taper):
    source = with_burst(noise_with_a_line(), GPS, 5e-22)
    clean = condition(source, GPS, LAYOUT)
    segment = condition(gated(source, gates, taper), GPS, LAYOUT)
    assert clean.holes == ()
    for hole, (middle, half, length) in zip(segment.holes, gates, strict=True):
        assert 0 < middle - half - length - hole.begin < 0.05 + 0.6 * length
        assert hole.end >= min(2, middle + half + length)
    for f0, q in ((100, 12), (175, 30), (300, 3)):
        t, snr = snr_series(segment, f0, q)
        assert abs(snr - snr_series(clean, f0, q)[1])[abs(t) < 0.1].max() < 0.3
    assert loudest(clean) > 15


def test_inpainting_is_the_least_squares_solution():
    layout = Layout(4, 10.0, 50.0)
    f = layout.frequencies
    psd = 1 + 1e4 * (abs(f - 30) < 1)
    data = np.sqrt(psd) * np.random.default_rng(0).normal(size=2 * f.size).view(complex)
    holes = [Hole(-1.0, -0.6), Hole(0.5, 0.7)]
    t = np.concatenate([np.arange(*hole, 1 / 125) for hole in holes])
    pulses = np.exp(-2j * np.pi * np.outer(f, t)) / np.sqrt(psd)[:, None]
    white = data / np.sqrt(psd)
    x = np.linalg.lstsq(np.vstack([pulses.real, pulses.imag]), np.concatenate([white.real, white.imag]), rcond=1e-5)[0]
    least = np.sum(abs(white - pulses @ x) ** 2)
    assert least < 0.9 * np.sum(abs(white) ** 2)
    assert np.sum(abs(inpaint(data, psd, layout, holes)) ** 2 / psd) == pytest.approx(least, rel=0.02)


def test_a_gate_that_was_filtered_afterwards_is_found():
    source = gated(noise_with_a_line(), [(-1, 0.125, 0.25)])
    samples = signal.sosfiltfilt(signal.butter(4, 8, "highpass", fs=4096, output="sos"), source.samples)
    assert samples.all()
    assert loudest(condition(replace(source, samples=samples), GPS, LAYOUT)) < 5


@pytest.mark.parametrize("gate", [(-1, 0.125, 0.25), (0.5, 0.05, 0), (-1.4, 0.1, 0)])
def test_a_gate_in_real_noise_leaves_noise(shared_data, gate):
    file, gps = real(shared_data, "GW150914", "L1"), GW150914 - 8
    source = SimulatedStrain("L1", file.start, file.rate, file.read(file.start, file.start + 32)[0])
    segment = condition(gated(source, [gate], gps=gps), gps, LAYOUT)
    assert loudest(segment) < 5
    assert check_whitening(segment) == (pytest.approx(1, abs=0.08), [])


def test_the_zeros_of_a_simulation_without_noise_are_no_gate():
    silence = SimulatedStrain("H1", GPS - 16, 4096.0, np.zeros(32 * 4096))
    t = times(silence)
    chirp = 1e-22 * np.sin(2 * np.pi * (100 * t + 2 * t**2)) * (t < 0)
    assert condition(replace(silence, samples=chirp), GPS, LAYOUT, Design()).holes == ()


def test_a_gate_on_the_trigger_is_named_and_one_over_everything_is_refused():
    source = noise_with_a_line()
    for middle, reaches in ((0.2, True), (1.0, False)):
        segment = condition(gated(source, [(middle, 0.1, 0.1)]), GPS, LAYOUT)
        (warning,) = conditioning_warnings(segment, 0 * F, (32, 512), 0.1)
        assert "inpainting" in warning
        assert ("reaches into window=" in warning) == reaches
    with pytest.raises(InputError, match="a gate covers all"):
        condition(gated(source, [(0, 1.9, 0.2)]), GPS, LAYOUT)


def test_a_signal_beside_a_gate_is_coherent(cache):
    h1 = with_burst(noise_with_a_line("H1", 1), GPS, 6e-22, f0=130, alpha=0.006)
    l1 = gated(with_burst(noise_with_a_line("L1", 2), GPS + 0.004, -6e-22, f0=130, alpha=0.006), [(-0.5, 0.1, 0)])
    result = follow_up({s.detector: Strain(s.samples, s.start, s.rate) for s in (h1, l1)}, GPS, cache=cache, **OPTIONS)
    assert result.verdict == "coherent"
    assert result.quantiles["f0"].median == pytest.approx(130, abs=5)
    assert any(warning.startswith("L1: a gate is filled") for warning in result.warnings)
