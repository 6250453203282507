"""Compiled kernels, kept for the life of the process."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from epiplan.engine.codegen.native import Kernel

# Enough for every system of one solve. The least recently used goes first.
_KEPT_KERNELS = 64
_kernels: OrderedDict[Hashable, Kernel] = OrderedDict()
_lock = threading.RLock()


def kept_kernel(key: Hashable, write: Callable[[], Kernel]) -> Kernel:
    """The kernel last written under this key, or a new one. Hold on to it while it is in use."""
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
