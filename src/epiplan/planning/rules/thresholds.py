"""This module searches the thresholds that `tiers` leaves open, on a logarithmic scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplan.planning.rules.part import Coordinate, Earlier, OpenPart, SignalRange, rounded
from epiplan.policies.rule import Tiers
from epiplan.problem.policy import TiersSpec

_DIGITS = 3  # A person is given so many significant digits.


class OpenThresholds(OpenPart):
    """This holds one control's open `up` and `down`, which all its groups share."""

    def __init__(self, name: str, spec: TiersSpec, rule: Tiers, is_count: bool) -> None:
        self._name, self._rule, self._is_count, self._may_cross = name, rule, is_count, spec.trial
        self._open = {x: getattr(rule, x) for x in ("up", "down") if getattr(spec, x) is None}

    def coordinates(self, numbers: np.ndarray, ranges: Sequence[SignalRange]) -> list[Coordinate]:
        signal = ranges[self._rule.reads[0].source]
        low, usual, high = np.log([signal.low, signal.usual, signal.high]).tolist()
        places = [place for side in self._open.values() for place in side]
        numbers[places], share = low, (usual - low) / (high - low)
        return [
            Coordinate(x, high - low, is_bounded=True, is_scaled=True, usual=share) for x in places
        ]

    def settle(self, numbers: np.ndarray) -> None:
        for places in self._open.values():
            values = rounded(np.exp(np.sort(numbers[places], axis=0)), _DIGITS)
            numbers[places] = np.round(values) if self._is_count else values
        up, down = self._rule.up, self._rule.down
        if "down" in self._open and not self._may_cross:
            numbers[down] = np.minimum(numbers[down], numbers[up])
        elif "up" in self._open and not self._may_cross:
            numbers[up] = np.maximum(numbers[up], numbers[down])

    def changes(self, numbers: np.ndarray) -> dict[str, Any]:
        return {
            f"policy.{self._name}.tiers.{side}": [
                int(x) if x.is_integer() else x for x in numbers[places].tolist()
            ]
            for side, places in self._open.items()
        }

    def recall(self, numbers: np.ndarray, base: np.ndarray, earlier: Earlier) -> None:
        for side, places in self._open.items():
            given = earlier.rules.get(self._name, {}).get("tiers", {}).get(side, ())
            if len(given) == places.size:
                numbers[places] = np.log(np.maximum(given, np.exp(base[places])))
