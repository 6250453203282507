"""This module gives each control its symbols, its bounds, and the value that the flows feel."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import values
from epiplan.model.horizon import extended
from epiplan.model.model import (
    Control,
    Model,
    State,
)
from epiplan.model.quantities import Quantities
from epiplan.model.substitution import substituted
from epiplan.model.symbols import column
from epiplan.model.values import Trait
from epiplan.problem import (
    MAX_GRID_POINTS,
    ControlSpec,
    Problem,
    elements_of,
)
from epiplan.problem.policy import FormulaSpec, TiersSpec


class ControlLowering:
    """This defines the controls' names. Until `restore_names`, they stand for what flows feel."""

    def __init__(self, problem: Problem, quantities: Quantities) -> None:
        self.problem, self.quantities = problem, quantities
        self.symbols, self.names = quantities.symbols, quantities.lowering.names
        specs = problem.controls.values()
        self.controls = [x for spec in specs for x in self._define(spec)]
        self._ordered = {name: self.names[name] for name in problem.controls}
        self._felt = [x for spec in specs for x in self._define_felt(spec)]
        self.with_stand_ins = [*self.controls, *(x for x, _ in self._felt)]

    def restore_names(self) -> None:
        """Let each name stand for the level that is ordered, which costs and limits read."""
        self.names.update(self._ordered)

    def without_stand_ins(self, model: Model) -> Model:
        """Return the model with what the flows feel in place of each stand-in."""
        if not self._felt:
            return model
        stand_ins = column(x.symbol for x, _ in self._felt)
        return substituted(model, stand_ins, column(x for _, x in self._felt))

    def _define(self, spec: ControlSpec) -> list[Control]:
        """Give a control its symbols, and return its element for each group."""
        place, time = self.problem.place("controls", spec.name), self.problem.time
        names = elements_of(spec.name, spec.axes)
        numbers = self.quantities.numbers
        levels = np.array([numbers(x, f"{place}.levels", spec.axes) for x in spec.levels])
        lows = levels.min(axis=0) if spec.levels else numbers(spec.low, f"{place}.min", spec.axes)
        highs = levels.max(axis=0) if spec.levels else numbers(spec.high, f"{place}.max", spec.axes)
        during = self.quantities.window(spec.during, place)
        # A decision may shrink a window to nothing.
        if during and during[0] == during[1] and not (self.problem.decisions or time.elapsed):
            raise InputError(f"{place}.during: the window has no length within [time]; widen it")
        if time.after and spec.name in self.problem.feedback:
            during = during or (time.start, time.end)
        period = None if spec.period is None else float(numbers(spec.period, f"{place}.period")[0])
        if period is not None and period * MAX_GRID_POINTS < time.end - time.start:
            raise InputError(
                f"{place}.period: {period:g} is too short. It must be above 0 and give at most "
                f"{MAX_GRID_POINTS:,} periods."
            )
        changes: list[float | None] = [None] * len(names)
        if spec.max_change is not None:
            changes = numbers(spec.max_change, f"{place}.max_change", spec.axes).tolist()
        rests = np.clip(0.0, lows, highs)
        if spec.rest is not None:
            rests = numbers(spec.rest, f"{place}.rest", spec.axes)
        # Under a policy, each epidemic has its own level.
        reacts = spec.name in self.problem.policy
        new = self.symbols.sampled if reacts else self.symbols.new
        controls = []
        for name, low, high, change, rest in zip(
            names, lows.tolist(), highs.tolist(), changes, rests.tolist(), strict=True
        ):
            if low > high:
                raise InputError(f"{place}: the min of {name}, {low:g}, is above its max, {high:g}")
            if change is not None and change < 0:
                raise InputError(f"{place}.max_change: {change:g} is negative; give 0 or more")
            controls.append(Control(name, new(name), low, high, period, during, change, rest))
        if spec.levels:
            controls = [
                self._with_levels(spec, *pair) for pair in zip(controls, levels.T, strict=True)
            ]
        controls = [self._in_force(spec, control) for control in controls]
        elements = [control.symbol for control in controls]
        for x in controls if spec.levels else ():
            self.symbols.levels[x.symbol.element_hash()] = np.union1d(x.levels, x.rest)
        if time.after and spec.name not in self.problem.feedback:
            # Whatever a plan says of the time after the end, the model sees the controls at rest.
            times, shares = np.array([time.start, time.end]), np.array([1.0, 0.0])
            acting = self.symbols.forcing("until the end", times, shares, "step").sx
            elements = [acting * x.symbol + (1 - acting) * x.rest for x in controls]
        traits = Trait.VARYING | (Trait.SAMPLE if reacts else Trait.NONE)
        self.names[spec.name] = values.from_elements(elements, spec.axes, traits)
        return controls

    def _define_felt(self, spec: ControlSpec) -> list[tuple[Control, ca.SX]]:
        """Let the dynamics read a control through its `effect` e and its `delay` d.

        They feel rest + x, where d x' = e (u - rest) - x. Until the model is whole, a stand-in
        takes that place, so that a comparison such as (stage == 2) is a line between the levels.
        Return each stand-in with what it stands for.
        """
        if spec.effect == 1 and not spec.delay:
            return []
        ordered, found = self.names[spec.name], []
        own = [x for x in self.controls if x.name.variable == spec.name]
        for control, level in zip(own, ordered.elements(), strict=True):
            name = control.name.renamed(f"{spec.name} as felt")
            felt = spec.effect * (level - control.rest)
            if spec.delay:
                lag = self.symbols.sampled(name)
                start = 0 if control.before is None else control.before - control.rest
                rate = (felt - lag) / spec.delay
                self.symbols.totals.append(
                    State(name, lag, ca.SX(spec.effect * start), rate, False)
                )
                felt = lag
            stand_in = replace(control, symbol=self.symbols.sampled(name))
            if control.levels:
                points = np.union1d(control.levels, control.rest)
                self.symbols.levels[stand_in.symbol.element_hash()] = points
            found.append((stand_in, control.rest + felt))
        elements, traits = [x.symbol for x, _ in found], ordered.traits | Trait.SAMPLE
        self.names[spec.name] = values.from_elements(elements, spec.axes, traits)
        return found

    def _in_force(self, spec: ControlSpec, control: Control) -> Control:
        """Return the control with the level that [past] leaves in force, if its window was open."""
        time, past = self.problem.time, self.problem.past.controls.get(control.name)
        if past is None:
            return control
        if control.during and control.during[1] <= time.start:
            return replace(control, hold=0.0)
        level, since = past.before(time.start, control.rest)
        opens = self.quantities.numbers(spec.during[0], spec.name)[0] if spec.during else -np.inf
        if opens >= time.start or not control.low <= level <= control.high:
            return control
        return replace(control, before=level, held=time.start - since)

    def _with_levels(self, spec: ControlSpec, control: Control, levels: np.ndarray) -> Control:
        """Return the control with its levels. By default it rests at the one nearest 0."""
        place = self.problem.place("controls", spec.name)
        rule = self.problem.policy.get(spec.name)
        # A rule of 0 only follows its baseline, which is how a schedule stands beside other rules.
        is_schedule = isinstance(rule, FormulaSpec) and all(x.text == "0" for x in rule.formulas)
        if isinstance(rule, TiersSpec):
            if not np.isin(rule.levels, levels).all():
                raise rule.error(f"each must be one of the `levels` of {spec.name}", "levels")
            if spec.hold is not None or spec.max_change is not None:
                raise spec.error(
                    "under `tiers`, a control with `levels` takes neither `hold` nor `max_change`. "
                    "The tiers have their own `hold`."
                )
        elif spec.name in self.problem.feedback or (rule and not is_schedule):
            raise InputError(
                f"{place}.levels: a control that follows a law or a policy needs `min` and `max`. "
                "For a policy that keeps to a few levels, use `tiers`."
            )
        hold = 0.0 if spec.hold is None else self.quantities.numbers(spec.hold, f"{place}.hold")[0]
        if hold < 0:
            raise InputError(f"{place}.hold: {hold:g} is negative; give 0 or more")
        rest = float(levels[np.abs(levels).argmin()]) if spec.rest is None else control.rest
        return replace(control, levels=tuple(np.unique(levels).tolist()), hold=hold, rest=rest)

    def reacting(self) -> list[tuple[str, ca.SX]]:
        """Return the controls that a rule sets differently in each epidemic, each with a reason."""
        problem = self.problem
        if not self.symbols.inputs and all(x.noise == "none" for x in problem.signals.values()):
            return []
        return [
            (f"the rule for {x.name.variable}, which acts differently in each epidemic", x.symbol)
            for x in self.with_stand_ins
            if x.name.variable in problem.policy
        ]

    def with_time_after(self, model: Model) -> Model:
        """Return the model carried on through `time.after`, with the controls at rest."""
        time, feedback = self.problem.time, self.problem.feedback
        if self.problem.solver.method == "sweep":
            raise InputError(
                f"{self.problem.place('time', 'after')}: the forward-backward sweep cannot run "
                "past the end. Remove solver.method, or `after`."
            )
        # A plan's last values are held, and come to nothing, so they break no window.
        controls = tuple(
            replace(x, during=(x.during[0], time.last))
            if x.during and x.during[1] == time.end and x.name.variable not in feedback
            else x
            for x in model.controls
        )
        return extended(replace(model, controls=controls), time.last, time.step)
