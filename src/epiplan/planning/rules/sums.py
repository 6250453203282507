"""A rule that `sees` leaves open is a baseline, plus a weighted sum of terms that read reports.

The baseline is a level for each period, which alone would be a fixed plan. That is all that a
control with no rule gets. Logarithms of the last reports give the epidemic's size and growth, and
with the levels that were in force they give how strongly it responds. The report itself matters
near a limit, and the sum of all reports stands for immunity. What a report is worth differs while
there are few of them and when little time is left, so some terms come again with a fading weight.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from epiplan.expressions import parse
from epiplan.model import Control
from epiplan.planning.rules.part import (
    Coordinate,
    Earlier,
    Inequality,
    OpenPart,
    SignalRange,
    rounded,
)
from epiplan.policies.assembly import Assembly
from epiplan.policies.controller import Steered
from epiplan.policies.signals import Signal
from epiplan.problem import SAME_TIME, Element
from epiplan.problem.policy import SeesSpec

# A baseline is free at so many times, and linear in between. A search without gradients gets the
# fewer. More knots fit the noise of the search's few epidemics (benchmarks/policy_study.py).
_KNOTS = 26
_FEW_KNOTS = 5
_MOST_KNOTS = 120  # All the controls share so many, since each step solves a dense system in them.
# Beyond so many groups, a control by group sees its own group's signal alone.
_GROUPS_SEEN = 3
DIGITS = 5  # A person is given so many digits. Coefficients largely cancel, so they need many.
# A fixed plan keeps within these shares of its range and of `max_change`, despite rounding.
_INSIDE = 1 - 1e-12
_NEARLY = 0.999
# The weights of the first reports and of the last ones fade over so many periods. They were chosen
# on hospital-alerts, and the policy study scores them on other problems.
_EARLY = 3
_LATE = 4


@dataclass(frozen=True, eq=False)
class _Sum:
    steered: Steered
    terms: list[str]
    weights: np.ndarray  # These two hold places among the policy's numbers.
    baseline: np.ndarray


class OpenSums(OpenPart):
    """This holds the named controls' sums, which share a floor for each signal's logarithms."""

    def __init__(
        self, assembly: Assembly, names: list[str], is_smooth: bool, is_plan: bool
    ) -> None:
        self._assembly, self._is_smooth, self._is_plan = assembly, is_smooth, is_plan
        specs = assembly.problem.policy
        self._plain = [name for name in names if not isinstance(specs[name], SeesSpec)]
        self._floors: dict[int, int] = {}  # Each signal's floor has a place among the numbers.
        self._by_name = {name: [*map(self._sum, assembly.elements(name))] for name in names}
        self._sums = [part for parts in self._by_name.values() for part in parts]
        self.steered = [part.steered for part in self._sums]

    def coordinates(self, numbers: np.ndarray, ranges: Sequence[SignalRange]) -> list[Coordinate]:
        for signal, place in self._floors.items():
            numbers[place] = rounded(np.array(ranges[signal].low), 1)
        most, found = _MOST_KNOTS // max(len(self._assembly.steered), 1), []
        if not (self._is_plan and self._is_smooth):
            most = min(_KNOTS, most) if self._is_smooth else _FEW_KNOTS
        for part in self._sums:
            control, periods = part.steered.control, np.arange(part.baseline.size)
            found += [Coordinate(weight, 1.0) for weight in part.weights]
            # A level that is cut to its bounds has no slope, so a fixed plan stays within them.
            span = (control.high - control.low) * (_INSIDE if self._is_plan else 1)
            knots = np.linspace(0, periods[-1], min(max(most, 2), periods.size))
            hats = (np.interp(periods, knots, unit) * span for unit in np.eye(knots.size))
            found += [Coordinate(part.baseline, x, self._is_plan, is_level=True) for x in hats]
        return found

    def round(self, numbers: np.ndarray) -> None:
        for part in self._sums:
            for places in (part.weights, part.baseline):
                numbers[places] = rounded(numbers[places], DIGITS)

    def changes(self, numbers: np.ndarray) -> dict[str, Any]:
        floors = {_floor_name(signal): numbers[place] for signal, place in self._floors.items()}
        return {
            f"policy.{name}": rule_section(
                [_text(part.terms, numbers[part.weights], floors) for part in parts],
                [numbers[part.baseline].tolist() for part in parts],
            )
            for name, parts in self._by_name.items()
        }

    def recall(self, numbers: np.ndarray, base: np.ndarray, earlier: Earlier) -> None:
        """Read back the rules that `changes` wrote. A control that had none follows the plan."""
        grid, plan = self._assembly.model.grid, earlier.plan
        for name, parts in self._by_name.items():
            section = earlier.rules.get(name, {})
            texts, levels = np.atleast_1d(section.get("rule", "0")), section.get("baseline")
            for k, part in enumerate(parts):
                if levels is not None:
                    row, text = np.atleast_2d(levels)[k % len(texts)], texts[k % len(texts)]
                    new, old = (np.linspace(0, 1, x.size) for x in (part.baseline, row))
                    numbers[part.baseline] = np.interp(new, old, row)
                    numbers[part.weights] = [self._weight(x, text, base) for x in part.terms]
                elif plan is not None and not section:
                    rows = levels_of(plan, grid, part.steered.times)
                    numbers[part.baseline] = rows[:, part.steered.place]

    def inequalities(self) -> Iterator[Inequality]:
        """Yield a plan's rows for `max_change`. A level that it holds back would have no slope."""
        for part in self._sums if self._is_plan else ():
            control, places = part.steered.control, part.baseline
            if control.max_change is None or control.high == control.low:
                continue
            for unit in np.array([1, -1]) / (control.high - control.low):
                most = _NEARLY * control.max_change * abs(unit)
                yield from (({b: unit, a: -unit}, -most) for a, b in pairwise(places.tolist()))
                if control.before is not None:
                    yield {int(places[0]): unit}, -unit * control.before - most

    def _weight(self, term: str, rule: str, base: np.ndarray) -> float:
        """Return a term's weight in a rule's text, and write that rule's floors into `base`."""
        pattern = re.sub(r"_floor_(\d+)_", r"(?P<f\1>[\\d.e+-]+)", re.escape(term))
        found = re.search(rf"(?:^|(?<= ))(-?) ?([\d.][\d.e+-]*) \* {pattern}(?: [-+] \d|$)", rule)
        for key, floor in found.groupdict().items() if found else ():
            base[self._floors[int(key[1:])]] = float(floor)
        return float(found[1] + found[2]) if found else 0.0

    def _sum(self, control: Control) -> _Sum:
        assembly, lowering = self._assembly, self._assembly.lowering
        times, until = assembly.periods(control)
        terms = self._terms(control, (float(times[0]), until), (until - times[0]) / times.size)
        weights, expression = assembly.add(np.zeros(len(terms))), ca.SX(0)
        place = assembly.problem.place("policy", control.name.variable)
        for term, weight in zip(terms, weights.tolist(), strict=True):
            expression += lowering.coefficient(weight) * lowering.lower(parse(term, place)).sx
        baseline = assembly.add(np.full(times.size, control.low))
        steered = assembly.steer(control, lowering.formula(expression), baseline)
        return _Sum(steered, terms, weights, baseline)

    def _terms(self, control: Control, window: tuple[float, float], period: float) -> list[str]:
        assembly, name = self._assembly, control.name.variable
        spec = assembly.problem.policy[name]
        if not isinstance(spec, SeesSpec):
            return []
        seen = [(k, x) for k, x in enumerate(assembly.signals) if x.spec.name in spec.signals]
        others = [x.name for x in assembly.steered if x.name.variable not in self._plain]
        if control.name.groups and len(assembly.elements(name)) > _GROUPS_SEEN:
            seen = [(k, x) for k, x in seen if x.name.groups in ((), control.name.groups)] or seen
            others = [x for x in others if x.groups in ((), control.name.groups)]
        brief = not self._is_smooth or len(seen) > _GROUPS_SEEN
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


def _text(terms: list[str], weights: np.ndarray, floors: dict[str, float]) -> str:
    parts = [
        f"{'-+'[w > 0]} {abs(w):g} * {x}" for x, w in zip(terms, weights.tolist(), strict=True) if w
    ]
    text = " ".join(parts).removeprefix("+ ") or "0"
    for name, value in floors.items():
        text = text.replace(name, f"{value:g}")
    return f"-{text[2:]}" if text.startswith("- ") else text


def levels_of(plan: np.ndarray, grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the rows of a plan on a grid that are in force from each of these times."""
    rows = np.searchsorted(grid, times + SAME_TIME * np.ptp(grid)) - 1
    return plan[rows.clip(0, len(plan) - 1)]


def reference(element: Element) -> str:
    """Return an element's name as an expression writes it."""
    groups = ", ".join(json.dumps(group, ensure_ascii=False) for group in element.groups)
    return f"{element.variable}[{groups}]" if groups else element.variable


def signal_terms(
    signal: Signal, floor: str, period: float, window: tuple[float, float], *, brief: bool
) -> list[str]:
    """Return the terms that read one signal. `floor` is added inside logarithms.

    Reports that come more often than `period` are summed.
    """
    name, spec = reference(signal.name), signal.spec
    step = max(round(period / spec.every), 1)
    running = name if spec.kind == "cumulative" else f"total({name})"

    def back(text: str, reports: int) -> str:
        if reports > 1:
            return f"previous({text}, {reports})"
        return f"previous({text})" if reports else text

    def report(periods: int) -> str:
        if step == 1 and spec.kind != "cumulative":
            return back(name, periods)
        return f"({back(running, periods * step)} - {back(running, (periods + 1) * step)})"

    def log(periods: int) -> str:
        if spec.noise in ("normal", "none"):  # such a report may be negative
            return f"log({floor} + max({report(periods)}, 0))"
        return f"log({floor} + {report(periods)})"

    if brief:
        return [log(0), log(1), report(0)]
    first = max(signal.start + spec.every + signal.delay, window[0])
    early = f"exp(min({first:g} - t, 0) / {_EARLY * step * spec.every:g})"
    late = f"exp((t - {window[1]:g}) / {_LATE * period + spec.delay:g})"
    fading = [f"{weight} * {log(periods)}" for weight in (early, late) for periods in (0, 1)]
    return [log(0), log(1), log(2), report(0), running, *fading]


def level_terms(controls: Sequence[Element], own: Element, *, brief: bool) -> list[str]:
    """Return the terms that read each control's last level, and this one's earlier levels."""
    earlier = [] if brief else [f"previous({reference(own)}, {back})" for back in (2, 3)]
    return [*(f"previous({reference(control)})" for control in controls), *earlier]
