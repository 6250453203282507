"""From a problem to its symbolic model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import values
from epiplan.model.chance import EventMarks, check_whole_people
from epiplan.model.checks import check_model
from epiplan.model.equilibrium import at_equilibrium
from epiplan.model.events import Events
from epiplan.model.grid import make_grid
from epiplan.model.horizon import extended
from epiplan.model.limits import ConstraintLowering, lower_objective
from epiplan.model.lowering import Lowering
from epiplan.model.model import (
    ChanceConstraint,
    Constraint,
    Control,
    Model,
    State,
    Transfer,
    Window,
)
from epiplan.model.quantities import Quantities, placed
from epiplan.model.substitution import substituted
from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Trait, Value
from epiplan.model.waits import Route, Stages
from epiplan.problem import (
    MAX_GRID_POINTS,
    ControlSpec,
    Element,
    FlowSpec,
    Problem,
    Quantity,
    elements_of,
)
from epiplan.problem.draws import stem_of
from epiplan.problem.policy import FormulaSpec, TiersSpec
from epiplan.uncertainty import Inputs

_ANY_INPUT = 0.618  # a value at which no expression is likely to vanish by chance


def build_model(
    problem: Problem, extra: Mapping[str, str] | None = None, tracked: Collection[str] | None = None
) -> Model:
    """Return the symbolic model. Each of `extra`, a label and an expression, is an output.

    A fit gives `tracked`, the random processes that its filter moves as `Model.drifts`. A gaussian
    process is then the terms of its expansion alone, which the fit can estimate.
    """
    return ModelBuilder(problem, tracked).build(extra or {})


class ModelBuilder:
    """Builds the model of one problem. After `build`, its `lowering` still knows every name."""

    def __init__(self, problem: Problem, tracked: Collection[str] | None = None) -> None:
        for key, refusal in problem.refusals.items():
            if not key.startswith("data."):  # which are no part of the model
                raise InputError(refusal)
        self.problem = problem
        self.symbols = Symbols()
        self.lowering = Lowering(self.symbols, problem)
        self.names = self.lowering.names
        self.quantities = Quantities(self.lowering, problem, tracked)
        self.marks = EventMarks(self.symbols, problem) if problem.dynamics.stochastic else None
        self.flows: dict[str, ca.SX] = {}
        self.transfers: list[Transfer] = []
        self.outputs: dict[str, ca.SX] = {}
        self.summary_outputs: dict[str, ca.SX] = {}
        self.extra: dict[str, Value] = {}
        self.final_outputs: set[str] = set()

    def build(self, extra: Mapping[str, str]) -> Model:
        """Return the model, with the `extra` expressions among its outputs."""
        problem, symbols = self.problem, self.symbols
        self.define_parameters()
        self.define_past()
        initial = self.define_compartments()
        controls = [x for spec in problem.controls.values() for x in self.define_control(spec)]
        ordered = {name: self.names[name] for name in problem.controls}
        felt = [x for spec in problem.controls.values() for x in self.define_felt(spec, controls)]
        stages = Stages(problem, self.quantities, [*controls, *(x for x, _ in felt)])
        events = Events(stages, self.marks)
        compartments = self.define_dynamics(initial, stages, events)
        self.names.update(ordered)
        symbols.trace_uncertainty(compartments, self.reacting([*controls, *(x for x, _ in felt)]))
        if self.marks:
            symbols.make_random(state.symbol for state in (*compartments, *symbols.totals))
        self.lowering.in_dynamics, self.lowering.in_reports = False, True
        for name in problem.order.reported:
            self.names[name] = self.lowering.lower(problem.derived[name])
        self.report(extra)
        # A fit follows the outcomes' totals and peaks, so that they can go on from it.
        for spec in problem.outcomes.values() if self.quantities.processes.is_fitting else ():
            if not spec.within:
                self.lowering.lower(problem.expression(spec.text, spec.of.place))
        self.lowering.in_reports = False
        for name in problem.order.reported:
            if self.names[name].has(Trait.JUMP):
                self.names[name] = self.lowering.lower(problem.derived[name])
        objective = lower_objective(self.lowering, problem.objective) if problem.objective else None
        self.look_ahead()
        found = self.lower_constraints()
        limits = tuple(limit for limit in found if isinstance(limit, Constraint))

        # A rewritten total leaves behind means that nothing uses.
        summaries = [*self.summary_outputs.values(), *(x.argument for x in symbols.aggregates)]
        summaries += [side for limit in limits for side in (limit.left, limit.right)]
        used = symbols_in(column([*summaries, *([objective.expression] if objective else [])]))
        inputs, states = self.inputs(), (*compartments, *symbols.totals)
        model = Model(
            grid=make_grid(problem.time, controls, [*(x.during for x in found), *events.moments]),
            time=symbols.time,
            constants=symbols.constant_symbols,
            constant_values=symbols.constant_values,
            forcings=tuple(symbols.forcings),
            inputs=inputs,
            input_symbols=column(symbols.inputs[name] for name in inputs.names),
            controls=tuple(controls),
            states=states,
            peaks=tuple(symbols.peaks),
            statistics=tuple(x for x in symbols.statistics if x.symbol.element_hash() in used),
            aggregates=tuple(symbols.aggregates),
            outputs=self.outputs,
            flows=self.flows,
            objective=objective,
            constraints=limits,
            chance_constraints=tuple(
                limit for limit in found if isinstance(limit, ChanceConstraint)
            ),
            summary_outputs=self.summary_outputs,
            final_outputs=frozenset(self.final_outputs),
            parameters={
                label: element
                for name in problem.parameters
                if self.names[name].rank < 2
                for label, element in self.labelled(name, self.names[name]).items()
            },
            running=dict(symbols.named),
            transfers=tuple(self.transfers),
            events=events.events,
            drifts=tuple(self.quantities.processes.drifts),
            chance=self.marks.chance(states, len(compartments), events.events)
            if self.marks
            else None,
        )
        if felt:
            stand_ins = column(x.symbol for x, _ in felt)
            model = substituted(model, stand_ins, column(x for _, x in felt))
        if problem.time.at_equilibrium:
            with placed(problem.place("time", "begin")):
                model = at_equilibrium(model, self.quantities.processes.normals)
        model = events.applied_at_start(model)
        if problem.time.after:
            model = self.with_time_after(model)
        warnings = [
            *problem.warnings,
            *self.quantities.processes.warnings,
            *stages.warnings,
            *events.warnings,
            *check_model(problem, model),
        ]
        if model.chance:
            warnings += check_whole_people(problem, model)
        if not self.lowering.has_empty_group:
            warnings += dict.fromkeys(self.lowering.zero_divisors)
        return replace(model, warnings=tuple(warnings))

    def with_time_after(self, model: Model) -> Model:
        """Return the model carried on through `time.after`, with the controls at rest."""
        time = self.problem.time
        if self.problem.solver.method == "sweep":
            raise InputError(
                f"{self.problem.place('time', 'after')}: the forward-backward sweep cannot run "
                "past the end. Remove solver.method, or `after`."
            )
        # A plan's last values are held, and come to nothing, so they break no window.
        controls = tuple(
            replace(x, during=(x.during[0], time.last))
            if x.during and x.during[1] == time.end and not self.follows_law(x.name.variable)
            else x
            for x in model.controls
        )
        return extended(replace(model, controls=controls), time.last, time.step)

    def reacting(self, controls: Sequence[Control]) -> list[tuple[str, ca.SX]]:
        """Return the controls that a rule sets differently in each epidemic, each with a reason."""
        problem = self.problem
        if not self.symbols.inputs and all(x.noise == "none" for x in problem.signals.values()):
            return []
        return [
            (f"the rule for {x.name.variable}, which acts differently in each epidemic", x.symbol)
            for x in controls
            if x.name.variable in problem.policy
        ]

    def follows_law(self, control: str) -> bool:
        """Return whether a feedback law sets that control."""
        return control in self.problem.feedback

    def labelled(self, name: str, value: Value) -> dict[Element, ca.SX]:
        """Return a value's elements by their names."""
        return dict(zip(elements_of(name, value.axes), value.elements(), strict=True))

    def inputs(self) -> Inputs:
        """Return the inputs in the order in which the problem gives them."""
        problem, marginals = self.problem, self.symbols.marginals
        places = {name: k for k, name in enumerate(problem.parameters)}

        def position(name: str) -> int:
            return places.get(stem_of(name), len(places))

        names = sorted(self.symbols.inputs, key=position)
        draws = {name: problem.draws[name] for name in names if name not in marginals}
        laws = {name: marginals[name] for name in names if name in marginals}
        return Inputs(laws, draws, problem.draws.weights, problem.draws.effective)

    def define_parameters(self) -> None:
        """Give the groupings, the decisions and the parameters their values."""
        problem = self.problem
        for axis in problem.axes:
            if axis.midpoints is not None:
                self.names[axis.name] = values.literal(np.array(axis.midpoints), (axis,))
        for name, decision in problem.decisions.items():
            constant = self.symbols.constant(name, decision.current)
            self.names[name] = replace(constant, traits=Trait.DECIDED)
        for name in problem.order.parameters:
            place = problem.place("parameters", name)
            value = self.quantities.value(name, problem.parameters[name], place)
            self.names[name] = self.scaled(name, value)

    def scaled(self, name: str, value: Value) -> Value:
        """Return a parameter or a flow times its entry in `dynamics.factors`, if it has one."""
        if (factor := (self.problem.dynamics.factors or {}).get(name)) is None:
            return value
        number = None if value.number is None else factor * value.number
        return replace(value, sx=factor * value.sx, number=number)

    def define_past(self) -> None:
        """Define the inputs that [past] draws, and what each total and peak has reached."""
        past, place = self.problem.past, self.problem.place("past")
        drawn = {name: self.quantities.value(name, None, place).sx for name in past.drawn}
        for name, x in past.reached.items():
            known = drawn[x] if isinstance(x, str) else self.symbols.constant(f"past {name}", x).sx
            self.symbols.reached[name] = known

    def look_ahead(self) -> None:
        """Count peaks from the start, as limits do: no plan can undo a peak that has passed."""
        self.symbols.looks_ahead = True
        for name in self.problem.order.reported if self.symbols.reached else ():
            self.names[name] = self.lowering.lower(self.problem.derived[name])

    def define_compartments(self) -> dict[str, Value]:
        """Give the compartments their symbols, and return their initial values."""
        problem = self.problem
        for name in problem.order.compartments:
            place = problem.place("compartments", name)
            given = problem.compartments[name]
            self.names[name] = self.quantities.spread(f"{name}(0)", given, place, problem.axes)
        initial = {name: self.names[name] for name in problem.compartments}
        if problem.axes:
            self.lowering.has_empty_group = self.has_empty_group(initial)
        traits = Trait.SAMPLE | Trait.VARYING | (Trait.GROUPED if problem.axes else Trait.NONE)
        for name in initial:
            elements = list(map(self.symbols.sampled, elements_of(name, problem.axes)))
            self.names[name] = values.from_elements(elements, problem.axes, traits)
        return initial

    def has_empty_group(self, initial: Mapping[str, Value]) -> bool:
        """Return whether some group starts with nobody in it, whatever the inputs."""
        symbols = self.symbols
        arguments = [symbols.constant_symbols, column(symbols.inputs.values())]
        sizes = ca.Function("sizes", arguments, [sum(ca.fabs(x.sx) for x in initial.values())])
        return bool((sizes(symbols.constant_values, _ANY_INPUT).full() == 0).any())

    def window(self, during: tuple[Quantity, Quantity] | None, place: str) -> Window | None:
        """Return a `during` as two times within [time], or None if there is none."""
        if during is None:
            return None
        first, last = (self.quantities.numbers(end, f"{place}.during")[0] for end in during)
        time = self.problem.time
        if any(spec.value is None for spec in self.problem.decisions.values()):
            # Decisions stand at their middles for now, where a window need not make sense.
            first, last = np.clip([first, max(first, last)], time.start, time.end)
        if time.elapsed and first <= last <= time.start:
            return time.start, time.start
        return time.clip((float(first), float(last)), f"{place}.during")

    def define_control(self, spec: ControlSpec) -> list[Control]:
        """Give a control its symbols, and return its element for each group."""
        place, time = self.problem.place("controls", spec.name), self.problem.time
        names = elements_of(spec.name, spec.axes)
        numbers = self.quantities.numbers
        levels = np.array([numbers(x, f"{place}.levels", spec.axes) for x in spec.levels])
        lows = levels.min(axis=0) if spec.levels else numbers(spec.low, f"{place}.min", spec.axes)
        highs = levels.max(axis=0) if spec.levels else numbers(spec.high, f"{place}.max", spec.axes)
        during = self.window(spec.during, place)
        # A decision may shrink a window to nothing.
        if during and during[0] == during[1] and not (self.problem.decisions or time.elapsed):
            raise InputError(f"{place}.during: the window has no length within [time]; widen it")
        if time.after and self.follows_law(spec.name):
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
                self.with_levels(spec, *pair) for pair in zip(controls, levels.T, strict=True)
            ]
        controls = [self.in_force(spec, control) for control in controls]
        elements = [control.symbol for control in controls]
        for x in controls if spec.levels else ():
            self.lowering.levels[x.symbol.element_hash()] = np.union1d(x.levels, x.rest)
        if time.after and not self.follows_law(spec.name):
            # Whatever a plan says of the time after the end, the model sees the controls at rest.
            times, shares = np.array([time.start, time.end]), np.array([1.0, 0.0])
            acting = self.symbols.forcing("until the end", times, shares, "step").sx
            elements = [acting * x.symbol + (1 - acting) * x.rest for x in controls]
        traits = Trait.VARYING | (Trait.SAMPLE if reacts else Trait.NONE)
        self.names[spec.name] = values.from_elements(elements, spec.axes, traits)
        return controls

    def define_felt(
        self, spec: ControlSpec, controls: Sequence[Control]
    ) -> list[tuple[Control, ca.SX]]:
        """Let the dynamics read a control through its `effect` e and its `delay` d.

        They feel rest + x, where d x' = e (u - rest) - x. Until the model is whole, a stand-in
        takes that place, so that a comparison such as (stage == 2) is a line between the levels.
        Return each stand-in with what it stands for.
        """
        if spec.effect == 1 and not spec.delay:
            return []
        ordered, found = self.names[spec.name], []
        own = [x for x in controls if x.name.variable == spec.name]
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
                self.lowering.levels[stand_in.symbol.element_hash()] = points
            found.append((stand_in, control.rest + felt))
        elements, traits = [x.symbol for x, _ in found], ordered.traits | Trait.SAMPLE
        self.names[spec.name] = values.from_elements(elements, spec.axes, traits)
        return found

    def in_force(self, spec: ControlSpec, control: Control) -> Control:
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

    def with_levels(self, spec: ControlSpec, control: Control, levels: np.ndarray) -> Control:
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
        elif self.follows_law(spec.name) or (rule and not is_schedule):
            raise InputError(
                f"{place}.levels: a control that follows a law or a policy needs `min` and `max`. "
                "For a policy that keeps to a few levels, use `tiers`."
            )
        hold = 0.0 if spec.hold is None else self.quantities.numbers(spec.hold, f"{place}.hold")[0]
        if hold < 0:
            raise InputError(f"{place}.hold: {hold:g} is negative; give 0 or more")
        rest = float(levels[np.abs(levels).argmin()]) if spec.rest is None else control.rest
        return replace(control, levels=tuple(np.unique(levels).tolist()), hold=hold, rest=rest)

    def define_dynamics(
        self, initial: Mapping[str, Value], stages: Stages, events: Events
    ) -> list[State]:
        """Return the compartments' states, with flows, equations and events as rates."""
        problem, routes = self.problem, {}
        for name in problem.order.dynamics:
            if name in problem.flows:
                routes[name] = self.define_flow(name, problem.flows[name], stages)
            elif name in problem.derived:
                self.names[name] = self.lowering.lower(problem.derived[name])
            else:
                self.names[name] = events.lower(name.removeprefix("events."))
                self.lowering.events.add(name)
        stages.check_shares()
        states = [x for name, value in initial.items() for x in stages.states(name, value)]
        rates = {name: ca.SX(0) for name, _, _ in states}
        for name, source in problem.equations.items():
            rates.update(self.labelled(name, self.lowering.spread(source, problem.axes)))
        flowing = [route for name in problem.flows for route in routes[name]]
        self.transfers = [transfer for transfer, _ in flowing]
        self.flows = {transfer.name: amount for transfer, amount in flowing}
        rates = _moved(events.paused(_moved(rates, flowing)), events.routes)
        return [State(name, symbol, start, rates[name], True) for name, symbol, start in states]

    def define_flow(self, name: str, flow: FlowSpec, stages: Stages) -> list[Route]:
        """Return a flow's routes. Its name stands for all that it moves, from any stage."""
        value = self.names[name] = self.scaled(name, self.lowering.spread(flow.amount, flow.axes))
        routes = list(stages.routes(name, flow, value))
        if self.marks:
            amounts = self.marks.marked(Value(column(x for _, x in routes))).elements()
            routes = [(transfer, x) for (transfer, _), x in zip(routes, amounts, strict=True)]
        if self.marks or flow.wait:
            sums = {element.groups: ca.SX(0) for element in elements_of(name, flow.axes)}
            for transfer, amount in routes:
                if transfer.name.variable == name:
                    sums[transfer.name.groups] = sums[transfer.name.groups] + amount
            waiting = self.names[flow.source.variable] if flow.wait and flow.source else value
            self.names[name] = Value(
                column(sums.values()), flow.axes, value.traits | waiting.traits
            )
        return routes

    def report(self, extra: Mapping[str, str]) -> None:
        """Make outputs of the compartments, the derived values and the `extra` expressions."""
        problem = self.problem
        for name in (*problem.compartments, *problem.derived):
            value = self.names[name]
            if value.has(Trait.FINAL) and value.has(Trait.VARYING):
                raise problem.derived[name].error(
                    "this mixes final(...), which is known only at the end, with terms that "
                    "change over time. Put final(...) around those too."
                )
            if value.rank < 2:
                self.output(name, value)
            if value.rank == 1 and not value.has(Trait.SUMMARY):
                self.output(name, Value(ca.sum1(value.sx), (), value.traits))
        for label, text in extra.items():
            self.extra[label] = self.lowering.lower(problem.expression(text, label))
            self.output(label, self.extra[label])

    def output(self, name: str, value: Value) -> None:
        """Add each element of a value to the outputs of its level."""
        elements = self.labelled(name, value)
        (self.summary_outputs if value.has(Trait.SUMMARY) else self.outputs).update(
            elements.items()
        )
        if value.has(Trait.FINAL):
            self.final_outputs.update(elements)

    def lower_constraints(self) -> list[Constraint | ChanceConstraint]:
        """Return every limit, with one for each group where it has groups."""
        time, found = self.problem.time, []
        for name, spec in self.problem.constraints.items():
            during = self.window(spec.during, self.problem.place("constraints", name))
            found += ConstraintLowering(
                self.lowering, spec, during or (time.start, time.end), time.end
            ).lower()
        return found


def _moved(rates: dict[Element, ca.SX], routes: list[Route]) -> dict[Element, ca.SX]:
    for transfer, amount in routes:
        if transfer.source:
            rates[transfer.source] = rates[transfer.source] - amount
        if transfer.target:
            rates[transfer.target] = rates[transfer.target] + amount
    return rates
