"""Calling a model on every core. One in plain Python holds Python's lock, so it needs processes and not threads."""

import multiprocessing
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

CHUNK = 64  # Points that a thread or a process takes at once.
_WORTH_PROCESSES = 1.5  # s in the model, which is about what it takes to start them.
_IDLE = 60  # s after which a process ends.


class Workers:
    """So many threads, which hand a slow model's calls to as many processes, or to the user's `pool`.

    The processes are used only once they have repeated a call bit for bit. A model that cannot be sent to them, or
    that reads something which they lack, stays here.
    """

    def __init__(self, threads: int | None = 1, pool: Any = None, holds_lock: bool = True) -> None:
        rb._require(pool is None or hasattr(pool, "map"), "pool must have a map method")
        self.threads = rb._cores() if threads is None else rb._count(threads, "threads")
        self.pool = pool
        self.holds_lock = holds_lock
        self.lock = threading.Lock()
        self.seconds = 0.0
        self.trial: Future | None = None
        self.expected: Any = None

    def run(self, call: Callable[[Any], NDArray], tasks: Sequence[Any], then: Callable[[int, NDArray], Any]) -> list:
        """``then(n, call(tasks[n]))`` for each n. The call is the model's, and what follows it releases the lock."""
        from_pool = list(rb._map(call, tasks, self.pool)) if self.pool else None

        def work(n: int) -> Any:
            return then(n, from_pool[n] if from_pool else self._called(call, tasks[n]))

        return self.in_threads(work, range(len(tasks)))

    def in_chunks(self, call: Callable[[NDArray], NDArray], points: NDArray) -> NDArray:
        """``call(points)``, which has a row for each point."""
        chunks = np.array_split(points, max(len(points) // CHUNK, min(len(points), self.threads)))
        return np.concatenate(self.run(call, chunks, lambda _, rows: rows))

    def in_threads(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> list:
        threads = ThreadPoolExecutor(self.threads)
        try:
            return list(threads.map(work, tasks))
        finally:
            threads.shutdown(cancel_futures=True)

    def _called(self, call: Callable[[Any], NDArray], task: Any) -> NDArray:
        if not self.holds_lock:
            return call(task)
        if self._processes_agree():
            try:
                return _processes(self.threads).submit(call, task).result()
            except BrokenExecutor:  # A process has died. Later runs get new ones.
                _executors.pop(self.threads, None)
                raise
        with self.lock:
            began = time.perf_counter()
            values = call(task)
            self.seconds += time.perf_counter() - began
            is_worth_it = self.seconds > _WORTH_PROCESSES or self.threads in _executors
            if self.trial is None and is_worth_it and _may_start(self.threads):
                self.expected = values
                self.trial = _processes(self.threads).submit(call, task)
        return values

    def _processes_agree(self) -> bool:
        trial = self.trial
        return bool(trial and trial.done() and not trial.exception() and np.array_equal(trial.result(), self.expected))


_executors: dict[int, Any] = {}  # By their numbers of processes.


def start_processes(threads: int | None, prepare: Callable[[], Any]) -> None:
    """For a caller who knows that they will be needed, and has other work meanwhile. Each runs `prepare`."""
    count = rb._cores() if threads is None else threads
    if _may_start(count):
        for _ in range(count):
            _processes(count).submit(prepare)


def _may_start(count: int) -> bool:
    return count > 1 and not multiprocessing.current_process().daemon


def _processes(count: int) -> Any:
    """They leave Ctrl-C to this process."""
    import loky

    if count not in _executors:
        _executors[count] = loky.ProcessPoolExecutor(
            count,
            timeout=_IDLE,
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_IGN),
            env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
    return _executors[count]
