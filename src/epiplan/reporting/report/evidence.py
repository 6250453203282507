"""The sections that say what the answer rests on: the model, the checks, and their limits."""

from __future__ import annotations

from epiplan.outcomes.formatting import number
from epiplan.outcomes.plans import Skipped
from epiplan.outcomes.serialise import to_json
from epiplan.problem import describe_equations
from epiplan.problem.display import given_values
from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.report.blocks import (
    Block,
    Bullets,
    Code,
    Columns,
    Note,
    Section,
    Table,
    figures,
    table,
)
from epiplan.reporting.report.findings import is_uncertain
from epiplan.reporting.wording import when

_CHECKS = {
    "tolerance": "Relative error allowed",
    "time_error": "Relative error from the time steps",
    "cubature_error": "Relative error from the cubature",
    "integrator": "Integrator",
    "rule": "Cubature rule",
    "verified_with": "Cubature rule for verification",
    "nodes": "Nodes in the rule",
    "samples": "Fresh samples for verification",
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
_MOST_EQUATIONS = 120


def model(run: Run) -> Section:
    problem, equations = run.problem, describe_equations(run.problem)
    equations += [
        f"{name} = {source.text}"
        for name, source in problem.derived.items()
        if name not in problem.order.dynamics
    ]
    if len(equations) > _MOST_EQUATIONS:
        equations[_MOST_EQUATIONS:] = ["… and the rest is in problem.toml"]
    diagram = figures(panels_of(run, "flows"), 1, "flows")
    given: list[list[Block]] = [[], []]
    for side, section, head in (
        (0, "parameters", ["Parameter", "Value"]),
        (0, "draws", ["Joint draws", ""]),
        (1, "compartments", ["Compartment", "At the start"]),
        (1, "groups", ["Grouping", "Groups"]),
        (1, "controls", ["Control", "Range"]),
    ):
        given[side] += [Table(head, rows)] if (rows := given_values(problem, section)) else []
    dynamics = Columns([diagram, [Code(equations)]]) if diagram else Code(equations)
    blocks: list[Block] = [dynamics, Columns([side for side in given if side])]
    if run.outcome.command in ("fit", "forecast", "backtest", "sweep"):
        blocks.append(Note("These are the values as given, before fitting or varying any."))
    return Section("The model", blocks)


def checks(run: Run) -> Section:
    outcome = run.outcome
    entries = to_json(outcome.numerics or {}) | to_json(outcome.sampler or {})
    if not is_uncertain(run) and "rule" in entries:
        entries = {key: value for key, value in entries.items() if key not in _ONLY_IF_UNCERTAIN}
    if entries.get("samples") == 0:
        del entries["samples"]
    entries.pop("converged", None)  # `stopped` says so too
    known = [key for key in _CHECKS if key in entries]
    rows = [
        [_CHECKS.get(key) or key.replace("_", " ").capitalize(), _value(entries[key])]
        for key in dict.fromkeys([*known, *entries])
    ]
    if seconds := outcome.seconds:
        rows.append(["Seconds of computing", number(sum(seconds.values()), 2)])
    half = -(-len(rows) // 2)
    sides: list[list[Block]] = [[Table([], part)] for part in (rows[:half], rows[half:]) if part]
    return Section("Numerical checks", [Columns(sides)] if rows else [])


def _value(value: bool | float | str | None) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value, 3 + (1 < value < 2))
    return "not measured" if value is None else value


def optimality(run: Run) -> Section:
    found, span = run.outcome.optimality, run.problem.time
    if not found:
        return Section("")
    title = "The maximum-principle check"
    if isinstance(found, Skipped):
        return Section(title, [f"This check was not made. {found.skipped}"])
    blocks: list[Block] = [
        "An optimal plan must satisfy Pontryagin's maximum principle. Relative to its cost, this "
        f"one misses the conditions by {number(found.residual, 2)}, where 0 is exact."
    ]
    rows = []
    for name, arcs in found.arcs.items():
        told = [
            f"{_ARCS[arc.at or arc.kind]} until {when(span, round(arc.end, 2))}" for arc in arcs[:8]
        ]
        rows.append([name, "; ".join(told + [f"{len(arcs) - 8} more"] * (len(arcs) > 8))])
    blocks += table(["Control", "Arcs"], rows, "summary.json", 8)
    # Away from its bounds, a control's switching function is zero but for rounding.
    names = [name for name, arcs in found.arcs.items() if any(arc.at for arc in arcs)]
    if names:
        blocks += figures(panels_of(run, "switching", names), 3, "switching")
        sign = "at its min where its switching function is positive, and at its max where negative"
        blocks.append(Note(f"A control is {sign}."))
    return Section(title, blocks)


def caveats(run: Run) -> Section:
    outcome = run.outcome
    items = [
        "A wrong model. Every number here takes the equations as true. A missing route of "
        "infection, a new variant or a change in behaviour is not counted."
    ]
    if outcome.command in ("fit", "forecast", "backtest"):
        items += [
            "Faults in the data. Reporting that is late, partial or changing is taken for the "
            "epidemic itself unless the model describes it.",
            "Parameters that were not estimated. The intervals take their values as given.",
        ]
        return Section("What the intervals do not cover", [Bullets(items)])
    if outcome.command != "sweep" and not is_uncertain(run):
        items.append("Any uncertainty. Every parameter is taken as known exactly.")
    else:
        items.append(
            "Inputs outside their stated distributions. A parameter given as one number is "
            "taken as known exactly."
        )
    items.append("Luck among small numbers of cases. The equations describe large populations.")
    if run.problem.controls:
        items.append("A plan that is carried out late or in part.")
    if outcome.search:
        unproven = "A better choice that the search did not try."
        items += [] if outcome.search.proven else [unproven]
    elif outcome.command != "simulate":
        items.append("A better plan far from this one. The search finds a local optimum.")
    subject = "the stated risk does" if run.chances else "these results do"
    return Section(f"What {subject} not cover", [Bullets(items)])
