"""This module has the verb `update`."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from epiplan.api.fitting import as_known, forecast
from epiplan.api.opening import require_problem, require_values
from epiplan.api.planning import replanned, simulate
from epiplan.errors import EpiplanError, InputError
from epiplan.inference.posterior import Posterior
from epiplan.outcomes.findings import Progress, silent
from epiplan.outcomes.forecasts import Week
from epiplan.outcomes.record import FILTERS
from epiplan.outcomes.serialise import to_json
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.policies.assembly import is_open
from epiplan.problem import Problem
from epiplan.reporting.report import report_html
from epiplan.reporting.run import Run
from epiplan.reporting.week import WeekView, briefing_html
from epiplan.results import Result, load_result
from epiplan.results.season import BRIEFING, FIT, FOLLOWED, Season, in_order
from epiplan.weeks.changes import WeekInputs, changes_since, inputs_of
from epiplan.weeks.followed import Followed

_INPUTS = "inputs.json"
_FAR_DAYS = 366  # an end that is over a year away only keeps the file usable
# Sixteen weeks hold a wave's rise and fall, and are twice as far as the track record has tested.
_HORIZON_DAYS = 112
_UNFINISHED = "It was begun and has not finished. If it is no longer running, run it again."
_RULE_KEYS = ("policy.", "signals.")  # an edit to these ends a rule that was searched for


def update(
    problem: Problem,
    folder: str | os.PathLike[str],
    *,
    as_of: Any = None,
    did: Mapping[str, float] | None = None,
    ahead: float | None = None,
    horizon: float | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Add a week to a folder: forecast, then plan onward or apply the standing policy.

    `did` gives each control's level since the last update. The plan runs for `horizon` units of
    time: by default to time.end, or for 16 weeks if that is over a year away. The summary has
    `advice` and `changes`, and the folder's index.html is the briefing. If the inputs are as they
    were, the week's result is returned and nothing changes. A week with no verified plan is added
    and returned too, with a warning, so check its `status`.
    """
    require_problem(problem, "update")
    if not isinstance(did, Mapping | None):
        raise InputError('did: give each control by name, as in {"masks": 0.2}.')
    season, progress = Season(folder), progress or silent
    with season.locked():
        date = None
        try:
            require_values(problem, "update", of_controls=False)
            week = _Update(as_known(problem, as_of), season, horizon, ahead)
            date = week.date
            week.record(did or {})
            if week.is_made:
                progress(f"Nothing has changed since {season.path(date)} was made")
                season.confirm(date)
                result = load_result(season.path(date))
            else:
                week.refuse_the_past()
                season.mark_stale(date, _UNFINISHED)
                result = week.make(workers, progress)
        except Exception as error:
            if not (date and week.later):
                why = str(error) if isinstance(error, EpiplanError) else "epiplan failed."
                season.mark_stale(date, why)
            raise
    if result.status not in GOOD_STATUSES:
        warnings.warn(f"The week is {result.status}. {result._outcome.message}", stacklevel=2)
    return result


class _Update:
    """An update does one week's work, given the problem with the data that are known by then."""

    def __init__(
        self, problem: Problem, season: Season, horizon: float | None, ahead: float | None
    ) -> None:
        self.problem, self.season, self.horizon, self.ahead = problem, season, horizon, ahead
        posterior, span = Posterior(problem), problem.time
        self.start = max(posterior.today, posterior.last_time)  # of the plan
        is_dated = any(x.until is not None for x in problem.data.values())
        self.date = span.label(posterior.today if is_dated else self.start)
        self.today = span.to_time(self.date)
        self.earlier = [x for x in season.weeks if in_order(x) < in_order(self.date)]
        self.later = [x for x in season.weeks if in_order(x) > in_order(self.date)]
        self.history = [season.outcome(x) for x in self.earlier]
        self.since = span.to_time(self.earlier[-1]) if self.earlier else None
        self._last_week = season.path(self.earlier[-1]) if self.earlier else None
        self._plans = bool(
            problem.policy or problem.feedback or (problem.objective and problem.controls)
        )
        self.followed = Followed(problem, posterior.controls, season.folder / FOLLOWED)

    def record(self, did: Mapping[str, float]) -> None:
        """Take in what was done, which completes the week's inputs."""
        advised = (self.history[-1].advice or {}) if self.history else {}
        self.followed.record(did, self.since, self.today, advised)
        levels = {
            name: {self.problem.time.label(t): rows[t] for t in sorted(rows) if t < self.today}
            for name, rows in self.followed.levels.items()
        }
        options = {"ahead": self.ahead, "horizon": self.horizon}
        self.inputs = inputs_of(self.problem, {k: x for k, x in levels.items() if x}, options)

    def _inputs_of(self, date: str) -> WeekInputs:
        return self.season.read(date, _INPUTS, WeekInputs)

    @property
    def is_made(self) -> bool:
        """Tell whether the folder has this week, from these very inputs."""
        return self.date in self.season.weeks and self._inputs_of(self.date) == self.inputs

    def refuse_the_past(self) -> None:
        """Refuse to add or to change a week on which later ones rest."""
        if self.later:
            raise InputError(
                f"{self.season.folder} already runs to {self.later[-1]}, and only its latest week "
                f"can be made again. To see {self.date} with today's file, choose another folder."
            )

    def make(self, workers: int | None, progress: Progress) -> Result:
        """Forecast, plan, compare with the week before, and add all that to the folder."""
        season, followed = self.season, self.followed
        before = self._inputs_of(self.earlier[-1]) if self.earlier else None
        fit = forecast(
            self._onward(), self.ahead, start=self._last_week, workers=workers, progress=progress
        )
        plan, rule_from = self._plan(fit.fitted, before, progress) if self._plans else (fit, None)
        until = fit.problem.time.label(fit.problem.time.end)
        advice = {k: float(plan.plan[k][0]) for k in followed.controls if self._plans}
        if plan._outcome.policy:  # its plan is a mean over epidemics that all begin alike
            advice = {k: round(x, 12) for k, x in advice.items()}
        outcome = replace(
            plan._outcome,
            week=Week(date=self.date, until=until, rule_from=rule_from),
            advice=advice,
            forecast=fit._outcome.forecast,
            warnings=tuple(dict.fromkeys([*fit.warnings, *plan.warnings])),
        )
        if before and self.since is not None:
            did = {k: followed.mean(k, self.since, self.today) for k in followed.controls}
            inputs = before, self.inputs
            changes = changes_since(self.history[-1], outcome, inputs, self.problem, did)
            outcome = replace(outcome, changes=changes)
        tables = plan._tables | {"forecast": fit._tables["forecast"]}
        result = Result(plan.problem, outcome, tables, {**fit._files, **plan._files})

        progress("Writing the briefing")
        view = WeekView(Run(result), Run(fit), self.history, self.inputs.reports)
        bar = season.navigation([*self.earlier, self.date], self.date, self._plans, "../", "")
        pages = {
            "report.html": report_html(result).encode(),
            BRIEFING: briefing_html(view, bar).encode(),
            _INPUTS: json.dumps(to_json(self.inputs), indent=1).encode(),
        }
        parts = {"": (result, pages)}
        if self._plans:  # the filters are large, so only the week's own folder has them
            files = {name: x for name, x in fit._files.items() if name != FILTERS}
            inner = Result(fit.problem, fit._outcome, fit._tables, files)
            parts[FIT] = inner, {"report.html": report_html(fit).encode()}
        keep = [FOLLOWED] if followed.is_changed and followed.is_by_hand else []
        season.add(self.date, parts, followed.csv if followed.is_changed else None, keep)
        return result

    def _onward(self) -> Problem:
        """Return the problem with what was done, with its horizon, and planning from today."""
        problem, span, horizon = self.problem, self.problem.time, self.horizon
        if self.start >= span.end and (self._plans or self.start > span.end):
            raise InputError(f"{problem.place('time', 'end')}: this has passed. Move it later.")
        if horizon is None:
            is_far = (span.end - self.start) * span.unit_days > _FAR_DAYS
            horizon = _HORIZON_DAYS / span.unit_days if is_far else math.inf
        elif not isinstance(horizon, Real) or not horizon > 0:
            raise InputError(f"horizon is {horizon!r}. Give a positive number, in [time]'s units.")
        changes: dict[str, Any] = {}
        if times := self.followed.before(self.today):
            changes["fit.followed"] = {"file": self.followed.frame(times)}
        if self._plans:
            changes["fit.plan_from"] = span.to_date(self.start) or self.start
        if (end := self.start + horizon) < span.end:
            changes["time.end"] = span.to_date(end) or end
        try:
            return problem.set(changes)
        except InputError as error:
            raise InputError(
                f"{error} This week is planned until {span.label(min(end, span.end))}, which "
                "--horizon changes."
            ) from None

    def _plan(
        self, problem: Problem, before: WeekInputs | None, progress: Progress
    ) -> tuple[Result, str | None]:
        """Return the plan from today, and the week in which any standing rule was searched for."""
        if problem.feedback or (problem.policy and not is_open(problem)):
            return simulate(problem, progress=progress), None
        last = self.history[-1] if self.history else None
        start = load_result(self._last_week) if self._last_week and last and last.advice else None
        if problem.policy and before and last and last.week and last.week.rule_from:
            old, new = (
                {k: x for k, x in y.settings.items() if k.startswith(_RULE_KEYS)}
                for y in (before, self.inputs)
            )
            if old == new:
                return simulate(problem, start, progress=progress), last.week.rule_from
        # The rivals take as long as the plan, and the fit has said what no change would bring.
        compare = bool(problem.policy or problem.options)
        # If this plan ends early, the next weeks will plan further.
        past_the_end = problem.time.end >= self.problem.time.end
        found = replanned(problem, start, progress, compare=compare, past_the_end=past_the_end)
        return found, self.date if problem.policy and found.status in GOOD_STATUSES else None
