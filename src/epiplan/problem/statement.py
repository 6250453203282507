"""What a problem states, once it has been read and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from epiplan.expressions import Expression
from epiplan.problem import names, parts
from epiplan.problem.data import DataSpec
from epiplan.problem.decisions import DecisionSpec
from epiplan.problem.draws import JointDraws
from epiplan.problem.dynamics import Dynamics
from epiplan.problem.element import Element
from epiplan.problem.entry import Entry
from epiplan.problem.feedback import FeedbackSpec
from epiplan.problem.fit import FitSpec
from epiplan.problem.flows import EventSpec, FlowSpec
from epiplan.problem.groups import Axes, Groups, elements_of, picked
from epiplan.problem.options import OptionSpec
from epiplan.problem.past import Past
from epiplan.problem.plain import read_only
from epiplan.problem.policy import PolicySpec, SignalSpec
from epiplan.problem.quantities import Quantity
from epiplan.problem.reading import Reading
from epiplan.problem.solver import SolverSettings
from epiplan.problem.time import TimeSpan


class Statement:
    title: str
    source: str
    time: TimeSpan
    solver: SolverSettings
    dynamics: Dynamics
    groups: Groups | None
    parameters: Mapping[str, Quantity]
    decisions: Mapping[str, DecisionSpec]
    draws: JointDraws
    past: Past
    compartments: Mapping[str, Quantity]
    controls: Mapping[str, parts.ControlSpec]
    flows: Mapping[str, FlowSpec]
    events: Mapping[str, EventSpec]
    stages: Mapping[str, tuple[Quantity, ...]]
    equations: Mapping[str, Expression]
    derived: Mapping[str, Expression]
    objective: parts.ObjectiveSpec | None
    constraints: Mapping[str, parts.ConstraintSpec]
    feedback: Mapping[str, FeedbackSpec]
    signals: Mapping[str, SignalSpec]
    policy: Mapping[str, PolicySpec]
    options: Mapping[str, OptionSpec]
    data: Mapping[str, DataSpec]
    fit: FitSpec | None
    order: names.Order
    warnings: tuple[str, ...]
    readings: tuple[Reading, ...]  # of every table but those of [data], which depend on the model
    # By key, why a table of an earlier release's result would now be refused. It is left unread.
    refusals: Mapping[str, str]
    _root: Entry

    @property
    def axes(self) -> Axes:
        """Those of every compartment."""
        return self.groups.axes if self.groups else ()

    def cells(self, part: Element) -> list[Element]:
        """A compartment in each combination of groups, or in those that `part` names."""
        named = picked(self.axes, part.groups)
        return [
            cell
            for cell in elements_of(part.variable, self.axes)
            if all(cell.groups[k] == self.axes[k].labels[at] for k, at in named.items())
        ]

    @property
    def sections(self) -> Mapping[str, Any]:
        """What was given, read-only."""
        return read_only(self._root.value)
