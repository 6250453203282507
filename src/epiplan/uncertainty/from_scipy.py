"""This module turns frozen scipy.stats distributions into ours."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from epiplan.errors import InputError
from epiplan.spelling import nearest
from epiplan.uncertainty.arrays import Array, finite_number
from epiplan.uncertainty.discrete import Counts
from epiplan.uncertainty.distribution import Distribution
from epiplan.uncertainty.rule import Recurrence, hermite

SCIPY_PREFIX = "scipy_"
_NIL_PROBABILITY = 1e-30  # the table of a discrete distribution ends where its chances are this low
_MAX_COUNTS = 2_000_000  # it may reach this far from the median, which takes 32 MB an array
_FAR_TAIL = 1e-10  # an exponential's quantile at this tail lies 22 standard deviations out
_HEAVY_STDS = 30  # a tail is heavy if that quantile lies further out than this
_TRUSTED_REACH = 8  # many of scipy's quantile functions fail beyond this normal score


@dataclass(frozen=True, repr=False, eq=False)
class ScipyLaw(Distribution):
    """This wraps a frozen continuous distribution of scipy.stats."""

    frozen: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ScipyLaw) and (
            self.text == other.text if self.text else self.frozen is other.frozen
        )

    def __hash__(self) -> int:
        return hash(self.text)

    def __post_init__(self) -> None:
        support = tuple(map(float, self.frozen.support()))
        self._set(mean=float(self.frozen.mean()), std=float(self.frozen.std()), support=support)

    @cached_property
    def _heavy_tailed(self) -> bool:
        """Return whether the standard variable has to be the normal score."""
        ends = np.array([self.frozen.ppf(_FAR_TAIL), self.frozen.isf(_FAR_TAIL)])
        return bool(np.abs(ends - self.mean).max() > _HEAVY_STDS * self.std)

    def _cdf(self, x: Array) -> Array:
        return self.frozen.cdf(x)

    def _ppf(self, q: Array) -> Array:
        return self.frozen.ppf(q)

    def _isf(self, q: Array) -> Array:
        return self.frozen.isf(q)

    def _logpdf(self, x: Array) -> Array:
        return self.frozen.logpdf(x)

    def _discretised(self, reach: float) -> tuple[Array, Array]:
        return super()._discretised(min(reach, _TRUSTED_REACH))

    def standardise(self, x: Array) -> Array:
        if not self._heavy_tailed:
            return super().standardise(x)
        below, above = self.frozen.cdf(x), self.frozen.sf(x)
        tail = np.maximum(np.minimum(below, above), 1e-300)
        return np.sign(above - below) * special.ndtri(tail)

    def restore(self, z: Array) -> Array:
        return self.from_scores(z) if self._heavy_tailed else super().restore(z)

    def recurrence(self, n: int) -> Recurrence:
        return hermite(n) if self._heavy_tailed else super().recurrence(n)


def as_distribution(obj: object) -> Distribution | None:
    """Return our own distribution as it is, one of scipy.stats converted, and otherwise None."""
    if isinstance(obj, Distribution):
        return obj
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(obj).__mro__):
        return None
    from scipy import stats

    generic = stats.rv_continuous | stats.rv_discrete
    if isinstance(obj, generic):
        if obj.numargs:
            raise InputError(f"scipy.stats.{obj.name} needs its arguments: {obj.shapes}")
        obj = obj()
    return _convert(obj) if isinstance(getattr(obj, "dist", None), generic) else None


def scipy_by_name(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Distribution:
    """Return the distribution that scipy.stats has under this name, with these arguments."""
    from scipy import stats

    generic = stats.rv_continuous | stats.rv_discrete
    families = {key: value for key, value in vars(stats).items() if isinstance(value, generic)}
    if name not in families:
        meant = nearest(name, families)
        hint = f" Did you mean {SCIPY_PREFIX}{meant}?" if meant else ""
        raise InputError(f"scipy.stats has no distribution {name!r}.{hint}")
    for value in (*args, *kwargs.values()):
        finite_number(value, f"each argument of {SCIPY_PREFIX}{name}")
    try:
        frozen = families[name](*args, **kwargs)
    except TypeError:
        scale = ["scale="] if isinstance(families[name], stats.rv_continuous) else []
        usage = ", ".join(filter(None, [families[name].shapes, "loc=", *scale]))
        raise InputError(f"wrong arguments; write {SCIPY_PREFIX}{name}({usage})") from None
    return _convert(frozen)


def _convert(frozen: Any) -> Distribution:
    """Return our counterpart of a frozen distribution, if it is one number of finite variance."""
    label = f"scipy.stats.{frozen.dist.name}"
    low, high = frozen.support()
    if np.ndim(low):
        raise InputError(f"{label} must describe one number, but its arguments are arrays")
    if math.isnan(low):
        raise InputError(f"the arguments of {label} are outside their allowed range")
    if not np.isfinite([frozen.mean(), frozen.var()]).all():
        raise InputError(
            f"{label} has no finite mean and variance with these arguments, so outputs may have "
            "none either. Use a distribution with lighter tails, or a bounded one"
        )
    if hasattr(frozen.dist, "pdf"):
        return ScipyLaw(frozen, text=_text(frozen))
    if hasattr(frozen.dist, "xk"):  # the values and their probabilities were listed
        return Counts(frozen.dist.xk - frozen.dist.xk[0] + low, frozen.dist.pk)
    centre, reach = float(frozen.median()), 40 + 10 * math.ceil(frozen.std())
    while reach <= _MAX_COUNTS:
        counts = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        weights = frozen.pmf(counts)
        if weights[np.abs(counts - centre) == reach].sum() < _NIL_PROBABILITY:
            return Counts(counts, weights, text=_text(frozen))
        reach *= 2
    raise InputError(f"{label} takes too many values; use a continuous distribution instead")


def _text(frozen: Any) -> str | None:
    """Return the spelling that `scipy_by_name` reads back, or None if there is none."""
    from scipy import stats

    family = frozen.dist
    if type(getattr(stats, family.name, None)) is not type(family):
        return None
    arguments = [("", value) for value in frozen.args]
    arguments += [(f"{key}=", value) for key, value in frozen.kwds.items()]
    if not all(np.ndim(value) == 0 and math.isfinite(value) for _, value in arguments):
        return None
    parts = [f"{key}{float(value)!r}".removesuffix(".0") for key, value in arguments]
    return f"{SCIPY_PREFIX}{frozen.dist.name}({', '.join(parts)})"
