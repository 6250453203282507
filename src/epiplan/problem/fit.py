"""This module reads the [fit] section."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.draws import stem_of
from epiplan.problem.entry import Entry
from epiplan.problem.options import read_plan
from epiplan.problem.schema import FLAG, NAME, TIME, WINDOW, Keys, Kind, key, list_of, whole
from epiplan.problem.time import as_moment
from epiplan.spelling import suggestion

PlanFrom = Literal["last-observation", "start"] | float | None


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
    times, columns = read_plan(entry.table("file", "decimal")["file"], context)
    return {name: (times, values) for name, values in columns.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class FitSpec(Keys):
    """This says what to estimate, and from which observations."""

    estimate: tuple[str, ...] = key(
        Kind("list", _read_estimated, list_of(NAME)),
        "What to estimate, such as `beta`, `I(0)` or `q[old]`. By default, it is all that the "
        "data bear on.",
        (),
    )
    during: tuple[float, float] | None = key(WINDOW, "`[from, to]`: the observations to use.")
    start: str | None = key(
        Kind("name", _read_start, NAME),
        "A parameter: the unknown time at which the initial values hold.",
    )
    # By control, the times of its changes and its values.
    followed: Mapping[str, tuple[np.ndarray, np.ndarray]] = key(
        Kind("table", _read_followed, {"type": "object"}),
        'The plan that was followed: `{ file = "plan.csv" }`, or constants as in `{ u = 0.3 }`.',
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
