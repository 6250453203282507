"""The cost of a choice, and one number g for each limit, from simulated epidemics.

A limit is kept where g <= 0. For a chance limit neither the risk nor the quantile will do as g: in
a large population the risk leaps from 0 to 1, and in a small one the quantile leaps between minor
and major outbreaks. With a = logit(risk) - logit(aim), and b the quantile at the aim of the margin
relative to its bound, over a width h, both have the same sign, and

    g = a b / (a + b)

follows whichever changes more gently. For other limits, g is asinh of the relative excess over h.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping

import numpy as np
from scipy import special

from epiplan.model import Model, Statistic
from epiplan.planning.stochastic.space import Choice
from epiplan.simulation.simulator import Simulator, resting_plan
from epiplan.simulation.summaries import constraint_endpoints, evaluate_summaries, last_endpoint
from epiplan.verification.assessment import SAMPLED_TIME_TOLERANCE, tracks_of

_PILOTS = 64
_WIDTH = 0.1  # h
_FAR = 1e3  # in widths. What is not a number lies there


def measure(
    choice: Choice, count: int, aims: Mapping[str, float], generator: np.random.Generator
) -> np.ndarray:
    """The cost to minimise, then g of each plain limit and of each chance limit."""
    model, plan = choice.model, choice.plan
    assert model.objective is not None
    samples = model.inputs.sample(count, generator)
    outputs = np.empty((2 * model.grid.size - 2, 0, count))
    if model.statistics or model.chance_constraints:
        simulator = copy.copy(_simulator(model))
        simulator.plan = plan
        outputs = simulator(samples)

    first = len(model.statistics)
    statistics = np.reshape(
        [_statistic(x, outputs[:, k]) for k, x in enumerate(model.statistics)],
        (first, len(outputs)),
    )
    cost = evaluate_summaries(model, [model.objective.expression], statistics, plan)[
        0, last_endpoint(model)
    ]
    tracks = tracks_of(model, plan, statistics, np.zeros(statistics.shape))
    excesses = [np.arcsinh(min(track.excess.max() / track.size / _WIDTH, _FAR)) for track in tracks]
    for limit in model.chance_constraints:
        rows = constraint_endpoints(model, limit.during, both_sides=True)
        sides = outputs[rows[0] : rows[-1] + 1, first : first + 2 * len(limit.events)]
        excesses.append(_chance_excess(sides[:, 0::2], sides[:, 1::2], aims[limit.name], generator))
        first += 2 * len(limit.events)
    return np.append(-cost if model.objective.maximize else cost, excesses)


@functools.lru_cache(maxsize=1)
def _simulator(model: Model) -> Simulator:
    """Of each statistic's argument, then of each chance event's margin and bound."""
    wanted = [statistic.argument for statistic in model.statistics]
    wanted += [
        x for limit in model.chance_constraints for e in limit.events for x in (e.margin, e.right)
    ]
    pilots = model.inputs.sample(_PILOTS, np.random.default_rng(0))
    return Simulator(
        model, wanted, resting_plan(model), pilots, tolerance=SAMPLED_TIME_TOLERANCE, two_sided=True
    )


def rarest_tail(model: Model) -> float:
    tails = [limit.risk for limit in model.chance_constraints]
    return min([*tails, *(min(x.level, 1 - x.level) for x in model.statistics if x.level), 0.5])


def _statistic(statistic: Statistic, y: np.ndarray) -> np.ndarray:
    """From (endpoints, samples)."""
    if statistic.kind == "probability":
        return np.asarray((y <= 0).mean(axis=1))
    if statistic.level is None:
        return np.asarray(getattr(y, statistic.kind)(axis=1))
    quantile = np.quantile(y, statistic.level, axis=1)
    beyond = np.maximum(y - quantile[:, None], 0).mean(axis=1) / (1 - statistic.level)
    return np.asarray(quantile + beyond if statistic.kind == "cvar" else quantile)


def _chance_excess(
    margins: np.ndarray, bounds: np.ndarray, aim: float, generator: np.random.Generator
) -> float:
    """From arrays shaped (endpoints, events, samples), at the worst time."""
    sizes = np.abs(np.nan_to_num(bounds[-1], posinf=0, neginf=0)).mean(axis=1, keepdims=True)
    # Counts are spread down to the count below, which changes no breach and leaves no ties.
    are_counts = (margins[-1] == np.rint(margins[-1])).all(axis=1, keepdims=True)
    spread = margins - are_counts * generator.random(margins.shape[-1])
    worst = np.nan_to_num((spread / np.where(sizes > 0, sizes, 1)).max(axis=1), nan=np.inf)
    place = int(np.clip(round((1 - aim) * worst.shape[1] - 0.5), 0, worst.shape[1] - 1))
    quantile = np.partition(worst, place, axis=1)[:, place].max()
    risk = ((worst > 0).sum(axis=1).max() + 0.5) / (worst.shape[1] + 1)
    a, b = special.logit(risk) - special.logit(aim), np.clip(quantile / _WIDTH, -_FAR, _FAR)
    return float(a * b / (a + b)) if a * b > 0 else 0.0
