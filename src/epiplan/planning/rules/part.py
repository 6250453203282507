"""This module declares what the search needs of each form of rule that leaves numbers open."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class SignalRange:
    """A SignalRange spans the reports that matter, which only simulation shows."""

    low: float
    usual: float  # Most reports are above this.
    high: float
    reports: np.ndarray  # These came under a constant level, and are shaped (reports, epidemics).


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One unit of a Coordinate adds these `amounts` to the policy's numbers at these `places`."""

    places: Any
    amounts: Any
    is_bounded: bool = False  # It is kept between 0 and 1.
    is_level: bool = False  # It is a share of a control's range, which makes a constant rule.
    is_scaled: bool = False  # A unit is a long step, however little it seems to move the levels.
    usual: float = 0.0  # Above this value, a threshold meets most reports.


@dataclass(frozen=True, eq=False)
class Earlier:
    """This holds an earlier answer's [policy] section, decisions, and plan on the model's grid."""

    rules: Mapping[str, Any]
    decisions: Mapping[str, float]
    plan: np.ndarray | None


# An inequality has weights by place, and a constant. Their sum must be 0 or less.
Inequality = tuple[dict[int, float], float]


class OpenPart:
    """An OpenPart holds some of a policy's open numbers.

    Each method changes `numbers`, which has a row for each of the policy's numbers.
    """

    def coordinates(self, numbers: np.ndarray, ranges: Sequence[SignalRange]) -> list[Coordinate]:
        """Return the coordinates, and write the numbers at which they are all 0."""
        raise NotImplementedError

    def settle(self, numbers: np.ndarray) -> None:
        """Turn what the coordinates give into the numbers that a search simulates."""

    def round(self, numbers: np.ndarray) -> None:
        """Turn the numbers that a search simulates into those that a person is given."""

    def changes(self, numbers: np.ndarray) -> dict[str, Any]:
        """Return the keys of the problem that state those numbers."""
        return {}

    def recall(self, numbers: np.ndarray, base: np.ndarray, earlier: Earlier) -> None:
        """Write what the coordinates must give, to repeat as much of an earlier answer as fits."""

    def inequalities(self) -> Iterator[Inequality]:
        """Yield the inequalities that a search by gradients must keep."""
        yield from ()


def rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """Return the values to so many significant digits."""
    return np.reshape([float(f"{x:.{digits}g}") for x in values.ravel()], values.shape)
