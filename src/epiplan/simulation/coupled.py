"""Epidemics that share a control, which is set at each instant from all of them.

    x_i' = f(x_i, u, p_i),    u = k(x_1, ..., x_n)

No sample can be stepped apart from the others, as the engine's kernels would. So they are one
large system for scipy: LSODA, or RK45 where a dense Jacobian would be too large.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_MOST_EVALUATIONS = 100_000
_LARGEST_STIFF = 400  # unknowns
_NEGLIGIBLE = 1e-14  # of a state's size, below which its error is not relative


class Breakdown(ArithmeticError):
    """The rates are undefined, or too fast to follow, at `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(f"no solution past time {time:g}")
        self.time = time


def coupled_path(
    rate: Callable[[float, np.ndarray], np.ndarray],
    span: tuple[float, float],
    start: np.ndarray,
    tolerance: float,
    longest_step: float,
) -> Callable[[float], np.ndarray]:
    """Return the solution as a function of time, shaped like `start`: (states, epidemics)."""
    from scipy.integrate import solve_ivp

    evaluations, first = 0, span[0]

    # Time counts from the span's start, or the steps of an event's pulse are lost in rounding.
    def flat(elapsed: float, values: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        found = rate(first + elapsed, values.reshape(start.shape)).ravel()
        if evaluations > _MOST_EVALUATIONS or (evaluations == 1 and not np.isfinite(found).all()):
            raise Breakdown(first + elapsed)
        return found

    # Each state has its own units. One that is still empty gets the smallest of the others'.
    sizes = np.abs(start).max(axis=1)
    sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))
    with np.errstate(all="ignore"):
        solution = solve_ivp(
            flat,
            (0.0, span[1] - first),
            start.ravel(),
            "LSODA" if start.size <= _LARGEST_STIFF else "RK45",
            dense_output=True,
            rtol=tolerance,
            atol=np.repeat(_NEGLIGIBLE * sizes, start.shape[1]),
            max_step=longest_step,
        )
    finite = np.isfinite(solution.y).all(axis=0)
    if not solution.success or not finite.all():
        raise Breakdown(first + solution.t[finite][-1])
    return lambda time: solution.sol(time - first).reshape(start.shape)
