"""Scrambled Sobol' points, which fill the unit cube more evenly than random ones."""

from __future__ import annotations

import numpy as np

from epiplan.uncertainty.arrays import Array

_BITS = 30


def sobol_points(dimension: int, n: int, seed: int) -> Array:
    """Return points shaped (dimension, n). They are best balanced when n is a power of 2."""
    from scipy.stats import qmc  # slow to import, and not needed where nothing is uncertain

    points = qmc.Sobol(dimension, bits=_BITS, rng=seed).random_base2((int(n) - 1).bit_length())
    # The middle of each cell is never 0, where a quantile may be infinite.
    return np.ascontiguousarray(points[:n].T) + 2.0 ** -(_BITS + 1)
