"""A Run is a result made ready for wording and drawing."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import casadi as ca
import numpy as np

from epiplan.engine import forcing_values
from epiplan.model import Model, build_model
from epiplan.outcomes.constraints import ChanceResult, ConstraintResult
from epiplan.outcomes.outcome import Numerics
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import OBJECTIVE, Words
from epiplan.problem import Element
from epiplan.reporting.charts.panel import Line, Panel, nth_line

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]
Names = list[str] | None  # A figure is asked for these variables. None gives the usual ones.
_DEPTH = 256  # Expressions are compared this deep, which is enough for a sum over the groups.
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Cap:
    """A Cap is a limit that bears directly on an output, and so can be drawn on its trajectory."""

    constraint: str
    variable: str
    relation: str
    times: np.ndarray
    levels: np.ndarray  # There is one for each time.
    on_mean: bool


class Run:
    """A Run gives every topic a result's problem, outcome and tables, and the words for them."""

    # In a figure of several results, each has a label, and a place that picks its colour.
    label = ""
    place = 0
    is_overlaid = False  # A result that is drawn alone can have a label too.

    def __init__(self, record: Record) -> None:
        self.record, self.problem, self.outcome = record, record.problem, record._outcome
        self.tables, self.words = record._tables, Words(record.problem)
        self._parts: dict[tuple[str, str], dict[str, Columns]] = {}
        outcome, objective = self.outcome, self.problem.objective
        self.subject = "rule" if outcome.policy else "plan"
        self.maximises = bool(objective and objective.maximize)
        self.is_fit = outcome.command in ("fit", "forecast", "backtest") or bool(outcome.sampler)
        self.chances = {k: x for k, x in outcome.constraints.items() if isinstance(x, ChanceResult)}
        # The limits are ordered by their verdicts, and then by how near they come to their bounds.
        self.worst_first = sorted(outcome.constraints, key=lambda k: _rank(outcome.constraints[k]))
        self.plan = columns_of(self.tables["plan"]) if "plan" in self.tables else {}

    def labelled(self, label: str, place: int, is_overlaid: bool = True) -> Run:
        """Return a copy that draws itself under a label, by default as one of several results."""
        run = copy.copy(self)
        run.label, run.place, run.is_overlaid = label, place, is_overlaid
        return run

    def parts(self, table: str, key: str, names: Names = None) -> dict[str, Columns]:
        """Return a table's columns for each value of its column `key`, or for those in `names`."""
        if (table, key) not in self._parts and table in self.tables:
            frame = self.tables[table]
            # The name of a series takes in its group, as in `cases[Ohio]`.
            for name in {x.name for x in self.problem.axes if key in ("series", "target")}:
                if name in frame:
                    labels = frame[name].fillna("").astype(str)
                    named = frame[key].where(labels == "", frame[key] + "[" + labels + "]")
                    frame = frame.drop(columns=name).assign(**{key: named})
            self._parts[table, key] = split(frame, key)
        parts = self._parts.get((table, key), {})
        return (
            {name: parts[name] for name in names if name in parts} if names is not None else parts
        )

    def in_brief(self, named: Mapping[str, _Item] | None) -> dict[str, _Item]:
        """Return the items that a summary tells. Of many regions, it tells only the total."""
        totals = {x.total for x in self.problem.data.values()}
        regions = {x.group for x in self.problem.data.values() if x.group}
        is_few = len(regions) <= 6 and not self.outcome.regions
        return {k: x for k, x in (named or {}).items() if is_few or {*groups_of(k)} <= totals}

    def panel(self, key: str, detail: str = "") -> Panel:
        """Return an empty chart of a named quantity over time, titled and scaled by its label."""
        share = "y" if self.words.is_share(key) else ""
        title, tiers = self.words.title(key, detail), self.words.tiers(key)
        return Panel(title, time=self.problem.time, percent=share, named=tiers, key=key)

    def line(self, x: np.ndarray, y: np.ndarray, label: str = "", **style: Any) -> Line:
        """Return a line in this result's colour. Among several results, it has their label."""
        return nth_line(self.place, x, y, self.label or label, **style)

    def cost(self, value: float | None, digits: int = 4) -> str:
        """Write a value of the objective with its unit, or return an empty text for None."""
        return "" if value is None else self.words.amount(OBJECTIVE, value, digits)

    def allowed_risk(self, name: str) -> float:
        """Return the risk that a limit allows, or NaN if it is no chance constraint."""
        return self.chances[name].allowed_risk if name in self.chances else np.nan

    def quantity_of(self, name: str) -> str:
        """Return the key in whose unit a limit is measured: the output that it caps, or its own."""
        capped = [cap.variable for cap in self.caps if cap.constraint == name]
        return capped[0] if len(capped) == 1 and not self.words.unit(name) else name

    @property
    def cost_name(self) -> str:
        """Return the objective's name, as a heading."""
        if self.words.is_labelled(OBJECTIVE):
            return self.words.opening(OBJECTIVE)
        return "Objective" if self.maximises else "Cost"

    @property
    def verb(self) -> str:
        """Return the verb that leads to a value of the objective."""
        return "achieves" if self.maximises else "costs"

    @property
    def series(self) -> dict[str, Columns]:
        """Return the trajectories, by output."""
        return self.parts("trajectories", "variable")

    @property
    def is_uncertain(self) -> bool:
        """Return whether more than one epidemic was simulated."""
        used = self.outcome.numerics or Numerics()
        return any((count or 1) > 1 for count in (used.band_samples, used.nodes, used.samples))

    @property
    def grouping(self) -> str:
        """Return the name of the problem's grouping, such as `age`."""
        return self.words.name(self.problem.groups.name) if self.problem.groups else "group"

    @cached_property
    def model(self) -> Model:
        """Return the problem's model, which is slow to build if it is large."""
        return build_model(self.problem)

    @cached_property
    def rests(self) -> defaultdict[str, float]:
        """Return the value that means no action, for each column of the plan."""
        is_given = any(spec.rest is not None for spec in self.problem.controls.values())
        return defaultdict(float, {x.name: x.rest for x in self.model.controls} if is_given else {})

    @cached_property
    def caps(self) -> list[Cap]:
        """Return the limits that can be drawn on an output."""
        return caps_of(self.model) if self.outcome.constraints and self.series else []

    @cached_property
    def focus(self) -> list[str]:
        """Return the outputs that change over time, with those that the problem is about first."""
        problem = self.problem
        asked = [spec.require for spec in problem.constraints.values()]
        asked += [spec.observes for spec in problem.data.values()]
        asked += [spec.perception for spec in problem.feedback.values()]
        asked += [problem.objective.expression] if problem.objective else []
        asked += [spec.of for spec in problem.outcomes.values()]
        asked += [spec.observes for spec in problem.signals.values()]
        worst = [members[0] for members in families(self.worst_first).values()]
        names = [cap.variable for name in worst for cap in self.caps if cap.constraint == name]
        names += [node.name for source in asked for node in source.names]
        # A flow has no trajectory, so the compartment that it fills stands for it.
        flows = [problem.flows[name] for name in names if name in problem.flows and not self.is_fit]
        names += [flow.target for flow in flows if flow.target]
        names += [name for name in self.series if not groups_of(name)]
        return [
            x for x in dict.fromkeys(names) if x in self.series and self.series[x]["time"].size > 1
        ]


def _rank(report: ConstraintResult) -> tuple[int, float]:
    """Return a key that is smaller for a limit which matters more to the reader."""
    rank = -list(Verdict).index(report.verdict)
    if isinstance(report, ChanceResult):
        return rank, 1 - report.risk / (report.allowed_risk or 1)
    if np.isnan(report.value - report.bound):
        return rank, -np.inf
    gap = abs(report.value - report.bound) / (abs(report.bound) or 1)
    # Among limits that are kept, a risk matters more than a supply that is used up.
    return rank, 1 + gap if report.holds else -gap


def caps_of(model: Model) -> list[Cap]:
    """Return each side of a limit that is an output, if the other side is known beforehand."""
    means = {s.symbol.element_hash(): s.argument for s in model.statistics if s.kind == "mean"}
    peaks = {peak.symbol.element_hash(): peak.argument for peak in model.peaks}
    comparisons: list = [(limit, x) for limit in model.chance_constraints for x in limit.events]
    comparisons += [(limit, limit) for limit in model.constraints]
    found, outputs = [], defaultdict(list)
    for output in model.outputs:
        outputs[_root(model.outputs[output])].append(output)
    for limit, x in comparisons:
        left, on_mean = means.get(x.left.element_hash(), x.left), x is limit
        # A cap on a sample's peak caps it at all times. That fails for a mean of many peaks.
        if x.relation == "<=" and not (on_mean and model.inputs.dimension):
            left = peaks.get(left.element_hash(), left)
        same = (k for k in outputs[_root(left)] if ca.is_equal(model.outputs[k], left, _DEPTH))
        times = np.unique(model.grid.clip(*limit.during))
        if (name := next(same, None)) and (levels := _known(model, x.right, times)) is not None:
            found.append(Cap(limit.name, name, x.relation, times, levels, on_mean))
    return found


def _root(expression: ca.SX) -> int:
    """Return a key that equal expressions share, which saves comparing every pair."""
    return expression.element_hash() if expression.is_symbolic() else expression.op()


def _known(model: Model, expression: ca.SX, times: np.ndarray) -> np.ndarray | None:
    """Return an expression's values, unless they depend on the epidemic or the plan."""
    clock = ca.vertcat(model.time, *(forcing.symbol for forcing in model.forcings))
    function = ca.Function("bound", [clock, model.constants], [expression], {"allow_free": True})
    if function.has_free():
        return None
    rows = [times, *(forcing_values(forcing, times, times) for forcing in model.forcings)]
    return np.array(function(np.array(rows), model.constant_values)).ravel()


def columns_of(frame: pd.DataFrame) -> Columns:
    """Return a table's columns as arrays, without its dates."""
    return {name: frame[name].to_numpy() for name in frame.columns if name != "date"}


def split(frame: pd.DataFrame, key: str) -> dict[str, Columns]:
    """Return a table's other columns for each value of the column `key`, in the table's order."""
    columns, rows = columns_of(frame), frame.groupby(key, sort=False).indices
    return {
        str(name): {column: x[rows[name]] for column, x in columns.items() if column != key}
        for name in sorted(rows, key=lambda name: rows[name][0])
    }


def families(names: Iterable[str], chosen: Names = None) -> dict[str, list[str]]:
    """Gather `v[young]` and `v[old]` under `v`. `chosen` picks whole families or single members."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(Element.of(name).variable, []).append(name)
    known = {name: [name] for members in found.values() for name in members} | found
    return {name: known[name] for name in chosen or found if name in known}


def groups_of(name: str) -> tuple[str, ...]:
    """Return `("old",)` for `v[old]`, and nothing for a name with no group."""
    return Element.of(name).groups
