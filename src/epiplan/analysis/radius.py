"""The spectral radius of F V^-1, for many values of F and V with the same patterns.

V falls into blocks that the infected do not move between, such as each group's stages, and each is
inverted alone. F has only the rows that new infections enter, and those suffice for the radius.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

# Power iterations, and the relative gap between their bounds at which they stop.
_MOST_POWERS, _TOLERANCE = 100, 1e-8
# Above this, the time spent infected is infinite but for rounding.
_LARGEST_NUMBER = 1e10
_ROUNDING = 1e-9  # relative to the longest stay
_TINY, _LEAST_SHARE = 1e-300, 1e-30  # keep an iterate positive


class SpectralRadius:
    def __init__(self, gains: ca.Sparsity, losses: ca.Sparsity, entries: np.ndarray) -> None:
        self._gains, self._losses, self._entries = _places(gains), _places(losses), entries

    def __call__(self, gains: np.ndarray, losses: np.ndarray) -> np.ndarray:
        """From the non-zeros of each in turn. NaN where a stay is not finite and positive."""
        gains, losses = (
            gains.reshape(-1, self._gains.max() + 1),
            losses.reshape(-1, self._losses.max() + 1),
        )
        valid = np.isfinite(gains.sum(axis=1) + losses.sum(axis=1))
        # A last zero stands for every element outside the pattern.
        gains, losses = (
            np.pad(np.where(valid[:, None], x, 0), ((0, 0), (0, 1))) for x in (gains, losses)
        )
        valid &= (losses[:, self._losses.diagonal()] > 0).all(axis=1)
        transposed = np.empty((len(gains), self._entries.size, self._entries.size))
        shortest, longest = np.zeros((2, len(gains)))
        # Terms that cancel leave zeros within the pattern.
        for rows in _uncoupled(np.count_nonzero(losses, axis=0)[self._losses] > 0):
            blocks = losses[:, self._losses[rows[:, :, None], rows[:, None, :]]]
            blocks[~valid] = np.eye(rows.shape[1])
            try:
                inverses = np.linalg.inv(blocks)
            except np.linalg.LinAlgError:
                return np.full(len(gains), np.nan)
            is_entry = np.isin(rows, self._entries)
            if not (places := np.flatnonzero(is_entry.any(axis=0))).size:
                continue
            stays, wanted = inverses[..., places].swapaxes(2, 3), is_entry[:, places]
            spread = stays @ gains.take(self._gains.T[rows], axis=1)
            transposed[:, np.searchsorted(self._entries, rows[:, places][wanted])] = spread[
                :, wanted
            ]
            shortest = np.minimum(shortest, stays[:, wanted].min(axis=(1, 2)))
            longest = np.maximum(longest, np.abs(stays[:, wanted]).max(axis=(1, 2)))
        # A control that overshoots the contact rate stops transmission; it cannot reverse it.
        radii = _largest_eigenvalues(np.maximum(transposed, 0).swapaxes(1, 2))
        valid &= (shortest >= -_ROUNDING * longest) & (radii < _LARGEST_NUMBER)
        return np.where(valid, radii, np.nan)


def _places(pattern: ca.Sparsity) -> np.ndarray:
    """Each element's place among the non-zeros, or -1."""
    places = np.full(pattern.shape, -1)
    places[tuple(pattern.get_triplet())] = np.arange(pattern.nnz())
    return places


def _uncoupled(pattern: np.ndarray) -> list[np.ndarray]:
    """The blocks' indices. Those of one size are the rows of one array."""
    labels, (rows, columns) = np.arange(len(pattern)), np.nonzero(pattern)
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
        np.minimum.at(labels, columns, labels[rows])
    sets = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return [np.array([x for x in sets if x.size == size]) for size in {x.size for x in sets}]


def _largest_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Of non-negative matrices: by powers, where the Collatz-Wielandt bounds meet."""
    vectors = np.ones((*matrices.shape[:2], 1))
    for _ in range(_MOST_POWERS):
        images = matrices @ vectors
        ratios = images / vectors
        low, high = ratios.min(axis=(1, 2)), ratios.max(axis=(1, 2))
        if not (unsettled := high - low > _TOLERANCE * high).any():
            break
        vectors = np.maximum(images / (images.max(axis=1, keepdims=True) + _TINY), _LEAST_SHARE)
    high[unsettled] = np.abs(np.linalg.eigvals(matrices[unsettled])).max(axis=1)
    return np.asarray(high)
