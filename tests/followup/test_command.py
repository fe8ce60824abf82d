"""The command as people run it: its flags and its refusals."""

import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from followup_cases import GPS, ROOT, SIGNAL, result_in, settings_of

from roq_followup import api, batch
from roq_followup.cli import main


@pytest.mark.slow
def test_the_demo_needs_no_files(flags, tmp_path):
    command = [sys.executable, "-m", "roq_followup", "--demo", "--out", str(tmp_path), *flags, "--window", "0.1"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    assert "V1: simulated" in done.stdout and "A coherent signal" in done.stdout
    best = result_in(tmp_path)["best_fit"]
    assert best["f0"] == pytest.approx(SIGNAL["f0"], rel=0.03)


def test_a_psd_that_hides_templates_is_refused_with_the_range_to_use(files, flags, tmp_path, capsys):
    (tmp_path / "wall.txt").write_text("10 1e-13\n139 1e-13\n140 4e-24\n2000 4e-24\n")
    assert main([*files, "--gps", str(GPS), "--asd", str(tmp_path / "wall.txt"), "--out", str(tmp_path), *flags]) == 2
    assert "keep --f0 well within 140 to 400 Hz" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--gps 1400000100", "outside"),
        ("--gps 1400000012", "NaN"),
        ("--gps nan", "not a time"),
        ("", "no trigger"),
        ("--gps 1400000000 --f0 200 100", "--f0 needs"),
        ("--gps 1400000000 --effective-samples 0", "--effective-samples needs"),
        ("--gps 1400000000 --effective-samples 100000000", "--effective-samples must lie within 1 to 1000000,"),
        ("--gps 1400000000 --hrss 1e-23 1e200", "--hrss must lie within 1e-100 to 1e+10,"),
        ("--gps 1400000000 --hrss 1e-300 1e-20", "--hrss must lie within"),
        ("--gps 1400000000 --f0 1e-308 100", "--f0 must lie within"),
        ("--gps 1400000000 --q 2 1e308", "--q must lie within"),
        ("--gps 1400000000 --band 1e-300 400", "--band must lie within"),
        ("--gps 1400000000 --window 1e-300", "--window must lie within"),
        ("--gps 1400000000 --window 1e308", "--window must lie within"),
        ("--gps 1400000000 --rate H1:fast", "--rate H1:fast is not a number"),
        ("--gps 1400000000 --demo", "--demo simulates"),
        ("--gps 1400000000 --workers 2", "add --triggers"),
        ("--gps 1400000000 --q 2 9000", "segment of"),
        ("--gps 1400000000 --f0 100 3000", "usable up to"),
        ("--gps 1400000000 --background 9999999", "room for"),
        ("--gps 1400000000 --out FILE/below", "not a writable folder"),
        ("--gps 1400000000 --cache FILE/below", "--cache"),
        ("--triggers FILE", "not a list of triggers"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(words, message, files, flags, tmp_path, capsys):
    extra = [word.replace("FILE", files[0]) for word in words.split()]
    assert main([*files, "--out", str(tmp_path / "out"), *flags, *extra]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_names_the_install_command(monkeypatch, capsys):
    monkeypatch.setattr(api, "find_spec", lambda name: None)
    assert main(["--help"]) == 2
    assert "roq-burst[followup]" in capsys.readouterr().err


def test_the_released_flags_keep_their_meanings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.h5", "b.h5"):
        with h5py.File(name, "w") as file:
            file.update(wanted=np.full(4096, 1e-21), other=np.full(4096, 2e-21))
    Path("psd.txt").write_text("10 1e-46\n2000 1e-46\n")
    Path("asd.txt").write_text("10 2e-23\n2000 2e-23\n")
    Path("times.txt").write_text(f"{GPS}\n")
    calls = []
    monkeypatch.setattr(batch, "run_batch", lambda *arguments: calls.append(arguments[:6]) or 0)
    words = """a.h5 --detector L1 b.h5 --detector V1 --start 1000 --rate L1:2048 --rate v1=4096 --channel wanted
        --psd L1:psd.txt --asd asd.txt --f0 50 60 --q 3 4 --hrss 1e-22 1e-20 --band 30 300 --window 0.2
        --background 5 --effective-samples 70 --seed 9 --cache rules --triggers times.txt --out runs"""
    assert main([*words.split(), "--workers", "3"]) == main([*words.split(), "--scheduler", "somewhere"]) == 0
    (job, triggers, out, *where, _), (*_, scheduler, _) = calls
    assert (triggers.times, out, where, scheduler) == ([GPS], Path("runs"), [3, None], "somewhere")
    assert [(s.detector, s.start, s.rate) for s in job.sources] == [("L1", 1000, 2048), ("V1", 1000, 4096)]
    assert job.sources[0].read(1000, 1001)[0][0] == 1e-21
    assert {name: curve.path for name, curve in job.curves.items()} == {"L1": "psd.txt", "V1": "asd.txt"}
    ranges = {"f0": [50, 60], "q": [3, 4], "window": 0.2}
    given = {"hrss": [1e-22, 1e-20], "band": [30, 300], "effective_samples": 70, "background": 5, "seed": 9}
    expected = ranges | given | {f"wavelet_{name}": value for name, value in ranges.items()}
    assert job.settings.to_stored().items() >= expected.items()
    assert job.cache == tmp_path / "rules"


def test_the_released_defaults():
    ranges = {"f0": [32, 512], "q": [2, 30], "hrss": [1e-23, 1e-19], "window": 0.1, "band": None}
    run = {"effective_samples": 1000, "background": 0, "seed": 0, "wavelets": 60, "subtract": []}
    assert settings_of().to_stored().items() >= (ranges | run).items()


def test_only_the_command_knows_of_flags():
    for path in (ROOT / "roq_followup").rglob("*.py"):
        if path.name != "cli.py":
            assert not re.findall(r"import argparse|--(?!help)[a-z{]", path.read_text(encoding="utf-8")), path
