"""What a run found, before it becomes a result: parts of the outcome, tables and warnings."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from epiplan.model import Model
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.problem import Problem

# Columns by name. A `time` column gains a `date` beside it when the problem has dates.
Table = dict[str, Any]
Progress = Callable[[str], None]
_Parts = TypeVar("_Parts", Outcome, Numerics)


def silent(message: str) -> None:
    """Progress that goes nowhere."""


@dataclass(kw_only=True)
class Findings:
    tables: dict[str, Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    outcome: Outcome = field(default_factory=Outcome)
    solved: Problem | None = None  # with all that a search chose filled in: solved.toml
    # Analyses not yet made. None may change the status, the objective, the limits or the plan.
    later: list[Callable[[], Findings]] = field(default_factory=list)

    def add(self, other: Findings | Outcome) -> None:
        """As in `findings.add(Outcome(calming=...))`."""
        other = Findings(outcome=other) if isinstance(other, Outcome) else other
        self.outcome = _merged(self.outcome, other.outcome)
        self.tables |= other.tables
        self.solved = other.solved or self.solved
        self.warnings += other.warnings
        self.later += other.later

    def advance(self) -> None:
        """Make the next analysis. One that is interrupted stays to be made."""
        self.add(self.later[0]())
        del self.later[0]

    def finish(self) -> None:
        while self.later:
            self.advance()


def _merged(known: _Parts, new: _Parts) -> _Parts:
    """What `new` sets takes the place of what is known. Mappings and numerics are joined."""
    changes: dict[str, Any] = {}
    blank = type(new)()
    for name in (part.name for part in fields(new)):
        before, after = getattr(known, name), getattr(new, name)
        if isinstance(before, Numerics) and after:
            changes[name] = _merged(before, after)
        elif isinstance(before, Mapping) and after is not None:
            changes[name] = {**before, **after}
        elif after != getattr(blank, name):
            changes[name] = after
    return replace(known, **changes)


def stacked(parts: list[Table]) -> Table:
    """Tables with the same columns, one below the other. Scalars repeat down their part."""
    columns = [np.broadcast_arrays(*map(np.atleast_1d, part.values())) for part in parts]
    return {name: np.concatenate([c[i] for c in columns]) for i, name in enumerate(parts[0])}


def plan_of(table: Table, model: Model) -> np.ndarray:
    """The inverse of `plan_table`."""
    columns = [table[control.name] for control in model.controls]
    return (
        np.array(columns, float).reshape(-1, model.grid.size - 1).T
        if columns
        else np.empty((model.grid.size - 1, 0))
    )


def plan_table(model: Model, plan: np.ndarray) -> Table:
    return {"time": model.grid[:-1]} | {c.name: plan[:, i] for i, c in enumerate(model.controls)}
