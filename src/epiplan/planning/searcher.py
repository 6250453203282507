"""This module declares what the driver asks of a search, and what a search gives back.

A searcher says which spaces it accepts, and searches one. The driver in `optimise.py` does the
rest. Whenever it wants a lower risk, another limit or more times checked, it calls `search` again
with a changed `Request`, and with the last answer as the start.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from epiplan.analysis.policy_paths import mean_levels
from epiplan.model import Model
from epiplan.outcomes.constraints import Shortfall
from epiplan.outcomes.findings import Findings, Progress, Table, plan_table, silent
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Infeasibility
from epiplan.planning.budget import FEASIBLE, Stop
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.nonnegative import with_nonnegative
from epiplan.planning.rules.sums import levels_of, rule_section
from epiplan.planning.space import Space
from epiplan.policies.assembly import Assembly, model_with_policy
from epiplan.problem import SAME_TIME, Problem, SolverSettings
from epiplan.problem.plain import plain
from epiplan.uncertainty import Rule

COST_DIGITS = 10  # Costs that agree to so many digits are equal, since the rest is rounding.

# A listener takes a plan that a search has reached but not verified, and that plan's objective.
OnDraft = Callable[[Table, float], None]


@dataclass(frozen=True, eq=False)
class Request:
    """A Request says how hard a search should work, who listens to it, and what it must keep."""

    settings: SolverSettings
    stop: Stop
    progress: Progress = silent
    on_draft: OnDraft | None = None
    # The answer is only compared with others, so it need be right only to about 1%. It is measured
    # on an eighth of the samples, and gets no last stage, further starts or calming.
    rough: bool = False
    effort: float = 1.0  # The search for a rule takes this share of its usual samples.
    constant: bool = False  # Each control takes one value throughout.
    nodes: Rule | None = None  # These nodes are taken for all the uncertainty there is.
    # The usual aim for each risk is multiplied by its factor. Each key is made by `aim_key`.
    risk_factors: Mapping[str, float] = field(default_factory=dict)
    nonnegative: tuple[str, ...] = ()  # These compartments must be kept from going below zero.
    # The limits must hold at these times, besides those of the grid.
    checked_times: tuple[float, ...] = ()
    waived: frozenset[str] = frozenset()  # The limits of these scenarios need not hold.

    def checked(self, model: Model) -> Model:
        """Return the model with the implied limits, on the grid at which limits must hold."""
        grid, times = model.grid, np.array(self.checked_times)
        times = times[(times > grid[0]) & (times < grid[-1])]
        after = np.searchsorted(grid, times)
        apart = np.minimum(grid[after] - times, times - grid[after - 1]) > SAME_TIME * np.ptp(grid)
        model = with_nonnegative(model, self.nonnegative)
        return replace(model, grid=np.union1d(grid, times[apart])) if apart.any() else model

    @property
    def aside(self) -> Request:
        """Return the same request for a rough search that nobody watches."""
        return replace(self, rough=True, progress=silent, on_draft=None)


@dataclass(frozen=True, eq=False)
class Strategy:
    """A Strategy has decisions, rules and a plan with nothing left open, so it can be simulated."""

    problem: Problem  # Each of its decisions has a value, and each of its rules is written out.
    model: Model  # This is built from that problem, with its policy in force.
    # This is shaped (intervals, controls). A rule overrides the columns that it steers.
    plan: np.ndarray

    @cached_property
    def table(self) -> Table:
        """Return the plan as in plan.csv. Under a rule it holds the mean levels."""
        model, plan = self.model, self.plan
        if model.policy:
            plan = mean_levels(model, plan, self.problem.solver.seed)
        return plan_table(model, plan)

    @property
    def decisions(self) -> dict[str, float]:
        """Return the value of each decision, by name."""
        return {name: spec.current for name, spec in self.problem.decisions.items()}

    @property
    def rules(self) -> Mapping[str, Any]:
        """Return the problem's [policy] section as plain data."""
        return dict(plain(self.problem.sections.get("policy", {})))

    def as_rule(self, asked: Problem) -> Strategy:
        """Return this fixed plan as a policy for the problem `asked`, whose rules read nothing."""
        values = {name: x for name, x in self.decisions.items() if name in asked.decisions}
        problem = asked.decided(values)
        problem = problem.set(baselines(problem, self.plan, problem.controls))
        return Strategy(problem, model_with_policy(problem), self.plan)

    def as_plan(self, space: Space) -> Strategy:
        """Return this policy, whose rules read nothing, as a fixed plan of that space."""
        plan, variables = WarmStart(self.table).plan(space.model), space.variables
        assert plan is not None
        return Strategy(space.problem, space.model, variables.plan(variables.nearest(plan)))

    def is_same(self, other: Strategy) -> bool:
        """Return whether the two would act alike in every epidemic."""
        is_alike = (self.decisions, self.rules) == (other.decisions, other.rules)
        return is_alike and np.array_equal(self.plan, other.plan)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A WarmStart is an earlier answer, perhaps to another problem. A search takes what fits."""

    table: Table = field(default_factory=dict)  # This has the columns of plan.csv.
    decisions: Mapping[str, float] = field(default_factory=dict)
    rules: Mapping[str, Any] = field(default_factory=dict)  # This is a [policy] section.
    memory: object = None  # This is the answer's `Found.memory`.

    def plan(self, model: Model) -> np.ndarray | None:
        """Return the plan on the model's grid, or None if it lacks one of the model's controls."""
        if not (model.controls and all(control.name in self.table for control in model.controls)):
            return None
        columns = np.column_stack([self.table[control.name] for control in model.controls])
        return regridded(columns, np.asarray(self.table["time"]), model.grid)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A Diagnosis says why no plan keeps the limits, and holds the plan that comes closest."""

    infeasibility: Infeasibility
    by_limit: Mapping[str, Shortfall]
    plan: np.ndarray


@dataclass(frozen=True, eq=False)
class Found:
    """This is the best strategy that a search found. Only the first three fields are required."""

    strategy: Strategy
    cost: float  # This is the objective, with its sign changed if it is maximised.
    # Each is a share of its limit's bound, and positive if that is broken.
    margins: Mapping[str, float]
    numerics: Numerics = field(default_factory=Numerics)
    unfinished: str | None = None  # This says why the search did not converge.
    # A global search says how many choices it simulated, and whether none can be better.
    simulated: int | None = None
    proven: bool = False
    refinement: int = 0  # The search refined the cubature rule so many times.
    binding: frozenset[str] = frozenset()  # These limits are known to be at their bounds.
    memory: object = None  # This lets the same searcher go on from here with little work.
    # A search may add to a verified outcome, and may say why there is no plan, in ways of its own.
    explain: Callable[[Outcome], Findings] | None = None
    diagnose: Callable[[], Diagnosis | None] | None = None

    @property
    def excess(self) -> float:
        """Return the largest margin, which is positive if some limit is broken."""
        return max(self.margins.values(), default=-1.0)

    @property
    def is_feasible(self) -> bool:
        """Return whether the strategy keeps the limits, as far as the search can tell."""
        return self.excess <= FEASIBLE and bool(np.isfinite(self.cost))

    @property
    def start(self) -> WarmStart:
        """Return this answer as the start of another search."""
        strategy = self.strategy
        table = {} if strategy.model.policy else strategy.table
        return WarmStart(table, strategy.decisions, strategy.rules, self.memory)

    def rank(self) -> tuple[int, float, float]:
        """Return a key that sorts the best first. Of two equal costs, more room is better."""
        if self.is_feasible:
            return 0, float(f"{self.cost:.{COST_DIGITS}g}"), self.excess
        return 1, self.excess if np.isfinite(self.cost) else np.inf, self.cost


class Searcher(Protocol):
    """A Searcher is a method of search. Any module with these two functions is one."""

    def accepts(self, space: Space) -> bool:
        """Return whether this method can choose all that the space leaves open."""

    def search(self, space: Space, request: Request, start: WarmStart | None) -> Found:
        """Return the best strategy found, even if it breaks a limit or the time ran out."""


def baselines(problem: Problem, plan: np.ndarray, names: Iterable[str]) -> dict[str, Any]:
    """Return the changes to [policy] that make the named controls follow a plan in any epidemic."""
    assembly, changes = Assembly(problem), {}
    model = assembly.model
    for name in names:
        levels = []
        for control in assembly.elements(name):
            own = levels_of(plan, model.grid, assembly.periods(control)[0])
            levels.append(own[:, model.controls.index(control)].tolist())
        changes[f"policy.{name}"] = rule_section(["0"] * len(levels), levels)
    return changes


def objective_of(model: Model, cost: float) -> float:
    """Return the objective that a cost stands for. The same function turns one into a cost."""
    return -cost if model.objective and model.objective.maximize else cost
