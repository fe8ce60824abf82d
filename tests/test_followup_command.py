"""The command as people run it: its files, its refusals, batches, the background and the cache."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest

from roq_followup import background, batch, cli, fit, output, rule_cache, simulation, verdict
from roq_followup.analysis import Job, analyse
from roq_followup.cli import main
from roq_followup.errors import InputError
from roq_followup.settings import Layout, Settings
from roq_followup.triggers import read_triggers

GPS = 1400000000.0
SIGNAL = simulation.DEMO_SIGNAL
SETTINGS = Settings(f0=(100.0, 200.0), q=(2.0, 10.0), window=0.03, effective_samples=200)
ODD_NAME = "<b>&'{{ 7 }}' é"


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.getbasetemp() / "rules"


@pytest.fixture(scope="module")
def flags(cache):
    return [*"--f0 100 200 --q 2 10 --window 0.03 --effective-samples 200 --cache".split(), str(cache)]  # noqa: SIM905


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """H1 and L1 with a burst at GPS. H1 has a NaN 12 s later."""
    folder, paths = tmp_path_factory.mktemp("strain"), []
    for source in simulation.simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=48):
        if source.detector == "H1":
            source.samples[36 * 4096] = np.nan
        paths.append(str(folder / f"{source.detector} {ODD_NAME}.h5"))
        with h5py.File(paths[-1], "w") as file:
            file["strain"] = source.samples
            file.attrs.update(epoch=source.start, sample_rate=source.rate)
    return paths


@pytest.fixture(scope="module")
def finished(files, flags, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "new" / "folder"
    assert main([*files, "--gps", str(GPS), "--background", "4", "--out", str(out), *flags]) == 0
    return out


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def test_the_result_describes_the_injection(finished):
    result = result_in(finished)
    assert (result["format_version"], result["verdict"]) == (1, "coherent")
    for name in ("f0", "q"):
        assert result[name] == sorted(result[name]) == pytest.approx([SIGNAL[name]] * 3, rel=0.2)
    assert np.hypot(*(d["snr"] for d in result["detectors"].values())) == pytest.approx(result["network_snr"], rel=0.01)
    alone = sum(d["alone"]["log_bayes"] for d in result["detectors"].values())
    assert result["log_bayes_coherent"] == pytest.approx(result["log_bayes"] - alone)


def test_the_trigger_outranks_its_background(finished):
    ranking = result_in(finished)["background"]
    assert (ranking["rank"], ranking["p_value"]) == (1, 0.2)
    assert sorted(trial["kind"] for trial in ranking["trials"]) == ["off source"] * 2 + ["time slide"] * 2
    assert max(trial["log_bayes"] for trial in ranking["trials"]) < 3


def test_the_samples_load_in_pandas_and_bilby(finished):
    import bilby

    table, theirs = pandas.read_csv(finished / "samples.csv"), bilby.read_in_result(finished / "bilby_result.json")
    assert set(table.format_version) == {theirs.meta_data["format_version"]} == {1}
    np.testing.assert_allclose(theirs.posterior[theirs.search_parameter_keys], table[list(fit.PARAMETERS)])
    np.testing.assert_allclose(table.geocent_time - GPS, table.time_offset, atol=1e-6)
    assert table.f0.median() == pytest.approx(result_in(finished)["f0"][1])
    assert theirs.log_bayes_factor == result_in(finished)["log_bayes"]


def test_the_report_stands_alone_and_keeps_names_as_text(finished, files):
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, attrs: tags.append((tag, dict(attrs))), text.append
    parser.feed((finished / "report.html").read_text(encoding="utf-8"))
    links = [attrs[key] for _, attrs in tags for key in ("src", "href") if key in attrs]
    assert len(links) == 5 and all(link.startswith("data:image/png") for link in links)
    assert not {"b", "script"} & {tag for tag, _ in tags}
    assert all(words in "".join(text) for words in (*files, "A coherent signal", "--background 4", np.__version__))
    assert {p.name for p in finished.iterdir()} == {"report.html", "result.json", "samples.csv", "bilby_result.json"}


def test_the_demo_needs_no_files(flags, tmp_path):
    command = [sys.executable, "-m", "roq_followup", "--demo", "--out", str(tmp_path), *flags, "--window", "0.1"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent, check=True)
    assert "V1: simulated" in done.stdout and "A coherent signal" in done.stdout
    best = result_in(tmp_path)["best_fit"]
    assert best["f0"] == pytest.approx(SIGNAL["f0"], rel=0.03)


def run(cache, detectors, signals, settings=SETTINGS):
    """The result for noise in which each detector has its own list of signals."""
    sources = simulation.simulate(detectors, GPS, None, seed=0, duration=32)
    for source, own in zip(sources, signals, strict=True):
        for signal in own:
            source.samples[:] += simulation.project(source.detector, signal, GPS, source.start, 4096.0, 32 * 4096)
    return analyse(Job(sources, settings, cache, threads=1), GPS).result


def test_one_detector_has_no_coherence_and_a_seed_repeats(cache):
    result = run(cache, ["L1"], [[SIGNAL]])
    assert (result["verdict"], result["log_bayes_coherent"]) == ("single", None)
    assert run(cache, ["L1"], [[SIGNAL]]) == result


def test_background_trials_without_a_psd_cost_a_warning_and_not_the_result(cache):
    sources = simulation.simulate(["H1"], GPS, SIGNAL, seed=0, duration=18)
    result = analyse(Job(sources, replace(SETTINGS, background=2), cache), GPS).result
    assert (result["verdict"], result["background"]) == ("single", None)
    assert "2 of 2 background trials are left out. H1: too little data" in result["warnings"][-1]


def test_unlike_bursts_are_glitches(cache):
    result = run(cache, ["H1", "L1"], [[SIGNAL | {"f0": 110.0}], [SIGNAL | {"f0": 190.0}]])
    assert result["verdict"] == "glitch"
    assert any("It may be a glitch" in warning for warning in result["warnings"])


def test_a_glitch_in_a_third_detector_does_not_hide_a_signal(cache):
    result = run(cache, ["H1", "L1", "V1"], [[SIGNAL], [SIGNAL], [SIGNAL | {"f0": 105.0, "hrss": 4e-23}]])
    assert result["log_bayes_coherent"] < 0 < result["without"]["V1"]["log_bayes_coherent"]
    assert result["verdict"] == "partial"


def test_a_very_loud_burst_is_fitted_and_its_quadrature_error_is_measured(cache):
    result = run(cache, ["H1"], [[SIGNAL | {"hrss": 2e-20}]])
    assert result["network_snr"] > 3000
    assert result["f0"] == pytest.approx([SIGNAL["f0"]] * 3, rel=1e-3)
    assert any("quadrature" in warning for warning in result["warnings"]) == (result["quadrature_error"] > 0.01)


def test_a_psd_that_hides_templates_is_refused_with_the_range_to_use(files, flags, tmp_path, capsys):
    (tmp_path / "wall.txt").write_text("10 1e-13\n139 1e-13\n140 4e-24\n2000 4e-24\n")
    assert main([*files, "--gps", str(GPS), "--asd", str(tmp_path / "wall.txt"), "--out", str(tmp_path), *flags]) == 2
    assert "keep --f0 well within 140 to 400 Hz" in capsys.readouterr().err


def test_a_burst_beyond_the_prior_and_a_short_chain_draw_warnings(cache, monkeypatch):
    monkeypatch.setattr(fit, "EFFORTS", (1,))
    monkeypatch.setattr(fit, "RHAT_GOAL", 0.9)
    warnings = " ".join(run(cache, ["H1"], [[SIGNAL | {"f0": 215.0, "q": 6.0, "hrss": 1e-22}]])["warnings"])
    assert "upper edge of --f0" in warnings and "has not converged" in warnings
    assert "--hrss" not in warnings


@pytest.mark.parametrize(
    ("signal", "coherent", "expected"),
    [(4, None, "noise"), (2, 4, "noise"), (20, 1, "undecided"), (20, -1, "undecided"), (2, -9, "glitch")],
)
def test_verdicts_near_the_thresholds(signal, coherent, expected):
    assert verdict.decide(signal, coherent) == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--gps 1400000100", "outside"),
        ("--gps 1400000012", "NaN"),
        ("--gps nan", "not a time"),
        ("", "no trigger"),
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
    monkeypatch.setattr(cli, "find_spec", lambda name: None)
    assert main(["--help"]) == 2
    assert "roq-burst[followup]" in capsys.readouterr().err


def test_a_failed_write_keeps_the_earlier_run(finished, tmp_path):
    folder = Path(shutil.copytree(finished, tmp_path / "copy"))
    with pytest.raises(InputError, match="cannot write"):
        output.write_files(folder, {"result.json": "{}", "no/such/folder": ""})
    assert {p.name: p.read_bytes() for p in folder.iterdir()} == {p.name: p.read_bytes() for p in finished.iterdir()}


def test_a_batch_outlives_bad_triggers_and_resumes(files, flags, tmp_path, monkeypatch):
    (tmp_path / "times.txt").write_text(f"{GPS + 12}\n{GPS}\nsoon\n{GPS + 500}\n")
    words = [*files, "--triggers", str(tmp_path / "times.txt"), "--out", str(tmp_path), *flags]
    assert main([*words, "--workers", "2"]) == 1
    summary = pandas.read_csv(tmp_path / "summary.csv")
    assert list(summary.verdict) == ["failed", "coherent", "failed", "failed"]
    assert "NaN" in summary.error[0] and "outside" in summary.error[2] and "line 3" in summary.error[3]
    assert summary.network_snr[1] == pytest.approx(result_in(tmp_path / str(GPS))["network_snr"])

    asked = []
    monkeypatch.setattr(batch, "analyse", lambda job, gps: asked.append(gps) or 1 / 0)
    assert main(words) == 1
    assert asked == [GPS + 12, GPS + 500]
    assert list(pandas.read_csv(tmp_path / "summary.csv").verdict) == list(summary.verdict)
    main([*words, "--seed", "1"])
    assert GPS in asked


def test_a_batch_on_dask_gives_what_a_single_run_does(files, flags, finished, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "times.txt").write_text(f"{GPS + 500}\n{GPS}\n")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        words = ["--triggers", str(tmp_path / "times.txt"), "--scheduler", cluster.scheduler_address]
        assert main([*files, *words, "--out", str(tmp_path), *flags]) == 1
    assert (tmp_path / str(GPS) / "samples.csv").read_text() == (finished / "samples.csv").read_text()


@pytest.mark.parametrize(
    "text",
    [
        "1126259462.42\n1126259470\n1126259462.42\n",
        "\ufeffTriggers of 14 September, by hand\r\n\r\ngps\r\n1126259462,42\r\n\r\n1126259470\r\n",
        "# name snr gps\nGW150914 24 1126259462.42  # loud\nquiet 4 1126259470",
        "snr;gps\n24,1;1126259462,42\n;\n4;1126259470\n",
        'start,gps\n1126259446,"1126259462,42"\n1126259446,1126259470\n',
    ],
)
def test_trigger_lists_as_people_write_them(text, tmp_path):
    (tmp_path / "times").write_bytes(text.encode())
    assert read_triggers(tmp_path / "times") == ([1126259462.42, 1126259470.0], [])


def test_a_bad_first_row_is_reported_and_not_taken_for_a_title(tmp_path):
    (tmp_path / "times").write_text("name,GPS time (s),snr\nA,n/a,9\nB,about 1126259462,8\nC,1126259470,7\n")
    times, faults = read_triggers(tmp_path / "times")
    assert times == [1126259470.0]
    assert ["line 2" in faults[0], "line 3" in faults[1], len(faults)] == [True, True, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [("1126259462,42\n", "one time or two"), ("1126259462 1126259470\n", "which column"), ("1.13E+09\n", "no GPS")],
)
def test_ambiguous_trigger_lists_are_refused(text, message, tmp_path):
    (tmp_path / "times").write_text(text)
    with pytest.raises(InputError, match=message):
        read_triggers(tmp_path / "times")


@pytest.mark.parametrize(("size", "count"), [(1, 20), (2, 7), (3, 300), (5, 100)])
def test_background_trials_are_distinct_and_avoid_the_trigger(size, count):
    sources = [simulation.SimulatedStrain(str(d), GPS - 16, 4096.0, np.zeros(32 * 4096)) for d in range(size)]
    trials = background.choose_trials(sources, GPS, Layout(4, 20.0, 1024.0), Settings(background=count))
    assert len(set(map(tuple, trials))) == count
    assert np.all((abs(np.subtract(trials, GPS)) > 2.7) & (abs(np.subtract(trials, GPS)) < 13.5))
    assert {len(set(times)) for times in trials} == {1, size}


def test_the_rule_is_built_once_for_each_recipe_even_by_two_runs_at_once(tmp_path, monkeypatch):
    layout, settings, built = Layout(4, 80.0, 130.0), Settings(f0=(100, 110), q=(8, 9)), []

    def rule(layout=layout, settings=settings):
        return rule_cache.cached_rule(layout, settings, tmp_path, built.append)

    with ThreadPoolExecutor(2) as pool:
        first, second = (job.result() for job in [pool.submit(rule), pool.submit(rule)])
    rule(settings=replace(settings, f0=(100.0, 110.0), window=0.2, seed=3))
    assert len(built) == 1
    np.testing.assert_array_equal(first.nodes, second.nodes)

    (path,) = tmp_path.glob("*.npz")
    path.write_bytes(path.read_bytes()[:1000])
    np.testing.assert_array_equal(rule().nodes, first.nodes)
    assert rule(settings=replace(settings, q=(8, 10))).bounds["q"] == (8, 10)
    assert rule(replace(layout, duration=6)).f.size == 301
    monkeypatch.setattr(rule_cache, "library_digest", lambda: "edited")
    rule()
    assert len(built) == 5
