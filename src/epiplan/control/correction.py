"""Make estimates of tails agree with a large sample, by re-solving until they do.

The solver sees each quantile, tail mean or probability through a few weighted samples chosen from
the tail, plus an offset. Each round measures the true value under the latest plan and resets the
offset, so at the end the limit holds for the large sample and not merely for the few.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epiplan.analysis.assessment import SAMPLED_TIME_TOLERANCE
from epiplan.analysis.simulator import Simulator, pilot_samples
from epiplan.analysis.summaries import jumps
from epiplan.control.estimators import Estimator, Moments, Probability, Quantile, TailMean
from epiplan.control.program import Measure, Program, is_corrected, noise_of
from epiplan.control.reading import Reading, read_tails, representatives
from epiplan.control.reformulation import ChanceBound
from epiplan.control.solver import FEASIBLE, LEAST_COST, Goal, Solution, Solver, rows_of

_MOST_ROUNDS = 14
_MOST_TAIL_SAMPLES, _FEWEST_TAIL_SAMPLES = 160, 48
# Arithmetic that may go into the derivatives at the tail samples, and into one reading.
_DERIVATIVE_WORK, _READING_WORK = 6e9, 5e10


def corrected(program: Program) -> list[int]:
    if program.rule.size == 1 and not program.model.inputs.dimension:
        return []
    return [i for i, m in enumerate(program.measures) if m.slots.size and is_corrected(m.statistic)]


def aimed_risk(risk: float, verifying: int, reading: int) -> float:
    """Low enough that the verification's 95% interval will all but surely lie below `risk`."""
    spread = math.sqrt(risk * (1 - risk))
    margin = 1.96 / math.sqrt(verifying) + 1.6 * math.sqrt(1 / verifying + 0.25 / reading)
    return max(risk - spread * margin, 0.25 * risk)


class Correction:
    def __init__(
        self,
        program: Program,
        solver: Solver,
        seed: int,
        verifying: int,
        progress: Callable[[str], None],
        *,
        rough: bool = False,
    ) -> None:
        self.solver, self.progress, self.rough = solver, progress, rough
        self.indices = corrected(program)
        statistics = [program.measures[i].statistic for i in self.indices]
        rarest = min(min(s.level, 1 - s.level) if s.level else 0.05 for s in statistics)
        work = program.mesh.first_rows[-1] * program.mesh.scheme.cost * program.system.operations
        wanted = min(max(600 / max(rarest, 1e-9), 2**15), 2**21)
        affordable = max(_READING_WORK / work, 200 / max(rarest, 1e-9), 2**13)
        count = 2 ** math.ceil(math.log2(min(wanted, affordable) / (8 if rough else 1)))
        self.samples = program.model.inputs.quasi_random(count, seed)
        self.levels = {
            i: 1 - aimed_risk(s.risk, verifying, count) if isinstance(s, ChanceBound) else s.level
            for i, s in zip(self.indices, statistics, strict=True)
        }
        self.rounds, self.settled = 0, False

    def tighten(self, program: Program, factors: dict[str, float]) -> None:
        """Aim at these multiples of the named chance limits' present risks."""
        for i, level in self.levels.items():
            statistic = program.measures[i].statistic
            if isinstance(statistic, ChanceBound) and level is not None:
                self.levels[i] = 1 - (1 - level) * factors.get(statistic.name, 1)

    def read(self, program: Program, values: np.ndarray, count: int | None = None) -> list[Reading]:
        model = program.model
        measures = [replace(m, output=i) for i, m in enumerate(self._aimed(program))]
        arguments = [measure.statistic.argument for measure in measures]
        simulator = Simulator(
            model,
            arguments,
            program.decisions.plan(values),
            pilot_samples(model),
            tolerance=SAMPLED_TIME_TOLERANCE,
            two_sided=any(jumps(model, argument) for argument in arguments),
        )
        return read_tails(simulator, measures, self.samples[:, :count])

    def _aimed(self, program: Program) -> list[Measure]:
        return [
            replace(
                program.measures[i], statistic=replace(program.measures[i].statistic, level=level)
            )
            for i, level in self.levels.items()
        ]

    def exact_results(
        self, program: Program, values: np.ndarray, readings: list[Reading]
    ) -> np.ndarray:
        variables, starts = program.variables(values), program.outer.starts
        for i, reading in zip(self.indices, readings, strict=True):
            variables[starts[i] : starts[i + 1]] = reading.values + _backoff(
                program.measures[i], reading
            )
        return program.outer.values(variables, program.parameters) / program.scales

    def settle(
        self, program: Program, solution: Solution, goal: Goal = LEAST_COST
    ) -> tuple[Program, Solution]:
        self.settled, fallback = False, None
        counted = rows_of(program, goal.ignored, invert=True) & ~program.fixed
        previous = np.inf
        for turn in range(_MOST_ROUNDS):
            self.progress(f"Correcting the risk, round {turn + 1}")
            readings = self.read(
                program, solution.values, None if turn else self.samples.shape[1] // 4
            )
            mismatch = np.inf
            if turn:
                mismatch, holds = self._compare(program, solution, readings, counted)
                if mismatch <= (4 if self.rough or solution.violation > 0.01 else 1):
                    self.settled = True
                    return program, solution
                if holds and solution.status == "converged":
                    if fallback is None or solution.cost < fallback[1].cost:
                        fallback = program, solution
                    if turn >= 5 and mismatch > 0.5 * previous:
                        break
            if self.solver.out_of_time:
                break
            # New samples change the problem, so they are drawn only while the plan is far off.
            renew = turn == 0 or (mismatch > 50 and turn < 8)
            damping = 0.5 if not renew and mismatch > 0.7 * previous else 1.0
            program = self._updated(program, solution.values, readings, renew, damping)
            solution, previous = self.solver.solve(program, solution, goal), mismatch
            self.rounds += 1
        return fallback if fallback and not goal.relaxed else (program, solution)

    def _compare(
        self, program: Program, solution: Solution, readings: list[Reading], counted: np.ndarray
    ) -> tuple[float, bool]:
        """How far the rows that matter are from their estimates, in tolerances; and if all hold."""
        variables, starts = program.variables(solution.values), program.outer.starts
        estimated = program.results(solution.values)
        exact = self.exact_results(program, solution.values, readings)
        accuracy = np.zeros(variables.size)
        for i, reading in zip(self.indices, readings, strict=True):
            accuracy[starts[i] : starts[i + 1]] = reading.accuracy
        slopes = abs(program.outer.jacobian(variables, program.parameters))
        tolerance = slopes @ accuracy / program.scales + FEASIBLE / 10
        level = max(program.excess(estimated)[counted].max(initial=0), 0)
        over = (program.excess(exact) - level) / tolerance[1:]
        # Erring on the safe side costs only a little, so it may be three times as large.
        binding = program.excess(estimated) > level - tolerance[1:]
        under = np.where(binding, (estimated - exact)[1:] / tolerance[1:] / 3, 0)
        of_cost = abs(exact[0] - estimated[0]) / tolerance[0] / 3
        mismatch = np.nan_to_num(np.maximum(over, under)[counted], nan=np.inf).max(initial=of_cost)
        return float(mismatch), bool(level <= FEASIBLE and (over[counted] <= 1).all())

    def _updated(
        self,
        program: Program,
        values: np.ndarray,
        readings: list[Reading],
        renew: bool,
        damping: float,
    ) -> Program:
        aimed = dict(zip(self.indices, self._aimed(program), strict=True))
        if renew:
            program = self._resampled(program, readings, aimed)
        outputs = program.outputs(values)
        measures = list(program.measures)
        for i, reading in zip(self.indices, readings, strict=True):
            measure = measures[i]
            target = reading.values + _backoff(measure, reading)
            if isinstance(measure.estimator, Moments):
                measure = _refitted(measure, outputs, target)
            gap = np.nan_to_num(target - measure.estimate(outputs), posinf=0, neginf=0)
            share = 1.0 if isinstance(measure.estimator, Moments) else damping
            measures[i] = replace(measure, offset=measure.offset + share * gap)
        return replace(program, measures=tuple(measures))

    def _resampled(
        self, program: Program, readings: list[Reading], aimed: dict[int, Measure]
    ) -> Program:
        affordable = int(_DERIVATIVE_WORK / program.work) // 8 * 8
        if affordable < _FEWEST_TAIL_SAMPLES and all(level for level in self.levels.values()):
            return program  # the moments of the rule's nodes must do
        wanted = _MOST_TAIL_SAMPLES * min(len(readings), 3) // (2 if self.rough else 1)
        chosen, weights = representatives(
            readings, max(min(affordable, wanted), _FEWEST_TAIL_SAMPLES)
        )
        rule = program.rule
        measures = [
            replace(m, weights=np.append(rule.weights, np.zeros(chosen.size)))
            for m in program.measures
        ]
        for (i, measure), reading in zip(aimed.items(), readings, strict=True):
            measures[i] = replace(
                measures[i],
                estimator=_tail_estimator(measure),
                weights=np.append(np.zeros(rule.size), weights),
                tuning=reading.spread / 5,
                offset=np.zeros(measure.slots.size),
            )
        samples = np.hstack([rule.nodes, self.samples[:, chosen]])
        return replace(program, samples=samples, measures=tuple(measures))


def _backoff(measure: Measure, reading: Reading) -> np.ndarray | float:
    """Keeps a promise on the safe side of the tolerance, and of any atom at the bound."""
    return 1.5 * reading.accuracy if isinstance(measure.statistic, ChanceBound) else 0.0


def _tail_estimator(measure: Measure) -> Estimator:
    level = measure.statistic.level
    if level is None:
        return Probability()
    return TailMean(level) if measure.statistic.kind == "cvar" else Quantile(level)


def _refitted(measure: Measure, outputs: np.ndarray, target: np.ndarray) -> Measure:
    """With the number of standard deviations that reaches the target at each slot."""
    y = outputs[measure.slots, measure.output]
    mean = y @ measure.weights
    std = Moments("std", noise_of(measure.statistic)).value(y, measure.weights, measure.tuning)
    reach = np.clip(np.nan_to_num((target - mean) / std), -10, 10)
    return replace(measure, tuning=reach, offset=np.zeros(mean.size))
