"""What a result holds: a summary and tables, with the problem that they answer."""

from __future__ import annotations

import copy
import tomllib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.serialise import from_json, to_json
from epiplan.problem import Problem
from epiplan.problem.files import Files
from epiplan.problem.problem import assemble

if TYPE_CHECKING:
    import pandas as pd

SOLVED = "solved"  # the stem of solved.toml and its tables


class Record:
    """Immutable: `summary` and each table are copies.

    It keeps the summary as JSON holds it, so that keys from a later version survive saving.
    """

    problem: Problem
    _summary: dict[str, Any]
    _tables: dict[str, pd.DataFrame]
    _files: dict[str, bytes]  # further files of the folder, such as fitted.toml

    def __init__(
        self,
        problem: Problem,
        summary: Outcome | Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        files: Mapping[str, bytes] | None = None,
    ) -> None:
        self.__dict__.update(
            problem=problem,
            _summary=to_json(summary),
            _tables=dict(tables),
            _files=dict(files or {}),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Result cannot be changed")

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.6g}"
        return f"<Result {self.problem.title!r}: {self.status}{objective}>"

    @cached_property
    def _outcome(self) -> Outcome:
        """The summary, typed, for the terminal and the report."""
        try:
            return from_json(Outcome, self._summary)
        except ValueError as error:
            raise InputError(
                f"summary.json: {error}. Restore the file, or run the job again."
            ) from None

    @cached_property
    def solved(self) -> Problem:
        """The problem with every decision, threshold and rule filled in, as in solved.toml."""
        if (name := f"{SOLVED}.toml") not in self._files:
            return self.problem
        sections = tomllib.loads(self._files[name].decode())
        return assemble(sections, name, Files(Path.cwd(), dict(self._files)))

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return copy.deepcopy(self._summary)

    @property
    def status(self) -> str:
        return str(self._summary["status"])

    @property
    def objective(self) -> float | None:
        return self._summary.get("objective")

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        return copy.deepcopy(self._summary["constraints"])

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._summary["warnings"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its CSV file."""
        return {name: table.copy() for name, table in self._tables.items()}

    @property
    def plan(self) -> pd.DataFrame:
        return self._table("plan")

    @property
    def trajectories(self) -> pd.DataFrame:
        return self._table("trajectories")

    @property
    def sobol(self) -> pd.DataFrame:
        return self._table("sobol")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            raise AttributeError(f"this result has no {name}; it has {', '.join(self._tables)}")
        return self._tables[name].copy()
