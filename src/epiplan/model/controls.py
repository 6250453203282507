"""This module gives each control its symbols, its bounds, and the value that the flows feel."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model.horizon import extended
from epiplan.model.model import Control, Model, State
from epiplan.model.quantities import Quantities
from epiplan.model.substitution import substituted
from epiplan.model.values import Trait, Value, column
from epiplan.problem import MAX_GRID_POINTS, ControlSpec, Quantity, elements_of
from epiplan.problem.policy import FormulaSpec, TiersSpec


class ControlLowering:
    """A ControlLowering defines the controls' names.

    Until `restore_names`, a name stands for what the flows feel, which a control's `effect` and
    `delay` make differ from the level that is ordered.
    """

    def __init__(self, quantities: Quantities) -> None:
        self.problem, self.quantities = quantities.problem, quantities
        self.symbols, self.names = quantities.symbols, quantities.lowering.names
        specs = self.problem.controls.values()
        self.controls = [x for spec in specs for x in self._define(spec)]
        self._ordered = {name: self.names[name] for name in self.problem.controls}
        self._felt = [x for spec in specs for x in self._define_felt(spec)]
        self.with_stand_ins = [*self.controls, *(x for x, _ in self._felt)]
        for x in self.with_stand_ins:
            if x.levels:
                self.symbols.levels[x.symbol.element_hash()] = np.union1d(x.levels, x.rest)

    def restore_names(self) -> None:
        """Let each name stand for the level that is ordered, which costs and limits read.

        If anything is uncertain or noisy, a control under a rule is noted as uncertain too.
        """
        self.names.update(self._ordered)
        if self.symbols.inputs or any(x.noise != "none" for x in self.problem.signals.values()):
            for x in self.with_stand_ins:
                if (name := x.name.variable) in self.problem.policy:
                    cause = f"the rule for {name}, which acts differently in each epidemic"
                    self.symbols.make_uncertain(x.symbol, cause)

    def without_stand_ins(self, model: Model) -> Model:
        """Return the model with what the flows feel in place of each stand-in."""
        if not self._felt:
            return model
        stand_ins = column(x.symbol for x, _ in self._felt)
        return substituted(model, stand_ins, column(x for _, x in self._felt))

    def _define(self, spec: ControlSpec) -> list[Control]:
        """Give a control its symbols, and return its element for each group."""
        place, time = self.problem.place("controls", spec.name), self.problem.time

        def numbers(given: Quantity, key: str) -> np.ndarray:
            return self.quantities.numbers(given, f"{place}.{key}", spec.axes)

        levels = np.array([numbers(x, "levels") for x in spec.levels])
        lows = levels.min(axis=0) if spec.levels else numbers(spec.low, "min")
        highs = levels.max(axis=0) if spec.levels else numbers(spec.high, "max")
        rests = np.clip(0.0, lows, highs) if spec.rest is None else numbers(spec.rest, "rest")
        changes = None if spec.max_change is None else numbers(spec.max_change, "max_change")
        during = self.quantities.window(spec.during, place)
        # A decision may shrink a window to nothing.
        if during and during[0] == during[1] and not (self.problem.decisions or time.elapsed):
            raise InputError(f"{place}.during: the window has no length within [time]; widen it")
        period = (
            None if spec.period is None else self.quantities.number(spec.period, f"{place}.period")
        )
        if period is not None and period * MAX_GRID_POINTS < time.end - time.start:
            raise InputError(
                f"{place}.period: {period:g} is too short. It must be above 0 and give at most "
                f"{MAX_GRID_POINTS:,} periods."
            )
        has_law, has_rule = spec.name in self.problem.feedback, spec.name in self.problem.policy
        if time.after and has_law:
            during = during or (time.start, time.end)
        controls = []
        for k, name in enumerate(elements_of(spec.name, spec.axes)):
            low, high, rest = float(lows[k]), float(highs[k]), float(rests[k])
            change = None if changes is None else float(changes[k])
            if low > high:
                raise InputError(f"{place}: the min of {name}, {low:g}, is above its max, {high:g}")
            if change is not None and change < 0:
                raise InputError(f"{place}.max_change: {change:g} is negative; give 0 or more")
            # Under a rule, each epidemic has its own level.
            symbol = self.symbols.sampled(name) if has_rule else self.symbols.new(name)
            control = Control(name, symbol, low, high, period, during, change, rest)
            if spec.levels:
                control = self._with_levels(spec, control, levels[:, k])
            controls.append(self._in_force(spec, control))
        elements = [control.symbol for control in controls]
        if time.after and not has_law:
            # Whatever a plan says of the time after the end, the model sees the controls at rest.
            times, shares = np.array([time.start, time.end]), np.array([1.0, 0.0])
            acting = self.symbols.forcing("until the end", times, shares, "step").sx
            elements = [acting * x.symbol + (1 - acting) * x.rest for x in controls]
        traits = Trait.VARYING | (Trait.SAMPLE if has_rule else Trait.NONE)
        self.names[spec.name] = Value(column(elements), spec.axes, traits)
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
                earlier = 0 if control.before is None else control.before - control.rest
                start, rate = ca.SX(spec.effect * earlier), (felt - lag) / spec.delay
                self.symbols.totals.append(State(name, lag, start, rate, False))
                felt = lag
            found.append((replace(control, symbol=self.symbols.sampled(name)), control.rest + felt))
        stand_ins = column(x.symbol for x, _ in found)
        self.names[spec.name] = Value(stand_ins, spec.axes, ordered.traits | Trait.SAMPLE)
        return found

    def _in_force(self, spec: ControlSpec, control: Control) -> Control:
        """Return the control with the level that [past] leaves in force, if its window was open."""
        time, past = self.problem.time, self.problem.past.controls.get(control.name)
        if past is None:
            return control
        if control.during and control.during[1] <= time.start:
            return replace(control, hold=0.0)
        level, since = past.before(time.start, control.rest)
        opens = self.quantities.number(spec.during[0], spec.name) if spec.during else -np.inf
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
        hold = 0.0 if spec.hold is None else self.quantities.number(spec.hold, f"{place}.hold")
        if hold < 0:
            raise InputError(f"{place}.hold: {hold:g} is negative; give 0 or more")
        rest = float(levels[np.abs(levels).argmin()]) if spec.rest is None else control.rest
        return replace(control, levels=tuple(np.unique(levels).tolist()), hold=hold, rest=rest)

    def with_time_after(self, model: Model) -> Model:
        """Return the model carried on through `time.after`, with the controls at rest."""
        time, feedback = self.problem.time, self.problem.feedback
        if self.problem.solver.method == "sweep":
            raise InputError(
                f"{self.problem.place('time', 'after')}: the forward-backward sweep cannot run "
                "past the end. Remove solver.method, or `after`."
            )
        # A plan's last values are held after the end, where they have no effect. Its windows
        # are stretched, so that those values do not count as breaking them.
        controls = tuple(
            replace(x, during=(x.during[0], time.last))
            if x.during and x.during[1] == time.end and x.name.variable not in feedback
            else x
            for x in model.controls
        )
        return extended(replace(model, controls=controls), time.last, time.step)
