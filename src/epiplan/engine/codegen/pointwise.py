"""Any expression compiled for evaluation at many samples at once, with no time stepping."""

from __future__ import annotations

import casadi as ca
import numpy as np

from epiplan.engine.codegen.blocks import as_lanes
from epiplan.engine.codegen.builder import LANES, Builder
from epiplan.engine.codegen.native import Kernel, address, aligned, kept_kernel
from epiplan.engine.codegen.translate import emit


class Pointwise:
    """Evaluates `results` from symbols that vary by sample and symbols that all share."""

    def __init__(self, varying: ca.SX, shared: ca.SX, results: ca.SX) -> None:
        self._shapes = varying.numel(), shared.numel()
        self._results = results.numel()
        form = ca.Function("pointwise", [varying, shared], [results]).serialize()
        self._kernel = kept_kernel((Pointwise, form), lambda: self._write(varying, shared, results))

    @staticmethod
    def _write(varying: ca.SX, shared: ca.SX, results: ca.SX) -> Kernel:
        code = Builder("pointwise")
        stride = code.integer("stride")
        common = code.view(code.pointer("shared"), shared.numel(), vector=False)
        with code.loop(0, stride, LANES) as first:
            own = code.read_all(code.at(code.pointer("varying"), first), varying.numel(), stride)
            (values,) = emit(code, [(varying, own), (shared, common)], [results])
            code.write_all(values, code.at(code.pointer("results"), first), stride)
        return Kernel(code)

    def __call__(self, varying: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """Return (results, samples), from arrays shaped (symbols, samples) and (symbols,)."""
        if (len(varying), len(shared)) != self._shapes:
            raise ValueError(f"expected {self._shapes} values, not {len(varying), len(shared)}")
        count = varying.shape[1]
        padded = as_lanes(varying, *varying.shape)
        stride = padded.shape[1]
        results = aligned(self._results, stride)
        shared = np.ascontiguousarray(shared, float)
        arrays = {"varying": padded, "shared": shared, "results": results}
        self._kernel({name: address(a) for name, a in arrays.items()} | {"stride": stride})
        return results[:, :count]
