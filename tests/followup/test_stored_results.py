"""What the release wrote still opens whole. Never write the files in formats/ again: add new ones beside them."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pandas
import pytest
from astropy.io import fits
from followup_cases import GPS, ROOT, SETTINGS, result_in

from roq_followup import InputError, Result, batch
from roq_followup.cli import main

BATCH = ROOT / "tests" / "formats" / "followup_v1"
STORED = BATCH / "1400000000.0"
RELEASED = json.loads((BATCH.parent / "names_dd7de4b.json").read_bytes())


@pytest.fixture(scope="module")
def with_wavelets(tmp_path_factory):
    """A batch of one trigger as the release wrote it, but for the page."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(BATCH.parent / "followup_with_wavelets_v1.tar.xz", folder, filter="data")
    return folder


def keys_in(value, path=""):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return keys_in(value[0], path + "[]")
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys_in(item, f"{path}/{key}") for key, item in value.items()))


def names_in(path):
    """Every key, column, dataset, attribute or card of one of the follow-up's files."""
    if path.suffix == ".json":
        return keys_in(json.loads(path.read_bytes()))
    if path.suffix == ".csv":
        return set(pandas.read_csv(path).columns)
    if path.suffix == ".fits":
        return {*fits.getheader(path, 1), *fits.getdata(path, 1).names}
    with h5py.File(path) as file:
        names = ["/"]
        file.visit(names.append)
        return {*names, *((name, key) for name in names for key in file[name].attrs)}


@pytest.mark.slow
def test_a_run_writes_every_key_and_column_that_the_release_did(with_wavelets, files, cache, tmp_path):
    (tmp_path / "triggers.txt").write_text(f"{GPS}\n")
    flags = "--f0 100 200 --q 2 10 --window 0.03 --effective-samples 20 --wavelets 6 --background 2 --subtract L1"
    out = tmp_path / "out"
    where = ["--triggers", str(tmp_path / "triggers.txt"), "--out", str(out), "--cache", str(cache)]
    assert main([*files, *flags.split(), *where]) == 0
    released = [path for path in with_wavelets.rglob("*") if path.is_file()]
    assert len(released) == 8
    for path in released:
        assert names_in(path) - names_in(out / path.relative_to(with_wavelets)) == set(), path.name


def test_a_stored_result_with_wavelets_has_every_attribute_and_is_written_again(with_wavelets, tmp_path):
    folder = with_wavelets / "1400000000.0"
    result, stored = Result.load(folder), result_in(folder)
    values = {path: eval(path, {"result": result}) for path in RELEASED["result"]}
    assert values["result.wavelets.detectors['L1'].snr"] == stored["wavelets"]["detectors"]["L1"]["snr"]
    assert values["result.sky_area_90"] == stored["sky_area_90"] > 0
    assert (values["result.settings.wavelets"], values["result.settings.subtract"]) == (6, ("L1",))
    assert result.to_dict() == stored
    result.save(tmp_path)
    for path in folder.iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes(), path.name


def test_a_stored_result_opens_with_its_meanings():
    result, stored = Result.load(STORED), result_in(STORED)
    assert (result.gps, result.verdict, list(result.detectors)) == (GPS, "partial", ["H1", "L1", "V1"])
    assert result.log_bayes_coherent < 0 < result.without["V1"].log_bayes_coherent
    assert result.quantiles["f0"].median == np.median(result.samples["f0"]) == stored["f0"][1]
    assert result.detectors["V1"].alone.quantiles["f0"].median == pytest.approx(105, abs=5)
    assert result.best_fit["log_likelihood"] == result.samples["log_likelihood"].max()
    assert [trial.kind for trial in result.background.trials] == ["off source", "time slide"]
    assert (result.settings.f0, result.duration) == ((100, 200), 4)
    assert "It may be a glitch" in result.summary()


def test_a_stored_result_is_written_again_with_all_that_it_had(tmp_path):
    Result.load(STORED).save(tmp_path)
    for name in ("result.json", "samples.csv"):
        assert (tmp_path / name).read_text() == (STORED / name).read_text()
    ours, theirs = (json.loads((folder / "bilby_result.json").read_text()) for folder in (tmp_path, STORED))
    assert ours["posterior"]["content"].pop("Q") == theirs["posterior"]["content"]["q"]
    assert ours.pop("meta_data").items() >= theirs.pop("meta_data").items()
    assert theirs.pop("priors") == {} and all(ours[key] == value for key, value in theirs.items())
    assert "The same, without V1" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_saving_a_loaded_result_keeps_the_figures_of_its_strain(finished, tmp_path):
    Result.load(finished).save(tmp_path)
    assert (tmp_path / "report.html").read_bytes() == (finished / "report.html").read_bytes()


def test_a_batch_takes_a_stored_result_as_done_and_writes_the_same_summary(tmp_path, monkeypatch):
    out = Path(shutil.copytree(BATCH, tmp_path / "runs"))
    (out / STORED.name / "report.html").write_text("<html></html>")
    job = SimpleNamespace(recipe=lambda: result_in(STORED)["recipe"], settings=SETTINGS)
    assert batch.run_batch(job, ([GPS], ["no time"]), out, 1, None, print) == 1
    ours, theirs = (pandas.read_csv(folder / "summary.csv", dtype=str) for folder in (out, BATCH))
    pandas.testing.assert_frame_equal(ours.loc[:1, theirs.columns], theirs.iloc[::-1].reset_index(drop=True))
    assert ours.error[2] == "no time" and ours.wavelets_log_bayes.isna().all()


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
