"""A response surface is a quadratic through noisy measurements, whose minimum can be found.

Within a box around the present point, the cost and each g are fitted by weighted least squares,
which averages the noise of many short simulations (Box and Wilson, On the experimental attainment
of optimum conditions, 1951). It knows no epidemics.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy  # which loads `optimize` only when it is used

# With more coordinates than this, their products are left out, since the terms grow with the
# square.
_FULL_UP_TO = 5
# These penalties on the curvatures run from none to all but a plane. Cross-validation picks one for
# each output.
_RIDGES = (1e-8, 1e-3, 1e-2, 0.1, 10.0)
# A unit of g costs so many times the cost's range over the box. This must pass the multipliers.
_PRICE = 100.0
_AT_BOUND = 1e-6  # A coordinate within SLSQP's tolerance of a bound is on it.
_LONGEST = 1.5  # A correction is at most so many radii long, since no data lie further out.
_MOST_BRANCHED = 4  # So many whole numbers are tried both up and down, which takes 16 solves.


def monomials(z: np.ndarray) -> np.ndarray:
    """Map points, shaped (points, coordinates), to a row of a quadratic's monomials for each."""
    size = z.shape[1]
    i, j = np.triu_indices(size) if size <= _FULL_UP_TO else np.diag_indices(size)
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])


@dataclass(frozen=True, eq=False)
class Surface:
    """A Surface has a quadratic for the cost and for each limit, in a box around `centre`."""

    centre: np.ndarray
    radius: np.ndarray
    coefficients: np.ndarray  # These are shaped (monomials, 1 + limits).
    cost_range: float

    @classmethod
    def through(
        cls,
        points: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        centre: np.ndarray,
        radius: np.ndarray,
    ) -> Surface:
        """Fit values, shaped (points, 1 + limits), each with the ridge that predicts it best."""
        design = monomials((points - centre) / radius)
        weighted = design.T * weights / weights.sum()
        level = np.average(values, axis=0, weights=weights)
        is_curved, fits, scores = np.arange(design.shape[1]) > centre.size, [], []
        for ridge in _RIDGES:
            penalty = np.diag(np.where(is_curved, ridge, _RIDGES[0]))
            solution = np.linalg.solve(weighted @ design + penalty, weighted)
            fits.append(solution @ (values - level))
            # Each point's error if it were left out.
            leverages = np.einsum("pt,tp->p", design, solution)[:, None]
            errors = (values - level - design @ fits[-1]) / np.maximum(1 - leverages, _RIDGES[1])
            scores.append(weights @ errors**2)
        best = np.argmin(scores, axis=0)
        coefficients = np.array(fits)[best, :, np.arange(best.size)].T
        coefficients[0] += level
        return cls(centre, radius, coefficients, float(np.ptp(values[:, 0])) or 1.0)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """Return the fitted cost and each g at a point."""
        return np.asarray(
            monomials((point - self.centre)[None] / self.radius)[0] @ self.coefficients
        )

    def minimum(
        self, pitch: np.ndarray, offsets: np.ndarray | float = 0.0, reach: float = 1.0
    ) -> np.ndarray:
        """Return the least cost with g + offsets <= 0 in `reach` radii, or the least violation.

        A coordinate with a `pitch` takes only multiples of it.
        """
        low, high = (np.clip(self.centre + side * reach * self.radius, 0, 1) for side in (-1, 1))
        _, relaxed = self._solved(low, high, offsets)
        whole = np.flatnonzero(pitch)
        steps = relaxed[whole] / pitch[whole]
        options = [
            {np.floor(x), np.ceil(x)} if k < _MOST_BRANCHED else {np.rint(x)}
            for k, x in enumerate(steps)
        ]
        found = []
        for chosen in product(*map(sorted, options)) if whole.size else ():
            low[whole] = high[whole] = np.minimum(chosen * pitch[whole], 1)
            found.append(self._solved(low, high, offsets))
        return min(found, key=lambda pair: pair[0])[1] if found else relaxed

    def correction(self, point: np.ndarray, excess: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the shortest step of the `free` coordinates that takes `excess` from each g.

        A g that has room is raised only if none is broken: the one that has the least, and only by
        coordinates that lower the cost.
        """
        rows = np.flatnonzero(excess > 0) if (excess > 0).any() else np.argsort(excess)[-1:]
        steps = np.diag(self.radius)
        every = np.array([self(point + x) - self(point - x) for x in steps]).T / 2
        slopes = every[1 + rows]
        if not (excess > 0).any():
            free = free & (every[0] * slopes[0] < -_AT_BOUND * self.cost_range)
        for _ in range(2):  # the second time, without the coordinates that a bound stops
            step = -np.linalg.pinv(slopes * free) @ excess[rows]
            free = free & np.where(step > 0, point < 1 - _AT_BOUND, point > _AT_BOUND)
        return np.asarray(self.radius * step * free / max(np.abs(step).max() / _LONGEST, 1))

    def _solved(
        self, low: np.ndarray, high: np.ndarray, offsets: np.ndarray | float
    ) -> tuple[float, np.ndarray]:
        """Return the least merit in a box, and its point. A last variable is the violation."""

        def point(z: np.ndarray) -> np.ndarray:
            return np.asarray(np.clip(self.centre + self.radius * z[:-1], low, high))

        def violation(x: np.ndarray) -> float:
            return float((self(x)[1:] + offsets).max(initial=0))

        def cost(x: np.ndarray) -> float:
            return float(self(x)[0] - self.coefficients[0, 0]) / self.cost_range

        ends = [(side - self.centre) / self.radius for side in (low, high)]
        start = np.append(np.clip(0, *ends), 0)
        start[-1] = violation(point(start))
        found = scipy.optimize.minimize(
            lambda z: cost(point(z)) + _PRICE * z[-1],
            start,
            method="SLSQP",
            bounds=[*zip(*ends, strict=True), (0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda z: np.append(z[-1] - self(point(z))[1:] - offsets, 1),
            },
        )
        tried = [(cost(x) + _PRICE * violation(x), x) for x in (point(found.x), point(start))]
        return min(tried, key=lambda pair: pair[0])
