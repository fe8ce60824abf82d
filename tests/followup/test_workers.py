"""Worker processes that die, and a command that is stopped."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from followup_cases import GPS, ROOT

from roq_followup.batch import workers

PATIENCE = 120  # s, after which a test gives up.


def die_on_odd(gps):
    if gps % 2:
        os.kill(os.getpid(), signal.SIGKILL)
    return {"time": str(gps)}


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_trigger():
    outcomes = sorted(workers.on_processes(die_on_odd, [1, 2, 4, 6, 7], 2))
    assert [outcome.made for outcome in outcomes] == [None, {"time": "2"}, {"time": "4"}, {"time": "6"}, None]
    assert all("signal 9" in outcome.error for outcome in outcomes if outcome.gps % 2)


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
@pytest.mark.slow
def test_a_stopped_batch_leaves_its_summary_and_no_workers(sent, code, files, flags, tmp_path):
    """The first trigger fails at once. The others have a background that would outlast PATIENCE."""
    (tmp_path / "times.txt").write_text(f"{GPS + 500}\n{GPS}\n{GPS + 1}\n")
    words = [*files, *flags, "--triggers", tmp_path / "times.txt", "--workers", "2", "--background", "5000"]
    command = [sys.executable, "-m", "roq_followup", *words, "--out", tmp_path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, **pipes) as batch:
        try:
            next(line for line in batch.stdout if "failed" in line)
            assert f"{GPS + 500},failed" in (tmp_path / "summary.csv").read_text()
            children = psutil.Process(batch.pid).children()
            assert len(children) >= 2
            (os.killpg if sent == signal.SIGINT else os.kill)(batch.pid, sent)  # Ctrl-C goes to the whole group.
            _, errors = batch.communicate(timeout=PATIENCE)
            deadline = time.monotonic() + PATIENCE
            while any(map(running, children)) and time.monotonic() < deadline:
                time.sleep(0.05)
            assert not any(map(running, children))
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(batch.pid, signal.SIGKILL)
    assert batch.returncode == code and "Traceback" not in errors
