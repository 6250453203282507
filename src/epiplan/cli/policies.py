"""A policy, and its advice, on the terminal."""

from __future__ import annotations

from epiplan.cli.terminal import columns, field
from epiplan.policies.advice import Advice
from epiplan.policies.wording import formula_lines, rule_sentences
from epiplan.problem import Problem
from epiplan.reporting.policy_wording import advice_lines, rule_tables
from epiplan.results import Result

_MOST_TABLES, _MOST_FORMULAS, _LONGEST_FORMULA = 2, 3, 160


def rule_lines(result: Result) -> list[str]:
    solved = result.solved
    lines = [line for sentences in rule_sentences(solved).values() for line in sentences]
    formulas = [line for name in solved.policy for line in formula_lines(solved, name)]
    is_short = len(formulas) <= _MOST_FORMULAS and all(len(x) <= _LONGEST_FORMULA for x in formulas)
    lines += formulas if is_short else []
    for found in rule_tables(result, ranges=False)[:_MOST_TABLES]:
        lines.append(f"The usual {found.control}, by the latest report and its trend:")
        lines += [f"  {line}" for line in columns([found.head, *found.rows])]
    if not is_short:
        lines.append("The exact formula is in the report; `epiplan advise` applies it.")
    return lines


def print_advice(advice: Advice, problem: Problem) -> None:
    now, then = advice_lines(advice, problem.time)
    field("Hold", now, "bold")
    field("Next", then)
    field("Warnings", advice.warnings, "yellow")
