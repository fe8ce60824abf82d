"""What a filter has removed is left out of the fit, and a detector's own noise never is."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import OPTIONS
from scipy import signal
from test_conditioning import GPS, LAYOUT, Design, F, with_burst

from roq_followup import InputError, Strain, follow_up
from roq_followup.data.conditioning import condition, conditioning_warnings
from roq_followup.data.files import PerDetector
from roq_followup.data.layout import Layout
from roq_followup.data.noise_curves import read_noise_curves
from roq_followup.data.pass_band import PassBand, find_pass_band
from roq_followup.data.psd_choice import whitened_segment
from roq_followup.data.simulation import DESIGN_CURVES, SimulatedStrain, design_psd, simulate_noise
from roq_followup.data.strain import open_strain


def white(rate=4096):
    samples = np.random.default_rng(0).normal(0, 4e-22 * np.sqrt(rate / 4096), 32 * rate)
    return SimulatedStrain("H1", GPS - 16, float(rate), samples)


def butterworth(order, edges, kind="bandpass"):
    return signal.butter(order, edges, kind, fs=4096, output="sos")


def filtered(source, sections):
    return replace(source, samples=signal.sosfiltfilt(sections, source.samples))


def decimated(source):
    return replace(source, rate=source.rate / 4, samples=signal.decimate(source.samples, 4))


def fit(source, cache, **options):
    return follow_up({"H1": Strain(source.samples, source.start, source.rate)}, GPS, cache=cache, **OPTIONS | options)


@pytest.mark.parametrize("coloured", [False, True])
@pytest.mark.parametrize(
    "sections",
    [
        butterworth(8, [50, 250]),
        butterworth(4, [43, 400]),
        butterworth(4, [100, 150]),
        butterworth(8, 100, "highpass"),
        butterworth(8, 300, "lowpass"),
        signal.ellip(6, 0.1, 40, [50, 250], "bandpass", fs=4096, output="sos"),
    ],
)
def test_the_bins_in_use_are_those_that_the_filter_passes(sections, coloured):
    source = simulate_noise(["H1"], GPS, seed=0, duration=32)[0] if coloured else white()
    segment = condition(filtered(source, sections), GPS, LAYOUT)
    gain = abs(signal.sosfreqz(sections, F, fs=4096)[1]) ** 2
    used = np.isfinite(segment.psd)
    assert gain[used].min() > 0.7
    assert used[gain > 0.97].mean() > 0.8
    assert all(np.array_equal(np.isfinite(other), used) for other in segment.other_psds.values())


def test_neither_a_design_curve_nor_a_notch_nor_a_bump_is_a_filter():
    f = np.arange(10, 2048, 0.25)
    for detector in DESIGN_CURVES:
        assert find_pass_band(f, design_psd(detector, f)) == PassBand()
    notch = abs(signal.sosfreqz(butterworth(4, [50, 70], "bandstop"), f, fs=4096)[1]) ** 4
    for factor in (notch, 1 + 1e3 * (abs(f - 150) < 30)):
        assert find_pass_band(f, factor * design_psd("H1", f)) == PassBand()


def rising(f, foot, crest, factor):
    """A design PSD that rises by `factor` between two frequencies, and stays there."""
    return design_psd("H1", f) * np.exp(np.interp(f, [foot, crest], [0, np.log(factor)]))


@pytest.mark.parametrize("top", [2048, 8192])
@pytest.mark.parametrize(("foot", "crest"), [(0.8, 1), (0.9, 0.95), (0.55, 0.7), (0.3, 1)])
@pytest.mark.parametrize("factor", [2e3, 1e8])
def test_a_rise_at_the_top_is_no_filter_and_hides_none(top, foot, crest, factor):
    f = np.geomspace(10, top, 3000)
    psd = rising(f, foot * top, crest * top, factor)
    assert find_pass_band(f, psd) == PassBand()
    high_passed = psd / (1 + (100 / f) ** 16) ** 2
    assert find_pass_band(f, high_passed).low == pytest.approx(115, rel=0.1)


def test_strain_whose_noise_rises_at_the_top_keeps_its_band():
    source = white(16384)
    colour = np.sqrt(rising(np.fft.rfftfreq(source.samples.size, 1 / 16384), 6400, 8100, 2e3) / 1e-46)
    source = replace(source, samples=np.fft.irfft(np.fft.rfft(source.samples) * colour))
    assert np.isfinite(condition(source, GPS, LAYOUT).psd).all()


@pytest.mark.parametrize(
    "sections", [butterworth(4, 1200, "highpass"), signal.ellip(6, 0.1, 40, 1200, "highpass", fs=4096, output="sos")]
)
def test_a_high_pass_in_the_top_octave_is_still_a_filter(sections):
    band = condition(filtered(white(), sections), GPS, Layout(4, 20.0, 1843.0)).pass_band
    assert 1150 < band.low < 1450


def test_a_gentle_high_pass_on_loud_noise_is_still_a_filter():
    f = np.arange(10, 2048, 0.5)
    assert find_pass_band(f, 1e-40 / (1 + (1200 / f) ** 8)).low == pytest.approx(1350, rel=0.1)


def test_public_strain_loses_only_its_roll_off(shared_data):
    for path in (shared_data / "strain").glob("GW*/*5"):
        (source,) = open_strain([path], allow_flagged=True)
        centre = source.start + min(9, source.duration / 4)
        band = whitened_segment(source, centre, Layout(4, 20.0, 400.0)).pass_band
        assert band == (0, pytest.approx(1597, abs=1) if source.rate == 4096 else np.inf, True), path


@pytest.mark.parametrize("curve", [None, Design()])
def test_the_roll_off_is_left_out_only_of_data_that_has_one(curve):
    layout = Layout(4, 20.0, 1843.0)
    segment = condition(decimated(white(16384)), GPS, layout, curve)
    assert layout.frequencies[np.isfinite(segment.psd)].max() == pytest.approx(0.39 * 4096, abs=0.25)
    assert np.isfinite(condition(white(), GPS, layout, curve).psd).all()

    def warnings(f0, height):
        burst = height * np.exp(-0.5 * (9 * (layout.frequencies / f0 - 1)) ** 2)
        return conditioning_warnings(segment, burst, (1000, 1670), 0.1)

    assert warnings(1100, 1e-23) == []
    assert "of its energy outside" in warnings(1500, 1e-23)[0]
    assert "would be missed" in warnings(1100, 1e-26)[0]


@pytest.mark.slow
def test_a_burst_in_the_roll_off_keeps_its_shape_and_draws_a_warning(cache):
    source = decimated(with_burst(white(16384), GPS, 5e-20, f0=1620, alpha=9 / (2 * np.pi * 1620)))
    result = fit(source, cache, f0=(1400, 1675), q=(5, 20), band=(1000, 1843))
    for name, truth in (("f0", 1620), ("q", 9)):
        assert abs(np.mean(result.samples[name]) - truth) < 3 * np.std(result.samples[name]) < 0.2 * truth
    assert any("roll-off" in warning for warning in result.warnings)


def test_band_passed_strain_is_analysed_although_the_filter_hides_templates(cache):
    source = with_burst(white(), GPS, 1e-21, f0=90, alpha=15 / (2 * np.pi * 90))
    result = fit(filtered(source, butterworth(8, [50, 130])), cache, f0=(70, 250), q=(10, 20))
    assert result.quantiles["f0"].median == pytest.approx(90, abs=1)
    assert result.quantiles["q"].median == pytest.approx(15, rel=0.15)
    assert result.quadrature_error < 0.01
    assert any("The filter may have changed" in warning for warning in result.warnings)


def test_a_band_within_the_stop_band_is_refused_with_the_pass_band():
    with pytest.raises(InputError, match=r"only the frequencies from 5\d to 2[1-4]\d Hz"):
        condition(filtered(white(), butterworth(8, [50, 250])), GPS, Layout(4, 400.0, 1024.0))


@pytest.mark.parametrize(("kind", "other"), [("psd", "asd"), ("asd", "psd")])
def test_the_spectrum_of_band_passed_strain_is_a_noise_curve(kind, other, tmp_path):
    source = filtered(white(), butterworth(8, [50, 250]))
    f, psd = signal.welch(source.samples, 4096, nperseg=16384)
    np.savetxt(tmp_path / "a.txt", np.column_stack([f, psd if kind == "psd" else np.sqrt(psd)]))
    given = [PerDetector(None, tmp_path / "a.txt")]
    curve = read_noise_curves(**{f"{kind}s": given, f"{other}s": []}, detectors=["H1"])["H1"]
    used = F[np.isfinite(condition(source, GPS, LAYOUT, curve).psd)]
    assert 50 < used[0] < 65
    assert 210 < used[-1] < 250
    with pytest.raises(InputError, match=f"give it with {kind}="):
        read_noise_curves(**{f"{other}s": given, f"{kind}s": []}, detectors=["H1"])
