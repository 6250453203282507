"""From a problem to a search: check the request, make the program, and pick its solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.analysis.trajectories import check_size
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.outcomes.findings import Progress, silent
from epiplan.planning.budget import Stop
from epiplan.planning.candidate import Search
from epiplan.planning.formulation.program import TranscribedNlp, is_tail
from epiplan.planning.formulation.smoothing import Smoothing
from epiplan.planning.formulation.variables import Variables
from epiplan.planning.transcription.choice import choose_transcription
from epiplan.planning.transcription.solver import Solver
from epiplan.problem import SAME_TIME, Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.galerkin.propagation import Galerkin, galerkin_degree
from epiplan.simulation.reformulation import reformulate
from epiplan.uncertainty import Rule


def formulate(problem: Problem, progress: Progress = silent, stop: Stop | None = None) -> Search:
    model = build_model(problem)
    _check_request(problem, model)
    stop = stop or Stop.after(problem.solver.time_limit)
    return search_for(model, model.grid, Accuracy(model, problem.solver), stop, progress)


def reformulated(search: Search, model: Model) -> Search:
    """The same search for a model with more limits, or more times at which they are checked."""
    accuracy = replace(search.accuracy, model=model)
    again = search_for(
        model,
        search.steps,
        accuracy,
        search.stop,
        search.progress,
        constant=search.constant,
        rough=search.rough,
    )
    again.solver.iterations = search.solver.iterations
    return again


def simplified(search: Search, *, constant: bool = False, scenario: Rule | None = None) -> Search:
    """A quiet, rougher search over constant plans, or for one scenario."""
    model = replace(search.model, grid=search.steps)
    settings = (model, search.steps, search.accuracy, search.stop, silent)
    return search_for(*settings, constant=constant, scenario=scenario, rough=True)


def search_for(
    model: Model,
    steps: np.ndarray,
    accuracy: Accuracy,
    stop: Stop,
    progress: Progress = silent,
    *,
    constant: bool = False,
    scenario: Rule | None = None,
    rough: bool = False,
) -> Search:
    smoothing = Smoothing.of(reformulate(model, one_scenario=scenario is not None))
    grid = needed_times(smoothing.model, Variables.of(model, steps, constant=constant))
    solved = replace(smoothing.model, grid=grid)
    variables = Variables.of(solved, steps, constant=constant)
    program = TranscribedNlp.of(solved, variables, scenario or accuracy.rule())
    if not rough and (degree := galerkin_degree(accuracy)) is not None:
        galerkin = Galerkin.of(program.system, model.inputs, degree, derivatives=True)
        program = replace(program, galerkin=galerkin)
    transcription = choose_transcription("auto" if rough else accuracy.settings.method, program)
    if transcription.name == "condensed":
        program.ensemble.compile_derivatives()
    solver = Solver(transcription, stop, lambda count: progress(f"Optimising, iteration {count}"))
    return Search(
        model, steps, accuracy, smoothing, program, solver, progress, constant, scenario, rough
    )


def needed_times(model: Model, variables: Variables) -> np.ndarray:
    """Of the grid, the times that a search among many samples must stop at.

    Limits on whole-horizon peaks and totals read only their last time, so the steps between two
    changes of a control can be as long as accuracy allows.
    """
    grid = model.grid
    if model.aggregates or not (model.inputs.dimension and any(map(is_tail, model.statistics))):
        return grid
    needed = np.ones(grid.size, bool)
    needed[1:-1] = np.diff(variables.columns, axis=0).any(axis=1)
    needed[model.end_index] = True
    rounding = SAME_TIME * (grid[-1] - grid[0])
    for first, last in [limit.during for limit in model.constraints]:
        needed |= (grid >= first - rounding) & (grid <= last + rounding)
    return grid[needed]


def check_objective(problem: Problem, model: Model) -> None:
    if problem.feedback:
        raise InputError(
            f"{problem.place('feedback')}: a control that follows a feedback law is not "
            "optimised. Use `simulate`, or remove the section to find the optimal plan."
        )
    if model.objective is None:
        raise InputError(
            f"{problem.place('objective')}: there is nothing to optimise. Add [objective] with "
            'minimize = "total(...)", or use `simulate`.'
        )


def _check_request(problem: Problem, model: Model) -> None:
    check_objective(problem, model)
    if not any(
        c.high > c.low and (c.during is None or c.during[0] < c.during[1]) for c in model.controls
    ):
        raise InputError(
            f"{problem.place('controls')}: there is no control to choose. Add one with room "
            "between its bounds, as in u = { min = 0, max = 1 }, or use `simulate`."
        )
    check_size(model)
