"""This module writes a forecast as a hubverse hub wants it, by the rules in its `tasks.json`.

A series' name is the hub's target, and its groups' labels are the locations. The reference date is
the end of the first week to come if the hub has a horizon 0, and else that of the last week known.
"""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.forecasting import Forecast
from epiplan.inference.posterior import last_row
from epiplan.outcomes.forecasts import period_end
from epiplan.outcomes.record import HUB
from epiplan.problem import DataSpec, Problem
from epiplan.tables import Source, decode_text
from epiplan.tables.cells import key_of

_WEEK = np.timedelta64(7, "D")
# A round belongs to a season from this many weeks before its first. That is a third of a year, so
# a round in late summer goes with the coming winter, and one in the winter before does not.
_EARLIEST = 17
_Row = dict[str, Any]


@dataclass(frozen=True)
class _Task:
    """A task says what a round of the hub asks about one target."""

    target: str
    series: str  # This section of [data] answers it, if there is such a section.
    allowed: Mapping[str, list[Any]]  # Each column takes these values, or is blank if it has none.
    outputs: Mapping[str, Any]  # These are the rules of each output type.

    def ids(self, output: str) -> list[Any]:
        """Return the levels or the categories of an output type, or none if it is not taken."""
        return _choices(self.outputs.get(output, {}).get("output_type_id"))


def _choices(entry: Mapping[str, Any] | None) -> list[Any]:
    """Return the required and the optional values of an entry in tasks.json."""
    return [x for key in ("required", "optional") for x in (entry or {}).get(key) or ()]


class Hub:
    """A Hub writes the submission for the round to which a problem's next forecast belongs.

    `weekly` holds that round's tasks that forecast a series week by week, and `peaks` those that
    ask about the peak of the `season`.
    """

    def __init__(self, problem: Problem, tasks: str | os.PathLike[str], model: str | None) -> None:
        """Read the hub's rules, and refuse a problem that does not meet them."""
        if not re.fullmatch(r"[\w+]+-[\w+]+", model or "", re.ASCII):
            raise InputError(
                "--hub needs --model TEAM-NAME: two words that are joined by a hyphen."
            )
        if problem.time.start_date is None:
            raise InputError(
                f"{problem.place('time')}: a hub needs dates. Give start and end as dates."
            )
        self.problem, self.model, source = problem, model, Source.open(tasks)
        self.name, self.warnings = source.name, list[str]()
        try:
            self._choose(json.loads(decode_text(source.content, source.name))["rounds"])
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.name} is not a hub's tasks.json ({error!r}). Give hub-config/tasks.json."
            ) from None

    def _choose(self, rounds: list[Any]) -> None:
        """Find the round whose reference date follows from the last row of the data."""
        problem, dates, targets = self.problem, list[str](), list[str]()
        for one in rounds:
            tasks = []
            for task in one["model_tasks"]:
                allowed = {name: _choices(x) for name, x in task["task_ids"].items()}
                tasks += [_Task(x, x, allowed, task["output_type"]) for x in allowed["target"]]
            weekly = [x for x in tasks if x.allowed.get("horizon")]
            targets += [x.target for x in weekly if x.target not in targets]
            self.weekly = [x for x in weekly if self._specs(x)]
            if not self.weekly:
                continue
            own = self._specs(self.weekly[0])
            self.latest = max(self._date(x, last_row(problem, x)) for x in own)
            self.reference = self.latest
            if 0 in self.weekly[0].allowed["horizon"]:
                self.reference += _WEEK
            self.round_column, self.columns = one["round_id"], [*tasks[0].allowed]
            dates += self.weekly[0].allowed[self.round_column]
            if str(self.reference) in self.weekly[0].allowed[self.round_column]:
                self._find_peaks(tasks)
                return
        if dates:
            raise InputError(
                f"{self.name} has no round on {self.reference}, which follows from the last row. "
                f"Its rounds run from {min(dates)} to {max(dates)}. Check the data, or use --as-of."
            )
        if not targets:
            raise InputError(f"{self.name} has no round that asks for forecasts by horizon.")
        raise InputError(
            f"{problem.place('data')}: no series is named as a target of {self.name}, which has "
            f'{listed([*map(repr, targets)])}. Name the section so, as in [data."{targets[-1]}"].'
        )

    def _find_peaks(self, tasks: list[_Task]) -> None:
        """Find the targets, such as "peak inc flu hosp", that go with "wk inc flu hosp"."""
        self.peaks = [
            replace(x, series=weekly.series)
            for weekly in self.weekly
            for x in tasks
            if x.target.startswith("peak") and x.target.endswith(weekly.target.partition(" ")[2])
        ]
        weeks = sorted({week for task in self.peaks for week in task.ids("pmf")})
        self.season = np.array(weeks, "datetime64[D]")
        is_on = weeks and self.season[0] - _EARLIEST * _WEEK <= self.reference <= self.season[-1]
        if self.peaks and not is_on:
            self.warnings.append(f"{self.name} lists no weeks of this season, so no peak is given.")
            self.peaks = []

    @property
    def ahead(self) -> float:
        """Return how far past the last row the hub asks for, in the problem's unit."""
        last = self.reference + _WEEK * max(h for x in self.weekly for h in x.allowed["horizon"])
        last = max(last, self.season[-1]) if self.peaks else last
        return float((last - self.latest).astype(int)) / self.problem.time.unit_days

    def file(self, forecasts: list[Forecast]) -> dict[str, bytes]:
        """Return the submission, by its name in the result folder."""
        text, self._paths = io.StringIO(), 0
        columns = [*self.columns, "output_type", "output_type_id", "value"]
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        for tasks, answer in ((self.weekly, self._weeks), (self.peaks, self._peak)):
            for task in tasks:
                own = [x for x in forecasts if x.series.variable == task.series]
                for place, forecast in self._located(task, own):
                    known = {self.round_column: self.reference, "target": task.target} | place
                    rows = (known | row for row in answer(task, forecast))
                    writer.writerows([_cell(row.get(x, np.nan)) for x in columns] for row in rows)
        return {f"{HUB}/{self.reference}-{self.model}.csv": text.getvalue().encode()}

    def _located(self, task: _Task, forecasts: list[Forecast]) -> Iterator[tuple[_Row, Forecast]]:
        """Yield each forecast that the hub takes, with the columns that say where it is for."""
        others = task.allowed.keys() - {self.round_column, "target", "horizon", "target_end_date"}
        unknown = []
        for forecast in forecasts:
            where, place = forecast.spec.where or {}, {}
            for name in sorted(x for x in others if task.allowed[x]):
                choices = {key_of(x): x for x in task.allowed[name]}
                labels = [*forecast.series.groups, *([where[name]] if name in where else [])]
                labels += task.allowed[name] if len(choices) == 1 and not labels else []
                matches = (choices[key_of(x)] for x in labels if key_of(x) in choices)
                place[name] = next(matches, None)
            if None in place.values():
                unknown.append(forecast.series)
            else:
                yield place, forecast
        if len(unknown) == len(forecasts):
            asked = "; ".join(f"{x}: {listed(task.allowed[x], most=4)}" for x in sorted(others))
            raise InputError(
                f"{self.name} has no place for {listed(unknown, most=3)}. Label the groups, or "
                f"choose the rows with `where`, as the hub does ({asked})."
            )
        if unknown and task in self.weekly:
            self.warnings.append(
                f"The hub's file leaves out {listed(unknown, most=8)}: it has no such place."
            )

    def _weeks(self, task: _Task, forecast: Forecast) -> Iterator[_Row]:
        """Yield one forecast's quantiles and sample paths, at each of the hub's horizons."""
        dates = [self._date(forecast.spec, x) for x in forecast.dates]
        if abs(forecast.interval * self.problem.time.unit_days - 7) > 1e-6:
            raise forecast.spec.error(
                "a hub takes weekly rows, and these are not. Add them up by week."
            )
        sample = task.outputs.get("sample", {}).get("output_type_id_params", {})
        count = min(sample.get("max_samples_per_task", 0), forecast.draws.shape[1])
        # Paths that are joint across places share an id, unless the hub wants them apart.
        first = self._paths if "location" in sample.get("compound_taskid_set", ["location"]) else 0
        self._paths += count
        for horizon in task.allowed["horizon"]:
            if (date := self.reference + horizon * _WEEK) in dates:
                draws, ids = forecast.draws[dates.index(date)], range(first + 1, first + count + 1)
                for row in _quantiles(task, draws) + _rows(task, "sample", ids, draws):
                    yield row | {"horizon": horizon, "target_end_date": date}

    def _peak(self, task: _Task, forecast: Forecast) -> Iterator[_Row]:
        """Yield the height or the week of the season's peak, among past and future rows."""
        is_total = forecast.series.groups == (forecast.spec.total,)
        parts = [x for x in self._specs(task) if is_total or x.name == forecast.series]
        paths = np.zeros((self.season.size, forecast.draws.shape[1]))
        for spec in parts:
            known = dict(zip((self._date(spec, x) for x in spec.times), spec.values, strict=True))
            paths += np.array([known.get(week, 0) for week in self.season])[:, None]
        for date, draws in zip(forecast.dates, forecast.draws, strict=True):
            paths[self.season == self._date(forecast.spec, date)] = draws
        is_highest = paths == paths.max(axis=0)
        chances = (is_highest / is_highest.sum(axis=0)).mean(axis=1)
        yield from _quantiles(task, paths.max(axis=0))
        yield from _rows(task, "pmf", self.season if task.ids("pmf") else [], chances)

    def _specs(self, task: _Task) -> list[DataSpec]:
        """Return the series that answer a task, of which there is one for each group."""
        return [x for x in self.problem.data.values() if x.name.variable == task.series]

    def _date(self, spec: DataSpec, time: float) -> np.datetime64:
        """Return the last day of the period of a series' row."""
        return np.datetime64(self.problem.time.to_date(time + period_end(spec, self.problem)), "D")


def _quantiles(task: _Task, draws: np.ndarray) -> list[_Row]:
    """Return a row for each quantile of the draws that a task takes."""
    levels = sorted(task.ids("quantile"))
    return _rows(task, "quantile", levels, np.quantile(draws, levels, method="inverted_cdf"))


def _rows(task: _Task, output: str, ids: Any, values: np.ndarray) -> list[_Row]:
    """Return a row for each id, with its value within the hub's bounds."""
    rule = task.outputs.get(output, {}).get("value", {})
    values = values.clip(rule.get("minimum", -np.inf), rule.get("maximum", np.inf))
    values = values.round() if rule.get("type") == "integer" else values
    return [
        {"output_type": output, "output_type_id": name, "value": value}
        for name, value in zip(ids, values.tolist(), strict=False)
    ]


def _cell(value: Any) -> str:
    """Return a value as the hub reads it, with NA for a blank."""
    if isinstance(value, float):
        return "NA" if np.isnan(value) else f"{value:.12g}"
    return str(value)
