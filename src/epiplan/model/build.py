"""This module builds the symbolic model of a problem."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import values
from epiplan.model.checks import check_model
from epiplan.model.controls import ControlLowering
from epiplan.model.equilibrium import at_equilibrium
from epiplan.model.events import EventMarks, Events
from epiplan.model.grid import make_grid
from epiplan.model.limits import ConstraintLowering, lower_objective
from epiplan.model.lowering import Lowering
from epiplan.model.model import (
    ChanceConstraint,
    Constraint,
    Model,
    State,
    Transfer,
)
from epiplan.model.quantities import Quantities, placed
from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Trait, Value
from epiplan.model.waits import Route, Stages
from epiplan.problem import (
    Element,
    FlowSpec,
    Problem,
    elements_of,
)
from epiplan.problem.draws import stem_of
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
    """This builds one problem's model. After `build`, its `lowering` still knows every name."""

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
        levers = ControlLowering(problem, self.quantities)
        stages = Stages(problem, self.quantities, levers.with_stand_ins)
        events = Events(stages, self.marks)
        compartments = self.define_dynamics(initial, stages, events)
        levers.restore_names()
        symbols.trace_uncertainty(compartments, levers.reacting())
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
        windows = [*(x.during for x in found), *events.moments]
        model = Model(
            grid=make_grid(problem.time, levers.controls, windows),
            time=symbols.time,
            constants=symbols.constant_symbols,
            constant_values=symbols.constant_values,
            forcings=tuple(symbols.forcings),
            inputs=inputs,
            input_symbols=column(symbols.inputs[name] for name in inputs.names),
            controls=tuple(levers.controls),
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
        model = levers.without_stand_ins(model)
        if problem.time.at_equilibrium:
            with placed(problem.place("time", "begin")):
                model = at_equilibrium(model, self.quantities.processes.normals)
        model = events.applied_at_start(model)
        if problem.time.after:
            model = levers.with_time_after(model)
        warnings = [
            *problem.warnings,
            *self.quantities.processes.warnings,
            *stages.warnings,
            *events.warnings,
            *check_model(problem, model),
        ]
        if not self.lowering.has_empty_group:
            warnings += dict.fromkeys(self.lowering.zero_divisors)
        return replace(model, warnings=tuple(warnings))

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
            during = self.quantities.window(spec.during, self.problem.place("constraints", name))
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
