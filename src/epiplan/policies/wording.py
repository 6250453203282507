"""This module puts a rule that is fully given into words.

These are the only sentences that state a rule. `print(policy)`, the terminal, the report and the
live page all show them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epiplan.expressions import Expression, listed
from epiplan.outcomes.formatting import number
from epiplan.outcomes.words import Words
from epiplan.policies.formula import names_in
from epiplan.problem import Element, Problem, Quantity
from epiplan.problem.policy import FormulaSpec, TableSpec, TiersSpec

_EXACT = 12  # With so many digits, a rule's numbers are shown as they were verified.


def rule_sentences(problem: Problem) -> dict[str, list[str]]:
    """Return the sentences that tell each control's rule."""
    forms: dict[type, Any] = {TiersSpec: _tiers, TableSpec: _table, FormulaSpec: _formula}
    return {name: forms[type(x)](problem, name, x) for name, x in problem.policy.items()}


def _every(problem: Problem, name: str) -> str:
    """Return the words for how often a control is set."""
    period = problem.controls[name].period
    if isinstance(period, float | int):
        words = Words(problem)
        return f"Every {words.time_unit if period == 1 else words.length(period)}"
    return "In each period"


def _reading(problem: Problem, name: str, spec: TiersSpec | TableSpec) -> str:
    """Return the words for what tiers or a table read, and when."""
    signal = Words(problem).name(spec.signal)
    if spec.average == 1:
        return f"{_every(problem, name)}, read the latest report of {signal}"
    last = f"the last {spec.average} reports of {signal}"
    return f"{_every(problem, name)}, take the mean of {last}, or of all so far"


def _is_of(key: str, name: str) -> bool:
    return Element.of(key).variable == name


def _in_force(problem: Problem, name: str) -> str | None:
    """Return the words for the level that a control has at the start, if [past] gives one."""
    pasts = [x for key, x in problem.past.controls.items() if _is_of(key, name)]
    levels = {x.before(problem.time.start, np.nan)[0] for x in pasts}
    if len(levels) == 1 and np.isfinite(level := levels.pop()):
        return f"the level in force, {Words(problem).level(name, level, _EXACT)}"
    return "the level in force" if pasts else None


def _tiers(problem: Problem, name: str, spec: TiersSpec) -> list[str]:
    assert spec.up is not None and spec.down is not None
    words = Words(problem)
    levels = [words.level(name, level, _EXACT) for level in spec.levels]
    ups, downs = ([words.value(spec.signal, x, _EXACT) for x in xs] for xs in (spec.up, spec.down))
    rises = [f"to {level} above {x}" for level, x in zip(levels[1:], ups, strict=True)]
    falls = [f"to {level} below {x}" for level, x in zip(levels, downs, strict=False)]
    step = f"Once a level has been held for {words.length(spec.hold)}, step"
    start = _in_force(problem, name) or levels[0]
    sentences = [
        f"Start {words.name(name)} at {start}. {_reading(problem, name, spec)}.",
        f"Step up at once: {', '.join(rises)}.",
        f"{step if spec.hold else 'Step'} down: {', '.join(reversed(falls))}.",
    ]
    if any(down > up for up, down in zip(spec.up, spec.down, strict=True)):
        sentences.append(
            "Where a report is both above a level's threshold up and below its threshold down, "
            "that level is eased as a trial, and it returns at the next reading if the report is "
            "still above its threshold up."
        )
    return sentences


def _table(problem: Problem, name: str, spec: TableSpec) -> list[str]:
    words = Words(problem)
    start = f"Hold {words.name(name)} at {words.amount(name, spec.start, _EXACT)}"
    sentences = [f"{start} until two reports are known."]
    known = [len(x.reports) for k, x in problem.past.signals.items() if _is_of(k, spec.signal)]
    if (level := _in_force(problem, name)) and min(known, default=0) >= 2:
        sentences = [f"Start {words.name(name)} at {level}."]
    sentences.append(f"{_reading(problem, name, spec)}.")
    if spec.trends:
        before = "the same mean one report earlier" if spec.average > 1 else "the report before"
        sentences[-1] += f" Its trend is (latest + 1) / (previous + 1), where previous is {before}."
    points = ", in percentage points" if words.is_share(name) else ""
    bounds = bounds_of(problem, name)
    return [*sentences, f"Add the step in the table to the level{points}, but stay {bounds}."]


def bounds_of(problem: Problem, name: str) -> str:
    """Return the words for where a control's level must stay, such as "between 0 and 0.8"."""
    words, control = Words(problem), problem.controls[name]

    def told(bound: Quantity | None) -> str:
        if isinstance(bound, float | int):
            return words.amount(name, bound, _EXACT)
        return bound.text if isinstance(bound, Expression) else "the group's own bound"

    bounds = f"between {told(control.low)} and {told(control.high)}"
    if control.max_change is None:
        return bounds
    return f"{bounds}, and within {told(control.max_change)} of the level before"


def card_of(problem: Problem, name: str) -> list[list[str]]:
    """Return the cells of a control's table, the headings first. Other rules have none."""
    spec, words = problem.policy[name], Words(problem)
    if not isinstance(spec, TableSpec) or spec.steps is None:
        return []
    scale = 100 if words.is_share(name) else 1
    bands = _spans([words.value(spec.signal, x, _EXACT) for x in spec.bands or ()])
    trends = _spans([number(x, _EXACT) for x in spec.trends or ()])
    head = [f"Trend {trends[0]}", *trends[1:]] if spec.trends else ["Step"]
    cells = [[f"{scale * x:+,.{_EXACT}g}" if x else "0" for x in row] for row in spec.steps]
    rows = [[band, *row] for band, row in zip(bands, cells, strict=True)]
    return [[words.opening(spec.signal), *head], *rows]


def _spans(edges: list[str]) -> list[str]:
    """Name the spans between thresholds. Each holds from its own number up to the next one's."""
    return [f"under {edges[0]}", *(f"from {x}" for x in edges)] if edges else ["any"]


def _formula(problem: Problem, name: str, spec: FormulaSpec) -> list[str]:
    words, used = Words(problem), names_in(spec)
    seen = [words.name(signal) for signal in problem.signals if signal in used]
    if not used and spec.baselines:
        return [f"The course of {words.name(name)} is fixed, the same in every epidemic."]
    reads = f"of the reports of {listed(seen)}" if seen else "that reads no report"
    earlier = " and the levels held so far" if seen and not used.isdisjoint(problem.policy) else ""
    return [f"{_every(problem, name)}, set {words.name(name)} by a formula {reads}{earlier}."]


def formula_lines(problem: Problem, name: str) -> list[str]:
    """Return a control's formulas and its decisions' values. Other rules have none."""
    spec = problem.policy[name]
    if not isinstance(spec, FormulaSpec) or not (used := names_in(spec)):
        return []
    baseline = "baseline + " if spec.baselines else ""
    lines = []
    for k, source in enumerate(spec.formulas, 1):
        group = f" (group {k})" if len(spec.formulas) > 1 else ""
        lines.append(f"{name}{group} = {baseline}{source.text.strip()}".replace("+ -", "- "))
    values = [
        f"{k} = {number(x.current, _EXACT)}" for k, x in problem.decisions.items() if k in used
    ]
    return [*lines, f"with {listed(values)}"] if values else lines
