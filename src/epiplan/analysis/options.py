"""Named options: each as a plan, and judged on the epidemics that judged the result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.analysis.replay import GivenPlan, prepare
from epiplan.analysis.scenarios import combined, followed
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import Control, Model
from epiplan.model.build import ModelBuilder
from epiplan.outcomes.findings import Findings, Progress, Table, plan_table, stacked
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.problem import Problem, Quantity, TimeSeries
from epiplan.simulation.accuracy import Accuracy
from epiplan.spelling import suggestion
from epiplan.verification.assessment import assess
from epiplan.verification.schedule import departures
from epiplan.verification.verify import slack


@dataclass(frozen=True, eq=False)
class JudgedOption:
    """An option's verdict, its plan, and whether the problem allows it."""

    verdict: Alternative | None  # None if the model breaks down under it
    table: Table  # like plan.csv
    is_allowed: bool  # by the controls and the decisions
    warnings: list[str]


def check_options(problem: Problem) -> None:
    """Refuse a faulty option now, so that no long search is wasted."""
    for name in problem.options:
        option_plan(problem, name)


def option_plan(problem: Problem, name: str) -> tuple[Problem, GivenPlan | None]:
    """Return the problem with an option's decisions, and the option's value of every control.

    An option takes the place of a policy or a feedback law, unless it gives only decisions.
    """
    option, place = problem.options[name], problem.place("options", name)
    changes: dict[str, object] = {f"decisions.{k}": x for k, x in option.decisions.items()}
    follows_rules = bool(option.decisions and not option.controls)
    if not follows_rules:
        changes |= dict.fromkeys({"policy", "feedback"} & problem.sections.keys())
    problem = problem.set(changes)
    builder = ModelBuilder(problem)
    model = builder.build({})
    if not model.controls or (follows_rules and (problem.policy or problem.feedback)):
        return problem, None

    names = [control.name for control in model.controls]
    series = [x.times for x in option.controls.values() if isinstance(x, TimeSeries)]
    times = np.unique(np.concatenate([model.grid, *series]).clip(*model.grid[[0, -1]]))
    starts, middles = times[:-1], (times[:-1] + times[1:]) / 2
    columns: dict[str, np.ndarray] = {x.name: np.full(starts.size, x.rest) for x in model.controls}
    for control in model.controls:
        if control.low == control.high:  # so only its window is in question
            columns[control.name] = _within(control, control.low, middles)
    for key, quantity in option.controls.items():
        own = [x for x in model.controls if key in (x.name, x.name.variable)]
        if not own:
            raise InputError(f"{place}: '{key}' is not a control. {suggestion(key, names)}")
        values = _values(builder, own, quantity, middles, f"{place}.{key}")
        columns |= {control.name: row for control, row in zip(own, values, strict=True)}
    return problem, (starts, columns, place)


def _values(
    builder: ModelBuilder, own: list[Control], quantity: Quantity, times: np.ndarray, place: str
) -> np.ndarray:
    """Return levels shaped (controls, times). A constant holds within the control's `during`."""

    def numbers(constant: Quantity) -> np.ndarray:
        axes = builder.problem.controls[own[0].name.variable].axes
        return builder.quantities.numbers(constant, place, axes)

    if not isinstance(quantity, TimeSeries):
        return np.array(
            [_within(*pair, times) for pair in zip(own, numbers(quantity), strict=True)]
        )
    if isinstance(quantity.values, np.ndarray):
        knots = np.tile(quantity.values, (len(own), 1))
    else:
        knots = np.column_stack([numbers(value) for value in quantity.values])
    if quantity.between == "linear":
        return np.array([np.interp(times, quantity.times, row) for row in knots])
    return knots[:, (np.searchsorted(quantity.times, times, side="right") - 1).clip(0)]


def _within(control: Control, level: float, times: np.ndarray) -> np.ndarray:
    first, last = control.during or (-np.inf, np.inf)
    return np.where((times > first) & (times < last), level, control.rest)


def judge_options(
    asked: Problem, findings: Findings, model: Model, progress: Progress
) -> dict[str, JudgedOption]:
    """Return each option as judged on the epidemics that verified the findings.

    `model` is the one that was verified. What an option leaves undecided stays as it was found.
    """
    accuracy, numerics, found = Accuracy(model, asked.solver), findings.outcome.numerics, {}
    assert numerics is not None
    for name in asked.options:
        progress(f"Comparing with the option '{name}'")
        try:
            found[name] = _judged(asked, findings.solved or asked, name, accuracy, numerics)
        except InputError as error:  # which must not cost the result
            found[name] = JudgedOption(None, {}, False, [f"It could not be simulated. {error}"])
    return found


def _judged(
    asked: Problem, answered: Problem, name: str, accuracy: Accuracy, numerics: Numerics
) -> JudgedOption:
    option = asked.options[name]
    problem, given = option_plan(answered, name)
    model, plan, preparation = prepare(problem, given)
    if accuracy.model.policy:  # whose reports' noise is one more input, and so shapes the samples
        model = _with_inputs_of(accuracy.model, model)
    verdicts = [_verdict(model, plan, accuracy, numerics)]
    for scenario in problem.planned_for[1:]:
        with scenario.blamed():
            own, steps = followed(scenario, model, plan)
            verdicts.append(_verdict(own, steps, Accuracy(own, problem.solver), numerics))

    table = preparation.tables.get("plan") or plan_table(model, plan)
    levels: Table = {} if given is None else {x.name: table[x.name] for x in model.controls}
    odd = departures(model, levels, problem.time) + [
        f"It sets {key} to {x:g}, which [decisions] does not allow. It is simulated as given."
        for key, x in option.decisions.items()
        if not _allows(asked, key, x)
    ]
    free = {x.name.variable: None for x in model.controls if x.low < x.high}
    remarks = []
    if given and free and option.decisions and not option.controls:
        remarks = [f"It gives no level for {listed(list(free))}, so there is no action. Add one."]
    verdict = combined(problem, verdicts)
    return JudgedOption(verdict, {} if model.policy else table, not odd, odd + remarks)


def _verdict(model: Model, plan: np.ndarray, accuracy: Accuracy, numerics: Numerics) -> Alternative:
    rule, count = accuracy.finer_rule(1) or accuracy.rule(), numerics.samples or accuracy.samples
    assessment = assess(model, plan, rule, count, accuracy.generator(numerics.stream or 0))
    limits = assessment.constraints(slack(accuracy))
    return Alternative(assessment.objective, {name: x.brief for name, x in limits.items()})


def _with_inputs_of(source: Model, model: Model) -> Model:
    symbols = dict(zip(model.inputs.names, model.input_symbols.elements(), strict=True))
    ordered = [symbols.get(name, ca.SX.sym(name)) for name in source.inputs.names]
    return replace(model, inputs=source.inputs, input_symbols=ca.vertcat(ca.SX(0, 1), *ordered))


def _allows(problem: Problem, decision: str, value: float) -> bool:
    spec = problem.decisions[decision]
    return spec.low <= value <= spec.high and not (spec.integer and value % 1)


def add_options(findings: Findings, options: dict[str, JudgedOption]) -> None:
    """Add the options to the alternatives, in the summary and in the table of their plans."""
    if not options:
        return
    findings.add(Outcome(alternatives={k: x.verdict for k, x in options.items() if x.verdict}))
    findings.warnings += [
        f"Option '{k}': {text}" for k, x in options.items() for text in x.warnings
    ]
    earlier = findings.tables.get("alternatives")
    parts = [earlier] if earlier and len(earlier["time"]) else []
    parts += [{"alternative": name} | x.table for name, x in options.items() if x.table]
    if parts:
        findings.tables["alternatives"] = stacked(parts)
