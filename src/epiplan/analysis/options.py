"""This module makes each option a course of action, and judges all on the same epidemics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.analysis.outcomes import (
    Values,
    check_outcomes,
    epidemics,
    measure,
    outcomes_table,
    summarised,
)
from epiplan.analysis.replay import Course, ending_at
from epiplan.analysis.scenarios import judged_in_each
from epiplan.analysis.trajectories import quantile_columns
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.model import Control, Model
from epiplan.model.build import ModelBuilder
from epiplan.model.symbols import column
from epiplan.outcomes.findings import Findings, Progress, Table, plan_table, stacked
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.words import OBJECTIVE
from epiplan.problem import Element, Problem, Quantity, TimeSeries
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import Simulator
from epiplan.spelling import suggestion
from epiplan.verification.assessment import assess
from epiplan.verification.schedule import departures
from epiplan.verification.verify import slack

_PATH_SAMPLES = 1024  # This leaves 25 beyond each end of a 95% band.
_MOST_PATHS = 6  # A figure has room for this many panels.


@dataclass(frozen=True, eq=False)
class JudgedOption:
    """This holds an option's verdict and its plan, and says if the problem allows it."""

    verdict: Alternative | None  # This is None if the model breaks down under the option.
    table: Table  # This has the columns of plan.csv.
    is_allowed: bool  # The option keeps to what [controls] and [decisions] allow.
    warnings: list[str]


def check_options(problem: Problem) -> None:
    """Refuse a faulty option or outcome now, so that no long search is wasted."""
    check_outcomes(problem)
    for name in problem.options:
        option_course(problem, name)


def option_course(problem: Problem, name: str) -> Course:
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
        return Course(problem)

    names = [control.name for control in model.controls]
    series = [x.times for x in option.controls.values() if isinstance(x, TimeSeries)]
    times = np.unique(np.concatenate([model.grid, *series]).clip(*model.grid[[0, -1]]))
    starts, middles = times[:-1], (times[:-1] + times[1:]) / 2
    columns: dict[str, np.ndarray] = {x.name: np.full(starts.size, x.rest) for x in model.controls}
    for control in model.controls:
        if control.low == control.high:  # Only its window is then in question.
            columns[control.name] = _within(control, control.low, middles)
    for key, quantity in option.controls.items():
        own = [x for x in model.controls if key in (x.name, x.name.variable)]
        if not own:
            raise InputError(f"{place}: '{key}' is not a control. {suggestion(key, names)}")
        values = _values(builder, own, quantity, middles, f"{place}.{key}")
        columns |= {control.name: row for control, row in zip(own, values, strict=True)}
    return Course(problem, (starts, columns, place))


def _values(
    builder: ModelBuilder, own: list[Control], quantity: Quantity, times: np.ndarray, place: str
) -> np.ndarray:
    """Return levels shaped (controls, times). A constant holds within the control's `during`."""

    def numbers(constant: Quantity) -> np.ndarray:
        axes = builder.problem.controls[own[0].name.variable].axes
        return builder.quantities.numbers(constant, place, axes)

    if not isinstance(quantity, TimeSeries):
        levels = zip(own, numbers(quantity), strict=True)
        return np.array([_within(control, level, times) for control, level in levels])
    if isinstance(quantity.values, np.ndarray):
        knots = np.tile(quantity.values, (len(own), 1))
    else:
        knots = np.column_stack([numbers(value) for value in quantity.values])
    if quantity.between == "linear":
        return np.array([np.interp(times, quantity.times, row) for row in knots])
    return knots[:, (np.searchsorted(quantity.times, times, side="right") - 1).clip(0)]


def _within(control: Control, level: float, times: np.ndarray) -> np.ndarray:
    """Return the level at the times within the control's `during`, and its `rest` elsewhere."""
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
            course = option_course(findings.solved or asked, name)
            found[name] = _judged(asked, name, course, accuracy, numerics)
        except InputError as error:  # A faulty option must not cost the result.
            found[name] = JudgedOption(None, {}, False, [f"It could not be simulated. {error}"])
    return found


def _judged(
    asked: Problem, name: str, course: Course, accuracy: Accuracy, numerics: Numerics
) -> JudgedOption:
    """Judge a course on the samples that `numerics` names, or else on those of `accuracy`."""
    problem, given = course.problem, course.given
    model, plan, preparation = course.preparation
    table = preparation.tables.get("plan") or plan_table(model, plan)
    forbidden, remarks = [], []
    if option := asked.options.get(name):
        forbidden = departures(model, table, problem.time) if given else []
        for key, value in option.decisions.items():
            spec = asked.decisions[key]
            if not spec.low <= value <= spec.high or (spec.integer and value % 1):
                forbidden.append(
                    f"It sets {key} to {value:g}, which [decisions] does not allow. It is "
                    "simulated as given."
                )
        free = list(dict.fromkeys(x.name.variable for x in model.controls if x.low < x.high))
        if given and free and option.decisions and not option.controls:
            remarks = [f"It gives no level for {listed(free)}, so there is no action. Add one."]

    if (end := course.until) is not None:
        model, plan = ending_at(model, plan, end)
        plain = tuple(x for x in model.constraints if x.during[0] <= end)
        chances = tuple(x for x in model.chance_constraints if x.during[0] <= end)
        model = replace(model, constraints=plain, chance_constraints=chances)
    if accuracy.model.policy:  # The noise of its reports is an input, so it shapes the samples.
        inputs = accuracy.model.inputs
        symbols = dict(zip(model.inputs.names, model.input_symbols.elements(), strict=True))
        ordered = column(symbols.get(x, ca.SX.sym(x)) for x in inputs.names)
        model = replace(model, inputs=inputs, input_symbols=ordered)

    def judge(own: Model, steps: np.ndarray) -> Alternative:
        asks = accuracy if own is model else Accuracy(own, problem.solver)
        rule, count = asks.finer_rule(1) or asks.rule(), numerics.samples or asks.samples
        found = assess(own, steps, rule, count, asks.generator(numerics.stream or 0))
        return found.alternative(slack(asks))

    verdict = judged_in_each(problem, model, plan, judge)
    return JudgedOption(verdict, {} if model.policy else table, not forbidden, forbidden + remarks)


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


def described_outcomes(
    label: str, own: Course, source: Problem, options: Iterable[str]
) -> Findings:
    """Return the outcomes of a result, called `label`, and of these options of `source`."""
    courses = {name: replace(option_course(source, name), until=own.until) for name in options}
    if label in courses:
        raise InputError(f"{source.place('options', label)}: the result has this name. Rename it.")
    courses = {label: own} | courses
    findings = _outcomes(courses, {name: measure(x) for name, x in courses.items()}, label)
    others = {k: x for k, x in (findings.outcome.options or {}).items() if k != label}
    findings.outcome = replace(findings.outcome, options=others or None)
    return findings


def _outcomes(
    courses: Mapping[str, Course], values: Mapping[str, Mapping[str, Values]], reference: str
) -> Findings:
    """Return the summary and the table of outcomes, from their values by course and scenario."""
    each = {
        name: summarised(x, values[name], None if name == reference else values[reference])
        for name, x in courses.items()
    }
    tables = {"outcomes": outcomes_table(values, reference)} if each[reference] else {}
    return Findings(outcome=Outcome(outcomes=each[reference], options=each), tables=tables)


def side_by_side(
    asked: Problem, courses: Mapping[str, Course], reference: str, progress: Progress
) -> tuple[Findings, dict[str, dict[str, Values]]]:
    """Return each course's verdict and outcomes, and the outcomes' values in every epidemic."""
    models = [x.prepared()[0] for x in courses.values()]
    accuracy = Accuracy(max(models, key=lambda x: x.inputs.dimension), asked.solver)
    judged, values = {}, {}
    for name, course in courses.items():
        progress(f"Simulating '{name}'")
        judged[name] = _judged(asked, name, course, accuracy, Numerics())
        values[name] = measure(course, with_objective=True)
    findings = _outcomes(courses, values, reference)
    findings.warnings += models[0].warnings
    add_options(findings, judged)
    if asked.objective and OBJECTIVE not in (findings.outcome.outcomes or {}):
        findings.warnings.append(
            "The objective is no mean over the epidemics, so it has no range or paired difference. "
            "Its values are among the alternatives."
        )
    return findings, values


def option_paths(courses: Mapping[str, Course]) -> Findings:
    """Return each course's quantiles over time, of the outputs that the question is about."""
    parts = []
    for option, course in courses.items():
        problem = course.problem
        model, plan = ending_at(*course.prepared(), course.ends(None))
        asked = [x.of for x in problem.outcomes.values()]
        asked += [x.require for x in problem.constraints.values()]
        read = [node.name for source in asked for node in source.names]
        known = [x for x in model.outputs if not Element.of(x).groups]
        names = [x for x in known if x in read and x not in model.final_outputs] or known
        names, samples = names[:_MOST_PATHS], epidemics(model, problem, _PATH_SAMPLES)
        values = Simulator(model, [model.outputs[x] for x in names], plan, samples)(samples)
        for k, name in enumerate(names):
            row = {"option": option, "time": model.grid, "variable": str(name)}
            parts.append(row | quantile_columns(values[:, k]))
    return Findings(tables={"paths": stacked(parts)})


def plan_outcomes(problem: Problem, findings: Findings) -> Findings:
    """Return the outcomes of the plan that `findings` hold, and of the options that they judged."""
    solved = findings.solved or problem
    judged = [x for x in solved.options if x in (findings.outcome.alternatives or ())]
    return described_outcomes(
        "this plan", Course.of(solved, findings.tables["plan"]), solved, judged
    )
