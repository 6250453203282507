"""The [data.NAME] sections."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from epiplan.expressions import Expression
from epiplan.problem.context import SERIES_KEYS, Context
from epiplan.problem.entry import Entry
from epiplan.tables import Series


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

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those whose names the problem checks."""
        return (self.observes,)


def read_data(name: str, entry: Entry, context: Context) -> DataSpec:
    entry.table(*SERIES_KEYS, "observes", "kind", "noise", "weight")
    series = context.series(entry)
    return DataSpec(
        name,
        entry["observes"].expression(),
        entry["kind"].choice(("level", "new", "cumulative")),
        entry["noise"].choice(("negative-binomial", "poisson", "normal", "relative")),
        entry["weight"].positive(1.0),
        context.time.to_times(series.times),
        series.values,
        series,
    )
