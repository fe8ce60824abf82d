"""What is replaced in a folder, and what is not."""

import fcntl
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from followup_cases import GPS, ROOT, SETTINGS

from roq_followup import InputError, Result, api
from roq_followup.cli import main
from roq_followup.report import folder, stored

RELEASED = ROOT / "tests" / "formats" / "followup_v1" / "1400000000.0"
RELEASED_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Burst follow-up, GPS 1400000000.0</title>
"""
THEIRS = {
    "samples.csv": "f0,q,format_version\n100,3,1\n",
    "report.html": "<!DOCTYPE html>\n<html>\n<title>My thesis</title>\n",
    "result.json": '{"format_version": 1, "gps": 1400000000}',
    "bilby_result.json": '{"label": "bilby", "sampler": "dynesty"}',
    "summary.csv": "gps,verdict,notes\n1400000000,coherent,mine\n",
}


def contents(path):
    return {item.name: item.read_bytes() for item in path.iterdir()}


@pytest.mark.parametrize("name", THEIRS)
def test_a_users_own_file_is_refused_before_any_work(name, files, tmp_path, monkeypatch, capsys):
    (tmp_path / name).write_text(THEIRS[name])
    monkeypatch.setattr(api, "make_job", None)
    when = ["--triggers", "times.txt"] if name == "summary.csv" else ["--gps", str(GPS)]
    assert main([*files, *when, "--out", str(tmp_path)]) == 2
    assert f"{name} is not as the follow-up wrote it" in capsys.readouterr().err
    assert contents(tmp_path) == {name: THEIRS[name].encode()}


@pytest.mark.parametrize(
    "make", [Path.mkdir, os.mkfifo, lambda path: path.symlink_to("gone"), lambda path: path.write_bytes(b"\xff\0")]
)
def test_save_refuses_whatever_else_has_the_name(make, tmp_path):
    make(tmp_path / "samples.csv")
    with pytest.raises(InputError, match="move it"):
        Result.load(RELEASED).save(tmp_path)
    assert os.listdir(tmp_path) == ["samples.csv"]


def test_our_own_files_are_replaced_even_from_the_release_or_a_killed_run(finished, tmp_path):
    old, new = (Path(shutil.copytree(source, tmp_path / source.name)) for source in (RELEASED, finished))
    (new / "result.json").unlink()
    for path in (old, new):
        (path / "notes.txt").write_text("mine")
        Result.load(finished).save(path)
        assert contents(path) == contents(finished) | {"notes.txt": b"mine"}


def test_the_releases_page_is_ours(tmp_path):
    (tmp_path / stored.PAGE).write_text(RELEASED_PAGE)
    folder.write_result(tmp_path, {stored.PAGE: "new"}, SETTINGS)
    assert (tmp_path / stored.PAGE).read_text() == "new"


def test_a_failed_write_keeps_the_earlier_run(finished, tmp_path):
    copy = Path(shutil.copytree(finished, tmp_path / "copy"))
    with pytest.raises(InputError, match="cannot write"):
        folder.write_result(copy, {"result.json": "{}", "no/such/folder": ""}, SETTINGS)
    assert contents(copy) == contents(finished)


def test_only_what_a_killed_run_left_is_cleared(tmp_path):
    for name in (".a1b2c3d4.report.html", ".a1b2c3d4.draft.tex", ".old.report.html"):
        (tmp_path / name).write_text("<!DOC")
    folder.write_result(tmp_path, {stored.PAGE: ""}, SETTINGS)
    assert sorted(os.listdir(tmp_path)) == [".a1b2c3d4.draft.tex", ".old.report.html", stored.PAGE]


def test_a_run_waits_for_another_that_is_writing_though_flock_binds_one_machine_only(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    live = tmp_path / ".a1b2c3d4.report.html"
    with ThreadPoolExecutor(1) as pool, folder.holding(tmp_path):
        live.write_text("<!DOC")
        second = pool.submit(folder.write_result, tmp_path, {stored.PAGE: ""}, SETTINGS)
        with pytest.raises(TimeoutError):
            second.result(0.2)
        assert live.exists()
    assert os.listdir(tmp_path) == [stored.PAGE]


def test_the_lock_of_a_killed_run_holds_nobody_up(tmp_path):
    code = f"from roq_followup.report.folder import *\nwith holding(Path({str(tmp_path)!r})): os._exit(0)"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
    assert os.listdir(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(folder.write_result, tmp_path, {stored.PAGE: ""}, SETTINGS).result(20)
    assert os.listdir(tmp_path) == [stored.PAGE]
