"""A slow model's calls go to other processes, but only if those give the same values."""

import os
import threading
import time

import numpy as np
import pytest

from roq_network import workers

POINTS = np.arange(640.0)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", 0.0)
    return workers.Workers(2)


def after_the_trial(eager, call):
    eager.in_chunks(call, POINTS)
    eager.trial.exception(timeout=60)
    return eager.in_chunks(call, POINTS)


def test_processes_take_over_once_they_agree(eager, tmp_path):
    def call(points):
        (tmp_path / str(os.getpid())).touch()
        return points**2

    after_the_trial(eager, call)
    (tmp_path / str(os.getpid())).unlink()
    np.testing.assert_equal(eager.in_chunks(call, POINTS), POINTS**2)
    assert any(tmp_path.iterdir()) and not (tmp_path / str(os.getpid())).exists()


def test_a_model_that_reads_something_of_this_process_stays_here(eager):
    np.testing.assert_equal(after_the_trial(eager, lambda points: points + os.getpid()), POINTS + os.getpid())


def test_a_model_that_cannot_be_sent_stays_here_and_is_called_by_one_thread_at_a_time(eager):
    lock = threading.Lock()

    def call(points):
        assert lock.acquire(blocking=False)
        time.sleep(0.001)
        lock.release()
        return -points

    np.testing.assert_equal(after_the_trial(eager, call), -POINTS)
