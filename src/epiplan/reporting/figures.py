"""`plot` draws any topic's figure with matplotlib."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.outcomes.record import Record
from epiplan.reporting.charts.panel import Panel
from epiplan.reporting.run import Names, Run, families
from epiplan.reporting.topics import TOPICS
from epiplan.spelling import suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Results = Record | Sequence[Record] | Mapping[Any, Record]
_MOST_PANELS = 60  # A figure with more would be over a metre tall.
_OVERLAID = {kind: view for topic in TOPICS for kind, view in topic.overlays.items()}
_SINGLE = {kind: view for topic in TOPICS for kind, view in topic.figures.items()}
KINDS = ("overview", *_OVERLAID, *_SINGLE)


def panels_of(runs: list[Run], kind: str, names: Names = None) -> list[Panel]:
    """Return the panels of one kind, or none if these results have no such figure."""
    if kind == "overview":
        return _overview(runs, names)
    if kind in _OVERLAID:
        return _OVERLAID[kind](runs, names)
    return _SINGLE[kind](runs[0], names) if len(runs) == 1 else []


def _overview(runs: list[Run], names: Names) -> list[Panel]:
    """Return the few panels that say most about this kind of result."""

    def view(kind: str, chosen: Names = names) -> list[Panel]:
        return panels_of(runs, kind, chosen)

    if runs[0].outcome.comparison and len(runs) == 1:
        return (view("plane") + view("acceptability") or view("outcomes")[:3]) + view("paths")[:3]
    if panels := view("worth"):
        return panels
    if panels := view("tradeoff", None):
        return panels[:1] + view("plans")[:3]
    if panels := view("forecast"):
        return panels[:4] + view("scores")
    if panels := view("fit")[:4] + view("tracking")[:2] + view("penalty"):
        return (panels + view("estimates"))[:6]
    if names:
        return view("plan") + view("trajectories")
    controls, focus = view("plan")[:3], runs[0].focus
    limited = {cap.variable for cap in runs[0].caps} & set(focus)
    count = min(max(len(limited), 1), 4) if controls else 4
    return controls + view("trajectories", focus[:count]) + view("risk")[:2]


def plot(results: Results, kind: str | None = None, **options: Any) -> Figure:
    """Return a matplotlib figure of a result, or of several: a list, or a dict by label.

    `kind` is overview (the default), plan, trajectories, risk, limits, rebound, reproduction,
    rule, epidemics, costs, outbreak, groups, sobol, worth, alternatives, switching, costates, fit,
    tracking, estimates, pairs, penalty, forecast, scores, calibration, tradeoff, curve, plans,
    outcomes, paths, plane, acceptability, scenarios or flows. The options are `variables` (a name
    or a list), `columns`, `size` (inches) and `title`. `ax` is matplotlib axes to draw on, or a
    list: they get the first panels.
    """
    runs, kind = _runs(results), "overview" if kind is None else kind
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"plot: there is no kind {kind!r}. {suggestion(str(kind), KINDS)}")
    if len(runs) > 1 and kind in _SINGLE:
        raise InputError(f"plot: a {kind!r} figure shows one result. Plot each by itself.")
    _check(options)
    given = options.pop("variables", None)
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [] if given is None else [given]
    names = [str(name) for name in given] or None
    panels = panels_of(runs, kind, names)
    if not panels and not panels_of(runs, kind):
        present = [other for other in KINDS if panels_of(runs[:1], other)]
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
    from epiplan.reporting.charts.sheet import on_axes, sheet

    if (axes := options.pop("ax", None)) is not None:
        return on_axes(panels, axes, options.get("title"), needs_all=bool(names))
    return sheet(panels, **options)


def _knows(kind: str, runs: list[Run], name: str) -> bool:
    return bool(panels_of(runs, "estimates" if kind == "pairs" else kind, [name]))


def _names(runs: list[Run]) -> list[str]:
    """Return the names that a mistyped variable may have meant."""
    names: list[str] = []
    for run in runs:
        names += [*run.plan, *run.series, *run.problem.controls, *run.problem.data]
        outcome = run.outcome
        names += outcome.outcomes or ()
        names += [*outcome.constraints, *(outcome.estimates or {}), *(outcome.varied or ())]
    found = families(dict.fromkeys(names))
    return list(dict.fromkeys([*found, *(x for members in found.values() for x in members[:6])]))


def _runs(results: Results) -> list[Run]:
    """Check the results, and give each a label if there are several."""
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
    labels = [record.problem.title if len(records) > 1 else "" for record in records]
    if isinstance(results, Mapping):
        labels = [str(label) for label in results]
    if len(labels) > 1 and len(set(labels) - {""}) < len(labels):
        labels = [f"result {k + 1}" for k in range(len(records))]
    return [Run(x).labelled(labels[k], k, len(records) > 1) for k, x in enumerate(records)]


def _check(options: dict[str, Any]) -> None:
    known = ("variables", "columns", "size", "title", "ax")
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
