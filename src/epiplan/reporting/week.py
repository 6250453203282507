"""A week's briefing: the advice, what changed and why, the season so far, and then the model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from markupsafe import Markup

from epiplan.expressions import listed
from epiplan.model import Control, build_model
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.outcomes.weeks import Changes, NewReport
from epiplan.outcomes.words import counted
from epiplan.problem import Element
from epiplan.reporting.blocks import Alert, Block, Note, Section, few, table
from epiplan.reporting.charts.panel import COLOURS, INK, Line, Panel, shortened
from epiplan.reporting.report import environment, html_macros, scripts
from epiplan.reporting.run import Run
from epiplan.reporting.topics import epidemic, forecast, plan, summary_of
from epiplan.reporting.topics.outcomes import heading_of, value_of
from epiplan.reporting.topics.status import badge, headline, limit_clause
from epiplan.reporting.views import guide

NAVIGATION = re.compile(r'<nav class="weeks".*?</nav>', re.DOTALL)
_PAST_DAYS = 84, 364  # the least and the most that the charts show
_WIDE = 700  # points, of a chart on a desktop
_MOST_CHARTS = 3  # of each kind
_MOST_LETTERS = 60  # of an edited value
_AT_REST = 1e-3  # of a control's range
_ORANGE = COLOURS[1]
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class WeekView:
    """A week as it is told for one region, or for all. Without a plan, `run` repeats `fit`."""

    run: Run
    fit: Run
    history: Sequence[Outcome] = ()  # of the earlier weeks
    reports: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    region: str = ""

    @property
    def regions(self) -> list[str]:
        """The groups that have series of their own."""
        return list(dict.fromkeys(x.group for x in self.fit.problem.data.values() if x.group))

    def _own(self, named: Mapping[str, _Item] | None) -> dict[str, _Item]:
        """Return what concerns the region. For all regions that is the total, if there is one."""
        named, others = named or {}, {*self.regions} - {self.region}
        others |= {x.total for x in self.fit.problem.data.values() if x.total and self.region}
        own = {k: x for k, x in named.items() if others.isdisjoint(Element.of(k).groups)}
        return own if own or self.region else dict(named)

    def _when(self, date: str) -> str:
        return self.fit.words.when(self.fit.problem.time.to_time(date))

    @cached_property
    def _controls(self) -> dict[str, Control]:
        return {x.name: x for x in build_model(self.fit.problem).controls}

    def _level(self, name: str, level: float) -> str:
        """Write a level. A search stops just short of a bound, which would hide a plain rest."""
        x = self._controls.get(name)
        if x and abs(level - x.rest) < _AT_REST * (x.high - x.low):
            level = x.rest
        return self.fit.words.level(name, level, 2)

    @cached_property
    def alerts(self) -> list[Alert]:
        """What must not be missed, which includes a standing rule that no longer keeps a limit."""
        outcome, found = self.run.outcome, summary_of(self.run).alerts
        if outcome.status is Status.DONE and worst_verdict(outcome.constraints) is not Verdict.KEPT:
            found = [*found, Alert(f"{badge(self.run, 'The standing rule')[0]}.", "Review it.")]
        return found

    def first_screen(self) -> list[Section]:
        """Return the advice, the outcomes, how the last forecast fared, and what changed."""
        passages = [
            Section("This week", list(self._advice())),
            Section("The outcomes", self._outcomes()),
            Section("What to expect", list(self._expected())),
        ]
        if changes := self.run.outcome.changes:
            passages += [
                Section("The last forecast", few(list(self._fared(changes)), 4)),
                Section("What changed", few(list(self._changed(changes)), 6)),
                Section("Why", list(self._causes(changes))),
            ]
        return [x for x in passages if x.blocks]

    def _advice(self) -> Iterator[Block]:
        outcome, words = self.run.outcome, self.run.words
        if not (outcome.advice and outcome.week):
            return
        levels = [
            f"{words.name(k)} at {self._level(k, x)}" for k, x in self._own(outcome.advice).items()
        ]
        verb = "Hold" if outcome.status in GOOD_STATUSES else f"{plan.heading(self.run)} holds"
        yield f"{verb} {listed(levels, 6)}."
        said = headline(self.run) or "Its course is drawn below."
        limits = self._own(dict.fromkeys(self.run.worst_first))
        # A limit that fails anywhere is told in every region.
        if self.region and limits and worst_verdict(outcome.constraints) is Verdict.KEPT:
            said = f"This {self.run.subject} {limit_clause(self.run, next(iter(limits)))}."
        said = f"Until {self._when(outcome.week.until)}, {said[0].lower()}{said[1:]}"
        if outcome.week.rule_from:
            said += f" The rule has stood since {self._when(outcome.week.rule_from)}."
        yield said
        if not (outcome.changes or (self.fit.problem.fit and self.fit.problem.fit.followed)):
            yield Note("This first week assumes that no measure has been in force so far.")

    def _outcomes(self) -> list[Block]:
        run, rows = self.run, []
        as_now = (self.fit.outcome.outcomes or {}) if run.outcome.advice else {}
        for name, x in self._own(run.outcome.outcomes).items():
            other = value_of(run, name, as_now[name], "") if name in as_now else ""
            rows.append([heading_of(run, name, x), value_of(run, name, x, ""), other])
        own = f"With this {run.subject}" if run.outcome.advice else "Expected"
        blocks = table(["Outcome (95% range)", own, "If nothing changes"], rows, most=8)
        if blocks and run.outcome.week and not all(x.within for x in run.problem.outcomes.values()):
            until = self._when(run.outcome.week.until)
            blocks.append(
                Note(f"An outcome without dates covers the fitted past, and on to {until}.")
            )
        return blocks

    def _expected(self) -> Iterator[Block]:
        found, words = self.fit.outcome.forecast, self.fit.words
        assert found
        condition = ", if nothing changes" if found.assumed else ""
        yield from few(
            [
                f"{words.opening(name)}{condition}: {forecast.expected(words, name, reports)}."
                for name, reports in self._own(found.reports).items()
                if reports
            ],
            4,
        )

    def _fared(self, changes: Changes) -> Iterator[str]:
        words = self.fit.words
        for name, rows in self._own(changes.reports).items():
            scored = {t: x for t, x in rows.items() if x.forecast is not None}
            for date, x in list(scored.items())[-1:]:
                assert x.forecast is not None and x.interval
                yield (
                    f"{words.opening(name)} for {self._when(date)} came to "
                    f"{words.amount(name, x.value, 6)}, {_side(x)} the forecast of "
                    f"{words.estimate(name, x.forecast, x.interval)}."
                )
        totals = {x.total for x in self.fit.problem.data.values()}
        sides = [
            _side(x)
            for name, rows in changes.reports.items()
            for x in rows.values()
            if x.interval and totals.isdisjoint(Element.of(name).groups)
        ]
        if len(sides) > 1 and not self.region:
            counts = [
                f"{sides.count(x)} fell {x}" for x in ("within", "above", "below") if x in sides
            ]
            yield f"Of {len(sides)} new reports, {listed(counts)} the 95% interval."

    def _changed(self, changes: Changes) -> Iterator[str]:
        words, outcomes = self.fit.words, self.run.outcome.outcomes or {}

        def moved(subject: str, before: str, now: str) -> str:
            return f"{subject} " + (
                f"stays at {now}." if before == now else f"went from {before} to {now}."
            )

        for name, x in self._own(changes.advice).items():
            levels = (self._level(name, y) for y in (x.before, x.now))
            yield moved(f"The advice on {words.name(name)}", *levels)
        for name, dates in self._own(changes.forecast).items():
            date, x = next(iter(dates.items()))
            subject = f"The forecast of {words.name(name)} for {self._when(date)}"
            yield moved(subject, words.value(name, x.before), words.amount(name, x.now))
        for name, x in self._own(changes.outcomes).items():
            if outcomes[name].mean is None:
                yield moved(
                    f"The chance of {words.quoted(name)}", percent(x.before, 2), percent(x.now, 2)
                )
            elif outcomes[name].is_time:
                yield moved(
                    f"The mean of {words.quoted(name)}",
                    *map(words.when, np.round([x.before, x.now])),
                )
            else:
                yield moved(
                    f"The mean of {words.quoted(name)}",
                    words.amount(name, x.before),
                    words.amount(name, x.now),
                )

    def _causes(self, changes: Changes) -> Iterator[Block]:
        words, revised = self.fit.words, []
        new = self._own(changes.reports)
        count = sum(map(len, new.values()))
        came = counted(count, "new report") if count else "No new report"
        found = [f"{came} came since {self._when(changes.since)}."]
        for name, rows in self._own(changes.revisions).items():
            date, x = max(
                rows.items(),
                key=lambda row: np.nan_to_num(abs(row[1].now - row[1].before), nan=np.inf),
            )
            now = words.value(name, x.now, 6) if np.isfinite(x.now) else "nothing"
            revised.append(
                f"{counted(len(rows), 'row')} of {words.name(name)}, most of all "
                f"{self._when(date)}, from {words.value(name, x.before, 6)} to {now}"
            )
        found.append(f"Revisions changed {listed(revised, 3) if revised else 'nothing'}.")
        edits = [
            f"{key}, from {shortened(old, _MOST_LETTERS) or 'nothing'} to "
            f"{shortened(new, _MOST_LETTERS) or 'nothing'}"
            for key, (old, new) in changes.edits.items()
        ]
        found.append(f"Edits changed {listed(edits, 4)}." if edits else "The problem is as it was.")
        yield " ".join(found)
        done = []
        for name, level in self._own(changes.did).items():
            text, advised = self._level(name, level), changes.advice.get(name)
            before = self._level(name, advised.before) if advised else ""
            aside = ", as advised" if before == text else before and f", where {before} was advised"
            done.append(f"{words.name(name)} at {text}{aside}")
        if done:
            yield f"You held {listed(done, 4)}."

    def charts(self) -> list[Panel]:
        """Draw the reports and the forecast, what the limits bear on, and the plan, on one axis."""
        run, span, weeks = self.run, self.fit.problem.time, self._weeks()
        today = span.to_time(weeks[-1][0])
        least, most = (today - days / span.unit_days for days in _PAST_DAYS)
        first = max(min(span.to_time(weeks[0][0]), least), most, span.start)
        found = self.fit.outcome.forecast
        assert found
        panels = [self._data(name, first) for name in list(self._own(found.reports))[:_MOST_CHARTS]]
        last = today + found.ahead
        if run.outcome.advice:
            limited = self._own({cap.variable: None for cap in run.caps}) or run.focus[:1]
            for panel in epidemic.trajectories([run], list(limited)[:_MOST_CHARTS]):
                panels.append(replace(panel, title=f"{panel.title}, with this {run.subject}"))
            columns = list(self._own(run.outcome.advice))
            if len(columns) > _MOST_CHARTS:
                panels += plan.controls([run], None)[:_MOST_CHARTS]
            else:
                panels += [self._levels(name, first, today) for name in columns]
            last = max(last, run.problem.time.last)
        # These unseen points give every chart the same ends.
        ends = Line(np.array([first, last]), np.full(2, np.nan), width=0, marker=".")
        for panel in panels:
            tops = [x.y if isinstance(x, Line) else getattr(x, "high", [0]) for x in panel.marks]
            now = guide([today] * 2, [0, np.nanmax(np.concatenate([[0], *tops]))], "this week")
            panel.marks += [ends] if panel.heat else [ends, now]
        return panels

    def _weeks(self) -> list[tuple[str, Outcome]]:
        return [(x.week.date, x) for x in (*self.history, self.run.outcome) if x.week]

    def _points(self, rows: Mapping[str, _Item], first: float) -> dict[float, _Item]:
        timed = {self.fit.problem.time.to_time(date): x for date, x in rows.items()}
        return {time: x for time, x in timed.items() if time >= first}

    def _data(self, name: str, first: float) -> Panel:
        (panel,) = forecast.fans(self.fit, [name])
        panel.marks.pop()  # its reports, which reach less far back
        said = {
            date: x.interval
            for _, week in self._weeks()
            for date, x in (week.changes.reports.get(name, {}) if week.changes else {}).items()
            if x.interval
        }
        if bars := self._points(said, first):
            y = np.ravel([(*ends, np.nan) for ends in bars.values()])
            panel.marks.append(Line(np.repeat([*bars], 3), y, "earlier forecasts (95%)", _ORANGE))
        x, y = np.reshape([*self._points(self.reports.get(name, {}), first).items()], (-1, 2)).T
        panel.marks.append(Line(x, y, "reported", INK, width=0, marker="o"))
        if self.run.outcome.advice:
            panel.title += ", if nothing changes"
        return panel

    def _levels(self, name: str, first: float, today: float) -> Panel:
        panel, past = plan.control_panel(self.run, name), self.run.problem.past.controls.get(name)
        if isinstance(line := panel.marks[-1], Line):
            panel.marks[-1] = replace(line, label=f"this {self.run.subject}")
        if past:
            x = np.r_[first, past.times[past.times > first], today]
            y = np.r_[self.run.rests[name], past.values][np.searchsorted(past.times, x, "right")]
            panel.marks.append(Line(x, y, "done", INK, steps=True))
        advice = {t: x.advice[name] for t, x in self._weeks()[:-1] if x.advice and name in x.advice}
        if points := self._points(advice, first):
            x, y = np.array([*points.items()]).T
            panel.marks.append(Line(x, y, "earlier advice", _ORANGE, width=0, marker="o"))
        return panel

    def log(self) -> list[Block]:
        """Return a table of the weeks, newest first: what came, what was advised and done."""
        words, weeks, rows = self.fit.words, self._weeks(), []

        def levels(named: Mapping[str, float] | None) -> str:
            own = self._own(named)
            told = [f"{words.name(k)} {self._level(k, x)}" for k, x in own.items()]
            return listed([self._level(*next(iter(own.items())))] if len(own) == 1 else told, 3)

        for (date, week), after in zip(
            weeks, [*(x.changes for _, x in weeks[1:]), None], strict=True
        ):
            came = said = ""
            for name, new in list(self._own(week.changes.reports if week.changes else {}).items())[
                :1
            ]:
                x = [*new.values()][-1]
                came = words.value(name, x.value, 6)
                if x.interval and x.forecast is not None:
                    said = words.estimate(name, x.forecast, x.interval, "")
            advice, done = (levels(x) if x else "" for x in (week.advice, after and after.did))
            rows.append([self._when(date), came, said, advice, done, week.status.value])
        head = ["Week", "Newest report", "Its forecast (95%)", "Advice", "Then done", "Status"]
        return table(head, rows[::-1], "The folder", 60)


def _side(report: NewReport) -> str:
    low, high = report.interval or (-np.inf, np.inf)
    return "above" if report.value > high else "below" if report.value < low else "within"


def briefing_html(view: WeekView, navigation: str) -> str:
    """Return the briefing as one file, with a part for all the regions and one for each."""
    run, week = view.run, view.run.outcome.week
    assert week
    told = {x.title: x for x in summary_of(view.fit).passages}
    for title in ("What to expect", "The outcomes", "To plan from it"):
        told.pop(title, None)
    regions = [x for x in told.values() if any(getattr(y, "keys", ()) for y in x.blocks)]
    model = [x for x in told.values() if x not in regions]
    rest = summary_of(run).passages if run.outcome.advice else []
    values = {
        "title": run.problem.title or "Weekly briefing",
        "date": view._when(week.date),
        "outcome": run.outcome,
        "navigation": Markup(navigation),
        "grouping": view.fit.grouping,
        "views": [view, *(replace(view, region=x) for x in view.regions)],
        "regions": regions,
        "plan": [x for x in rest if x.title not in ("The outcomes", *told)],
        "model": sorted(model, key=lambda x: x.title == "What the data say"),
        "blocks": html_macros(),
        "wide": html_macros(width=_WIDE),
        "alone": True,
    }
    script = scripts("readout.js", "sort.js", "week.js")
    return environment().get_template("week.html").render(values | script)


def navigation_html(
    date: str, weeks: Mapping[str, str], reports: Mapping[str, str], why_stale: str
) -> str:
    """Return the choice of week, the links to its reports, and any news that it is stale."""
    values = {"date": date, "weeks": weeks, "reports": reports, "why": why_stale}
    return environment().get_template("navigation.html").render(values)
