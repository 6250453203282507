"""This module turns a problem's [signals] and [policy] into a model with that policy in force."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.model import Control, Model
from epiplan.model.build import ModelBuilder
from epiplan.model.horizon import regular_times
from epiplan.policies.controller import Controller, Steered
from epiplan.policies.formula import FormulaLowering, names_in
from epiplan.policies.rule import Card, Formula, Tiers, table_rule, tiers_rule
from epiplan.policies.signals import label, signals_of
from epiplan.problem import SAME_TIME, Element, Problem
from epiplan.problem.policy import FormulaSpec, PolicySpec, SeesSpec, TableSpec, TiersSpec


def model_with_policy(problem: Problem, extra: Mapping[str, str] | None = None) -> Model:
    """Return the model under a policy that is fully given. `extra` is as for `build_model`."""
    for name, spec in problem.policy.items():
        if left := _left_open(problem, spec):
            raise InputError(
                f"{problem.place('policy', name)}: this leaves {left} to `optimize`. Run that, and "
                "simulate the solved.toml that it writes."
            )
    assembly = Assembly(problem, extra)
    return assembly.finished([x for name in problem.policy for x in assembly.given(name)])


def is_open(problem: Problem) -> bool:
    """Return whether some rule cannot be followed until it has been optimised."""
    return any(_left_open(problem, spec) for spec in problem.policy.values())


def _left_open(problem: Problem, spec: PolicySpec) -> str | None:
    """Return words for what a rule leaves to the search, or None if it is fully given."""
    if isinstance(spec, SeesSpec):
        return "the rule"
    if isinstance(spec, TiersSpec):
        return "thresholds" if None in (spec.up, spec.down) else None
    if isinstance(spec, TableSpec):
        return ex.listed([f"`{name}`" for name in spec.left_out]) if spec.left_out else None
    unset = [k for k, x in problem.decisions.items() if k in names_in(spec) and x.value is None]
    return f"the decision {unset[0]}" if unset else None


def without_policy(problem: Problem) -> Problem:
    """Return the same problem for a plan that does not react."""
    gone = rule_decisions(problem)
    changes: dict[str, object] = {f"decisions.{name}": None for name in gone}
    if options := problem.sections.get("options"):
        changes["options"] = {k: x for k, x in options.items() if x.keys().isdisjoint(gone)}
    return problem.set({"policy": None, "signals": None, **changes})


def rule_decisions(problem: Problem) -> list[str]:
    """Return the decisions that only rules use."""
    formulas = [x for x in problem.policy.values() if isinstance(x, FormulaSpec)]
    used = {name for spec in formulas for name in names_in(spec)}
    elsewhere = {node.name for source, _ in problem._expressions() for node in source.names}
    elsewhere.add(str(problem.sections["time"].get("end")))
    return [name for name in problem.decisions if name in used and name not in elsewhere]


class Assembly:
    """An Assembly collects a policy's rules and their numbers, of which a search may vary some."""

    def __init__(self, problem: Problem, extra: Mapping[str, str] | None = None) -> None:
        if problem.feedback:
            raise InputError(
                f"{problem.place('policy')}: [feedback] gives all epidemics one course, and "
                "[policy] gives each its own, so they cannot be mixed. Remove one of them."
            )
        if problem.solver.propagation == "galerkin":
            raise InputError(
                f"{problem.place('solver', 'propagation')}: a policy is simulated epidemic by "
                "epidemic, so it has no Galerkin system. Remove this key."
            )
        self.problem, self._builder = problem, ModelBuilder(problem)
        observed = {label(spec): spec.observes.text for spec in problem.signals.values()}
        has_noise = any(spec.noise != "none" for spec in problem.signals.values())
        model = self._builder.build({**(extra or {}), **observed}, has_noise=has_noise)
        model, self.signals = signals_of(self._builder, model)
        outputs = {k: x for k, x in model.outputs.items() if Element.of(k).variable not in observed}
        self.model = replace(model, outputs=outputs)
        self.steered = [c for name in problem.policy for c in self.elements(name)]
        for control in self.steered:  # Its periods keep their calendar after a fit.
            times, grid = self.periods(control)[0], self.model.grid
            apart = grid[np.searchsorted(grid, times - problem.time.slack)] - times
            grid = np.union1d(grid, times[apart > problem.time.slack])
            self.model = replace(self.model, grid=grid)
        names = [x.name for x in self.signals], [x.name for x in self.steered]
        self.lowering = FormulaLowering(self._builder, self.model, *names)
        self.numbers: list[float] = []

    def elements(self, name: str) -> list[Control]:
        """Return the named control in each of its groups."""
        return [control for control in self.model.controls if control.name.variable == name]

    def add(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Add numbers to the policy, and return their indices among all of its numbers."""
        self.numbers += list(values)
        return np.arange(len(self.numbers) - len(values), len(self.numbers))

    def periods(self, control: Control) -> tuple[np.ndarray, float]:
        """Return when each of a control's periods begins, and when the last ends.

        A period that began before the start is taken to begin at the start.
        """
        time, grid = self.problem.time, self.model.grid
        first, last = control.during or (time.start, time.end)
        last, instant = min(last, time.end), SAME_TIME * np.ptp(grid)
        if not control.period:
            return grid[(grid > first - instant) & (grid < last - instant)], last
        earlier = self._earlier_periods(control)
        times = regular_times(earlier[0] if earlier.size else first, last, control.period)
        return np.r_[first, times[times > first + instant]], last

    def _earlier_periods(self, control: Control) -> np.ndarray:
        """Return the beginnings of the periods before the start, if [past] has the control."""
        time, spec = self.problem.time, self.problem.controls[control.name.variable]
        opens = time.origin
        if spec.during:
            opens = max(opens, self._builder.quantities.number(spec.during[0], spec.name))
        if control.name not in self.problem.past.controls or opens >= time.start:
            return np.empty(0)
        return regular_times(opens, time.start, control.period or time.step)

    def steer(self, control: Control, rule: Formula, baseline: np.ndarray | None = None) -> Steered:
        """Put a control under a rule, with the levels that it has had so far.

        `baseline` has, for each period, the index of a number that is added to the rule's level.
        """
        time, origin = self.problem.time, self.problem.place("policy", control.name.variable)
        place, begins = self.model.controls.index(control), self._earlier_periods(control)
        steered = Steered(place, control, *self.periods(control), rule, baseline, origin)
        if not begins.size:
            return steered
        past = self.problem.past.controls[control.name]
        ends = [*begins[1:], time.start]
        levels = tuple(past.before(end, control.rest)[0] for end in ends)
        if begins[-1] + (control.period or 0) > time.start + time.slack:
            return replace(steered, earlier=levels[:-1], under_way=levels[-1])
        return replace(steered, earlier=levels)

    def given(self, name: str) -> list[Steered]:
        """Return a control's rules as they are written. A number that is left out is NaN."""
        spec = self.problem.policy[name]
        assert not isinstance(spec, SeesSpec)
        if isinstance(spec, FormulaSpec):
            return self._formulas(name, spec)
        return self._tiers(name, spec) if isinstance(spec, TiersSpec) else self._table(name, spec)

    def finished(self, controls: Sequence[Steered]) -> Model:
        """Return the model with these rules in force."""
        problem, model = self.problem, self.model
        for steered in controls:
            last = steered.times[-1]
            for signal in (self.signals[k] for k in steered.rule.signals):
                if not (signal.known(last) or signal.past.reports):
                    raise InputError(
                        f"{problem.place('signals', signal.spec.name)}: this never reports in "
                        f"time: the last period of {steered.control.name} begins at time "
                        f"{problem.time.label(last)}, before any report is known. Lower `every` "
                        "or `delay`, or the control's `period`."
                    )
        numbers = np.array(self.numbers, float)[:, None]
        inputs = dict(zip(model.inputs.names, model.input_symbols.elements(), strict=True))
        policy = Controller(self.signals, tuple(controls), numbers, problem.time.start, inputs)
        return replace(model, policy=policy)

    def _tiers(self, name: str, spec: TiersSpec) -> list[Steered]:
        unknown, found = [np.nan] * len(spec.levels[1:]), []
        up, down = self.add(spec.up or unknown), self.add(spec.down or unknown)
        for control in self.elements(name):
            _check_within(control, spec, "levels", spec.levels)
            tiers = tiers_rule(spec, self.model, self._signal(control, spec), up, down)
            found.append(self.steer(control, self._in_force(control, tiers)))
        return found

    def _table(self, name: str, spec: TableSpec) -> list[Steered]:
        def places(given: Any, count: int) -> np.ndarray:
            return self.add(np.full(count, np.nan) if given is None else np.ravel(given))

        (rows, columns), found = spec.shape, []
        card = Card(
            start=places(spec.start, 1),
            bands=places(spec.bands, rows - 1),
            trends=places(spec.trends, columns - 1),
            steps=places(spec.steps, rows * columns).reshape(rows, columns),
            blurs=self.add([0.0, 0.0]),
        )
        for control in self.elements(name):
            _check_within(control, spec, "start", [] if spec.start is None else [spec.start])
            first = self.periods(control)[0][0] + self.problem.time.slack
            fresh_until = -np.inf if self._earlier_periods(control).size else first
            signal, place = self._signal(control, spec), self.steered.index(control)
            rule = table_rule(card, self.model, signal, spec.average, place, fresh_until)
            found.append(self.steer(control, rule))
        return found

    def _signal(self, control: Control, spec: TiersSpec | TableSpec) -> int:
        """Return the index of the signal that a control reads: its own group's, or the only one."""
        names = [signal.name for signal in self.signals]
        for name in (control.name.renamed(spec.signal), Element(spec.signal)):
            if name in names:
                return names.index(name)
        raise spec.error(
            f"{spec.signal} has a value for each group, and {control.name.variable} does not go "
            "by those groups. Let the signal observe sum(...).",
            "signal",
        )

    def _in_force(self, control: Control, tiers: Tiers) -> Tiers:
        """Return the rule at the tier that is in force: by default, the nearest to the level.

        Under `max_change` a level lags behind its tier. So the rule is replayed on the reports so
        far, and its own tier stands if it gives the very levels that were followed.
        """
        begins, start = self._earlier_periods(control), self.problem.time.start
        if not begins.size:
            return tiers
        past, signal = self.problem.past.controls[control.name], self.signals[tiers.reads[0].source]
        level, since = past.before(start, control.rest)
        nearest = replace(tiers, memory=(int(np.abs(tiers.levels - level).argmin()), since))
        numbers, reports = np.array(self.numbers)[:, None], signal.past.reports
        most = np.inf if control.max_change is None else control.max_change
        low, high = -np.inf, np.inf
        for time, end in zip(begins, [*begins[1:], start], strict=True):
            known = reports[: max(len(reports) + signal.latest(time) + 1, 0)]
            latest = [*known[::-1], *np.zeros(len(tiers.reads))][: len(tiers.reads) - 1]
            values = [np.array([x]) for x in (*latest, len(known))]
            asked, *memory = tiers.ask(time, values, numbers)[:, 0].tolist()
            level = past.before(end, control.rest)[0]
            if not np.isclose(level, np.clip(asked, low, high)):
                return nearest
            tiers, low, high = replace(tiers, memory=tuple(memory)), level - most, level + most
        return tiers

    def _formulas(self, name: str, spec: FormulaSpec) -> list[Steered]:
        controls, place = self.elements(name), self.problem.place("policy", name)
        formulas = [x for source in spec.formulas for x in self.lowering.lower(source).elements()]
        baselines = [self.add(values) for values in spec.baselines]
        for key, parts in (("rule", formulas), ("baseline", baselines)):
            if len(parts) not in (0, 1, len(controls)):
                hint = "one for each of its groups" if controls[1:] else "sum(...), or one group"
                raise InputError(
                    f"{place}.{key}: this gives {len(parts)} values at a time, and {name} takes "
                    f"{len(controls)}. Give {hint}."
                )
        found = []
        for k, control in enumerate(controls):
            rule = self.lowering.formula(formulas[k % len(formulas)])
            steered = self.steer(
                control, rule, baselines[k % len(baselines)] if baselines else None
            )
            ended, left = len(steered.earlier), steered.times.size
            if steered.baseline is not None:
                if steered.baseline.size not in (left, ended + left):
                    raise InputError(
                        f"{place}.baseline: {name} has {left} periods, and this has "
                        f"{steered.baseline.size} numbers. Give one for each period."
                    )
                steered = replace(steered, baseline=steered.baseline[-left:])
            found.append(steered)
        return found


def _check_within(
    control: Control, spec: TiersSpec | TableSpec, key: str, levels: Sequence[float]
) -> None:
    if outside := [x for x in levels if not control.low <= x <= control.high]:
        raise spec.error(
            f"{outside[0]:g} is outside the bounds of {control.name}, {control.low:g} and "
            f"{control.high:g}. Change the level, or the bound.",
            key,
        )
