"""Choose a transcription by the program's shape."""

from __future__ import annotations

from epiplan.engine.codegen.builder import LANES
from epiplan.errors import InputError
from epiplan.planning.budget import WORK
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.pontryagin.sweep import Sweep
from epiplan.planning.transcription.condensing import Condensing, MatrixFree
from epiplan.planning.transcription.solver import Transcription

MEMORY_LIMIT = 6e9  # This is in bytes, and is about what a laptop can spare.
# Groups that mix make each step's block dense, and the sparse factorisation slow.
_MOST_COLLOCATED_STATES = 30
# The next numbers predict the seconds of a whole solve, and were fitted to the benchmark
# `transcriptions`. Condensing takes these for each operation of one factorisation, and of one
# block's derivatives.
_FACTORISING = 4e-10
_DIFFERENTIATING = 2e-9
# Collocation takes these to set up, and for each unknown. The latter doubles at this many unknowns
# a step.
_SETTING_UP = 0.1
_UNKNOWN = 4e-5
_DOUBLING_WIDTH = 50


def choose_transcription(method: str, program: TranscribedNlp) -> Transcription:
    """Return the method asked for, or for `auto` the faster. Refuse one that is too large."""
    from epiplan.planning.transcription.collocation import Collocation

    if method == "collocation" and program.model.has_remainders:
        method = "condensed"  # collocation cannot see the part of a drift that the engine adds
    chosen: Transcription = Sweep.for_program(program) if method == "sweep" else Condensing()
    if method == "collocation" or (method == "auto" and _suits_collocation(program)):
        chosen = Collocation()
    elif method == "auto" and not program.galerkin and program.work * LANES > WORK.any_hessian:
        is_affordable = program.work * LANES <= WORK.fallback_hessian
        chosen = MatrixFree(second_order=Condensing() if is_affordable else None)
    _check_memory(chosen, program)
    return chosen


def _suits_collocation(program: TranscribedNlp) -> bool:
    """Return whether collocation would take fewer seconds than condensing."""
    if program.system.states.numel() > _MOST_COLLOCATED_STATES or program.model.has_remainders:
        return False
    variables, nodes = program.variables.count, program.integrator.count
    dense = _FACTORISING * variables**2 * (program.scales.size + variables / 3)
    dense += _DIFFERENTIATING * program.work * -(-nodes // LANES)
    width = nodes * program.integrator.system.states.numel()
    unknowns = program.mesh.substeps.sum() * width
    return _SETTING_UP + _UNKNOWN * unknowns * (1 + width / _DOUBLING_WIDTH) < dense


def _check_memory(transcription: Transcription, program: TranscribedNlp) -> None:
    needed = transcription.memory(program)
    if needed <= MEMORY_LIMIT:
        return
    other = ' or set solver.method = "condensed"' if transcription.name == "collocation" else ""
    raise InputError(
        f"Solving would need about {needed / 1e9:.0f} GB of memory, past the limit of "
        f"{MEMORY_LIMIT / 1e9:.0f} GB: there are {program.variables.count:,} control values, "
        f"{program.scales.size - 1:,} constraint rows and {program.samples.shape[1]:,} cubature "
        "nodes. Raise time.step, give the controls a `period`, lower solver.points or "
        f"solver.level{other}."
    )
