"""Conditioning, checked with a plain matched filter that shares no code with the fit."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import settings_of
from scipy import signal

from roq_followup.data import conditioning
from roq_followup.data.conditioning import check_whitening, condition
from roq_followup.data.layout import Layout
from roq_followup.data.pass_band import PassBand
from roq_followup.data.simulation import SimulatedStrain, design_psd, simulate_noise
from roq_followup.data.strain import open_strain
from roq_followup.errors import InputError
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST

GPS = 1400000000.3
LAYOUT = Layout(4, 20.0, 1024.0)
F = LAYOUT.frequencies
GW150914, GW170814 = 1126259462.42, 1186741861.53


class Design:
    path = "design"
    pass_band = PassBand()

    def __init__(self, factor=1.0):
        self.factor = factor

    def psd(self, f):
        return self.factor * design_psd("H1", f)


def snr_series(segment, f0, q):
    """Times, and the complex SNR of a sine-Gaussian at each."""
    template = np.exp(-0.5 * (q * (segment.layout.frequencies / f0 - 1)) ** 2)
    padded = np.zeros(16384, complex)
    padded[segment.layout.bins] = segment.data * template / segment.psd
    series = 4 / segment.layout.duration * np.fft.ifft(padded, norm="forward")
    return np.fft.fftfreq(16384) * segment.layout.duration, series / np.sqrt(segment.inner(template, template))


def loudest(segment):
    bank = [(f0, q) for q in (3, 9, 27) for f0 in np.geomspace(32, 512, 3 * q)]
    return max(abs(snr[abs(t) < 0.1]).max() for t, snr in (snr_series(segment, *point) for point in bank))


def with_burst(source, gps, height, f0=100.0, alpha=0.02):
    t = np.arange(len(source.samples)) / source.rate - (gps - source.start)
    burst = height * np.exp(-0.5 * (t / alpha) ** 2) * np.cos(2 * np.pi * f0 * t)
    return replace(source, samples=source.samples + burst)


def real(shared_data, event, detector):
    return open_strain(list((shared_data / "strain" / event).glob(f"*{detector}*.hdf5")))[0]


@pytest.mark.parametrize("taper", [0.2, 1.0, 1.7])
@pytest.mark.parametrize("rate", [4096.0, 5000.0])
def test_a_centred_burst_has_its_exact_spectrum_under_any_taper_and_rate(taper, rate):
    silence = SimulatedStrain("H1", GPS - 8.3, rate, np.zeros(int(16 * rate)))
    source = with_burst(silence, GPS, 1e-21, f0=40.0)
    segment = condition(source, GPS, replace(LAYOUT, taper=taper), Design())
    exact = 1e-21 * 0.02 * np.sqrt(np.pi / 2) * np.exp(-2 * (np.pi * 0.02 * (F - 40)) ** 2)
    assert abs(segment.data - exact).max() < 1e-4 * exact.max()


@pytest.mark.parametrize("taper", [0.2, 1.0, 1.7])
def test_the_estimated_psd_does_not_depend_on_the_taper(taper):
    (source,) = simulate_noise(["H1"], GPS, seed=1)
    segment = condition(source, GPS, replace(LAYOUT, taper=taper))
    assert np.mean(design_psd("H1", F) / segment.psd) == pytest.approx(1, abs=0.02)


def test_a_psd_from_32_seconds_biases_neither_the_norm_nor_the_snr_in_noise():
    weights, powers, welch = [], [], []
    for seed in range(12):
        (source,) = simulate_noise(["H1"], GPS, seed, duration=32)
        segment = condition(source, GPS, LAYOUT)
        weights.append(np.mean(design_psd("H1", F) / segment.psd))
        for f0 in (100, 250, 500):
            t, snr = snr_series(segment, f0, 3)
            _, ideal = snr_series(replace(segment, psd=design_psd("H1", F)), f0, 3)
            powers.append(np.var(snr[abs(t) < 1]) / np.var(ideal[abs(t) < 1]))
        plain = signal.welch(source.samples[: 26 * 4096], 4096, nperseg=16384)[1][LAYOUT.bins]
        welch.append(np.mean(design_psd("H1", F) / plain))
    assert np.mean(welch) > 1.08
    assert np.mean(weights) == pytest.approx(1, abs=0.01)
    assert np.mean(powers) == pytest.approx(1, abs=0.03)


def test_neither_the_signal_nor_a_loud_glitch_beside_it_enters_the_psd():
    (source,) = simulate_noise(["H1"], GPS, seed=2, duration=32)
    clean = condition(source, GPS, LAYOUT).psd
    np.testing.assert_allclose(condition(with_burst(source, GPS, 1e-19), GPS, LAYOUT).psd, clean, rtol=1e-6)
    glitchy = condition(with_burst(source, GPS + 7, 1e-19), GPS, LAYOUT).psd
    assert np.mean((glitchy / clean)[(F > 90) & (F < 110)]) == pytest.approx(1, abs=0.1)


def test_a_line_keeps_its_height_and_leaves_the_floor_alone():
    (source,) = simulate_noise(["H1"], GPS, seed=3)
    line = 1e-20 * np.sin(2 * np.pi * 60.1 * np.arange(len(source.samples)) / source.rate)
    psd = condition(replace(source, samples=source.samples + line), GPS, LAYOUT).psd
    assert psd[abs(F - 60.1) < 2].sum() / 4 == pytest.approx(1e-40 / 2, rel=0.06)
    assert np.mean((psd / design_psd("H1", F))[F > 150]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("factor", "warns"), [(1.0, False), (0.7, True), (1.5, True)])
def test_a_psd_of_the_wrong_level_draws_a_warning(factor, warns):
    (source,) = simulate_noise(["H1"], GPS, seed=4, duration=8)
    variance, warnings = check_whitening(condition(source, GPS, LAYOUT, Design(factor)))
    assert variance == pytest.approx(1 / factor, rel=0.06)
    assert bool(warnings) == warns


def test_a_psd_that_is_wrong_only_at_low_frequency_draws_a_warning():
    (source,) = simulate_noise(["H1"], GPS, seed=4, duration=8)
    _, warnings = check_whitening(condition(source, GPS, LAYOUT, Design(np.where(F < 40, 0.2, 1))))
    assert "between 20 and 38 Hz" in warnings[0]


def test_leakage_is_kept_out_of_real_data_and_would_be_noticed(shared_data, monkeypatch):
    source = real(shared_data, "GW150914", "L1")
    good = condition(source, GW150914 - 8, LAYOUT)
    variance, warnings = check_whitening(good)
    assert variance == pytest.approx(1, abs=0.08)
    assert not warnings
    assert loudest(good) < 5

    monkeypatch.setattr(conditioning, "_high_pass", lambda *_: (np.array([[1.0, 0, 0, 1, 0, 0]]), 1.0))
    leaky = replace(good, data=condition(source, GW150914 - 8, replace(LAYOUT, taper=0.02)).data)
    assert check_whitening(leaky)[1]


@pytest.mark.parametrize("offset", [-12, -9, -6, -3, 4, 11])
def test_virgos_lines_are_not_signals(shared_data, offset):
    assert loudest(condition(real(shared_data, "GW170814", "V1"), GW170814 + offset, LAYOUT)) < 5


def test_too_little_data_for_a_psd_is_refused_unless_a_curve_is_given():
    (source,) = simulate_noise(["H1"], GPS, seed=5, duration=10)
    with pytest.raises(InputError, match=r"too little data for a PSD.*psd="):
        condition(source, GPS, LAYOUT)
    assert condition(source, GPS, LAYOUT, Design()).other_psds == {}


def test_zeros_are_not_strain():
    with pytest.raises(InputError, match="zero"):
        condition(SimulatedStrain("H1", GPS - 16, 4096.0, np.zeros(32 * 4096)), GPS, LAYOUT)


@pytest.mark.parametrize("settings", [settings_of(), settings_of(q=(2, 200)), settings_of(f0=(12, 99), window=2)])
def test_the_longest_template_fits_in_the_untapered_part(settings):
    layout = settings.models[0].layout(None, [4096])
    alpha = settings.q[1] / (2 * np.pi * settings.f0[0])
    room = layout.duration / 2 - layout.taper - settings.window - 0.0213
    assert np.exp(-0.5 * (room / alpha) ** 2) < 1e-3


@pytest.mark.parametrize(
    ("options", "rate", "message"),
    [
        ({"q": (2, 2000)}, 4096, "segment of"),
        ({"f0": (32, 512)}, 1024, "f0= below 418"),
        ({"band": (40, 1024)}, 4096, "widen band="),
        ({"f0": (200, 100)}, 4096, "f0= needs"),
        ({"hrss": (0, 1)}, 4096, "hrss= needs"),
        ({"window": float("nan")}, 4096, "window="),
    ],
)
def test_settings_that_cannot_work_are_refused(options, rate, message):
    with pytest.raises(InputError, match=message):
        settings = Settings.from_options(BURST, options, [4096, rate])
        settings.models[0].layout(settings.band, [4096, rate])


@pytest.mark.parametrize(
    ("rate", "f0"), [(2048, (32, 512)), (1024, (32, 418)), (1100, (32, 449)), (256, (32, 104)), (64, (17, 26))]
)
def test_the_default_f0_follows_the_slowest_rate(rate, f0):
    settings = Settings.from_options(BURST, {}, [4096, rate])
    assert settings.f0 == f0
    assert settings.wavelet_f0 == (min(20, f0[0]), f0[1])
    assert settings.models[0].layout(None, [4096, rate]).high == pytest.approx(min(1024, 0.45 * rate))


@pytest.mark.filterwarnings("error")
def test_a_filter_that_passes_only_dropped_bins_gives_silence():
    segment = conditioning.Segment("H1", LAYOUT, np.ones(F.size, complex), np.where(F < 500, 1, np.inf), "design", {})
    _, white = segment.whiten(segment.data, (F > 600).astype(float))
    assert not white.any()
