"""`condition` warns of a noise curve that is wrong, and never of a signal."""

import warnings

import numpy as np
import pytest
from followup_cases import GPS

from roq_followup import Strain, condition
from roq_followup.data.simulation import design_psd, simulate_noise

RATE, SECONDS = 2048, 64
(NOISE,) = simulate_noise(["H1"], GPS, seed=0, duration=SECONDS, rate=RATE)
TIMES = np.arange(RATE * SECONDS) / RATE - SECONDS / 2
F = np.fft.rfftfreq(TIMES.size, 1 / RATE)
GRID = np.geomspace(10, 1024, 500)


def with_snr_1(samples):
    spectrum = np.fft.rfft(samples)[F >= 20] / RATE
    return samples / np.sqrt(4 / SECONDS * np.sum(np.abs(spectrum) ** 2 / design_psd("H1", F[F >= 20])))


def burst(f0, q):
    return with_snr_1(np.exp(-0.5 * (2 * np.pi * f0 * TIMES / q) ** 2) * np.cos(2 * np.pi * f0 * TIMES))


def chirp(seconds, top):
    """A Newtonian inspiral that takes this long from 20 Hz to the trigger, and fades out above `top` Hz."""
    f = np.maximum(F, 1)
    phase = 2 * np.pi * f * SECONDS / 2 + 1.2 * np.pi * seconds * f * (f / 20) ** (-8 / 3)
    amplitude = f ** (-7 / 6) * np.clip((f - 16) / 3, 0, 1) * np.exp(-((f / top) ** 4))
    return with_snr_1(np.fft.irfft(amplitude * np.exp(-1j * phase)))


SIGNALS = {"short burst": burst(100, 3), "long burst": burst(35, 30), "heavy": chirp(0.8, 200), "light": chirp(12, 700)}


@pytest.fixture
def told(tmp_path):
    def told(samples, factor=1.0, **options):
        """The warnings under the design PSD times `factor`."""
        np.save(tmp_path / "psd.npy", [GRID, factor * design_psd("H1", GRID)])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            condition({"H1": Strain(samples, NOISE.start, RATE)}, GPS, psd=tmp_path / "psd.npy", **options)
        return [str(warning.message) for warning in caught]

    return told


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize(("duration", "after"), [(4, 2), (4, 1), (16, 1.2)])
def test_a_loud_signal_draws_no_warning_with_noise_or_without(told, name, duration, after):
    for snr in (58, 1000):
        for noise in (NOISE.samples, 0):
            assert told(noise + snr * SIGNALS[name], duration=duration, after=after) == []


@pytest.mark.parametrize("snr", [0, 300])
@pytest.mark.parametrize("factor", [1e-4, 0.7, 1.4, 1e4])
def test_a_curve_of_the_wrong_level_draws_a_warning_that_measures_it(told, snr, factor):
    (warning,) = told(NOISE.samples + snr * SIGNALS["light"], factor)
    assert float(warning.split("variance ")[1].split(",")[0]) == pytest.approx(1 / factor, rel=0.08)


@pytest.mark.parametrize("snr", [0, 58])
def test_a_curve_that_is_wrong_in_one_octave_or_lacks_a_line_draws_a_warning(told, snr):
    samples = NOISE.samples + snr * SIGNALS["heavy"]
    assert "between 20 and 38 Hz" in told(samples, np.where(GRID < 40, 0.15, 1))[0]
    assert "does not describe" in told(samples + 5e-22 * np.sin(2 * np.pi * 180.1 * TIMES))[0]


def test_neither_a_gate_nor_dropped_bins_count_as_a_lack_of_noise(told):
    zeros, gate = told(np.where(np.abs(TIMES + 0.7) < 0.6, 0, NOISE.samples))
    assert "exactly zero" in zeros and "inpainted" in gate
    assert told(NOISE.samples, np.where((GRID > 100) & (GRID < 500), np.inf, 1), lowest={"H1": 45}) == []
    assert told(NOISE.samples, band=(100, 102)) == []


def test_a_line_as_loud_as_a_ringing_glitch_still_draws_a_warning(told):
    assert "does not describe" in told(NOISE.samples + 1e-20 * np.sin(2 * np.pi * 180.1 * TIMES))[0]
