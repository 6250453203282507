"""This topic gives the [outcomes] of the result and of each option, and weighs their costs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import estimate, number, percent
from epiplan.outcomes.plans import Measured, OptionComparison
from epiplan.problem import Element
from epiplan.problem.controls import FOLLOWED
from epiplan.reporting.blocks import Block, Note, Said, Section, Tile, Topic, few, figures, table
from epiplan.reporting.charts.panel import Line, Panel, dots, nth_line
from epiplan.reporting.charts.style import INK
from epiplan.reporting.drawing import fan, merged
from epiplan.reporting.run import Names, Run

_HOME = "outcomes.csv"
_MOST_TABLES = 8  # Each outcome has one, and more would fill several screens.
_COLUMNS = {"mean": "Mean (95% range)", "median": "Median (95% range)", "chance": "Chance"}
_STANDING = {
    "reference": "the cheapest",
    "dominated": "dominated: another does more for less",
    "extendedly dominated": "extendedly dominated: a mix of others does more for less",
}


def _options(run: Run) -> dict[str, Mapping[str, Measured]]:
    """Return the outcomes of the result and then of each option, under their names."""
    if not (own := run.outcome.outcomes):
        return {}
    options = {run.words.name(name): x for name, x in (run.outcome.options or {}).items()}
    name = "as now" if run.is_fit else f"this {run.subject}"
    return options if run.outcome.comparison else {name: own} | options


def heading_of(run: Run, name: str, x: Measured) -> str:
    """Return an outcome's name, with the times that it covers if it has a window."""
    spec = run.problem.outcomes.get(Element.of(name).variable)
    window = f", {run.words.during(*x.during)}" if spec and spec.within else ""
    return run.words.opening(name) + window


def _centre(x: Measured) -> str:
    """Return which one number stands for an outcome. A time can have two far apart modes."""
    return "chance" if x.mean is None else "median" if x.is_time else "mean"


def value_of(run: Run, name: str, x: Measured, kind: str = "") -> str:
    """Write a chance, a time or a mean with its range. In a sentence, `kind` names the range."""
    if x.interval is None or x.median is None:
        chance = percent(x.expected, 2)
        return f"a chance of {chance}" if kind and x.mean is None else chance
    if not x.is_time:
        return run.words.estimate(name, x.expected, x.interval, kind)
    middle, ends = run.words.when(np.round(x.median, 1)), run.words.during(*np.round(x.interval, 1))
    return middle if ends == middle else f"{middle} ({f'{kind} {ends}'.strip()})"


def _change(run: Run, name: str, x: Measured) -> str:
    """Write an outcome's paired difference from the reference."""
    if x.difference is None or x.difference_interval is None:
        return ""
    sign = "+" if x.difference > 0 else ""
    if x.mean is None:
        return f"{sign}{number(100 * x.difference, 2)} points"
    if x.is_time:
        mean, low, high = np.round([x.difference, *x.difference_interval], 1).tolist()
        return sign + estimate(mean, (low, high), "", unit=f" {run.words.time_unit}s")
    return sign + run.words.estimate(name, x.difference, x.difference_interval, "")


def _say(run: Run) -> Iterator[Said]:
    options, asked, notes = _options(run), run.outcome.comparison, []
    if not (own := run.outcome.outcomes):
        return
    headings = {name: heading_of(run, name, x) for name, x in own.items()}
    blocks = few(
        [f"{headings[k]}: {value_of(run, k, x, '95% range')}." for k, x in own.items()], 12
    )
    if len(options) > 1:
        versus, blocks = run.words.name(asked.reference) if asked else next(iter(options)), []
        for name in list(own)[:_MOST_TABLES]:
            head = [headings[name], _COLUMNS[_centre(own[name])], f"Change from “{versus}”"]
            each = {option: theirs[name] for option, theirs in options.items()}
            rows = [[k, value_of(run, name, x), _change(run, name, x)] for k, x in each.items()]
            blocks += [*table(head, rows, _HOME), ""]  # This leaves a gap, in the terminal too.
        if len(own) > _MOST_TABLES:
            blocks += [Note(f"These are {_MOST_TABLES} of {len(own)}.", f"{_HOME} has them all.")]
        notes.append("Every option meets the same epidemics, so each change is paired.")
    if len(run.parts("outcomes", "scenario")) > 1:
        notes.append("The scenarios are pooled by their weights.")
    if run.is_fit and run.problem.controls and not asked:
        notes.append("“As now” assumes that what is in force goes on.")
    yield Section("The outcomes", blocks, note=" ".join(notes))
    for name in list(own)[:3]:
        value, _, ends = value_of(run, name, own[name]).partition(" (")
        yield Tile(headings[name], value, ends and f"95% range {ends[:-1]}")
    if asked and asked.effects is not None:
        yield Section("What it rests on", _assumptions(run, asked.effects))
    if asked and "icer" in run.tables:
        yield Section("Value for money", _value_for_money(run, asked))


def _assumptions(run: Run, effects: Mapping[str, tuple[str, ...]]) -> Iterator[str]:
    """Say which effects a comparison of the past estimates, and which it only assumes."""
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
    words, cost, benefit, rows = run.words, asked.cost or "", asked.benefit or "", []
    ratios, chances = (run.tables[x].astype({"option": str}) for x in ("icer", "acceptability"))
    for x in ratios.itertuples():
        amounts = words.value(cost, x.cost, 4), words.value(benefit, x.benefit, 5)
        ratio = f"each unit gained costs {words.amount(cost, x.icer, 4)}"
        rows.append([words.name(x.option), *amounts, _STANDING.get(x.status, ratio)])
    yield from table(["Option", words.title(cost), words.title(benefit), "Standing"], rows)
    for price in asked.prices or ():
        best = ratios["option"][(price * ratios["benefit"] - ratios["cost"]).idxmax()]
        row = chances[np.isclose(chances["price"], price) & (chances["option"] == best)].iloc[0]
        yield (
            f"At a price of {words.amount(cost, price, 6)}, choose {words.quoted(best)}. It is the "
            f"best in {percent(row['probability'], 2)} of the epidemics, and perfect information "
            f"would be worth {words.amount(cost, row['evpi'])}."
        )


def _show(run: Run) -> Iterator[Section]:
    rows, pooled = [], run.outcome.outcomes or {}
    if len(run.parts("outcomes", "scenario")) > 1:
        for x in run.tables["outcomes"].astype({"scenario": str, "option": str}).itertuples():
            if own := pooled.get(x.outcome):
                own = replace(own, probability=x.mean)
                if own.mean is not None:
                    own = replace(own, mean=x.mean, median=x.q50, interval=(x.q025, x.q975))
                names = map(run.words.name, (x.outcome, x.scenario, x.option))
                rows.append([*names, value_of(run, x.outcome, own)])
    rows.sort(key=lambda row: row[0])
    numbers = table(["Outcome", "Scenario", "Option", "Value (95% range)"], rows, _HOME, 60)
    yield Section("The outcomes compared", figures(intervals(run)), figures(paths(run)), numbers)
    yield Section("Cost-effectiveness", figures(plane(run) + acceptability(run)))


def intervals(run: Run, names: Names = None) -> list[Panel]:
    """Draw each outcome's mean and 95% range, with a row for each option."""
    options, panels = _options(run), []
    for name, own in (run.outcome.outcomes or {}).items() if len(options) > 1 else ():
        if names and not {name, Element.of(name).variable} & {*names}:
            continue
        share = "x" if own.mean is None or run.words.is_share(name) else ""
        panel = Panel(run.words.title(name), rows=tuple(options)[::-1], percent=share)
        panel.time = run.problem.time if own.is_time else None
        for row, x in enumerate(theirs[name] for theirs in reversed(options.values())):
            if x.interval:
                panel.marks.append(Line(np.array(x.interval), np.full(2, row), "95% range"))
            centre = np.array(x.median if x.is_time else x.expected)
            panel.marks.append(dots(centre, row, _centre(x)))
        panels.append(panel)
    return panels


def paths(run: Run, names: Names = None) -> list[Panel]:
    """Draw what the outcomes read over time, with each option's median."""
    options, panels = run.parts("paths", "option"), []
    for place, (option, columns) in enumerate(options.items()):
        for name in dict.fromkeys(x for x in columns["variable"] if not names or x in names):
            rows = {key: x[columns["variable"] == name] for key, x in columns.items()}
            marks = fan(rows, place, run.words.name(option))
            # The bands of more than three options would blur into one another.
            panels.append(
                replace(run.panel(name), marks=marks if len(options) <= 3 else marks[-1:])
            )
    return merged(panels)


def plane(run: Run, names: Names = None) -> list[Panel]:
    """Draw the cost-effectiveness plane: some epidemics of each option, and the frontier."""
    if not (asked := run.outcome.comparison) or "plane" not in run.tables or names:
        return []
    words = run.words
    title = words.title(asked.cost or "", f", beyond {words.quoted(asked.reference)}")
    panel = Panel(title, x_label=f"{words.name(asked.benefit or '')} gained", from_zero=False)
    for k, (option, x) in enumerate(run.parts("plane", "option").items()):
        cloud = nth_line(k, x["benefit"], x["cost"], words.name(option), width=0, marker=".")
        panel.marks.append(cloud)
    ratios = run.tables["icer"].astype({"option": str}).set_index("option")
    means = ratios[["benefit", "cost"]] - ratios[["benefit", "cost"]].loc[asked.reference]
    gained, paid = means[ratios["status"].isin(["reference", "efficient"])].to_numpy(float).T
    panel.marks.append(Line(gained, paid, "efficient", INK, width=1.2, marker="o"))
    return [panel]


def acceptability(run: Run, names: Names = None) -> list[Panel]:
    """Draw each option's chance of being the best, and the EVPI, against the price."""
    options, asked = run.parts("acceptability_curve", "option"), run.outcome.comparison
    if not options or not asked or names:
        return []
    label = f"price of one unit of {run.words.name(asked.benefit or '')}"
    chances = Panel("The chance of being the best", x_label=label, percent="y")
    for place, (option, x) in enumerate(options.items()):
        chances.marks.append(nth_line(place, x["price"], x["probability"], run.words.name(option)))
    title = "The worth of perfect information"
    return [chances, Panel(title, [Line(x["price"], x["evpi"], "EVPI", INK)], x_label=label)]


TOPIC = Topic(
    say=_say,
    show=_show,
    is_live=True,
    figures={"outcomes": intervals, "paths": paths, "plane": plane, "acceptability": acceptability},
    files=(_HOME, "icer.csv", "acceptability.csv"),
)
