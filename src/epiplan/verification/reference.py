"""This module integrates epidemics for the audit by CVODES, straight from the model's expressions.

Nothing of the engine is used here: the method is Adams' or, for a stiff model, BDF, with its own
error control (Hindmarsh et al., 2005, doi:10.1145/1089014.1089020). It starts afresh in each
*span* of time, within which each control is constant and each forcing is a line. A peak is only
bracketed: it lies between the largest reading and that plus half the change between readings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from epiplan.model import Forcing, Model, symbols_of
from epiplan.model.symbols import column

# These lie a thousand times or more below the audit's tolerance. Each state is divided by its size
# at the start, so that they hold in any units.
_RELATIVE_ERROR = 1e-7
_ABSOLUTE_ERROR = 1e-10
_MOST_STEPS = 20_000  # CVODES gives up after this many between two readings.
# Above this many states, forming a Jacobian costs more than it saves.
_MOST_STIFF_STATES = 60
# The work is estimated from this many evaluations of the rates in each grid interval, each with an
# overhead of that many operations. They decide only how much is audited.
_EVALUATIONS = 40
_OVERHEAD = 1000
_MOST_JOINED = 7  # A span joins at most this many grid intervals, which is a week of days.
_ROUNDING = 1e-12  # Times within this share of the horizon are the same.


def forcings_at(forcings: Sequence[Forcing], times: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return the values, shaped (forcings, times). A forcing that steps is read at `within`."""
    rows = [
        np.interp(times, x.times, x.values)
        if x.between == "linear"
        else np.r_[x.values[0], x.values][np.searchsorted(x.times, within, side="right")]
        for x in forcings
    ]
    return np.reshape(rows, (len(forcings), times.size))


def at_each(function: ca.Function, points: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Evaluate a function of a point and of shared numbers at each column of `points`."""
    count = points.shape[1]
    buffer, evaluate = function.map("each", "serial", count, [1], []).buffer()
    arrays = [points.T.flatten(), numbers.copy()]
    values = np.empty((count, function.numel_out(0)))
    for index, array in enumerate(arrays):
        if array.size:
            buffer.set_arg(index, array.data)
    if values.size:
        buffer.set_res(0, values.reshape(-1).data)
        evaluate()
    return values.T


class Reference:
    """A Reference reads sample expressions under a plan, on both sides of each grid interval."""

    def __init__(
        self,
        model: Model,
        plan: np.ndarray,
        expressions: Sequence[ca.SX],
        readings: int,
        *,
        stiff: bool,
    ) -> None:
        """Prepare to look at peaks, and rates that read the time, `readings` times or more."""
        self.stiff = stiff
        self.model, self.expressions, grid = model, column(expressions), model.grid
        self.states, self.peaks = column(symbols_of(model.states)), column(symbols_of(model.peaks))
        self.fixed = column([model.input_symbols, model.constants])
        self.clock = column([model.time, *symbols_of(model.forcings, model.controls)])
        self.rates = column(state.rate for state in model.states)
        # The total of a peak cannot be integrated here, so whatever reads it is left out.
        self.unknown = _following(self.rates, self.states, self.peaks)
        self.rates[np.flatnonzero(self.unknown).tolist()] = 0

        breaks = np.concatenate([[], *(x.times for x in model.forcings)]).clip(grid[0], grid[-1])
        rounding = _ROUNDING * (grid[-1] - grid[0])
        apart = np.abs(breaks - grid[np.searchsorted(grid, breaks - rounding)]) > rounding
        joined = 1 if breaks.size else _joinable(grid, plan)
        self.edges = np.union1d([*grid[::joined], grid[-1]], breaks[apart])
        middles = self.edges[:-1] + np.diff(self.edges) / 2
        controls = plan[np.searchsorted(grid, middles).clip(1) - 1].T
        self.opening, self.closing = (
            np.vstack([times, forcings_at(model.forcings, times, middles), controls])
            for times in (self.edges[:-1], self.edges[1:])
        )
        self.reads_time = ca.depends_on(self.rates, model.time)
        wanted = readings / middles.size if model.peaks or self.reads_time else 1
        # Each grid time is among the readings, in a shorter last span too.
        unit = math.lcm(joined, len(plan) % joined or joined)
        self.parts = unit * math.ceil(wanted / unit)
        # About this many arithmetic operations take one sample across one span.
        self.work = (_EVALUATIONS * joined + self.parts) * (ca.n_nodes(self.rates) + _OVERHEAD)

    def __call__(self, samples: np.ndarray, spans: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the values over the first `spans`, and how far unseen peaks could move them.

        Each is shaped (endpoints, expressions, samples). A failure raises a RuntimeError.
        """
        model, count = self.model, self.parts + 1
        numbers = np.vstack([samples, np.tile(model.constant_values[:, None], samples.shape[1])])
        initial = column(state.initial for state in model.states)
        starts = ca.Function("start", [self.fixed], [initial]).map(len(numbers.T))(numbers).full()
        opening, closing = self.opening[:, :spans], self.closing[:, :spans]
        clocks = opening[..., None] + (closing - opening)[..., None] * np.linspace(0, 1, count)
        sizes = self._sizes(starts[:, 0], numbers[:, 0])
        integrate = self._integrator(sizes).mapaccum(spans)

        # Find the reading that lies at each side of each grid interval.
        sides = np.column_stack([model.grid[:-1], model.grid[1:]])
        after = self.edges.searchsorted(sides[:, 0], "right"), self.edges.searchsorted(sides[:, 1])
        span = np.column_stack(after) - 1
        shares = (sides - self.edges[span]) / np.diff(self.edges)[span]
        endpoints = (count * span + np.rint(shares * self.parts).astype(int)).ravel()
        endpoints = endpoints[endpoints < count * spans]
        point = column([self.clock, self.states, self.peaks])
        arguments = column(peak.argument for peak in model.peaks)
        rising = ca.Function("rising", [point, self.fixed], [arguments])
        read = ca.Function("read", [point, self.fixed], [self.expressions])
        # A peak of another peak needs one more pass, to see the one inside it.
        nested = set(ca.jacobian_sparsity(arguments, self.peaks).row()) if model.peaks else set()
        found = []
        for start, number in zip(starts.T, numbers.T, strict=True):
            path = integrate(start / sizes, opening, closing, number)[1].full() * sizes[:, None]
            path[self.unknown] = np.nan
            known = np.vstack([clocks.reshape(len(clocks), -1), path])
            low, high = np.zeros((2, len(model.peaks), known.shape[1]))
            for _ in range(1 + len(nested) if model.peaks else 0):
                seen = at_each(rising, np.vstack([known, low]), number).reshape(-1, spans, count)
                change = np.abs(np.diff(seen, prepend=seen[..., :1]))
                low, high = (
                    np.fmax.accumulate(x.reshape(low.shape), axis=1)
                    for x in (seen, seen + change / 2)
                )
            points = (np.vstack([known, x])[:, endpoints] for x in (low, high))
            found.append([at_each(read, x, number) for x in points])
        values, others = np.transpose(found, (1, 3, 2, 0))
        return values, np.abs(others - values)

    def _sizes(self, start: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return each state's size. An empty one takes what its first rate adds in a span."""
        rate = ca.Function("rate", [column([self.clock, self.states]), self.fixed], [self.rates])
        points = np.vstack([self.opening, np.tile(start[:, None], self.edges.size - 1)])
        gains = np.abs(at_each(rate, points, numbers)) * np.diff(self.edges)
        sizes = np.where(start != 0, np.abs(start), np.nan_to_num(gains, posinf=0).max(axis=1))
        return np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))

    def _integrator(self, sizes: np.ndarray) -> ca.Function:
        """Return a function that crosses one span, giving the last state and every reading."""
        share = ca.SX.sym("share")  # This is the span's own time, from 0 to 1.
        opening, closing = (ca.SX.sym(name, self.clock.numel()) for name in ("opening", "closing"))
        (rates,) = ca.substitute(
            [self.rates],
            [self.clock, self.states],
            [opening + share * (closing - opening), self.states * sizes],
        )
        equations = {"t": share, "x": self.states, "p": column([opening, closing, self.fixed])}
        equations["ode"] = rates * (closing[0] - opening[0]) / sizes
        options: dict[str, object] = {
            "reltol": _RELATIVE_ERROR,
            "abstol": _ABSOLUTE_ERROR,
            "max_num_steps": _MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            **({"max_step_size": 1 / self.parts} if self.reads_time else {}),
        }
        if not self.stiff:
            options |= {
                "linear_multistep_method": "adams",
                "nonlinear_solver_iteration": "functional",
            }
        if not self.stiff or sizes.size > _MOST_STIFF_STATES:
            options |= {"newton_scheme": "gmres", "use_preconditioner": False}
        shares = np.linspace(0, 1, self.parts + 1)[1:]
        cvodes = ca.integrator("audit", "cvodes", equations, 0.0, shares, options)
        parts = (self.states, opening, closing, self.fixed)
        start, *given = (ca.MX.sym("argument", part.numel()) for part in parts)
        later = cvodes(x0=start, p=ca.vertcat(*given))["xf"]
        return ca.Function("span", [start, *given], [later[:, -1], ca.horzcat(start, later)])


def _joinable(grid: np.ndarray, plan: np.ndarray) -> int:
    """Return how many grid intervals can make one span, since restarts cost CVODES most."""
    if np.ptp(np.diff(grid)) > _ROUNDING * np.ptp(grid):
        return 1
    changes = 1 + np.flatnonzero(np.diff(plan, axis=0).any(axis=1))
    return max(k for k in range(1, min(_MOST_JOINED, len(plan)) + 1) if not (changes % k).any())


def _following(rates: ca.SX, states: ca.SX, peaks: ca.SX) -> np.ndarray:
    """Return, for each state, whether it follows from a peak."""
    found = np.zeros(states.numel(), bool)
    while True:
        sources = column([peaks, *(states[k] for k in np.flatnonzero(found).tolist())])
        rows = ca.jacobian_sparsity(rates, sources).row() if sources.numel() else []
        if found[rows].all():
            return found
        found[rows] = True
