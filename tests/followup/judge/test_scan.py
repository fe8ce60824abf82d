"""The scan with Q tiles, and the warning that comes of it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from followup_cases import GPS, SETTINGS, settings_of

import roq_burst as rb
from roq_followup import follow_up
from roq_followup.data.conditioning import Segment, condition
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain
from roq_followup.fitting.posterior import Reconstruction
from roq_followup.judge.features import missed_features
from roq_followup.judge.scan import loudest_tile

LAYOUT = Layout(4, 20.0, 512.0)
F = LAYOUT.frequencies


def burst(snr, time, f0, q, detector="H1"):
    """Without noise, under a flat PSD."""
    segment = Segment(detector, LAYOUT, rb.sine_gaussian_q(F, f0, q, time), np.full(F.size, 3.0), "flat", {})
    return replace(segment, data=segment.data * snr / np.sqrt(segment.inner(segment.data, segment.data)))


def test_a_burst_anywhere_is_found_at_its_place_with_its_snr():
    rng = np.random.default_rng(0)
    for time, f0, q in rng.uniform([-1, 60, 3], [1, 300, 60], (20, 3)):
        segment = burst(20, time, f0, q)
        tile = loudest_tile(segment)
        assert 0.91 * 20 < tile.snr < 20.001
        assert tile.time == pytest.approx(time, abs=q / (2 * np.pi * f0))
        assert tile.frequency == pytest.approx(f0, rel=1 / q)
        assert loudest_tile(segment, segment.data).snr == 0


def test_bins_without_a_psd_are_left_out():
    segment = burst(20, 0.3, 400, 30)
    assert loudest_tile(replace(segment, psd=np.where(F > 250, np.inf, 3.0))).snr < 1e-3


@pytest.mark.slow
def test_the_false_alarm_bound_holds_and_is_close_in_gaussian_noise_with_an_estimated_psd():
    rng, layout = np.random.default_rng(1), Layout(4, 40.0, 100.0)
    sources = (SimulatedStrain("H1", GPS - 16, 256.0, rng.normal(0, 1e-22, 32 * 256)) for _ in range(300))
    bounds = np.array([loudest_tile(condition(source, GPS, layout)).false_alarm for source in sources])
    for level in (0.2, 0.8):
        assert level / 10 < np.mean(bounds < level) < level


def warnings_of(*segments, fitted=0, settings=SETTINGS):
    fits = np.array([fitted * segment.data for segment in segments])
    context = SimpleNamespace(gps=GPS, settings=settings)
    return list(missed_features(Reconstruction(segments, fits, fits[None]), context, settings.searches[0]))


def test_a_feature_beyond_the_prior_is_named_with_the_option_that_takes_it_in():
    (both,) = warnings_of(burst(12, -0.63, 150, 8), burst(9, -0.62, 150, 8, "L1"))
    assert "0.63 s before" in both and "in H1 and" in both and "gps=1399999999.37 or window=0.7." in both
    late, high = warnings_of(burst(12, 0.5, 150, 8), burst(9, 0, 400, 8, "L1"))
    assert "0.50 s after" in late and "f0=" not in late and "L1" not in late
    assert "widen f0=" in high and "window=" not in high


def test_a_window_that_is_advised_is_no_narrower_than_the_wavelets_have():
    assert "window=0.3." in warnings_of(burst(12, 0.22, 150, 8), settings=settings_of(wavelets=0))[0]
    assert "window=0.5." in warnings_of(burst(12, 0.22, 150, 8), settings=settings_of())[0]


def test_no_warning_for_a_feature_that_is_within_the_prior_or_faint_or_fitted():
    assert warnings_of(burst(500, 0.04, 150, 30)) == []
    assert warnings_of(burst(5, 0.5, 150, 8)) == []
    assert warnings_of(burst(20, 0, 220, 4), fitted=0.9) == []


@pytest.mark.slow
def test_gw150914_at_the_whole_second(shared_data, cache):
    strain = {name: next((shared_data / "strain" / "GW150914").glob(f"*{name}*5")) for name in ("H1", "L1")}
    result = follow_up(strain, 1126259462, effective_samples=200, wavelets=0, cache=cache)
    (warning,) = [warning for warning in result.warnings if "loud feature" in warning]
    assert result.verdict == "noise"
    assert "0.42 s after" in warning and "gps=1126259462.42 or window=0.5" in warning
