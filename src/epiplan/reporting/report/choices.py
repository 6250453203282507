"""The report's sections on decisions, and on the worth of knowing more."""

from __future__ import annotations

from epiplan.outcomes.formatting import number
from epiplan.reporting.figures import Run, panels_of
from epiplan.reporting.report.blocks import Figures, Note, Section, table


def decisions(run: Run) -> Section:
    rows = []
    for name, value in (run.outcome.decisions or {}).items():
        spec = run.problem.decisions[name]
        among = f"{number(spec.low, 5)} to {number(spec.high, 5)}" + ", whole" * spec.integer
        rows.append([name, number(value, 5), among * spec.is_open])
    blocks = table(["Decision", "Value", "Range"], rows, "summary.json")
    if blocks and run.outcome.command != "simulate":
        blocks.append(Note("solved.toml is the problem with these values, ready to simulate."))
    return Section("The decisions", blocks)


def worth(run: Run) -> Section:
    if not (found := run.outcome.worth):
        return Section("")
    rows = [[name, *map(number, (x.saving, x.low, x.high))] for name, x in found.items()]
    note = Note(
        "Each figure is the average gain from learning that input exactly before choosing the "
        "plan, with the limits kept as often overall. A study that costs more than its input's "
        "figure cannot pay for itself. The figures do not add up to the one for all the inputs. "
        "The rest of this report is about the best plan without that knowledge."
    )
    return Section(
        "The worth of knowing more",
        [
            Figures(panels_of(run, "worth")),
            *table(["Input", "Saving", "Low", "High"], rows, "worth.csv"),
            note,
        ],
    )
