"""These statistics, among them the published chance bounds, read only the first four moments.

A chance bound is `mean + k * std`, which must not be positive. The fourth-moment and Edgeworth
bounds follow Buelta, Olivares and Staffetti (2024), doi:10.1016/j.compbiomed.2024.109283.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import casadi as ca
import numpy as np

_LEAST_PROBABILITY = 1e-15  # For a smaller p, 1 - p would round to 1.
# Any distribution has kurtosis - 1 >= skewness^2. An estimate is kept this far above.
_PEARSON_MARGIN = 1e-6
# Where the reliability index never reaches its target, the discriminant is held at this share.
_LEAST_DISCRIMINANT = 1e-2
# The Edgeworth root is sought from this k over this span, on ever finer scans of so many points.
# The span covers every risk down to `_LEAST_PROBABILITY`, and the scans find k to 2e-7.
_LOWEST_ROOT = -8.0
_ROOT_SPAN = 20.0
_SCANS = (100, 32, 32, 32, 32)
# The series' tail need not fall everywhere, so Newton's method takes it to fall by this share of
# the risk.
_LEAST_TAIL_SLOPE = 1e-3


@dataclass(frozen=True)
class MomentShape:
    """A MomentShape holds the first four moments of a distribution, as numbers or expressions."""

    mean: Any
    std: Any
    skewness: Any = 0.0
    kurtosis: Any = 3.0


@dataclass(frozen=True)
class MomentFormula:
    """A MomentFormula writes a statistic as an expression of the first `order` moments."""

    order: int
    # This takes the moments, the formula's parameter, and what `hint` gave from the numbers.
    expression: Callable[[MomentShape, ca.SX, ca.SX], ca.SX]
    hint: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None

    def of(self, sums: ca.SX, settings: ca.SX) -> ca.SX:
        """Return the statistic from the power sums of (y - centre) / scale.

        Any centre and any scale will do.
        """
        centre, scale, noise, parameter, hint = settings.elements()
        shift = sums[0]
        # Negative cubature weights can give a negative variance.
        spread = ca.fmax(sums[1] - shift**2, 0)
        variance = spread + noise**2
        mean, std = centre + scale * shift, scale * ca.sqrt(variance)
        if self.order == 2:
            return self.expression(MomentShape(mean, std), parameter, hint)
        third = sums[2] - 3 * shift * sums[1] + 2 * shift**3
        fourth = sums[3] - 4 * shift * sums[2] + 6 * shift**2 * sums[1] - 3 * shift**4
        kurtosis = 3 + (fourth - 3 * spread**2) / variance**2
        return self.expression(
            MomentShape(mean, std, third / variance**1.5, kurtosis), parameter, hint
        )


def _fourth_moment(shape: MomentShape, index: ca.SX, _: ca.SX) -> ca.SX:
    # The reliability index is quadratic in k. This root lies on its rising branch.
    skewness = shape.skewness
    excess = ca.fmax(shape.kurtosis - 1, skewness**2 + _PEARSON_MARGIN)
    target = index * ca.sqrt((9 * excess - 5 * skewness**2) * excess) - skewness
    discriminant = ca.fmax(9 * excess**2 - 4 * skewness * target, _LEAST_DISCRIMINANT * excess**2)
    return shape.mean + shape.std * 2 * target / (3 * excess + ca.sqrt(discriminant))


def _edgeworth_correction(k: Any, skewness: Any, kurtosis: Any) -> Any:
    return (
        skewness / 6 * (k**2 - 1)
        + (kurtosis - 3) / 24 * (k**3 - 3 * k)
        + skewness**2 / 72 * (k**5 - 10 * k**3 + 15 * k)
    )


def _edgeworth_root(sums: np.ndarray, noise: np.ndarray, risk: np.ndarray) -> np.ndarray:
    """Return the largest k at which the series' upper tail equals the risk."""
    from scipy.special import ndtr

    spread = np.maximum(sums[:, 1:2], 0)
    variance = spread + noise[:, None] ** 2
    skewness = sums[:, 2:3] / variance**1.5
    kurtosis = 3 + (sums[:, 3:] - 3 * spread**2) / variance**2
    start, step = np.full((len(sums), 1), _LOWEST_ROOT), _ROOT_SPAN
    for points in _SCANS:
        step /= points
        k = start + step * np.arange(points)
        density = np.exp(-(k**2) / 2) / math.sqrt(2 * math.pi)
        above = ndtr(-k) + density * _edgeworth_correction(k, skewness, kurtosis) >= risk[:, None]
        start = start + step * (points - 1 - above[:, ::-1].argmax(axis=1, keepdims=True))
    return start[:, 0]


def _edgeworth(shape: MomentShape, risk: ca.SX, root: ca.SX) -> ca.SX:
    k, skewness, kurtosis, level = (ca.SX.sym(name) for name in "ksKr")
    density = ca.exp(-(k**2) / 2) / math.sqrt(2 * math.pi)
    tail = (1 - ca.erf(k / math.sqrt(2))) / 2 + density * _edgeworth_correction(
        k, skewness, kurtosis
    )
    slope = ca.fmin(ca.gradient(tail, k), -_LEAST_TAIL_SLOPE * level)
    newton = ca.Function("newton", [k, skewness, kurtosis, level], [k - (tail - level) / slope])
    # Two Newton steps from the root give it exact first and second derivatives.
    for _ in range(2):
        root = newton(root, shape.skewness, shape.kurtosis, risk)
    return shape.mean + shape.std * root


def _rough_probability(shape: MomentShape, _: ca.SX, __: ca.SX) -> ca.SX:
    # Heavy tails keep a slope far from the bound, which the first search needs.
    z = -shape.mean / shape.std
    return (1 + z / ca.sqrt(1 + z**2)) / 2


FORMULAS = {
    "var": MomentFormula(2, lambda shape, *_: shape.std**2),
    "std": MomentFormula(2, lambda shape, *_: shape.std),
    "margin": MomentFormula(2, lambda shape, k, _: shape.mean + k * shape.std),
    "probability": MomentFormula(2, _rough_probability),
    "fourth-moment": MomentFormula(4, _fourth_moment),
    "edgeworth": MomentFormula(4, _edgeworth, _edgeworth_root),
}


def normal_quantile(level: float) -> float:
    """Return the standard normal quantile, which stays finite at levels of 0 and 1."""
    return NormalDist().inv_cdf(min(max(level, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY))


def published_bound(method: str, risk: float) -> tuple[str, float]:
    """Return the formula's name and parameter by which a chance method bounds a risk."""
    risk = max(risk, _LEAST_PROBABILITY)
    return {
        "cantelli": ("margin", math.sqrt((1 - risk) / risk)),
        "gaussian": ("margin", normal_quantile(1 - risk)),
        "fourth-moment": ("fourth-moment", normal_quantile(1 - risk)),
        "edgeworth": ("edgeworth", risk),
    }[method]
