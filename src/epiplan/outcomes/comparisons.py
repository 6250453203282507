"""This module records the [outcomes] as they are reported, and what `compare` was asked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Measured:
    """This holds a quantity's mean, median and central 95%, or a condition's probability."""

    mean: float | None = None
    median: float | None = None
    interval: tuple[float, float] | None = None
    probability: float | None = None
    during: tuple[float, float]  # The outcome covers these times.
    is_time: bool | None = None
    # These are the mean and the central 95% of the paired differences from the reference.
    difference: float | None = None
    difference_interval: tuple[float, float] | None = None

    @property
    def expected(self) -> float:
        """Return the mean, which for a condition is its probability."""
        return (self.probability if self.mean is None else self.mean) or 0.0


@dataclass(frozen=True, kw_only=True)
class OptionComparison:
    """An OptionComparison holds what `compare` was asked."""

    reference: str
    cost: str | None = None
    benefit: str | None = None
    prices: tuple[float, ...] | None = None
    # With `past`, these parameters of each control's effect were estimated rather than assumed.
    effects: Mapping[str, tuple[str, ...]] | None = None
