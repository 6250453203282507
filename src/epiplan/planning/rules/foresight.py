"""Perfect information gives the cost if each epidemic were known in full before it began.

Each of a few hundred epidemics gets levels of its own, and all are chosen together by the augmented
Lagrangian of `nlp/`. A chance limit is required of each epidemic by itself, and is then waived for
the dearest, up to the risk allowed. Other limits bind the epidemics together, as they do for a
policy. The levels may be anything within the controls' bounds, so no form of rule can do better,
but for the noise of so small a sample.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.nlp.lagrangian import AugmentedLagrangian
from epiplan.nlp.problem import Nlp
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Alternative
from epiplan.planning.rules.samples import RuleSample
from epiplan.planning.rules.task import Task
from epiplan.planning.searcher import objective_of
from epiplan.policies.controller import controller_of
from epiplan.policies.rule import Series

PERFECT_INFORMATION = "perfect information"
# So many epidemics measure a mean cost to a sixteenth of its spread. A long or wide plan gets
# fewer, down to the fewest, so that the variables stay within the most.
_EPIDEMICS = 256
_FEWEST_EPIDEMICS = 64
_MOST_VARIABLES = 20_000
# The answer is wanted to about 1%, so the rounds are few and short, and the penalty always grows.
_METHOD = AugmentedLagrangian(
    max_iterations=30, memory=6, margin=0, growth=3, progress=0, stationarity=1e-5
)
_FIRST_PENALTY = 3.0  # This is for each epidemic. It is low, so that the dearest show themselves.
_UNMET = 0.05  # A limit that ends broken by more than this share of its bound leaves no answer.


def perfect_information(task: Task, point: np.ndarray) -> Findings:
    """Return the alternative with foresight, if it can be found from the rule at this point."""
    problem = _Foresight(task, point)
    unit = max(abs(problem.values(problem.start)[0]), 1)
    first = replace(_METHOD, max_rounds=1, first_penalty=_FIRST_PENALTY / unit)
    found = first.solve(problem, problem.start, lambda: task.stop.reached)
    problem.waive(found.point)
    found = replace(found, multipliers=found.multipliers * problem.held)
    unit = max(abs(problem.values(found.point)[0]), 1)
    later = replace(_METHOD, max_rounds=3, first_penalty=5 * _FIRST_PENALTY / unit)
    found = later.solve(problem, found, lambda: task.stop.reached)
    values = problem.values(found.point)
    # The multipliers price what it would cost to mend the last small breaches.
    cost = (values[0] + found.multipliers @ values[1:]) / problem.count * problem.sample.cost_size
    if task.stop.reached or not (np.isfinite(cost) and problem.breach(values) < _UNMET):
        return Findings()
    alternative = Alternative(objective_of(problem.sample.model, float(cost)), {})
    return Findings(outcome=Outcome(alternatives={PERFECT_INFORMATION: alternative}))


class _Foresight(Nlp):
    """This program chooses separate levels for every epidemic. They are scaled to [0, 1].

    Its variables are shaped (periods of every control, epidemics). The cost and the rows are summed
    over the epidemics, so that each one's slopes are of order one. The rows are the limits that
    they share, and then each epidemic's own, shaped (rows, epidemics).
    """

    def __init__(self, task: Task, point: np.ndarray) -> None:
        policy, scenario = task.unknowns.policy, task.samples[0].scenario
        sizes, numbers = [x.times.size for x in policy.controls], task.unknowns.written(point)
        self.count = count = max(min(_EPIDEMICS, _MOST_VARIABLES // sum(sizes)), _FEWEST_EPIDEMICS)
        # Peaks are rounded, since each epidemic ends up running along its limit.
        sample = RuleSample.of(scenario, numbers, scenario.samples[:, :count], smooth=True)
        self.sample = replace(sample, cost_size=task.samples[0].cost_size)
        controls, firsts = [x.control for x in policy.controls], np.cumsum(sizes) - sizes
        self._low = np.repeat([c.low for c in controls], sizes)[:, None]
        self._span = np.repeat([c.high - c.low for c in controls], sizes)[:, None]
        most = np.repeat(
            [(c.max_change or np.inf) / (c.high - c.low or 1) for c in controls], sizes
        )
        most[firsts] = np.inf
        self._gradual = np.flatnonzero(most < np.inf)  # These periods' change is limited.
        self._most = most[self._gradual, None]
        self._chances = [
            (limit, scenario.model.statistics.index(bound))
            for limit, bound in enumerate(scenario.chances)
            if bound
        ]
        self._shared = np.flatnonzero(~scenario.is_chance)
        history = sample.recorded(controller_of(sample.loop.model))[1]
        self._loop = sample.loop.loop(sample.mesh, open=True)
        self._rows = np.concatenate(history.script.rows[Series.LEVELS])
        self._ledger = self._loop.steering.ledger(numbers[:, 0], count)
        own = history.ledger[self._rows]
        self.start = np.nan_to_num((own - self._low) / np.where(self._span, self._span, 1)).ravel()
        self.lower, self.upper = np.zeros(self.start.size), np.ones(self.start.size)
        self._at, self.held = np.empty(0), np.ones(1)
        self.held = np.ones(self.values(self.start).size - 1)  # 0 for a row that is waived
        self.equality = np.zeros(self.held.size, bool)

    def values(self, point: np.ndarray) -> np.ndarray:
        sample, shares = self.sample, point.reshape(-1, self.count)
        if not np.array_equal(point, self._at):
            self._ledger[self._rows, : self.count] = self._low + self._span * shares
            self._outputs = self._loop.outputs(sample.samples, sample.loop.numbers, self._ledger)
            self._at, self._point = point.copy(), sample.point(self._outputs)
        self._margins = [
            np.nan_to_num(self._outputs[sample.rows[k], k] / sample.sizes[1 + limit])
            for limit, k in self._chances
        ]
        changes = np.abs(shares[self._gradual] - shares[self._gradual - 1]) - self._most
        shared = self._point.values[1 + self._shared] * np.sqrt(self.count)
        rows = np.append(shared, np.vstack([*map(np.arcsinh, self._margins), changes]))
        return np.append(self.count * self._point.values[0], rows * self.held)

    def pullback(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self.values(point)
        sample, shares, forces = self.sample, point.reshape(-1, self.count), weights[1:] * self.held
        mix = np.zeros(self._point.values.size)
        mix[0] = self.count
        mix[1 + self._shared] = forces[: self._shared.size] * np.sqrt(self.count)
        seeds = sample.seeds(self._point, mix, self._outputs.shape)
        own = forces[self._shared.size :].reshape(-1, self.count)
        for (limit, k), margins in zip(self._chances, self._margins, strict=True):
            seeds[sample.rows[k], k] += own[: len(margins)] / (
                sample.sizes[1 + limit] * np.hypot(1, margins)
            )
            own = own[len(margins) :]
        slopes = self._loop.slopes(sample.samples, sample.loop.numbers, seeds, self._ledger)
        gradient = slopes[self._rows] * self._span
        by_change = own * np.sign(shares[self._gradual] - shares[self._gradual - 1])
        gradient[self._gradual] += by_change
        gradient[self._gradual - 1] -= by_change
        return np.nan_to_num(gradient, posinf=0, neginf=0).ravel()

    def waive(self, point: np.ndarray) -> None:
        """Free the dearest epidemics of each chance limit, as many as its risk allows."""
        self.values(point)
        sample, outputs = self.sample, self._outputs
        by_outputs = sample.seeds(self._point, np.eye(self._point.values.size)[0], outputs.shape)
        costs = np.nansum(by_outputs * outputs, axis=(0, 1)) * self.count
        own = self.held[self._shared.size :].reshape(-1, self.count)
        for (limit, _), margins in zip(self._chances, self._margins, strict=True):
            bound, broken = sample.scenario.chances[limit], np.arcsinh(margins.max(axis=0)).clip(0)
            assert bound is not None
            dearest = np.argsort(-(costs + _FIRST_PENALTY * broken**2))
            own[: len(margins), dearest[: round(bound.risk * self.count)]] = 0
            own = own[len(margins) :]

    def breach(self, values: np.ndarray) -> float:
        """Return the most by which a limit is broken, leaving out the worst 2% of epidemics."""
        shared, own = np.split(values[1:], [self._shared.size])
        worst = np.quantile(own.reshape(-1, self.count).max(axis=0, initial=0), 0.98)
        return float(max(worst, shared.max(initial=0) / np.sqrt(self.count)))
