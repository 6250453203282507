"""A result, indexed for telling and drawing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import casadi as ca
import numpy as np

from epiplan.model import Model, build_model
from epiplan.outcomes.constraints import ChanceResult, ConstraintResult
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Verdict
from epiplan.outcomes.words import Words
from epiplan.problem import Element
from epiplan.reporting.charts.panel import Panel

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]
# Expressions are compared this deep, which matches a sum over the most groups that can be.
_DEPTH = 256
_MOST_TOLD = 6  # groups with series of their own
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Cap:
    """A limit that bears directly on an output, and so can be drawn on its trajectory."""

    constraint: str
    variable: str
    relation: str
    times: np.ndarray
    levels: np.ndarray  # one for each time
    on_mean: bool


class Run:
    """What every topic is given. `label` names the result in a figure that overlays several."""

    def __init__(self, record: Record, label: str = "") -> None:
        self.record, self.label, self.problem = record, label, record.problem
        self.tables, self.words = record._tables, Words(record.problem)
        self._parts: dict[tuple[str, str], dict[str, Columns]] = {}

    def parts(self, table: str, key: str) -> dict[str, Columns]:
        """Return a table's columns for each value of its column `key`, or none without it."""
        if (table, key) not in self._parts:
            frame = self.tables.get(table)
            if frame is not None and key in ("series", "target"):
                frame = self._with_groups(frame, key)
            self._parts[table, key] = {} if frame is None else split(frame, key)
        return self._parts[table, key]

    def _with_groups(self, frame: pd.DataFrame, key: str) -> pd.DataFrame:
        """Return a table in which the series' names hold their groups, as in `cases[Ohio]`."""
        for name in {x.name for x in self.problem.axes} & {*frame.columns}:
            labels = frame[name].fillna("").astype(str)
            named = frame[key].where(labels == "", frame[key] + "[" + labels + "]")
            frame = frame.drop(columns=name).assign(**{key: named})
        return frame

    def in_brief(self, named: Mapping[str, _Item]) -> dict[str, _Item]:
        """Return the items that a summary tells. Of many regions' own, that is only the total's."""
        totals = {x.total for x in self.problem.data.values()}
        many = {x.group for x in self.problem.data.values() if x.group}
        if len(many) <= _MOST_TOLD and not self.outcome.regions:
            return dict(named)
        return {k: x for k, x in named.items() if {*Element.of(k).groups} <= totals}

    def panel(self, key: str, detail: str = "") -> Panel:
        """Return an empty chart of a named quantity over time, titled and scaled by its label."""
        share = "y" if self.words.is_share(key) else ""
        title, named = self.words.title(key, detail), self.words.tiers(key)
        return Panel(title, time=self.problem.time, percent=share, named=named)

    @property
    def outcome(self) -> Outcome:
        """The summary, typed."""
        return self.record._outcome

    @property
    def series(self) -> dict[str, Columns]:
        """The trajectories, by output."""
        return self.parts("trajectories", "variable")

    @property
    def maximises(self) -> bool:
        """Whether a larger objective is better."""
        return bool(self.problem.objective and self.problem.objective.maximize)

    @property
    def subject(self) -> str:
        """What the result's strategy is called in a sentence."""
        return "rule" if self.outcome.policy else "plan"

    @property
    def is_fit(self) -> bool:
        """Whether the result comes from fitting data, as a forecast does too."""
        return self.outcome.command in ("fit", "forecast", "backtest") or bool(self.outcome.sampler)

    @property
    def is_uncertain(self) -> bool:
        """Whether more than one epidemic was simulated."""
        used = self.outcome.numerics or Numerics()
        return any((count or 1) > 1 for count in (used.band_samples, used.nodes, used.samples))

    @property
    def grouping(self) -> str:
        """What the problem's groups are groups of, such as `age`."""
        return self.words.name(self.problem.groups.name) if self.problem.groups else "group"

    @cached_property
    def plan(self) -> Columns:
        """The plan's `time` and its columns, or nothing if there is no plan."""
        return columns_of(self.tables["plan"]) if "plan" in self.tables else {}

    @cached_property
    def rests(self) -> defaultdict[str, float]:
        """For each column of the plan, the value that means no action."""
        is_given = any(spec.rest is not None for spec in self.problem.controls.values())
        controls = build_model(self.problem).controls if is_given else ()
        return defaultdict(float, {control.name: control.rest for control in controls})

    @cached_property
    def chances(self) -> dict[str, ChanceResult]:
        """The results of the chance constraints alone."""
        return {k: x for k, x in self.outcome.constraints.items() if isinstance(x, ChanceResult)}

    @cached_property
    def caps(self) -> list[Cap]:
        """The limits that can be drawn on an output."""
        return (
            caps_of(build_model(self.problem)) if self.outcome.constraints and self.series else []
        )

    @cached_property
    def worst_first(self) -> list[str]:
        """The limits, by their verdicts and then by how near they come to their bounds."""
        reports = self.outcome.constraints
        return sorted(reports, key=lambda name: _standing(reports[name]))

    @cached_property
    def focus(self) -> list[str]:
        """The outputs that change over time: those that the question is about, then the rest."""
        problem = self.problem
        asked = [spec.require for spec in problem.constraints.values()]
        asked += [spec.observes for spec in problem.data.values()]
        asked += [spec.perception for spec in problem.feedback.values()]
        asked += [problem.objective.expression] if problem.objective else []
        worst = [members[0] for members in families(self.worst_first).values()]
        names = [cap.variable for name in worst for cap in self.caps if cap.constraint == name]
        names += [node.name for source in asked for node in source.names]
        names += [name for name in self.series if not group_of(name)]
        known = [name for name in dict.fromkeys(names) if name in self.series]
        return [name for name in known if self.series[name]["time"].size > 1]


def _standing(report: ConstraintResult) -> tuple[int, float]:
    rank = -list(Verdict).index(report.verdict)
    if isinstance(report, ChanceResult):
        return rank, 1 - report.risk / (report.allowed_risk or 1)
    if np.isnan(report.value - report.bound):
        return rank, -np.inf
    gap = abs(report.value - report.bound) / (abs(report.bound) or 1)
    # Among limits that are kept, a risk matters more to the reader than a supply that is used up.
    return rank, 1 + gap if report.holds else -gap


def caps_of(model: Model) -> list[Cap]:
    """Return each side of a limit that is an output, if the other side is known beforehand."""
    means = {s.symbol.element_hash(): s.argument for s in model.statistics if s.kind == "mean"}
    peaks = {peak.symbol.element_hash(): peak.argument for peak in model.peaks}
    sides = [
        (limit, event.left, event.relation, event.right, False)
        for limit in model.chance_constraints
        for event in limit.events
    ] + [
        (limit, means.get(limit.left.element_hash(), limit.left), limit.relation, limit.right, True)
        for limit in model.constraints
    ]
    found = []
    for limit, left, relation, right, on_mean in sides:
        # A cap on a sample's peak caps it at all times. That fails for a mean of many peaks.
        if relation == "<=" and not (on_mean and model.inputs.dimension):
            left = peaks.get(left.element_hash(), left)
        same = (name for name, x in model.outputs.items() if ca.is_equal(x, left, _DEPTH))
        first, last = limit.during
        times = np.unique(model.grid.clip(first, last))
        if (name := next(same, None)) and (levels := _known(model, right, times)) is not None:
            found.append(Cap(limit.name, name, relation, times, levels, on_mean))
    return found


def _known(model: Model, expression: ca.SX, times: np.ndarray) -> np.ndarray | None:
    """Return an expression's values, unless they depend on the epidemic or the plan."""
    clock = ca.vertcat(model.time, *(forcing.symbol for forcing in model.forcings))
    function = ca.Function("bound", [clock, model.constants], [expression], {"allow_free": True})
    if function.has_free():
        return None
    rows = [times]
    if model.forcings:
        from epiplan.engine import forcing_values

        rows += [forcing_values(forcing, times, times) for forcing in model.forcings]
    return np.array(function(np.array(rows), model.constant_values)).ravel()


def columns_of(frame: pd.DataFrame) -> Columns:
    """Return a table's columns as arrays, without its dates."""
    return {name: frame[name].to_numpy() for name in frame.columns if name != "date"}


def split(frame: pd.DataFrame, key: str) -> dict[str, Columns]:
    """Return a table's other columns for each value of the column `key`, in the table's order."""
    columns = columns_of(frame.drop(columns=key))
    rows = frame.groupby(key, sort=False).indices
    return {
        str(name): {column: values[rows[name]] for column, values in columns.items()}
        for name in sorted(rows, key=lambda name: rows[name][0])
    }


def families(names: Iterable[str], chosen: list[str] | None = None) -> dict[str, list[str]]:
    """Gather `v[young]` and `v[old]` under `v`. `chosen` picks whole families or single members."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(Element.of(name).variable, []).append(name)
    known = {name: [name] for members in found.values() for name in members} | found
    return {name: known[name] for name in chosen or found if name in known}


def group_of(name: str) -> str:
    """Return `old` for `v[old]`, and an empty text for a name with no group."""
    return ",".join(Element.of(name).groups)
