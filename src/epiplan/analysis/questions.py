"""This module simulates a result again, to read any expression or condition at any time."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.analysis.replay import Course, rows_at, with_times
from epiplan.analysis.sensitivity import has_indices, sobol_table
from epiplan.errors import InputError
from epiplan.expressions import Comparison, Expression, Logic, Node, to_text
from epiplan.model import Model
from epiplan.outcomes.findings import Table
from epiplan.outcomes.formatting import percent
from epiplan.problem import Element
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import Simulator, pilot_samples

SAMPLES = 2**16  # Independent ones would give a chance to 0.4 percentage points at worst.
_CHECKED_SAMPLES = 256  # So many must have finite values before Sobol indices are worked out.
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Probe:
    """A probe asks for one expression at one time."""

    text: str
    time: float

    @property
    def place(self) -> str:
        """Return the words that name it in a message, which are also its output's name."""
        return f"the expression `{self.text}`"


class Probes:
    """This simulates a result's course of action again, and reads some probes."""

    def __init__(self, course: Course, probes: Sequence[Probe]) -> None:
        texts = {probe.place: probe.text for probe in probes}
        model, plan = course.prepared(extra=texts)
        for place in texts:
            _check_sampled(model, place)
        end = model.grid[model.end_index]
        times = np.array([end if p.place in model.final_outputs else p.time for p in probes])
        model, plan = with_times(model, plan, times)
        self._probes, self._places, self._rows = probes, list(texts), rows_at(model, times)
        self._outputs = [self._places.index(probe.place) for probe in probes]
        self._accuracy = Accuracy(model, course.problem.solver)
        outputs = [model.outputs[place] for place in texts]
        self._simulator = Simulator(model, outputs, plan, pilot_samples(model))

    def values(self, count: int) -> np.ndarray:
        """Return the values, shaped (probes, count), at samples that no search has seen."""
        inputs = self._simulator.model.inputs
        samples = inputs.quasi_random(count if inputs.dimension else 1, self._accuracy.seed + 1)
        values = np.empty((len(self._probes), samples.shape[1]))
        for part, outputs in self._simulator.chunks(samples):
            values[:, part] = outputs[self._rows, self._outputs]
        for probe, row in zip(self._probes, values, strict=True):
            require_finite(row, f"At time {probe.time:g}, {probe.place}")
        return values if inputs.dimension else np.repeat(values, count, axis=1)

    def sobol(self) -> Table:
        """Return the Sobol indices of the first probe, by parameter."""
        if not has_indices(self._simulator, self._accuracy):
            raise InputError(
                "Sobol indices are not available under a rule or for whole people. Ask the result "
                "of a fixed plan, with dynamics.stochastic = false."
            )
        self.values(_CHECKED_SAMPLES)
        accuracy, grid = self._accuracy, self._simulator.model.grid
        rule = accuracy.finer_rule(2) or accuracy.finer_rule(1) or accuracy.rule()
        table = sobol_table(self._simulator, self._places, accuracy, rule).tables["sobol"]
        rows = (table["time"] == grid[self._rows[0]]) & (table["variable"] == self._places[0])
        return {name: table[name][rows] for name in ("parameter", "first", "total")}


def _check_sampled(model: Model, place: str) -> None:
    """Refuse an expression that is not a single number in each epidemic."""
    if any(x.variable == place and x.groups for x in map(Element.of, model.outputs)):
        raise InputError(
            f'{place} has a value for each group. Pick one, as in I["old"], or write sum(...).'
        )
    if place not in model.outputs:
        raise InputError(
            f"{place} is not one number for each simulated epidemic. Leave out statistics such "
            "as mean(...) and P(...): the question itself takes the statistic."
        )


def require_finite(values: np.ndarray, subject: str) -> None:
    """Refuse values, one for each epidemic, unless all are finite. `subject` begins the message."""
    if share := (~np.isfinite(values)).mean():
        raise InputError(
            f"{subject} is not a finite number in {percent(share)} of the epidemics. Look for a "
            "division by zero, or the root or logarithm of a number that is not positive."
        )


@dataclass(frozen=True)
class Condition:
    """A condition is comparisons that are joined by `and` and `or`, and read at one time."""

    source: Expression
    time: float

    def probes(self, node: Node | None = None) -> list[Probe]:
        """Return a probe for each side of each comparison."""
        node = node or self.source.root
        if isinstance(node, Logic):
            return [probe for operand in node.operands for probe in self.probes(operand)]
        if not isinstance(node, Comparison) or not set(node.operators) <= set(_RELATIONS):
            raise self.source.error("expected a comparison by <, <=, > or >=, as in I > 100", node)
        return [Probe(to_text(side), self.time) for side in node.operands]

    def holds(self, values: Mapping[Probe, np.ndarray], node: Node | None = None) -> np.ndarray:
        """Return, for each sample, whether the probes' values meet the condition."""
        node = node or self.source.root
        if isinstance(node, Logic):
            parts = np.array([self.holds(values, operand) for operand in node.operands])
            return np.asarray(parts.all(axis=0) if node.operator == "and" else parts.any(axis=0))
        assert isinstance(node, Comparison)
        sides = [values[probe] for probe in self.probes(node)]
        links = zip(node.operators, sides, sides[1:], strict=False)
        return np.asarray(np.all([_RELATIONS[name](a, b) for name, a, b in links], axis=0))
