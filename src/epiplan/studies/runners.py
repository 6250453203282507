"""This module runs tasks in this process, in local ones through loky, or on a Dask cluster.

A task is a function at the top level of a module. Its arguments and its result must pickle.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future
from numbers import Integral
from typing import Any, TypeVar

from epiplan.engine import thread_count
from epiplan.errors import EpiplanError, InputError
from epiplan.outcomes.findings import Progress
from epiplan.version import __version__

_Key = TypeVar("_Key")
_FEW_TASKS = 3  # Starting processes costs about as much as solving this many small problems.
_MOST_WORKERS = 1024  # More are taken for a slip of the keyboard, which would exhaust the memory.
_ONE_THREAD = dict.fromkeys(("EPIPLAN_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# A worker looks for its parent this often, and a wait ends this often so that Windows sees Ctrl-C.
_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10  # A longer wait would suit a slow network, and delay news of a wrong address.
# CasADi's symbols must not be built by two threads of a process at once.
_ONE_AT_A_TIME = threading.Lock()
_LOST = (
    "The connection to the Dask scheduler is lost. Start it again and repeat the sweep, which "
    "resumes from its checkpoint if it has one."
)


class WorkerDied(EpiplanError):
    """A task killed each worker that tried it. Other tasks can still run."""


class Runner:
    """A runner does each task in this process. Its subclasses do them elsewhere."""

    capacity = 1  # This many tasks may be under way at once.

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        """Start `task(*arguments)`, and return a future to give to `result`."""
        future: Future[Any] = Future()
        try:
            future.set_result(task(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def result(self, future: Any) -> Any:
        """Return what the task returned. Raise what it raised, or `WorkerDied`."""
        return future.result()

    def completed(
        self, ready: deque[_Key], start: Callable[[_Key], Any], progress: Progress
    ) -> Iterator[tuple[_Key, Any]]:
        """Yield each key with its task's result, or with `WorkerDied`, as soon as it is done.

        `start(key)` submits a task and returns its future. The caller may add to `ready` meanwhile.
        """
        running, finished = dict[Any, _Key](), queue.SimpleQueue[Any]()
        while ready or running:
            while ready and len(running) < self.capacity:
                future = start(ready[0])
                running[future] = ready.popleft()
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=_POLL_SECONDS)
                found = self.result(future)
            except queue.Empty:
                self.explain_wait(progress)
                continue
            except WorkerDied as death:
                found = death
            yield running.pop(future), found

    def explain_wait(self, progress: Progress) -> None:
        """Say why no task has finished, if that is known."""

    def close(self) -> None:
        """Abandon the tasks that are under way."""


def choose_runner(tasks: int, workers: int | None, client: Any, scheduler: str | None) -> Runner:
    """Return the runner that the user's options ask for. The caller must close it."""
    if sum(option is not None for option in (workers, client, scheduler)) > 1:
        raise InputError("Give only one of workers, client and scheduler.")
    if not (workers is None or (isinstance(workers, Integral) and 1 <= workers <= _MOST_WORKERS)):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 to {_MOST_WORKERS}.")
    if tasks and (client is not None or scheduler is not None):
        return Cluster(client, scheduler)
    count = min(workers or (thread_count() if tasks > _FEW_TASKS else 1), tasks)
    return LocalPool(count) if count > 1 else Runner()


class LocalPool(Runner):
    """This runs tasks in local processes, through loky, which needs no `__main__` guard."""

    def __init__(self, count: int) -> None:
        self.capacity, self._pool = count, _pool(count)
        self._calls: dict[Future[Any], tuple[Any, ...]] = {}

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        try:
            future = self._pool.submit(task, *arguments)
        except BrokenExecutor:
            self._pool = _pool(self.capacity)
            future = self._pool.submit(task, *arguments)
        self._calls[future] = (task, *arguments)
        return future

    def result(self, future: Any) -> Any:
        call = self._calls.pop(future)
        try:
            return future.result()
        except pickle.PicklingError:
            raise InputError(
                "The problem holds an object that cannot be sent to another process. Use workers=1."
            ) from None
        except BrokenExecutor:
            # One death fails every task under way, so each is tried again by itself.
            alone = _pool(1)
        try:
            return alone.submit(*call).result()
        except BrokenExecutor:
            raise WorkerDied(
                "The worker process died twice on this task. If memory ran out, use fewer workers."
            ) from None
        finally:
            alone.shutdown(kill_workers=True)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _pool(count: int) -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(count, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end this worker if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # only there does an orphan get another parent
        threading.Thread(target=watch, daemon=True).start()


class Cluster(Runner):
    """This runs tasks on a Dask cluster. Each carries all that it needs, tables included."""

    capacity = 2048  # This keeps a large cluster busy, and bounds what the scheduler must hold.

    def __init__(self, client: Any, address: str | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'A cluster needs Dask, the `cluster` extra: pip install "dask[distributed]"'
            ) from None
        self._borrowed, self._futures = client is not None, set[Any]()
        if self._borrowed and not isinstance(client, Client):
            raise InputError("client: pass a dask.distributed.Client, or an address as scheduler.")
        if not self._borrowed and not (isinstance(address, str) and address.strip()):
            raise InputError("scheduler: give its address, as in tcp://host:8786.")
        try:
            self._client = client or Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Give the address that "
                "`dask scheduler` printed, as in tcp://host:8786."
            ) from None
        self._check_connection()

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        import cloudpickle

        self._check_connection()
        request = cloudpickle.dumps((task, arguments))
        future = self._client.submit(run_remotely, request, __version__, pure=False)
        self._futures.add(future)
        return future

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkerDied("Several workers died on this task. Give them more memory.") from None
        except (CancelledError, OSError):
            raise EpiplanError(_LOST) from None
        except EpiplanError:
            raise
        except Exception as error:
            raise EpiplanError(
                f"The cluster could not run a task: {error}. Install epiplan {__version__} for "
                "the scheduler and every worker."
            ) from None
        finally:
            self._futures.discard(future)

    def explain_wait(self, progress: Progress) -> None:
        self._check_connection()
        try:
            has_workers = self._client.nthreads()
        except OSError:
            raise EpiplanError(_LOST) from None
        if not has_workers:
            progress("Waiting for the cluster to have a worker")

    def close(self) -> None:
        for future in self._futures:
            future.release()
        if not self._borrowed:
            self._client.close(timeout=2)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise EpiplanError(_LOST)


def run_remotely(request: bytes, version: str) -> Any:
    """Run a pickled task on a Dask worker, once its version of epiplan is known to match."""
    if version != __version__:
        raise RuntimeError(f"a worker has epiplan {__version__}")
    with _ONE_AT_A_TIME:
        task, arguments = pickle.loads(request)
        return task(*arguments)
