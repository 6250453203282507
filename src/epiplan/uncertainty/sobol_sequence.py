"""This module draws scrambled Sobol points, which fill a cube more evenly than random ones."""

from __future__ import annotations

import numpy as np

from epiplan.uncertainty.arrays import Array

_BITS = 30  # this is SciPy's default precision, which allows 2^30 points


def sobol_points(dimension: int, n: int, seed: int) -> Array:
    """Return points shaped (dimension, n). They are best balanced when n is a power of 2."""
    from scipy.stats import qmc  # it is slow to import, and a certain problem does not need it

    points = qmc.Sobol(dimension, bits=_BITS, rng=seed).random_base2((int(n) - 1).bit_length())
    # The middle of each cell is never 0, where a quantile may be infinite.
    return np.ascontiguousarray(points[:n].T) + 2.0 ** -(_BITS + 1)
