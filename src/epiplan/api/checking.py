"""This module says what a problem states and how large its job is, without solving it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from epiplan.analysis.options import check_options
from epiplan.analysis.reproduction import reproduction
from epiplan.analysis.scenarios import check_scenarios
from epiplan.analysis.trajectories import check_size
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.inference.readings import readings_of
from epiplan.model import build_model
from epiplan.outcomes.findings import attempt
from epiplan.outcomes.reproduction import BasicReproduction
from epiplan.outcomes.serialise import INLINE
from epiplan.planning.budget import Stop
from epiplan.planning.newton.formulate import formulation_of
from epiplan.planning.newton.starts import initial_guess
from epiplan.planning.searcher import Request
from epiplan.planning.searchers import newton, searcher_for, surfaces
from epiplan.planning.searchers.schedules import Schedules
from epiplan.planning.space import Space
from epiplan.policies.assembly import is_open, model_with_policy
from epiplan.policies.feedback import derive_laws
from epiplan.problem import Problem, describe_equations
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.faults import growth_warnings
from epiplan.simulation.overdrafts import refuse_overdrafts
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan


@dataclass(frozen=True, kw_only=True)
class SearchSize:
    """This gives the size of the program that Newton's method will solve."""

    method: str
    control_values: int
    constraint_rows: int
    memory_bytes: int


@dataclass(frozen=True, kw_only=True)
class JobSize:
    """This gives the size of the model, and of the samples that it will be simulated on."""

    states: int
    grid_times: int
    uncertain_inputs: int
    rule: str
    nodes: int
    samples: int
    search: SearchSize | None = field(default=None, metadata=INLINE)


@dataclass(frozen=True, kw_only=True)
class Check:
    """A Check holds all that `check` reports."""

    title: str
    commands: list[str]  # The problem is valid for these commands.
    equations: list[str]
    objective: str | None
    constraints: Mapping[str, str]
    scenarios: Mapping[str, float] | None = None  # Each scenario has its weight.
    R0: BasicReproduction | None
    R0_undefined: str | None = None
    size: JobSize
    tables: Mapping[str, list[str]]  # This says what was read from the table that each key names.
    warnings: list[str]


def _space(problem: Problem) -> Space | None:
    """Return what `optimize` would search, or None for a problem that is only to be simulated."""
    if problem.feedback and not problem.policy:
        derive_laws(problem)
        return None
    if problem.policy and not is_open(problem):
        model_with_policy(problem)
        try:
            return Space.of(problem)
        except InputError:
            return None
    is_asked = problem.objective and (
        problem.controls or any(x.is_open for x in problem.decisions.values())
    )
    return Space.of(problem) if is_asked or problem.policy else None


def _search_size(space: Space) -> SearchSize | None:
    """Refuse what the search would before it starts. Only Newton's method has a size to give."""
    if space.has_levels:
        Schedules(space)
    if searcher_for(space) is surfaces:
        surfaces.KnotMap(space)
    if searcher_for(space) is not newton:
        return None
    search = formulation_of(space.model, Request(space.problem.solver, Stop()))
    program, transcription = search.program, search.solver.transcription
    initial_guess(program)  # This refuses a model that cannot be integrated.
    return SearchSize(
        method=transcription.name,
        control_values=program.variables.count,
        constraint_rows=program.scales.size - 1,
        memory_bytes=int(transcription.memory(program)),
    )


def check(problem: Problem) -> Check:
    """Describe a problem, and refuse what `optimize` would if there is something to choose."""
    model = build_model(problem)
    check_options(problem)
    check_size(model)
    elsewhere = check_scenarios(problem)
    accuracy, plan = Accuracy(model, problem.solver), resting_plan(model)
    commands = ["simulate", *(["fit"] if problem.fit or problem.data else [])]
    if problem.options and (problem.outcomes or problem.objective):
        commands.append("compare")
    with sole_use_of_cores():
        rule, search_size = accuracy.rule(), None
        awaits_fit = any(x.unknown_spread for x in problem.signals.values())
        if problem.policy and (awaits_fit or is_open(problem)):
            commands.remove("simulate")
        if not awaits_fit and (space := _space(problem)):
            commands, search_size = ["optimize", "sweep", *commands], _search_size(space)
        elif not (problem.fit or problem.feedback or problem.policy):
            Simulator(model, list(model.outputs.values()), plan, pilot_samples(model))
        if not (problem.fit or problem.decisions):
            refuse_overdrafts(model, plan)
        basic = attempt("the reproduction number", lambda: reproduction(problem, model))
        readings, doubts, can_fit = readings_of(problem)
        if not can_fit:
            commands.remove("fit")
        warnings = [*model.warnings, *doubts, *growth_warnings(model, plan), *basic.warnings]
    goal, found = model.objective, basic.outcome
    return Check(
        title=problem.title,
        commands=commands,
        equations=describe_equations(problem),
        objective=f"{'maximize' if goal.maximize else 'minimize'} {goal.text}" if goal else None,
        constraints={x.name: x.text for x in model.constraints}
        | {x.name: x.text for x in model.chance_constraints},
        scenarios={x.name: x.weight for x in problem.worlds} if problem.scenarios else None,
        R0=found.R0,
        R0_undefined=found.R0_undefined,
        size=JobSize(
            states=len(model.states),
            grid_times=model.grid.size,
            uncertain_inputs=model.inputs.dimension,
            rule=rule.description,
            nodes=rule.size,
            samples=accuracy.samples,
            search=search_size,
        ),
        tables={x.key: list(x.lines) for x in readings},
        warnings=list(dict.fromkeys(warnings + elsewhere)),
    )
