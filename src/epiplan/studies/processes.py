"""Local worker processes.

`multiprocessing` would import the user's script again in each, which then needs a `__main__`
guard; and its pools neither stop at once nor outlive a dead worker.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from epiplan.problem import Problem
from epiplan.studies.point import Outcome, solve_point
from epiplan.studies.runners import Runner

# Replies get a descriptor of their own before any library can print on it.
_START = (
    "import os; replies = os.dup(1); os.dup2(2, 1); "
    "from epiplan.studies.processes import serve; serve(replies)"
)
_ONE_THREAD = dict.fromkeys(("EPIPLAN_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Processes(Runner):
    """A thread for each process sends it a point and waits for the reply."""

    def __init__(self, count: int) -> None:
        self.capacity = count
        self._threads = ThreadPoolExecutor(count, "epiplan-sweep")
        self._own = threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def submit(self, problem: Problem, neighbour: Outcome | None) -> Future[Outcome]:
        return self._threads.submit(self._solve, pickle.dumps((problem, neighbour)))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._started:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._started:
            with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
                pass

    def _solve(self, request: bytes) -> Outcome:
        for _ in range(2):
            process = getattr(self._own, "process", None) or self._spawn()
            assert process.stdin and process.stdout
            try:
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                process.kill()
                self._own.process = None
        return Outcome(
            "failed",
            f"The worker process died twice on this point (exit status {process.wait()}). If "
            "memory ran out, use fewer workers.",
        )

    def _spawn(self) -> subprocess.Popen[bytes]:
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        with self._lock:
            if self._closed:
                raise RuntimeError("the sweep has stopped")
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=None if os.environ.get("EPIPLAN_TRACEBACK") else subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": paths},
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )
            self._started.append(process)
        self._own.process = process
        return process


def serve(descriptor: int) -> None:
    """A worker's life. It ends with its parent's, even in the middle of a point."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            with open(0, "rb") as source:
                while True:
                    requests.put(pickle.load(source))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with open(descriptor, "wb") as replies:
        while True:
            pickle.dump(solve_point(*pickle.loads(requests.get())), replies)
            replies.flush()
