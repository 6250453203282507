"""The best schedule for controls with `levels`.

1. Pareto local search (Paquete, Chiarandini and Stützle, 2004) keeps
   the schedules that none beats in both cost and violation, and mutates those nearest the limits.
   So it approaches from both sides, and crosses the gaps that stop a descent among feasible ones.
2. If the schedules that could be cheaper are few enough, all are simulated, which proves the best.
   Where the cost is a sum over the periods, that sum cuts the others off without a simulation.
3. Under uncertainty both work on a small sample. The survivors then race, cheapest first, through
   ever larger ones, and the first to keep the limits on the reference sample wins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.model import Model, symbols_of
from epiplan.planning.decisions.evaluation import Evaluator
from epiplan.planning.decisions.schedules import Schedules
from epiplan.planning.decisions.trial import COST_DIGITS, Trial
from epiplan.planning.formulation.reference import tail_share
from epiplan.planning.transcription.solver import FEASIBLE
from epiplan.simulation.reformulation import ChanceBound


@dataclass(frozen=True)
class LevelOptions:
    # In arithmetic operations, as in `budget.py`: for the local search, the proof and the race.
    work: float = 4e10
    overhead: float = 2e6  # of one simulation, in Python
    rough_share: float = 1 / 16  # of the work, in a search that is one of many
    outright: int = 512  # so few schedules are all simulated at once
    patience: int = 40  # mutations with no gain, for each period, that end the local search
    restarts: int = 8  # in a row with no gain
    parents: int = 3  # on either side of the limits
    in_tail: int = 6  # samples in the rarest tail on the first screen; each next has 8 times more
    fewest_samples: int = 64
    slack: float = 2e-3  # scaled: a screen's steps and rule may be this far from the exact ones
    finalists: int = 40  # exact evaluations


OPTIONS = LevelOptions()


class LevelSearch:
    """`others` holds the program's variables, of which those without levels stay as they are."""

    def __init__(self, evaluator: Evaluator, others: np.ndarray) -> None:
        self.evaluator, self.others = evaluator, others
        self.schedules, self._stop = Schedules(evaluator.program), evaluator.terms.stop
        self._samples = _sample_sizes(evaluator)
        work = OPTIONS.work * (OPTIONS.rough_share if evaluator.terms.rough else 1)
        self._most = max(int(work / (evaluator.work(self._samples[0]) + OPTIONS.overhead)), 200)
        # By schedule: the scaled cost, the largest excess, and the violation summed over the rows.
        self.seen: dict[bytes, tuple[float, float, float]] = {}

    def best(self) -> Trial:
        every = self.schedules.enumerated(min(OPTIONS.outright, self._most))
        if every is None:
            for restarts in (0, OPTIONS.restarts):
                self.explore(restarts)
                found, _ = self._race()
                if (every := self._rivals(found)) is not None:
                    break
            else:
                return replace(found, simulated=len(self.seen))
        for schedule in every:
            if self._stop.reached and self.seen:
                break
            self._score(schedule)
        found, is_decided = self._race()
        proven = is_decided and not self._stop.reached and self._screens_are_bounds()
        return replace(found, proven=proven, simulated=len(self.seen))

    def _rivals(self, found: Trial) -> np.ndarray | None:
        """Every schedule that might be better, unless there are too many."""
        additive = self._costs() if found.is_feasible else None
        if not additive:
            return self.schedules.enumerated(self._most)
        costs, least = additive
        scaled = found.cost / self.evaluator.program.scales[0]
        ceiling = scaled - least + abs(scaled) * 10.0**-COST_DIGITS
        return self.schedules.enumerated(self._most, costs, ceiling)

    def explore(self, restarts: int = 0) -> None:
        """From the constant schedules, then from random ones for as long as that gains."""
        rng = np.random.default_rng(self.evaluator.terms.settings.seed)
        starts, best, fruitless = self.schedules.constant(), (np.inf, np.inf), 0
        while fruitless <= restarts:
            self._descend(starts, rng)
            found = min((max(excess, FEASIBLE), cost) for cost, excess, _ in self.seen.values())
            best, fruitless = (found, 0) if found < best else (best, fruitless + 1)
            if not restarts or len(self.seen) >= self._most or self._stop.reached:
                break
            starts = [self.schedules.random(rng) for _ in range(OPTIONS.patience)]

    def _descend(self, starts: list[np.ndarray], rng: np.random.Generator) -> None:
        for schedule in starts:
            self._score(schedule)
        front, idle = self.front([schedule.tobytes() for schedule in starts]), 0
        patience = OPTIONS.patience * self.schedules.size
        while idle < patience and len(self.seen) < self._most and not self._stop.reached:
            child = np.frombuffer(front[rng.integers(len(front))], np.int16)
            for _ in range(rng.geometric(0.5)):
                child = self.schedules.mutated(child, rng)
            idle, key = idle + 1, child.tobytes()
            if key not in front:
                self._score(child)
                before, front = front, self.front([key, *front])
                # A tie replaces its parent, so that the search drifts across plateaus.
                if key in front and all(self.seen[key] != self.seen[x] for x in before):
                    idle = 0

    def front(self, keys: list[bytes]) -> list[bytes]:
        """Of the schedules that none beats, those nearest to the limits on either side."""
        seen, front = self.seen, list[bytes]()
        for key in sorted(keys, key=lambda key: seen[key][::2]):
            if not front or seen[key][2] < seen[front[-1]][2]:
                front.append(key)
        broken = sum(seen[key][1] > FEASIBLE for key in front)
        return front[max(broken - OPTIONS.parents, 0) : broken + OPTIONS.parents]

    def values(self, key: bytes) -> np.ndarray:
        return self.schedules.values(np.frombuffer(key, np.int16), self.others)

    def _score(self, schedule: np.ndarray) -> float:
        key = schedule.tobytes()
        if key not in self.seen:
            results = self.evaluator.screen(self.values(key), self._samples[0])
            excess = self.evaluator.program.excess(results)
            cost, worst = float(results[0]), float(excess.max(initial=-np.inf))
            if not np.isfinite(cost):
                cost = worst = np.inf
            violation = float(excess[excess > 0].sum()) if FEASIBLE < worst < np.inf else worst
            self.seen[key] = float(f"{cost:.{COST_DIGITS}g}"), worst, violation
        return self.seen[key][0]

    def _race(self) -> tuple[Trial, bool]:
        """The cheapest that keeps the limits, or else the closest; and whether none was skipped."""
        evaluator, program = self.evaluator, self.evaluator.program
        finalists, work, is_decided = list[Trial](), 0.0, True
        for key in sorted(self.seen, key=lambda key: self.seen[key][:2]):
            if self.seen[key][1] <= FEASIBLE:
                pass  # the limits on work hold back only the doubtful
            elif not evaluator.reference and self.seen[key][1] > OPTIONS.slack:
                continue
            elif work > OPTIONS.work or self._stop.reached:
                is_decided = False
                continue
            values = self.values(key)
            for count in self._samples if evaluator.reference else ():
                work += evaluator.work(count) + OPTIONS.overhead
                excess = program.excess(evaluator.screen(values, count, optimistic=True))
                if excess.max(initial=0) > OPTIONS.slack:
                    break
            else:
                if len(finalists) >= OPTIONS.finalists and self.seen[key][1] > -OPTIONS.slack:
                    is_decided = False
                    continue
                finalists.append(evaluator.exact(values))
                if finalists[-1].is_feasible:
                    return finalists[-1], is_decided
        closest = sorted(self.seen, key=lambda key: self.seen[key][1::-1])[: OPTIONS.parents]
        finalists += [evaluator.exact(self.values(key)) for key in closest]
        return min(finalists, key=Trial.rank), is_decided

    def _screens_are_bounds(self) -> bool:
        """Only a chance limit's quantile has an optimistic reading."""
        reference, averages = self.evaluator.reference, self.evaluator.program.averages
        tails = reference.levels if reference else {}
        return all(isinstance(averages[index].statistic, ChanceBound) for index in tails)

    def _costs(self) -> tuple[list[np.ndarray], float] | None:
        """If the cost is a sum over the periods: what each level adds in each, and the least."""
        if not _is_additive(self.evaluator.program.model):
            return None
        lowest = np.zeros(self.schedules.size, np.int16)
        counts = self.schedules.constant()[-1] + 1

        def cost(period: int, level: int) -> float:
            schedule = lowest.copy()
            schedule[period] = level
            return self.evaluator.screen(self.values(schedule.tobytes()), self._samples[0])[0]

        base = cost(0, 0)
        added = [
            np.array([0, *(cost(period, level) - base for level in range(1, count))])
            for period, count in enumerate(counts)
        ]
        least = base + sum(part.min() for part in added)
        return ([part - part.min() for part in added], least) if np.isfinite(least) else None


def _sample_sizes(evaluator: Evaluator) -> list[int]:
    reference = evaluator.reference
    if not reference:
        return [0]
    rarest = min(map(tail_share, reference.levels.values()))
    count = 2 ** int(np.ceil(np.log2(max(OPTIONS.in_tail / rarest, OPTIONS.fewest_samples))))
    return [count, *(n for n in (8 * count, 64 * count) if n < reference.samples.shape[1])]


def _is_additive(model: Model) -> bool:
    """Whether the objective is linear in totals, each of terms in one control and no state."""
    assert model.objective is not None
    totals = [(x.symbol, x.rate) for x in model.states if not x.is_compartment]
    totals += [(x.symbol, x.argument) for x in model.aggregates if x.kind == "total"]
    means = [x for x in model.statistics if x.kind == "mean"]
    cost = ca.substitute(
        model.objective.expression, column(symbols_of(means)), column(x.argument for x in means)
    )
    sums, controls = column(symbol for symbol, _ in totals), column(symbols_of(model.controls))
    if not sums.numel() or not ca.is_linear(cost, sums):
        return False
    rates = column(rate for symbol, rate in totals if ca.depends_on(cost, symbol))
    moving = [x.symbol for x in (*model.carried, *model.statistics, *model.aggregates)]
    outside = ca.substitute(cost, sums, ca.SX.ones(sums.numel()))
    if depends(rates, moving).any() or depends(outside, [*moving, controls]).any():
        return False
    slopes = ca.gradient(ca.dot(ca.SX.sym("weight", rates.numel()), rates), controls)
    is_smooth = rates.is_smooth() or controls.numel() == 1
    return is_smooth and all(
        i == j for i, j in zip(*ca.jacobian_sparsity(slopes, controls).get_triplet(), strict=True)
    )
