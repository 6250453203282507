"""The [data.NAME] sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from epiplan.expressions import Expression
from epiplan.problem.context import SERIES_KEYS, Context
from epiplan.problem.entry import Entry
from epiplan.tables import Series

_MODEL_KEYS = ("observes", "kind", "noise", "weight", "dispersion", "sigma", "gaps")
_NOISE_OF_KEY = {"weight": "relative", "dispersion": "negative-binomial", "sigma": "normal"}


@dataclass(frozen=True, eq=False)
class DataSpec:
    name: str
    observes: Expression
    kind: Literal["level", "new", "cumulative"]
    noise: Literal["negative-binomial", "poisson", "normal", "relative"]
    weight: float
    times: np.ndarray  # of all the rows, in the problem's time
    values: np.ndarray
    series: Series  # as read, with its rows and the times that it skipped
    spread: float | None = None  # `dispersion` or `sigma`, if it is known
    gaps: Literal["missing", "included"] | None = None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those whose names the problem checks."""
        return (self.observes,)


def read_data(name: str, entry: Entry, context: Context) -> DataSpec:
    entry.table(*SERIES_KEYS, "times", "values", *_MODEL_KEYS)
    is_inline = not entry["file"].given and (entry["times"].given or entry["values"].given)
    entry.table(*(("times", "values") if is_inline else SERIES_KEYS), *_MODEL_KEYS)
    series = _inline(entry, context) if is_inline else context.series(entry)
    kind = entry["kind"].choice(("level", "new", "cumulative"))
    noise = entry["noise"].choice(("negative-binomial", "poisson", "normal", "relative"))
    for key, owner in _NOISE_OF_KEY.items():
        if entry[key].given and noise != owner:
            context.warn(entry[key], f'this is unused: it applies only to noise = "{owner}".')
    if entry["gaps"].given and kind != "new":
        raise entry["gaps"].error('this applies only to kind = "new"; remove it')
    return DataSpec(
        name,
        entry["observes"].expression(),
        kind,
        noise,
        entry["weight"].positive(1.0),
        context.time.to_times(series.times),
        series.values,
        series,
        entry["sigma" if noise == "normal" else "dispersion"].positive(),
        entry["gaps"].choice(("missing", "included")) if entry["gaps"].given else None,
    )


def _inline(entry: Entry, context: Context) -> Series:
    times = np.array([context.time.read(item) for item in entry["times"].items()])
    values = np.array([_value(item) for item in entry["values"].items()])
    if len(values) != len(times):
        raise entry.error(
            f"there are {len(times)} times and {len(values)} values; give one value for each "
            "time, with nan for one that is missing"
        )
    if (np.diff(times) <= 0).any():
        raise entry["times"].error("each time must come after the one before")
    kept = ~np.isnan(values)
    if not kept.any():
        raise entry["values"].error("every value is missing")
    rows = np.flatnonzero(kept) + 1
    return Series(times[kept], values[kept], False, rows, (), times[~kept], "values")


def _value(entry: Entry) -> float:
    return np.nan if isinstance(entry.value, float) and np.isnan(entry.value) else entry.number()
