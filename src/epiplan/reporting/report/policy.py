"""The sections on a policy: the rule, and how it behaves."""

from __future__ import annotations

import re
from itertools import pairwise

import numpy as np

from epiplan.outcomes.formatting import number, percent
from epiplan.policies.wording import formula_lines, rule_sentences
from epiplan.problem.policy import FormulaSpec
from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.policy_wording import TRENDS_MEAN, cost_spread, rule_tables, worse_reports
from epiplan.reporting.report.blocks import Block, Bullets, Code, Note, Section, figures, table

_MOST_TABLES, _LONGEST_LINE = 3, 100


def rule(run: Run) -> Section:
    if not run.outcome.policy:
        return Section("")
    home = "problem.toml" if run.outcome.command == "simulate" else "solved.toml"
    solved, blocks = run.record.solved, list[Block]()
    blocks += [" ".join(sentences) for sentences in rule_sentences(solved).values()]
    blocks += figures(panels_of(run, "rule"), _MOST_TABLES, "rule")
    for found in (tables := rule_tables(run.record, ranges=True))[:_MOST_TABLES]:
        blocks.append(f"The usual {found.control}, and its range in 80% of such periods:")
        blocks += table(found.head, found.rows, "rule.csv")
    if tables:
        guide = "The table is a guide. The risk was verified for the formula, cut to its bounds:"
        blocks.append(Note(f"{TRENDS_MEAN} {guide}"))
    for name, spec in solved.policy.items():
        if lines := formula_lines(solved, name):
            blocks.append(Code([part for line in lines for part in _by_term(line)]))
            if isinstance(spec, FormulaSpec) and spec.baselines:
                blocks.append(Note(f"The baseline has a number for each period; {home} has them."))
    blocks.append(Note("The command epiplan advise gives the level from a file of reports."))
    return Section("The rule", blocks)


def _by_term(formula: str) -> list[str]:
    """A long sum, with a line for each term."""
    if len(formula) <= _LONGEST_LINE:
        return [formula]
    depths = np.cumsum([(x in "([") - (x in ")]") for x in formula])
    cuts = [x.start() for x in re.finditer(r" [+-] ", formula) if not depths[x.start()]]
    return [" " * bool(a) + formula[a:b] for a, b in pairwise([0, *cuts, len(formula)])]


def behaviour(run: Run) -> Section:
    found = run.outcome.policy
    if not (found and found.steered):
        return Section("")
    unit = f"{run.problem.time.unit.removesuffix('s').capitalize()}s"
    rows = [
        [
            name,
            " to ".join(dict.fromkeys(number(x[end][k]) for end in ("low", "high"))),
            percent(x["share"][k], 2),
            number(x["mean"][k]),
            f"{number(x['q05'][k])} to {number(x['q95'][k])}",
        ]
        for name, x in run.parts("time_at_level", "control").items()
        for k in range(x["low"].size)
    ]
    head = ["Control", "Level", "Share of the time", f"{unit}, on average", "In 90% of epidemics"]
    blocks: list[Block] = [
        Note(
            "Three simulated epidemics: 10%, 50% and 95% of all are less costly than these."
            if found.samples > 1
            else "Nothing is uncertain, so there is one epidemic."
        ),
        *figures(panels_of(run, "epidemics"), 6, "epidemics"),
        *figures(panels_of(run, "costs"), 1, "costs"),
        *(Note(f"That is the spread of the objective. {x}") for x in cost_spread(run.record)),
        *table(head, rows, "time_at_level.csv"),
    ]
    if worse := worse_reports(run.record):
        blocks += ["The rule rests on reports as the problem describes them.", Bullets(worse)]
    return Section("How the rule behaves", blocks)
