"""Many triggers at once."""

import fcntl
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pandas
import pytest
from followup_cases import GPS, ROOT, SETTINGS, narrow, result_in

from roq_followup import InputError, Result, batch, cli
from roq_followup.batch.summary import Summary, columns_of, failed_row
from roq_followup.cli import main
from roq_followup.data.strain import open_strain
from roq_followup.fitting.job import Job
from roq_followup.privacy import NOTHING_GIVEN


@pytest.mark.slow
def test_a_batch_outlives_bad_triggers_and_resumes(files, flags, tmp_path, monkeypatch):
    (tmp_path / "times.txt").write_text(f"{GPS + 12}\n{GPS}\nsoon\n{GPS + 500}\n")
    words = [*files, "--triggers", str(tmp_path / "times.txt"), "--out", str(tmp_path), *flags]
    assert main([*words, "--workers", "2"]) == 1
    summary = pandas.read_csv(tmp_path / "summary.csv")
    assert list(summary.verdict) == ["failed", "coherent", "failed", "failed"]
    assert "NaN" in summary.error[0] and "outside" in summary.error[2] and "line 3" in summary.error[3]
    assert summary.network_snr[1] == pytest.approx(result_in(tmp_path / str(GPS))["network_snr"])

    asked = []
    monkeypatch.setattr(batch, "analyse", lambda job, gps, recipe, private: asked.append(gps) or 1 / 0)
    assert main(words) == 1
    assert asked == [GPS + 12, GPS + 500]
    assert list(pandas.read_csv(tmp_path / "summary.csv").verdict) == list(summary.verdict)
    main([*words, "--seed", "1"])
    assert GPS in asked


@pytest.mark.slow
def test_a_dask_worker_that_starts_late_and_elsewhere_gives_what_a_single_run_does(
    files, flags, finished, tmp_path, monkeypatch
):
    from distributed import LocalCluster

    monkeypatch.chdir(tmp_path)
    Path("elsewhere").mkdir()
    Path("times.txt").write_text(f"{GPS + 500}\n{GPS}\n")
    relative = [os.path.relpath(word) if os.path.isabs(word) else word for word in (*files, *flags)]
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=0, **options) as cluster, ExitStack() as stack:
        address = cluster.scheduler_address
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
        worker += ["--nthreads", "1", "--no-nanny", "--no-dashboard"]

        def start_a_worker_when_told(text):
            if "no workers" in text:
                assert f"dask worker {address}" in text
                process = subprocess.Popen(worker, cwd="elsewhere", env=os.environ | {"PYTHONPATH": str(ROOT)})
                stack.callback(process.wait)
                stack.callback(process.kill)

        monkeypatch.setattr(cli, "print", start_a_worker_when_told, raising=False)
        words = [*relative, "--triggers", "times.txt", "--scheduler", address, "--out", "runs"]
        assert main(words) == 1
    assert Path("runs", str(GPS), "samples.csv").read_text() == (finished / "samples.csv").read_text()
    assert "outside" in pandas.read_csv("runs/summary.csv").error[0]
    assert not os.listdir("elsewhere")
    assert not any(b"127.0.0.1" in path.read_bytes() for path in Path("runs").rglob("*.*") if path.is_file())


@pytest.fixture
def run_list(files, flags, finished, tmp_path, monkeypatch):
    """Runs a list in which GPS succeeds with a negative ln B, and any other time fails with the given words."""
    monkeypatch.chdir(tmp_path)
    loaded = Result.load(finished)
    result = replace(loaded, log_bayes=-1.5, fits={"sine_gaussian": replace(loaded.sine_gaussian, log_bayes=-1.5)})

    def run(name, lines, error=None):
        def analyse(job, gps, recipe, private):
            if gps != GPS:
                raise error or InputError("no")
            return replace(result, recipe=recipe)

        monkeypatch.setattr(batch, "analyse", analyse)
        Path(name).write_text("".join(f"{line}\n" for line in lines))
        return main([*files, "--triggers", name, "--out", "runs", *flags])

    return run


def test_the_summary_keeps_the_rows_of_other_lists(run_list):
    assert run_list("a.txt", [GPS + 1, "soon", GPS + 2]) == 1
    assert run_list("b.txt", [GPS]) == 0
    summary = pandas.read_csv("runs/summary.csv")
    assert list(summary.gps.dropna() - GPS) == [1, 2, 0] and "a.txt, line 2" in summary.error[2]
    run_list("a.txt", [GPS + 2, GPS + 3])
    summary = pandas.read_csv("runs/summary.csv")
    assert list(summary.gps - GPS) == [1, 0, 2, 3] and summary.log_bayes[1] == -1.5


def test_an_interrupted_batch_has_its_rows_so_far(run_list):
    assert run_list("a.txt", [GPS, GPS + 1], KeyboardInterrupt()) == 130
    assert list(pandas.read_csv("runs/summary.csv").verdict) == ["coherent"]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=A1", "\r=A1"])
def test_no_cell_of_the_summary_is_a_formula(text, run_list):
    run_list("=a.txt", [GPS + 1, "soon"], InputError(text))
    run_list("=a.txt", [GPS, "soon"])
    errors = pandas.read_csv("runs/summary.csv").error.dropna()
    assert len(errors) == 2 and all(error.startswith("'") for error in errors)
    assert errors[0].endswith(text.strip())


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        (f"{GPS + 1}/samples.csv", lambda text: "mine"),
        ("summary.csv", lambda text: text.rstrip() + ",my note\n"),
        ("summary.csv", lambda text: text.replace("coherent", "noise")),
    ],
)
def test_a_batch_refuses_at_once_what_it_could_not_keep(name, edit, run_list):
    run_list("a.txt", [GPS])
    path = Path("runs", name)
    path.parent.mkdir(exist_ok=True)
    text = edit(Path("runs/summary.csv").read_text())
    path.write_text(text)
    assert run_list("a.txt", [GPS + 2, GPS + 1], KeyboardInterrupt()) == 2
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("report.html", None),
        ("report.html", lambda content: content[:-100]),
        ("bilby_result.json", lambda content: b""),
        ("samples.csv", lambda content: b""),
        ("samples.csv", lambda content: b"".join(content.splitlines(keepends=True)[:-40])),
        ("result.json", lambda content: content.replace(b'"warnings"', b'"warningr"')),
        ("result.json", lambda content: content.replace(b'"log_bayes": -1.5', b'"log_bayes": "x"')),
        ("result.json", lambda content: content[:900]),
        ("report.html", lambda content: content + b"My notes"),
    ],
)
def test_a_trigger_whose_folder_is_damaged_is_run_again(name, edit, run_list, capsys):
    run_list("a.txt", [GPS])
    path = Path("runs", str(GPS), name)
    whole = path.read_bytes()
    path.write_bytes(edit(whole)) if edit else path.unlink()
    assert run_list("a.txt", [GPS]) == 0 and path.read_bytes() == whole
    copies = {each.name: each.read_bytes() for each in path.parent.glob("earlier_*/*")}
    assert copies == ({name: edit(whole)} if edit else {})  # Nobody can tell damage from an edit.
    assert run_list("a.txt", [GPS]) == 0
    assert re.findall(r"of which (\d) are", capsys.readouterr().out) == ["0", "0", "1"]


def test_batches_on_two_machines_keep_each_others_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)

    def run(times):
        summary = Summary(tmp_path, columns_of(SETTINGS), times, [], None)
        for gps in times:
            summary.rows = {gps: failed_row(gps, "no")}
            summary.write()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, [range(1, 30), range(30, 60)]))
    assert sorted(pandas.read_csv(tmp_path / "summary.csv").gps) == list(range(1, 60))


@pytest.mark.parametrize("changed", ["H1.h5", "curve.txt"])
def test_a_batch_runs_again_when_a_file_has_changed(changed, files, flags, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(files[0], "H1.h5")
    Path("curve.txt").write_text("10 4e-24\n2000 4e-24\n")
    Path("times.txt").write_text(f"{GPS}\n")
    runs, result = [], Result.load(finished)
    monkeypatch.setattr(
        batch, "analyse", lambda job, gps, recipe, private: runs.append(gps) or replace(result, recipe=recipe)
    )
    words = ["H1.h5", "--asd", "curve.txt", "--triggers", "times.txt", "--out", "runs", *flags]
    assert (main(words), main(words), len(runs)) == (0, 0, 1)
    later = os.stat(changed).st_mtime + 10  # An edit in place keeps the name and may keep the size.
    os.utime(changed, (later, later))
    assert (main(words), len(runs)) == (0, 2)


def test_a_worker_names_flags_as_the_command_does(files, cache):
    job = Job(open_strain(files), narrow(background=10**7), cache, spelling=cli.as_flag)
    with pytest.raises(InputError, match="lower --background"):
        batch._work(job, job.recipe(), NOTHING_GIVEN, GPS)
