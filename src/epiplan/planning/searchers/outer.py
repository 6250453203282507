"""This searcher chooses the decisions that change the model, around a search for all the rest.

Each trial settles the decisions, and asks the inner search for a rough answer to what is left. The
decisions are moved without derivatives (`box.py`), and the winner is then solved in full.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import Model
from epiplan.outcomes.findings import plan_table
from epiplan.outcomes.formatting import number
from epiplan.outcomes.outcome import Numerics
from epiplan.planning.searcher import Diagnosis, Found, Request, WarmStart
from epiplan.planning.searchers.box import BoxOptions, BoxSearch
from epiplan.planning.space import Space

# A trial may be one simulation, one solve, one solve among many samples, or one search for a rule.
# The dearer and the noisier it is, the fewer are made, and the coarser is the last step.
_SIMULATED = BoxOptions(scan=32, descents=6, tolerance=1e-4, exhaustive=400)
_SOLVED = BoxOptions(scan=16, descents=2, tolerance=2e-4, exhaustive=48)
_SAMPLED = BoxOptions(scan=10, descents=2, tolerance=4e-3, exhaustive=24, sharpest=1 / 4)
_NOISY = BoxOptions(
    scan=6, descents=1, tolerance=0.04, exhaustive=12, first_tolerance=0.04, sharpest=1 / 2
)
_WORSE = 0.01  # A full solve that costs this share more than its rough trial found another optimum.


@dataclass(frozen=True, eq=False)
class _BestDecisions:
    whole: Space
    rest: Space  # This is what is left open at the best decisions.
    found: Found  # This is the inner search's answer there.
    simulated: int


@dataclass(frozen=True)
class Outer:
    """This searcher chooses the decisions, and leaves all else to `inner`."""

    inner: Callable[[Space, Request, WarmStart | None], Found]

    def accepts(self, space: Space) -> bool:
        """Return whether some open decision changes the model."""
        return bool(space.decisions)

    def search(self, space: Space, request: Request, start: WarmStart | None) -> Found:
        """Return the best decisions found. A start from elsewhere joins the points scanned."""
        trials = _Trials(self, space, request)
        memory = start.memory if start else None
        if isinstance(memory, _BestDecisions) and memory.whole is space:
            point = trials.point_of(memory.found.strategy.decisions)
            rest, found = memory.rest, self.inner(memory.rest, request, memory.found.start)
            if not (found.is_feasible and trials.adjusts):
                rest, found = trials.adjusted(point)
            proven = trials.is_exact and all(x.proven for x in trials.spaces)
            return trials.answer(rest, found, memory.simulated, proven=proven)

        box = trials.box(request if trials.is_exact else request.aside)
        known = start and space.decisions.keys() <= start.decisions.keys()
        point = box.best(trials.point_of(start.decisions) if start and known else None)
        if (trial := box.trial(point)) is None:
            raise trials.failures[0]
        found = trial
        rest, is_uncertain = trials.spaces[found], space.is_uncertain
        if not (trials.is_exact or request.rough or request.stop.reached):
            if trials.adjusts or space.has_levels or not is_uncertain:
                found = self._in_full(rest, request, trial)
            if trial.is_feasible and (found is trial or not found.is_feasible):
                rest, found = trials.adjusted(point)
        every = [x for x in box.trials.values() if x]
        return trials.answer(
            rest, found, 0, proven=box.is_exhaustive and all(x.proven for x in every)
        )

    def _in_full(self, rest: Space, request: Request, trial: Found) -> Found:
        """Solve afresh, since that tries more starts; and from the trial, if that ends worse."""
        start = replace(trial.start, memory=None)
        found = self.inner(rest, request, start if rest.has_rules else None)
        is_worse = found.cost > trial.cost + _WORSE * abs(trial.cost) or not found.is_feasible
        is_plan = rest.has_values and not rest.has_rules
        if trial.is_feasible and is_plan and (is_worse or found.unfinished):
            found = min(found, self.inner(rest, request, start), key=Found.rank)
        return found


class _Trials:
    """This makes and keeps the inner searches of one outer search."""

    def __init__(self, outer: Outer, space: Space, request: Request) -> None:
        self._inner, self._space, self._request = outer.inner, space, request
        self.spaces: dict[Found, Space] = {}
        self.failures: list[InputError] = []
        free = [control for control in space.model.controls if control.low < control.high]
        # Whether something besides the decisions can make up for a small change in a limit.
        self.adjusts = space.has_rules or any(not control.levels for control in free)
        is_uncertain = space.is_uncertain and not request.nodes
        self.options = _SAMPLED if is_uncertain else _SOLVED
        if space.has_rules or space.has_chance or (space.has_scenarios and self.adjusts):
            self.options = _NOISY
        elif not free:
            self.options = _SIMULATED
        # Whole numbers that are all tried can be proven best, but only by trials in full.
        self.is_exact = not self.adjusts and self.box(request).is_exhaustive

    def point_of(self, decisions: Mapping[str, float]) -> np.ndarray:
        return np.array([decisions[name] for name in self._space.decisions], float)

    def box(self, request: Request) -> BoxSearch:
        def objective(point: np.ndarray, near: Found | None) -> Found | None:
            values = dict(zip(self._space.decisions, point.tolist(), strict=True))
            trying = ", ".join(f"{name} = {number(x, 4)}" for name, x in values.items())
            self._request.progress(f"Trying {trying}")
            # The pathwise search is too dear to begin afresh each time.
            if self._space.has_rules or (self._space.has_scenarios and self.adjusts):
                near = near or min(self.spaces, key=Found.rank, default=None)
            try:
                rest = self._space.decided(values)
                found = self._inner(rest, request, _carried(near, rest.model) if near else None)
            except InputError as failure:  # such as a window that ends before it starts
                self.failures.append(failure)
                return None
            # Hundreds of trials must not each keep a solver alive.
            if request.rough:
                found = replace(found, memory=None, explain=None, diagnose=None)
            self.spaces[found] = rest
            return found

        return BoxSearch(
            objective, list(self._space.decisions.values()), self.options, request.stop
        )

    def adjusted(self, point: np.ndarray) -> tuple[Space, Found]:
        """Return the best that a descent from this point finds, with every trial in full."""
        box, options = self.box(self._request), self.options
        if self.is_exact:
            point = box.best(None)
        else:
            point = box.descent(point, options.first_tolerance / 2, options.tolerance)
        if (found := box.trial(point)) is None:
            raise self.failures[0]
        return self.spaces[found], found

    def answer(self, rest: Space, found: Found, earlier: int, *, proven: bool) -> Found:
        simulated = earlier + sum(x.simulated or 1 for x in self.spaces)
        numerics = found.numerics
        if not numerics.method:
            numerics = Numerics(method="global search", iterations=simulated)
        memory = _BestDecisions(self._space, rest, found, simulated)
        return replace(
            found,
            numerics=numerics,
            simulated=simulated,
            proven=proven,
            memory=memory,
            diagnose=partial(self._diagnosis, found),
        )

    def _diagnosis(self, found: Found) -> Diagnosis | None:
        """Return the inner diagnosis, if it names bounds. Otherwise the decisions are to blame."""
        inner = found.diagnose() if found.diagnose else None
        if not (inner and inner.infeasibility.bounds):
            return None
        values = found.strategy.decisions
        chosen = listed([f"{name} = {number(values[name], 4)}" for name in self._space.decisions])
        message = (
            f"{inner.infeasibility.message} This is with {chosen}, which came closest, so wider "
            "bounds on the decisions may also help."
        )
        return replace(inner, infeasibility=replace(inner.infeasibility, message=message))


def _carried(near: Found, model: Model) -> WarmStart:
    """Return a trial as a start, with each control's plan stretched to its new window."""
    old, middles = near.strategy.model, (model.grid[:-1] + model.grid[1:]) / 2
    plan = np.empty((middles.size, len(model.controls)))
    for k, (before, after) in enumerate(zip(old.controls, model.controls, strict=True)):
        windows = after.during or model.grid[[0, -1]], before.during or old.grid[[0, -1]]
        rows = np.searchsorted(old.grid, np.interp(middles, *windows)) - 1
        plan[:, k] = near.strategy.plan[np.clip(rows, 0, old.grid.size - 2), k]
    return replace(near.start, table=plan_table(model, plan), memory=None)
