"""One detector that starts at another frequency than the rest."""

from dataclasses import replace

import numpy as np
import pytest
from followup_cases import GPS, SETTINGS, SIGNAL, result_in
from numpy.testing import assert_array_equal

from roq_followup import InputError, Strain, condition, follow_up, measure_binary
from roq_followup.cli import main
from roq_followup.data.files import PerDetector
from roq_followup.data.simulation import design_psd
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary.inspiral import cut_inspiral
from roq_followup.models.sine_gaussian.injection import simulate

# The templates at 100 Hz lie wholly below the start that the tests give H1.
NARROW = {"f0": (100, 200), "q": (8, 20), "window": 0.03, "effective_samples": 100, "wavelets": 0}


@pytest.fixture(scope="module")
def sources():
    return simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=32)


@pytest.fixture(scope="module")
def strain(sources):
    return {source.detector: Strain(source.samples, source.start, source.rate) for source in sources}


@pytest.mark.parametrize("lowest", [35, 15])
def test_each_detector_is_conditioned_as_on_a_band_of_its_own(strain, lowest):
    found = condition(strain, GPS, lowest={"h1": lowest})
    assert found.f[0] == min(lowest, 20)
    for detector, low in (("H1", lowest), ("L1", 20)):
        alone = condition({detector: strain[detector]}, GPS, band=(low, 1024))
        used = found.f >= low
        assert_array_equal(found.data[detector][used], alone.data[detector])
        assert_array_equal(found.psd[detector][used], alone.psd[detector])
        assert np.isinf(found.psd[detector][~used]).all()


@pytest.mark.slow
def test_the_flag_and_a_curve_that_starts_late_leave_the_burst_to_the_other_detector(strain, files, cache, tmp_path):
    flags = "--f0 100 200 --q 8 20 --window 0.03 --effective-samples 100 --wavelets 0 --lowest H1:250".split()  # noqa: SIM905
    assert main([*files, "--gps", str(GPS), "--out", str(tmp_path / "out"), "--cache", str(cache), *flags]) == 0
    by_flag = result_in(tmp_path / "out")
    assert by_flag["detectors"]["H1"]["psd"].endswith("from 250 Hz up")

    f = np.arange(250.0, 1025)
    np.save(tmp_path / "H1.npy", [f, design_psd("H1", f)])
    by_curve = follow_up(strain, GPS, psd=tmp_path / "H1.npy", cache=cache, **NARROW).to_dict()
    for result in (by_flag, by_curve):
        assert abs(result["detectors"]["H1"]["snr"]) < 3 < result["detectors"]["L1"]["snr"] / 2
        assert not any("filter" in warning for warning in result["warnings"])


def test_a_batch_does_not_take_another_lowest_frequency_for_done(sources, cache):
    job = Job(sources, SETTINGS, cache)
    recipes = {replace(job, lowest=[PerDetector("H1", low)]).recipe() for low in (15, 30, "30", 40)}
    assert len(recipes | {job.recipe()}) == 4


def test_the_other_detectors_can_still_be_checked_below_the_band(sources, cache):
    layout = Job(sources, SETTINGS, cache, lowest=[PerDetector("H1", 35)]).layout
    assert replace(layout, low=10.0, high=20.0).of("L1").low == 10


@pytest.mark.parametrize("call", [condition, follow_up])
@pytest.mark.parametrize(
    ("lowest", "message"),
    [
        (35, "names no detector"),
        ({"V1": 35}, "choose from H1, L1"),
        ({"H1": 35, "h1": 40}, "twice for H1"),
        ({"H1": "low"}, "not a frequency"),
        ({"H1": 0}, "not a frequency"),
        ({"H1": 1024}, "leaves nothing of the band"),
    ],
)
def test_a_bad_lowest_frequency_is_refused(strain, call, lowest, message):
    with pytest.raises(InputError, match=message):
        call(strain, GPS, lowest=lowest)


def test_a_binarys_band_is_the_users_and_not_its_searchs(sources, strain, cache):
    """The search ends at 512 Hz, and the band at 1,024 Hz."""
    with pytest.raises(InputError, match="which ends at 1024 Hz"):
        measure_binary(strain, GPS, lowest={"H1": 1100})
    job = Job(sources, Settings.from_options(BINARY, {}), cache, lowest=[PerDetector("H1", 1000)])
    inspiral = cut_inspiral(Context(job, GPS), 20.0, 0.1, 21.0, 512.0)
    assert inspiral.layout.frequencies[np.isfinite(inspiral.segments[0].psd)][0] == 1000
