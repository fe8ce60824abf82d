"""When the PSD is fitted unasked, against the curve that made the noise."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import GPS, OPTIONS, SIGNAL

from roq_followup import InputError, Strain, condition, follow_up, measure_binary
from roq_followup.data.layout import Layout
from roq_followup.data.psd_choice import whitened_segment
from roq_followup.data.simulation import design_psd, simulate_noise
from roq_followup.data.strain import open_strain
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import injection
from roq_followup.models.binary.inspiral import cut_inspiral
from roq_followup.models.sine_gaussian.injection import simulate

LAYOUT = Layout(4, 20.0, 512.0)
F = LAYOUT.frequencies
GRID = np.geomspace(10, 2048, 500)
(NOISE,) = simulate_noise(["H1"], GPS, seed=0, duration=32, rate=2048.0)
TIMES = NOISE.start - GPS + np.arange(NOISE.samples.size) / NOISE.rate


def louder(power):
    """Noise that has so many times its usual power in the 6 s about the trigger."""
    ramp = np.sin(np.pi / 2 * np.clip(4 - abs(TIMES), 0, 1)) ** 2
    return replace(NOISE, samples=NOISE.samples * (1 + (np.sqrt(power) - 1) * ramp))


def as_strain(*sources):
    return {source.detector: Strain(source.samples, source.start, source.rate) for source in sources}


def over_design(psd, f=F):
    return np.median(psd / design_psd("H1", f))


@pytest.mark.parametrize("power", [0.45, 2.2])
def test_noise_that_changes_about_the_trigger_gets_its_own_psd(power):
    segment = whitened_segment(louder(power), GPS, LAYOUT)
    assert over_design(segment.psd) == pytest.approx(power, rel=0.1)
    (warning,) = segment.warnings
    assert warning.startswith("H1: the PSD is fitted") and "not that of the strain beside it" in warning


def test_an_inspiral_that_starts_before_a_quiet_segment_keeps_the_louder_psd_there(cache):
    context = Context(Job([louder(0.45)], Settings.from_options(BINARY, {}), cache), GPS)
    (segment,) = cut_inspiral(context, 3.0, 0.1, 20.0, 512.0).segments
    f = segment.layout.frequencies
    early, late = f < 45, f > 80  # This binary is at 57 Hz two seconds before its merger.
    assert over_design(segment.psd[early], f[early]) == pytest.approx(1, rel=0.2)
    assert over_design(segment.psd[late], f[late]) == pytest.approx(0.45, rel=0.1)


def test_steady_noise_keeps_its_estimate():
    for seed in range(20):
        (source,) = simulate_noise(["H1"], GPS, seed, duration=32, rate=2048.0)
        assert whitened_segment(source, GPS, LAYOUT).warnings == ()


@pytest.mark.parametrize("height", [1e-21, 1e-20, 1e-19, 1e-17])
def test_a_loud_glitch_keeps_the_estimate(height):
    glitch = height * np.exp(-((TIMES / 0.01) ** 2)) * np.cos(2 * np.pi * 90 * TIMES)
    assert whitened_segment(replace(NOISE, samples=NOISE.samples + glitch), GPS, LAYOUT).warnings == ()


@pytest.mark.parametrize(("chirp_mass", "distance"), [(1.2, 40.0), (8.0, 100.0), (30.0, 100.0)])
def test_a_loud_inspiral_keeps_the_estimate(chirp_mass, distance):
    binary = injection.EXAMPLE | {"chirp_mass": chirp_mass, "luminosity_distance": distance}
    (source,) = injection.simulate(["H1"], GPS, binary, seed=0, before=16, after=16)
    assert whitened_segment(source, GPS, LAYOUT).warnings == ()


@pytest.mark.parametrize(
    ("event", "gps"), [("GW150914", 1126259462.42), ("GW170814", 1186741861.53), ("GW170817", 1187008882.43)]
)
def test_a_real_signal_or_glitch_keeps_the_estimate(shared_data, event, gps):
    for source in open_strain(sorted((shared_data / "strain" / event).glob("*.hdf5")), allow_flagged=True):
        assert whitened_segment(source, gps, LAYOUT).warnings == ()


def test_eight_seconds_of_gw190412_get_the_collaborations_psds(shared_data):
    with pytest.warns(UserWarning, match="PSD is fitted.*too little good strain") as caught:
        found = condition(sorted((shared_data / "strain" / "GW190412").iterdir()), 1239082262.17, band=(20, 512))
    assert len(caught) == 2
    for name, psd in found.psd.items():
        published = np.loadtxt(shared_data / "psd" / f"GW190412_{name}_psd.dat")
        assert np.median(abs(psd / np.interp(found.f, *published.T) - 1)) < 0.1


def test_short_strain_gives_the_snr_of_long_strain_and_says_why(cache):
    long = simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=32)
    short = [replace(each, samples=each.samples[13 * 4096 : 19 * 4096], start=each.start + 13) for each in long]
    expected, result = (follow_up(as_strain(*sources), GPS, cache=cache, **OPTIONS) for sources in (long, short))
    assert result.verdict == "coherent" and result.network_snr == pytest.approx(expected.network_snr, rel=0.05)
    assert [warning[:21] for warning in result.warnings[:2]] == ["H1: the PSD is fitted", "L1: the PSD is fitted"]
    assert "too little good strain" in result.detectors["H1"].psd


@pytest.mark.parametrize("call", [follow_up, measure_binary])
def test_a_curve_under_which_noise_would_pass_for_a_signal_is_refused(call, cache, tmp_path):
    np.save(tmp_path / "low.npy", [GRID, 0.5 * design_psd("H1", GRID)])
    with pytest.raises(InputError, match="noise would pass for a signal; drop psd="):
        call(as_strain(NOISE), GPS, psd=tmp_path / "low.npy", cache=cache)


def test_strain_without_noise_needs_a_curve_and_then_draws_no_warning(cache, tmp_path):
    noises = simulate_noise(["H1", "L1"], GPS, seed=0, duration=32)
    both = simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=32)
    strain = as_strain(*(replace(a, samples=a.samples - b.samples) for a, b in zip(both, noises, strict=True)))
    with pytest.raises(InputError, match="give a curve with psd="):
        follow_up(strain, GPS, cache=cache, **OPTIONS)
    np.save(tmp_path / "design.npy", [GRID, design_psd("H1", GRID)])
    result = follow_up(strain, GPS, psd=tmp_path / "design.npy", cache=cache, **OPTIONS)
    assert (result.verdict, result.warnings) == ("coherent", [])


@pytest.mark.slow
def test_noise_of_twice_the_estimates_power_is_no_binary():
    """Under the estimate, this noise has ln B = 8."""
    sources = simulate_noise(["H1", "L1"], GPS, seed=601, duration=64, rate=2048.0)
    t = sources[0].start - GPS + np.arange(sources[0].samples.size) / 2048
    sources[0].samples[:] *= 1 + 0.5 * np.sin(np.pi / 2 * np.clip(4 - abs(t), 0, 1)) ** 2
    result = measure_binary(as_strain(*sources), GPS, chirp_mass=(15, 200), effective_samples=200)
    assert result.verdict == "noise" and result.log_bayes < 2
    assert result.warnings[0].startswith("H1: the PSD is fitted")
