"""A forecast as a hubverse hub wants it, by the rules in that hub's `tasks.json`.

A series' name is the hub's target, and its groups' labels are the locations. The reference date is
the end of the first week to come if the hub has a horizon 0, and else that of the last week known.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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
_EARLIEST = 17  # weeks before a season's first, from which a round belongs to that season
_Row = dict[str, Any]


@dataclass(frozen=True)
class _Task:
    """One of a round's model tasks, for one target."""

    target: str
    allowed: Mapping[str, list[Any]]  # by column; it is empty for one that must be blank
    outputs: Mapping[str, Any]

    def ids(self, output: str) -> list[Any]:
        """Return the levels or the categories of an output type, or none if it is not taken."""
        return _choices(self.outputs.get(output, {}).get("output_type_id"))


def _choices(entry: Mapping[str, Any] | None) -> list[Any]:
    return [*((entry or {}).get("required") or ()), *((entry or {}).get("optional") or ())]


class Hub:
    """The round of a hub to which a problem's next forecast belongs."""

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
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{self.name} is not a hub's tasks.json ({error!r}). Give hub-config/tasks.json."
            ) from None

    def _choose(self, rounds: list[Any]) -> None:
        problem, dates = self.problem, list[str]()
        specs = {x.name.variable: x for x in problem.data.values()}
        for one in rounds:
            tasks = [
                _Task(target, allowed, task["output_type"])
                for task in one["model_tasks"]
                for allowed in [{name: _choices(x) for name, x in task["task_ids"].items()}]
                for target in allowed["target"]
            ]
            self.weekly = [x for x in tasks if x.target in specs and x.allowed.get("horizon")]
            if not self.weekly:
                continue
            own = [x for x in problem.data.values() if x.name.variable == self.weekly[0].target]
            self.latest = max(self._date(x, last_row(problem, x)) for x in own)
            self.reference = self.latest + _WEEK * (0 in self.weekly[0].allowed["horizon"])
            self.round_column, self.columns = one["round_id"], [*tasks[0].allowed]
            if str(self.reference) in (dates := self.weekly[0].allowed[self.round_column]):
                self._find_peaks(tasks)
                return
        if dates:
            raise InputError(
                f"{self.name} has no round on {self.reference}, which follows from the last row. "
                f"Its rounds run from {min(dates)} to {max(dates)}. Check the data, or use --as-of."
            )
        targets = [repr(x.target) for x in tasks if x.allowed.get("horizon")]
        raise InputError(
            f"{problem.place('data')}: no series is named as a target of {self.name}, which has "
            f'{listed(targets)}. Name the section so, as in [data."{targets[-1][1:-1]}"].'
        )

    def _find_peaks(self, tasks: list[_Task]) -> None:
        """Find the targets, such as "peak inc flu hosp", that go with "wk inc flu hosp"."""
        self.peaks = [
            (x, weekly.target)
            for weekly in self.weekly
            for x in tasks
            if x.target.startswith("peak") and x.target.endswith(weekly.target.partition(" ")[2])
        ]
        weeks = sorted({week for task, _ in self.peaks for week in task.ids("pmf")})
        self.season = np.array(weeks, "datetime64[D]")
        if self.peaks and not (
            weeks and self.season[0] - _EARLIEST * _WEEK <= self.reference <= self.season[-1]
        ):
            self.warnings.append(f"{self.name} lists no weeks of this season, so no peak is given.")
            self.peaks = []

    @property
    def ahead(self) -> float:
        """How far past the last row the hub asks, in the problem's unit."""
        last = self.reference + _WEEK * max(h for x in self.weekly for h in x.allowed["horizon"])
        last = max(last, self.season[-1]) if self.peaks else last
        return float((last - self.latest).astype(int)) / self.problem.time.unit_days

    def file(self, forecasts: list[Forecast]) -> dict[str, bytes]:
        """Return the submission, by its name in the result folder."""
        import pandas as pd

        rows, self._paths = list[_Row](), 0
        for task, target in [*((x, x.target) for x in self.weekly), *self.peaks]:
            own = [x for x in forecasts if x.series.variable == target]
            for place, forecast in self._located(task, own):
                known = {self.round_column: self.reference, "target": task.target} | place
                found = (
                    self._weeks(task, forecast)
                    if task in self.weekly
                    else self._peak(task, forecast)
                )
                rows += [known | row for row in found]
        frame = pd.DataFrame(
            rows, columns=[*self.columns, "output_type", "output_type_id", "value"], dtype=object
        )
        name = f"{HUB}/{self.reference}-{self.model}.csv"
        return {name: frame.map(_cell).to_csv(index=False, lineterminator="\n").encode()}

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
                place[name] = next(
                    (choices[key_of(x)] for x in labels if key_of(x) in choices), None
                )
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
        dates = [self._date(forecast.spec, x) for x in forecast.dates]
        if abs(forecast.interval * self.problem.time.unit_days - 7) > 1e-6:
            raise forecast.spec.error(
                "a hub takes weekly rows, and these are not. Add them up by week."
            )
        sample = task.outputs.get("sample", {}).get("output_type_id_params", {})
        count = min(sample.get("max_samples_per_task", 0), forecast.draws.shape[1])
        # Paths that are joint across places share an id, unless the hub wants them apart.
        first = self._paths * ("location" in sample.get("compound_taskid_set", ["location"]))
        self._paths += count
        for horizon in task.allowed["horizon"]:
            if (date := self.reference + horizon * _WEEK) not in dates:
                continue
            draws, week = (
                forecast.draws[dates.index(date)],
                {"horizon": horizon, "target_end_date": date},
            )
            yield from (week | row for row in _quantiles(task, draws))
            yield from (
                week | row
                for row in _rows(task, "sample", range(first + 1, first + count + 1), draws)
            )

    def _peak(self, task: _Task, forecast: Forecast) -> Iterator[_Row]:
        """Yield the height or the week of the season's peak, among past and future rows."""
        own = [x for x in self.problem.data.values() if x.name.variable == forecast.series.variable]
        parts = (
            own
            if forecast.series.groups == (own[0].total,)
            else [x for x in own if x.name == forecast.series]
        )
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

    def _date(self, spec: DataSpec, time: float) -> np.datetime64:
        return np.datetime64(self.problem.time.to_date(time + period_end(spec, self.problem)), "D")


def _quantiles(task: _Task, draws: np.ndarray) -> list[_Row]:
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
    if isinstance(value, float):
        return "NA" if np.isnan(value) else f"{value:.12g}"
    return str(value)
