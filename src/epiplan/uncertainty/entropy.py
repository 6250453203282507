"""This module finds the weights, and the distribution, that assume least beyond given moments.

    minimise sum_i w_i log(w_i / q_i)    subject to    sum_i w_i = 1,  F w = 0.

The solution is the exponential tilt w ~ q exp(F' y), where y minimises the convex dual
log sum_i q_i exp(F' y)_i. Csiszár, "I-divergence geometry of probability distributions and
minimization problems".
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_vector
from epiplan.uncertainty.discrete import Empirical
from epiplan.uncertainty.rule import gauss_rule

_MOMENT_TOLERANCE = 1e-11  # the features are of unit size, so a smaller mean is all but rounding
_MOST_HALVINGS = 60  # a Newton step that is halved this often is lost in rounding
_GRID_REACH = 8  # the grid reaches this many standard deviations, where a normal's tail is 6e-16
_GRID_POINTS = 8001  # at that reach, the points are 0.002 standard deviations apart
_IMPOSSIBLE = (
    "found no distribution with these moments. Check that they are E[X], E[X^2], ... "
    "(not central moments), or give fewer"
)
# Rounding may change a standardised moment by this share before the moment counts as lost.
_LOST = 1e-3
_ROUNDING = 1e-8  # this error is allowed in standardised moments, and in their matrix's eigenvalues


def tilt(features: Array, prior: Array, iterations: int = 30) -> Array | None:
    """Return the positive weights nearest `prior` that give each row of `features` a mean of 0.

    Nearness is relative entropy, and the method is Newton's on the convex dual. `features` is
    shaped (rows, points). The result is None if there are no such weights.
    """
    logs = np.log(prior / prior.sum())
    # Feasible moments keep the dual above the smallest log weight.
    slack = -logs.min() + 1
    for _ in range(iterations):
        weights = np.exp(logs)
        gradient = features @ weights
        if np.abs(gradient).max(initial=0) < _MOMENT_TOLERANCE:
            return weights
        scaled = (features - gradient[:, None]) * np.sqrt(weights)
        hessian = scaled @ scaled.T
        np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-12) + 1e-14)  # so it is not singular
        change = -np.linalg.solve(hessian, gradient) @ features
        for _ in range(_MOST_HALVINGS):
            total = special.logsumexp(logs + change)
            if total <= 1e-14:
                break
            change /= 2
        else:
            return None
        logs, slack = logs + change - total, slack + total
        if slack < 0:
            return None
    return None


def from_moments(raw_moments: ArrayLike) -> Empirical:
    """Return the distribution with the raw moments E[X], E[X^2], ..., at least two of them.

    Moments do not settle a distribution. This is the one of largest entropy on a fine grid that
    reaches at least 8 standard deviations from the mean, or, where only a few separate values
    can have these moments, those values. Its n-point Gauss rule uses the first 2n - 1 alone.
    """
    raw = np.concatenate([[1.0], finite_vector(raw_moments, "the moments")])
    if raw.size < 3 or raw[2] <= raw[1] ** 2:
        raise InputError("give E[X], E[X^2], ... in that order, with E[X^2] above E[X]^2")
    mean, std = raw[1], math.sqrt(raw[2] - raw[1] ** 2)
    standard = np.empty(raw.size)
    for k in range(raw.size):
        terms = [math.comb(k, j) * raw[j] * (-mean) ** (k - j) / std**k for j in range(k + 1)]
        standard[k] = math.fsum(terms)
        if 1e-16 * np.abs(terms).sum() > _LOST * max(1, abs(standard[k])):
            raise InputError(
                f"rounding has erased moment {k}, as the spread is small beside the mean. Give "
                "fewer moments, or those of the distance from the mean"
            )
    # The Hankel matrix of any distribution's moments is positive semidefinite.
    half = np.arange((raw.size + 1) // 2)
    if np.linalg.eigvalsh(standard[half[:, None] + half])[0] < -_ROUNDING:
        raise InputError(_IMPOSSIBLE)
    nodes, weights = _gauss_from_moments(standard)
    powers = np.arange(raw.size)[:, None]
    if 2 * nodes.size < raw.size and np.allclose(nodes**powers @ weights, standard, atol=_ROUNDING):
        return Empirical(mean + std * nodes, weights)
    for reach in max(_GRID_REACH, 1.5 * np.abs(nodes).max()) * np.array([1, 2, 4]):
        grid = np.linspace(-reach, reach, _GRID_POINTS)
        features = (grid**powers - standard[:, None])[1:]
        # The powers are made orthonormal under a broad density, so that Newton's method is stable.
        start = np.exp(-np.abs(grid))
        factor = np.linalg.qr((features * np.sqrt(start / start.sum())).T).R
        found = tilt(np.linalg.solve(factor.T, features), np.ones(grid.size), 500)
        if found is not None:
            return Empirical(mean + std * grid, found)
    raise InputError(_IMPOSSIBLE)


def _gauss_from_moments(moments: Array) -> tuple[Array, Array]:
    """Return a Gauss rule by Chebyshev's algorithm, with as many nodes as the moments allow."""
    a, b = [moments[1]], [1.0]
    before, current = np.zeros(moments.size), moments
    for k in range(1, moments.size // 2):
        following = current[1:] - a[-1] * current[:-1] - b[-1] * before[: current.size - 1]
        before, current = current, following
        if current[k] < 1e-9 * before[k - 1]:  # the moments are those of k separate values
            break
        a.append(current[k + 1] / current[k] - before[k] / before[k - 1])
        b.append(current[k] / before[k - 1])
    return gauss_rule((np.array(a), np.array(b)))
