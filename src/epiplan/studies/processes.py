"""Local worker processes.

`multiprocessing` would import the user's script again in each, which then needs a `__main__`
guard; and its pools neither stop at once nor outlive a dead worker.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from epiplan.studies.runners import Runner, WorkerDied

# Replies get a descriptor of their own before any library can print on it.
_START = (
    "import os, sys; replies = os.dup(1); os.dup2(2, 1); "
    "parent = int(sys.argv[1]) if os.name == 'nt' else os.getppid(); "
    "from epiplan.studies.processes import serve; serve(replies, parent)"
)
_ATTEMPTS = 2  # one death may be bad luck, such as a kill for another program's memory
_WATCH_SECONDS = 0.2  # how soon a busy worker notices that its parent is gone
_ONE_THREAD = dict.fromkeys(("EPIPLAN_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Processes(Runner):
    """A thread for each process sends it a task and waits for the reply."""

    def __init__(self, count: int) -> None:
        self.capacity = count
        self._threads = ThreadPoolExecutor(count, "epiplan-worker")
        self._own = threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._threads.submit(self._run, pickle.dumps((task, arguments)))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._started:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._started:
            with contextlib.suppress(OSError), process:  # closes its pipes, and waits for it
                pass

    def _run(self, request: bytes) -> Any:
        for _ in range(_ATTEMPTS):
            process = getattr(self._own, "process", None) or self._spawn()
            assert process.stdin and process.stdout
            try:
                pickle.dump(request, process.stdin)
                process.stdin.flush()
                reply = pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                process.kill()
                self._own.process = None
                continue
            value, error = pickle.loads(reply)
            if error is not None:
                raise error
            return value
        raise WorkerDied(
            f"The worker process died twice on this task (exit status {process.wait()}). If "
            "memory ran out, use fewer workers."
        )

    def _spawn(self) -> subprocess.Popen[bytes]:
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        with self._lock:
            if self._closed:
                raise RuntimeError("the runner is closed")
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, str(os.getpid())],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=None if os.environ.get("EPIPLAN_TRACEBACK") else subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | {"PYTHONPATH": paths},
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )
            self._started.append(process)
        self._own.process = process
        return process


def serve(descriptor: int, parent: int) -> None:
    """A worker's life. It ends with its parent's, even in the middle of a task.

    Requests are read only between tasks: on Windows, a thread that waits on standard input can
    hang another that is loading SciPy's libraries.
    """
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    with open(0, "rb") as requests, open(descriptor, "wb") as replies:
        while requests.peek(1):
            pickle.dump(_answer(pickle.load(requests)), replies)
            replies.flush()


def _answer(request: bytes) -> bytes:
    try:
        task, arguments = pickle.loads(request)
        return pickle.dumps((task(*arguments), None))
    except Exception as error:
        try:
            pickle.loads(reply := pickle.dumps((None, error)))
        except Exception:
            reply = pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
        return reply


def _end_with(parent: int) -> None:
    if sys.platform == "win32":
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
    os._exit(0)
