"""What the release wrote still opens whole. Never write the files in formats/ again: add new ones beside them."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas
import pytest
from astropy.io import fits
from followup_cases import GPS, ROOT, result_in

from roq_followup import InputError, Result, batch

BATCH = ROOT / "tests" / "formats" / "followup_v1"
STORED = BATCH / "1400000000.0"
DETECTORS = ["H1", "L1", "V1"]
ARCHIVES = {
    "coherent": "followup_with_wavelets_v1.tar.xz",
    "partial": "followup_partial_v1.tar.xz",
    "binary": "binary_v1.tar.xz",
}
DECIDING = ("network_snr", "log_bayes", "log_bayes_coherent")


@pytest.fixture
def batches(tmp_path):
    """Batches of format 1 as releases wrote them, but for their pages."""
    for name, archive in ARCHIVES.items():
        shutil.unpack_archive(BATCH.parent / archive, tmp_path / name, filter="data")
    shutil.copytree(BATCH, tmp_path / "sine_gaussian")
    return tmp_path


def values_in(value):
    """Every number and text, wherever it stands."""
    if isinstance(value, dict | list):
        return set().union(*map(values_in, value.values() if isinstance(value, dict) else value))
    return {value}


def keys_in(value):
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    return set(value if isinstance(value, dict) else ()).union(*map(keys_in, items))


@pytest.mark.parametrize("name", [*ARCHIVES, "sine_gaussian"])
def test_a_result_of_format_1_keeps_its_numbers_and_samples_and_is_written_as_format_2(name, batches):
    folder = batches / name / STORED.name
    old = result_in(folder)
    Result.load(folder).save(batches / "new")
    new = result_in(batches / "new")
    assert new["format_version"] == 2 and Result.load(batches / "new").to_dict() == new
    assert not [key for key in keys_in(new) if key == "left_out" or key.endswith("_without")]

    # What does not stay is for a signal with no glitch, and follows from the table of evidences.
    lost = values_in(old) - values_in(new)
    if name == "partial":
        lost -= {old["wavelets"][key + end] for key in ("log_bayes", "log_bayes_coherent") for end in ("", "_error")}
    assert lost <= {1, None}
    before, after = (pandas.read_csv(each / "samples.csv") for each in (folder, batches / "new"))
    pandas.testing.assert_frame_equal(after, before.assign(format_version=2))
    assert {path.name for path in (batches / "new").iterdir()} > {path.name for path in folder.iterdir()}


def test_a_stored_signal_has_the_wavelets_numbers_at_its_top_and_lals_ellipticity(batches):
    folder = batches / "coherent" / STORED.name
    result, old = Result.load(folder), result_in(folder)
    for name in (*DECIDING, "log_bayes_error", "effective_samples", "converged"):
        assert getattr(result, name) == old["wavelets"][name] and getattr(result.sine_gaussian, name) == old[name]
    assert result.sky_area_90 == old["sky_area_90"] > 0 and result.to_dict()["f0"] == old["f0"]
    assert (result.settings.wavelets, result.settings.subtract) == (6, ("L1",))

    result.save(folder)
    with h5py.File(folder / "wavelet_samples.h5") as new, h5py.File(folder / "earlier_1/wavelet_samples.h5") as kept:
        np.testing.assert_array_equal(new["signal/ellipticity"], -kept["signal/ellipticity"][:])
        np.testing.assert_array_equal(new["signal/ra"], kept["signal/ra"])
        assert (new.attrs["format_version"], kept.attrs["format_version"]) == (2, 1)
    assert result_in(folder / "earlier_1") == old
    assert (folder / "skymap.fits").read_bytes() == (folder / "earlier_1" / "skymap.fits").read_bytes()


def test_a_stored_signal_beside_a_glitch_has_the_numbers_of_its_map(batches):
    folder = batches / "partial" / STORED.name
    result, header = Result.load(folder), fits.getheader(folder / "skymap.fits", 1)
    assert (result.verdict, result.glitches) == ("partial", ["L1"])
    assert (result.log_bayes, result.log_bayes_coherent) == pytest.approx((header["LOGBSN"], header["LOGBCI"]))
    assert 0 < result.log_bayes_coherent_error < 3 and result.detectors["L1"].glitch.snr == pytest.approx(20, abs=3)


def test_a_stored_sine_gaussian_beside_a_glitch_has_the_other_detectors_numbers(tmp_path):
    result, old = Result.load(STORED), result_in(STORED)
    assert (result.gps, result.verdict, result.glitches, list(result.detectors)) == (GPS, "partial", ["V1"], DETECTORS)
    assert [getattr(result, name) for name in DECIDING] == [old["without"]["V1"][name] for name in DECIDING]
    assert result.sine_gaussian.log_bayes_coherent < 0 < 3 < result.log_bayes_coherent
    assert result.quantiles["f0"].median == np.median(result.samples["f0"]) == old["f0"][1]
    assert result.sine_gaussian.detectors["V1"].alone.quantiles["f0"].median == pytest.approx(105, abs=5)
    assert result.best_fit["log_likelihood"] == result.samples["log_likelihood"].max()
    assert [trial.kind for trial in result.background.trials] == ["off source", "time slide"]
    assert (result.settings.f0, result.duration) == ((100, 200), 4)
    assert "It may be a glitch" in result.summary()
    result.save(tmp_path)
    assert "The same, without V1" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_stored_binary_has_an_area_only_for_a_trusted_map(batches):
    found, noise = (Result.load(batches / "binary" / repr(gps)) for gps in (GPS, GPS - 8))
    assert (found.verdict, found.approximant) == ("binary", "IMRPhenomXAS")
    assert found.sky_area_90 == result_in(batches / "binary" / STORED.name)["sky_area_90"] > 0
    assert (noise.verdict, noise.sky_is_trusted, noise.sky_area_90) == ("noise", False, None)


def test_saving_a_loaded_result_keeps_the_figures_of_its_strain(finished, tmp_path):
    Result.load(finished).save(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == (finished / "report.html").read_bytes()


@pytest.mark.parametrize("name", [*ARCHIVES, "sine_gaussian"])
def test_a_batch_keeps_the_rows_of_format_1_and_gives_them_the_deciding_numbers(name, batches):
    out = batches / name
    result = Result.load(out / STORED.name)
    before = (out / "summary.csv").read_bytes()
    job = SimpleNamespace(recipe=lambda: "", settings=result.settings)
    assert batch.run_batch(job, ([], ["no time"]), out, 1, None, print) == 1
    assert (out / "earlier_1" / "summary.csv").read_bytes() == before
    new, old = (pandas.read_csv(folder / "summary.csv") for folder in (out, out / "earlier_1"))
    assert list(new.verdict) == [*old.verdict, "failed"] and set(new.format_version) == {2}
    assert (new.network_snr[0], new.log_bayes[0]) == pytest.approx((result.network_snr, result.log_bayes))
    if name != "binary":
        assert new.log_bayes_coherent[0] > 3 and new.sine_gaussian_log_bayes[0] == old.log_bayes[0]


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("result.json", lambda text: text[:500], "truncated"),
        ("result.json", lambda text: "[]", "not a result"),
        ("result.json", lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        ("result.json", lambda text: text.replace('"verdict"', '"other"'), "verdict"),
        ("samples.csv", lambda text: text[:-30], "truncated"),
        ("samples.csv", lambda text: "".join(text.splitlines(keepends=True)[:-1]), "79 rows do not give"),
    ],
)
def test_a_damaged_or_later_result_is_refused(name, edit, message, tmp_path):
    with pytest.raises(InputError, match="folder of a finished result"):
        Result.load(tmp_path)
    folder = Path(shutil.copytree(STORED, tmp_path / "copy"))
    (folder / name).write_text(edit((STORED / name).read_text()))
    with pytest.raises(InputError, match=message):
        Result.load(folder)
