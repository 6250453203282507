"""This module holds a result's summary and tables, with the problem that they answer."""

from __future__ import annotations

import copy
import threading
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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

SOLVED = "solved"  # This is the stem of solved.toml and of its tables.
STRESSED = "stressed"
HUB = "hub"  # This is the only folder within a result folder.
FILTERS = "filters.zip"  # A later forecast goes on from these. Nothing else needs them.
_analysing = threading.RLock()


@dataclass(frozen=True, eq=False)
class Contents:
    """This holds a result's summary, tables and files, as far as its analyses have been made."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    files: Mapping[str, bytes]
    more: Callable[[], Contents] | None = None  # This makes the next analysis, if any is left.


def _opened(files: Mapping[str, bytes], stem: str) -> Problem | None:
    """Return the problem that the files hold under this stem, if they hold one."""
    if (name := f"{stem}.toml") not in files:
        return None
    return assemble(tomllib.loads(files[name].decode()), name, Files(Path.cwd(), dict(files)))


class Record:
    """A Record is an immutable summary with its tables. What it hands out are copies.

    It keeps the summary as JSON holds it, so that keys from a later version survive saving.
    """

    problem: Problem
    _contents: Contents  # These grow as the analyses are made.

    def __init__(
        self,
        problem: Problem,
        summary: Outcome | Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        files: Mapping[str, bytes] | None = None,
        more: Callable[[], Contents] | None = None,
    ) -> None:
        self.__dict__.update(
            problem=problem,
            _contents=Contents(to_json(summary), dict(tables), dict(files or {}), more),
        )

    def _analysed(self, until: str | None = None) -> Contents:
        """Return the contents after every analysis, or after the one that gives this table."""
        while (more := self._contents.more) and until not in self._contents.tables:
            with _analysing:
                if more is self._contents.more:  # Else another thread has just made it.
                    self.__dict__["_contents"] = more()
        return self._contents

    @property
    def _summary(self) -> dict[str, Any]:
        return self._analysed().summary

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        return self._analysed().tables

    @property
    def _files(self) -> Mapping[str, bytes]:
        """Return the folder's further files, such as fitted.toml."""
        return self._analysed().files

    def __getstate__(self) -> dict[str, Any]:
        self._analysed()
        return self.__dict__

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Result cannot be changed")

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.6g}"
        return f"<Result {self.problem.title!r}: {self.status}{objective}>"

    @cached_property
    def _outcome(self) -> Outcome:
        """Return the summary as typed records, for the terminal and the report."""
        try:
            return from_json(Outcome, self._summary)
        except ValueError as error:
            raise InputError(
                f"summary.json: {error}. Restore the file, or run the job again."
            ) from None

    @cached_property
    def solved(self) -> Problem:
        """Return the problem with every decision and rule filled in, as in solved.toml."""
        return _opened(self._contents.files, SOLVED) or self.problem

    @cached_property
    def stressed(self) -> Problem:
        """Return the problem with the standard stresses as scenarios, as in stressed.toml."""
        if (found := _opened(self._files, STRESSED)) is None:
            raise AttributeError("no stress applies to this result")
        return found

    @property
    def summary(self) -> dict[str, Any]:
        """Return the contents of summary.json."""
        return copy.deepcopy(self._summary)

    @property
    def status(self) -> str:
        """Return how the run ended, such as `optimal`, `infeasible` or `done`."""
        return str(self._contents.summary["status"])

    @property
    def objective(self) -> float | None:
        """Return the objective's verified value, or None if there is none."""
        return self._contents.summary.get("objective")

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """Return each limit's verdict and measurements, by its name."""
        return copy.deepcopy(self._contents.summary["constraints"])

    @property
    def decisions(self) -> dict[str, float]:
        """Return each decision's value, by its name."""
        return dict(self._contents.summary.get("decisions", {}))

    @property
    def outcomes(self) -> dict[str, dict[str, Any]]:
        """Return each outcome's `mean`, `median` and `interval`, or its `probability`, by name."""
        return copy.deepcopy(self._summary.get("outcomes", {}))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return the sentences that a reader of the result should see."""
        return tuple(self._summary["warnings"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Return every table, by the name of its CSV file."""
        return {name: table.copy() for name, table in self._tables.items()}

    @property
    def plan(self) -> pd.DataFrame:
        """Return the controls' levels, with a row for each step that holds from its `time`."""
        return self._table("plan")

    @property
    def trajectories(self) -> pd.DataFrame:
        """Return the mean, std and quantiles, with a row for each output and grid time."""
        return self._table("trajectories")

    @property
    def sobol(self) -> pd.DataFrame:
        """Return the Sobol indices, with a row for each output, parameter and grid time."""
        return self._table("sobol")

    def _table(self, name: str) -> pd.DataFrame:
        """Return a copy of one table, after only the analyses that it needs."""
        tables = self._analysed(until=name).tables
        if name not in tables:
            raise AttributeError(f"this result has no {name}; it has {', '.join(tables)}")
        return tables[name].copy()
