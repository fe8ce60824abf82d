"""`roq_followup.condition` against a transform of the injection alone."""

import numpy as np
import pytest
from followup_cases import GPS, SIGNAL
from gwpy.timeseries import TimeSeries

import roq_followup
from roq_followup.models.sine_gaussian.injection import project, simulate

LOUD = SIGNAL | {"hrss": 3e-21}


@pytest.fixture(scope="module")
def strain():
    sources = simulate(["H1", "V1"], GPS, LOUD, seed=0)
    return {each.detector: TimeSeries(each.samples, t0=each.start, sample_rate=each.rate) for each in sources}


@pytest.mark.parametrize(("duration", "after"), [(4, 2.0), (5, 1.3)])
def test_the_data_are_the_signal_from_the_start_plus_noise_of_the_psd(strain, duration, after):
    found = roq_followup.condition(strain, GPS, duration=duration, after=after, band=(30, 600))
    assert found.start == pytest.approx(GPS + after - duration, abs=1e-6)
    bins = np.arange(30 * duration, 600 * duration + 1)
    np.testing.assert_array_equal(found.f, bins / duration)
    for name, data in found.data.items():
        h = np.fft.rfft(project(name, LOUD, GPS, found.start, 4096.0, 4096 * duration))[bins] / 4096
        weights = 4 / duration / found.psd[name]
        assert np.sum(weights * data * h.conj()) / np.sum(weights * abs(h) ** 2) == pytest.approx(1, abs=0.02)
        untapered = 1 - 1.25 / duration
        assert np.mean(weights * abs(data - h) ** 2) / 2 == pytest.approx(untapered, rel=0.1)


def test_files_name_their_detectors_and_a_wrong_curve_is_warned_of(shared_data):
    files = sorted((shared_data / "strain" / "GW150914").iterdir())
    listed = roq_followup.condition(files, 1126259462.42)
    named = roq_followup.condition(dict(zip(["H1", "L1"], files, strict=True)), 1126259462.42)
    assert listed.f[[0, -1]].tolist() == [20, 1024]
    np.testing.assert_equal(listed.data, named.data)
    with pytest.warns(UserWarning, match="does not describe this segment"):
        roq_followup.condition(files, 1126259462.42, psd=shared_data / "psd" / "aLIGO_ZERO_DET_high_P_psd.txt")


def test_one_strain_under_two_names_is_refused(strain):
    with pytest.raises(roq_followup.InputError, match="H1 and L1 have the same strain"):
        roq_followup.condition(dict.fromkeys(["H1", "L1"], strain["H1"]), GPS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 2}, "4 s or more"),
        ({"duration": 4.5}, "whole number"),
        ({"after": 0.2}, "in a taper"),
        ({"band": (20, 2000)}, "usable up to"),
        ({"band": (20, 20.1)}, "fewer than two bins"),
        ({"f0": (20, 200)}, "not an option of condition"),
    ],
)
def test_bad_options_are_refused(strain, options, message):
    with pytest.raises(roq_followup.InputError, match=message):
        roq_followup.condition(strain, GPS, **options)
