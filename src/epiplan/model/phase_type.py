"""This module turns a waiting time into a chain of exponential stages, which is a Coxian law.

Everyone starts in stage 1. Stage j ends at rate r_j, and leads on to the next with chance q_j, or
else out (Cox, 1955, doi:10.1017/S0305004100030231). All chains here have a mean of exactly 1.

A Gamma of shape a = k + f is k stages of rate a, followed by a Gamma of shape f below 1. That is an
exponential time multiplied by a Beta(f, 1 - f), and a Gauss-Radau rule for the Beta turns it into a
mixture of exponentials: one more stage, or two when k is 1. This keeps the variance too, and is
within 0.006 of the survival curve. It is a formula in a, so the shape may be uncertain.

Any other distribution is fitted by least squares on its survival curve.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epiplan.uncertainty import Distribution

# A chain will do if it is within this of the survival curve at all times. A smaller gap would need
# more stages, each of which is one more state to integrate.
CLOSE_ENOUGH = 0.01
MAX_STAGES = 100  # The manual states this limit. The wait's std is then a tenth of its mean.
# Two survival curves are compared at these quantiles of the wanted distribution.
_LEVELS = np.r_[0.002, 0.005, np.linspace(0.01, 0.99, 50), 0.997]
# A fit tries so many stages beyond those that the variance needs. It has at most so many in all,
# and stops after so many evaluations. More could come closer, at a cost in time for every build.
_EXTRA_STAGES = (1, 2, 4, 6)
_MOST_FITTED = 16
_MOST_EVALUATIONS = 60
# A fast stage makes a model stiff, so no rate is above this times the number of stages, unless the
# distribution is wider than an exponential, and may need a very quick start.
_FASTEST = 10.0
_FASTEST_IF_WIDE = 2000.0
_WHOLE = 1e-9  # A shape within this of a whole number differs from it only by rounding.


@dataclass(frozen=True)
class StageChain:
    """A StageChain holds each stage's rate, per mean wait, and its chance of leading on."""

    rates: tuple[Any, ...]
    onward: tuple[Any, ...]  # The last is 0.

    def survival(self, times: np.ndarray) -> np.ndarray:
        """Return the share still waiting at each time, which is in units of the mean wait."""
        rates, onward = np.array([self.rates, self.onward], float)
        times = np.maximum(times, _WHOLE**2)
        if rates.size <= _MOST_FITTED:
            return _talbot(rates, onward, times)
        # Talbot's contour loses accuracy on a long chain. But its rates are alike, so it is quick
        # to let moves come as a Poisson process, out to ten standard deviations (uniformisation).
        means = rates.max() * times
        moves = np.arange(math.ceil(means.max() + 10 * math.sqrt(means.max())) + 10)
        people, left = np.eye(rates.size)[0], []
        for _ in moves:
            left.append(people.sum())
            moving = people * rates / rates.max()
            people = people - moving + np.roll(moving * onward, 1)
        log_factorials = np.log(np.maximum(moves, 1)).cumsum()
        chances = np.exp(np.outer(np.log(means), moves) - means[:, None] - log_factorials)
        return np.asarray(chances @ left)

    def error(self, wanted: Distribution) -> float:
        """Return the largest gap to a distribution's survival curve, scaled to a mean of 1."""
        times = wanted.ppf(_LEVELS)
        return float(np.abs(self.survival(times / wanted.mean) - 1 + wanted.cdf(times)).max())


def gamma_stages(lowest: float, highest: float) -> int:
    """Return how many stages serve every shape in a range."""
    if highest - lowest < _WHOLE and abs(highest - round(highest)) < _WHOLE:
        return min(max(round(highest), 1), MAX_STAGES)
    return min(max(math.ceil(highest), 3 if highest > 1 else 2), MAX_STAGES)


def gamma_chain(shape: Any, stages: int) -> StageChain:
    """Return the chain for a gamma shape, in numbers or symbols, which is capped at `stages`."""
    shape = _choose(shape > stages, stages, shape)
    parts = [_choose(shape > j + 1, 1, _choose(shape > j, shape - j, 0)) for j in range(stages)]
    rates = [2 * shape / (1 + f) for f in parts]
    onward = [2 * f / (1 + f) for f in parts[1:]] + [0.0]

    def where(condition: Any, other_rates: list[Any], other_onward: list[Any]) -> None:
        """Put these in place of the first stages, where the condition holds."""
        for values, others in ((rates, other_rates), (onward, other_onward)):
            for j, other in enumerate(others):
                values[j] = _choose(condition, other, values[j])

    if stages > 2:  # From 1 to 2, the Gauss-Radau rule has two nodes besides its fixed one.
        f = parts[1]
        low, high = ((f + 2) / 4 + side * ((4 - f * f) / 48) ** 0.5 for side in (-1, 1))
        share = ((f + 1) / 2 - low) / (high - low)
        quick, slow = (1 - share) / low, share / high
        chances = [f * (quick + slow), slow / (quick + slow) * (1 - low / high)]
        where(shape < 2, [shape, shape / low, shape / high], chances)
    if stages > 1:  # Below 1, two stages keep the mean and the variance, but are not close.
        where(shape < 1, [2.0, shape], [shape / 2, 0.0])
    return StageChain(tuple(rates), tuple(onward))


def _choose(condition: Any, first: Any, second: Any) -> Any:
    if isinstance(condition, ca.SX):
        return ca.if_else(condition, first, second)
    return first if condition else second


def nearest_chain(wanted: Distribution) -> StageChain:
    """Return the chain with the fewest stages that is close enough, or else the closest."""
    shape = (wanted.mean / wanted.std) ** 2
    best = gamma_chain(shape, gamma_stages(shape, shape))
    times = wanted.ppf(_LEVELS)
    times = times[times > 0]
    # The curve is rounded, so that distributions that differ only in scale share a fit.
    curve = tuple((float(f"{t / wanted.mean:.6g}"), round(1 - wanted.cdf(t), 6)) for t in times)
    for extra in _EXTRA_STAGES:
        stages = math.ceil(shape) + extra
        if best.error(wanted) <= CLOSE_ENOUGH or stages > _MOST_FITTED:
            break
        fitted = _fitted(curve, float(f"{shape:.6g}"), stages)
        best = min(best, fitted, key=lambda chain: chain.error(wanted))
    return best


@functools.lru_cache(maxsize=256)
def _fitted(curve: tuple[tuple[float, float], ...], shape: float, stages: int) -> StageChain:
    """Return the chain that best fits a curve, which has pairs of a time and a survival."""
    from scipy.optimize import least_squares

    times, survival = np.array(curve).T

    def chain(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, onward = np.exp(unknowns[:stages]), np.r_[unknowns[stages:], 0]
        return rates * (np.cumprod(np.r_[1, onward[:-1]]) / rates).sum(), onward

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(_talbot(*chain(unknowns), times) - survival)

    fastest = stages * (_FASTEST if shape >= 1 else _FASTEST_IF_WIDE)
    # The fit starts from falling rates, which are close together unless the wait is wide.
    if shape >= 1:
        rates = np.geomspace(1.3 * stages, 0.5 * stages, stages)
        onward = np.where(np.arange(1, stages) < shape, 0.99, 0.6)
    else:
        rates = np.geomspace(min(0.1 / times[2] + 2, fastest / 2), shape / 2, stages)
        onward = np.linspace(0.95, 0.4, stages - 1)
    low = np.r_[np.full(stages, -math.log(_FASTEST_IF_WIDE)), np.zeros(stages - 1)]
    high = np.r_[np.full(stages, math.log(fastest)), np.ones(stages - 1)]
    start = np.r_[np.log(rates), onward].clip(low, high)
    found = least_squares(misfit, start, bounds=(low, high), max_nfev=_MOST_EVALUATIONS)
    return StageChain(*(tuple(x.tolist()) for x in chain(found.x)))


def _talbot(rates: np.ndarray, onward: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the survival curve from its Laplace transform, however far apart the rates are.

    The contour is that of Trefethen, Weideman and Schmelzer (2006), doi:10.1007/s10543-006-0077-9.
    """
    count = 32
    angles = np.arange(1, count, 2) * np.pi / count
    z = count * (0.5017 * angles / np.tan(0.6407 * angles) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 / np.tan(0.6407 * angles) + 0.2645j
    slopes -= 0.5017 * 0.6407 * angles / np.sin(0.6407 * angles) ** 2
    s, transform = z / times[:, None], np.zeros(())
    for rate, chance in zip(rates[::-1], onward[::-1], strict=True):
        transform = (1 + rate * chance * transform) / (s + rate)
    return np.asarray(2 * (np.exp(z) * transform * slopes).imag.sum(axis=1) / times)
