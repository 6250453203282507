"""A random process in time as a few independent inputs: its Karhunen-Loève expansion.

    X(t) ~ sum_k sqrt(l_k) f_k(t) z_k,    where the integral of C(t, s) f_k(s) ds is l_k f_k(t),

C is the correlation, and the z_k are uncorrelated with unit variance. See Ghanem and Spanos,
"Stochastic finite elements: a spectral approach".
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, finite_number, finite_vector, whole_number

_KERNELS = {
    "exponential": lambda lag: np.exp(-np.abs(lag)),
    "gaussian": lambda lag: np.exp(-(lag**2) / 2),
}
_CELLS = 400  # of the span, for the eigenproblem: at least two to a correlation time
# By default, enough terms for this share of the variance, up to what a rule can integrate.
_DEFAULT_SHARE, _DEFAULT_MOST = 0.95, 12
_NIL_SHARE = 1e-14


def karhunen_loeve(
    times: ArrayLike,
    correlation_time: float,
    kernel: str = "exponential",
    terms: int | None = None,
    *,
    anchored: bool = False,
) -> tuple[Array, float]:
    """Modes shaped (terms, times) of a unit-variance process, and the share of variance they hold.

    The process is `z @ modes` for uncorrelated z of unit variance. At a lag s its correlation is
    exp(-|s| / T) or exp(-s^2 / (2 T^2)). Only the span of `times` shapes the modes.

    If it is `anchored`, the modes are of what is left to chance once its first value is known. A
    "random-walk" always is, and its variance grows by 1 in each T.
    """
    at = finite_vector(times, "the times")
    if not isinstance(kernel, str) or kernel not in (*_KERNELS, "random-walk"):
        raise InputError(
            f'the kernel must be "exponential", "gaussian" or "random-walk", not {kernel!r}'
        )
    if finite_number(correlation_time, "the correlation time") <= 0:
        raise InputError(f"the correlation time must be positive, not {correlation_time:g}")
    if terms is not None and whole_number(terms, "terms", 1) > _CELLS // 4:
        raise InputError(f"terms must be at most {_CELLS // 4}, not {terms}")
    if kernel in _KERNELS and np.ptp(at) > correlation_time * _CELLS / 2:
        raise InputError(
            f"a correlation time of {correlation_time:g} is too short for a few terms to describe "
            f"a span of {np.ptp(at):g}; it must be at least {2 * np.ptp(at) / _CELLS:g}"
        )
    # Nystrom's method: solve on the midpoints, then let the integral equation interpolate.
    grid = at.min() + np.ptp(at) * (np.arange(_CELLS) + 0.5) / _CELLS

    def covariance(others: Array) -> Array:
        s, t = (grid[:, None] - at.min()) / correlation_time, (others - at.min()) / correlation_time
        if kernel not in _KERNELS:
            return np.minimum(s, t)
        correlation = _KERNELS[kernel]
        return correlation(s - t) - anchored * correlation(s) * correlation(t)

    matrix = covariance(grid) / _CELLS
    variances, vectors = np.linalg.eigh(matrix)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    shares = variances / max(np.trace(matrix), np.finfo(float).tiny)
    if terms is None:
        terms = min(int(np.searchsorted(np.cumsum(shares), _DEFAULT_SHARE)) + 1, _DEFAULT_MOST)
    shares, variances, vectors = shares[:terms], variances[:terms], vectors[:, :terms]
    # Each mode starts positive; those lost in rounding are 0.
    scale = (
        np.sign(vectors[0])
        * (shares > _NIL_SHARE)
        / np.sqrt(np.maximum(variances, _NIL_SHARE**2) * _CELLS)
    )
    modes = (vectors * scale).T @ covariance(at)
    return modes, min(float(shares.sum()), 1.0)
