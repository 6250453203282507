"""How a reading of an epidemic becomes a report, as one step of the engine's `Steering`.

The noise follows from the epidemic's key and the report's number, so an epidemic that is simulated
again, under another rule or with other steps, keeps it (common random numbers). A report is its
family's quantile at a uniform level. A negative binomial count takes a second level for its gamma
factor, which leaves a Poisson quantile. `observation/noise.py` defines the families.

A search by gradients needs reports that are smooth in their mean. It takes the first terms of the
quantile's expansion, and does not round them.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine import Update, column
from epiplan.engine.steering import normal_scores
from epiplan.engine.stochastic.variates import SMALL_MEAN, binomial, large_poisson, small_poisson

# This is added to a count's variance, since a root has no slope at 0. It is the largest variance
# that rounding to a whole number can have.
_SOFTENING = 0.25
# The gamma factor is exact at so many levels. Between them its logarithm is linear in the normal
# score, to within 1e-5 at a dispersion of 1.
_EXACT_FACTORS = 1024


@functools.cache
def reporting(noise: str, *, smooth: bool) -> Update:
    """Return the update that gives a report, and the sum of all reports so far.

    It reads what is watched now and when the period began, the count that a cumulative signal has
    reached, and the last sum. It takes the three numbers of `Steering.draw`, and is given the share
    that is counted and the noise's spread.
    """
    reads, givens, draws = ca.SX.sym("read", 4), ca.SX.sym("given", 2), ca.SX.sym("draw", 3)
    (now, before, count, total), (share, spread) = reads.elements(), givens.elements()
    report = count + _noisy(noise, share * (now - before), spread, draws, smooth)
    return Update(reads, givens, column([report, total + report]), draws)


def _noisy(noise: str, expected: ca.SX, spread: ca.SX, draws: ca.SX, smooth: bool) -> ca.SX:
    (level, w, factor), mean = draws.elements(), ca.fmax(expected, 0)
    match noise:
        case "none":
            return expected
        case "normal":
            return expected + spread * w
        case "log-normal":
            return mean * ca.exp(spread * w)
        case "binomial":
            chance = ca.fmin(mean / spread, 1)
            if smooth:
                return ca.fmax(mean + w * ca.sqrt(mean * (1 - chance)), 0)
            return binomial(ca.floor(spread + 0.5), chance, level, w)
    mean = mean * factor if noise == "negative-binomial" else mean
    if smooth:
        inverse = 1 / ca.sqrt(mean + _SOFTENING)
        return ca.fmax(mean * (1 + inverse * (w + inverse * (w * w - 1) * (1 / 6))), 0)
    return ca.if_else(mean < SMALL_MEAN, small_poisson(mean, level), large_poisson(mean, w))


@functools.lru_cache(maxsize=8)
def gamma_factors(dispersion: float) -> np.ndarray:
    """Return the quantiles of a gamma distribution with this shape and a mean of 1, by level."""
    scores = normal_scores()
    exact = np.linspace(scores[0], scores[-1], _EXACT_FACTORS)
    factors = special.gammaincinv(dispersion, special.ndtr(exact)) / dispersion
    return np.asarray(np.exp(np.interp(scores, exact, np.log(factors.clip(np.finfo(float).tiny)))))
