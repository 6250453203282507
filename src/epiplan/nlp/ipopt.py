"""Run IPOPT quietly, and so that Ctrl-C and time limits stop it cleanly."""

from __future__ import annotations

import itertools
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import casadi as ca
import numpy as np

from epiplan.nlp.dense import Dense, Iterate, Monitor

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    "constr_viol_tol": 1e-6,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-5,
    "acceptable_compl_inf_tol": 1e-5,
    "acceptable_iter": 5,
    "max_iter": 300,
    "max_resto_iter": 25,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "option_file_name": "",
}


class _Function(ca.Callback):
    """A numpy function of matrices' non-zeros. An exception is kept for after the solve."""

    def __init__(
        self,
        inputs: Sequence[ca.Sparsity],
        outputs: Sequence[ca.Sparsity],
        function: Callable[..., Sequence[Any]],
        failures: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._function, self._failures = function, failures
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        arrays = [np.frombuffer(a).copy() if a else np.empty(0) for a in arguments]
        values: Sequence[Any] = [np.nan] * len(results)
        try:
            values = self._function(*arrays)
        except BaseException as failure:
            self._failures.append(failure)
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0


@contextmanager
def _deferred_interrupt(failures: list[BaseException]) -> Iterator[None]:
    """An exception cannot cross IPOPT, so Ctrl-C is noted and ends the next iteration."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: failures.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Sparse(Protocol):
    """Like `Dense`, with each derivative given as its non-zeros, column by column."""

    lower: np.ndarray
    upper: np.ndarray
    equality: np.ndarray
    jacobian_pattern: ca.Sparsity
    hessian_pattern: ca.Sparsity  # the upper triangle

    def values(self, point: np.ndarray, /) -> np.ndarray: ...

    def gradient(self, point: np.ndarray, /) -> np.ndarray: ...

    def jacobian(self, point: np.ndarray, /) -> np.ndarray: ...

    def hessian(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray: ...


def _callbacks(problem: Sparse, failures: list[BaseException]) -> dict[str, ca.Function]:
    sizes = (problem.lower.size, 0, 1, problem.equality.size)
    x, p, f, g = (ca.Sparsity.dense(size) for size in sizes)

    def values(point: np.ndarray) -> list[np.ndarray]:
        return np.split(problem.values(point), [1])

    def gradient(point: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [values(point)[0], problem.gradient(point)]

    def jacobian(point: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [values(point)[1], problem.jacobian(point)]

    def hessian(point: np.ndarray, _: np.ndarray, *weights: np.ndarray) -> list[np.ndarray]:
        return [problem.hessian(point, np.concatenate(weights))]

    return {
        "values": _Function([x], [f, g], values, failures),
        "grad_f": _Function([x, p], [f, x], gradient, failures),
        "jac_g": _Function([x, p], [g, problem.jacobian_pattern], jacobian, failures),
        "hess_lag": _Function([x, p, f, g], [problem.hessian_pattern], hessian, failures),
    }


def run_ipopt(problem: Sparse, start: Iterate, monitor: Monitor, **tuning: Any) -> Iterate:
    failures: list[BaseException] = []
    callbacks = _callbacks(problem, failures)
    values = callbacks.pop("values")
    unknowns = ca.MX.sym("x", start.point.size)
    sizes = {"x": start.point.size, "f": 1, "g": problem.equality.size}
    shapes = [ca.Sparsity.dense(sizes.get(n.removeprefix("lam_"), 0)) for n in ca.nlpsol_out()]
    iterations = itertools.count()

    def should_stop(*_: np.ndarray) -> list[bool]:
        return [bool(failures) or monitor(next(iterations))]

    options = callbacks | {
        "ipopt": _OPTIONS | tuning,
        "iteration_callback": _Function(shapes, [ca.Sparsity.dense(1)], should_stop, failures),
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    nlp = dict(zip("xfg", (unknowns, *values(unknowns)), strict=True))
    lowest = np.where(problem.equality, 0, -np.inf)
    with _deferred_interrupt(failures):
        solver = ca.nlpsol("solver", "ipopt", nlp, options)
        found = solver(x0=start.point, lbx=problem.lower, ubx=problem.upper, lbg=lowest, ubg=0)
    if failures:
        raise failures[0]
    statistics = solver.stats()
    corrections = statistics.get("iterations", {}).get("regularization_size", [])
    point, multipliers, of_bounds = (np.array(found[n]).ravel() for n in ("x", "lam_g", "lam_x"))
    return Iterate(
        np.clip(point, problem.lower, problem.upper),
        multipliers,
        of_bounds,
        converged=bool(statistics["success"]),
        iterations=statistics["iter_count"],
        nonconvex=int(np.count_nonzero(corrections)),
        message=statistics["return_status"].replace("_", " ").lower(),
    )


class _AsSparse:
    def __init__(self, problem: Dense) -> None:
        self._problem, self.values = problem, problem.values
        self.lower, self.upper, self.equality = problem.lower, problem.upper, problem.equality
        self._pattern = problem.pattern.T
        starts = np.append(0, np.cumsum(self._pattern.sum(axis=1))).tolist()
        rows = np.nonzero(self._pattern)[1].tolist()
        self.jacobian_pattern = ca.Sparsity(self.equality.size, problem.size, starts, rows)
        self.hessian_pattern = ca.Sparsity.upper(problem.size)

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self._problem.jacobian(point)[0]

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self._problem.jacobian(point)[1:].T[self._pattern]

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._problem.hessian(point, weights)[np.tri(point.size, dtype=bool)]


def solve_with_ipopt(problem: Dense, start: Iterate, monitor: Monitor) -> Iterate:
    # The matrix is dense, so the cheapest ordering will do.
    tuning = {"mumps_pivot_order": 0, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
    return run_ipopt(_AsSparse(problem), start, monitor, **tuning)
