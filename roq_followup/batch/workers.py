"""Where a batch's triggers are analysed: in this process, in several, or on Dask.

Each generator gives the attempts as they come. Closing it stops the work.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing import connection, resource_tracker
from typing import Any, NamedTuple

from ..errors import InputError, option

CONNECT_TIMEOUT = 10  # s
POLL_INTERVAL = 0.1  # s between looks at Dask's results...
COUNT_INTERVAL = 2.0  # ...and between counts of its workers.

Task = Callable[[float], Any]  # From a trigger's time to what is made of it. Both pickle.


class Attempt(NamedTuple):
    """What was made of a trigger, or else why nothing was."""

    gps: float
    made: Any | None
    error: str = ""


Attempts = Generator[Attempt, None, None]


def _failure(gps: float, error: Exception) -> Attempt:
    return Attempt(gps, None, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _attempt(task: Task, gps: float) -> Attempt:
    try:
        return Attempt(gps, task(gps))
    except Exception as error:  # Whatever it was, it is recorded, and the next trigger may be fine.
        return _failure(gps, error)


def in_turn(task: Task, times: Sequence[float]) -> Attempts:
    for gps in times:
        yield _attempt(task, gps)


class _Worker:
    """A process that takes one trigger at a time, so that its death costs only that one.

    The standard library's pools do not serve: after a death they fail every task or wait for ever.
    """

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # A fork would copy the locks of this process's threads.
        self.pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        # A terminal sends Ctrl-C to the workers too. They inherit this mask, and leave it to their parent.
        resource_tracker.ensure_running()  # It would lift the mask, if it started with the worker.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self._process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        far_end.close()
        self.stopped = False

    def give(self, task: Task, gps: float) -> None:
        self._gps = gps
        with suppress(ConnectionError):  # It has died, which `collect` reports.
            self.pipe.send((task, gps))

    def collect(self) -> Attempt:
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            self.stop()
        code = self._process.exitcode or 0
        cause = f"signal {-code}" if code < 0 else f"exit code {code}"
        cure = "run the batch again, with fewer workers if memory ran out"
        return Attempt(self._gps, None, f"its worker process ended with {cause}; {cure}")

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()
        self.stopped = True


def _serve(pipe: connection.Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            pipe.send(_attempt(*pipe.recv()))


def _exit_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def on_processes(task: Task, times: Sequence[float], count: int) -> Attempts:
    waiting = list(reversed(times))
    workers: list[_Worker] = []
    try:
        for _ in times[:count]:
            workers.append(_Worker())
        for worker in workers:
            worker.give(task, waiting.pop())
        while workers:
            ready = connection.wait([worker.pipe for worker in workers])
            place = next(n for n, worker in enumerate(workers) if worker.pipe in ready)
            yield workers[place].collect()
            if not waiting:
                workers.pop(place).stop()
                continue
            if workers[place].stopped:
                workers[place] = _Worker()
            workers[place].give(task, waiting.pop())
    finally:
        for worker in workers:
            worker.stop()


def dask_client(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(f"{option('scheduler')} needs Dask; run pip install 'dask[distributed]'") from error
    try:
        distributed.comm.get_address_host(address)  # A Client with a malformed address hangs as it closes.
        return distributed.Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}); check {option('scheduler')}") from error


def dask_pool(address: str, say: Callable[[str], None]) -> Any:
    """A client for the calls of one trigger's model."""
    client = dask_client(address)
    _WorkerWatch(client, address, say).look()
    return client


def on_dask(task: Task, times: Sequence[float], address: str, say: Callable[[str], None]) -> Attempts:
    with dask_client(address) as client:
        import distributed

        # Dask would take a dataclass apart and build it again. A partial goes as it is.
        futures = {client.submit(partial(_attempt, task), gps, pure=False): gps for gps in times}
        finished = distributed.as_completed(futures, loop=client.loop)
        watch = _WorkerWatch(client, address, say)
        while futures:
            while not finished.has_ready():
                watch.look()
                time.sleep(POLL_INTERVAL)
            future = next(finished)
            gps = futures.pop(future)
            try:
                attempt = future.result()
            except Exception as error:  # Dask has given up on it, or has lost its scheduler.
                attempt = _failure(gps, error)
            yield attempt


class _WorkerWatch:
    """Says when a scheduler is left with no workers. The batch waits, since a cluster may be about to start some."""

    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self._client = client
        self._message = f"The scheduler has no workers, so the work is waiting. Start one: dask worker {address}"
        self._say = say
        self._had_workers = True
        self._due = 0.0

    def look(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + COUNT_INTERVAL
        try:
            has_workers = bool(self._client.nthreads())
        except Exception:  # The scheduler is lost, which each trigger is about to report.
            return
        if self._had_workers and not has_workers:
            self._say(self._message)
        self._had_workers = has_workers
