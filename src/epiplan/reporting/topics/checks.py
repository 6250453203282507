"""This topic says what the limits cost at the margin, what was checked, and what is not covered."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number
from epiplan.outcomes.plans import Skipped
from epiplan.outcomes.serialise import to_json
from epiplan.reporting.blocks import (
    Beside,
    Block,
    Bullets,
    Grid,
    Note,
    Section,
    Topic,
    figures,
    table,
)
from epiplan.reporting.charts.panel import Line, Panel
from epiplan.reporting.charts.style import GREY
from epiplan.reporting.drawing import overlaid
from epiplan.reporting.run import Names, Run, families
from epiplan.reporting.topics.limits import is_implied

_CHECKS = {
    "tolerance": "Relative error allowed",
    "time_error": "Relative error from the time steps",
    "cubature_error": "Relative error from the cubature",
    "integrator": "Integrator",
    "rule": "Cubature rule",
    "verified_with": "Cubature rule for verification",
    "nodes": "Nodes in the rule",
    "samples": "Samples for verification",
    "stream": "Random stream of those samples",
    "band_samples": "Samples behind the bands",
    "sobol_degree": "Degree of the expansion for Sobol indices",
    "method": "Method",
    "starts": "Starting points",
    "correction_rounds": "Rounds of risk correction",
    "checks_per_step": "Checks of the limits per grid step",
    "ess": "Fewest effective draws",
    "rhat": "Largest R-hat (1 is ideal)",
    "stopped": "Why the sampler stopped",
}
_ONLY_IF_UNCERTAIN = (
    *("cubature_error", "rule", "verified_with", "nodes"),
    *("samples", "band_samples", "correction_rounds"),
)
_ARCS = {
    "min": "at its min",
    "max": "at its max",
    "boundary": "held by a limit",
    "interior": "between its bounds",
    "singular": "singular",
}
_MOST_ARCS = 8  # These fill about two lines of a table.


def _show(run: Run) -> Iterator[Section]:
    note = "These shadow prices are slopes, true for small changes. A sweep shows large ones."
    yield Section("What the limits cost", Bullets(_prices(run)), note=note)
    yield Section("Numerical checks", _numerics(run))
    yield Section("The maximum-principle check", _optimality(run))
    subject = "the stated risk does" if run.chances else "these results do"
    subject = "the intervals do" if run.is_fit else subject
    yield Section(f"What {subject} not cover", Bullets(_caveats(run)))


def _prices(run: Run) -> Iterator[str]:
    words, idle = run.words, []
    for name, report in run.outcome.constraints.items():
        price = report.shadow_price
        if price is None or np.isnan(price) or is_implied(run, name):
            continue
        size = f"{run.cost(abs(price), 3)} per unit"
        if words.is_share(run.quantity_of(name)):
            size = f"{run.cost(abs(price) / 100, 3)} per percentage point"
        if not price:
            idle.append(words.quoted(name))
        elif name not in run.chances and "==" in report.require:
            yield f"{words.quoted(name)}: moving it changes the objective by {size}."
        else:
            what = "the bound inside P(...)" if name in run.chances else "its bound"
            gain = f"the objective {'rises' if run.maximises else 'falls'} by {size}"
            yield f"{words.quoted(name)}: loosen {what}, and {gain}."
    if idle:
        names = listed(idle) if len(idle) <= 8 else f"any of {len(idle)} other limits"
        yield f"Loosening {names} gains nothing."


def _numerics(run: Run) -> Beside:
    """Return the settings and the errors of the computation, in two columns."""
    entries = to_json(run.outcome.numerics or {}) | to_json(run.outcome.sampler or {})
    if not run.is_uncertain and "rule" in entries:
        entries = {key: value for key, value in entries.items() if key not in _ONLY_IF_UNCERTAIN}
    if entries.get("samples") == 0:
        del entries["samples"]
    entries.pop("converged", None)  # `stopped` says so too.
    names = _CHECKS | {k: k.replace("_", " ").capitalize() for k in entries if k not in _CHECKS}
    rows = [[name, _value(entries[key])] for key, name in names.items() if key in entries]
    if seconds := run.outcome.seconds:
        rows.append(["Seconds of computing", number(sum(seconds.values()), 2)])
    half = (len(rows) + 1) // 2
    return Beside([Grid([], column)] for column in (rows[:half], rows[half:]) if column)


def _value(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value, 4 if 1 < value < 2 else 3)  # An R-hat shows in its fourth digit.
    return "not measured" if value is None else str(value)


def _optimality(run: Run) -> list[Block]:
    found, rows = run.outcome.optimality, []
    if not found:
        return []
    if isinstance(found, Skipped):
        return [f"This check was not made. {found.skipped}"]
    for name, arcs in found.arcs.items():
        texts = [f"{_ARCS[x.at or x.kind]} until {run.words.when(round(x.end, 2))}" for x in arcs]
        if len(texts) > _MOST_ARCS:
            texts[_MOST_ARCS:] = [f"{len(texts) - _MOST_ARCS} more"]
        rows.append([run.words.opening(name), "; ".join(texts)])
    blocks: list[Block] = [
        "An optimal plan must satisfy Pontryagin's maximum principle. Relative to its cost, this "
        f"one misses the conditions by {number(found.residual, 2)}, where 0 is exact.",
        *table(["Control", "Arcs"], rows, most=8),
    ]
    # Away from its bounds, a control's switching function is zero but for rounding.
    if names := [name for name, arcs in found.arcs.items() if any(arc.at for arc in arcs)]:
        sign = "at its min where its switching function is positive, and at its max where negative"
        blocks += [*figures(switching(run, names), 3), Note(f"A control is {sign}.")]
    return blocks


def _caveats(run: Run) -> Iterator[str]:
    outcome = run.outcome
    yield (
        "A wrong model. Every number here takes the equations as true. Whatever they leave out, "
        "such as a route of infection, a new variant or a change in behaviour, is not counted."
    )
    if run.is_fit:
        yield (
            "Faults in the data. Reporting that is late, partial or changing is taken for the "
            "epidemic itself unless the problem describes it."
        )
        yield "Error in a parameter that is given as one number. It is taken as known exactly."
        return
    if outcome.command == "sweep" or run.is_uncertain:
        yield (
            "Inputs outside their stated distributions. A parameter given as one number is "
            "taken as known exactly."
        )
    else:
        yield "Any uncertainty. Every parameter is taken as known exactly."
    if not run.problem.dynamics.stochastic:
        yield "Luck among small numbers of cases. The equations describe large populations."
    if run.problem.controls:
        yield f"A {run.subject} that is carried out later or less fully than the model says."
    if outcome.search and not outcome.search.proven:
        yield "A better choice that the search did not try."
    elif not outcome.search and outcome.command != "simulate":
        yield f"A better {run.subject} far from this one. The search finds a local optimum."


def switching(run: Run, names: Names = None) -> list[Panel]:
    """Draw each control's switching function."""
    panels = _curves(run, ("switching", "control"), "switching", "Switching function of", names)
    ends = np.array([run.problem.time.start, run.problem.time.end])
    for panel in panels if not run.place else ():
        panel.marks.insert(0, Line(ends, np.zeros(2), colour=GREY, width=0.8))
    return panels


def costates(run: Run, names: Names = None) -> list[Panel]:
    """Draw each compartment's costate."""
    return _curves(run, ("costates", "variable"), "costate", "Costate of", names)


def _curves(run: Run, rows: tuple[str, str], column: str, title: str, names: Names) -> list[Panel]:
    """Draw a column over time. `rows` names the table, and the column that parts its curves."""
    first_few = [name for members in families(run.parts(*rows)).values() for name in members[:3]]
    parts, span = run.parts(*rows, names or first_few), run.problem.time
    return [
        Panel(f"{title} {run.words.name(name)}", [run.line(x["time"], x[column])], span, key=name)
        for name, x in parts.items()
    ]


TOPIC = Topic(
    show=_show, overlays={"switching": overlaid(switching), "costates": overlaid(costates)}
)
