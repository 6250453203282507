"""A cloud of points made to follow given weights, with little noise and no two points alike.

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
from scipy import special

from epiplan.inference.sampling.target import kish_size, resample
from epiplan.inference.tracking.coordinates import Coordinates

_BLUR = 0.05  # h^2, over the share of particles that were lost
_COLLINEAR = 1e-8  # a direction of the states with less of their variance is left out
_SIGNIFICANT = 3.0  # standard errors
_STEEPEST = 1.5  # l: a steeper one comes from a few far points
_TABLE = 1 << 20  # normal draws
_ROUNDING = 1e-10  # a spread below this share of the size, or a variance below it, is none


def updated(
    points: np.ndarray,
    weights: np.ndarray,
    scales: int,
    focus: np.ndarray,
    blur: tuple[float, float],
    generator: np.random.Generator,
) -> np.ndarray:
    """Return equally weighted points in random order, with the weighted points' moments.

    The first `scales` rows are g. With those of `focus`, they are u. `blur` has h^2 for g, and for
    the other rows.
    """
    count, weights = points.shape[1], weights / weights.sum()
    scores, centre, spread = standardised(points)
    correlation = scores @ scores.T / count
    blocks = _whitening(correlation, [np.arange(scales), focus, np.arange(len(points))])
    whitening, scales = np.vstack(blocks), len(blocks[0])
    white = whitening @ scores
    mean, covariance = _moments(white, weights, scales + len(blocks[1]))

    # Whitened rows are all of size 1, so single precision is enough to move them.
    chosen = generator.permutation(resample(weights, count, generator))
    white = white.astype(np.float32).take(chosen, axis=1)
    white = _whitener(white).astype(np.float32) @ white
    noise = _normals(white.shape, generator)
    for scale in white[:scales]:
        _scatter_like(white[scales:], scale, noise[scales:])
        order = scale.argsort()
        scale[order] += blur[1] * (_normal_scores(count) - scale[order])
    shares = np.where(np.arange(len(white)) < scales, *blur).astype(np.float32)[:, None]
    white *= np.sqrt(1 - shares)
    noise *= np.sqrt(shares)
    white += noise
    colouring, white = spread * correlation @ whitening.T, white.astype(float)
    exact = colouring @ _cholesky(covariance) @ _whitener(white)
    points = exact @ white
    points += centre + colouring @ mean[:, None]
    return np.asarray(points)


def resampled(
    particles: np.ndarray,
    weights: np.ndarray,
    fixed: slice,
    coordinates: Coordinates,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return equally weighted particles in random order. The `fixed` rows must come first."""
    count = weights.size
    particles = particles.take(generator.permutation(resample(weights, count, generator)), axis=1)
    states = standardised(coordinates.forward(particles)[fixed.stop :])[0]
    centred = particles[fixed] - particles[fixed].mean(axis=1, keepdims=True)
    gain = centred @ states.T @ np.linalg.pinv(states @ states.T, _COLLINEAR, hermitian=True)
    residuals = centred - gain @ states
    variances, axes = np.linalg.eigh(residuals @ residuals.T / count)
    noise = axes * np.sqrt(variances.clip(0)) @ generator.standard_normal(residuals.shape)
    blur = _BLUR * max(1 - kish_size(weights) / count, 0)
    particles[fixed] += (np.sqrt(1 - blur) - 1) * residuals + np.sqrt(blur) * noise
    return particles


def unrelated_normals(points: np.ndarray, rows: int, generator: np.random.Generator) -> np.ndarray:
    """Return standard normal draws with no chance correlation with the points or each other."""
    count, scores = points.shape[1], standardised(points)[0]
    normals = generator.standard_normal((rows, count))
    if count <= 2 * (len(points) + rows) or not np.isfinite(scores).all():
        return normals
    correlation = scores @ scores.T / count + _ROUNDING * np.eye(len(scores))
    normals -= np.linalg.solve(correlation, scores @ normals.T / count).T @ scores
    return np.asarray(_whitener(normals) @ normals)


def standardised(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points' standard scores, their mean and their spread, which is 0 if constant."""
    mean = points.mean(axis=1, keepdims=True)
    deviations = points - mean
    spread = np.sqrt(np.einsum("ij,ij->i", deviations, deviations) / points.shape[1])[:, None]
    varies = spread > _ROUNDING * np.abs(mean)
    deviations *= np.divide(1, spread, where=varies, out=np.zeros_like(mean))
    return deviations, mean, spread * varies


def _whitening(correlation: np.ndarray, groups: list[np.ndarray]) -> list[np.ndarray]:
    """Return maps to uncorrelated rows of variance 1, each group after those before it."""
    blocks, left = [], np.eye(len(correlation))
    for group in groups:
        variances, axes = np.linalg.eigh(left[group] @ correlation @ left[group].T)
        used = variances > _ROUNDING
        blocks.append((axes[:, used] / np.sqrt(variances[used])).T @ left[group])
        left = left - correlation @ blocks[-1].T @ blocks[-1]
    return blocks


def _moments(white: np.ndarray, weights: np.ndarray, leading: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance, less what is chance after the `leading` rows."""
    mean, identity = white @ weights, np.eye(len(white))
    covariance = (white * weights) @ white.T - np.outer(mean, mean)
    error, is_residual = (
        _SIGNIFICANT / np.sqrt(kish_size(weights)),
        np.arange(len(white)) >= leading,
    )
    sizes = np.sqrt(np.diag(covariance).clip(0))
    is_chance = np.abs(covariance - identity) < error * np.outer(sizes, sizes) * np.sqrt(
        1 + identity
    )
    return (
        np.where(is_residual & (np.abs(mean) < error), 0, mean),
        np.where(is_chance & (is_residual | is_residual[:, None]), identity, covariance),
    )


def _scatter_like(white: np.ndarray, scale: np.ndarray, noise: np.ndarray) -> None:
    """Make the variance of `noise` change with `scale` as that of `white` does."""
    scale = scale.clip(-_SIGNIFICANT, _SIGNIFICANT)
    slopes, axes = np.linalg.eigh((white * scale) @ white.T / scale.size)
    used = np.abs(slopes) > 2 * np.sqrt(len(white) / scale.size)  # the largest by chance (Wigner)
    slopes, axes = slopes[used, None].clip(-_STEEPEST, _STEEPEST), axes[:, used]
    noise += axes @ (np.expm1(slopes * scale / 2 - slopes**2 / 4) * (axes.T @ noise))


def _normals(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """Return rows cut from one table of normal draws, which is far quicker than drawing them.

    A row that is used again meets other points, since those are shuffled at every update.
    """
    rows, count = shape
    windows = sliding_window_view(_normal_table(count), count)
    return np.asarray(windows[generator.choice(len(windows), rows, replace=False)])


@lru_cache(maxsize=4)
def _normal_table(count: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(_TABLE + count, np.float32)


@lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    return special.ndtri((np.arange(count) + 0.5) / count)


def _whitener(points: np.ndarray) -> np.ndarray:
    """Centre the points, and return the triangular map that would leave them uncorrelated."""
    points -= points.mean(axis=1, keepdims=True)
    exact = points.astype(float, copy=False)
    covariance = exact @ exact.T / points.shape[1] + _ROUNDING * np.eye(len(points))
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of a symmetric matrix, which is first made positive."""
    values, axes = np.linalg.eigh(matrix)
    return np.linalg.cholesky(axes * np.maximum(values, _ROUNDING) @ axes.T)
