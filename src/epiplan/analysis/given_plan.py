"""This module finds what a given plan, or no action, leads to."""

from __future__ import annotations

import time

import numpy as np

from epiplan.analysis.scenarios import verify_everywhere
from epiplan.analysis.trajectories import check_size, trajectories
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress, plan_table, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import Simulator
from epiplan.verification.between import overshoots

# The cubature rule is refined only up to this many arithmetic operations and nodes, which keeps a
# simulation to seconds. Verification warns if the rule that is reached falls short.
_REFINING_WORK = 2e10
_MOST_NODES = 3000
# Rules are compared on the same steps, so most of this relative error in the states cancels.
_TIME_TOLERANCE = 1e-4
_ROUNDING = 1e-9  # A spread below this share of the mean is rounding.


def simulate_plan(
    problem: Problem, model: Model, plan: np.ndarray, progress: Progress = silent
) -> Findings:
    """Return the verdicts and the trajectories under a plan shaped (steps, controls)."""
    started = time.perf_counter()
    check_size(model)
    accuracy, label = Accuracy(model, problem.solver), problem.time.label
    progress("Simulating")
    refinement = _refinement(model, plan, accuracy)
    assessment, findings = verify_everywhere(
        problem, model, plan, accuracy, refinement=refinement, progress=progress
    )
    findings.warnings[:0] = model.warnings
    for overshoot in overshoots(model, plan, accuracy):
        findings.warnings.append(overshoot.warning(label(overshoot.time)))
    findings.add(trajectories(model, plan, accuracy, label, assessment.statistics, refinement))
    findings.tables["plan"] = plan_table(model, plan)
    seconds = {"build": 0.0, "solve": 0.0, "verify": time.perf_counter() - started}
    findings.add(Outcome(seconds=seconds))
    return findings


def _refinement(model: Model, plan: np.ndarray, accuracy: Accuracy) -> int:
    """Return the first rule that the next one confirms, for every output's mean and spread."""
    if accuracy.is_fixed or accuracy.finer_rule(1) is None:
        return 0
    rule, refinement = accuracy.rule(), 0
    simulator = Simulator(
        model, list(model.outputs.values()), plan, rule.nodes, tolerance=_TIME_TOLERANCE
    )
    mean, variance = simulator.moments(rule.nodes, rule.weights)
    while finer := accuracy.finer_rule(refinement + 1):
        if finer.size * simulator.work > _REFINING_WORK or finer.size > _MOST_NODES:
            break
        before = np.array([mean, np.sqrt(variance)])
        mean, variance = simulator.moments(finer.nodes, finer.weights)
        after = np.array([mean, np.sqrt(variance)])
        size = np.abs(after).max(axis=1, keepdims=True)
        if not (np.abs(after - before) > accuracy.tolerance * size + _ROUNDING * size[0]).any():
            break
        refinement += 1
    return refinement
