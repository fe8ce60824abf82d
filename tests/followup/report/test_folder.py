"""What is replaced in a result's folder and what is not, and what its files must not tell."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from followup_cases import GPS, OPTIONS, ROOT

from roq_followup import InputError, Result, analysis, api, binary, follow_up
from roq_followup.cli import main
from roq_followup.privacy import Private
from roq_output.folder import RECORD

THEIRS = {
    "samples.csv": "f0,q,format_version\n100,3,2\n",
    "report.html": "<!DOCTYPE html>\n<html>\n<title>My thesis</title>\n",
    "result.json": '{"format_version": 1, "gps": 1400000000}',
    "bilby_result.json": '{"label": "bilby", "sampler": "dynesty"}',
    "summary.csv": "gps,verdict,notes\n1400000000,coherent,mine\n",
}


def contents(path):
    return {item.name: item.read_bytes() for item in path.iterdir() if item.is_file()}


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(analysis, "Context", None)


@pytest.mark.parametrize("name", THEIRS)
def test_a_users_own_file_is_refused_before_any_work(name, files, flags, tmp_path, no_work, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / name).write_text(THEIRS[name])
    (tmp_path / "times.txt").write_text(f"{GPS}\n")
    when = ["--triggers", str(tmp_path / "times.txt")] if name == "summary.csv" else ["--gps", str(GPS)]
    assert main([*files, *when, *flags, "--out", str(out)]) == 2
    assert f"{name} is not as a run wrote it" in capsys.readouterr().err
    assert contents(out) == {name: THEIRS[name].encode()}


@pytest.mark.parametrize(
    "make", [Path.mkdir, os.mkfifo, lambda path: path.symlink_to("gone"), lambda path: path.write_bytes(b"\xff\0")]
)
def test_save_refuses_whatever_else_has_the_name(make, finished, tmp_path):
    make(tmp_path / "samples.csv")
    with pytest.raises(InputError, match="move it"):
        Result.load(finished).save(tmp_path)
    assert os.listdir(tmp_path) == ["samples.csv"]


@pytest.mark.parametrize("name", ["report.html", "samples.csv", "result.json"])
def test_an_edit_is_never_lost(name, copy, files, flags, no_work, capsys):
    with (copy / name).open("a") as file:
        file.write(" ")
    before = contents(copy)
    assert main([*files, "--gps", str(GPS), *flags, "--out", str(copy)]) == 2
    assert f"{name} is not as a run wrote it" in capsys.readouterr().err and contents(copy) == before


@pytest.mark.parametrize(("command", "gps"), [(binary.main, GPS), (main, GPS - 8)])
def test_a_result_of_another_analysis_or_time_is_refused_before_any_work(
    command, gps, copy, files, monkeypatch, capsys
):
    monkeypatch.setattr(api, "make_job", None)
    before = contents(copy)
    assert command([*files, "--gps", str(gps), "--out", str(copy)]) == 2
    assert f"holds the result for a burst at GPS {GPS}" in capsys.readouterr().err and contents(copy) == before
    with pytest.raises(InputError, match="holds the result"):
        replace(Result.load(copy), gps=GPS - 8).save(copy)


def test_a_result_is_replaced_even_if_it_lacks_a_file(finished, copy):
    (copy / "result.json").unlink()
    (copy / "notes.txt").write_text("mine")
    Result.load(finished).save(copy)
    assert contents(copy) == contents(finished) | {"notes.txt": b"mine"} and len(os.listdir(copy)) == len(
        contents(copy)
    )


def test_a_result_that_was_copied_without_its_record_is_kept_when_it_is_replaced(finished, copy):
    (copy / RECORD).unlink()
    (copy / "report.html").write_text("With my notes")
    before = contents(copy)
    Result.load(finished).save(copy)
    assert contents(copy) == contents(finished) and contents(copy / "earlier_1") == before


def test_a_folder_that_is_taken_during_the_work_costs_neither_result(finished, files, flags, tmp_path, monkeypatch):
    result = Result.load(finished)

    def analyse(*_, **__):
        replace(result, gps=GPS - 8).save(tmp_path)
        return result

    monkeypatch.setattr(analysis, "analyse", analyse)
    assert main([*files, "--gps", str(GPS), *flags, "--out", str(tmp_path)]) == 1
    assert (Result.load(tmp_path).gps, Result.load(tmp_path / "result_1").gps) == (GPS - 8, GPS)


@pytest.mark.parametrize("redirection", ["| head -1", "2>&1 | true", ">&- 2>&-"])
@pytest.mark.slow
def test_a_closed_output_does_not_lose_the_result(redirection, files, flags, tmp_path):
    command = [sys.executable, "-m", "roq_followup", *files, "--gps", str(GPS), *flags, "--out", str(tmp_path)]
    subprocess.run(["bash", "-o", "pipefail", "-c", f'"$@" {redirection}', "-", *command], cwd=ROOT, check=True)
    assert Result.load(tmp_path).verdict == "coherent"


@pytest.fixture
def home(files, tmp_path, monkeypatch):
    """A user's folder with strain, a noise curve and a list. Each part of the user's name has the word."""
    folder = tmp_path / "secret o'secret"
    folder.mkdir()
    for path, name in zip(files, ("H1.h5", "L1.h5"), strict=True):
        shutil.copy(path, folder / name)
    np.savetxt(folder / "curve.txt", [[10, 2e-22], [20, 2e-23], [50, 6e-24], [2000, 6e-24]])
    (folder / "times.txt").write_text(f"{GPS}\nsoon\n{GPS + 500}\n{GPS + 12}\n")
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


def leaks(folder, home):
    found = [path for path in folder.rglob("*") if path.is_file()]
    assert len(found) > 4
    return [path.name for path in found if any(w in path.read_bytes() for w in (b"secret", bytes(home.parent)))]


def test_no_file_of_a_batch_names_a_folder(home, flags):
    words = [str(home / "H1.h5"), f"{home.name}/L1.h5", f"--asd=H1:{home}/curve.txt", "--triggers", f"{home}/times.txt"]
    assert main([*words, *flags, "--out", str(home / "runs")]) == 1
    assert leaks(home / "runs", home) == []
    result = Result.load(home / "runs" / str(GPS))
    assert result.command.startswith("roq-followup H1.h5 L1.h5 --asd=H1:curve.txt --triggers times.txt ")
    assert "from H1.h5" in result.detectors["H1"].strain and result.detectors["H1"].psd == "curve.txt"
    assert all(words in (home / "runs" / "summary.csv").read_text() for words in ("times.txt, line 2", "outside H1.h5"))


def test_no_file_of_a_call_names_a_folder(home, cache, monkeypatch):
    def fail(*_, **__):
        raise OSError(f"{home.parent}/font.ttf is gone")

    result = follow_up(home.glob("?1.h5"), GPS, asd={"L1": home / "curve.txt"}, cache=cache, **OPTIONS)
    result.save(home / "whole")
    monkeypatch.setattr("roq_followup.models.sine_gaussian.model.bilby_json", fail)
    with pytest.warns(UserWarning, match="OSError: font.ttf is gone"):
        result.save(home / "whole" / "part")
    assert leaks(home / "whole", home) == []


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("lost tls://10.0.0.5:8786, and node7:8786.", "lost ADDRESS, and ADDRESS."),
        ("cannot keep the rule in /home/a user (No space)", "cannot keep the rule in DIR (No space)"),
        ("from ../a user/H1.h5 (/strain/Strain; 1/Hz)", "from H1.h5 (/strain/Strain; 1/Hz)"),
        ("No module '/usr/lib/python3/x.py'", "No module 'x.py'"),
        ("data/runs/a and runs/ab", "data/runs/a and runs/ab"),
    ],
)
def test_what_is_hidden(text, hidden):
    assert Private.of(["../a user/H1.h5"], ["/home/a user", "runs/a", "/"], "node7:8786").hide(text) == hidden
