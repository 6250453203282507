"""This module reads what was done from fit.followed, then followed.csv, and then `--did`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epiplan.errors import InputError
from epiplan.model import Control
from epiplan.problem import Problem
from epiplan.spelling import suggestion
from epiplan.tables import read_plan, write_csv


class Followed:
    """This holds each control's levels so far, by the time at which each began."""

    def __init__(self, problem: Problem, controls: Sequence[Control], file: Path) -> None:
        self.span, self.file = problem.time, file
        self.controls = {str(x.name): x for x in controls}
        given = problem.fit.followed if problem.fit else {}
        self.levels = {
            k: dict(zip(*(y.tolist() for y in x), strict=True)) for k, x in given.items()
        }
        self.times: list[float] = []  # of the rows of followed.csv
        self.is_changed = False  # by `record`, so that followed.csv must be written again
        self.is_by_hand = False  # followed.csv is not as epiplan would write it
        if controls and file.exists():
            self._read()

    def _read(self) -> None:
        """Read followed.csv, whose rows replace those of fit.followed from its first time on."""
        times, dated, columns = read_plan(self.file, prefer_dates=bool(self.span.start_date))
        if dated and not self.span.start_date:
            raise InputError(f"{self.file} has dates, but [time] has none. Add a `time` column.")
        self.times = self.span.to_times(times).tolist()
        for name, values in columns.items():
            if name not in self.controls:
                hint = suggestion(name, self.controls)
                raise InputError(f"{self.file}: the column {name!r} is not a control. {hint}")
            earlier = {t: x for t, x in self.levels.get(name, {}).items() if t < self.times[0]}
            self.levels[name] = earlier | dict(zip(self.times, values.tolist(), strict=True))
        self.is_by_hand = self.file.read_bytes() != self.csv

    def at(self, name: str, time: float) -> float:
        """Return a control's level from a time on."""
        begun = [t for t in self.levels.get(name, ()) if t <= time]
        return self.levels[name][max(begun)] if begun else self.controls[name].rest

    def mean(self, name: str, since: float, today: float) -> float:
        """Return a control's mean level between two times."""
        edges = sorted({since, today, *(t for t in self.levels.get(name, ()) if since < t < today)})
        levels = [self.at(name, t) for t in edges[:-1]]
        return levels[0] if len(levels) == 1 else float(np.average(levels, weights=np.diff(edges)))

    def frame(self, times: Sequence[float]) -> pd.DataFrame:
        """Return the levels at these times, as a table like plan.csv."""
        clock = "date" if self.span.start_date else "time"
        labels = pd.to_datetime([*map(self.span.to_date, times)]) if clock == "date" else times
        levels = {k: [self.at(k, t) for t in times] for k in self.controls}
        return pd.DataFrame({clock: labels} | levels)

    @property
    def csv(self) -> bytes:
        """Return the content of followed.csv."""
        return write_csv(self.frame(self.times))

    def before(self, today: float) -> list[float]:
        """Return the times of all the rows before today."""
        return sorted({t for rows in self.levels.values() for t in rows if t < today})

    def record(
        self,
        did: Mapping[str, Any],
        since: float | None,
        today: float,
        advised: Mapping[str, float],
    ) -> None:
        """Take in what was in force `since` the last week, and refuse to guess the rest."""
        given = self._checked(did)
        if since is None:
            if any(x != self.at(k, today - self.span.slack) for k, x in given.items()):
                raise InputError(
                    "--did says what was in force since the last update, and this is the first. "
                    f"Say when it began, in fit.followed or in {self.file}, with a column "
                    f"`{self.frame([]).columns[0]}` and one for each control."
                )
            return
        unknown = {
            name: advised.get(name, x.rest)
            for name, x in self.controls.items()
            if name not in given
            and not any(since <= t < today for t in self.levels.get(name, ()))
            and (not x.during or (x.during[0] < today and x.during[1] > since))
        }
        if unknown:
            flags = [f"--did {k}={x:.3g}" for k, x in unknown.items()]
            raise InputError(
                f"What was in force from {self.span.label(since)} to {self.span.label(today)}? "
                f"Say so with --did, or add a row to {self.file}. If the advice was followed, that "
                f"is: {' '.join(flags[:6])}{' and so on' if flags[6:] else ''}"
            )
        if any(self.levels.get(k, {}).get(since) != x for k, x in given.items()):
            for name, level in given.items():
                # Later rows of fit.followed were only foreseen. Those of followed.csv are facts.
                rows = self.levels.get(name, {}).items()
                self.levels[name] = {t: x for t, x in rows if t < since or t in self.times}
                self.levels[name][since] = level
            first = min([since, *self.times])
            self.times = sorted({*self.times, *(t for t in self.before(today) if t >= first)})
            self.is_changed = True

    def _checked(self, did: Mapping[str, Any]) -> dict[str, float]:
        """Return a level for each column. A control's own name stands for all its groups."""
        found = {}
        for name, level in sorted(did.items(), key=lambda item: "[" in str(item[0])):
            own = {k: x for k, x in self.controls.items() if name in (k, x.name.variable)}
            if not own:
                hint = suggestion(str(name), self.controls)
                raise InputError(f"--did: {name!r} is not a control. {hint}")
            for column, x in own.items():
                low, high = min(x.low, x.rest), max(x.high, x.rest)
                is_number = isinstance(level, Real) and not isinstance(level, bool)
                if not (is_number and low <= level <= high):
                    raise InputError(
                        f"--did: {column} is {level!r}. Give a number from {low:g} to {high:g}. "
                        f"If it really lay outside those bounds, write it in {self.file}."
                    )
                found[column] = float(level)
        return found
