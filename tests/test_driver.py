"""The paper's driver as a command: its flags, and its care of the output folder."""

import json
import os
import re
import shutil
import threading
import time
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import roq_burst as rb
import run_experiments as paper
from roq_output.folder import changed
from roq_paper import posteriors, problem, store

RELEASED = Path(__file__).parent / "formats" / "results_v1.json"  # Every experiment that bears on a claim.


def stored(folder):
    return json.loads((folder / "results.json").read_text())


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        paper.main([str(argument) for argument in arguments])
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_only_adds_to_the_results_in_the_working_directory(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    paper.main(["--only", "fig02"])
    assert re.search(r"basis vectors at 1e-12 +54 +54 +yes", capsys.readouterr().out)
    before = stored(tmp_path / "figures")
    paper.main(["--only", "fig06"])
    after = stored(tmp_path / "figures")
    assert (after["format"], after["seed"], after["versions"]["numpy"]) == (1, 0, np.__version__)
    assert list(after["experiments"]) == ["fig02", "fig06"]
    assert after["experiments"]["fig02"] == before["experiments"]["fig02"]
    assert after["claims"] == before["claims"]


def test_results_of_the_first_release_are_opened_and_added_to(tmp_path):
    shutil.copy(RELEASED, tmp_path / "results.json")
    before = stored(tmp_path)
    paper.main(["--out", str(tmp_path), "--only", "fig06"])
    after, gallery = stored(tmp_path), (tmp_path / "README.md").read_text(encoding="utf-8")
    assert list(after["experiments"]) == [*before["experiments"], "fig06"]
    for name in before["experiments"]:
        assert after["experiments"][name] == before["experiments"][name]
        assert after["runs"][name] == before["runs"][name]
        assert f"]({paper.EXPERIMENTS[name].file})" in gallery
    assert {claim["experiment"] for claim in after["claims"]} >= {claim["experiment"] for claim in before["claims"]}
    assert re.search(r"at 1e-12 \| 54 \| 54 \| yes", gallery)


@pytest.mark.parametrize("allowed", [1, 3])
def test_threads_follow_the_cpu_affinity(monkeypatch, allowed):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(allowed)), raising=False)
    together = threading.Barrier(allowed, timeout=60)

    def work(item):
        together.wait()
        time.sleep(0.01)  # So that a larger pool would start another thread.
        return threading.get_ident()

    assert len(set(posteriors.in_parallel(work, range(12)))) == allowed
    assert f"{allowed} cores" in store.run_record(0)["machine"]


def test_the_seed_alone_decides_the_noise():
    first, again, other = (problem.Study(seed) for seed in (3, 3, 4))
    first.points()
    np.testing.assert_array_equal(first.data(10), again.data(10))
    assert not np.allclose(first.data(10), other.data(10))


def test_seeds_are_never_mixed(tmp_path, monkeypatch, capsys):
    paper.main(["--out", str(tmp_path), "--only", "fig02", "--seed", "5"])
    before = stored(tmp_path)
    assert "pass --seed 5" in refusal(capsys, "--out", tmp_path, "--only", "fig06")
    assert stored(tmp_path) == before

    assert "pass --seed 5" in refusal(capsys, "--out", tmp_path)
    assert stored(tmp_path) == before


def test_a_driver_claims_a_new_folder_for_its_seed_before_it_has_a_result(tmp_path, monkeypatch, capsys):
    def compute(study):
        assert "pass --seed 5" in refusal(capsys, "--out", tmp_path, "--only", "fig06", "--seed", "6")
        paper.main(["--out", str(tmp_path), "--only", "fig01", "--seed", "5"])
        return paper.fig02(study)

    monkeypatch.setitem(paper.EXPERIMENTS, "fig02", paper.EXPERIMENTS["fig02"]._replace(compute=compute))
    paper.main(["--out", str(tmp_path), "--only", "fig02", "--seed", "5"])
    assert (stored(tmp_path)["seed"], list(stored(tmp_path)["experiments"])) == (5, ["fig01", "fig02"])


def test_bad_arguments_are_named(tmp_path, capsys):
    message = refusal(capsys, "--out", tmp_path, "--only", "fig13")
    assert all(name in message for name in ["fig13", *paper.EXPERIMENTS])
    assert "--seed must be 0 or more" in refusal(capsys, "--out", tmp_path, "--seed", "-1")
    (tmp_path / "file").touch()
    assert "file" in refusal(capsys, "--out", tmp_path / "file")


OURS = {"kind": "roq-burst paper results", "format": 1, "seed": 0, "runs": {}, "experiments": {}}


def with_entry(name, data, **run):
    return json.dumps(OURS | {"experiments": {name: data}, "runs": {name: store.run_record(1.0) | run}})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("README.md", "My notes", "not as a run wrote it"),
        ("fig02_greedy_error.png", "Not even a picture", "not as a run wrote it"),
        ("results.json", '{"seed": 0, "exp', "damaged"),
        ("results.json", '{"accuracy": 0.9}', "not written by this program"),
        ("results.json", json.dumps(OURS | {"format": 2}), "format version 2"),
        ("results.json", json.dumps(OURS | {"experiments": {"fig05": {}}}), "damaged"),
        ("results.json", json.dumps(OURS | {"experiments": []}), "damaged"),
        ("results.json", with_entry("fig01", {"f0": [np.nan]}), "NaN is not a finite number"),
        ("results.json", with_entry("fig01", {}, seconds=-np.inf), "-Infinity is not a finite number"),
        ("results.json", with_entry("fig01", {"f0": [0.125]}).replace("0.125", "1e999"), "1e999 is not a finite"),
        ("results.json", with_entry("fig01", {}, seconds=None), "damaged"),
        ("results.json", with_entry("fig01", {}, machine=3), "damaged"),
        ("results.json", with_entry("pp", {"distance": {"tc": 0.1}, "band": 0}), "damaged"),
    ],
)
def test_files_that_are_not_ours_are_left_alone(tmp_path, capsys, name, content, message):
    (tmp_path / name).write_text(content)
    assert message in refusal(capsys, "--out", tmp_path, "--only", "fig02")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, content)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.mark.parametrize("name", ["accuracy.md", "accuracy.tex", "README.md", "fig02_greedy_error.svg"])
def test_an_edit_is_never_lost(tmp_path, capsys, name):
    shutil.copy(RELEASED, tmp_path / "results.json")
    words = ["--out", str(tmp_path), "--only", "fig02", "accuracy", "--format", "svg"]
    paper.main([*words, "--redraw"])
    with (tmp_path / name).open("a") as file:
        file.write("My notes")
    before = contents(tmp_path)
    assert f"{name} is not as a run wrote it" in refusal(capsys, *words)
    assert f"{name} is not as a run wrote it" in refusal(capsys, *words, "--redraw")
    assert contents(tmp_path) == before


def test_the_first_releases_files_have_no_record_so_copies_are_kept(tmp_path, capsys):
    shutil.copy(RELEASED, tmp_path / "results.json")
    Figure((1, 1)).savefig(tmp_path / "fig02_greedy_error.png")
    (tmp_path / "accuracy.md").write_bytes((RELEASED.parent / "accuracy_v1.md").read_bytes() + b"My notes")
    before = contents(tmp_path)
    for name in ("fig02", "accuracy"):
        paper.main(["--out", str(tmp_path), "--only", name, "--redraw"])
    assert f"Copies of an earlier run's files are in {tmp_path / 'earlier_1'}" in capsys.readouterr().out
    assert contents(tmp_path / "earlier_1") == {name: before[name] for name in before if name != "results.json"}
    assert b"My notes" not in (tmp_path / "accuracy.md").read_bytes()


def test_the_projects_own_figures_may_be_made_again():
    folder = Path(paper.__file__).parent / "figures"
    assert changed(folder, [path.name for path in folder.glob("[!.]*") if path.is_file()]) == []


def test_a_failed_write_leaves_the_old_files_whole(tmp_path, monkeypatch):
    paper.main(["--out", str(tmp_path), "--only", "fig02"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(SystemExit, match="No space left"):
        paper.main(["--out", str(tmp_path), "--only", "fig02"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_another_snr_and_tolerance_change_the_data_and_the_labels_and_are_not_judged(tmp_path, capsys):
    flags = ["--out", str(tmp_path), "--only", "fig02", "fig06", "--format", "svg"]
    paper.main([*flags, "--snr", "25", "--tolerance", "1e-8"])
    results = stored(tmp_path)
    assert results["experiments"]["fig02"]["size"] == 40 and results["claims"] == []
    weights = results["experiments"]["fig06"]
    h = rb.sine_gaussian(weights["nodes"], **problem.injection(25))
    overlap = (np.array(weights["noise_free"]["real"]) + 1j * np.array(weights["noise_free"]["imag"])) @ h
    assert overlap.real == pytest.approx(25**2, rel=1e-3)
    assert "a tolerance of 1e-08 and an SNR of 25, and so not judged: fig06" in (tmp_path / "README.md").read_text(
        encoding="utf-8"
    )
    assert "10^{-8}" in (tmp_path / "fig02_greedy_error.svg").read_text(encoding="utf-8")
    before = contents(tmp_path)
    assert b"SNR 25" in before["fig06_weights.svg"] and b"tolerance of 1e-08" in before["fig06_weights.svg"]

    (tmp_path / "fig06_weights.svg").unlink()
    paper.main(["--out", str(tmp_path), "--redraw"])
    assert contents(tmp_path) == before
    for _ in range(2):  # The second time, it must know its own files.
        paper.main(["--out", str(tmp_path), "--redraw", "--format", "pdf"])
    assert b"Type3" not in (tmp_path / "fig06_weights.pdf").read_bytes()
    paper.main(["--out", str(tmp_path), "--only", "fig06", "--snr", "30"])
    assert "SNR 30" in (tmp_path / "fig06_weights.svg").read_text(encoding="utf-8")
    assert "cannot change --snr" in refusal(capsys, "--out", tmp_path, "--redraw", "--snr", 3)
    assert "lacks fig05" in refusal(capsys, "--out", tmp_path, "--redraw", "--only", "fig05")
    assert "there is no" in refusal(capsys, "--out", tmp_path / "none", "--redraw")
    assert "--snr must lie between" in refusal(capsys, "--out", tmp_path, "--snr", "nan")


def test_the_first_releases_results_are_redrawn(tmp_path):
    shutil.copy(RELEASED, tmp_path / "results.json")
    paper.main(["--out", str(tmp_path), "--redraw", "--format", "svg"])
    assert "SNR 10" in (tmp_path / "fig08_arrival_time_error.svg").read_text(encoding="utf-8")
    assert stored(tmp_path)["experiments"] == json.loads(RELEASED.read_text())["experiments"]


def test_a_users_matplotlibrc_counts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shutil, "which", lambda program: None)
    settings = "font.size: 10\nfigure.figsize: 12.8, 4.8\naxes.prop_cycle: cycler(color=['123456'])\ntext.usetex: True"
    Path("matplotlibrc").write_text(settings)
    with matplotlib.rc_context(fname="matplotlibrc"):
        paper.main(["--only", "fig02", "--format", "svg"])
    figure = Path("figures/fig02_greedy_error.svg").read_text(encoding="utf-8")
    assert "#123456" in figure and f'width="{12.8 * 72:g}pt"' in figure
    sizes = re.findall(r"font(?:-size)?: (\d+)px", figure)  # Matplotlib's releases spell it both ways.
    assert "10" in sizes and "11" not in sizes
    assert "LaTeX is not installed" in capsys.readouterr().err
