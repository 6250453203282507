"""A week's briefing gives the advice, what changed and why, the season so far, and the model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from markupsafe import Markup

from epiplan.expressions import listed
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.forecasts import Changes, NewReport, Shift
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.outcomes.words import counted
from epiplan.reporting.blocks import Alert, Block, Note, Section, few, table
from epiplan.reporting.charts.panel import Band, Line, Panel, dots, guide, shortened
from epiplan.reporting.charts.style import INK, ORANGE
from epiplan.reporting.report import TEMPLATES, html_macros, scripts
from epiplan.reporting.run import Run, groups_of
from epiplan.reporting.topics import Summary, epidemic, forecast, plan
from epiplan.reporting.topics.outcomes import heading_of, value_of
from epiplan.reporting.topics.status import badge, headline, limit_clause

NAVIGATION = re.compile(r'<nav class="weeks".*?</nav>', re.DOTALL)
_LEAST_PAST_DAYS = 84  # The charts go back twelve weeks, which shows a wave's rise.
_MOST_PAST_DAYS = 364  # They reach back to the first week, but no further than a year.
_MOST_CHARTS = 3  # There are this many of each kind, so that the log stays in reach.
_WIDE = 700  # A chart of this many points spans the page on a desktop.
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class WeekView:
    """A WeekView words and draws a week for one region, or for all of them together."""

    run: Run  # This is the week's plan or rule. Without one, it is the fit again.
    fit: Run
    history: Sequence[Outcome] = ()  # These are the earlier weeks, oldest first.
    # These are the reports so far, by series and then by date.
    reports: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    region: str = ""

    @property
    def regions(self) -> list[str]:
        """Return the groups that have series of their own."""
        return list(dict.fromkeys(x.group for x in self.fit.problem.data.values() if x.group))

    @property
    def _totals(self) -> set[str]:
        """Return the labels that stand for a sum over the regions."""
        return {x.total for x in self.fit.problem.data.values() if x.total}

    @property
    def _weeks(self) -> dict[str, Outcome]:
        """Return the weeks by their dates, ending with this one."""
        return {x.week.date: x for x in (*self.history, self.run.outcome) if x.week}

    def _own(self, named: Mapping[str, _Item] | None) -> dict[str, _Item]:
        """Return what concerns the region. For all regions that is the total, if there is one."""
        others = {*self.regions}
        if self.region:
            others = (others | self._totals) - {self.region}
        own = {k: x for k, x in (named or {}).items() if others.isdisjoint(groups_of(k))}
        return own if own or self.region else dict(named or {})

    def when(self, date: str) -> str:
        """Write the date of a week or a report as a sentence has it."""
        return self.fit.words.when(self.fit.problem.time.to_time(date))

    def _level(self, name: str, level: float) -> str:
        """Write a control's level. One that is very nearly at rest is written as rest."""
        for x in self.fit.model.controls:
            if x.name == name and abs(level - x.rest) < plan.AT_BOUND * (x.high - x.low):
                level = x.rest
        return self.fit.words.level(name, level, 2)

    def alerts(self) -> list[Alert]:
        """Return what must not be missed, such as a standing rule that no longer keeps a limit."""
        outcome, alerts = self.run.outcome, Summary(self.run).alerts
        if outcome.status is Status.DONE and worst_verdict(outcome.constraints) is not Verdict.KEPT:
            standing, _ = badge(self.run, "The standing rule")
            alerts.append(Alert(f"{standing}.", "Review it."))
        return alerts

    def first_screen(self) -> list[Section]:
        """Return the advice, the outcomes, how the last forecast fared, and what changed."""
        passages = [
            Section("This week", self._advice()),
            self._outcomes(),
            Section("What to expect", few(self._expected(), 4)),
        ]
        if changes := self.run.outcome.changes:
            passages += [
                Section("The last forecast", few(self._fared(changes), 4)),
                Section("What changed", few(self._changed(changes))),
                Section("Why", " ".join(self._causes(changes)), self._done(changes)),
            ]
        return [x for x in passages if x.blocks]

    def _advice(self) -> Iterator[Block]:
        """Give the levels to hold now, and say how the limits then stand."""
        run, outcome, week = self.run, self.run.outcome, self.run.outcome.week
        if not (outcome.advice and week):
            return
        advice = self._own(outcome.advice).items()
        levels = [f"{run.words.name(name)} at {self._level(name, x)}" for name, x in advice]
        verb = "Hold" if outcome.status in GOOD_STATUSES else f"{plan.heading(run)} holds"
        yield f"{verb} {listed(levels, 6)}."
        answer = headline(run) or "Its course is drawn below."
        limits = list(self._own(dict.fromkeys(run.worst_first)))
        # A limit that fails anywhere is told in every region.
        if self.region and limits and worst_verdict(outcome.constraints) is Verdict.KEPT:
            answer = f"This {run.subject} {limit_clause(run, limits[0])}."
        if week.rule_from:
            answer += f" The rule has stood since {self.when(week.rule_from)}."
        yield f"Until {self.when(week.until)}, {answer[0].lower()}{answer[1:]}"
        if not (outcome.changes or (self.fit.problem.fit and self.fit.problem.fit.followed)):
            yield Note("This first week assumes that no measure has been in force so far.")

    def _outcomes(self) -> Section:
        """Set each outcome beside what it would be if nothing changed."""
        run, rows, note = self.run, [], ""
        unchanged = (self.fit.outcome.outcomes or {}) if run.outcome.advice else {}
        for name, x in self._own(run.outcome.outcomes).items():
            other = value_of(run, name, unchanged[name]) if name in unchanged else ""
            rows.append([heading_of(run, name, x), value_of(run, name, x), other])
        if run.outcome.week and not all(x.within for x in run.problem.outcomes.values()):
            until = self.when(run.outcome.week.until)
            note = f"An outcome without dates covers the fitted past, and on to {until}."
        own = f"With this {run.subject}" if run.outcome.advice else "Expected"
        head = ["Outcome (95% range)", own, "If nothing changes"]
        return Section("The outcomes", table(head, rows, most=8), note=note)

    def _expected(self) -> Iterator[str]:
        """Give the forecast of each series."""
        found, words = self.fit.outcome.forecast, self.fit.words
        assert found
        condition = ", if nothing changes" if found.assumed else ""
        for name, reports in self._own(found.reports).items():
            if reports:
                expected = forecast.expected(words, name, reports)
                yield f"{words.opening(name)}{condition}: {expected}."

    def _fared(self, changes: Changes) -> Iterator[str]:
        """Set each series' newest report beside its forecast, and then count them all."""
        words = self.fit.words
        for name, reports in self._own(changes.reports).items():
            for date, x in reversed(list(reports.items())):
                if x.forecast is not None and x.interval:
                    came = f"{self.when(date)} came to {words.amount(name, x.value, 6)}"
                    said = words.estimate(name, x.forecast, x.interval)
                    yield f"{words.opening(name)} for {came}, {_side(x)} the forecast of {said}."
                    break
        series = [
            x for name, x in changes.reports.items() if self._totals.isdisjoint(groups_of(name))
        ]
        sides = [_side(x) for reports in series for x in reports.values() if x.interval]
        if len(sides) > 1 and not self.region:
            found = [side for side in ("within", "above", "below") if side in sides]
            counts = listed([f"{sides.count(side)} fell {side}" for side in found])
            yield f"Of {len(sides)} new reports, {counts} the 95% interval."

    def _changed(self, changes: Changes) -> Iterator[str]:
        """Say how the advice, the forecast and the outcomes have moved since the last week."""
        words, outcomes = self.fit.words, self.run.outcome.outcomes or {}
        for name, x in self._own(changes.advice).items():
            before, now = self._level(name, x.before), self._level(name, x.now)
            yield _moved(f"The advice on {words.name(name)}", before, now)
        for name, dates in self._own(changes.forecast).items():
            date, x = next(iter(dates.items()))
            subject = f"The forecast of {words.name(name)} for {self.when(date)}"
            yield _moved(subject, words.value(name, x.before), words.amount(name, x.now))
        for name, x in self._own(changes.outcomes).items():
            kind, before, now = "mean", words.amount(name, x.before), words.amount(name, x.now)
            if outcomes[name].mean is None:
                kind, before, now = "chance", percent(x.before, 2), percent(x.now, 2)
            elif outcomes[name].is_time:
                before, now = words.when(np.round(x.before)), words.when(np.round(x.now))
            yield _moved(f"The {kind} of {words.quoted(name)}", before, now)

    def _causes(self, changes: Changes) -> Iterator[str]:
        """List the new reports, the revised rows and the edits to the problem."""
        words, revised, edits = self.fit.words, [], []
        count = sum(map(len, self._own(changes.reports).values()))
        came = counted(count, "new report") if count else "No new report"
        yield f"{came} came since {self.when(changes.since)}."
        for name, rows in self._own(changes.revisions).items():
            date, x = max(rows.items(), key=lambda row: _size(row[1]))
            now = words.value(name, x.now, 6) if np.isfinite(x.now) else "nothing"
            largest = f"{self.when(date)}, from {words.value(name, x.before, 6)} to {now}"
            revised += [f"{counted(len(rows), 'row')} of {words.name(name)}, most of all {largest}"]
        yield f"Revisions changed {listed(revised, 3) or 'nothing'}."
        for key, texts in changes.edits.items():
            old, new = (shortened(text, 60) or "nothing" for text in texts)
            edits.append(f"{key}, from {old} to {new}")
        yield f"Edits changed {listed(edits, 4)}." if edits else "The problem is as it was."

    def _done(self, changes: Changes) -> str:
        """Say which levels were held since the last week, and whether they were those advised."""
        done = []
        for name, level in self._own(changes.did).items():
            held, aside = self._level(name, level), ""
            if name in changes.advice:
                advised = self._level(name, changes.advice[name].before)
                aside = ", as advised" if advised == held else f", where {advised} was advised"
            done.append(f"{self.fit.words.name(name)} at {held}{aside}")
        return f"You held {listed(done, 4)}." if done else ""

    def charts(self) -> list[Panel]:
        """Draw the reports and the forecast, what the limits bear on, and the plan, on one axis."""
        run, span, found = self.run, self.fit.problem.time, self.fit.outcome.forecast
        assert found
        times = [span.to_time(date) for date in self._weeks]
        today, last = times[-1], times[-1] + found.ahead
        first = min(times[0], today - _LEAST_PAST_DAYS / span.unit_days)
        first = max(first, today - _MOST_PAST_DAYS / span.unit_days, span.start)
        panels = [self._series(x, first) for x in list(self._own(found.reports))[:_MOST_CHARTS]]
        if run.outcome.advice:
            limited = self._own({cap.variable: None for cap in run.caps}) or run.focus[:1]
            for panel in epidemic.trajectories(run, list(limited)[:_MOST_CHARTS]):
                panels.append(replace(panel, title=f"{panel.title}, with this {run.subject}"))
            if len(columns := self._own(run.outcome.advice)) > _MOST_CHARTS:
                panels += plan.controls(run)[:_MOST_CHARTS]
            else:
                panels += [self._control(name, first, today) for name in columns]
            last = max(last, run.problem.time.last)
        for panel in panels:
            tops = [mark.y for mark in panel.marks if isinstance(mark, Line)]
            tops += [mark.high for mark in panel.marks if isinstance(mark, Band)]
            now = guide(today, [0, np.nanmax(np.concatenate([[0], *tops]))], "this week")
            # These unseen points give every chart the same ends.
            ends = dots([first, last], [np.nan, np.nan], "", marker=".")
            panel.marks += [ends] if panel.heat else [ends, now]
        return panels

    def _since(self, first: float, by_date: Mapping[str, _Item]) -> dict[float, _Item]:
        """Return the items from time `first` on, by their times."""
        timed = {self.fit.problem.time.to_time(date): x for date, x in by_date.items()}
        return {time: x for time, x in timed.items() if time >= first}

    def _series(self, name: str, first: float) -> Panel:
        """Draw a series' reports from time `first` on, with its forecast and the earlier ones."""
        (panel,) = forecast.fans(self.fit, [name])
        panel.marks.pop()  # These are its reports, which reach less far back.
        news = [x.changes.reports.get(name, {}) for x in self._weeks.values() if x.changes]
        intervals = {date: x.interval for new in news for date, x in new.items() if x.interval}
        if bars := self._since(first, intervals):
            y = np.ravel([(*ends, np.nan) for ends in bars.values()])
            panel.marks.append(Line(np.repeat([*bars], 3), y, "earlier forecasts (95%)", ORANGE))
        reports = self._since(first, self.reports.get(name, {}))
        panel.marks.append(dots([*reports], [*reports.values()], "reported"))
        if self.run.outcome.advice:
            panel.title += ", if nothing changes"
        return panel

    def _control(self, name: str, first: float, today: float) -> Panel:
        """Draw a control: what was done and advised from time `first` on, and then the plan."""
        panel = plan.control_panel(self.run, name)
        if isinstance(line := panel.marks[-1], Line):
            panel.marks[-1] = replace(line, label=f"this {self.run.subject}")
        if past := self.run.problem.past.controls.get(name):
            x = np.array([first, *past.times[past.times > first], today])
            y = np.append(self.run.rests[name], past.values)[
                np.searchsorted(past.times, x, "right")
            ]
            panel.marks.append(Line(x, y, "done", INK, steps=True))
        earlier = list(self._weeks.items())[:-1]
        levels = {date: x.advice[name] for date, x in earlier if x.advice and name in x.advice}
        if advice := self._since(first, levels):
            panel.marks.append(dots([*advice], [*advice.values()], "earlier advice", ORANGE))
        return panel

    def log(self) -> list[Block]:
        """Return a table of the weeks, newest first: what came, and what was advised and done."""
        words, rows, done = self.fit.words, [], ""
        for date, week in reversed(self._weeks.items()):
            came = said = ""
            if news := self._own(week.changes.reports if week.changes else None):
                name = next(iter(news))
                newest = list(news[name].values())[-1]
                came = words.value(name, newest.value, 6)
                if newest.interval and newest.forecast is not None:
                    said = words.estimate(name, newest.forecast, newest.interval, "")
            advice = self._levels(week.advice)
            rows.append([self.when(date), came, said, advice, done, week.status.value])
            # Each week records what was done in the week before it.
            done = self._levels(week.changes.did if week.changes else None)
        head = ["Week", "Newest report", "Its forecast (95%)", "Advice", "Then done", "Status"]
        return table(head, rows, "The folder", 60)

    def _levels(self, levels: Mapping[str, float] | None) -> str:
        """Write the controls' levels for a cell of the log. A single one needs no name."""
        texts = {name: self._level(name, x) for name, x in self._own(levels).items()}
        named = [f"{self.fit.words.name(name)} {text}" for name, text in texts.items()]
        return listed(named if len(named) > 1 else list(texts.values()), 3)


def _side(report: NewReport) -> str:
    """Say whether a report fell above, below or within the interval of its forecast."""
    low, high = report.interval or (-np.inf, np.inf)
    return "above" if report.value > high else "below" if report.value < low else "within"


def _size(revision: Shift) -> float:
    """Return how far a row was revised. A row that is gone counts most."""
    return np.nan_to_num(abs(revision.now - revision.before), nan=np.inf)


def _moved(subject: str, before: str, now: str) -> str:
    change = f"stays at {now}" if before == now else f"went from {before} to {now}"
    return f"{subject} {change}."


def briefing_html(view: WeekView, navigation: str) -> str:
    """Return the briefing as one file, with a part for all the regions and one for each."""
    run, week = view.run, view.run.outcome.week
    assert week
    regions = list(forecast.regions_table(view.fit))
    # The first screen has these already, and the plan has been made.
    told = ["What to expect", "The outcomes", "To plan from it", *(x.title for x in regions)]
    of_fit = {x.title: x for x in Summary(view.fit).passages if x.title not in told}
    of_plan = Summary(run).passages if run.outcome.advice else []
    return TEMPLATES.get_template("week.html").render(
        scripts("readout.js", "sort.js", "week.js"),
        title=run.problem.title or "Weekly briefing",
        date=view.when(week.date),
        outcome=run.outcome,
        navigation=Markup(navigation),
        grouping=view.fit.grouping,
        alerts=view.alerts(),
        views=[view, *(replace(view, region=x) for x in view.regions)],
        regions=regions,
        plan=[x for x in of_plan if x.title not in ("The outcomes", *of_fit)],
        model=sorted(of_fit.values(), key=lambda x: x.title == "What the data say"),
        blocks=html_macros(),
        wide=html_macros(width=_WIDE),
        alone=True,
    )


def navigation_html(
    date: str, weeks: Mapping[str, str], reports: Mapping[str, str], why_stale: str
) -> str:
    """Return the choice of week, the links to its reports, and any news that it is stale."""
    template = TEMPLATES.get_template("navigation.html")
    return template.render(date=date, weeks=weeks, reports=reports, why=why_stale)
