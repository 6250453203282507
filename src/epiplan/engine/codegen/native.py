"""Compile IR for the host CPU, keep it for the life of the process, and call it."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import subprocess
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from epiplan.engine.codegen import disk
from epiplan.engine.codegen.builder import LANES, Builder
from epiplan.engine.threads import pool, thread_count
from epiplan.errors import InputError

# Compiles and runs a product and a sum of eight lanes for the processor in its argument.
_TRIAL = """
import ctypes, sys, llvmlite.binding as llvm
llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
module = llvm.parse_assembly('''define void @trial(ptr %p) {
    %x = load <8 x double>, ptr %p, align 8
    %y = fmul contract <8 x double> %x, %x
    %z = fadd contract <8 x double> %y, %x
    store <8 x double> %z, ptr %p, align 8
    ret void }''')
target = llvm.Target.from_triple(llvm.get_process_triple())
engine = llvm.create_mcjit_compiler(module, target.create_target_machine(sys.argv[1], jit=True))
engine.finalize_object()
trial = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("trial"))
trial((ctypes.c_double * 8)())
"""
# Enough for every system of one solve. The least recently used goes first.
_KEPT_KERNELS = 64
_kernels: OrderedDict[Hashable, Kernel] = OrderedDict()
_lock = threading.RLock()
_compiling = threading.Lock()
_GLANCE = 1e-3  # seconds
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit a lock that nobody releases.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Kernel:
    """A function that compiles in the background. Calling it waits for that, and frees the GIL."""

    def __init__(self, code: Builder) -> None:
        self._name, self._arguments = code.name, tuple(code.arguments)
        self._text = "\n".join([*sorted(code.declarations), code.text()])
        self._words = ctypes.c_int64 * len(self._arguments)
        self._scratch_vectors = code.scratch_vectors
        self._engine: llvm.ExecutionEngine | None = None
        self._cpu = os.environ.get("EPIPLAN_CPU", "").strip()
        if self._cpu and not _runs_here(self._cpu):
            raise InputError(
                f"EPIPLAN_CPU is {self._cpu!r}, but LLVM knows no processor of that name whose "
                f"code runs on this one ({llvm.get_host_cpu_name()}). Unset it, or try 'generic'."
            )
        if thread_count() > 1:
            pool(os.getpid(), 1).submit(self._compile)

    def _compile(self) -> None:
        # The lock may pass straight to the next kernel's turn, so a waiter looks up now and then.
        while self._engine is None:
            if _compiling.acquire(timeout=_GLANCE):
                try:
                    if self._engine is None:
                        self._load()
                finally:
                    _compiling.release()

    def _load(self) -> None:
        processor = _processor(self._cpu)
        name = disk.name_for(llvmlite.__version__, *processor, self._text)
        machine, context = _target_machine(*processor), llvm.create_context()
        if not (code := disk.read(name)):
            with llvm.parse_assembly(self._text, context=context) as module:
                code = machine.emit_object(module)
            disk.write(name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), machine)
        weakref.finalize(self, _free, engine, context).atexit = False
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        self._address = int(engine.get_function_address(self._name))
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)
        self._engine, self._text = engine, ""

    def takes(self, argument: str) -> bool:
        """Return whether the kernel reads an argument of that name."""
        return argument in self._arguments

    @property
    def address(self) -> int:
        """Return the address of the machine code, once it is compiled."""
        if self._engine is None:
            self._compile()
        return self._address

    def __call__(self, arguments: dict[str, Any]) -> None:
        """Run the kernel. Arguments are integers or addresses, and a missing one is zero."""
        if self._engine is None:
            self._compile()
        if self._scratch_vectors:
            scratch = aligned(self._scratch_vectors, LANES)
            arguments = arguments | {"scratch": address(scratch)}
        self._function(self._words(*[arguments.get(name, 0) for name in self._arguments]))

    def by_block(self, arguments: dict[str, Any]) -> Callable[[int], None]:
        """Return a function that runs one block, for one thread to call again and again.

        A thread that finds the GIL taken sleeps, and wakes later than a small kernel would end.
        """
        if self._engine is None:
            self._compile()
        scratch = aligned(self._scratch_vectors, LANES)
        arguments = arguments | {"scratch": address(scratch)}
        words = self._words(*[arguments.get(name, 0) for name in self._arguments])
        places = [
            (self._arguments.index(name), offset)
            for offset, name in enumerate(("block", "last_block"))
            if name in self._arguments
        ]

        def call(block: int, _kept: np.ndarray = scratch) -> None:
            for place, offset in places:
                words[place] = block + offset
            self._function(words)

        return call


def kept_kernel(key: Hashable, write: Callable[[], Kernel]) -> Kernel:
    """Return the kernel kept under this key, or write one. Hold on to it while it runs."""
    with _lock:
        if key not in _kernels:
            _kernels[key] = write()
            if len(_kernels) > _KEPT_KERNELS:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def forget_kernels() -> None:
    """Drop all compiled code, so that the next use compiles afresh."""
    with _lock:
        _kernels.clear()


def _free(engine: llvm.ExecutionEngine, context: Any) -> None:
    """Free the engine first. The garbage collector may not, and LLVM then crashes."""
    engine.close()
    context.close()


@functools.cache
def _runs_here(cpu: str) -> bool:
    """Try a processor's code in another process, as a bad name or instruction aborts."""
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL, cpu], capture_output=True)
    return trial.returncode == 0 and b"not a recognized processor" not in trial.stderr


@functools.cache
def _processor(cpu: str) -> tuple[str, str, str]:
    """Return the triple, name and features to compile for, which are the host's by default."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = "" if cpu else llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), cpu or llvm.get_host_cpu_name(), features


def has_feature(name: str) -> bool:
    """Return whether the code is for the host's processor, and that has this feature."""
    return f"+{name}" in _processor(os.environ.get("EPIPLAN_CPU", "").strip())[2].split(",")


def _target_machine(triple: str, cpu: str, features: str) -> llvm.TargetMachine:
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


def aligned(*shape: int) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line, so no vector straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def address(array: np.ndarray | None) -> int:
    """Return the address of an array's data, or 0 for None."""
    return 0 if array is None else array.ctypes.data
