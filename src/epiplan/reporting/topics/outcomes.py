"""The [outcomes], for the result and for each option, and which option is worth its cost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.comparisons import Measured, OptionComparison
from epiplan.outcomes.formatting import estimate, number, percent
from epiplan.problem import Element
from epiplan.problem.options import FOLLOWED
from epiplan.reporting.blocks import (
    Block,
    Names,
    Note,
    Said,
    Section,
    Tile,
    Topic,
    few,
    figures,
    table,
)
from epiplan.reporting.charts.panel import BLUE, INK, Line, Panel, nth_line
from epiplan.reporting.run import Run
from epiplan.reporting.views import fan

_HOME = "outcomes.csv"
_MOST_TILES = 3
_MOST_TABLES = 8
_STANDING = {
    "reference": "the cheapest",
    "dominated": "dominated: another does more for less",
    "extendedly dominated": "extendedly dominated: a mix of others does more for less",
}


def _options(run: Run) -> dict[str, Mapping[str, Measured]]:
    """Return the outcomes of the result and then of each option, under their names."""
    outcome, found = run.outcome, {}
    if outcome.outcomes and not outcome.comparison:
        found["as now" if run.is_fit else f"this {run.subject}"] = outcome.outcomes
    return found | {
        run.words.name(name): x for name, x in (outcome.options or {}).items() if outcome.outcomes
    }


def heading_of(run: Run, name: str, x: Measured) -> str:
    """Return an outcome's name, with the times that it covers if it has a window."""
    spec = run.problem.outcomes.get(Element.of(name).variable)
    window = f", {run.words.during(*x.during)}" if spec and spec.within else ""
    return run.words.opening(name) + window


def _centre(x: Measured) -> str:
    """Return which one number stands for an outcome. A time can have two far apart modes."""
    return "chance" if x.mean is None else "median" if x.is_time else "mean"


def value_of(run: Run, name: str, x: Measured, kind: str = "95% range") -> str:
    """Write `a chance of 12%`, `day 40 (95% range day 31 to day 52)` or a mean with its range."""
    if x.interval is None or x.median is None:
        chance = percent(x.expected, 2)
        return f"a chance of {chance}" if kind and x.mean is None else chance
    if not x.is_time:
        return run.words.estimate(name, x.expected, x.interval, kind)
    middle, ends = (run.words.during(*np.round(y, 1)) for y in ([x.median] * 2, x.interval))
    return middle if ends == middle else f"{middle} ({f'{kind} {ends}'.strip()})"


def _change(run: Run, name: str, x: Measured) -> str:
    if x.difference is None or x.difference_interval is None:
        return ""
    sign = "+" if x.difference > 0 else ""
    if x.mean is None:
        return f"{sign}{number(100 * x.difference, 2)} points"
    if x.is_time:
        mean, *ends = np.round([x.difference, *x.difference_interval], 1).tolist()
        return sign + estimate(mean, (ends[0], ends[1]), "", unit=f" {run.words.time_unit}s")
    return sign + run.words.estimate(name, x.difference, x.difference_interval, "")


def _say(run: Run) -> Iterator[Said]:
    options, asked, words = _options(run), run.outcome.comparison, run.words
    if not (own := run.outcome.outcomes):
        return
    notes = []
    if len(options) == 1:
        blocks = few(
            [f"{heading_of(run, k, x)}: {value_of(run, k, x)}." for k, x in own.items()], 12
        )
    else:
        versus, blocks = words.name(asked.reference) if asked else next(iter(options)), []
        for name, first in list(own.items())[:_MOST_TABLES]:
            kind = {"mean": "Mean (95% range)", "median": "Median (95% range)", "chance": "Chance"}
            head = [heading_of(run, name, first), kind[_centre(first)], f"Change from “{versus}”"]
            each = {option: theirs[name] for option, theirs in options.items()}
            rows = [[k, value_of(run, name, x, ""), _change(run, name, x)] for k, x in each.items()]
            blocks += [*table(head, rows, _HOME), ""]  # a gap, in the terminal too
        if len(own) > _MOST_TABLES:
            blocks.append(
                Note(f"These are {_MOST_TABLES} of {len(own)}.", f"{_HOME} has them all.")
            )
        notes.append("Every option meets the same epidemics, so each change is paired.")
    if len(run.parts("outcomes", "scenario")) > 1:
        notes.append("The scenarios are pooled by their weights.")
    if run.is_fit and run.problem.controls and not asked:
        notes.append("“As now” assumes that what is in force goes on.")
    yield Section("The outcomes", [*blocks, Note(" ".join(notes))] if notes else blocks)
    for name, x in list(own.items())[:_MOST_TILES]:
        value, _, ends = value_of(run, name, x, "").partition(" (")
        yield Tile(heading_of(run, name, x), value, ends and f"95% range {ends[:-1]}")
    if asked and asked.effects is not None:
        yield Section("What it rests on", list(_trust(run, asked.effects)))
    if asked and "icer" in run.tables:
        yield Section("Value for money", list(_value_for_money(run, asked)))


def _trust(run: Run, effects: Mapping[str, tuple[str, ...]]) -> Iterator[str]:
    words, fitted = run.words, run.outcome.fitted
    if fitted:
        yield f"Each option is run along the fitted past, to {words.when(fitted.last_observation)}."
    for name, parameters in effects.items():
        if parameters:
            yield (
                f"The effect of {words.quoted(name)} is estimated from the data, through "
                f"{listed([*map(words.name, parameters)], 4)}. Any other change at the same time "
                "that the model lacks is credited to it."
            )
        else:
            yield (
                f"The effect of {words.quoted(name)} is assumed, not estimated. It is what the "
                "problem file says, so these figures are no evidence that it worked."
            )
    if not (run.problem.fit and run.problem.fit.followed):
        yield f"There is no fit.followed, so “{FOLLOWED}” means that nothing was done."


def _value_for_money(run: Run, asked: OptionComparison) -> Iterator[Block]:
    words, cost, benefit = run.words, asked.cost or "", asked.benefit or ""
    ratios = run.tables["icer"].astype({"option": str})
    rows = [
        [
            words.name(x.option),
            words.value(cost, x.cost, 4),
            words.value(benefit, x.benefit, 5),
            _STANDING.get(x.status) or f"each unit gained costs {words.amount(cost, x.icer, 4)}",
        ]
        for x in ratios.itertuples()
    ]
    yield from table(["Option", words.title(cost), words.title(benefit), "Standing"], rows)
    chances = run.tables["acceptability"].astype({"option": str})
    for price in asked.prices or ():
        best = ratios["option"][(price * ratios["benefit"] - ratios["cost"]).idxmax()]
        row = chances[np.isclose(chances["price"], price) & (chances["option"] == best)].iloc[0]
        yield (
            f"At a price of {words.amount(cost, price, 6)}, choose “{words.name(best)}”. It is the "
            f"best in {percent(row['probability'], 2)} of the epidemics, and perfect information "
            f"would be worth {words.amount(cost, row['evpi'])}."
        )


def _show(run: Run) -> Iterator[Section]:
    blocks = figures(intervals(run, None)) + figures(paths(run, None))
    if len(run.parts("outcomes", "scenario")) > 1:
        words, rows = run.words, []
        for x in run.tables["outcomes"].astype({"scenario": str, "option": str}).itertuples():
            own = (run.outcome.outcomes or {}).get(x.outcome)
            if own and own.mean is not None:
                entry = replace(own, mean=x.mean, median=x.q50, interval=(x.q025, x.q975))
            else:
                entry = Measured(probability=x.mean, during=(0, 0))
            names = map(words.name, (x.outcome, x.scenario, x.option))
            rows += [[*names, value_of(run, x.outcome, entry, "")]] if own else []
        rows.sort(key=lambda row: row[0])
        blocks += table(["Outcome", "Scenario", "Option", "Value (95% range)"], rows, _HOME, 60)
    yield Section("The outcomes compared", blocks)
    yield Section("Cost-effectiveness", figures(plane(run, None) + acceptability(run, None)))


def intervals(run: Run, names: Names) -> list[Panel]:
    """Draw each outcome's mean and 95% range, with a row for each option."""
    options, panels = _options(run), []
    for name, own in (run.outcome.outcomes or {}).items() if len(options) > 1 else ():
        if names and not {name, Element.of(name).variable} & {*names}:
            continue
        is_share = own.mean is None or run.words.is_share(name)
        panel = Panel(run.words.title(name), rows=tuple(options)[::-1], percent="x" * is_share)
        panel.time = run.problem.time if own.is_time else None
        for row, x in enumerate(x[name] for x in reversed(options.values())):
            if x.interval:
                panel.marks.append(Line(np.array(x.interval), np.full(2, row), "95% range", BLUE))
            point = np.array([x.median if x.is_time else x.expected]), np.array([row])
            panel.marks.append(Line(*point, _centre(x), INK, width=0, marker="o"))
        panels.append(panel)
    return panels


def paths(run: Run, names: Names) -> list[Panel]:
    """Draw what the outcomes read over time, with each option's median."""
    panels: dict[str, Panel] = {}
    options = run.parts("paths", "option")
    for index, (option, columns) in enumerate(options.items()):
        for name in dict.fromkeys(columns["variable"]):
            if not names or name in names:
                rows = {key: x[columns["variable"] == name] for key, x in columns.items()}
                marks = fan(rows, index, run.words.name(option))
                panel = panels.setdefault(name, run.panel(name))
                panel.marks += marks if len(options) <= 3 else marks[-1:]  # more bands would blur
    return list(panels.values())


def plane(run: Run, names: Names) -> list[Panel]:
    """Draw the cost-effectiveness plane: some epidemics of each option, and the frontier."""
    if not (asked := run.outcome.comparison) or "plane" not in run.tables or names:
        return []
    words, cost, benefit = run.words, asked.cost or "", asked.benefit or ""
    panel = Panel(words.title(cost, f", beyond “{words.name(asked.reference)}”"), from_zero=False)
    panel.x_label = f"{words.name(benefit)} gained"
    for index, (option, x) in enumerate(run.parts("plane", "option").items()):
        cloud = nth_line(index, x["benefit"], x["cost"], words.name(option))
        panel.marks.append(replace(cloud, width=0, marker="."))
    ratios = run.tables["icer"].astype({"option": str}).set_index("option")
    means = ratios[["benefit", "cost"]] - ratios[["benefit", "cost"]].loc[asked.reference]
    frontier = means[ratios["status"].isin(["reference", "efficient"])].to_numpy(float).T
    panel.marks.append(Line(frontier[0], frontier[1], "efficient", INK, width=1.2, marker="o"))
    return [panel]


def acceptability(run: Run, names: Names) -> list[Panel]:
    """Draw each option's chance of being the best, and the EVPI, against the price."""
    options, asked = run.parts("acceptability_curve", "option"), run.outcome.comparison
    if not options or not asked or names:
        return []
    label = f"price of one unit of {run.words.name(asked.benefit or '')}"
    chances = Panel("The chance of being the best", x_label=label, percent="y")
    for index, (option, x) in enumerate(options.items()):
        chances.marks.append(nth_line(index, x["price"], x["probability"], run.words.name(option)))
    title = "The worth of perfect information"
    return [chances, Panel(title, [Line(x["price"], x["evpi"], "EVPI", INK)], x_label=label)]


TOPIC = Topic(
    say=_say,
    show=_show,
    is_live=True,
    figures={"outcomes": intervals, "paths": paths, "plane": plane, "acceptability": acceptability},
    files=(_HOME, "icer.csv", "acceptability.csv"),
)
