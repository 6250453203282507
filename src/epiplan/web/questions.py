"""What the page may ask: numbers for the sliders, and a plan to try. Nothing else is read."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import epiplan as ep
from epiplan.web.sliders import Slider, moved

_LARGEST = 1e15
OWN_PLAN = "my plan"


@dataclass(frozen=True)
class OwnPlan:
    times: tuple[float, ...]
    levels: tuple[tuple[float, ...], ...]  # by column of the plan; each holds from its time


@dataclass(frozen=True)
class Question:
    """With neither a plan nor an option, it asks for the best plan."""

    values: tuple[tuple[Slider, float], ...] = ()  # of the sliders that have moved
    own: OwnPlan | None = None
    option: str | None = None

    @property
    def for_the_best(self) -> Question:
        return Question(self.values)

    def with_value(self, slider: Slider, value: float) -> Question:
        return replace(self, values=_in_order(dict(self.values) | {slider: value}))


@dataclass
class Offer:
    """A problem, and all that may be asked of it."""

    problem: ep.Problem
    sliders: list[Slider]
    columns: list[str] = field(default_factory=list)  # of a plan; known once there has been one

    @property
    def options(self) -> list[str]:
        return list(self.problem.sections.get("options", {}))

    def read(self, body: bytes) -> Question:
        """Sliders, options and columns are named by their places, so no text comes in."""
        try:
            asked = json.loads(body)
        except (ValueError, RecursionError):
            raise ep.InputError("The request is not JSON.") from None
        asked = _table(asked, ("values", "own", "option"))
        places = [str(place) for place in range(len(self.sliders))]
        given = _table(asked.get("values", {}), places)
        values = _in_order({self.sliders[int(key)]: _number(x) for key, x in given.items()})
        if "own" in asked and "option" in asked:
            raise ep.InputError("Ask for a plan of your own or for an option, not both.")
        if "option" in asked:
            if type(asked["option"]) is not int or not 0 <= asked["option"] < len(self.options):
                raise ep.InputError("There is no such option.")
            return Question(values, option=self.options[asked["option"]])
        return Question(values, self._own(asked["own"]) if "own" in asked else None)

    def _own(self, asked: Any) -> OwnPlan:
        asked = _table(asked, ("times", "levels"))
        times, rows = _numbers(asked.get("times")), asked.get("levels")
        if not isinstance(rows, list) or not rows or len(rows) != len(self.columns):
            raise ep.InputError("A plan needs a list of levels for each control.")
        levels = tuple(map(_numbers, rows))
        if any(len(row) != len(times) for row in levels) or any(a >= b for a, b in pairwise(times)):
            raise ep.InputError("A plan needs rising times, and a level for each.")
        return OwnPlan(times, levels)

    def problem_for(self, question: Question) -> tuple[ep.Problem, str | None]:
        """The problem as it is asked, and the option to follow. One's own plan becomes one."""
        problem = moved(self.problem, dict(question.values))
        if question.own is None:
            return problem, question.option
        name = OWN_PLAN
        while name in self.options:
            name += " again"
        options = {**problem.sections.get("options", {}), name: self._as_option(question.own)}
        return problem.set({"options": options}), name

    def _as_option(self, own: OwnPlan) -> dict[str, Any]:
        import pandas as pd

        table = pd.DataFrame(dict(zip(self.columns, own.levels, strict=True)), index=own.times)
        if any("[" in name for name in self.columns):
            return {"file": table.rename_axis("time").reset_index()}
        changes = {name: column[column.diff() != 0] for name, column in table.items()}
        return {k: {"times": x.index.tolist(), "values": x.tolist()} for k, x in changes.items()}


def leaves_a_choice(problem: ep.Problem) -> bool:
    sections = problem.sections
    if not sections.get("objective") or sections.get("feedback"):
        return False
    if any(x.is_open for x in problem.decisions.values()):
        return True
    if policies := list(sections.get("policy", {}).values()):
        tiers = [x["tiers"] for x in policies if "tiers" in x]
        return any("sees" in x for x in policies) or any({"up", "down"} - x.keys() for x in tiers)
    return bool(sections.get("controls"))


def _in_order(values: Mapping[Slider, float]) -> tuple[tuple[Slider, float], ...]:
    """So that equal questions are equal."""
    return tuple(sorted(values.items(), key=lambda pair: repr((pair[0].path, pair[0].span))))


def _table(value: Any, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, dict) or not value.keys() <= set(keys):
        raise ep.InputError("The request has a part that this page does not offer.")
    return value


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < _LARGEST or math.isnan(value):
        raise ep.InputError(f"Only numbers below {_LARGEST:g} are taken.")
    return float(value)


def _numbers(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list) or not values:
        raise ep.InputError("A list of numbers is missing.")
    return tuple(map(_number, values))
