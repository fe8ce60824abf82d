"""`follow_up`, `Strain` and `Result`, as a notebook uses them."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from followup_cases import GPS, ODD_NAME, OPTIONS, ROOT, SETTINGS, result_in

from roq_followup import InputError, Strain, follow_up
from roq_followup.cli import main
from roq_followup.data.strain import open_by_detector
from roq_followup.fitting.job import Job


@pytest.fixture(scope="module")
def arrays(files):
    found = {}
    for detector, path in zip(["H1", "L1"], files, strict=True):
        with h5py.File(path) as file:
            found[detector] = Strain(file["strain"][()], file.attrs["epoch"], file.attrs["sample_rate"])
    return found


def as_gwpy(strain, **options):
    from gwpy.timeseries import TimeSeries

    return TimeSeries(strain.samples, **({"t0": strain.start, "sample_rate": strain.rate} | options))


class LikePyCBC:
    """The attributes of PyCBC's TimeSeries that are read."""

    def __init__(self, strain):
        import lal

        self.data, self.start_time, self.delta_t = strain.samples, lal.LIGOTimeGPS(strain.start), 1 / strain.rate

    def __array__(self, dtype=None, copy=None):
        return self.data


@pytest.fixture(scope="module")
def result(arrays, cache):
    return follow_up({name: as_gwpy(s) for name, s in arrays.items()}, GPS, background=4, cache=cache, **OPTIONS)


def numbers(stored):
    for detector in stored["detectors"].values():
        del detector["strain"]
    return {key: value for key, value in stored.items() if key not in ("command", "recipe")}


def test_a_time_series_in_hand_gives_what_the_command_gives_for_its_file(result, finished, tmp_path):
    assert numbers(result.to_dict()) == numbers(result_in(finished))
    result.save(tmp_path / "new")
    assert result_in(tmp_path / "new") == result.to_dict()
    assert {path.name for path in (tmp_path / "new").iterdir()} == {path.name for path in finished.iterdir()}
    for name in ("samples.csv", "bilby_result.json"):
        assert (tmp_path / "new" / name).read_bytes() == (finished / name).read_bytes()


def test_a_list_of_paths_gives_the_commands_numbers(files, finished, cache):
    result = follow_up(files, GPS, cache=cache, **OPTIONS)
    assert result.log_bayes == result_in(finished)["log_bayes"]


def test_the_call_and_the_command_give_slow_strain_a_lower_f0(tmp_path, monkeypatch):
    class Analysed(Exception):
        pass

    def analyse(job, *_, **__):
        raise Analysed(job.settings.f0, job.settings.wavelet_f0)

    monkeypatch.setattr("roq_followup.analysis.analyse", analyse)
    path = str(tmp_path / "H1.npz")
    np.savez(path, strain=np.full(4096, 1e-21), t0=GPS, fs=1024)
    with pytest.raises(Analysed) as call:
        follow_up([path], GPS)
    with pytest.raises(Analysed) as command:
        main([path, "--gps", str(GPS), "--out", str(tmp_path / "out")])
    assert call.value.args == command.value.args == ((32, 418), (20, 418))


def test_every_kind_of_strain_reads_alike(arrays, files):
    strain = arrays["H1"]
    masked = Strain(np.ma.array(np.nan_to_num(strain.samples), mask=np.isnan(strain.samples)), strain.start, 4096)
    for value in (strain, masked, as_gwpy(strain), LikePyCBC(strain), files[0], Path(files[0])):
        (source,) = open_by_detector({"h1": value})
        assert (source.detector, source.start, source.rate) == ("H1", GPS - 24, 4096)
        assert source.usable(0, np.inf) == [(GPS - 24, GPS + 12), (GPS + 12 + 1 / 4096, GPS + 24)]
        np.testing.assert_array_equal(source.read(GPS, GPS + 1)[0], strain.samples[24 * 4096 : 25 * 4096])


def test_a_key_chooses_among_the_detectors_of_one_file(tmp_path):
    with h5py.File(tmp_path / "both.h5", "w") as file:
        file.update(H1=np.full(4096, 1e-21), L1=np.full(4096, 2e-21), epoch=GPS, fs=4096)
    (source,) = open_by_detector({"L1": tmp_path / "both.h5"})
    assert source.read(GPS, GPS + 1)[0][0] == 2e-21
    with pytest.raises(InputError, match=r"the key 'V1' of strain is not in .*choose from H1, L1"):
        open_by_detector({"V1": tmp_path / "both.h5"})


def test_strain_in_memory_is_identified_by_its_samples(arrays, cache):
    def recipe(value):
        return Job(open_by_detector({"L1": value}), SETTINGS, cache).recipe()

    strain = arrays["L1"]
    edited = strain.samples.copy()
    edited[-1] *= 1 + 1e-12
    assert recipe(strain) == recipe(replace(strain, samples=strain.samples.copy())) == recipe(as_gwpy(strain))
    assert recipe(strain) != recipe(replace(strain, samples=edited))
    assert recipe(strain) != recipe(replace(strain, start=strain.start + 1))


def test_a_notebook_shows_the_summary_and_the_figures(result):
    from IPython.core.formatters import DisplayFormatter

    shown, _ = DisplayFormatter().format(replace(result, warnings=[ODD_NAME]))
    assert shown["text/plain"].startswith("A coherent signal") and ODD_NAME in shown["text/plain"]
    assert f"{result.network_snr:.1f}" in shown["text/html"] and "<b>" not in shown["text/html"]
    assert shown["text/html"].count('<img src="data:image/png') == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f0": (200, 100)}, "f0= needs"),
        ({"f0": 100}, "f0= needs two numbers"),
        ({"q": "23"}, "q= needs two numbers"),
        ({"f0": (100, 3000)}, "keep band= below that, and f0= below"),
        ({"window": "wide"}, "window= needs"),
        ({"effective_samples": 2.5}, "effective_samples= needs a whole number"),
        ({"seed": -1}, "seed= cannot be negative"),
        ({"background": 10**7}, "lower background="),
        ({"fO": (100, 200)}, "fO= is not an option"),
        ({"psd": np.ones(5)}, "psd= needs a path"),
        ({"asd": {"V1": "a.txt"}}, "asd={'V1': 'a.txt'}: no strain is from V1"),
        ({"rate": {"H1": 2048}}, "rate=2048.0 contradicts strain['H1']"),
        ({"channel": "a"}, "channel='a' applies to no strain"),
        ({"gps": "noon"}, "gps='noon' is not a time"),
        ({"gps": GPS + 100}, "outside strain['H1']"),
        ({"gps": GPS + 12}, "strain['H1'] has NaN"),
    ],
)
def test_bad_options_are_refused_in_the_words_of_the_call(options, message, arrays):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        follow_up(arrays, **({"gps": GPS} | options))
    assert "--" not in str(caught.value)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: [s], "must map"),
        (lambda s: {}, "must map"),
        (lambda s: {"X9": s}, "the key 'X9' of strain is unknown"),
        (lambda s: {"L1": s, "l1": s}, "given twice"),
        (lambda s: {"L1": s.samples}, "Strain(samples, start, rate)"),
        (lambda s: {"L1": "missing.h5"}, "does not exist"),
        (lambda s: {"L1": as_gwpy(s).asd(4)}, "a function of frequency"),
        (lambda s: {"L1": as_gwpy(s).whiten()}, "is not strain"),
        (lambda s: {"L1": as_gwpy(s, t0=None)}, "give it with start="),
        (lambda s: {"L1": as_gwpy(s, sample_rate=None)}, "give it with rate="),
        (lambda s: {"L1": as_gwpy(s, t0=None, sample_rate=None, times=np.arange(s.samples.size) ** 2)}, "evenly"),
        (lambda s: {"H1": as_gwpy(s, name="L1:STRAIN")}, "whose detector is L1"),
        (lambda s: {"L1": replace(s, samples=s.samples + 0j)}, "real numbers"),
        (lambda s: {"L1": replace(s, samples=s.samples.reshape(2, -1))}, "one series"),
        (lambda s: {"L1": replace(s, rate=1 / 4096)}, "samples a second"),
        (lambda s: {"L1": replace(s, start=None)}, "GPS time of the first sample"),
    ],
)
def test_bad_strain_is_refused(make, message, arrays):
    with pytest.raises(InputError, match=re.escape(message)):
        follow_up(make(arrays["L1"]), GPS)


def test_the_import_and_a_refusal_load_nothing_slow():
    code = """
import sys, roq_followup
try:
    roq_followup.follow_up({"H1": roq_followup.Strain([0.0] * 9, 1e9, 512)}, 1e9, f0=(32, 512))
except roq_followup.InputError as error:
    print(error, *sys.modules)
"""
    words = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "usable" in words
    assert not {"numba", "scipy", "lal", "matplotlib", "gwpy"} & set(words)
