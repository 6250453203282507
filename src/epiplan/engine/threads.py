"""Share work among threads. Kernels and numpy's long loops run without the GIL."""

from __future__ import annotations

import contextvars
import functools
import importlib
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from epiplan.errors import InputError

T = TypeVar("T")
_MOST_THREADS = 1024  # beyond this an operating system may refuse to start them


def thread_count() -> int:
    """Return EPIPLAN_THREADS, or else the number of cores that this process may use."""
    setting = os.environ.get("EPIPLAN_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or not 1 <= int(setting) <= _MOST_THREADS:
            raise InputError(
                f"EPIPLAN_THREADS is {setting!r}. Set it to a whole number from 1 to "
                f"{_MOST_THREADS}."
            )
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def sole_use_of_cores() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread: its idle workers spin, and would starve the kernels' threads."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # it brings a BLAS of its own
    return ThreadpoolController()


@functools.cache
def pool(process: int, workers: int = _MOST_THREADS) -> ThreadPoolExecutor:
    """Return a pool of threads. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(max_workers=workers, thread_name_prefix="epiplan")


def on_threads(work: Callable[[int], None], threads: int, stop: Callable[[], None]) -> None:
    """Call `work(thread)` here, and on other threads that wake before this call has returned.

    So each call must take from a common stock of work until none is left. `stop` empties the stock.
    """
    others = [pool(os.getpid()).submit(work, thread) for thread in range(1, threads)]
    try:
        work(0)
    finally:
        # On Ctrl-C the others must leave native code before their arrays are freed.
        stop()
        begun = [other for other in others if not other.cancel()]
        for other in begun:
            other.exception()
    for other in begun:
        other.result()


def in_parallel(
    start: Callable[[int], T], work: Callable[[T, int], None], items: int, threads: int
) -> None:
    """Call `work(state, item)` for each item, with one `start(thread)` state per thread.

    A thread takes the next item when it is free, since cores differ in speed.
    """
    waiting = iter(range(items))

    def run(thread: int) -> None:
        state = start(thread)
        for item in waiting:
            work(state, item)

    # To stop the threads, an empty deque swallows the items that are still waiting.
    on_threads(run, min(threads, items), lambda: deque[int](maxlen=0).extend(waiting))


def consume_beside(items: Iterable[T], consume: Callable[[T], object]) -> None:
    """Consume each item in turn, on another thread while the next is made."""
    if thread_count() == 1:
        for item in items:
            consume(item)
        return
    pending: Future[object] = Future()
    pending.set_result(None)
    try:
        for item in items:
            pending.result()
            # The context holds numpy's error state.
            pending = pool(os.getpid()).submit(contextvars.copy_context().run, consume, item)
    finally:
        wait([pending])
    pending.result()
