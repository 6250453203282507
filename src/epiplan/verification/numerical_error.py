"""This module bounds how far the integrator's error may have moved a limit's margins and risk.

The error e of a margin is measured by step doubling: with d its change when every step is halved, a
method of order p is off by d / (1 - 2^-p), which is at most 2 d for any p of 1 or more (Hairer,
Norsett and Wanner, Solving Ordinary Differential Equations I, section II.4).

In a model of whole people, halving the leap gives other random events from the first leap on, so
d is mostly noise. Its spread s = std(d) / sqrt(2) is that which the leaps add to a margin. A leap l
puts that spread off by a share l / 2, and the mean by 4/3 mean(d), as its error is of order 2. So
the margins near a bound that lies z deviations out move by at most

    4/3 |mean(d)| + z s l / 2.

That, times the density of the margins at the bound, is added to each end of the interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from epiplan.simulation.simulator import Simulator, pilot_samples

# To measure e, this many samples are simulated twice. The error at a bound is the largest among the
# few that come nearest to it, which are 3% of them.
_ERROR_SAMPLES = 512
_NEAREST = 16
# To measure the leaps' error, this share of the samples is simulated with both leaps. At a risk of
# 5%, the noise of mean(d) then widens an interval by about as much as the leaps' spread does.
_LEAP_SHARE = 1 / 8
_MOST_LEAP_SAMPLES = 16_384  # Their margins are held at once, so this bounds the memory.

# Given a simulator and samples, this returns each limit's margins by (endpoint, event, sample).
Margins = Callable[[Simulator, np.ndarray], list[np.ndarray]]


def step_errors(simulator: Simulator, margins: Margins) -> list[np.ndarray | float]:
    """Return each limit's e where its margins are near zero, shaped (endpoints, events, 1).

    It is 0 where a margin is not a number, and if nothing is uncertain or people are whole.
    """
    model, errors = simulator.model, list[np.ndarray | float]()
    if not (model.chance_constraints and model.inputs.dimension and simulator.is_deterministic):
        return [0.0 for _ in model.chance_constraints]
    samples = pilot_samples(model)[:, :_ERROR_SAMPLES]
    for margin, finer in _at_both_steps(simulator, margins, samples):
        nearest = np.argpartition(np.abs(margin), _NEAREST - 1, axis=-1)[..., :_NEAREST]
        with np.errstate(invalid="ignore"):
            changes = np.take_along_axis(np.abs(margin - finer), nearest, axis=-1)
        errors.append(2 * np.nan_to_num(changes, posinf=0).max(axis=-1, keepdims=True))
    return errors


def leap_errors(simulator: Simulator, margins: Margins, count: int) -> list[float]:
    """Return how far the leaps may move each limit's risk, if `count` samples measure that."""
    model, limits = simulator.model, simulator.model.chance_constraints
    if not (limits and simulator.leap):
        return [0.0 for _ in limits]
    size = int(np.clip(count * _LEAP_SHARE, 1, _MOST_LEAP_SAMPLES))
    pairs = _at_both_steps(simulator, margins, model.inputs.sample(size, np.random.default_rng(0)))
    return [
        _leap_error(*pair, simulator.leap, x.risk) for pair, x in zip(pairs, limits, strict=True)
    ]


def _at_both_steps(
    simulator: Simulator, margins: Margins, samples: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each limit's margins with the simulator's own steps, and with half of them."""
    return list(zip(margins(simulator, samples), margins(simulator.halved(), samples), strict=True))


def _leap_error(margins: np.ndarray, finer: np.ndarray, leap: float, risk: float) -> float:
    """Return how far the leaps may move one limit's risk, at the time when that is highest."""
    worst = (margins > 0).any(axis=1).sum(axis=1).argmax()
    z, error = abs(special.ndtri(np.clip(risk, 1e-12, 0.5))), 0.0
    for margin, change in zip(margins[worst], (margins - finer)[worst], strict=True):
        change = change[np.isfinite(change)]
        if change.size and (spread := change.std() / math.sqrt(2)):
            density = np.mean(np.abs(margin) <= spread) / (2 * spread)
            error += density * (4 / 3 * abs(change.mean()) + z * spread * leap / 2)
    return float(error)
