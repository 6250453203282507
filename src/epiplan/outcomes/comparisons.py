"""The [outcomes] as they are reported, and what a comparison of options finds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Measured:
    """A quantity's mean, median and central 95% interval, or a condition's probability."""

    mean: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    probability: float | None = None
    during: tuple[float, float]  # the times that it covers
    is_time: bool | None = None
    # From the reference, epidemic by epidemic: the mean, and the central 95% of the epidemics.
    difference: float | None = None
    difference_interval: tuple[float, float] | None = None

    @property
    def expected(self) -> float:
        """Return the mean, which for a condition is its probability."""
        return (self.probability if self.mean is None else self.mean) or 0.0


@dataclass(frozen=True, kw_only=True)
class OptionComparison:
    """What `compare` was asked."""

    reference: str
    cost: str | None = None
    benefit: str | None = None
    prices: tuple[float, ...] | None = None
    # With `past`, by control: the estimated parameters of its effect. With none, that is assumed.
    effects: Mapping[str, tuple[str, ...]] | None = None
