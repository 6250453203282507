"""This module runs IPOPT quietly, and so that Ctrl-C and time limits stop it cleanly.

It is a filter line-search interior-point method with a restoration phase (Waechter and Biegler,
doi:10.1007/s10107-004-0559-y). The options' names are its own.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from epiplan.nlp.problem import Iterate, Monitor, Termination

_QUIET = {"print_level": 0, "sb": "yes", "option_file_name": ""}
_TERMINATIONS = {
    "Solve_Succeeded": Termination.CONVERGED,
    "Solved_To_Acceptable_Level": Termination.CONVERGED,
    "Feasible_Point_Found": Termination.CONVERGED,
    "User_Requested_Stop": Termination.INTERRUPTED,
    "Maximum_Iterations_Exceeded": Termination.ITERATION_LIMIT,
    "Infeasible_Problem_Detected": Termination.INFEASIBLE,
    "Invalid_Number_Detected": Termination.NOT_FINITE,
}


class _Function(ca.Callback):
    """This wraps a numpy function of matrices' non-zeros. It keeps any exception for later."""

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
    """Note Ctrl-C and end the next iteration, since an exception cannot cross IPOPT."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: failures.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class SparseNlp(Protocol):
    """This is like `Nlp`, but it gives each derivative as its non-zeros, column by column."""

    lower: np.ndarray
    upper: np.ndarray
    equality: np.ndarray
    jacobian_pattern: ca.Sparsity
    hessian_pattern: ca.Sparsity  # This is the upper triangle.

    def values(self, point: np.ndarray, /) -> np.ndarray:
        """Return f followed by g."""

    def gradient(self, point: np.ndarray, /) -> np.ndarray:
        """Return the dense gradient of f."""

    def jacobian(self, point: np.ndarray, /) -> np.ndarray:
        """Return the non-zeros of g's Jacobian."""

    def hessian(self, point: np.ndarray, weights: np.ndarray, /) -> np.ndarray:
        """Return the non-zeros of the upper triangle of the Hessian of weights . values."""


def _callbacks(problem: SparseNlp, failures: list[BaseException]) -> dict[str, ca.Function]:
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


@dataclass(frozen=True)
class Ipopt:
    """This is IPOPT, with its options."""

    # These are close to `InteriorPoint`'s, so that either answer can stand for the other. The first
    # is less, since the defects' residuals add up along a path.
    tol: float = 1e-8
    constr_viol_tol: float = 1e-6
    acceptable_tol: float = 1e-5
    acceptable_constr_viol_tol: float = 1e-5
    acceptable_compl_inf_tol: float = 1e-5
    acceptable_iter: int = 5
    max_iter: int = 300
    max_resto_iter: int = 25  # Past this, the feasibility problem is the better tool.
    mu_strategy: str = "adaptive"
    bound_relax_factor: float = 0.0  # The functions may be undefined outside the bounds.
    nlp_scaling_method: str = "none"  # The caller has scaled the program.

    def solve(self, problem: SparseNlp, start: np.ndarray, monitor: Monitor) -> Iterate:
        """Solve a sparse NLP from a point."""
        failures: list[BaseException] = []
        callbacks = _callbacks(problem, failures)
        unknowns, values = ca.MX.sym("x", start.size), callbacks.pop("values")
        sizes = {"x": start.size, "f": 1, "g": problem.equality.size}
        shapes = [ca.Sparsity.dense(sizes.get(n.removeprefix("lam_"), 0)) for n in ca.nlpsol_out()]
        should_stop = _Function(
            shapes, [ca.Sparsity.dense(1)], lambda *_: [bool(failures) or monitor()], failures
        )
        options = callbacks | {
            "ipopt": _QUIET | asdict(self),
            "iteration_callback": should_stop,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }
        nlp = dict(zip("xfg", (unknowns, *values(unknowns)), strict=True))
        lowest = np.where(problem.equality, 0, -np.inf)
        with _deferred_interrupt(failures):
            solver = ca.nlpsol("solver", "ipopt", nlp, options)
            found = solver(x0=start, lbx=problem.lower, ubx=problem.upper, lbg=lowest, ubg=0)
        if failures:
            raise failures[0]
        statistics = solver.stats()
        x, of_rows, of_bounds = (np.array(found[n]).ravel() for n in ("x", "lam_g", "lam_x"))
        termination = _TERMINATIONS.get(statistics["return_status"], Termination.STALLED)
        nonconvex = any(statistics.get("iterations", {}).get("regularization_size", []))
        x = np.clip(x, problem.lower, problem.upper)
        return Iterate(x, of_rows, of_bounds, termination, nonconvex)
