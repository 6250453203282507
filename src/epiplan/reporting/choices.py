"""Decisions, and the worth of knowing more, in plain words."""

from __future__ import annotations

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.record import Record
from epiplan.reporting.wording import when

_AT_BOUND = 1e-3  # as a share of a decision's range


def decision_phrases(record: Record) -> list[str]:
    """Such as `start = 86.44`, with its date if its bounds were dates."""
    problem, phrases = record.problem, []
    for name, value in (record._outcome.decisions or {}).items():
        spec, phrase = problem.decisions[name], f"{name} = {number(value, 5)}"
        if spec.is_date or (problem.time.start_date and problem.sections["time"]["end"] == name):
            phrase += f" ({when(problem.time, value)})"
        if spec.is_open and record._outcome.command != "simulate":
            for bound, end in (("min", spec.low), ("max", spec.high)):
                is_near = abs(value - end) <= _AT_BOUND * (spec.high - spec.low)
                phrase += f", at its {bound}" * (value == end if spec.integer else is_near)
        phrases.append(phrase)
    return phrases


def worth_phrases(record: Record) -> list[str]:
    found, objective, phrases = record._outcome.worth or {}, record.objective, []
    gains = record.problem.objective is not None and record.problem.objective.maximize
    for name, x in found.items():
        share = f", or {percent(x.saving / abs(objective), 2)}" if objective and x.saving else ""
        known, ends = (
            "all the inputs" if name == "all" else name,
            f"{number(x.low)} to {number(x.high)}",
        )
        phrases.append(
            f"Knowing {known} {'gains' if gains else 'saves'} {number(x.saving)} ({ends}){share}"
        )
    return phrases
