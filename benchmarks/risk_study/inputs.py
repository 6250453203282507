"""Uncertain inputs: as a user writes them, and as scrambled Sobol samples."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

BETA_SHAPES = {"beta": (2, 5), "two-humped": (0.4, 0.4)}
SHAPES = ("uniform", "lognormal", *BETA_SHAPES)


def rounded(value):
    """To the three digits that a user would type."""
    return float(f"{value:.3g}")


@cache
def _beta_table(shape):
    """Interpolating in this is many times quicker than inverting the distribution function."""
    points = (1 - np.cos(np.linspace(0, np.pi, 4097))) / 2
    return special.betainc(*BETA_SHAPES[shape], points), points


@dataclass(frozen=True)
class Law:
    """`a` and `b` are the bounds, or a lognormal's median and sigma."""

    shape: str
    a: float
    b: float

    @classmethod
    def around(cls, shape, centre, spread):
        """`spread` is about the coefficient of variation."""
        if shape == "lognormal":
            return cls(shape, rounded(centre), rounded(spread))
        below, above = {"uniform": (1.7, 1.7), "beta": (1.7, 4.3), "two-humped": (1.3, 1.3)}[shape]
        low, high = centre * (1 - below * spread), centre * (1 + above * spread)
        return cls(shape, rounded(low), rounded(high))

    @property
    def text(self):
        if self.shape == "lognormal":
            return f"LogNormal(median={self.a}, sigma={self.b})"
        if self.shape == "uniform":
            return f"Uniform({self.a}, {self.b})"
        return "Beta({}, {}, low={}, high={})".format(*BETA_SHAPES[self.shape], self.a, self.b)

    def quantile(self, levels):
        if self.shape == "lognormal":
            return self.a * np.exp(self.b * special.ndtri(levels))
        if self.shape in BETA_SHAPES:
            levels = np.interp(levels, *_beta_table(self.shape))
        return self.a + (self.b - self.a) * levels


def sample(parameters, at_least, rng):
    """One replicate: a row for each parameter, and a power of two of columns."""
    laws = [value for value in parameters.values() if isinstance(value, Law)]
    points = qmc.Sobol(len(laws), rng=rng).random_base2(int(np.ceil(np.log2(at_least))))
    # The points are multiples of 2^-30. Their cells' centres are never 0.
    levels = iter(points.T + 2.0**-31)
    return np.array(
        [
            value.quantile(next(levels)) if isinstance(value, Law) else np.full(len(points), value)
            for value in parameters.values()
        ]
    )
