"""This module says what was read from each of a problem's tables, without fitting anything."""

from __future__ import annotations

from typing import NamedTuple

from epiplan.errors import InputError
from epiplan.inference.history import earliest_grid, followed_levels
from epiplan.model import build_model
from epiplan.observation.observations import select
from epiplan.observation.observed import Observed, interpret, label_of
from epiplan.problem import Problem
from epiplan.problem.context import Reading


class TableReadings(NamedTuple):
    """This holds what was read from each table, and whether `fit` accepts every series."""

    readings: list[Reading]
    warnings: list[str]
    can_fit: bool


def readings_of(problem: Problem) -> TableReadings:
    """Read each series as a fit would. One that a fit would refuse gives a warning."""
    readings, warnings, can_fit = list[Reading](), list[str](), True
    meant: dict[str, tuple[Observed, float]] = {}  # a section's groups are all alike
    for spec in problem.data.values():
        try:
            if (label := label_of(spec).variable) not in meant:
                model = build_model(problem, {label: spec.observes.text})
                followed_levels(problem, model, problem.time.end)
                meant[label] = interpret(problem, spec, model), earliest_grid(problem, model)[0]
            series = select(problem, spec, *meant[label])
        except InputError as fault:
            warnings.append(f"`fit` will refuse this. {fault}")
            can_fit = False
        else:
            readings += filter(None, [series.reading])
            warnings += series.notes
    return TableReadings([*readings, *problem.readings], warnings, can_fit)
