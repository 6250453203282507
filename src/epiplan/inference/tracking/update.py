"""This module makes a cloud follow given weights, with little noise and no two points alike.

The points are resampled, and each x is then moved to

    x' = m + sqrt(1 - h^2) (x - m) + h e,    e ~ Normal(0, C),

which keeps the mean m and the covariance C (Liu and West, "Combined parameter and state estimation
in simulation-based filtering"). It is exact for a normal cloud, and blurs any other by h^2.

One departure from normality matters most. Some rows g, such as a process's size, set how widely the
others scatter, and only through that do the data speak of them. So they move less, and the variance
of e along each axis v of E[(x x' - I) g], with eigenvalue l, is exp(l g - l^2 / 2). To regrow its
tails, each g also moves toward the normal score of its rank.

Nothing renews a fixed parameter, so chance errors in its m and C would add up over time. They are
kept out in two ways. The moved cloud is given exactly the m and C that it should have. And the
weights bear on a few rows u alone: in a normal cloud they would leave the residuals of the other
rows on u as they were. So a change in a moment of those residuals counts only if it is larger than
chance would make it, which any true change is once there are enough points.

In a model of whole people, such a blur would bring dead outbreaks back to life. So there the
particles are only resampled (Gordon, Salmond and Smith, doi:10.1049/ip-f-2.1993.0015), and
their own random events part the copies. Nothing renews the fixed unknowns u, so those move a
little, around their regression m(x) on the state:

    u' = m(x) + sqrt(1 - h^2) (u - m(x)) + h e,    e ~ Normal(0, var(u - m(x))).

Points are shaped (rows, points).
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from epiplan.inference.sampling.target import kish_size, resample
from epiplan.inference.tracking.clouds import (
    ROUNDING,
    Coordinates,
    Moments,
    even_scores,
    regression,
)

# Among whole people, h^2 is this times the share of particles that were lost. More would blur the
# posterior, and less would leave copies alike.
_BLUR = 0.05
_COLLINEAR = 1e-8  # the ridge of that regression, since counts of people add up exactly
_SIGNIFICANT = 3.0  # standard errors, which chance passes once in 370 times
_STEEPEST = 1.5  # the most for l, which already changes a variance 400-fold between g = -2 and 2
_SINGLE_ROUNDING = 1e-4  # keeps a singular covariance positive, though it is in single precision
_TABLE = 1 << 20  # normal draws, which take 4 MB


def updated(
    points: np.ndarray,
    weights: np.ndarray,
    sizes: np.ndarray,
    focus: np.ndarray,
    blur: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return equally weighted points in random order, with the weighted points' moments.

    The rows of `sizes` are g, and with those of `focus` they are u. `blur` has h^2 for g, and then
    for the other rows.
    """
    count, moments = points.shape[1], Moments(points)
    blocks = _whitening(moments.correlation, [sizes, focus, np.arange(len(points))])
    whitening, scales = np.vstack(blocks), len(blocks[0])
    # Standardised rows are all of size 1, so single precision is enough to move them.
    scores = np.multiply(moments.deviations, moments.inverse, out=np.empty(points.shape, "f"))
    white, shares = whitening.astype("f") @ scores, (weights / weights.sum()).astype("f")
    mean = white @ shares
    white -= mean[:, None]
    weighted = white * np.sqrt(shares)
    covariance = (weighted @ weighted.T).astype(float)

    chosen = generator.permutation(resample(weights, count, generator))
    white = _whitener(covariance, _SINGLE_ROUNDING).astype("f") @ white.take(chosen, axis=1)
    noise = _normals(white.shape, generator)
    for scale in white[:scales]:
        _scatter_like(white[scales:], scale, noise[scales:])
        order = scale.argsort()
        scale[order] += blur[1] * (even_scores(count) - scale[order])
    blurs = np.where(np.arange(len(white)) < scales, *blur).astype("f")[:, None]
    white *= np.sqrt(1 - blurs)
    noise *= np.sqrt(blurs)
    white += noise

    white -= white.mean(axis=1, keepdims=True)
    mean, covariance = _beyond_chance(mean, covariance, kish_size(weights), scales + len(blocks[1]))
    colouring = moments.correlation @ whitening.T
    exact = colouring @ _cholesky(covariance) @ _whitener(white @ white.T / count, ROUNDING)
    points = np.multiply(exact.astype("f") @ white, moments.spread, out=moments.deviations)
    points += moments.mean + moments.spread * colouring @ mean[:, None]
    return np.asarray(points)


def resampled(
    particles: np.ndarray,
    weights: np.ndarray,
    fixed: slice,
    coordinates: Coordinates,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return equally weighted particles of whole people. The `fixed` rows must come first."""
    count = weights.size
    particles = particles.take(generator.permutation(resample(weights, count, generator)), axis=1)
    states = coordinates.forward(particles)[fixed.stop :]
    residuals = regression(particles[fixed], states, _COLLINEAR)[1]
    root = _cholesky(residuals @ residuals.T / count)
    noise = root @ generator.standard_normal(residuals.shape)
    blur = _BLUR * max(1 - kish_size(weights) / count, 0)
    particles[fixed] += (np.sqrt(1 - blur) - 1) * residuals + np.sqrt(blur) * noise
    return particles


def unrelated_normals(points: np.ndarray, rows: int, generator: np.random.Generator) -> np.ndarray:
    """Return standard normal draws with no chance correlation with the points or each other."""
    count = points.shape[1]
    normals = generator.standard_normal((rows, count))
    if count <= 2 * (len(points) + rows) or not np.isfinite(points).all():
        return normals
    normals = regression(normals, points)[1]
    return np.asarray(_whitener(normals @ normals.T / count, ROUNDING) @ normals)


def _whitening(correlation: np.ndarray, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Return maps to uncorrelated rows of variance 1, each group after those before it."""
    blocks, left = [], np.eye(len(correlation))
    for group in groups:
        rows = left[group]
        variances, axes = np.linalg.eigh(rows @ correlation @ rows.T)
        used = variances > ROUNDING
        blocks.append((axes[:, used] / np.sqrt(variances[used])).T @ rows)
        left = left - correlation @ blocks[-1].T @ blocks[-1]
    return blocks


def _beyond_chance(
    mean: np.ndarray, covariance: np.ndarray, effective: float, leading: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted moments of white rows, less what chance explains after the `leading`."""
    identity, error = np.eye(mean.size), _SIGNIFICANT / np.sqrt(effective)
    is_residual, variances = np.arange(mean.size) >= leading, covariance.diagonal()
    errors = error * np.sqrt(np.outer(variances, variances) * (1 + identity))
    is_chance = (np.abs(covariance - identity) < errors) & (is_residual | is_residual[:, None])
    mean = np.where(is_residual & (np.abs(mean) < error), 0, mean)
    return mean, np.where(is_chance, identity, covariance)


def _scatter_like(white: np.ndarray, scale: np.ndarray, noise: np.ndarray) -> None:
    """Make the variance of `noise` change with `scale` as that of `white` does."""
    scale = scale.clip(-_SIGNIFICANT, _SIGNIFICANT)
    slopes, axes = np.linalg.eigh((white * scale) @ white.T / scale.size)
    used = np.abs(slopes) > 2 * np.sqrt(len(white) / scale.size)  # the largest by chance (Wigner)
    slopes, axes = slopes[used, None].clip(-_STEEPEST, _STEEPEST), axes[:, used]
    noise += np.dot(axes, np.expm1(slopes * scale / 2 - slopes**2 / 4) * (axes.T @ noise))


def _normals(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Return rows cut from one table of normal draws, which is far quicker than drawing them.

    A row that is used again meets other points, since those are shuffled at every update.
    """
    rows, count = shape
    windows = _normal_windows(count)
    return np.asarray(windows[generator.choice(len(windows), rows, replace=False)])


@lru_cache(maxsize=4)
def _normal_windows(count: int) -> np.ndarray:
    table = np.random.default_rng(0).standard_normal(_TABLE + count, np.float32)
    return sliding_window_view(table, count)


def _whitener(covariance: np.ndarray, ridge: float) -> np.ndarray:
    """Return the triangular map that leaves rows with this covariance uncorrelated."""
    return np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.eye(len(covariance))))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of a symmetric matrix, which is first made positive."""
    values, axes = np.linalg.eigh(matrix)
    return np.linalg.cholesky(axes * np.maximum(values, ROUNDING) @ axes.T)
