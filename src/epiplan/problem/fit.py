"""This module reads [fit], and the [past] with which a fitted problem goes on from its data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.controls import read_plan
from epiplan.problem.draws import stem_of
from epiplan.problem.entry import Entry, as_moment
from epiplan.problem.kinds import FLAG, NAME, NUMBER, NUMBERS, TIME, WINDOW, TableKeys
from epiplan.problem.quantities import DRAWN
from epiplan.problem.schema import (
    Keys,
    Kind,
    by_name,
    key,
    list_of,
    simple,
    table,
    unchecked,
    whole,
)
from epiplan.spelling import suggestion

PlanFrom = Literal["last-observation", "start"] | float | None
# An amount is a number, or the name of the column of [draws] that gives it.
Amount = float | str


def _read_input(entry: Entry, context: Context) -> str:
    """Read the name of a parameter or a compartment, or of a part such as `q[old]` or `I(0)`."""
    known = [*context.sections["parameters"], *context.sections["compartments"]]
    if (stem := stem_of(entry.text())) not in known:
        raise entry.error(f"{stem!r} is not a parameter. {suggestion(stem, known)}")
    return entry.text()


def _read_estimated(entry: Entry, context: Context) -> tuple[str, ...]:
    names: list[str] = []
    for item in entry.items('a list of parameters, such as ["beta"]'):
        if _read_input(item, context) in names:
            raise item.error(f"{item.value!r} is listed twice; remove one")
        names.append(item.value)
    return tuple(names)


def _read_start(entry: Entry, context: Context) -> str:
    if not isinstance(entry.value, str):
        raise entry.expected(
            "the name of the parameter that is the unknown start time (to choose the "
            "observations, use `during`)"
        )
    return _read_input(entry, context)


def _read_plan_from(entry: Entry, context: Context) -> PlanFrom:
    if isinstance(entry.value, str) and as_moment(entry.value) is None:
        return entry.choice(("last-observation", "start"))
    time, span = TIME.read(entry, context), context.time
    if not span.start <= time < span.end:
        raise entry.expected(f"a time from {span.label(span.start)} to before the end")
    return time


def _read_followed(entry: Entry, context: Context) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if not isinstance(entry.value, dict):
        raise entry.expected('{ file = "plan.csv" }, or a value by control, as in { u = 0.3 }')
    if not entry["file"].given:
        start = np.array([context.time.start])
        return {name: (start, np.array([x.number()])) for name, x in entry.entries().items()}
    TableKeys.read(entry, context, without=["where"])  # This checks the keys of the layout.
    layout = {name: x for name, x in entry.value.items() if name != "file"}
    times, columns = read_plan(entry["file"], context, **layout)
    return {name: (times, values) for name, values in columns.items()}


class FitSpec(Keys):
    """The [fit] section says what to estimate, and from which observations."""

    estimate: tuple[str, ...] = key(
        list_of(NAME).read_by(_read_estimated),
        "What to estimate, such as `beta`, `I(0)` or `q[old]`. By default, it is all that the "
        "data bear on.",
        (),
    )
    during: tuple[float, float] | None = key(WINDOW, "`[from, to]`: the observations to use.")
    start: str | None = key(
        NAME.read_by(_read_start), "A parameter: the unknown time at which the initial values hold."
    )
    # This gives each control the times of its changes, and its value from each of them on.
    followed: Mapping[str, tuple[np.ndarray, np.ndarray]] = key(
        Kind("table", _read_followed, {"type": "object"}),
        'The plan that was followed: `{ file = "plan.csv" }`, or constants as in `{ u = 0.3 }`. '
        "A file may also have `sheet`, `decimal`, `encoding` and `delimiter`.",
        {},
    )
    plan_from: PlanFrom = key(
        Kind("time or choice", _read_plan_from, TIME),
        'Where `fitted.toml` begins: `"last-observation"`, `"start"`, or a time.',
    )
    correct: bool = key(
        FLAG,
        "Corrects forecasts and plans by [the track record](forecasts.md#the-track-record).",
        True,
    )
    draws: int = key(whole(400, 200_000), "How many draws to keep.", 4000)


def pending_column(signal: str, period: int) -> str:
    """Return the column of [draws] for a signal's true value in a period, counted from 1."""
    return f"{signal} in period {period}"


def _amount(entry: Entry, column: str) -> Amount:
    return column if entry.value == DRAWN else entry.number()


_AMOUNT = {"anyOf": [NUMBER, {"const": DRAWN}]}


class PastLevels(Keys):
    """These are a control's levels, each from its time on. Before the first, it rested."""

    times: np.ndarray = key(list_of(TIME), "When each level began.", needed=True)
    values: np.ndarray = key(NUMBERS, "The level from each of `times` on.", needed=True)

    def checked(self, context: Context) -> Self:
        """Require one value for each time, and make arrays of both."""
        if len(self.times) != len(self.values) or (np.diff(self.times) <= 0).any():
            raise self.error("give one value for each time, with the times in order")
        return replace(self, times=np.array(self.times), values=np.array(self.values))

    def before(self, time: float, rest: float) -> tuple[float, float]:
        """Return the level just before `time`, and when it began. Rest began at minus infinity."""
        level, since = rest, -np.inf
        for begins, value in zip(self.times.tolist(), self.values.tolist(), strict=True):
            if begins < time and value != level:
                level, since = value, begins
        return level, since


class PastReports(Keys):
    """These are a signal's values so far, one for each period since time.origin."""

    reports: tuple[float, ...] = key(list_of(NUMBER, empty=True), "The reports so far.", ())
    pending: tuple[Amount, ...] = key(
        unchecked("list", {"type": "array", "items": _AMOUNT}),
        "The true values of the later periods, whose reports are still to come. For a count, the "
        "last may be what has accrued in the period that is under way.",
        (),
    )

    def checked(self, context: Context) -> Self:
        """Name the column of [draws] for each pending value that is drawn."""
        items = enumerate(self.entry["pending"].items() if self.pending else [], len(self.reports))
        pending = tuple(_amount(item, pending_column(self.name, k + 1)) for k, item in items)
        return replace(self, pending=pending)


class Past(Keys):
    """The past holds what happened before time.start and still matters.

    Within each of its tables, a key names one scalar, such as `u` or `total(infection)[old]`.
    """

    controls: Mapping[str, PastLevels] = key(
        by_name(table(PastLevels)), "By control, the levels that it took.", {}
    )
    reached: Mapping[str, Amount] = key(
        by_name(simple("number", lambda entry: _amount(entry, entry.key), _AMOUNT)),
        'By total or peak, the value that it has reached, or `"from draws"`.',
        {},
    )
    signals: Mapping[str, PastReports] = key(
        by_name(table(PastReports)), "By signal, what has been reported.", {}
    )

    @property
    def drawn(self) -> list[str]:
        """Return the columns that [draws] must have."""
        pending = (x for signal in self.signals.values() for x in signal.pending)
        return [x for x in (*self.reached.values(), *pending) if isinstance(x, str)]
