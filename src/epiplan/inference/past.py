"""This module finds when a fitted problem starts, and what it must know of the time before.

That is the [past] section (the levels followed, the totals and peaks reached, and each signal's
reports), and the decisions that time has overtaken.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.inference.fit import Fit
from epiplan.inference.posterior import Posterior
from epiplan.model.model import Statistic
from epiplan.observation.noise import NOISES
from epiplan.observation.observed import label_of
from epiplan.policies.signals import periods_by
from epiplan.problem import Element, Quantity, expressions_in
from epiplan.problem.decisions import DecisionSpec
from epiplan.problem.fit import Amount, PastLevels, PastReports, PlanFrom
from epiplan.problem.names import reached
from epiplan.problem.policy import SignalSpec
from epiplan.simulation.summaries import evaluate_summaries

FILE = "fitted.toml"


def choose_start(fit: Fit, wish: PlanFrom) -> float:
    """Return when the fitted problem begins. A `wish` takes the place of fit.plan_from."""
    posterior, model = fit.posterior, fit.model
    problem, wish = posterior.problem, posterior.spec.plan_from if wish is None else wish
    if wish is None:
        plans = (problem.objective and problem.controls) or problem.policy
        goes_on = plans or posterior.tracked or any(x.within for x in problem.outcomes.values())
        wish = "last-observation" if goes_on and posterior.last_time < problem.time.end else "start"
    named = {"start": problem.time.start, "last-observation": posterior.last_time}
    start = max(named[wish] if isinstance(wish, str) else wish, problem.time.start)
    if name := posterior.spec.start:  # every draw's epidemic must have begun
        began = model.input_symbols[model.inputs.names.index(name)]
        if (latest := fit.along([began], [posterior.last_time]).values.max()) > start:
            start = float(model.grid[min(np.searchsorted(model.grid, latest), model.grid.size - 2)])
    return start


def early_start_warnings(posterior: Posterior, start: float) -> list[str]:
    """Return the warnings that are due if the fitted problem begins before the data end."""
    problem, last, warnings = posterior.problem, posterior.last_time, []
    label = problem.time.label
    if start < last and (posterior.model.drifts or posterior.model.chance):
        verb = "drift" if len(posterior.tracked) > 1 else "drifts"
        moves = f"{ex.listed(posterior.tracked, most=8)} {verb}"
        warnings.append(
            f"In {FILE}, {moves if posterior.tracked else 'the epidemic runs'} at random from "
            f"{label(start)} on, and not along the path that was found. To go on from the last "
            "observation, make time.end later than the data and leave out fit.plan_from."
        )
    acting = []
    for control in posterior.controls:
        opens, closes = control.during or (start, last)
        is_planned = control.low < control.high and control.name.variable not in problem.feedback
        if is_planned and max(start, opens) < min(last, closes):
            acting.append(control.name)
    if acting:
        warnings.append(
            f"{FILE} begins at {label(start)} but the data run to {label(last)}, so a plan from it "
            f"sets {ex.listed(acting, most=8)} in the past. To plan from now on, make time.end "
            'later than the data and set fit.plan_from = "last-observation".'
        )
    return warnings


def running_values(posterior: Posterior) -> dict[str, ca.SX]:
    """Return the totals and peaks that the problem reads, apart from those of its data."""
    problem = posterior.problem
    of_data = {id(x) for x in expressions_in(problem.data)}
    calls = {
        ex.to_text(node)
        for source, _ in problem._expressions()
        for node in ex.walk(source.root)
        if id(source) not in of_data and isinstance(node, ex.Call)
    }
    calls |= {x.replace("peak_time", "peak", 1) for x in calls}  # a peak's time needs its height
    return {k: x for k, x in posterior.model.running.items() if Element.of(k).variable in calls}


def summaries_so_far(fit: Fit, wanted: Mapping[str, ca.SX], start: float) -> dict[str, Amount]:
    """Return what totals and peaks of statistics have reached by `start`, over the fit's draws."""
    model, earlier = fit.model, fit.posterior.problem.past.reached
    times = np.r_[model.grid[model.grid < start - fit.posterior.problem.time.slack], start]
    if not wanted or times.size == 1:
        return {name: earlier[name] for name in wanted if name in earlier}
    draws = fit.along([x.argument for x in model.statistics], times.tolist()).values
    found = np.array([_statistic(x, draws[:, k]) for k, x in enumerate(model.statistics)])
    at_endpoints, plan = found.repeat(2, axis=1)[:, 1:-1], np.empty((times.size - 1, 0))
    values = evaluate_summaries(replace(model, grid=times), [*wanted.values()], at_endpoints, plan)
    return dict(zip(wanted, values[:, -1].tolist(), strict=True))


def _statistic(statistic: Statistic, draws: np.ndarray) -> np.ndarray:
    """Return a statistic at each time, from its argument's draws shaped (times, draws)."""
    if statistic.kind == "probability":
        return np.mean(draws <= 0, axis=1)
    if statistic.level is None:
        return np.asarray(getattr(np, statistic.kind)(draws, axis=1))
    quantile = np.quantile(draws, statistic.level, axis=1)
    if statistic.kind == "quantile":
        return quantile
    return quantile + np.mean((draws.T - quantile).clip(0), axis=0) / (1 - statistic.level)


def levels_so_far(posterior: Posterior, start: float) -> dict[str, PastLevels]:
    """Return the levels of each control before `start`, after any that [past] already holds."""
    problem, found = posterior.problem, {}
    for control in posterior.controls:
        rows = {}
        if earlier := problem.past.controls.get(control.name):
            rows = dict(zip(earlier.times.tolist(), earlier.values.tolist(), strict=True))
        rows[problem.time.start] = control.rest
        if followed := posterior.followed.get(control.name):
            rows |= zip(followed.times.tolist(), followed.values.tolist(), strict=True)
        times = np.array(sorted(time for time in rows if time < start))
        values = np.array([rows[time] for time in times])
        changes = np.diff(values, prepend=np.nan) != 0
        found[str(control.name)] = PastLevels(times=times[changes], values=values[changes])
    return found


class SignalSoFar:
    """This holds one signal's periods from time.origin to a new start.

    A report that is known by then is a fact, the same in every epidemic. It comes from the data if
    they measure the same thing, and otherwise the fit's median stands in for it. `reports` holds
    them, and `estimated` counts those medians. The later periods are *pending*. Their true values
    are uncertain, so they are drawn together with the state.
    """

    def __init__(self, fit: Fit, spec: SignalSpec, name: str, watched: ca.SX, start: float) -> None:
        self.fit, self.spec, self.name, self.watched = fit, spec, name, watched
        problem = fit.posterior.problem
        self.time, self.earlier = problem.time, problem.past.signals.get(name, PastReports())
        first = spec.begins(self.time.origin)
        ended, under_way = periods_by(spec, start - first)
        # Period k runs from edges[k] to edges[k + 1]. The last may be cut short at the start.
        self.edges = (first + spec.every * np.arange(ended + under_way + 1)).clip(max=start)
        self.reports, self.estimated = list(self.earlier.reports), 0
        due = periods_by(spec, max(start - spec.delay - spec.lag - first, 0))[0]
        typical: list[float] = []
        for period in range(len(self.reports), ended):
            if (report := self._in_data(period)) is None:
                if period >= due:
                    break
                typical = typical or self._typical_reports()
                report, self.estimated = typical[period], self.estimated + 1
            elif self.estimated == period - len(self.earlier.reports):
                self.estimated = 0  # the series had not begun, so no report is missing
            self.reports.append(report)

    @property
    def times(self) -> list[float]:
        """Return the times at which the pending periods need the signal's quantity."""
        return self.edges[len(self.reports) :].clip(self.time.start).tolist()

    def amounts(self, first: int, readings: np.ndarray, inputs: dict[str, Any]) -> np.ndarray:
        """Return the true value of each period from `first` on, shaped (periods, draws).

        `readings` are the signal's quantity at those periods' edges. What an earlier [past] gave a
        period is included, and may be a column of `inputs`.
        """
        is_level = self.spec.kind == "level"
        amounts = readings[1:].copy() if is_level else np.diff(readings, axis=0)
        for period, given in enumerate(self.earlier.pending, len(self.earlier.reports)):
            if period >= first:
                before = inputs[given] if isinstance(given, str) else given
                amounts[period - first] = before if is_level else amounts[period - first] + before
        return amounts

    def _typical_reports(self) -> list[float]:
        """Return the fit's median for every period's report."""
        draws = self.fit.along([self.watched], self.edges.clip(self.time.start).tolist())
        amounts = self.amounts(0, draws.values[:, 0], draws.inputs)
        if self.spec.kind == "cumulative":
            first = self.earlier.reports[-1] if self.earlier.reports else draws.values[0, 0]
            amounts = first + amounts.cumsum(axis=0)
        medians = (self.spec.share * np.median(amounts, axis=1)).tolist()
        is_count = NOISES[self.spec.noise].is_count
        return [round(x) if is_count else float(f"{x:.6g}") for x in medians]

    def _in_data(self, period: int) -> float | None:
        """Return a period's report from a series of the same quantity, if its rows make it up."""
        posterior, slack = self.fit.posterior, self.time.slack
        begins, ends = self.edges[period : period + 2] + self.spec.lag
        for series in posterior.series:
            observed = posterior.model.outputs[label_of(series.spec)]
            is_lagged_alike = (series.spec.delay is None) == (not self.spec.lag)
            if observed.serialize() != self.watched.serialize() or not is_lagged_alike:
                continue
            at_end = abs(series.ends - ends) <= slack
            if self.spec.kind == "new" and series.spec.kind != "level":
                rows = (series.begins > begins - slack) & (series.ends < ends + slack)
                if abs((series.ends - series.begins)[rows].sum() - self.spec.every) <= slack:
                    return float(series.values[rows].sum())
            elif self.spec.kind == series.spec.kind and at_end.any():
                return float(series.as_reported(series.values)[at_end][0])
        return None


def overtaken_decisions(posterior: Posterior, start: float) -> Iterator[tuple[str, DecisionSpec]]:
    """Yield each open decision that the time before `start` settles or narrows, as it then stands.

    A time cannot be chosen in the past, and what was spent on the past cannot be chosen again.
    """
    problem = posterior.problem
    times, spent = _decided_times(posterior, start), _spent(posterior, start)
    for name, spec in problem.decisions.items():
        if not spec.is_open:
            continue
        happened = times.get(name, spec.current if name in spent else None)
        earliest = float(math.ceil(start)) if spec.integer else start
        if problem.sections["time"]["end"] == name:
            earliest += problem.time.step
        if happened is None and name in times and spec.high < earliest:
            happened = spec.high
        if happened is not None:
            yield name, replace(spec, low=happened, high=happened, value=happened)
        elif name in times and spec.low < earliest:
            value = None if spec.value is None else max(spec.value, earliest)
            yield name, replace(spec, low=earliest, value=value)


def _decided_times(posterior: Posterior, start: float) -> dict[str, float | None]:
    """Return the decisions that are times, each with when it happened, or None if it has not."""
    problem = posterior.problem
    names = {name for name, spec in problem.decisions.items() if spec.is_date}
    names.add(str(problem.sections["time"]["end"]))
    names.update(_bare(x) for event in problem.events.values() for x in (*event.at, event.until))
    for source, _ in problem._expressions():
        for node in ex.walk(source.root):
            if isinstance(node, ex.Comparison):
                sides = [x.name for x in node.operands if isinstance(x, ex.Name)]
                names.update(sides if "t" in sides else ())
    found = {
        name: spec.value if spec.value is not None and spec.value <= start else None
        for name, spec in problem.decisions.items()
        if name in names
    }
    # A control's window opens and closes when the control was in fact used, whatever was planned.
    levels = levels_so_far(posterior, start)
    for control in posterior.controls:
        if during := problem.controls[control.name.variable].during:
            past, (opens, closes) = levels[control.name], map(_bare, during)
            if (used := past.times[past.values != control.rest]).size:
                level, since = past.before(start, control.rest)
                found |= {opens: float(used[0]), closes: since if level == control.rest else None}
            elif not any(x.startswith(f"{control.name.variable}[") for x in posterior.followed):
                found |= {opens: None, closes: None}
    return found


def _bare(quantity: Quantity) -> str:
    """Return the name that a quantity consists of, or "" if it is anything else."""
    root = quantity.root if isinstance(quantity, ex.Expression) else None
    return root.name if isinstance(root, ex.Name) else ""


def _spent(posterior: Posterior, start: float) -> set[str]:
    """Return the definitions that set an initial value, or the size of an event that is over."""
    problem = posterior.problem
    over = [x.name for x in posterior.model.events if x.times.size and x.times.max() <= start]
    amounts = (move.amount for name in over for move in problem.events[name].moves)
    defined = {**dict.fromkeys(problem.decisions), **problem.parameters, **problem.derived}
    definitions = {name: list(expressions_in(x)) for name, x in defined.items()}
    return reached([*expressions_in(tuple(problem.compartments.values())), *amounts], definitions)
