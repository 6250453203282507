"""Compile IR for the host CPU, call it, and share blocks of lanes among threads."""

from __future__ import annotations

import ctypes
import functools
import importlib
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numpy as np
from threadpoolctl import ThreadpoolController

from epiplan.engine.builder import Builder
from epiplan.errors import InputError

T = TypeVar("T")
_compiling = threading.Lock()


class Kernel:
    """A compiled function. Calling it releases the GIL."""

    def __init__(self, code: Builder) -> None:
        text = "\n".join([*sorted(code.declarations), code.text()])
        with _compiling:
            module = llvm.parse_assembly(text, context=llvm.create_context())
            self._engine = llvm.create_mcjit_compiler(module, _target_machine())
            self._engine.finalize_object()
            self.address = self._engine.get_function_address(code.name)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)
        self._arguments = tuple(code.arguments)
        self._words = ctypes.c_int64 * len(self._arguments)

    def __call__(self, arguments: dict[str, Any]) -> None:
        """Arguments are integers or addresses; a missing one is zero."""
        self._function(self._words(*[arguments.get(name, 0) for name in self._arguments]))


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = os.environ.get("EPIPLAN_CPU")
    try:
        features = "" if cpu else llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        cpu=cpu or llvm.get_host_cpu_name(), features=features, opt=1, jit=True
    )


def aligned(*shape: int) -> np.ndarray:
    """An uninitialised array that starts on a cache line, so no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def address(array: np.ndarray | None) -> int:
    return 0 if array is None else array.ctypes.data


def thread_count() -> int:
    """EPIPLAN_THREADS, or the cores that this process may use."""
    setting = os.environ.get("EPIPLAN_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"EPIPLAN_THREADS is {setting!r}. Set it to a whole number from 1 up.")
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
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, since threads do not survive a fork.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="epiplan")


def in_parallel(
    start: Callable[[int], T], work: Callable[[T, int], None], items: int, threads: int
) -> list[T]:
    """Call `work(state, item)` for each item, with one `start(thread)` state per thread.

    Items are dealt in a fixed order, so that sums are reproducible.
    """
    threads = max(1, min(threads, items))
    stop = threading.Event()

    def run(thread: int) -> T:
        state = start(thread)
        for item in range(thread, items, threads):
            if stop.is_set():
                break
            work(state, item)
        return state

    others = [_pool(os.getpid()).submit(run, thread) for thread in range(1, threads)]
    try:
        return [run(0), *(other.result() for other in others)]
    finally:
        # On Ctrl-C the others must leave native code before their arrays are freed.
        stop.set()
        wait(others)
