"""A policy that is fully given, in words."""

from __future__ import annotations

from epiplan.expressions import listed
from epiplan.problem import Problem
from epiplan.problem.policy import FormulaSpec, TiersSpec


def rule_sentences(problem: Problem) -> dict[str, list[str]]:
    """By control."""
    return {
        name: _tiers(problem, name, spec)
        if isinstance(spec, TiersSpec)
        else _formula(problem, name, spec)
        for name, spec in problem.policy.items()
        if isinstance(spec, TiersSpec | FormulaSpec)
    }


def length(problem: Problem, value: float) -> str:
    return f"{value:g} {problem.time.unit.removesuffix('s')}{'s' * (value != 1)}"


def _every(problem: Problem, name: str) -> str:
    period = problem.controls[name].period
    return (
        f"Every {length(problem, period)}" if isinstance(period, float | int) else "In each period"
    )


def _tiers(problem: Problem, name: str, spec: TiersSpec) -> list[str]:
    assert spec.up is not None and spec.down is not None
    rises = [
        f"to {level:g} above {x:,g}" for level, x in zip(spec.levels[1:], spec.up, strict=True)
    ]
    falls = [f"to {level:g} below {x:,g}" for level, x in zip(spec.levels, spec.down, strict=False)]
    held = (
        f"Once a level has been held for {length(problem, spec.hold)}, step"
        if spec.hold
        else "Step"
    )
    sentences = [
        f"Start {name} at {spec.levels[0]:g}. {_every(problem, name)}, read {spec.signal}.",
        f"Step up at once: {', '.join(rises)}.",
        f"{held} down: {', '.join(reversed(falls))}.",
    ]
    if any(down > up for up, down in zip(spec.up, spec.down, strict=True)):
        sentences.append(
            "Where a report is both above a level's threshold up and below its threshold down, "
            "that level is eased as a trial, and it returns at the next reading if the report is "
            "still above its threshold up."
        )
    return sentences


def _formula(problem: Problem, name: str, spec: FormulaSpec) -> list[str]:
    used = {node.name for source in spec.formulas for node in source.names}
    seen = [signal for signal in problem.signals if signal in used]
    if not used and spec.baselines:
        return [f"{name} follows a fixed course, the same in every epidemic."]
    reads = f"from the reports of {listed(seen)}" if seen else "by a formula that reads no report"
    earlier = " and the levels held so far" if seen and not used.isdisjoint(problem.policy) else ""
    return [f"{_every(problem, name)}, set {name} {reads}{earlier}."]


def formula_lines(problem: Problem, name: str) -> list[str]:
    """The formulas of a control, with its decisions' values. Empty for tiers and fixed courses."""
    spec = problem.policy[name]
    if not isinstance(spec, FormulaSpec) or not any(source.names for source in spec.formulas):
        return []
    baseline = "baseline + " if spec.baselines else ""
    lines = []
    for k, source in enumerate(spec.formulas, 1):
        group = f" (group {k})" if len(spec.formulas) > 1 else ""
        lines.append(f"{name}{group} = {baseline}{source.text.strip()}".replace("+ -", "- "))
    used = {node.name for source in spec.formulas for node in source.names}
    values = [f"{k} = {x.current:g}" for k, x in problem.decisions.items() if k in used]
    return lines + [f"with {listed(values, most=len(values))}"] * bool(values)
