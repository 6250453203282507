"""This module takes statistics of values at nodes or samples, along the last axis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array

# A spread this small beside the values themselves is rounding error.
_NIL_SPREAD = 1e-11
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix below this is rounding error


class FourMoments(NamedTuple):
    """These are the first four moments, each shaped like the values less their last axis."""

    mean: Array
    std: Array
    skewness: Array
    kurtosis: Array


def moments(values: ArrayLike, weights: ArrayLike | None = None) -> FourMoments:
    """Return the mean, std, skewness and kurtosis (3 for a normal) along the last axis.

    Without spread the last two are 0 and 3. Negative weights can give a negative variance. The
    spread and shape are then those under the positive weights alone: a rough figure, but one that
    does not pass an uncertain value off as certain.
    """
    x = np.asarray(values, dtype=float)
    w = np.ones(x.shape[-1]) if weights is None else np.asarray(weights, dtype=float)
    w = w / w.sum()
    # Measured from the first value, a constant keeps its mean to the last digit.
    mean = x[..., 0] + (x - x[..., :1]) @ w
    deviation = x - mean[..., None]
    size = np.abs(deviation).max(axis=-1)
    deviation /= np.where(size > 0, size, 1.0)[..., None]  # so that fourth powers stay in range
    square = deviation * deviation
    powers = [square, square * deviation, square * square]
    central = np.array([power @ w for power in powers])
    if w.min() < 0:
        positive = np.maximum(w, 0) / np.maximum(w, 0).sum()
        fallback = np.array([power @ positive for power in powers])
        central = np.where(central[0] <= 1e-12 * fallback[0], fallback, central)
    std = size * np.sqrt(central[0])
    flat = (std <= _NIL_SPREAD * np.abs(mean)) | (central[0] < 1e-150)
    unit = np.where(flat, 1.0, np.sqrt(central[0]))
    skewness = np.where(flat, 0.0, central[1] / unit**3)
    kurtosis = np.where(flat, 3.0, np.maximum(central[2] / unit**4, 1 + skewness**2))
    return FourMoments(mean, std, skewness[()], kurtosis[()])


def risk_interval(count: ArrayLike, n: float, confidence: float = 0.95) -> tuple[Any, Any]:
    """Return the Clopper-Pearson interval of a chance seen `count` times in n trials."""
    k, tail = np.asarray(count, dtype=float), (1 - confidence) / 2
    if n <= 0 or not np.all((k >= 0) & (k <= n)):
        raise InputError(f"a count must lie between 0 and the number of trials, {n}")
    low = np.where(k > 0, special.betaincinv(k, n - k + 1, tail), 0.0)
    high = np.where(k < n, special.betainccinv(k + 1, n - k, tail), 1.0)
    return (low, high) if k.ndim else (float(low), float(high))


def density(values: ArrayLike, at: ArrayLike) -> Any:
    """Return a Gaussian kernel estimate, with Scott's bandwidth.

    Samples shaped (n,) take points of any shape. Joint samples shaped (k, n) take points shaped
    (k, ...). The result has the shape of the points, less that first axis.
    """
    from scipy.stats import gaussian_kde

    samples, points = _samples_and_points(values, at)
    centre, spread = samples.mean(axis=1, keepdims=True), samples.std(axis=1, keepdims=True)
    if np.any(spread <= _NIL_SPREAD * np.abs(centre)):
        raise InputError("a value that does not vary has no density; use its distribution function")
    standard = (samples - centre) / spread
    if np.linalg.eigvalsh(standard @ standard.T / standard.shape[1])[0] < _SINGULAR:
        raise InputError("these values determine each other, so they have no joint density")
    heights = gaussian_kde(standard)((points.reshape(len(samples), -1) - centre) / spread)
    return (heights / spread.prod()).reshape(points.shape[1:])[()]


def distribution_function(values: ArrayLike, at: ArrayLike) -> Any:
    """Return the share of the samples that are at or below each point, in all its coordinates.

    The shapes are as for `density`.
    """
    samples, points = _samples_and_points(values, at)
    if len(samples) == 1:
        counts = np.searchsorted(np.sort(samples[0]), points[0], side="right")
    else:
        each = points.reshape(len(samples), -1).T
        counts = np.array([(samples <= point[:, None]).all(axis=0).sum() for point in each])
    return np.reshape(counts / samples.shape[1], points.shape[1:])[()]


def _samples_and_points(values: ArrayLike, at: ArrayLike) -> tuple[Array, Array]:
    """Return the checked samples, shaped (k, n), and the points, shaped (k, ...)."""
    samples, points = np.asarray(values, dtype=float), np.asarray(at, dtype=float)
    if samples.ndim == 1:
        samples, points = samples[None], points[None]
    if samples.ndim != 2 or points.shape[:1] != samples.shape[:1]:
        raise InputError(f"each point needs {len(samples)} coordinates, one for each quantity")
    if samples.size == 0 or not np.isfinite(samples).all() or np.isnan(points).any():
        raise InputError("the samples and the points must be finite numbers")
    return samples, points
