"""Make a model ready for Newton's method: smooth it, transcribe it, and pick its solver."""

from __future__ import annotations

from dataclasses import replace

from epiplan.model import Model
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.formulation.smoothing import Smoothing
from epiplan.planning.formulation.variables import Variables, needed_times
from epiplan.planning.newton.candidate import Formulation
from epiplan.planning.searcher import Request
from epiplan.planning.space import Space
from epiplan.planning.transcription.choice import choose_transcription
from epiplan.planning.transcription.solver import Solver
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.galerkin.propagation import Galerkin, galerkin_degree
from epiplan.simulation.reformulation import reformulate


def formulate(problem: Problem) -> Formulation:
    """Return a problem's formulation for the default request, without solving it."""
    request = Request(problem.solver, Stop.after(problem.solver.time_limit))
    return formulation_of(Space.of(problem).model, request)


def formulation_of(stated: Model, request: Request, *, sparse: bool = False) -> Formulation:
    """Return a model's formulation, in which a control with levels has only their bounds.

    A `sparse` one reads the limits only where a control changes.
    """
    model, steps = request.checked(stated), stated.grid
    accuracy = Accuracy(model, request.settings)
    smoothing = Smoothing.of(reformulate(model, one_scenario=request.nodes is not None))
    grid = needed_times(
        smoothing.model, Variables.of(model, steps, constant=request.constant), sparse=sparse
    )
    solved = replace(smoothing.model, grid=grid)
    variables = Variables.of(solved, steps, constant=request.constant)
    program = TranscribedNlp.of(solved, variables, request.nodes or accuracy.rule())
    if not request.rough and (degree := galerkin_degree(accuracy)) is not None:
        galerkin = Galerkin.of(program.system, model.inputs, degree, derivatives=True)
        program = replace(program, galerkin=galerkin)
    transcription = choose_transcription(
        "auto" if request.rough else request.settings.method, program
    )
    if transcription.name == "condensed":
        program.ensemble.compile_derivatives()
    solver = Solver(
        transcription,
        request.stop,
        lambda count: request.progress(f"Optimising, iteration {count}"),
    )
    return Formulation(model, stated, request, accuracy, smoothing, program, solver)
