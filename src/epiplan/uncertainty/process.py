"""This module splits a Gaussian process into a few independent inputs and an exact remainder.

At the times of its steps the process is z = L e, where the noise e is standard normal. For the
Markov kernels L is a recursion, with d the length of a step and T the correlation time:

    exponential   z' = a z + sqrt(1 - a^2) e,   a = exp(-d / T)
    random-walk   z' = z + sqrt(d / T) e

Its slow part is M x, the first terms of its Karhunen-Loève expansion (Ghanem and Spanos,
"Stochastic finite elements: a spectral approach"). The terms x are standard normal, and the modes
M are the covariances of z with them. So the noise has covariance G = L^-1 M = U S V' with the
terms, and from fresh noise w it can be drawn given the terms:

    e = U S V' x + w - U (1 - sqrt(1 - S^2)) U' w.

This e is standard normal whatever M is, so L e is the process itself, with no truncation. The
terms only serve to spread a search's samples evenly over the changes that matter most.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_number, finite_vector, read_only, whole_number

_KERNELS = {
    "exponential": lambda lag: np.exp(-np.abs(lag)),
    "gaussian": lambda lag: np.exp(-(lag**2) / 2),
}
# The eigenproblem cuts the span into this many cells, and needs two to a correlation time.
CELLS = 400
# The remainder is exact, so more terms only spread a search's samples better, at the cost of more
# inputs. Stored draws of the terms rely on both of these defaults.
_DEFAULT_SHARE = 0.95  # the terms hold this share of the variance
_DEFAULT_MOST = 12  # but there are no more of them than this
# A mode with a smaller share of the variance is lost in rounding.
_NIL_SHARE = 1e-14


def karhunen_loeve(
    times: ArrayLike,
    correlation_time: float,
    kernel: str = "exponential",
    terms: int | None = None,
    *,
    anchored: bool = False,
    until: float | None = None,
) -> tuple[Array, float]:
    """Return a unit process's modes, shaped (terms, times), and the share of variance they hold.

    At a lag s the correlation is exp(-|s| / T) or exp(-s^2 / (2 T^2)). The expansion is over the
    span from the first of the `times` to `until`, which is the last of them by default.

    If the process is `anchored`, the modes describe what is left to chance once its first value is
    known. A "random-walk" always is, and its variance grows by 1 in each T.
    """
    at = finite_vector(times, "the times")
    first = at.min()
    span = (at.max() if until is None else until) - first
    if not isinstance(kernel, str) or kernel not in (*_KERNELS, "random-walk"):
        raise InputError(
            f'the kernel must be "exponential", "gaussian" or "random-walk", not {kernel!r}'
        )
    if finite_number(correlation_time, "the correlation time") <= 0:
        raise InputError(f"the correlation time must be positive, not {correlation_time:g}")
    if terms is not None and whole_number(terms, "terms", 1) > CELLS:
        raise InputError(f"terms must be at most {CELLS}, not {terms}")
    if kernel in _KERNELS and span > correlation_time * CELLS / 2:
        raise InputError(
            f"a correlation time of {correlation_time:g} is too short for a span of {span:g}; it "
            f"must be at least {2 * span / CELLS:g}"
        )
    lags = tuple(((at - first) / correlation_time).tolist())
    return _expansion(lags, float(span / correlation_time), kernel, terms, anchored)


@lru_cache(maxsize=16)  # the processes of many regions are alike
def _expansion(
    lags: tuple[float, ...], span: float, kernel: str, terms: int | None, anchored: bool
) -> tuple[Array, float]:
    """Return what `karhunen_loeve` does, for times that count correlation times from the first."""
    # Nyström's method solves on the midpoints, and lets the integral equation interpolate.
    midpoints = span * (np.arange(CELLS) + 0.5) / CELLS

    def covariance(t: Array) -> Array:
        s = midpoints[:, None]
        if kernel not in _KERNELS:
            return np.minimum(s, t)
        correlation = _KERNELS[kernel]
        return correlation(s - t) - (correlation(s) * correlation(t) if anchored else 0)

    matrix = covariance(midpoints) / CELLS
    variances, vectors = np.linalg.eigh(matrix)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    shares = variances / max(np.trace(matrix), np.finfo(float).tiny)
    if terms is None:
        terms = min(int(np.searchsorted(np.cumsum(shares), _DEFAULT_SHARE)) + 1, _DEFAULT_MOST)
    shares, variances, vectors = shares[:terms], variances[:terms], vectors[:, :terms]
    # Each mode starts positive, and those that are lost in rounding are 0.
    scale = np.sign(vectors[0]) / np.sqrt(np.maximum(variances, _NIL_SHARE**2) * CELLS)
    modes = (vectors * np.where(shares > _NIL_SHARE, scale, 0)).T @ covariance(np.array(lags))
    return read_only(modes), min(float(shares.sum()), 1.0)


@dataclass(frozen=True, eq=False)
class SteppedProcess:
    """A SteppedProcess draws a unit Gaussian process at the `times` of its steps.

    `modes` is shaped (terms, times). If the process is `anchored` it starts at 0, and the caller
    adds what follows from its first value.
    """

    kernel: str
    times: Array
    correlation_time: float  # this is a typical value, if it is uncertain
    anchored: bool
    modes: Array

    @property
    def noise_size(self) -> int:
        """Return how many normal numbers one path takes."""
        return self._factor.shape[1] if self.kernel == "gaussian" else self.times.size

    def remainder(self, terms: Array, noise: Array, correlation_times: Array) -> Array:
        """Return each path less its expansion, shaped (times, paths).

        `terms` is shaped (terms, paths), and `correlation_times` (paths,) or (1,). `noise` holds
        standard normal numbers, is shaped (noise_size, paths), and is overwritten.
        """
        u, s, v = self._coupling
        noise += u @ (s * (v @ terms) - (1 - np.sqrt(1 - s**2)) * (u.T @ noise))
        if self.kernel == "gaussian":
            paths = self._factor @ noise
        else:
            paths = noise
            kept, spread = self._recursion(correlation_times)
            paths *= spread
            for k in range(1, len(paths)):
                paths[k] += kept[k] * paths[k - 1]
        paths -= self.modes.T @ terms
        return paths

    def _recursion(self, correlation_times: Array) -> tuple[Array, Array]:
        """Return the weights of the value before and of the noise, each (times, paths)."""
        lags = np.diff(self.times, prepend=self.times[0])[:, None] / correlation_times
        if self.kernel == "random-walk":
            return np.ones((self.times.size, 1)), np.sqrt(lags)
        if not self.anchored:
            lags[0] = np.inf
        kept = np.exp(-lags)
        return kept, np.sqrt(1 - kept**2)

    @cached_property
    def _factor(self) -> Array:
        """Return L for the gaussian kernel, whose whole expansion is exact to rounding."""
        modes, _ = karhunen_loeve(
            self.times, self.correlation_time, self.kernel, CELLS, anchored=self.anchored
        )
        return np.asarray(modes[modes.any(axis=1)].T)

    @cached_property
    def _coupling(self) -> tuple[Array, Array, Array]:
        """Return the singular value decomposition U S V' of L^-1 M, with S as a column."""
        modes = self.modes.T
        if self.kernel == "gaussian":
            coupling = np.linalg.lstsq(self._factor, modes)[0]
        else:
            kept, spread = self._recursion(np.array([self.correlation_time]))
            before = np.vstack([np.zeros_like(modes[:1]), modes[:-1]])
            coupling = (modes - kept * before) / np.where(spread > 0, spread, np.inf)
        u, s, v = np.linalg.svd(coupling, full_matrices=False)
        return u, np.minimum(s, 1)[:, None], v


class DrawnProcess(SteppedProcess):
    """This process has no modes, and its terms are its own values at the `times`."""

    def remainder(self, terms: Array, noise: Array, correlation_times: Array) -> Array:
        """Return the paths as they were given."""
        return terms
