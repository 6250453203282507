"""This module gives the rank-normalised R-hat and effective sample size.

They follow Vehtari et al. (doi:10.1214/20-BA1221). Each function takes one quantity's chains,
shaped (steps, chains).
"""

from __future__ import annotations

import numpy as np
from scipy import special


def features(chains: np.ndarray) -> list[np.ndarray]:
    """Return the series whose means show the location, the spread and the two 5% tails."""
    folded = np.abs(chains - np.median(chains))
    return [_scores(chains), _scores(folded), *_tails(chains)]


def rhat(chains: np.ndarray) -> float:
    """Return the larger of the R-hats for the location and for the spread."""
    return max(_rhat(_split(x)) for x in features(chains)[:2])


def effective_size(chains: np.ndarray) -> float:
    """Return the smallest of the effective sizes for the bulk and for the two tails."""
    return min(_effective_size(_split(x)) for x in (_scores(chains), *_tails(chains)))


def _tails(chains: np.ndarray) -> list[np.ndarray]:
    """Return the indicators of being under the 5% quantile, and under the 95% quantile."""
    return [(chains <= edge).astype(float) for edge in np.quantile(chains, [0.05, 0.95])]


def _scores(chains: np.ndarray) -> np.ndarray:
    """Return the normal scores of the draws' ranks. Tied draws share their mean rank."""
    _, places, counts = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[places].reshape(chains.shape)


def _split(chains: np.ndarray) -> np.ndarray:
    """Return each chain's two halves as separate chains, so that a drift shows as a difference."""
    half = len(chains) // 2
    return np.hstack([chains[:half], chains[-half:]])


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Return the variance within the chains, and the estimate of the whole variance."""
    within = chains.var(axis=0, ddof=1).mean()
    return within, within * (1 - 1 / len(chains)) + chains.mean(axis=0).var(ddof=1)


def _rhat(chains: np.ndarray) -> float:
    within, overall = _variances(chains)
    return float(np.sqrt(overall / max(within, 1e-12))) if overall > 1e-12 else 1.0


def _effective_size(chains: np.ndarray) -> float:
    steps, (within, overall) = len(chains), _variances(chains)
    if overall <= 1e-12:
        return float(chains.size)
    spectrum = np.fft.rfft(chains - chains.mean(axis=0), 2 * steps, axis=0)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=1))[:steps] / steps
    correlations = np.r_[1, 1 - (within - covariances[1:]) / overall]
    # By Geyer's rule, the sums of adjacent pairs are made to fall, and count while positive.
    pairs = correlations[: steps // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(chains.size / max(time, 1))
