"""An estimator is a smooth function of weighted samples, with exact first and second derivatives.

With weights w, a kernel's distribution function K and a bandwidth h:

    quantile     the q at which  sum_i w_i K((y_i - q) / h) = 1 - level
    tail mean    q + sum_i w_i E[max(y_i + h noise - q, 0)] / (1 - level)
    probability  sum_i w_i K(-y_i / h)

The quantile's derivatives follow from the implicit function theorem (Peña-Ordieres, Luedtke and
Wächter, "Solving chance-constrained problems via a smooth sample-based nonlinear approximation",
2020), and the tail mean is that of Rockafellar and Uryasev, "Optimization of conditional
value-at-risk", 2000.

Values `y` are shaped (endpoints, samples). `bandwidth` holds one number for each endpoint; an
estimator from moments has no kernel, and takes its formula's parameter there.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Protocol

import casadi as ca
import numpy as np

from epiplan.engine.numeric import call
from epiplan.planning.formulation.formulas import FORMULAS, MomentFormula

# A spread below this share of the mean is rounding.
_RELATIVE_NOISE = 1e-8
_TINY = 1e-100  # This stands in for a zero that would divide.
# A quantile has settled when it moves by this share of the bandwidth. Newton's method squares its
# error with each step, so it may stop sooner than bisection.
_NEWTON_SETTLED = 1e-7
_BISECTION_SETTLED = 1e-12
_MOST_STEPS = 100  # Bisection alone would need about 40.


@dataclass(frozen=True, eq=False)
class EstimatorDerivatives:
    """This holds an estimator's derivatives by y, in a form whose size is linear in the samples.

    At each endpoint the gradient is `gradient . basis`, and the Hessian is
    `diag(diagonal) + basis' core basis`.
    """

    basis: np.ndarray  # (endpoints, rank, samples)
    gradient: np.ndarray  # (endpoints, rank)
    diagonal: np.ndarray | None = None  # (endpoints, samples)
    core: np.ndarray | None = None  # (endpoints, rank, rank)

    @property
    def first(self) -> EstimatorDerivatives:
        """Return the gradient alone, which has rank 1."""
        slopes = np.einsum("sr,srn->sn", self.gradient, self.basis)
        return EstimatorDerivatives(slopes[:, None], np.ones((len(slopes), 1)))


class Estimator(Protocol):
    """An Estimator is a smooth statistic of weighted samples, shaped (endpoints, samples)."""

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        """Return the statistic at each endpoint."""

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        """Return its first and second derivatives by the samples."""


@dataclass(frozen=True)
class Mean:
    """This estimates the weighted mean."""

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        return y @ weights

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        return EstimatorDerivatives(
            np.broadcast_to(weights, (len(y), 1, weights.size)), np.ones((len(y), 1))
        )


@dataclass(frozen=True)
class MomentEstimator:
    """This estimates one of `FORMULAS`. It adds normal `noise` to keep zero variance regular."""

    formula: str
    noise: float = 0.0

    def standardised(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the deviations from the mean in units of `scale`, their power sums, and settings.

        The settings are the centre, scale, noise, parameter and hint that the formula holds fixed.
        """
        formula = FORMULAS[self.formula]
        centre = y @ weights
        deviations = y - centre[:, None]
        noise = np.hypot(np.hypot(self.noise, _RELATIVE_NOISE * centre), _TINY)
        scale = np.sqrt(np.abs(deviations**2 @ weights) + noise**2)
        deviations /= scale[:, None]
        sums = np.empty((len(y), formula.order))
        power = deviations
        for order in range(formula.order):
            sums[:, order] = power @ weights
            power = power * deviations
        hint = formula.hint(sums, noise / scale, bandwidth) if formula.hint else np.zeros(len(y))
        return deviations, sums, np.column_stack([centre, scale, noise / scale, bandwidth, hint])

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        _, sums, settings = self.standardised(y, weights, bandwidth)
        return call(_mapped(FORMULAS[self.formula], len(y), False), sums, settings)[0]

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        deviations, sums, settings = self.standardised(y, weights, bandwidth)
        endpoints, rank = sums.shape
        gradient, core = call(_mapped(FORMULAS[self.formula], endpoints, True), sums, settings)
        scale, orders = settings[:, 1:2], np.arange(1, rank + 1)
        basis = np.empty((endpoints, rank, weights.size))
        basis[:, 0] = weights
        for order in range(1, rank):
            basis[:, order] = basis[:, order - 1] * deviations
        gradient = gradient.reshape(endpoints, rank) * orders / scale
        diagonal = np.einsum("sr,srn->sn", gradient[:, 1:] * orders[:-1] / scale, basis[:, :-1])
        core = (
            core.reshape(endpoints, rank, rank) * np.outer(orders, orders) / scale[..., None] ** 2
        )
        return EstimatorDerivatives(basis, gradient, diagonal, core)


@functools.lru_cache(maxsize=256)
def _mapped(formula: MomentFormula, endpoints: int, derivatives: bool) -> ca.Function:
    return _function(formula, derivatives).map(endpoints)


@functools.cache
def _function(formula: MomentFormula, derivatives: bool) -> ca.Function:
    sums, settings = ca.SX.sym("sums", formula.order), ca.SX.sym("settings", 5)
    value = formula.of(sums, settings)
    results = (
        [ca.densify(part) for part in ca.hessian(value, sums)[::-1]] if derivatives else [value]
    )
    return ca.Function("moments", [sums, settings], results)


@dataclass(frozen=True)
class Compressed:
    """This applies another estimator to size * asinh(y / size), in place of y.

    A peak grows exponentially as the controls ease, and its logarithm about linearly. The map keeps
    the sign of y and has slope 1 at zero, so a bound on a quantile and its price are unchanged.
    """

    inner: Estimator
    size: float

    def compress(self, y: np.ndarray) -> np.ndarray:
        """Return size * asinh(y / size)."""
        scaled = y / self.size
        return np.multiply(np.arcsinh(scaled, out=scaled), self.size, out=scaled)

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        return self.inner.value(self.compress(y), weights, bandwidth)

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        inner = self.inner.derivatives(self.compress(y), weights, bandwidth)
        slope = 1 / np.hypot(1, y / self.size)
        gradient = np.einsum("sr,srn->sn", inner.gradient, inner.basis)
        diagonal = -gradient * y / self.size**2 * slope**3
        if inner.diagonal is not None:
            diagonal += inner.diagonal * slope**2
        return EstimatorDerivatives(
            inner.basis * slope[:, None], inner.gradient, diagonal, inner.core
        )


def _triweight(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distribution function and density of 35/32 (1 - z^2)^3 on [-1, 1].

    Samples beyond it have no derivatives, so most of them need only be simulated.
    """
    z = np.clip(z, -1, 1)
    square = z * z
    rest = 1 - square
    below = 0.5 + z * (35 + square * (-35 + square * (21 - 5 * square))) / 32
    return below, 35 / 32 * rest * rest * rest


def smoothed_quantile(
    y: np.ndarray, weights: np.ndarray, width: np.ndarray, level: float
) -> np.ndarray:
    """Return the quantile of y plus the kernel's noise, by Newton's method within a bracket."""
    order = np.argsort(y, axis=1)
    place = (np.cumsum(weights[order], axis=1) < level).sum(axis=1).clip(max=y.shape[1] - 1)
    rows = np.arange(len(y))
    quantile = y[rows, order[rows, place]]
    low, high = quantile - width, quantile + width
    for _ in range(_MOST_STEPS):
        q, h = quantile[rows], width[rows]
        above, density = _triweight((y[rows] - q[:, None]) / h[:, None])
        surplus = above @ weights - (1 - level)
        low[rows] = np.where(surplus > 0, q, low[rows])
        high[rows] = np.where(surplus > 0, high[rows], q)
        newton = q + h * surplus / np.maximum(density @ weights, _TINY)
        inside = (newton >= low[rows]) & (newton <= high[rows])
        quantile[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
        rows = rows[
            np.abs(quantile[rows] - q) > np.where(inside, _NEWTON_SETTLED, _BISECTION_SETTLED) * h
        ]
        if not rows.size:
            break
    return quantile


def _kernel(
    y: np.ndarray, weights: np.ndarray, centre: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's weight above the centre, and its first two derivatives by y."""
    h = width[:, None]
    z = np.clip((y - centre[:, None]) / h, -1, 1)
    above, density = _triweight(z)
    slope = -105 / 16 * z * (1 - z * z) ** 2
    return weights * above, weights * density / h, weights * slope / h**2


@dataclass(frozen=True)
class Quantile:
    """This estimates the quantile of the samples plus the kernel's noise."""

    level: float

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        return smoothed_quantile(y, weights, bandwidth, self.level)

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        _, density, slope = _kernel(y, weights, self.value(y, weights, bandwidth), bandwidth)
        total = density.sum(axis=1, keepdims=True) + _TINY
        density, slope = density / total, slope / total
        core = np.tile([[0.0, -1.0], [-1.0, 0.0]], (len(y), 1, 1))
        core[:, 0, 0] = slope.sum(axis=1)
        return EstimatorDerivatives(
            np.stack([density, slope], 1), np.tile([1.0, 0.0], (len(y), 1)), slope, core
        )


@dataclass(frozen=True)
class TailMean:
    """This estimates the least of q + mean(max(y + noise - q, 0)) / (1 - level) over q."""

    level: float

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        quantile = smoothed_quantile(y, weights, bandwidth, self.level)
        z = (y - quantile[:, None]) / bandwidth[:, None]
        excess = z * _triweight(z)[0] + 35 / 256 * np.maximum(1 - z * z, 0) ** 4
        return quantile + bandwidth * (excess @ weights) / (1 - self.level)

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        quantile = smoothed_quantile(y, weights, bandwidth, self.level)
        above, density, _ = (
            part / (1 - self.level) for part in _kernel(y, weights, quantile, bandwidth)
        )
        core = np.zeros((len(y), 2, 2))
        core[:, 1, 1] = -1 / (density.sum(axis=1) + _TINY)
        return EstimatorDerivatives(
            np.stack([above, density], 1), np.tile([1.0, 0.0], (len(y), 1)), density, core
        )


@dataclass(frozen=True)
class Probability:
    """This estimates P(y <= 0). Its kernel is logistic, which has a slope at any distance."""

    def value(self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        return (0.5 - 0.5 * np.tanh(y / bandwidth[:, None] / 2)) @ weights

    def derivatives(
        self, y: np.ndarray, weights: np.ndarray, bandwidth: np.ndarray
    ) -> EstimatorDerivatives:
        h = bandwidth[:, None]
        side = np.tanh(y / h / 2)
        density = weights * ((1 - side * side) / 4 + _TINY) / h
        return EstimatorDerivatives(-density[:, None], np.ones((len(y), 1)), density * side / h)
