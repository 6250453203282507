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
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from epiplan.engine.codegen import disk
from epiplan.engine.codegen.builder import LANES, WIDE_LANES, Builder
from epiplan.engine.threads import pool, thread_count
from epiplan.errors import InputError

Arguments = Mapping[str, "np.ndarray | Kernel | int"]

# This program compiles and runs a product and a sum for the processor that its argument names.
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
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# So many are enough for every system of one solve. The least recently used goes first.
_KEPT_KERNELS = 64
_kernels: OrderedDict[Hashable, Kernel] = OrderedDict()
_lock = threading.RLock()
_compiling = threading.Lock()
_GLANCE = 1e-3  # seconds, which is less than any kernel takes to compile
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit a lock that nobody releases.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


class Kernel:
    """A Kernel compiles in the background. Calling it waits for that, and releases the GIL.

    An argument is an integer, an array or another kernel. One that is left out is zero.
    """

    def __init__(self, code: Builder) -> None:
        self.lanes, self._name, self._defaults = code.lanes, code.name, code.defaults
        self._arguments, self._scratch_vectors = code.arguments, code.scratch_vectors
        self._text = "\n".join([*sorted(code.declarations), code.text()])
        self._address = 0
        self._cpu = os.environ.get("EPIPLAN_CPU", "").strip()
        if self._cpu and not _runs_here(self._cpu):
            raise InputError(
                f"EPIPLAN_CPU is {self._cpu!r}, but LLVM knows no processor of that name whose "
                f"code runs on this one ({llvm.get_host_cpu_name()}). Unset it, or try 'generic'."
            )
        if thread_count() > 1:
            pool(os.getpid(), 1).submit(lambda: self.address)

    @property
    def address(self) -> int:
        """Return the address of the machine code, once it is compiled."""
        # The lock may pass straight to the next kernel's turn, so a waiter looks up now and then.
        while not self._address:
            if _compiling.acquire(timeout=_GLANCE):
                try:
                    if not self._address:
                        self._load()
                finally:
                    _compiling.release()
        return self._address

    def _load(self) -> None:
        processor = _processor(self._cpu)
        name = disk.name_for(llvmlite.__version__, *processor, self._text)
        context = llvm.create_context()
        if not (code := disk.read(name)):
            with llvm.parse_assembly(self._text, context=context) as module:
                code = _machine_code(module, _compiler(*processor))
            disk.write(name, code)
        linker = _target_machine(*processor)  # the engine takes it over
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", context), linker)
        weakref.finalize(self, _free, engine, context).atexit = False
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        self._address, self._text = int(engine.get_function_address(self._name)), ""

    def __call__(self, arguments: Arguments) -> None:
        """Run the kernel once."""
        self.bound(arguments)()

    def bound(self, arguments: Arguments) -> Callable[..., None]:
        """Return a function that runs the kernel, for one thread to call again and again.

        Its keywords replace integer arguments. It holds the GIL only briefly, which matters since
        a thread that finds the GIL taken sleeps for longer than a small kernel runs.
        """
        given = {**self._defaults, **arguments}
        if self._scratch_vectors:
            given["scratch"] = aligned(self._scratch_vectors, self.lanes)
        names, function = self._arguments, _FUNCTION(self.address)
        words = (ctypes.c_int64 * len(names))(*[address(given.get(name, 0)) for name in names])

        def call(_kept: object = (self, given), **integers: int) -> None:
            for name, value in integers.items():
                if name in names:
                    words[names[name]] = value
            function(words)

        return call


def kept_kernel(write: Callable[..., Builder], *arguments: Any) -> Kernel:
    """Return the kernel that `write(*arguments)` describes. It is written and compiled only once.

    An argument that has a `form` counts as equal to any other with that form.
    """
    key = (write, *(getattr(argument, "form", argument) for argument in arguments))
    with _lock:
        if key not in _kernels:
            _kernels[key] = Kernel(write(*arguments))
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


def has_avx512() -> bool:
    """Return whether the code is for a processor with 32 registers of eight doubles."""
    return "+avx512f" in _processor(os.environ.get("EPIPLAN_CPU", "").strip())[2].split(",")


def wide_lanes() -> int:
    """Return enough lanes to fill at least two of the processor's vector registers."""
    return WIDE_LANES if has_avx512() else LANES


def _target_machine(triple: str, cpu: str, features: str) -> llvm.TargetMachine:
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)


_compiler = functools.cache(_target_machine)


def _machine_code(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> bytes:
    """Compile a module. The only optimisation moves small working arrays into registers."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


def aligned(*shape: int) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line, so no register straddles two."""
    size = math.prod(shape)
    memory = np.empty(size + LANES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8 % LANES
    return memory[start : start + size].reshape(shape)


def address(argument: np.ndarray | Kernel | int) -> int:
    """Return the address of an array's data or of a kernel's code. An integer stays as it is."""
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data
    return argument.address if isinstance(argument, Kernel) else argument
