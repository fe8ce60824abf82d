"""What a run takes from its machine, and what it shows meanwhile."""

import importlib
import os
import re
import sys
import threading
import time
from concurrent import futures

import numpy as np
import pytest
from filelock import FileLock
from followup_cases import GPS, OPTIONS

import roq_burst as rb
from roq_followup import InputError, follow_up
from roq_followup.fitting.rule_cache import cached_rule
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST

PATIENCE = 60  # s, after which a test gives up.


@pytest.fixture
def strain(files):
    return dict(zip(("H1", "L1"), files, strict=True))


def test_more_samples_than_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 1_000_000, "SC_PAGE_SIZE": 4000}.get)
    assert Settings.from_options(BURST, {"effective_samples": 250_000}).effective_samples == 250_000
    with pytest.raises(InputError, match=r"4\.0 GB.* to 250000 or less"):
        Settings.from_options(BURST, {"effective_samples": 250_001})


def test_quick_work_is_silent_and_leaves_no_thread(capsys):
    before = set(threading.enumerate())
    with rb._Progress("Quick") as count:
        count(1, 2)
    assert capsys.readouterr() == ("", "") and set(threading.enumerate()) <= before


@pytest.mark.slow
def test_long_work_shows_its_progress(strain, cache, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(rb._Progress, "INTERVAL", 0.002)
    follow_up(strain, GPS, **OPTIONS, background=2, cache=cache).save(tmp_path)
    out, err = capsys.readouterr()
    assert not out
    for line in (r"Sampling H1, L1, after", rf"Background of GPS {GPS}, after \d+ s: 50% done", "Writing to "):
        assert re.search(line, err)


def test_a_wait_for_another_runs_rule_is_shown(tmp_path, monkeypatch, capsys):
    arguments = (tmp_path, print, rb.sine_gaussian_q, np.arange(20.0, 400.0), {"f0": (100, 110), "q": (2, 3)})
    cached_rule(*arguments)
    (path,) = tmp_path.glob("*.npz")
    path.unlink()
    monkeypatch.setattr(rb._Progress, "INTERVAL", 0.002)
    shown = ""
    with futures.ThreadPoolExecutor(1) as pool, FileLock(path.with_suffix(".lock")):
        waiting = pool.submit(cached_rule, *arguments)
        deadline = time.monotonic() + PATIENCE
        while "Waiting for another run" not in shown and time.monotonic() < deadline:
            time.sleep(0.01)
            shown += capsys.readouterr().err
    assert "Waiting for another run" in shown and waiting.result() and path.exists()


@pytest.mark.parametrize("allowed", [1, 3])
def test_threads_follow_the_cpu_affinity(allowed, strain, cache, monkeypatch):
    class Asked(Exception):
        pass

    def stop(jobs, controls, threads, *_, **__):
        raise Asked(threads)

    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(allowed)), raising=False)
    monkeypatch.setattr(rb, "_run_on_threads", stop)
    with pytest.raises(Asked, match=f"^{allowed}$"):
        follow_up(strain, GPS, **OPTIONS, cache=cache)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_emptied_cache_file_is_compiled_again_and_mended(pattern, tmp_path, monkeypatch):
    source = "from roq_network.kernels.compiling import kernel\n@kernel()\ndef twice(x):\n    return 2 * x\n"
    (tmp_path / "one_kernel.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def cache_hits():
        kernel = importlib.import_module("one_kernel").twice
        try:
            assert kernel(2.0) == 4.0
        finally:
            del sys.modules["one_kernel"]
        return sum(kernel.stats.cache_hits.values())

    assert cache_hits() == 0
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(b"")
    assert [cache_hits(), cache_hits()] == [0, 1]
