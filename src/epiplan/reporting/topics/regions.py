"""Many regions at a glance: where each stands, and what to expect there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.outcomes.forecasts import Region
from epiplan.outcomes.formatting import number, percent
from epiplan.problem import DataSpec, Element
from epiplan.reporting.blocks import Grid, Said, Section, Topic
from epiplan.reporting.run import Run

_Cell = tuple[str, float]  # its text, and the number by which it sorts
_BLANK = ("", np.nan)


def _say(run: Run) -> Iterator[Said]:
    if not (regions := run.outcome.regions):
        return
    spec = next(iter(run.problem.data.values()))
    totals = {spec.total: Region()} if spec.total and run.outcome.forecast else {}
    rows = {label: _row(run, spec, label, x) for label, x in {**totals, **regions}.items()}
    head = [name for name in next(iter(rows.values())) if any(x[name][0] for x in rows.values())]
    yield Section(
        run.words.opening(spec.name.variable),
        [
            Grid(
                [run.words.opening(spec.by[0].name), *head],
                [[label, *(row[name][0] for name in head)] for label, row in rows.items()],
                keys=[[row[name][1] for name in head] for row in rows.values()],
            )
        ],
    )


def _row(run: Run, spec: DataSpec, label: str, region: Region) -> dict[str, _Cell]:
    """Return a region's cells by their headings."""
    name, words, forecast = Element(spec.name.variable, [label]), run.words, run.outcome.forecast
    own = run.problem.series_named(name)
    nowcast, growth = run.parts("nowcast", "series").get(name), region.R and region.R.growth
    weekly = np.expm1(growth.value * 7 / run.problem.time.unit_days) if growth else np.nan

    def amount(value: float) -> _Cell:
        return words.value(name, value), value

    cells = {
        "Last report": amount(own.values[-1]) if own else _BLANK,
        "Once complete": amount(nowcast["q50"][-1]) if nowcast else _BLANK,
        "R": (number(region.R.value), region.R.value) if region.R else _BLANK,
        "Growth a week": (percent(round(weekly, 2)), weekly) if growth else _BLANK,
    }
    reports = (forecast.reports or {}).get(name, ()) if forecast else ()
    for x in dict.fromkeys([*reports[:1], *reports[-1:]]):
        told = f"{words.value(name, x.value)} ({words.between(name, *x.interval)})"
        cells[f"{words.when(x.time)} (95%)"] = told, x.value
    note = "borrowed" if region.borrowed else "doubtful" if region.doubts else ""
    return cells | {"Fit": (note, float(bool(note)))}


TOPIC = Topic(say=_say)
