"""What a policy leaves open, as one point x that a search moves.

The policy's numbers are `base + basis @ x`, after which thresholds are taken out of their
logarithms and sorted, and whole numbers are rounded. `cards.py` has the part for tables.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import parse
from epiplan.model import Control, Model
from epiplan.planning.rules.cards import OpenCard, SignalRange, rounded
from epiplan.planning.rules.terms import level_terms, signal_terms
from epiplan.policies.assembly import Assembly, rule_decisions
from epiplan.policies.controller import Controller, Steered, controller_of
from epiplan.policies.table import TableRule
from epiplan.policies.tiers import Tiers
from epiplan.problem import Problem
from epiplan.problem.policy import SeesSpec, TableSpec, TiersSpec

# A baseline is free at so many times, and linear in between: with gradients, and without.
_KNOTS = 26
_FEW_KNOTS = 5
_MOST_KNOTS = 120  # over all the controls
# Beyond so many groups, a control by group sees its own group's signal alone.
_GROUPS_SEEN = 3
# Digits that a person is given. Coefficients largely cancel, so they need more than thresholds.
_COEFFICIENT_DIGITS = 5
_THRESHOLD_DIGITS = 3
_HALF = 0.5 - 1e-9
# A fixed plan keeps within these shares of its range and of `max_change`, despite rounding.
_INSIDE = 1 - 1e-12
_NEARLY = 0.999
_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}


@dataclass(frozen=True, eq=False)
class _Thresholds:
    places: np.ndarray
    signal: int
    is_count: bool


@dataclass(frozen=True, eq=False)
class _WeightedSum:
    """A rule that `sees` writes."""

    terms: list[str]
    weights: np.ndarray
    baseline: np.ndarray


@dataclass(eq=False)
class Unknowns:
    """The numbers that a policy leaves open.

    A control that has no rule becomes a baseline alone, which is the same in every epidemic.
    """

    problem: Problem
    model: Model = field(init=False)
    policy: Controller = field(init=False)

    def __post_init__(self) -> None:
        self._plain = [name for name in self.problem.controls if name not in self.problem.policy]
        self.problem = self.problem.set({f"policy.{name}.rule": "0" for name in self._plain})
        self._assembly = assembly = Assembly(self.problem)
        # For each coordinate: the places that it moves, and by how much.
        self._columns: list[tuple[np.ndarray, np.ndarray]] = []
        self._bounded: list[bool] = []
        self._levels: list[bool] = []  # whether it is a baseline's
        self._whole: list[int] = []
        self._thresholds: list[_Thresholds] = []
        # Thresholds that are cut to others, so that no `down` lies above its `up`.
        self._orders: list[tuple[np.ndarray, np.ndarray, np.ufunc]] = []
        self._floors: dict[int, int] = {}  # by signal
        self._sums: dict[str, list[_WeightedSum]] = {}
        self._cards: dict[str, tuple[OpenCard, int]] = {}  # each with its first coordinate
        self._decisions = self._open_decisions()

        specs = self.problem.policy
        chosen = [k for k, x in specs.items() if isinstance(x, SeesSpec) or k in self._plain]
        given = [x for name in specs if name not in chosen for x in assembly.given(name)]
        # Whether no rule reads anything, so that the policy is a fixed plan.
        self.is_plan = chosen == self._plain and not any(x.rule.reads for x in given)
        jumps = self._whole or any(x.problem.dynamics.stochastic for x in self.problem.planned_for)
        self.is_smooth = not jumps and all(map(_is_smooth, given))
        for steered in given:
            self._open_thresholds(steered)
            self._open_card(steered)
        found = [self._sum(name, x) for name in chosen for x in assembly.elements(name)]
        controls = sorted([*given, *found], key=lambda x: assembly.steered.index(x.control))
        self.model = assembly.finished(controls)
        self.policy = controller_of(self.model)
        self.base = np.nan_to_num(self.policy.numbers[:, 0])
        self.basis = np.zeros((self.base.size, len(self._columns)))
        for index, (places, amounts) in enumerate(self._columns):
            self.basis[places, index] = amounts
        self.bounded = np.array(self._bounded, bool)  # the coordinates that lie in [0, 1]
        # The coordinates of which 1 is a long step, however little it seems to move the levels.
        self.scaled = self.sought
        self._place_cards()
        self.usual = np.zeros(self.size)  # above this, a threshold's coordinate meets most reports

    @cached_property
    def models(self) -> list[Model]:
        """The model of each scenario that is planned for, all under the very same rules."""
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

    @property
    def sought(self) -> np.ndarray:
        """Which coordinates have no good first guess, and so are sought across their range."""
        return self.bounded & ~np.array(self._levels, bool)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self._columns)

    @property
    def may_be_fixed(self) -> bool:
        """Whether every fixed plan is among the policies."""
        return set(self._sums) == set(self.problem.controls)

    @property
    def has_tables(self) -> bool:
        """Whether some rule is a `table`."""
        return bool(self._cards)

    def constant(self, share: float) -> np.ndarray:
        """Return the point whose baselines stand at this share of their controls' range."""
        return np.where(self._levels, share, 0.5 * self.bounded)

    def scale(self, ranges: list[SignalRange]) -> None:
        """Fit the logarithms to the size of each signal."""
        for signal, place in self._floors.items():
            self.base[place] = rounded(np.array(ranges[signal].low), 1)
        for part in self._thresholds:
            low, high = np.log([ranges[part.signal].low, ranges[part.signal].high])
            self.base[part.places] = low
            usual = (np.log(ranges[part.signal].usual) - low) / (high - low)
            self.usual[self.basis[part.places].any(axis=0)] = usual
            self.basis[part.places] = (self.basis[part.places] != 0) * (high - low)
        for card, _ in self._cards.values():
            card.fit(ranges[card.signal])
        self._place_cards()

    def _place_cards(self) -> None:
        for card, first in self._cards.values():
            for index, (places, amounts, _) in enumerate(card.begin(self.base), first):
                self.basis[places, index], self.scaled[index] = amounts, True
        self.blur(0.0)

    def blur(self, share: float) -> None:
        """Set how blurred the tables are in `numbers`, where 0 is not at all."""
        for card, _ in self._cards.values():
            card.blur(self.base, share)

    def orders(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and b, such that A x + b <= 0 keeps tables in order and a plan gradual."""
        rows = [row for card, _ in self._cards.values() for row in card.orders()]
        rows += self._gradual() if self.is_plan else []
        weights = np.zeros((len(rows), self.base.size))
        for row, (by_place, _) in zip(weights, rows, strict=True):
            row[list(by_place)] = list(by_place.values())
        return weights @ self.basis, weights @ self.base + [constant for _, constant in rows]

    def _gradual(self) -> Iterator[tuple[dict[int, float], float]]:
        """Yield the rows for `max_change`. A level that it holds back would have no slope."""
        for steered in self.policy.controls:
            control, places = steered.control, steered.baseline
            if places is None or control.max_change is None or control.high == control.low:
                continue
            for unit in np.array([1, -1]) / (control.high - control.low):
                most = _NEARLY * control.max_change * abs(unit)
                yield from (({b: unit, a: -unit}, -most) for a, b in pairwise(places.tolist()))
                if control.before is not None:
                    yield {int(places[0]): unit}, -unit * control.before - most

    def nearest(
        self, rules: Mapping[str, Any], decisions: Mapping[str, float], plan: np.ndarray | None
    ) -> np.ndarray | None:
        """Return the point most like an earlier answer, or None if that says nothing of any.

        `rules` is its [policy] section. A control that had no rule takes its baseline from `plan`.
        """
        numbers = np.full(self.base.size, np.nan)
        for name, place in self._decisions.items():
            numbers[place] = decisions.get(name, np.nan)
        for steered in self.policy.controls:
            name, tiers = steered.control.name.variable, steered.rule
            for side in ("up", "down") if isinstance(tiers, Tiers) else ():
                given, places = (
                    rules.get(name, {}).get("tiers", {}).get(side, ()),
                    getattr(tiers, side),
                )
                if len(given) == places.size and self.basis[places].any():
                    numbers[places] = np.log(np.maximum(given, np.exp(self.base[places])))
        for name, (card, _) in self._cards.items():
            card.recall(numbers, rules.get(name, {}).get("table", {}))
        for name, parts in self._sums.items():
            earlier = rules.get(name, {})
            texts, levels = np.atleast_1d(earlier.get("rule", "0")), earlier.get("baseline")
            own = [x for x in self.policy.controls if x.control.name.variable == name]
            for k, (part, steered) in enumerate(zip(parts, own, strict=True)):
                if levels is not None:
                    row = np.atleast_2d(levels)[k % len(texts)]
                    new, old = (np.linspace(0, 1, x.size) for x in (part.baseline, row))
                    numbers[part.baseline] = np.interp(new, old, row)
                    numbers[part.weights] = [
                        self._weight(x, texts[k % len(texts)]) for x in part.terms
                    ]
                elif plan is not None and not earlier:
                    rows = np.searchsorted(self.model.grid, steered.times + self.policy.instant) - 1
                    numbers[part.baseline] = plan[rows.clip(0, len(plan) - 1), steered.place]
        if not (known := np.isfinite(numbers)).any():
            return None
        middle = self.constant(0.5)
        wanted = (numbers - self.base - self.basis @ middle)[known]
        point = middle + np.linalg.lstsq(self.basis[known], wanted)[0]
        point, free = np.where(self.bounded, np.clip(point, 0, 1), point), ~self.bounded
        wanted -= self.basis[known] @ (point - middle)  # what the bounds have cut off
        point[free] += np.linalg.lstsq(self.basis[known][:, free], wanted)[0]
        return point

    def _weight(self, term: str, rule: str) -> float:
        """Return a term's weight in a rule that `solved` wrote, and take that rule's floors."""
        pattern = re.sub(r"_floor_(\d+)_", r"(?P<f\1>[\\d.e+-]+)", re.escape(term))
        found = re.search(rf"(?:^|(?<= ))(-?) ?([\d.][\d.e+-]*) \* {pattern}(?: [-+] \d|$)", rule)
        for key, floor in found.groupdict().items() if found else ():
            self.base[self._floors[int(key[1:])]] = float(floor)
        return float(found[1] + found[2]) if found else 0.0

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """Map points, shaped (coordinates, candidates), to numbers, (numbers, candidates)."""
        numbers = self.base[:, None] + self.basis @ points
        numbers[self._whole] = np.round(numbers[self._whole])
        for part in self._thresholds:
            values = rounded(np.exp(np.sort(numbers[part.places], axis=0)), _THRESHOLD_DIGITS)
            numbers[part.places] = np.round(values) if part.is_count else values
        for moved, other, bound in self._orders:
            numbers[moved] = bound(numbers[moved], numbers[other])
        for card, _ in () if self.is_smooth else self._cards.values():
            card.round(numbers)
        return numbers

    def written(self, point: np.ndarray) -> np.ndarray:
        """Return the numbers as they are printed, shaped (numbers, 1)."""
        numbers = self.numbers(point[:, None])
        for card, _ in self._cards.values():
            card.round(numbers)
        for part in (part for parts in self._sums.values() for part in parts):
            for places in (part.weights, part.baseline):
                numbers[places] = rounded(numbers[places], _COEFFICIENT_DIGITS)
        for name, place in self._decisions.items():
            spec = self.problem.decisions[name]
            value = numbers[place] if spec.integer else rounded(numbers[place], _COEFFICIENT_DIGITS)
            numbers[place] = np.clip(value, spec.low, spec.high)
        return numbers

    def decided(self, point: np.ndarray) -> dict[str, float]:
        """Return the value of each decision that only rules read."""
        numbers = self.written(point)[:, 0]
        return {name: float(numbers[place]) for name, place in self._decisions.items()}

    def solved(self, point: np.ndarray) -> Problem:
        """Return the problem with nothing left open."""
        numbers = self.written(point)[:, 0]
        floors = {_floor_name(signal): numbers[place] for signal, place in self._floors.items()}
        changes: dict[str, Any] = {}
        for name, parts in self._sums.items():
            rules = [_text(part.terms, numbers[part.weights], floors) for part in parts]
            baselines = [numbers[part.baseline].tolist() for part in parts]
            changes[f"policy.{name}"] = rule_section(rules, baselines)
        for steered in self.policy.controls:
            if isinstance(tiers := steered.rule, Tiers):
                key = f"policy.{steered.control.name.variable}.tiers"
                for side, places in (("up", tiers.up), ("down", tiers.down)):
                    values = numbers[places].tolist()
                    changes[f"{key}.{side}"] = [int(x) if x.is_integer() else x for x in values]
        for name, (card, _) in self._cards.items():
            changes |= {f"policy.{name}.table.{key}": x for key, x in card.keys(numbers).items()}
        return self.problem.set(changes).decided(self.decided(point))

    def _open(
        self, places: np.ndarray, amounts: Any, *, bounded: bool, level: bool = False
    ) -> None:
        self._columns.append((places, np.asarray(amounts, float)))
        self._bounded.append(bounded)
        self._levels.append(level)

    def _open_decisions(self) -> dict[str, int]:
        """Open the decisions that only rules read, and return their places among the numbers."""
        problem, places = self.problem, {}
        for name in (name for name in rule_decisions(problem) if problem.decisions[name].is_open):
            spec = problem.decisions[name]
            # Each whole number gets an equal share of the range.
            margin = _HALF if spec.integer else 0.0
            places[name] = int(self._assembly.add([spec.low - margin])[0])
            self._open(np.array(places[name]), spec.high - spec.low + 2 * margin, bounded=True)
            if spec.integer:
                self._whole.append(places[name])
        self._assembly.lowering.leave_open(places)
        return places

    def _open_thresholds(self, steered: Steered) -> None:
        if not isinstance(tiers := steered.rule, Tiers):
            return
        source = tiers.reads[0].source
        for places in (tiers.up, tiers.down):
            is_new = not any(part.places is places for part in self._thresholds)
            if is_new and np.isnan(self._assembly.numbers[places[0]]):
                is_count = self._assembly.signals[source].is_count
                self._thresholds.append(_Thresholds(places, source, is_count))
                for place in places:
                    self._open(place, 1.0, bounded=True)
        spec = self.problem.policy[steered.control.name.variable]
        if isinstance(spec, TiersSpec) and not spec.trial:
            if spec.down is None:
                self._orders.append((tiers.down, tiers.up, np.minimum))
            elif spec.up is None:
                self._orders.append((tiers.up, tiers.down, np.maximum))

    def _open_card(self, steered: Steered) -> None:
        name, rule = steered.control.name.variable, steered.rule
        spec = self.problem.policy[name]
        if isinstance(rule, TableRule) and isinstance(spec, TableSpec) and name not in self._cards:
            is_count = self._assembly.signals[rule.reads[0].source].is_count
            card = OpenCard(spec, rule.card, steered, is_count, self.is_smooth)
            self._cards[name] = card, self.size
            for places, amounts, bounded in card.begin(np.array(self._assembly.numbers)):
                self._open(places, amounts, bounded=bounded)

    def _sum(self, name: str, control: Control) -> Steered:
        assembly, lowering = self._assembly, self._assembly.lowering
        times, until = assembly.periods(control)
        terms = self._terms(
            name, control, (float(times[0]), until), (until - times[0]) / times.size
        )
        weights = assembly.add(np.zeros(len(terms)))
        expression, place = ca.SX(0), self.problem.place("policy", name)
        for term, weight in zip(terms, weights.tolist(), strict=True):
            expression += lowering.coefficient(weight) * lowering.lower(parse(term, place)).sx
            self._open(np.array(weight), 1.0, bounded=False)
        baseline = assembly.add(np.full(times.size, control.low))
        most = min(_KNOTS, _MOST_KNOTS // len(assembly.steered)) if self.is_smooth else _FEW_KNOTS
        if self.is_plan and self.is_smooth:
            most = _MOST_KNOTS // len(assembly.steered)
        knots = np.linspace(0, times.size - 1, min(max(most, 2), times.size))
        for unit in np.eye(knots.size):
            hat = np.interp(np.arange(times.size), knots, unit) * (control.high - control.low)
            # A level that is cut to its bounds has no slope, so a fixed plan stays within them.
            inside = hat * _INSIDE if self.is_plan else hat
            self._open(baseline, inside, bounded=self.is_plan, level=True)
        self._sums.setdefault(name, []).append(_WeightedSum(terms, weights, baseline))
        return assembly.steer(control, lowering.formula(expression), baseline)

    def _terms(
        self, name: str, control: Control, window: tuple[float, float], period: float
    ) -> list[str]:
        spec, assembly = self.problem.policy[name], self._assembly
        if not isinstance(spec, SeesSpec):
            return []
        seen = [(k, x) for k, x in enumerate(assembly.signals) if x.spec.name in spec.signals]
        others = [x.name for x in assembly.steered if x.name.variable not in self._plain]
        if control.name.groups and len(assembly.elements(name)) > _GROUPS_SEEN:
            seen = [(k, x) for k, x in seen if x.name.groups in ((), control.name.groups)] or seen
            others = [x for x in others if x.groups in ((), control.name.groups)]
        brief = not self.is_smooth or len(seen) > _GROUPS_SEEN
        period = control.period or period
        terms = []
        for index, signal in seen:
            terms += signal_terms(signal, self._floor(index), period, window, brief=brief)
        return terms + level_terms(others, control.name, brief=brief)

    def _floor(self, signal: int) -> str:
        if signal not in self._floors:
            self._floors[signal] = int(self._assembly.add([1.0])[0])
            self._assembly.lowering.leave_open({_floor_name(signal): self._floors[signal]})
        return _floor_name(signal)


def rule_section(rules: list[str], baselines: list[list[float]]) -> dict[str, Any]:
    """Return a control's part of [policy], from a formula and a baseline for each group."""
    if len(rules) == 1:
        return {"rule": rules[0], "baseline": baselines[0]}
    return {"rule": rules, "baseline": baselines}


def _floor_name(signal: int) -> str:
    return f"_floor_{signal}_"


def _is_smooth(steered: Steered) -> bool:
    if isinstance(formula := steered.rule, TableRule):
        return True  # once it is blurred
    function = ca.Function("rule", ca.symvar(formula.expression), [formula.expression])
    return _JUMPS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def _text(terms: list[str], weights: np.ndarray, floors: dict[str, float]) -> str:
    parts = [
        f"{'-+'[w > 0]} {abs(w):g} * {x}" for x, w in zip(terms, weights.tolist(), strict=True) if w
    ]
    text = " ".join(parts).removeprefix("+ ") or "0"
    for name, value in floors.items():
        text = text.replace(name, f"{value:g}")
    return f"-{text[2:]}" if text.startswith("- ") else text
