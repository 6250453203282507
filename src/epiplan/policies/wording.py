"""A policy that is fully given, in words."""

from __future__ import annotations

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number
from epiplan.outcomes.words import Words
from epiplan.problem import Element, Problem
from epiplan.problem.policy import FormulaSpec, TiersSpec

_EXACT = 12  # digits: a rule's numbers are shown as they were verified


def rule_sentences(problem: Problem) -> dict[str, list[str]]:
    """Return the sentences that tell each control's rule."""
    return {
        name: _tiers(problem, name, spec)
        if isinstance(spec, TiersSpec)
        else _formula(problem, name, spec)
        for name, spec in problem.policy.items()
        if isinstance(spec, TiersSpec | FormulaSpec)
    }


def _every(problem: Problem, name: str) -> str:
    period = problem.controls[name].period
    if isinstance(period, float | int):
        return f"Every {Words(problem).length(period)}"
    return "In each period"


def _tiers(problem: Problem, name: str, spec: TiersSpec) -> list[str]:
    assert spec.up is not None and spec.down is not None
    words = Words(problem)
    levels = [words.amount(name, level, _EXACT) for level in spec.levels]
    ups, downs = ([words.value(spec.signal, x, _EXACT) for x in xs] for xs in (spec.up, spec.down))
    rises = [f"to {level} above {x}" for level, x in zip(levels[1:], ups, strict=True)]
    falls = [f"to {level} below {x}" for level, x in zip(levels, downs, strict=False)]
    step = f"Once a level has been held for {words.length(spec.hold)}, step"
    has_past = any(Element.of(key).variable == name for key in problem.past.controls)
    start = "the level in force" if has_past else levels[0]
    sentences = [
        f"Start {words.name(name)} at {start}. {_every(problem, name)}, read the latest report of "
        f"{words.name(spec.signal)}.",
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


def _formula(problem: Problem, name: str, spec: FormulaSpec) -> list[str]:
    words, used = Words(problem), {node.name for source in spec.formulas for node in source.names}
    seen = [words.name(signal) for signal in problem.signals if signal in used]
    if not used and spec.baselines:
        return [f"The course of {words.name(name)} is fixed, the same in every epidemic."]
    reads = f"of the reports of {listed(seen)}" if seen else "that reads no report"
    earlier = " and the levels held so far" if seen and not used.isdisjoint(problem.policy) else ""
    return [f"{_every(problem, name)}, set {words.name(name)} by a formula {reads}{earlier}."]


def formula_lines(problem: Problem, name: str) -> list[str]:
    """Return a control's formulas and its decisions' values. Tiers and fixed courses have none."""
    spec = problem.policy[name]
    if not isinstance(spec, FormulaSpec) or not any(source.names for source in spec.formulas):
        return []
    baseline = "baseline + " if spec.baselines else ""
    lines = []
    for k, source in enumerate(spec.formulas, 1):
        group = f" (group {k})" if len(spec.formulas) > 1 else ""
        lines.append(f"{name}{group} = {baseline}{source.text.strip()}".replace("+ -", "- "))
    used = {node.name for source in spec.formulas for node in source.names}
    values = [
        f"{k} = {number(x.current, _EXACT)}" for k, x in problem.decisions.items() if k in used
    ]
    return [*lines, f"with {listed(values)}"] if values else lines
