"""A record, indexed for drawing."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from epiplan.outcomes.constraints import ChanceResult, ConstraintResult
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.record import Record
from epiplan.problem import Element
from epiplan.reporting.figures.bounds import Bound, bounds_of
from epiplan.reporting.wording import rests_of

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]


class Run:
    def __init__(self, record: Record, label: str = "") -> None:
        self.record, self.label, self.problem = record, label, record.problem
        self.tables = record._tables
        self._parts: dict[tuple[str, str], dict[str, Columns]] = {}

    def parts(self, table: str, key: str) -> dict[str, Columns]:
        """A table's columns for each value of its column `key`; empty without that table."""
        if (table, key) not in self._parts:
            self._parts[table, key] = split(self.tables[table], key) if table in self.tables else {}
        return self._parts[table, key]

    @property
    def outcome(self) -> Outcome:
        return self.record._outcome

    @cached_property
    def chances(self) -> dict[str, ChanceResult]:
        """The results of the chance limits alone."""
        return {k: x for k, x in self.outcome.constraints.items() if isinstance(x, ChanceResult)}

    @property
    def varied(self) -> list[str]:
        """The names that a sweep varies."""
        return list(self.outcome.varied or ())

    @property
    def series(self) -> dict[str, Columns]:
        return self.parts("trajectories", "variable")

    @property
    def maximises(self) -> bool:
        return bool(self.problem.objective and self.problem.objective.maximize)

    @property
    def subject(self) -> str:
        return "rule" if self.outcome.policy else "plan"

    def end_row(self, series: Columns) -> int:
        """The row at the end time, which `after` puts before the last."""
        return int(np.abs(series["time"] - self.problem.time.end).argmin())

    @cached_property
    def plan(self) -> Columns:
        return columns_of(self.tables["plan"]) if "plan" in self.tables else {}

    @cached_property
    def rests(self) -> dict[str, float]:
        return rests_of(self.problem)

    def is_implied(self, limit: str) -> bool:
        """Whether the search added this limit, to keep a compartment from going below zero."""
        variable = Element.of(limit).variable
        return variable.endswith(".nonnegative") and variable not in self.problem.constraints

    @cached_property
    def bounds(self) -> list[Bound]:
        return bounds_of(self.problem) if self.outcome.constraints and self.series else []

    @cached_property
    def worst_first(self) -> list[str]:
        """The constraints: broken ones, then by how near they come to their bounds."""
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
        names = [b.variable for name in worst for b in self.bounds if b.constraint == name]
        names += [node.name for source in asked for node in source.names]
        names += [name for name in self.series if not Element.of(name).groups]
        known = [name for name in dict.fromkeys(names) if name in self.series]
        return [name for name in known if self.series[name]["time"].size > 1]


def _standing(report: ConstraintResult) -> tuple[bool, float]:
    if isinstance(report, ChanceResult):
        return report.holds, 1 - report.risk / (report.allowed_risk or 1)
    if np.isnan(report.value - report.bound):
        return report.holds, -np.inf
    gap = abs(report.value - report.bound) / (abs(report.bound) or 1)
    return report.holds, gap if report.holds else -gap


def columns_of(frame: pd.DataFrame) -> Columns:
    return {name: frame[name].to_numpy() for name in frame.columns if name != "date"}


def split(frame: pd.DataFrame, key: str) -> dict[str, Columns]:
    columns = columns_of(frame.drop(columns=key))
    rows = frame.groupby(key, sort=False).indices
    return {
        str(name): {column: values[rows[name]] for column, values in columns.items()}
        for name in sorted(rows, key=lambda name: rows[name][0])
    }


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """`v[young]` and `v[old]` under `v`."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(Element.of(name).variable, []).append(name)
    return found


def group_of(name: str) -> str:
    return ",".join(Element.of(name).groups)
