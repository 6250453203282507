"""What a problem says and how large its job is, without solving it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from epiplan.analysis.options import check_options
from epiplan.analysis.reproduction import reproduction
from epiplan.analysis.trajectories import check_size
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.inference.readings import readings_of
from epiplan.model import build_model
from epiplan.outcomes.reproduction import BasicReproduction
from epiplan.outcomes.serialise import INLINE
from epiplan.planning.budget import Stop
from epiplan.planning.decisions.evaluation import Evaluator
from epiplan.planning.decisions.planner import needs_global_search
from epiplan.planning.decisions.schedules import Schedules
from epiplan.planning.decisions.trial import Terms
from epiplan.planning.formulate import check_objective, formulate
from epiplan.planning.rules.planner import open_policy
from epiplan.planning.search.starts import initial_guess
from epiplan.planning.stochastic.space import Space
from epiplan.policies.assembly import is_open, model_with_policy
from epiplan.policies.feedback import derive_laws
from epiplan.problem import Problem, describe_equations
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.faults import growth_warnings
from epiplan.simulation.overdrafts import refuse_overdrafts
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan


@dataclass(frozen=True, kw_only=True)
class SearchSize:
    method: str
    control_values: int
    constraint_rows: int
    memory_bytes: int


@dataclass(frozen=True, kw_only=True)
class Size:
    states: int
    grid_times: int
    uncertain_inputs: int
    rule: str
    nodes: int
    samples: int
    search: SearchSize | None = field(default=None, metadata=INLINE)


@dataclass(frozen=True, kw_only=True)
class Check:
    title: str
    commands: list[str]  # those that the problem is valid for
    equations: list[str]
    objective: str | None
    constraints: Mapping[str, str]
    R0: BasicReproduction | None
    R0_undefined: str | None = None
    size: Size
    tables: Mapping[str, list[str]]  # what was read, by the key that names each
    warnings: list[str]


def _policy_commands(problem: Problem) -> list[str]:
    follows = not is_open(problem)
    if follows:
        model_with_policy(problem)
    try:
        open_policy(problem)
    except InputError:
        if follows:
            return ["simulate"]
        raise
    return ["optimize", "sweep", *["simulate"] * follows]


def check(problem: Problem) -> Check:
    """Refuses what `optimize` would, if there is an objective and a control to choose."""
    model = build_model(problem)
    check_options(problem)
    check_size(model)
    accuracy, plan = Accuracy(model, problem.solver), resting_plan(model)
    commands = ["simulate", *(["fit"] if problem.fit or problem.data else [])]
    with sole_use_of_cores():
        rule, search_size = accuracy.rule(), None
        if problem.policy:
            commands = _policy_commands(problem) + commands[1:]
        elif problem.objective and model.chance and (problem.controls or problem.decisions):
            Space(problem)
            commands = ["optimize", "sweep", *commands]
        elif problem.objective and needs_global_search(problem):
            check_objective(problem, model)
            Schedules(Evaluator(model, Terms(problem.solver, Stop(), rough=True)).program)
            commands = ["optimize", "sweep", *commands]
        elif problem.objective and problem.controls and not problem.feedback:
            search = formulate(problem)
            program, transcription = search.program, search.solver.transcription
            search_size = SearchSize(
                method=transcription.name,
                control_values=program.variables.count,
                constraint_rows=program.scales.size - 1,
                memory_bytes=int(transcription.memory(program)),
            )
            commands = ["optimize", "sweep", *commands]
            initial_guess(program)  # refuses a model that cannot be integrated
        elif problem.feedback:
            derive_laws(problem)
        elif not problem.fit:
            Simulator(model, list(model.outputs.values()), plan, pilot_samples(model))
        if not (problem.fit or problem.decisions):
            refuse_overdrafts(model, plan)
        basic = reproduction(problem, model)
        readings, doubts = readings_of(problem)
        warnings = [*model.warnings, *doubts, *growth_warnings(model, plan), *basic.warnings]
    goal, found = model.objective, basic.outcome
    return Check(
        title=problem.title,
        commands=commands,
        equations=describe_equations(problem),
        objective=f"{'maximize' if goal.maximize else 'minimize'} {goal.text}" if goal else None,
        constraints={x.name: x.text for x in model.constraints}
        | {x.name: x.text for x in model.chance_constraints},
        R0=found.R0,
        R0_undefined=found.R0_undefined,
        size=Size(
            states=len(model.states),
            grid_times=model.grid.size,
            uncertain_inputs=model.inputs.dimension,
            rule=rule.description,
            nodes=rule.size,
            samples=accuracy.samples,
            search=search_size,
        ),
        tables={x.key: list(x.lines) for x in readings},
        warnings=list(dict.fromkeys(warnings)),
    )
