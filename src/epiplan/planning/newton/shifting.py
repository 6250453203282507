"""Make a plan keep its constraints on the reference sample, and not merely on the search's few.

This is defect correction. With q(u) the search's smooth estimate of a statistic and Q(u) its
reference value, each pass solves the program for

    q(u) + Q(u_k) - q(u_k) + b,

where u_k is the plan before and b a small back-off. The samples are held fixed, so Q - q changes
little with the plan, and two or three passes are enough. The same shift removes the bias of the
kernel, of the rounded peaks, of long time steps and of a coarse cubature rule. If the passes do not
settle, b doubles with each, so that they end on the safe side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.planning.budget import FEASIBLE, WORK
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.formulation.sample_average import (
    COARSE,
    FINE,
    ROUGH,
    RankedStream,
    Resolution,
    TailEstimate,
    with_tail_samples,
)
from epiplan.planning.newton.candidate import Candidate
from epiplan.planning.searcher import Request
from epiplan.planning.transcription.solver import LEAST_COST, Goal, rows_of
from epiplan.simulation.reformulation import ChanceBound
from epiplan.uncertainty import Rule

# Four passes are more than a plan needs if its shifts settle. Five more make b 32 times as large.
_MOST_PASSES = 9
_PASSES_BEFORE_DOUBLING = 4
# This is b, in units of an estimate's accuracy. It passes 1, so that a row which has matched is
# also kept, and it clears any atom that lies at the bound.
_BACK_OFF = 1.5
# Collocation couples every pair of samples, so its Hessian grows with the square of this.
_MOST_COLLOCATED = 160
# The search keeps no more cubature nodes than this; the shifts make up for the rest.
_MOST_NODES = 256
# Each shift also removes the time steps' error, so they may be this many times less accurate.
LOOSER_STEPS = 10
# A rough search, or a plan that is this far from feasible, may be so many times less exact. Neither
# is given out as a plan that keeps the limits.
_FAR_FROM_FEASIBLE = 0.01
_ROUGHER = 4
# A gradient costs three simulations, and that method takes about ten times as many steps.
_ADJOINT_SIMULATIONS = 30
# These steps toward the safest plan double, so that few simulations find a short one.
_SHARES_OF_THE_WAY = (0, 0.03, 0.06, 0.12, 0.25, 0.5)


@dataclass(frozen=True, eq=False)
class Targets:
    """This holds the reference's value of each statistic under one plan, by its index."""

    tails: dict[int, TailEstimate]
    moments: dict[int, np.ndarray]

    @classmethod
    def of(cls, candidate: Candidate, values: np.ndarray, share: float = 1) -> Targets:
        """Simulate the plan of these variables on a leading share of the reference."""
        program, reference = candidate.program, candidate.reference
        assert reference is not None
        count, statistics = int(share * reference.count), reference.model.statistics
        streams = {
            k: RankedStream(statistics[k], count, program.averages[k].estimator)
            for k in reference.tails
        }
        simulator = reference.simulator(program.variables.plan(values))
        rule = reference.accuracy.rule(candidate.refinement)
        moments = reference.read(simulator, reference.samples[:, :count], rule, streams)
        tails = {k: stream.estimate() for k, stream in streams.items()}
        return cls(tails, {k: value for k, (value, _) in moments.items()})

    def shifted(
        self, program: TranscribedNlp, values: np.ndarray, back_off: float
    ) -> TranscribedNlp:
        """Return the program whose estimates under these variables are the targets."""
        outputs, averages = program.outputs(values), list(program.averages)
        for index, target in self._backed_off(program, back_off).items():
            gap = np.nan_to_num(target - averages[index].estimate(outputs), posinf=0, neginf=0)
            averages[index] = replace(averages[index], offset=averages[index].offset + gap)
        return replace(program, averages=tuple(averages))

    def excess(
        self, program: TranscribedNlp, values: np.ndarray, back_off: float = _BACK_OFF
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each scaled row is broken, and how much of that is negligible."""
        arguments, starts = program.arguments(values), program.functions.starts
        accuracy = np.zeros(arguments.size)
        for index, target in self._backed_off(program, back_off).items():
            own = slice(starts[index], starts[index + 1])
            arguments[own] = target
            accuracy[own] = self.tails[index].accuracy if index in self.tails else 0
        results = program.functions.values(arguments, program.parameters) / program.scales
        slopes = abs(program.functions.jacobian(arguments, program.parameters))
        negligible = (slopes @ accuracy / program.scales)[1:]
        return program.excess(results), np.where(negligible > 0, negligible, 10 * FEASIBLE)

    def _backed_off(self, program: TranscribedNlp, back_off: float) -> dict[int, np.ndarray]:
        """Return every statistic's value, with b added to those of chance limits."""
        targets = dict(self.moments)
        for index, tail in self.tails.items():
            is_chance = isinstance(program.averages[index].statistic, ChanceBound)
            targets[index] = tail.values + back_off * tail.accuracy if is_chance else tail.values
        return targets


def solve_coarsely(candidate: Candidate) -> Candidate:
    """Solve on few samples under a wide kernel, which gets close from afar."""
    return _on_new_samples(candidate, COARSE)


def solve_roughly(candidate: Candidate, safest: np.ndarray) -> Candidate:
    """Solve quickly from a plan that is near, so that the full solve has multipliers.

    Without this, the first draft of a plan that is made again takes two to three times as long.
    """
    rough = _on_new_samples(candidate, ROUGH, safest=safest)
    return rough if rough.converged else candidate


def match_reference(candidate: Candidate) -> Candidate:
    """Choose the samples for good near this plan, and shift until they match the reference."""
    resolution = ROUGH if candidate.formulation.request.rough else FINE
    near = _on_new_samples(replace(candidate, program=_on_final_nodes(candidate)), resolution)
    return shift_until_matched(_with_settled_rule(near))


def reaimed(candidate: Candidate, request: Request) -> Candidate:
    """Return the solution for the risks that this request aims at, from one for other aims."""
    if candidate.reference is None:
        return candidate
    formulation = replace(candidate.formulation, request=request)
    return match_reference(
        replace(candidate, formulation=formulation, reference=formulation.reference())
    )


def _on_new_samples(
    candidate: Candidate, resolution: Resolution, safest: np.ndarray | None = None
) -> Candidate:
    """Solve on samples chosen from the resolution's share of the reference."""
    formulation, values = candidate.formulation, candidate.solution.values
    if formulation.stop.reached:
        return candidate
    assert candidate.reference is not None
    if formulation.solver.transcription.name == "collocation":
        resolution = replace(resolution, most=_MOST_COLLOCATED)
    reference, targets = candidate.reference, Targets.of(candidate, values, resolution.share)
    program = _integrable(candidate)
    work = program.work
    if formulation.solver.transcription.name == "adjoint":
        work = min(work, _ADJOINT_SIMULATIONS * program.simulation_work)
    program = with_tail_samples(program, values, reference, targets.tails, resolution, work)
    program = formulation.smoothing.applied(
        program, values, max(candidate.rounding, resolution.rounding)
    )
    program = targets.shifted(program, values, _BACK_OFF)
    if safest is not None:
        start = replace(candidate.solution, values=_toward(program, values, safest))
        candidate = replace(candidate, solution=start)
    return replace(candidate.solved(program), shifts=candidate.shifts + 1)


def _toward(program: TranscribedNlp, values: np.ndarray, safest: np.ndarray) -> np.ndarray:
    """Return the first plan toward the safest that keeps the limits. Solvers stall far outside."""
    for share in _SHARES_OF_THE_WAY:
        moved = values + share * (safest - values)
        if (program.excess(program.evaluate(moved))[~program.fixed] <= 0).all():
            return moved
    return values


def shift_until_matched(candidate: Candidate, goal: Goal = LEAST_COST) -> Candidate:
    """Shift the estimates and solve again, until the reference agrees that the rows hold."""
    formulation, kept = candidate.formulation, None
    counted = rows_of(candidate.program, goal.ignored, invert=True) & ~candidate.program.fixed
    for turn in range(_MOST_PASSES):
        if formulation.stop.reached:
            break
        formulation.request.progress(f"Matching the risk, pass {turn + 1}")
        program, solution = candidate.program, candidate.solution
        targets = Targets.of(candidate, solution.values)
        excess, negligible = targets.excess(program, solution.values)
        is_rough = formulation.request.rough or solution.violation > _FAR_FROM_FEASIBLE
        leeway = _ROUGHER if is_rough else 1
        # Where no plan is feasible, the rows are to match their least violation.
        level = max(solution.violation, 0.0) if goal.relaxed or not candidate.converged else 0.0
        estimated = program.excess(program.evaluate(solution.values))
        if (excess - level <= leeway * negligible)[counted].all():
            kept = candidate if candidate.converged else kept
            room = np.where(counted, np.maximum(estimated - excess, 0), 0)
            if turn >= _PASSES_BEFORE_DOUBLING or _is_affordable(candidate, room, goal, leeway):
                break
        back_off = _BACK_OFF * 2.0 ** max(turn + 1 - _PASSES_BEFORE_DOUBLING, 0)
        program = targets.shifted(_integrable(candidate), solution.values, back_off)
        candidate = replace(candidate.solved(program, goal), shifts=candidate.shifts + 1)
    else:
        candidate = kept or candidate
    if kept and not goal.relaxed and (formulation.stop.reached or not candidate.converged):
        candidate = kept
    return candidate


def _is_affordable(candidate: Candidate, room: np.ndarray, goal: Goal, leeway: float) -> bool:
    """Return whether the rows' room on the reference is worth less than the tolerance."""
    program, solution = candidate.program, candidate.solution
    waste = float(np.abs(solution.multipliers * program.scales[1:]) @ np.nan_to_num(room, posinf=0))
    minimises_cost = not goal.relaxed and solution.status != "infeasible"
    size = program.cost_size(solution.cost) if minimises_cost else 1.0
    return waste <= leeway * candidate.formulation.accuracy.tolerance * size


def _integrable(candidate: Candidate) -> TranscribedNlp:
    tolerance = LOOSER_STEPS * candidate.formulation.accuracy.time_tolerance
    return candidate.program.integrated_to(tolerance, candidate.solution.values)


def _with_settled_rule(candidate: Candidate) -> Candidate:
    """Refine the reference's cubature rule until the cost and the rows that bind stop changing.

    The plan must be nearly final, since which rows bind depends on it.
    """
    program, values, reference = candidate.program, candidate.solution.values, candidate.reference
    assert reference is not None
    accuracy, refinement, change = reference.accuracy, 0, 0.0
    is_fixed = reference.request.rough or accuracy.is_fixed or reference.is_noisy
    if program.has_uncertain_moments and not is_fixed:
        simulator = reference.simulator(program.variables.plan(values))

        def shifted(rule: Rule) -> TranscribedNlp:
            moments = {k: x for k, (x, _) in reference.read(simulator, None, rule, {}).items()}
            return Targets({}, moments).shifted(program, values, 0)

        before = shifted(accuracy.rule())
        while (finer := accuracy.finer_rule(refinement + 1)) and (
            finer.size * program.simulation_work <= WORK.reference / 10
        ):
            change = before.distance(after := shifted(finer), values)
            if change <= accuracy.tolerance / 2:
                break
            before, refinement = after, refinement + 1
    return replace(candidate, refinement=refinement, rule_change=change)


def _on_final_nodes(candidate: Candidate) -> TranscribedNlp:
    """Return the program on the nodes that stand for its moments from now on."""
    program, rule = candidate.program, candidate.formulation.accuracy.rule()
    if not program.has_uncertain_moments:
        return program
    if rule.size > _MOST_NODES:
        nodes = program.model.inputs.quasi_random(_MOST_NODES, 0)
        rule = replace(rule, nodes=nodes, weights=np.full(_MOST_NODES, 1 / _MOST_NODES))
    return program.with_rule(rule)
