"""This module checks each way to write a named distribution, and makes the distribution.

With `low` or `high`, the other arguments describe the distribution before it is truncated.
Beta is the exception: there the two rescale it.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from epiplan.errors import InputError
from epiplan.spelling import nearest
from epiplan.uncertainty import families
from epiplan.uncertainty.arrays import finite_number
from epiplan.uncertainty.discrete import Counts
from epiplan.uncertainty.distribution import Distribution
from epiplan.uncertainty.from_scipy import SCIPY_PREFIX, scipy_by_name

_TAILS = np.array([0.025, 0.975])
_Z95 = float(special.ndtri(0.975))
_POSITIVE = {"std", "a", "b", "shape", "scale", "rate", "median", "sigma"}
_NEVER_NEGATIVE = {"Gamma", "LogNormal", "Poisson"}
# Each distribution takes one of these sets of arguments. The first may be given without names,
# except where conventions differ.
_SHARED = [("mean", "std"), ("interval95",)]
_FORMS: dict[str, list[tuple[str, ...]]] = {
    "Normal": [*_SHARED],
    "Uniform": [("low", "high"), *_SHARED],
    "Triangular": [("low", "mode", "high"), *_SHARED],
    "Beta": [("a", "b"), *_SHARED],
    "Gamma": [("shape", "scale"), ("shape", "rate"), *_SHARED],
    "LogNormal": [("median", "sigma"), ("mu", "sigma"), *_SHARED],
    "Poisson": [("mean",)],
}
_KEYWORDS_ONLY = {"Gamma", "LogNormal"}
# R and the textbooks use these names for arguments that mean exactly the same as ours.
_SYNONYMS = {
    "Normal": {"mu": "mean", "sigma": "std", "sd": "std"},
    "Uniform": {"min": "low", "max": "high"},
    "Beta": {"sd": "std", "shape1": "a", "shape2": "b"},
    "Gamma": {"sd": "std"},
    "LogNormal": {"meanlog": "mu", "sdlog": "sigma"},
    "Poisson": {"lambda": "mean"},
}
_MOST_SIGMA = 10  # a LogNormal's variance, about exp(2 mu + 2 sigma^2), overflows at exp(709)
_MOST_MU = 200  # with that sigma, this keeps the variance under exp(600)
_LOG_SHAPES = (-4.5, 20)  # `interval95` looks for a shape parameter between 0.01 and 5e8


def _computable(constructor: Callable[..., Distribution]) -> Callable[..., Distribution]:
    """Make a constructor refuse the arguments whose distribution overflows or has no spread."""

    @functools.wraps(constructor)
    def checked(*args: float, **kwargs: Any) -> Distribution:
        with contextlib.suppress(OverflowError, ZeroDivisionError):
            law = constructor(*args, **kwargs)
            if math.isfinite(law.mean + law.std) and (law.std > 0 or law.discrete):
                return law
        raise InputError(f"the arguments of {constructor.__name__} are too extreme to compute with")

    return checked


@_computable
def Normal(*args: float, **kwargs: Any) -> Distribution:
    """Return Normal(mean, std) or Normal(interval95=[a, b]). `low` and `high` truncate."""
    given = _read("Normal", args, kwargs)
    if "interval95" in given:
        a, b = given["interval95"]
        return _truncate(families.NormalLaw((a + b) / 2, (b - a) / (2 * _Z95)), given)
    return _truncate(families.NormalLaw(given["mean"], given["std"]), given)


@_computable
def Uniform(*args: float, **kwargs: Any) -> Distribution:
    """Return Uniform(low, high), Uniform(mean=, std=) or Uniform(interval95=[a, b])."""
    given = _read("Uniform", args, kwargs)
    return families.UniformLaw(*_bounds(given, math.sqrt(3), 0.95), text=given["text"])


@_computable
def Triangular(*args: float, **kwargs: Any) -> Distribution:
    """Return Triangular(low, mode, high), or a symmetric one by (mean=, std=) or (interval95=)."""
    given = _read("Triangular", args, kwargs)
    low, high = _bounds(given, math.sqrt(6), 1 - math.sqrt(0.05))
    mode = given.get("mode", (low + high) / 2)
    if not low <= mode <= high:
        raise InputError(f"Triangular(low, mode, high) needs a mode between {low:g} and {high:g}")
    return families.TriangularLaw(low, high, mode, text=given["text"])


@_computable
def Beta(*args: float, **kwargs: Any) -> Distribution:
    """Return Beta(a, b), (mean=, std=) or (interval95=[a, b]). `low` and `high` rescale."""
    given = _read("Beta", args, kwargs)
    low, high = given.get("low", 0.0), given.get("high", 1.0)
    _check_order("Beta", low, high)
    if "a" in given:
        return families.BetaLaw(low, high, given["a"], given["b"], text=given["text"])
    key = "mean" if "mean" in given else "interval95"
    fraction = (np.array(given[key]) - low) / (high - low)
    if np.any(fraction <= 0) or np.any(fraction >= 1):
        raise InputError(
            f"Beta needs its {key} strictly between {low:g} and {high:g}; "
            "low= and high= set another range"
        )
    if key == "mean":
        a, b = _beta_by_moments(float(fraction), given["std"], high - low)
    else:
        a, b = _beta_by_interval(*fraction)
    return families.BetaLaw(low, high, a, b, text=given["text"])


@_computable
def Gamma(*args: float, **kwargs: Any) -> Distribution:
    """Return Gamma(shape=, scale=), (shape=, rate=), (mean=, std=) or (interval95=[a, b])."""
    given = _read("Gamma", args, kwargs)
    if "shape" in given:
        shape, scale = given["shape"], given.get("scale") or 1 / given["rate"]
    elif "mean" in given:
        shape, scale = (given["mean"] / given["std"]) ** 2, given["std"] ** 2 / given["mean"]
    else:
        a, b = given["interval95"]  # the ratio of two quantiles depends on the shape alone
        shape = _root(lambda k: np.diff(np.log(special.gammaincinv(k, _TAILS)))[0] - np.log(b / a))
        scale = b / float(special.gammaincinv(shape, _TAILS[1]))
    return _truncate(families.GammaLaw(shape, scale), given)


@_computable
def LogNormal(*args: float, **kwargs: Any) -> Distribution:
    """Return LogNormal(median=, sigma=), (mu=, sigma=), (mean=, std=) or (interval95=[a, b])."""
    given = _read("LogNormal", args, kwargs)
    if "sigma" in given:
        mu, sigma = given["mu"] if "mu" in given else math.log(given["median"]), given["sigma"]
    elif "mean" in given:
        sigma = math.sqrt(math.log1p((given["std"] / given["mean"]) ** 2))
        mu = math.log(given["mean"]) - sigma**2 / 2
    else:
        a, b = map(math.log, given["interval95"])
        mu, sigma = (a + b) / 2, (b - a) / (2 * _Z95)
    if sigma > _MOST_SIGMA or abs(mu) > _MOST_MU:
        raise InputError(
            "this LogNormal is too wide or too large to compute with. sigma and mu describe the "
            "logarithm; for the quantity itself write LogNormal(mean=, std=)"
        )
    return _truncate(families.LogNormalLaw(mu, sigma), given)


@_computable
def Poisson(*args: float, **kwargs: Any) -> Distribution:
    """Return Poisson(mean). `low` and `high` truncate, and are themselves possible."""
    given = _read("Poisson", args, kwargs)
    if (mean := given["mean"]) > 1e9:  # the table below would pass 750,000 rows
        raise InputError("a Poisson mean above 1e9 is too large; write Normal(mean, sqrt(mean))")
    reach = 12 * math.sqrt(mean) + 40  # the chance of a count beyond this is under 1e-30
    counts = np.arange(max(0, int(mean - reach)), mean + reach, dtype=float)
    weights = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    kept = (counts >= given.get("low", 0)) & (counts <= given.get("high", math.inf))
    families.check_mass(given["text"], weights[kept].sum())
    return Counts(counts[kept], weights[kept], text=given["text"])


_CONSTRUCTORS = {
    f.__name__: f for f in (Normal, Uniform, Beta, Gamma, LogNormal, Triangular, Poisson)
}
DISTRIBUTION_NAMES = tuple(_CONSTRUCTORS)


def make_distribution(
    name: str, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
) -> Distribution:
    """Return one of DISTRIBUTION_NAMES, or for `scipy_NAME` a distribution of scipy.stats."""
    if name.startswith(SCIPY_PREFIX):
        return scipy_by_name(name.removeprefix(SCIPY_PREFIX), args, kwargs or {})
    if name not in _CONSTRUCTORS:
        meant = nearest(name, DISTRIBUTION_NAMES)
        hint = f"Did you mean {meant}?" if meant else f"Use {', '.join(_CONSTRUCTORS)}."
        raise InputError(f"unknown distribution {name!r}. {hint}")
    return _CONSTRUCTORS[name](*args, **(kwargs or {}))


def _read(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked arguments by name, and under "text" the distribution's spelling."""
    forms = _FORMS[name]
    positional = () if name in _KEYWORDS_ONLY else forms[0]
    usage = " or ".join(
        f"{name}({', '.join(key if form == positional else key + '=' for key in form)})"
        for form in forms
    ).replace("interval95=", "interval95=[a, b]")
    if len(args) > len(positional):
        cause = "has too many arguments" if positional else "needs keywords, as conventions differ"
        raise InputError(f"{name} {cause}. Write {usage}")
    given = dict(zip(positional, args, strict=False))
    optional = {"low", "high"} - {*positional}
    known = optional.union(*forms)
    for key, value in kwargs.items():
        if key in given:
            raise InputError(f"{name} was given {key} twice. Write {usage}")
        if key not in known:
            # Arguments that look alike, such as `mean` and `median`, give different distributions.
            meant = _SYNONYMS.get(name, {}).get(key, key.lower())
            hint = f" Did you mean {meant}?" if meant in known else ""
            raise InputError(f"{name} has no argument {key!r}.{hint} Write {usage}")
        given[key] = value
    if set(given) - optional not in map(set, forms):
        raise InputError(f"{name} was given {', '.join(given) or 'nothing'}. Write {usage}")
    given = {key: _checked(name, key, value) for key, value in given.items()}
    _check_order(name, given.get("low", -math.inf), given.get("high", math.inf))
    for key in ("mean", "interval95") if name in _NEVER_NEGATIVE else ():
        if np.min(given.get(key, 1)) <= 0:
            raise InputError(f"{key} of {name} must be positive, not {given[key]}")
    unnamed = positional if {*positional} <= {*given} else ()
    parts = [repr(given[key]) for key in unnamed]
    parts += [f"{key}={value!r}" for key, value in given.items() if key not in unnamed]
    return given | {"text": f"{name}({', '.join(part.removesuffix('.0') for part in parts)})"}


def _checked(name: str, key: str, value: Any) -> Any:
    """Return an argument as a float, or `interval95` as two, if it is allowed."""
    if key == "interval95":
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise InputError(f"interval95 of {name} must be two numbers, [a, b]")
        a, b = (finite_number(end, f"each end of interval95 of {name}") for end in value)
        if a >= b:
            raise InputError(f"interval95 of {name} must rise, but it is [{a:g}, {b:g}]")
        return [a, b]
    number = finite_number(value, f"{key} of {name}")
    if key in _POSITIVE and number <= 0:
        hint = "; for a known value write just the number" if key in ("std", "sigma") else ""
        raise InputError(f"{key} of {name} must be positive, not {number:g}{hint}")
    return number


def _check_order(name: str, low: float, high: float) -> None:
    if low >= high:
        raise InputError(f"{name} needs low below high, but low is {low:g} and high is {high:g}")


def _truncate(law: Distribution, given: Mapping[str, Any]) -> Distribution:
    """Return the distribution with its spelling, and within `low` and `high` if they are given."""
    low = max(given.get("low", -math.inf), law.support[0])
    high = min(given.get("high", math.inf), law.support[1])
    if (low, high) == law.support:
        return replace(law, text=given["text"])
    return families.Truncated(law, low, high, text=given["text"])


def _bounds(given: Mapping[str, Any], stds: float, share: float) -> tuple[float, float]:
    """Return the bounds of a symmetric distribution, from any of its spellings.

    Each bound lies `stds` standard deviations from the centre, and the central 95% of the
    probability takes up this `share` of the range.
    """
    if "low" in given:
        return given["low"], given["high"]
    if "mean" in given:
        centre, half = given["mean"], stds * given["std"]
    else:
        a, b = given["interval95"]
        centre, half = (a + b) / 2, (b - a) / 2 / share
    return centre - half, centre + half


def _beta_by_moments(mean: float, std: float, width: float) -> tuple[float, float]:
    """Return the shapes of a Beta, given its mean as a fraction of the range's `width`."""
    largest = width * math.sqrt(mean * (1 - mean))
    if std >= largest:
        raise InputError(f"a Beta with this mean needs a std below {largest:.4g}, not {std:g}")
    total = (largest / std) ** 2 - 1
    return mean * total, (1 - mean) * total


def _beta_by_interval(lower: float, upper: float) -> tuple[float, float]:
    """Return the shapes of the Beta on [0, 1] whose central 95% has these ends."""

    def partner(a: float) -> float:
        """Return the second shape that puts the lower end in its place."""
        return float(special.btdtrib(a, _TAILS[0], lower))

    a = _root(lambda a: special.betainc(a, partner(a), upper) - _TAILS[1])
    return a, partner(a)


def _root(function: Callable[[float], float]) -> float:
    """Return the shape parameter at which a monotone function is 0."""
    from scipy.optimize import brentq

    try:
        return math.exp(brentq(lambda log: function(math.exp(log)), *_LOG_SHAPES, xtol=1e-14))
    except ValueError:
        raise InputError("interval95 is too narrow or too wide; give mean= and std=") from None
