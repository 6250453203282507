"""Perfect information: the cost if each epidemic were known in full before it began.

Each of a few hundred epidemics gets levels of its own, and all are chosen together by an augmented
Lagrangian (Nocedal and Wright, Numerical Optimization, section 17.4) and L-BFGS-B. A chance limit
is required of each epidemic by itself, and is then waived for the dearest, up to the risk allowed.
Other limits bind the epidemics together, as they do for a policy. The levels may be anything within
the controls' bounds, so no form of rule can do better, but for the noise of so small a sample.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy  # which loads `optimize` only when it is used

from epiplan.planning.budget import Stop
from epiplan.planning.rules.gradient import sweep_back
from epiplan.planning.rules.sample_average import SampleAverage
from epiplan.planning.rules.search import Candidate
from epiplan.policies.rule import Series
from epiplan.simulation.closed_loop import Recorded
from epiplan.simulation.reformulation import ChanceBound

_EPIDEMICS, _FEWEST_EPIDEMICS, _MOST_VARIABLES = 256, 64, 20_000
# For each round, the weight of the penalty and the iterations. The waiver is set after the first.
_ROUNDS = ((3.0, 30), (10.0, 30), (30.0, 30), (100.0, 20))
_UNMET = 0.05  # as a share of a bound: a limit that ends further off leaves no answer


def perfect_information(candidate: Candidate, stop: Stop) -> float | None:
    """It starts from the candidate's levels."""
    problem = _Foresight(candidate)
    levels = problem.start
    for number, (weight, iterations) in enumerate(_ROUNDS):
        if stop.reached:
            return None
        problem.weight = weight
        levels = scipy.optimize.minimize(
            problem,
            levels,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, 1),
            options={"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 6},
        ).x
        problem.update(levels, waive=number == 0)
    return problem.cost if problem.excess < _UNMET and np.isfinite(problem.cost) else None


class _Foresight:
    """Variables are shaped (periods of every control, epidemics), each scaled to [0, 1]."""

    def __init__(self, candidate: Candidate) -> None:
        unknowns, model = candidate.task.unknowns, candidate.model
        self.policy = policy = unknowns.policy
        sizes = [x.times.size for x in policy.controls]
        count = max(min(_EPIDEMICS, _MOST_VARIABLES // sum(sizes)), _FEWEST_EPIDEMICS)
        samples = model.inputs.quasi_random(count, unknowns.problem.solver.seed)
        # With rounded peaks, since each epidemic ends up running along its limit.
        average = SampleAverage.of(model, samples, smooth=True)
        average = replace(average, sizes=candidate.task.average.sizes)
        self.average, self.weight, self.cost, self.excess = average, 0.0, np.nan, np.inf

        controls = [x.control for x in policy.controls]
        self.low, self.span = (
            np.repeat(x, sizes)[:, None]
            for x in ([c.low for c in controls], [c.high - c.low for c in controls])
        )
        self.rests = np.array([c.rest for c in controls])[:, None]
        firsts = np.cumsum(sizes) - sizes
        # By stop and control, the row in force, or -1 at rest.
        self.rows = np.array(
            [
                [-1 if p is None else k + p for k, p in zip(firsts, x.periods, strict=True)]
                for x in policy.timetable
            ]
        )
        self.most_change = np.repeat(
            [np.inf if c.max_change is None else c.max_change for c in controls], sizes
        )[:, None]
        self.most_change[firsts] = np.inf
        history = average.run(unknowns.written(candidate.point))[0].history
        levels = np.vstack([np.array(x) for x in history.series[Series.LEVELS]])
        self.start = np.nan_to_num((levels - self.low) / np.where(self.span, self.span, 1)).ravel()

        # By limit: the statistic of a chance limit, the multipliers, and who must keep it.
        bounds = {
            x.symbol.element_hash(): k
            for k, x in enumerate(average.model.statistics)
            if isinstance(x, ChanceBound)
        }
        self.chances = [bounds.get(x.left.element_hash()) for x in average.model.constraints]
        self.multipliers: list[np.ndarray | float] = [0.0 for _ in self.chances]
        self.held = np.ones((len(self.chances), count))

    def __call__(self, variables: np.ndarray) -> tuple[float, np.ndarray]:
        """The augmented Lagrangian, summed over the epidemics, and its gradient."""
        average, count = self.average, self.average.weights.size
        levels = self.low + self.span * variables.reshape(-1, count)
        recorded = [np.where(rows[:, None] < 0, self.rests, levels[rows]) for rows in self.rows]
        with np.errstate(all="ignore"):
            paths = average.loop.run(
                average.mesh, average.samples, Recorded(recorded), keep_states=True
            )
        self.outputs, self.point = paths.outputs, average.point(paths.outputs)
        value, mix = float(self.point.values[0]), np.eye(self.point.values.size)[0]
        own = np.zeros(paths.outputs.shape)
        for limit, (excess, slope) in enumerate(self._excesses()):
            force = np.maximum(self.multipliers[limit] + self.weight * excess, 0)
            if (statistic := self.chances[limit]) is None:
                value += float(force**2) / (2 * self.weight)
                mix[1 + limit] = force
            else:
                value += float((force**2 * self.held[limit]).sum()) / (2 * self.weight * count)
                own[average.rows[statistic], statistic] += force * slope * self.held[limit] / count

        changes = np.diff(levels, axis=0, prepend=levels[:1])
        abrupt = np.maximum(np.abs(changes) - self.most_change, 0) / np.where(
            self.span, self.span, 1
        )
        value += self.weight * float((abrupt**2).sum()) / (2 * count)
        by_change = self.weight * abrupt * np.sign(changes) / count
        by_levels = np.zeros(levels.shape)

        def pull(stop: int, by_controls: np.ndarray) -> None:
            acting = self.rows[stop] >= 0
            by_levels[self.rows[stop, acting]] += by_controls[acting, 0]

        seeds = own + average.seeds(self.point, mix, own.shape)
        sweep_back(average.loop, average.mesh, average.samples, paths, seeds[None], pull)
        gradient = by_levels * self.span - np.diff(by_change, axis=0, append=0)
        return count * value, count * np.nan_to_num(gradient, posinf=0, neginf=0).ravel()

    def update(self, variables: np.ndarray, *, waive: bool) -> None:
        self(variables)
        average, worst = self.average, [0.0]
        by_outputs = average.seeds(
            self.point, np.eye(self.point.values.size)[0], self.outputs.shape
        )
        costs = np.nansum(by_outputs * self.outputs, axis=(0, 1)) * average.weights.size
        owed = 0.0  # what mending the last small breaches would cost, by their multipliers
        for limit, (excess, _) in enumerate(self._excesses()):
            self.multipliers[limit] = np.maximum(self.multipliers[limit] + self.weight * excess, 0)
            priced = np.sum(self.multipliers[limit] * excess * self.held[limit][None], axis=0)
            owed += float(priced.mean())
            if (statistic := self.chances[limit]) is not None:
                broken = np.maximum(excess.max(axis=0), 0)
                if waive:
                    bound = average.model.statistics[statistic]
                    assert isinstance(bound, ChanceBound)
                    dearest = np.argsort(-(costs + self.weight * broken**2))
                    self.held[limit, dearest[: round(bound.risk * costs.size)]] = 0
                excess = np.quantile(broken * self.held[limit], 0.98)
            worst.append(float(excess))
        sign = -1 if average.model.objective and average.model.objective.maximize else 1
        self.cost, self.excess = (
            sign * float((self.point.values[0] + owed) * average.sizes[0]),
            max(worst),
        )

    def _excesses(self) -> list[tuple[np.ndarray, np.ndarray | float]]:
        """For each limit, with the slope by the margins if it is a chance limit."""
        found: list[tuple[np.ndarray, np.ndarray | float]] = []
        for limit, statistic in enumerate(self.chances):
            if statistic is None:
                found.append((self.point.values[1 + limit], 0.0))
                continue
            size = self.average.sizes[1 + limit]
            margins = np.nan_to_num(self.outputs[self.average.rows[statistic], statistic] / size)
            found.append((np.arcsinh(margins), 1 / (size * np.hypot(1, margins))))
        return found
