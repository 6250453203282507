"""A plan's cost and rows by simulation alone, with exact peaks and no smoothing.

`exact` reads tails on the reference sample, at the risk that verification can confirm (see
`formulation/reference.py`). `screen` reads them on its first n points. With `optimistic`, a chance
limit's quantile is then the order statistic that has k samples beyond it, where a Binomial(n, risk)
count passes k with a chance of `_WRONG_REJECTION`: a plan that fails even so is rightly rejected.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from epiplan.engine import Ensemble, Mesh, System
from epiplan.model import Model
from epiplan.planning.candidate import regridded
from epiplan.planning.decisions.trial import Terms, Trial, margins_of
from epiplan.planning.formulate import needed_times
from epiplan.planning.formulation.estimators import Compressed
from epiplan.planning.formulation.program import SampleAverage, TranscribedNlp, tail_indices
from epiplan.planning.formulation.reference import Reference, moments
from epiplan.planning.formulation.variables import Variables
from epiplan.planning.search.starts import initial_guess
from epiplan.planning.transcription.solver import FEASIBLE
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound, reformulate

_WRONG_REJECTION = 1e-6
_SHARE_OF_PARTS = 0.03  # times `FEASIBLE`, this is within what verification allows `a - b == 0`
# The screens' steps are chosen for these constant plans, which bracket the others.
_PILOT_PLANS = (0.0, 1.0)


class Evaluator:
    def __init__(self, model: Model, terms: Terms) -> None:
        self.model, self.terms = model, terms
        self._strict = terms.applied(model)
        self._accuracy = accuracy = Accuracy(self._strict, terms.settings)
        solved = reformulate(self._strict, one_scenario=terms.scenario is not None)
        if not terms.scenario:
            solved = replace(solved, grid=needed_times(solved, Variables.of(solved, model.grid)))
        rule = terms.scenario or accuracy.rule()
        program = TranscribedNlp.of(solved, Variables.of(solved, model.grid), rule)
        self.program = program
        if program.variables.count:
            self.program = initial_guess(self._unsmoothed()).program
        # Verification takes its moments from the finer rule.
        self._rule = rule if terms.rough or terms.scenario else accuracy.finer_rule(1) or rule
        self.reference = None
        if not terms.scenario and tail_indices(program):
            self.reference = Reference.of(program, accuracy, rough=terms.rough)
        self._ensembles: dict[int, Ensemble] = {}

    def exact(self, values: np.ndarray) -> Trial:
        program = self.program
        if self.terms.scenario:
            arguments = self._screened(values, 0, False)
        else:
            found = moments(program, values, self._rule)
            if self.reference:
                found |= {i: x.values for i, x in self.reference.tails(program, values).items()}
            arguments = np.concatenate([*(found[i] for i in sorted(found)), values])
        results = program.functions.values(arguments, program.parameters)
        cost = float(np.nan_to_num(results[0], nan=np.inf, posinf=np.inf))
        results = results / program.scales if values.size else _scaled(program, arguments, results)
        plan = regridded(program.variables.plan(values), program.model.grid, self.model.grid)
        return Trial(cost, margins_of(program, results), self.model, plan)

    def screen(self, values: np.ndarray, count: int, *, optimistic: bool = False) -> np.ndarray:
        """The scaled cost and rows."""
        arguments, program = self._screened(values, count, optimistic), self.program
        return program.functions.values(arguments, program.parameters) / program.scales

    def _screened(self, values: np.ndarray, count: int, optimistic: bool) -> np.ndarray:
        program, levels = self.program, self.reference.levels if self.reference else {}
        outputs, nodes = (
            self._ensemble(count).outputs(program.variables.plan(values)),
            program.rule.size,
        )
        estimates = [
            _tail(average, outputs[..., nodes:], levels[index], optimistic)
            if index in levels
            else average.estimate(outputs[..., :nodes])
            for index, average in enumerate(program.averages)
        ]
        return np.concatenate([*estimates, values])

    def for_any_plan(self) -> TranscribedNlp:
        """The program, with exact peaks and steps that suit every plan."""
        self._ensemble(0)
        return self.program

    def work(self, count: int) -> float:
        """Roughly, the arithmetic operations of one screen."""
        ensemble = self._ensemble(count)
        return replace(self.program, mesh=ensemble.mesh).simulation_work * ensemble.count

    def _unsmoothed(self) -> TranscribedNlp:
        model = self.program.model
        system = System.of(model, self.program.system.outputs.elements())
        return replace(
            self.program, system=system, mesh=Mesh.over(system, model.grid, two_sided=True)
        )

    def _ensemble(self, count: int) -> Ensemble:
        if count not in self._ensembles:
            program = self.program
            if not self._ensembles:
                program = self._unsmoothed() if program.system.smooth else program
                for level in _PILOT_PLANS:
                    pilot = np.full(program.variables.count, level)
                    program = program.integrated_to(self._accuracy.time_tolerance, pilot)
                self.program = program
            tails = [self.reference.samples[:, :count]] if self.reference else []
            samples = np.hstack([program.samples, *tails])
            self._ensembles[count] = Ensemble(program.system, program.mesh, samples)
        return self._ensembles[count]


def _scaled(program: TranscribedNlp, arguments: np.ndarray, results: np.ndarray) -> np.ndarray:
    """With no plans to compare, each limit is measured by its bound or else by what it reads.

    A bound of zero gives verification no size to be tolerant by, so it is kept strictly.
    """
    functions, results = program.functions, results.copy()
    bounds = np.abs(functions.sizes(arguments, program.parameters)[0])
    chances = {s.name: s.size for s in program.model.statistics if isinstance(s, ChanceBound)}
    for index in np.unique(functions.limit):
        own = np.flatnonzero(functions.limit == index)
        size = bounds[own].max() or chances.get(functions.names[index])
        if not size:
            read = np.nan_to_num(arguments[functions.pattern[own + 1].indices], posinf=0, neginf=0)
            size = _SHARE_OF_PARTS * np.abs(read).max(initial=0) or 1.0
            results[own + 1] += FEASIBLE * size * ~functions.equality[own]
        results[own + 1] /= size
    return results


def _tail(
    average: SampleAverage, outputs: np.ndarray, level: float | None, optimistic: bool
) -> np.ndarray:
    y = outputs[average.endpoints, average.output]
    count = y.shape[1]
    if level is None:
        return (y <= 0).mean(axis=1)
    beyond = int((1 - level) * count)
    if optimistic and isinstance(average.statistic, ChanceBound):
        beyond = int(np.ceil(special.bdtrik(1 - _WRONG_REJECTION, count, 1 - level)))
    place = max(count - 1 - beyond, 0)
    y = np.partition(y, place, axis=1)  # what is not a number goes last
    if average.statistic.kind == "cvar":
        return y[:, place:].mean(axis=1)
    estimator = average.estimator
    return estimator.compress(y[:, place]) if isinstance(estimator, Compressed) else y[:, place]
