"""What a problem says and how large its job is, without solving it."""

from __future__ import annotations

from typing import Any

from epiplan.analysis.reproduction import basic_reproduction
from epiplan.analysis.trajectories import check_size
from epiplan.engine import sole_use_of_cores
from epiplan.model import build_model
from epiplan.outcomes.record import plain
from epiplan.planning.formulate import formulate
from epiplan.planning.search.starts import initial_guess
from epiplan.policies.feedback import derive_laws
from epiplan.problem import Problem, describe_equations
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.faults import growth_warnings
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan


def check(problem: Problem) -> dict[str, Any]:
    """Refuses what `optimize` would, if there is an objective and a control to choose."""
    model = build_model(problem)
    check_size(model)
    accuracy, plan = Accuracy(model, problem.solver), resting_plan(model)
    commands = ["simulate", *(["fit"] if problem.fit else [])]
    with sole_use_of_cores():
        size: dict[str, Any] = {
            "states": len(model.states),
            "grid_times": model.grid.size,
            "uncertain_inputs": model.inputs.dimension,
            "rule": accuracy.rule().description,
            "nodes": accuracy.rule().size,
            "samples": accuracy.samples,
        }
        if problem.objective and problem.controls and not problem.feedback:
            search = formulate(problem)
            program, transcription = search.program, search.solver.transcription
            size |= {
                "method": transcription.name,
                "control_values": program.decisions.count,
                "constraint_rows": program.scales.size - 1,
                "memory_bytes": int(transcription.memory(program)),
            }
            commands = ["optimize", "sweep", *commands]
            initial_guess(program)  # refuses a model that cannot be integrated
        elif problem.feedback:
            derive_laws(problem)
        elif not problem.fit:
            Simulator(model, list(model.outputs.values()), plan, pilot_samples(model))
        basic = basic_reproduction(model, label=problem.time.label)
        warnings = [*model.warnings, *growth_warnings(model, plan), *basic.warnings]
        report = {
            "title": problem.title,
            "commands": commands,
            "equations": describe_equations(problem),
            "objective": model.objective
            and f"{'maximize' if model.objective.maximize else 'minimize'} {model.objective.text}",
            "constraints": {x.name: x.text for x in model.constraints}
            | {x.name: x.text for x in model.chance_constraints},
            "R0": None,
            **basic.summary,
            "size": size,
            "warnings": list(dict.fromkeys(warnings)),
        }
    return plain(report)
