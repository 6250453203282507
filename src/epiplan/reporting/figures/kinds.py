"""The kinds of figure, and `plot`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.outcomes.record import Record
from epiplan.reporting.figures import fits, flows, forecasts, outcomes, plans, policies, sweeps
from epiplan.reporting.figures.outbreak import outbreak
from epiplan.reporting.figures.panel import Panel
from epiplan.reporting.figures.run import Run, families
from epiplan.spelling import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure
from epiplan.reporting.figures.worth import worth

View = Callable[[list[Run], list[str] | None], list[Panel]]
Results = Record | Sequence[Record] | Mapping[Any, Record]
_MOST_PANELS = 60


def _overview(runs: list[Run], names: list[str] | None) -> list[Panel]:
    if len(runs) == 1 and (panels := worth(runs, names)):
        return panels
    if panels := sweeps.tradeoff(runs, None):
        return panels[:1] + (sweeps.plans(runs, names)[:3] if len(runs) == 1 else [])
    if len(runs) == 1 and (panels := forecasts.fans(runs, names)):
        return panels[:4] + forecasts.scores(runs, names)
    if (
        panels := fits.fit(runs, names)[:4]
        + fits.tracking(runs, names)[:2]
        + fits.penalty(runs, None)
    ):
        return (panels + fits.estimates(runs, names))[:6]
    if names:
        return plans.plan(runs, names) + outcomes.trajectories(runs, names)
    controls, risks = plans.plan(runs, None)[:3], outcomes.risk(runs, None)[:2]
    limited = {bound.variable for bound in runs[0].bounds} & set(runs[0].focus)
    count = max(len(limited), 1) if controls else 4
    return controls + outcomes.trajectories(runs, runs[0].focus[: min(count, 4)]) + risks


_OVERLAID: dict[str, View] = {
    "overview": _overview,
    "plan": plans.plan,
    "trajectories": outcomes.trajectories,
    "risk": outcomes.risk,
    "limits": outcomes.limits,
    "reproduction": outcomes.reproduction,
    "outbreak": outbreak,
    "switching": plans.switching,
    "costates": plans.costates,
    "fit": fits.fit,
    "estimates": fits.estimates,
    "tracking": fits.tracking,
    "penalty": fits.penalty,
    "tradeoff": sweeps.tradeoff,
}
_SINGLE: dict[str, View] = {
    "rule": policies.rule,
    "epidemics": policies.epidemics,
    "costs": policies.costs,
    "rebound": outcomes.rebound,
    "groups": outcomes.groups,
    "sobol": outcomes.sobol,
    "worth": worth,
    "alternatives": plans.alternatives,
    "pairs": fits.pairs,
    "forecast": forecasts.fans,
    "scores": forecasts.scores,
    "plans": sweeps.plans,
    "curve": sweeps.curve,
    "flows": flows.flows,
}
KINDS = _OVERLAID | _SINGLE


def panels_of(run: Run, kind: str, names: list[str] | None = None) -> list[Panel]:
    """Empty if the result has nothing of that kind."""
    return KINDS[kind]([run], names)


def plot(results: Results, kind: str | None = None, **options: Any) -> Figure:
    """A matplotlib figure of a result, or of several overlaid: a list, or a dict by label.

    `kind` is overview (the default), plan, trajectories, risk, limits, rebound, reproduction,
    rule, epidemics, costs, outbreak, groups, sobol, worth, alternatives, switching, costates, fit,
    tracking, estimates, pairs, penalty, tradeoff, curve, plans or flows. The options are
    `variables` (a name or a list), `columns`, `size` (inches) and `title`.
    """
    runs, kind = _runs(results), "overview" if kind is None else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"plot: there is no kind {kind!r}. {suggestion(str(kind), KINDS)}")
    if len(runs) > 1 and kind in _SINGLE:
        raise InputError(f"plot: a {kind!r} figure shows one result. Plot each by itself.")
    _check(options)
    given = options.pop("variables", None)
    names = None
    if given is not None:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        names = [str(name) for name in (given if several else [given])] or None
    panels = KINDS[kind](runs, names)
    if not panels and not KINDS[kind](runs, None):
        present = [k for k, view in KINDS.items() if view(runs[:1], None)]
        raise InputError(f"plot: this result has no {kind!r} figure. It has: {', '.join(present)}.")
    for name in names or []:
        if not _knows(kind, runs, name):
            known = [other for other in _names(runs) if _knows(kind, runs, other)]
            raise InputError(f"plot: {kind!r} has no variable {name!r}. {suggestion(name, known)}")
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(
            f"plot: the figure would have {len(panels)} panels, and it needs 1 to {_MOST_PANELS}. "
            "Choose others with variables=[...]."
        )
    from epiplan.reporting.figures.sheet import sheet

    return sheet(panels, **options)


def _knows(kind: str, runs: list[Run], name: str) -> bool:
    return bool(KINDS["estimates" if kind == "pairs" else kind](runs, [name]))


def _names(runs: list[Run]) -> list[str]:
    names: list[str] = []
    for run in runs:
        names += [*run.plan, *run.series, *run.problem.controls, *run.problem.data]
        outcome = run.outcome
        names += [*outcome.constraints, *(outcome.estimates or {}), *run.varied]
    found = families(dict.fromkeys(names))
    return list(dict.fromkeys([*found, *(x for members in found.values() for x in members[:6])]))


def _runs(results: Results) -> list[Run]:
    if isinstance(results, Record):
        return [Run(results)]
    records = list(results.values()) if isinstance(results, Mapping) else results
    if not (
        isinstance(records, Sequence) and records and all(isinstance(r, Record) for r in records)
    ):
        raise InputError("plot: pass a result, a list of results, or a dict of results by label.")
    if len({(r.problem.time.start_date, r.problem.time.unit) for r in records}) > 1:
        raise InputError(
            "plot: these results count time from different dates or in different units, so they "
            "cannot share an axis. Give them the same time.start and time.unit."
        )
    labels = [record.problem.title for record in records]
    if isinstance(results, Mapping):
        labels = [str(label) for label in results]
    elif len(records) == 1:
        labels = [""]
    if len(set(labels)) < len(labels) or (len(labels) > 1 and not all(labels)):
        labels = [f"result {k + 1}" for k in range(len(records))]
    return [Run(record, label) for record, label in zip(records, labels, strict=True)]


def _check(options: dict[str, Any]) -> None:
    known = ("variables", "columns", "size", "title")
    for name in options.keys() - set(known):
        raise InputError(f"plot: there is no option {name!r}. {suggestion(name, known)}")
    columns, size = options.get("columns"), options.get("size")
    if columns is not None and not (isinstance(columns, Integral) and int(columns) > 0):
        raise InputError(f"plot: columns is {columns!r}. Give a whole number above 0.")
    if size is not None and not (
        isinstance(size, tuple | list)
        and len(size) == 2
        and all(isinstance(side, Real) and 0 < float(side) <= 100 for side in size)
    ):
        raise InputError(f"plot: size is {size!r}. Give (width, height) in inches, such as (7, 4).")
