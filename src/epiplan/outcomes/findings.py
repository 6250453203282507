"""What a run found, before it becomes a result: summary entries, tables and warnings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.model import Model

# Columns by name. A `time` column gains a `date` beside it when the problem has dates.
Table = dict[str, Any]
Progress = Callable[[str], None]


def silent(message: str) -> None:
    """Progress that goes nowhere."""


@dataclass
class Findings:
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, other: Findings) -> None:
        for key, value in other.summary.items():
            known = self.summary.get(key)
            self.summary[key] = known | value if isinstance(known, dict) else value
        self.tables |= other.tables
        self.warnings += other.warnings


def stacked(parts: list[Table]) -> Table:
    """Tables with the same columns, one below the other. Scalars repeat down their part."""
    columns = [np.broadcast_arrays(*map(np.atleast_1d, part.values())) for part in parts]
    return {name: np.concatenate([c[i] for c in columns]) for i, name in enumerate(parts[0])}


def plan_table(model: Model, plan: np.ndarray) -> Table:
    return {"time": model.grid[:-1]} | {c.name: plan[:, i] for i, c in enumerate(model.controls)}
