"""From a model to a locally optimal plan, with numerical errors brought within the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from epiplan.analysis.accuracy import Accuracy
from epiplan.analysis.findings import Progress, silent
from epiplan.analysis.galerkin import Galerkin, galerkin_degree
from epiplan.analysis.summaries import statistics_in
from epiplan.control.choice import MEMORY_LIMIT, choose_transcription
from epiplan.control.correction import Correction, corrected
from epiplan.control.decisions import Decisions
from epiplan.control.program import Program, has_formula_on_peak, is_corrected
from epiplan.control.reformulation import reformulate
from epiplan.control.smoothing import Smoothing
from epiplan.control.solver import FEASIBLE, Solution, Solver
from epiplan.control.starts import Survey, cost_unit, other_starts, survey
from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.uncertainty import Rule, tensor_rule

# Arithmetic that may go into one evaluation of the derivatives, when refining the rule; and when
# trying other starts.
_REFINING_WORK, _RESTARTING_WORK = 3e10, 3e9
# Past this much, the search first gets close on a few nodes.
_REHEARSING_WORK = 8e9
# No finer rule will mend a violation this large.
_FAR_FROM_FEASIBLE = 0.2


@dataclass
class Search:
    """Call `build`, then `run`. `program` and `solution` are the latest of each."""

    model: Model
    steps: np.ndarray  # the times at which a control with no period may change
    accuracy: Accuracy
    method: str = "auto"
    deadline: float = np.inf
    progress: Progress = silent
    constant: bool = False
    only_rule: Rule | None = None  # treat these nodes as all the uncertainty there is
    rough: bool = False

    refinement: int = 0
    rule_change: float = 0.0  # between the last two rules compared
    starts: int = 1
    correction: Correction | None = None
    broken_at_start: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def build(self) -> None:
        self.smoothing = Smoothing.of(reformulate(self.model))
        decisions = Decisions.of(self.model, self.steps, constant=self.constant)
        rule = self.only_rule or self.accuracy.rule(self.refinement)
        self.program = Program.of(self.smoothing.model, decisions, rule)
        if not self.rough and (degree := galerkin_degree(self.accuracy)) is not None:
            galerkin = Galerkin.of(self.program.system, self.model.inputs, degree, derivatives=True)
            self.program = replace(self.program, galerkin=galerkin)
        transcription = choose_transcription(self.method, self.program)
        if transcription.name == "condensed":
            self.program.ensemble.compile_derivatives()
        self.solver = Solver(transcription, self.deadline, self._report)

    def another(self, *, constant: bool = False, only_rule: Rule | None = None) -> Search:
        """A quiet, rougher search over fewer plans or less uncertainty."""
        settings = (self.model, self.steps, self.accuracy, "auto", self.deadline)
        return Search(*settings, constant=constant, only_rule=only_rule, rough=True)

    @property
    def plan(self) -> np.ndarray:
        return self.program.decisions.plan(self.solution.values)

    def _report(self, iterations: int) -> None:
        self.progress(f"Optimising, iteration {iterations}")

    def run(self, start: np.ndarray | Solution | None = None) -> Solution:
        """`start` is a plan or an earlier solution with the same decisions and rows."""
        if isinstance(start, np.ndarray):
            start = self.program.decisions.nearest(start)
        guess = start.values if isinstance(start, Solution) else start
        if guess is not None:
            self.program = self.program.integrated_to(self.accuracy.time_tolerance, guess)
        surveyed = survey(self.program, integrable=guess is not None)
        self.program = surveyed.program
        if not self.only_rule and corrected(self.program):
            settings = (self.accuracy.seed, self.accuracy.samples, self.progress)
            self.correction = Correction(self.program, self.solver, *settings, rough=self.rough)
        guess = surveyed.best if guess is None else guess
        if self._broken_from_the_start(guess):
            self.solution = self.solver.unsolved(self.program, guess, "infeasible")
            return self.solution

        stages, rule = self.smoothing.stages(self.program), self.program.rule
        if start is None:
            self.program = self.program.with_rule(_rehearsal_rule(self.program))
            self.program = self.program.integrated_to(10 * self.accuracy.time_tolerance, guess)
        if stages:
            self.program = self.smoothing.applied(self.program, guess, stages[0])
        self.solution = self.solver.solve(self.program, guess if start is None else start)
        if self.solution.status == "stopped":
            self._retry_with_shorter_steps(guess)
        if start is None:
            self._try_other_starts(surveyed)
        self._sharpen(stages)
        if self.program.rule is not rule:
            self._leave_rehearsal(rule)
        self._refine()
        if self.correction:
            self.correct()
        elif surveyed.is_feasible:
            self._prefer(surveyed.best)
        return self.solution

    def correct(self) -> None:
        assert self.correction is not None
        for _ in range(2):
            self.program, self.solution = self.correction.settle(self.program, self.solution)
            if not self._refine():
                break

    def _broken_from_the_start(self, guess: np.ndarray) -> bool:
        program = self.program
        if not program.fixed.any():
            return False
        results = program.results(guess)
        if self.correction and (program.excess(results)[program.fixed] > -0.5).any():
            readings = self.correction.read(program, guess, self.correction.samples.shape[1] // 4)
            exact = [replace(reading, accuracy=0 * reading.accuracy) for reading in readings]
            results = self.correction.exact_results(program, guess, exact)
        self.broken_at_start = program.fixed & (program.excess(results) > 10 * FEASIBLE)
        return bool(self.broken_at_start.any())

    def _resolve(self, program: Program) -> None:
        if not self.solver.out_of_time:
            self.program, self.solution = program, self.solver.solve(program, self.solution)

    def _retry_with_shorter_steps(self, guess: np.ndarray) -> None:
        """A search can stall by chasing the integrator's own error."""
        try:
            finer = self.program.integrated_to(self.accuracy.time_tolerance, self.solution.values)
        except InputError:
            return  # another start may stay where the model can be integrated
        if finer is not self.program and not self.solver.out_of_time:
            self.program, self.solution = finer, self.solver.solve(finer, guess)

    def _leave_rehearsal(self, rule: Rule) -> None:
        if not self.correction:
            self._resolve(self.program.with_rule(rule))
        elif not self.rough or not self._all_limits_are_corrected():
            self.program, self.solution = self.correction.settle(self.program, self.solution)
            self.program = self.program.with_rule(rule)

    def _all_limits_are_corrected(self) -> bool:
        model = self.program.model
        used = statistics_in(model, column([limit.left - limit.right for limit in model.limits]))
        return all(is_corrected(s) for s, u in zip(model.statistics, used, strict=True) if u)

    def _sharpen(self, stages: tuple[float, ...]) -> None:
        """Narrow the corners, as far as the solver can follow."""
        for share in stages:
            if self.solver.out_of_time:
                return
            program = self.smoothing.applied(self.program, self.solution.values, share)
            if self.solution.status != "converged" or share == stages[0]:
                self._resolve(program)
                continue
            found = self.solver.attempt(program, self.solution, np.ones(program.fixed.size, bool))
            if found.status != "converged":
                return
            self.program, self.solution = program, found

    def _try_other_starts(self, surveyed: Survey) -> None:
        """Failure, negative curvature or several basins suggest that this optimum is only local."""
        program, first = self.program, self.solution
        beaten = (
            surveyed.is_feasible
            and program.results(surveyed.best)[0] < first.cost / program.scales[0] - 1e-3
        )
        failed = first.status != "converged"
        if not (failed or beaten or first.nonconvex or surveyed.several_basins):
            return
        work = program.work * max(program.samples.shape[1], 8) + 30 * program.decisions.count**3
        affordable = max(int(5 * _RESTARTING_WORK / work), 2 * (failed or beaten))
        for start in other_starts(program)[: 0 if self.rough else affordable]:
            if self.solver.out_of_time:
                break
            self.starts += 1
            if self.solution.status == "infeasible":
                found = self.solver.from_closest(program, start) if self.starts <= 3 else first
            elif self.solution.status == "stopped" and self.starts <= 3:
                found = self.solver.solve(program, start)
            else:
                found = self.solver.attempt(program, start, np.ones(program.fixed.size, bool))
            if found.rank() < self.solution.rank():
                self.solution = found

    def _prefer(self, values: np.ndarray) -> None:
        """An interior-point method only nears a plan that rests on its bounds at no cost."""
        plain = self.solver.unsolved(self.program, values, "converged")
        is_better = plain.violation <= FEASIBLE and plain.cost <= self.solution.cost
        if self.solution.status == "converged" and is_better:
            self.solution = replace(self.solution, values=values, cost=plain.cost)

    def _refine(self) -> bool:
        """Re-solve until the scale, the time steps and the rule all suit the solution."""
        for turn in range(8):
            values = self.solution.values
            program = self.program.integrated_to(self.accuracy.time_tolerance, values)
            size = cost_unit(abs(self.solution.cost), program)
            if (
                self.solution.status == "converged"
                and 0 < size < program.scales[0] / 30
                and turn < 2
            ):
                unit = max(size, 1e-4 * program.scales[0])
                program = replace(program, scales=np.append(unit, program.scales[1:]))
            if self.solution.violation < _FAR_FROM_FEASIBLE:
                program = self._with_finer_rule(program) or program
            if program is self.program or self.solver.out_of_time:
                return turn > 0
            if self._still_solves(program):
                self.program = program
                return turn > 0
            self._resolve(program)
        return True

    def _still_solves(self, program: Program) -> bool:
        """Whether a change of time steps alone is too small to matter."""
        if program.rule is not self.program.rule or program.scales[0] != self.program.scales[0]:
            return False
        return self._change(program) <= self.accuracy.time_tolerance

    def _change(self, program: Program) -> float:
        """Of the cost, and of the rows that bind or nearly do, relative to their sizes."""
        before, after = (
            self.program.results(self.solution.values),
            program.results(self.solution.values),
        )
        change = np.abs(after - before)
        change[0] /= max(abs(before[0]), 0.1 / cost_unit(1, program))
        excess = np.maximum(program.excess(before), program.excess(after))
        near = (excess > -0.01) & ~program.fixed
        change[1:] = np.where(near, change[1:] / np.maximum(excess, 1), 0)
        return float(np.nan_to_num(change, nan=0).max())

    def _with_finer_rule(self, program: Program) -> Program | None:
        if self.only_rule or self.rough or self.accuracy.is_fixed:
            return None
        rule = self.accuracy.finer_rule(self.refinement + 1)
        # A peak has a kink in the inputs, so its higher moments settle slowly, and each re-solve is
        # long. The formula's risk is measured in any case.
        budget = _REFINING_WORK / (12 if has_formula_on_peak(program.model) else 1)
        if rule is None or program.work * rule.size > budget:
            return None
        finer = program.with_rule(rule)
        if self.solver.transcription.memory(finer) > MEMORY_LIMIT / 4:
            return None
        # Correction makes up for the rule's error in the statistics of tails.
        before, after = (
            self.program.outputs(self.solution.values),
            finer.outputs(self.solution.values),
        )
        measures = [
            replace(new, offset=new.offset + old.estimate(before) - new.estimate(after))
            if is_corrected(new.statistic)
            else new
            for old, new in zip(self.program.measures, finer.measures, strict=True)
        ]
        finer = replace(finer, measures=tuple(measures))
        self.rule_change = self._change(finer)
        if self.rule_change <= self.accuracy.tolerance / 2:
            return None
        self.refinement += 1
        return finer


def _rehearsal_rule(program: Program) -> Rule:
    inputs, rule = program.model.inputs, program.rule
    if program.galerkin or rule.size < 60 or program.work * rule.size < _REHEARSING_WORK:
        return rule
    if inputs.dimension <= 4 and not inputs.correlated:
        return tensor_rule(inputs, 2)
    return replace(rule, nodes=inputs.quasi_random(32, 0), weights=np.full(32, 1 / 32))
