"""All that a policy leaves open is one point x, which a search moves.

The policy's numbers are `base + basis @ x`, after which each part settles its own: thresholds are
taken out of their logarithms and sorted, and whole numbers are rounded.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.planning.rules.part import Coordinate, Earlier, OpenPart, SignalRange, rounded
from epiplan.planning.rules.sums import DIGITS, OpenSums
from epiplan.planning.rules.tables import OpenTable
from epiplan.planning.rules.thresholds import OpenThresholds
from epiplan.policies.assembly import Assembly, rule_decisions
from epiplan.policies.controller import Steered, controller_of
from epiplan.policies.rule import TableRule, Tiers
from epiplan.problem import Problem
from epiplan.problem.policy import SeesSpec, TableSpec, TiersSpec

_HALF = 0.5 - 1e-9  # This is a little under a half, so that rounding stays within the bounds.
_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}


class _OpenDecisions(OpenPart):
    """This holds the open decisions that only rules read."""

    def __init__(self, assembly: Assembly) -> None:
        specs = assembly.problem.decisions
        self.specs = {k: specs[k] for k in rule_decisions(assembly.problem) if specs[k].is_open}
        self.places = dict(
            zip(self.specs, assembly.add([0.0] * len(self.specs)).tolist(), strict=True)
        )
        self.whole = [self.places[name] for name, spec in self.specs.items() if spec.integer]
        assembly.lowering.leave_open(self.places)

    def coordinates(self, numbers: np.ndarray, ranges: Sequence[SignalRange]) -> list[Coordinate]:
        found = []
        for name, spec in self.specs.items():
            margin = _HALF if spec.integer else 0.0  # each whole number gets an equal share
            numbers[self.places[name]], span = spec.low - margin, spec.high - spec.low + 2 * margin
            found.append(Coordinate(self.places[name], span, is_bounded=True, is_scaled=True))
        return found

    def settle(self, numbers: np.ndarray) -> None:
        numbers[self.whole] = np.round(numbers[self.whole])

    def round(self, numbers: np.ndarray) -> None:
        for name, spec in self.specs.items():
            value = numbers[self.places[name]]
            value = value if spec.integer else rounded(value, DIGITS)
            numbers[self.places[name]] = np.clip(value, spec.low, spec.high)

    def recall(self, numbers: np.ndarray, base: np.ndarray, earlier: Earlier) -> None:
        for name, place in self.places.items():
            numbers[place] = earlier.decisions.get(name, np.nan)


class Unknowns:
    """This holds the numbers that a policy leaves open. Call `scale` before you search them."""

    def __init__(self, problem: Problem) -> None:
        plain = [name for name in problem.controls if name not in problem.policy]
        self.problem = problem = problem.set({f"policy.{name}.rule": "0" for name in plain})
        self._assembly = assembly = Assembly(problem)
        self._decisions = _OpenDecisions(assembly)
        summed = [k for k, x in problem.policy.items() if isinstance(x, SeesSpec) or k in plain]
        by_name = {name: assembly.given(name) for name in problem.policy if name not in summed}
        given = [steered for own in by_name.values() for steered in own]
        has_chance = any(x.problem.dynamics.stochastic for x in problem.planned_for)
        self.is_smooth = not (self._decisions.whole or has_chance) and all(map(_is_smooth, given))
        self.may_be_fixed = not by_name  # If so, every fixed plan is among the policies.
        is_plan = summed == plain and not any(x.rule.reads for x in given)
        sums = OpenSums(assembly, summed, self.is_smooth, is_plan)
        self._parts: list[OpenPart] = [self._decisions]
        for name, (first, *_) in by_name.items():
            spec, rule = problem.policy[name], first.rule
            if isinstance(spec, TiersSpec | TableSpec):
                is_count = assembly.signals[rule.reads[0].source].is_count
            if isinstance(spec, TiersSpec) and isinstance(rule, Tiers):
                self._parts.append(OpenThresholds(name, spec, rule, is_count))
            elif isinstance(spec, TableSpec):
                self._parts.append(OpenTable(spec, first, is_count, self.is_smooth))
        self._parts.append(sums)
        self.tables = [part for part in self._parts if isinstance(part, OpenTable)]
        controls = sorted([*given, *sums.steered], key=lambda x: assembly.steered.index(x.control))
        self.model = assembly.finished(controls)
        self.policy = controller_of(self.model)
        self.scale([SignalRange(1, 1, 10, np.ones((2, 1)))] * len(assembly.signals))

    def scale(self, ranges: Sequence[SignalRange]) -> None:
        """Fit the coordinates to the size of each signal."""
        self.base = np.nan_to_num(self.policy.numbers[:, 0])
        found = [x for part in self._parts for x in part.coordinates(self.base, ranges)]
        self.size, self.basis = len(found), np.zeros((self.base.size, len(found)))
        for column, coordinate in zip(self.basis.T, found, strict=True):
            column[coordinate.places] = coordinate.amounts
        # Each of these has an entry for each coordinate, which `Coordinate` explains.
        self.bounded = np.array([x.is_bounded for x in found], bool)
        self.levels = np.array([x.is_level for x in found], bool)
        self.scaled = np.array([x.is_scaled for x in found], bool)
        self.usual = np.array([x.usual for x in found])

    @cached_property
    def models(self) -> list[Model]:
        """Return the model of each scenario that is planned for, all under the very same rules."""
        models = [self.model]
        for scenario in self.problem.planned_for[1:]:
            with scenario.blamed():
                assembly = Assembly(scenario.problem)
                own = {signal.name: signal for signal in assembly.signals}
                if lacking := [x.name for x in self.policy.signals if x.name not in own]:
                    raise InputError(f"a rule needs the signal {lacking[0]} in every scenario.")
            assembly.signals = tuple(own[x.name] for x in self.policy.signals)
            assembly.numbers, controls = self._assembly.numbers, assembly.model.controls
            steered = [replace(x, control=controls[x.place]) for x in self.policy.controls]
            models.append(assembly.finished(steered))
        return models

    def constant(self, share: float) -> np.ndarray:
        """Return the point whose baselines stand at this share of their controls' range."""
        return np.where(self.levels, share, 0.5 * self.bounded)

    def blur(self, share: float) -> None:
        """Set how blurred the tables are in `numbers`, where 0 is not at all."""
        for table in self.tables:
            table.blur(self.base, share)

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and b, such that A x + b <= 0 keeps tables in order and a plan gradual."""
        rows = [row for part in self._parts for row in part.inequalities()]
        weights = np.zeros((len(rows), self.base.size))
        for row, (by_place, _) in zip(weights, rows, strict=True):
            row[list(by_place)] = list(by_place.values())
        return weights @ self.basis, weights @ self.base + [constant for _, constant in rows]

    def nearest(self, earlier: Earlier) -> np.ndarray | None:
        """Return the point most like an earlier answer, or None if that says nothing of any."""
        numbers = np.full(self.base.size, np.nan)
        for part in self._parts:
            part.recall(numbers, self.base, earlier)
        if not (known := np.isfinite(numbers)).any():
            return None
        middle = self.constant(0.5)
        wanted = (numbers - self.base - self.basis @ middle)[known]
        point = middle + np.linalg.lstsq(self.basis[known], wanted)[0]
        point, free = np.where(self.bounded, np.clip(point, 0, 1), point), ~self.bounded
        wanted -= self.basis[known] @ (point - middle)  # what the bounds have cut off
        point[free] += np.linalg.lstsq(self.basis[known][:, free], wanted)[0]
        return point

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """Map points, shaped (coordinates, candidates), to numbers, (numbers, candidates)."""
        numbers = self.base[:, None] + self.basis @ points
        for part in self._parts:
            part.settle(numbers)
        return numbers

    def written(self, point: np.ndarray) -> np.ndarray:
        """Return the numbers as they are printed, shaped (numbers, 1)."""
        numbers = self.numbers(point[:, None])
        for part in self._parts:
            part.round(numbers)
        return numbers

    def solved(self, point: np.ndarray) -> Problem:
        """Return the problem with nothing left open."""
        numbers = self.written(point)[:, 0]
        changes = {key: x for part in self._parts for key, x in part.changes(numbers).items()}
        decided = {name: float(numbers[place]) for name, place in self._decisions.places.items()}
        return self.problem.set(changes).decided(decided)


def _is_smooth(steered: Steered) -> bool:
    if isinstance(formula := steered.rule, TableRule):
        return True  # A table is smooth once it is blurred.
    function = ca.Function("rule", ca.symvar(formula.expression), [formula.expression])
    return _JUMPS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))
