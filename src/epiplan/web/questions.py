"""What the page may ask: numbers for the sliders, a plan to try, and reports to act on."""

from __future__ import annotations

import hashlib
import json
import math
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epiplan as ep
from epiplan.model import build_model
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.words import Words
from epiplan.policies.acting import Policy
from epiplan.policies.advice import Advice
from epiplan.policies.assembly import is_open
from epiplan.policies.signals import Signal
from epiplan.web.sliders import Slider, SliderKind, moved, sliders_of

_LARGEST = 1e15
_WIDTHS = (260, 1600)  # the narrowest and the widest chart, in pixels
_REPORT = re.compile(r"-?(\d{1,3}(,\d{3})+|\d+)(\.\d+)?")
OWN_PLAN = "my plan"


class OtherProblem(Exception):
    """The request comes from a page that an earlier server gave, for another problem."""


@dataclass(frozen=True)
class OwnPlan:
    """A plan that was drawn by hand."""

    times: tuple[float, ...]
    levels: tuple[tuple[float, ...], ...]  # by column of the plan; each holds from its time


@dataclass(frozen=True)
class Question:
    """A setting of the page. With neither a plan nor an option, it asks for the best plan."""

    values: tuple[tuple[Slider, float], ...] = ()  # of the sliders that have moved
    own: OwnPlan | None = None
    option: str | None = None
    stressed: bool = False  # whether the standard stresses are planned for, as scenarios

    @property
    def for_the_best(self) -> Question:
        """The question of the best plan at the same setting."""
        return Question(self.values, stressed=self.stressed)

    def with_value(self, slider: Slider, value: float) -> Question:
        """Return the same question with one more slider moved."""
        return replace(self, values=_in_order(dict(self.values) | {slider: value}))


@dataclass(frozen=True)
class PageRequest:
    """A question, with what does not bear on its answer."""

    question: Question
    tab: float
    width: float  # of the charts, in pixels
    reports: str  # as they were typed, for a rule to act on


class Offer:
    """A problem, and all that may be asked of it."""

    def __init__(self, problem: ep.Problem) -> None:
        self.problem, self.words, self.sliders = problem, Words(problem), sliders_of(problem)
        self.options = list(problem.options)
        self.columns = [str(control.name) for control in build_model(problem).controls]
        # By this a tab tells whether its settings, and the server, are still of this problem.
        self.key = hashlib.sha256(b"".join(problem.export().values())).hexdigest()

    def is_date(self, slider: Slider) -> bool:
        """Return whether a slider moves a decision that is a date."""
        return slider.path[0] == "decisions" and self.problem.decisions[str(slider.path[1])].is_date

    def shown(self, slider: Slider, value: float | None) -> str:
        """Write a slider's value. None stands for the one in the file."""
        if value is None and slider.kind is SliderKind.DECISION:
            return "left to the search"
        value = slider.value if value is None else value
        if self.is_date(slider):
            return self.words.when(value)
        return (
            percent(value, 6) if slider.unit == "%" else f"{number(value, 9)} {slider.unit}".strip()
        )

    def changes(self, question: Question) -> list[str]:
        """Say what each moved slider is, and what it was."""
        values = dict(question.values)
        return [
            f"{x.label}: {self.shown(x, values[x])} (was {self.shown(x, None)})"
            for x in self.sliders
            if x in values
        ]

    def read(self, body: bytes) -> PageRequest:
        """Read a request. Sliders, options and columns are named by their places."""
        try:
            asked = json.loads(body)
        except (ValueError, RecursionError):
            raise ep.InputError("The request is not JSON.") from None
        keys = "key", "tab", "width", "reports", "values", "own", "option", "stressed"
        asked = _table(asked, keys)
        if asked.get("key", self.key) != self.key:
            raise OtherProblem
        if not isinstance(reports := asked.get("reports", ""), str):
            raise ep.InputError("The reports must be text.")
        width = chart_width(_number(asked.get("width", 0)))
        question = replace(self._question(asked), stressed=asked.get("stressed") is True)
        return PageRequest(question, _number(asked.get("tab", 0)), width, reports)

    def _question(self, asked: Mapping[str, Any]) -> Question:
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
        """Return the problem as it is asked, and the option to follow. One's own plan is one."""
        problem = moved(self.problem, dict(question.values))
        if changes := self.changes(question):
            # The file's title may speak of the very numbers that were changed.
            origin = f"Changed on the live page from “{problem.title or 'the file'}”."
            title, source = f"What if… {'; '.join(changes)}", f"{origin} {problem.source}".strip()
            problem = problem.set({"title": title, "source": source})
        if question.own is None:
            return problem, question.option
        name = OWN_PLAN
        while name in self.options:
            name += " again"
        options = {**problem.sections.get("options", {}), name: self._as_option(question.own)}
        return problem.set({"options": options}), name

    def _as_option(self, own: OwnPlan) -> dict[str, Any]:
        table = pd.DataFrame(dict(zip(self.columns, own.levels, strict=True)), index=own.times)
        if any("[" in name for name in self.columns):
            return {"file": table.rename_axis("time").reset_index()}
        changes = {name: column[column.diff() != 0] for name, column in table.items()}
        return {k: {"times": x.index.tolist(), "values": x.tolist()} for k, x in changes.items()}


def chart_width(pixels: float) -> float:
    """Return the nearest width, in pixels, at which a chart can be drawn."""
    return min(max(pixels, _WIDTHS[0]), _WIDTHS[1])


def leaves_a_choice(problem: ep.Problem) -> bool:
    """Return whether there is anything for `optimize` to choose."""
    if not problem.objective or problem.feedback:
        return False
    if any(x.is_open for x in problem.decisions.values()):
        return True
    if problem.policy:
        return is_open(problem)
    return any(control.low < control.high for control in build_model(problem).controls)


def advice_for(policy: Policy, signals: list[Signal], text: str) -> Advice:
    """Apply a rule to a pasted table, or to one signal's reports typed in a row."""
    if re.search(r"[^\W\d_]", text.strip().splitlines()[0]):  # it has headings
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "reports.csv").write_text(text, encoding="utf-8")
            try:
                return policy.advise(file)
            except ep.InputError as error:
                raise ep.InputError(str(error).replace(str(file), file.name)) from None
    if len(signals) != 1:
        raise ep.InputError(f"Paste a table with a column for each of {', '.join(policy.signals)}.")
    typed = [word.removesuffix(",") for word in text.replace(";", " ").split() if word != ","]
    for word in typed:
        # By itself, 120,340 could be two reports or one.
        if not _REPORT.fullmatch(word) or ("," in word and len(typed) == 1):
            raise ep.InputError(
                f"“{word}” is not clearly one number. Put a space or a new line between reports, "
                "and write decimals with a point. A table needs its row of headings."
            )
    (signal,) = signals
    times = signal.dated_from + signal.spec.every * np.arange(1, len(typed) + 1)
    keys = {"label": "end", "cumulative": False} if signal.spec.kind == "new" else {}
    values = [float(word.replace(",", "")) for word in typed]
    return policy.advise(pd.DataFrame({"time": times, str(signal.name): values}), **keys)


def _in_order(values: Mapping[Slider, float]) -> tuple[tuple[Slider, float], ...]:
    """Sort the values, so that equal questions are equal."""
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
