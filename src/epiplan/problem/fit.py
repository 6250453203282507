"""The [fit] section."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from epiplan import tables
from epiplan.problem.context import Context
from epiplan.problem.draws import stem_of
from epiplan.problem.entry import Entry
from epiplan.problem.time import as_moment
from epiplan.spelling import suggestion

PlanFrom = Literal["last-observation", "start"] | float | None


@dataclass(frozen=True, eq=False)
class FitSpec:
    estimate: tuple[str, ...] = ()
    during: tuple[float, float] | None = None
    start: str | None = None  # the parameter that says when the initial values hold
    draws: int = 4000
    plan_from: PlanFrom = None
    # The plan that was followed: by control, the times of its changes and its values.
    followed: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


def read_fit(entry: Entry, context: Context, known: Collection[str]) -> FitSpec | None:
    """`known` has the parameters and compartments; `q[old]`, `beta.1` and `I(0)` are parts."""
    if not entry.given:
        return None
    entry.table("estimate", "during", "start", "draws", "plan_from", "followed")
    estimate: list[str] = []
    named, what = entry["estimate"], 'a list of parameters, such as ["beta"]'
    for item in named.items(what) if named.given else []:
        _check_name(item, known)
        if item.value in estimate:
            raise item.error(f"{item.value!r} is listed twice; remove one")
        estimate.append(item.value)
    if entry["start"].given:
        if not isinstance(entry["start"].value, str):
            raise entry["start"].expected(
                "the name of the parameter that is the unknown start time (to choose the "
                "observations, use `during`)"
            )
        _check_name(entry["start"], known)
    return FitSpec(
        tuple(estimate),
        context.time.read_window(entry["during"]),
        entry["start"].value,
        entry["draws"].whole(400, 200_000, FitSpec.draws),
        _plan_from(entry["plan_from"], context),
        _followed(entry["followed"], context),
    )


def _check_name(entry: Entry, known: Collection[str]) -> None:
    stem = stem_of(entry.text())
    if stem not in known:
        raise entry.error(f"{stem!r} is not a parameter. {suggestion(stem, known)}")


def _plan_from(entry: Entry, context: Context) -> PlanFrom:
    if not entry.given:
        return None
    if isinstance(entry.value, str) and as_moment(entry.value) is None:
        word: PlanFrom = entry.choice(("last-observation", "start"))
        return word
    time, span = context.time.read(entry), context.time
    if not span.start <= time < span.end:
        raise entry.expected(f"a time from {span.label(span.start)} to before the end")
    return time


def _followed(entry: Entry, context: Context) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if entry.given and not isinstance(entry.value, dict):
        raise entry.expected('{ file = "plan.csv" }, or a value by control, as in { u = 0.3 }')
    if not entry["file"].given:
        start = np.array([context.time.start])
        return {name: (start, np.array([x.number()])) for name, x in entry.entries().items()}
    entry.table("file", "decimal")
    has_dates = context.time.start_date is not None
    times, dated, columns = context.files.read(
        entry["file"], tables.read_plan, prefer_dates=has_dates
    )
    if dated and not has_dates:
        raise entry.error("the plan has dates, but [time] has none. Add a `time` column.")
    return {name: (context.time.to_times(times), values) for name, values in columns.items()}
