"""This module reads what the page asks: the sliders' values, a plan to try, and reports."""

from __future__ import annotations

import hashlib
import json
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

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
from epiplan.web.sliders import LARGEST, Slider, SliderKind, moved, sliders_of

_REPORT = re.compile(r"-?(\d{1,3}(,\d{3})+|\d+)(\.\d+)?")


class OtherProblem(Exception):
    """This is raised for a request from a page that an earlier server gave for another problem."""


class OwnPlan(NamedTuple):
    """An OwnPlan was drawn by hand. Each of its levels holds from its time."""

    times: tuple[float, ...]
    levels: tuple[tuple[float, ...], ...]  # Its shape is (columns of the plan, times).


@dataclass(frozen=True)
class Question:
    """A Question is a setting of the page. Without a plan or an option, it asks for the best."""

    values: frozenset[tuple[Slider, float]] = frozenset()  # These sliders have moved.
    own: OwnPlan | None = None
    option: str | None = None
    stressed: bool = False  # If this is true, the standard stresses are planned for.

    @property
    def for_the_best(self) -> Question:
        """Return the question of the best plan at the same setting."""
        return Question(self.values, stressed=self.stressed)

    def with_value(self, slider: Slider, value: float) -> Question:
        """Return the same question with one more slider moved."""
        return replace(self, values=frozenset((dict(self.values) | {slider: value}).items()))


class PageRequest(NamedTuple):
    """A PageRequest holds a question, and what does not bear on its answer."""

    question: Question
    tab: float
    width: float  # The charts are this many pixels wide.
    reports: str  # These are as they were typed, for a rule to act on.


class Offer:
    """An Offer holds a problem, and all that the page may ask of it."""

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
        amount = f"{number(value, 9)} {slider.unit}".strip()
        return percent(value, 6) if slider.unit == "%" else amount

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
        given = _table(asked.get("values", {}), [str(k) for k in range(len(self.sliders))])
        values = frozenset((self.sliders[int(place)], _number(x)) for place, x in given.items())
        if "own" in asked and "option" in asked:
            raise ep.InputError("Ask for a plan of your own or for an option, not both.")
        own = self._own(asked["own"]) if "own" in asked else None
        option = self._option(asked["option"]) if "option" in asked else None
        question = Question(values, own, option, asked.get("stressed") is True)
        tab, width = (_number(asked.get(key, 0)) for key in ("tab", "width"))
        return PageRequest(question, tab, width, reports)

    def _option(self, place: Any) -> str:
        if type(place) is not int or not 0 <= place < len(self.options):
            raise ep.InputError("There is no such option.")
        return self.options[place]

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
        name = "my plan"
        while name in self.options:
            name += " again"
        options = {**problem.sections.get("options", {}), name: self._as_option(question.own)}
        return problem.set({"options": options}), name

    def _as_option(self, own: OwnPlan) -> dict[str, Any]:
        """Write a plan as a section of [options]. One with groups needs a table of its own."""
        table = pd.DataFrame(dict(zip(self.columns, own.levels, strict=True)), index=own.times)
        if any("[" in name for name in self.columns):
            return {"file": table.rename_axis("time").reset_index()}
        changes = {name: column[column.diff() != 0] for name, column in table.items()}
        return {k: {"times": x.index.tolist(), "values": x.tolist()} for k, x in changes.items()}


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
    if re.search(r"[^\W\d_]", text.strip().splitlines()[0]):  # It has headings.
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


def _table(value: Any, keys: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, dict) or not value.keys() <= set(keys):
        raise ep.InputError("The request has a part that this page does not offer.")
    return value


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < LARGEST:
        raise ep.InputError(f"Only numbers below {LARGEST:g} are taken.")
    return float(value)


def _numbers(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list) or not values:
        raise ep.InputError("A list of numbers is missing.")
    return tuple(map(_number, values))
