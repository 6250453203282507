"""This module builds the symbolic model of a problem."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model.checks import check_model
from epiplan.model.controls import ControlLowering
from epiplan.model.equilibrium import at_equilibrium
from epiplan.model.events import Events, Marks
from epiplan.model.horizon import make_grid
from epiplan.model.limits import ConstraintLowering, lower_objective
from epiplan.model.lowering import Lowering
from epiplan.model.model import ChanceConstraint, Constraint, Model, State
from epiplan.model.quantities import Quantities, placed
from epiplan.model.symbols import Symbols, symbols_in
from epiplan.model.values import Trait, Value, apply, column, literal
from epiplan.model.waits import Route, Stages, moved
from epiplan.problem import FlowSpec, Problem, elements_of
from epiplan.problem.draws import stem_of
from epiplan.uncertainty import Inputs

_ANY_INPUT = 0.618  # No expression is likely to vanish at this value by chance.


def build_model(
    problem: Problem, extra: Mapping[str, str] | None = None, tracked: Collection[str] | None = None
) -> Model:
    """Return the symbolic model. `extra` maps labels to the expressions of further outputs.

    A fit gives `tracked`, the random processes that its filter moves as `Model.drifts`. A gaussian
    process is then the terms of its expansion alone, which the fit can estimate.
    """
    return ModelBuilder(problem, tracked).build(extra or {})


class ModelBuilder:
    """A ModelBuilder builds one problem's model. Afterwards its `lowering` knows every name."""

    def __init__(self, problem: Problem, tracked: Collection[str] | None = None) -> None:
        for key, refusal in problem.refusals.items():
            if not key.startswith("data."):  # The data are no part of the model.
                raise InputError(refusal)
        self.problem, self.symbols = problem, Symbols()
        self.lowering = Lowering(self.symbols, problem)
        self.names = self.lowering.names
        self.quantities = Quantities(self.lowering, tracked)
        self._marks = Marks(self.symbols, problem) if problem.dynamics.stochastic else None

    def build(self, extra: Mapping[str, str], *, has_noise: bool = False) -> Model:
        """Return the model, with the `extra` expressions among its outputs.

        With `has_noise`, it gets the input that noisy reports need, even if nothing else does.
        """
        problem, symbols = self.problem, self.symbols
        self._define_parameters()
        initial = self._define_compartments()
        controls = ControlLowering(self.quantities)
        stages = Stages(self.quantities, controls.with_stand_ins)
        events = Events(stages, self._marks)
        flows = self._define_dynamics(initial, stages, events)
        controls.restore_names()
        reported = self._lower_reported(extra)
        objective = lower_objective(self.lowering, problem.objective) if problem.objective else None
        limits = self._lower_limits()
        plain = tuple(x for x in limits if isinstance(x, Constraint))
        if has_noise:
            symbols.require_noise()

        outputs: dict[str, ca.SX] = {}
        summaries: dict[str, ca.SX] = {}
        final_outputs: set[str] = set()
        for name, value in reported:
            elements = value.named(name)
            (summaries if value.has(Trait.SUMMARY) else outputs).update(elements.items())
            if value.has(Trait.FINAL):
                final_outputs.update(elements)
        # A total of means that became the mean of a total leaves behind means that nothing uses.
        readers = [*summaries.values(), *(x.argument for x in symbols.aggregates)]
        readers += [side for limit in plain for side in (limit.left, limit.right)]
        used = symbols_in(column([*readers, objective.expression] if objective else readers))
        inputs = self._inputs()
        windows = [*(x.during for x in limits), *events.moments]
        model = Model(
            grid=make_grid(problem.time, controls.controls, windows),
            time=symbols.time,
            constants=symbols.constants,
            constant_values=np.array(symbols.constant_values),
            forcings=tuple(symbols.forcings),
            inputs=inputs,
            input_symbols=column(symbols.inputs[name] for name in inputs.names),
            controls=tuple(controls.controls),
            states=(*symbols.compartments, *symbols.totals),
            peaks=tuple(symbols.peaks),
            statistics=tuple(x for x in symbols.statistics if x.symbol.element_hash() in used),
            aggregates=tuple(symbols.aggregates),
            outputs=outputs,
            flows={transfer.name: amount for transfer, amount in flows},
            objective=objective,
            constraints=plain,
            chance_constraints=tuple(x for x in limits if isinstance(x, ChanceConstraint)),
            summary_outputs=summaries,
            final_outputs=frozenset(final_outputs),
            parameters={
                label: element
                for name in problem.parameters
                if self.names[name].rank < 2
                for label, element in self.names[name].named(name).items()
            },
            running=dict(symbols.running),
            transfers=tuple(transfer for transfer, _ in flows),
            events=events.events,
            drifts=tuple(self.quantities.processes.drifts),
            chance=self._marks.chance(events.events) if self._marks else None,
        )
        model = controls.without_stand_ins(model)
        if problem.time.at_equilibrium:
            with placed(problem.place("time", "begin")):
                model = at_equilibrium(model, self.quantities.processes.normals)
        model = events.applied_at_start(model)
        if problem.time.after:
            model = controls.with_time_after(model)
        warnings = [*problem.warnings, *self.lowering.warnings, *check_model(problem, model)]
        if not self.lowering.has_empty_group:
            warnings += dict.fromkeys(self.lowering.zero_divisors)
        return replace(model, warnings=tuple(warnings))

    def _inputs(self) -> Inputs:
        """Return the inputs in the order in which the problem gives them."""
        problem, marginals = self.problem, self.symbols.marginals
        places = {name: k for k, name in enumerate(problem.parameters)}
        names = sorted(self.symbols.inputs, key=lambda x: places.get(stem_of(x), len(places)))
        draws = {name: problem.draws[name] for name in names if name not in marginals}
        laws = {name: marginals[name] for name in names if name in marginals}
        return Inputs(laws, draws, problem.draws.weights, problem.draws.effective)

    def _define_parameters(self) -> None:
        """Give values to the groupings, the decisions, the parameters and what [past] holds."""
        problem, symbols = self.problem, self.symbols
        for axis in problem.axes:
            if axis.midpoints is not None:
                self.names[axis.name] = literal(np.array(axis.midpoints), (axis,))
        for name, decision in problem.decisions.items():
            constant = symbols.constant(name, decision.current)
            self.names[name] = replace(constant, traits=Trait.DECIDED)
        for name in problem.order.parameters:
            place = problem.place("parameters", name)
            value = self.quantities.value(name, problem.parameters[name], place)
            self.names[name] = self._scaled(name, value)
        place = problem.place("past")
        drawn = {name: self.quantities.value(name, None, place) for name in problem.past.drawn}
        for name, given in problem.past.reached.items():
            value = (
                drawn[given] if isinstance(given, str) else symbols.constant(f"past {name}", given)
            )
            symbols.reached[name] = value.sx

    def _scaled(self, name: str, value: Value) -> Value:
        """Return a parameter or a flow times its entry in `dynamics.factors`, if it has one."""
        if (factor := (self.problem.dynamics.factors or {}).get(name)) is None:
            return value
        return apply(lambda x: factor * x, (value,), value.axes)

    def _define_compartments(self) -> dict[str, Value]:
        """Return the initial values. Until `Stages` is made, the names stand for those."""
        problem = self.problem
        for name in problem.order.compartments:
            place, given = problem.place("compartments", name), problem.compartments[name]
            self.names[name] = self.quantities.spread(f"{name}(0)", given, place)
        initial = {name: self.names[name] for name in problem.compartments}
        if problem.axes:
            sizes = self.symbols.at_inputs(sum(ca.fabs(x.sx) for x in initial.values()), _ANY_INPUT)
            self.lowering.has_empty_group = not sizes.all()
        return initial

    def _define_dynamics(
        self, initial: Mapping[str, Value], stages: Stages, events: Events
    ) -> list[Route]:
        """Make the compartments' states from flows, equations and events, and return the flows."""
        problem, routes = self.problem, {}
        for name in problem.order.dynamics:
            if name in problem.flows:
                routes[name] = self._define_flow(name, problem.flows[name], stages)
            elif name in problem.derived:
                self.names[name] = self.lowering.lower(problem.derived[name])
            else:
                self.names[name] = events.lower(name.removeprefix("events."))
                self.lowering.events.add(name)
        stages.check_shares()
        starts = {k: x for name in initial for k, x in stages.starts(name, initial[name]).items()}
        rates = dict.fromkeys(starts, ca.SX(0))
        for name, source in problem.equations.items():
            rates.update(self.lowering.spread(source, problem.axes).named(name))
        flows = [route for name in problem.flows for route in routes[name]]
        rates = events.added_to(moved(rates, flows))
        for name, start in starts.items():
            symbol = stages.people[name]
            self.symbols.compartments.append(State(name, symbol, start, rates[name], True))
            if self._marks:
                self._marks.make_random(symbol)
        return flows

    def _define_flow(self, name: str, flow: FlowSpec, stages: Stages) -> list[Route]:
        """Return a flow's routes. Its name stands for all that it moves, from any stage."""
        value = self._scaled(name, self.lowering.spread(flow.amount, flow.axes))
        routes = stages.routes(name, flow, value)
        if self._marks:
            routes = self._marks.marked(routes)
        if self._marks or flow.wait:
            sums = dict.fromkeys(elements_of(name, flow.axes), ca.SX(0))
            for transfer, amount in routes:
                if transfer.name.variable == name:  # The others only lead on to the next stage.
                    sums[transfer.name.whole] = sums[transfer.name.whole] + amount
            waiting = self.names[flow.source.variable] if flow.wait and flow.source else value
            value = Value(column(sums.values()), flow.axes, value.traits | waiting.traits)
        self.names[name] = value
        return routes

    def _lower_reported(self, extra: Mapping[str, str]) -> list[tuple[str, Value]]:
        """Return the compartments, the derived values and the `extra` expressions, with names."""
        problem, lowering, found = self.problem, self.lowering, []
        lowering.purpose = "report"
        for name in problem.order.reported:
            self.names[name] = lowering.lower(problem.derived[name])
        for name in (*problem.compartments, *problem.derived):
            value = self.names[name]
            if value.has(Trait.FINAL) and value.has(Trait.VARYING):
                raise problem.derived[name].error(
                    "this mixes final(...), which is known only at the end, with terms that "
                    "change over time. Put final(...) around those too."
                )
            if value.rank < 2:
                found.append((name, value))
            if value.rank == 1 and not value.has(Trait.SUMMARY):
                found.append((name, Value(ca.sum1(value.sx), (), value.traits)))
        found += [
            (label, lowering.lower(problem.expression(x, label))) for label, x in extra.items()
        ]
        if self.quantities.processes.is_fitting:
            # A fit follows the outcomes' totals and peaks, so that they can go on from it.
            for spec in problem.outcomes.values():
                if not spec.within:
                    lowering.lower(problem.expression(spec.text, spec.of.place))
        # The search can read a comparison with a known time, once that is lowered as a forcing.
        lowering.purpose = "search"
        for name in problem.order.reported:
            if self.names[name].has(Trait.JUMP):
                self.names[name] = lowering.lower(problem.derived[name])
        return found

    def _lower_limits(self) -> list[Constraint | ChanceConstraint]:
        """Return every limit, with one for each group where it has groups."""
        problem, found = self.problem, []
        # A limit counts a peak from the start, since no plan can undo a peak that has passed.
        self.symbols.looks_ahead = True
        if self.symbols.reached:
            for name in problem.order.reported:
                self.names[name] = self.lowering.lower(problem.derived[name])
        for name, spec in problem.constraints.items():
            during = self.quantities.window(spec.during, problem.place("constraints", name))
            found += ConstraintLowering(self.lowering, spec, during).lower()
        return found
