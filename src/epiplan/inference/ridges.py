"""This module finds parameters that the data cannot separate, and the combination that they fix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

# A ridge is named if its tightness is under these. A combination with fitted weights is always
# tighter than a plain sum or product, and harder to read, so it must do better. Higher values would
# warn of parameters that the data do partly separate.
_TIGHT_IF_PLAIN = 0.35  # For two parameters, this is a correlation of 0.88.
_TIGHT = 0.2  # For two parameters, this is a correlation of 0.96.
_MOST_FOR_TRIPLES = 16  # This many parameters make 560 triples. With more, only pairs are tried.
_WIDE = 0.15  # A parameter is loose if its spread is this share of its mean, or about 30% each way.


@dataclass(frozen=True, eq=False)
class Ridge:
    """A ridge is a weighted sum of parameters, or a product of their powers, that data fix."""

    rows: tuple[int, ...]
    weights: np.ndarray
    is_product: bool
    tightness: float  # This is its spread, divided by what independent parameters would give it.

    @property
    def looseness(self) -> float:
        """Return a score that is below 1 if the ridge is worth naming."""
        if (np.abs(self.weights) != 1).any():
            return 0.1 + self.tightness / _TIGHT
        return self.tightness / (_TIGHT_IF_PLAIN if len(self.rows) == 2 else 1.2 * _TIGHT)

    def values(self, draws: np.ndarray) -> np.ndarray:
        """Return the combination in each draw, from draws shaped (parameters, draws)."""
        parts = draws[list(self.rows)]
        return np.exp(self.weights @ np.log(parts)) if self.is_product else self.weights @ parts

    def text(self, names: Sequence[str]) -> str:
        """Return the combination as a formula, such as `beta / gamma`."""
        up, down, weighted = ("*", "/", "{}^{:g}") if self.is_product else ("+", "-", "{1:g} * {0}")
        words = []
        for k in np.argsort(self.weights < 0, kind="stable"):
            name, size = names[self.rows[k]], abs(self.weights[k])
            words.append(up if self.weights[k] > 0 else down)
            words.append(name if size == 1 else weighted.format(name, size))
        return " ".join(words[1:])


def find_ridges(draws: np.ndarray, prior_bound: np.ndarray) -> list[Ridge]:
    """Return the simplest tight combination for each parameter that is loose by itself.

    `draws` is shaped (parameters, draws). A parameter is loose if it varies widely. For a pair, it
    is also loose if `prior_bound` says that its prior, and not the data, limits it.
    """
    varying = [k for k in range(len(draws)) if np.ptp(draws[k]) > 0]
    positive = draws.min(axis=1) > 0
    is_wide = positive & (draws.std(axis=1) > _WIDE * draws.mean(axis=1))
    logs = np.log(np.where(positive[:, None], draws, 1))
    covariances = {False: np.atleast_2d(np.cov(draws)), True: np.atleast_2d(np.cov(logs))}
    found: list[Ridge] = []
    explained: set[int] = set()
    for size in (2, 3) if len(varying) <= _MOST_FOR_TRIPLES else (2,):
        loose = is_wide | (prior_bound & (size == 2))
        candidates = [
            min(_candidates(rows, covariances, positive), key=lambda x: x.looseness)
            for rows in combinations(varying, size)
            if loose[list(rows)].any() and not any(set(x.rows) <= set(rows) for x in found)
        ]
        for ridge in sorted(candidates, key=lambda x: x.looseness):
            if ridge.looseness < 1 and {k for k in ridge.rows if loose[k]} - explained:
                found.append(ridge)
                explained.update(ridge.rows)
    return found


def _candidates(
    rows: tuple[int, ...], covariances: dict[bool, np.ndarray], positive: np.ndarray
) -> Iterator[Ridge]:
    """Yield the sums and products of some parameters, with signs alone and with fitted weights.

    `covariances[True]` is that of the parameters' logarithms, and `covariances[False]` their own.
    """
    for is_product in (False, True) if positive[list(rows)].all() else (False,):
        covariance = covariances[is_product][np.ix_(rows, rows)]
        spread = np.sqrt(np.diag(covariance))
        thinnest = np.linalg.eigh(covariance / np.outer(spread, spread))[1][:, 0] / spread
        fitted = [float(f"{x:.3g}") for x in thinnest / (thinnest[0] or 1)]
        plain = [(1, *signs) for signs in product((1, -1), repeat=len(rows) - 1)]
        for weights in map(np.array, (*plain, fitted)):
            parts = np.abs(weights * spread)
            tightness = np.sqrt(max(weights @ covariance @ weights, 0) / (parts @ parts))
            # A member that adds next to nothing is no part of the ridge.
            counts = parts.min() > tightness * parts.max()
            yield Ridge(rows, weights, is_product, float(tightness) if counts else 1.0)
