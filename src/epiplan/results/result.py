"""The outcome of a run, and all that can be done with it."""

from __future__ import annotations

import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.outcomes.findings import Findings, Table, doubted
from epiplan.outcomes.record import SOLVED, Contents
from epiplan.outcomes.serialise import to_json
from epiplan.problem import Problem
from epiplan.results.queries import Queries
from epiplan.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from epiplan.policies.acting import Policy
    from epiplan.reporting.briefing import Briefing


class Result(Queries):
    """A summary and tables, with the problem that they answer."""

    def save(self, path: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the result folder, whole or not at all."""
        from epiplan.results.folder import write_folder

        pages = {}
        if report:
            from epiplan.reporting.report import report_html

            pages["report.html"] = report_html(self).encode()
        return write_folder(self, path, pages)

    @property
    def fitted(self) -> Problem:
        """Return a fit's problem, as in fitted.toml, with the posterior in place of the priors."""
        from epiplan.inference.fitted import FILE, open_fitted

        if FILE not in self._files:
            raise AttributeError("only the result of a fit has a fitted problem")
        return open_fitted(self._files)

    @cached_property
    def policy(self) -> Policy:
        """Return the rules that react to reports. `policy.act` applies them."""
        from epiplan.policies.acting import Policy

        if not (self.solved.policy and self._outcome.policy):
            raise AttributeError("only the result of following or optimising a [policy] has one")
        return Policy(self.solved)

    def briefing(self) -> Briefing:
        """Return a plan's or a simulation's answer in words, its caps and its controls' ranges."""
        from epiplan.reporting.briefing import briefing_of

        return briefing_of(self)

    def plot(self, kind: str | None = None, **options: Any) -> Figure:
        """Return a matplotlib figure of this kind, which is by default an overview."""
        from epiplan.reporting.figures import plot

        return plot(self, kind, **options)

    def _repr_html_(self) -> str:
        from epiplan.reporting.report import notebook_html

        return notebook_html(self)


@dataclass(frozen=True, eq=False)
class Draft:
    """An unverified plan. It may break a limit, and its objective is the search's own estimate."""

    plan: pd.DataFrame  # like a result's
    objective: float


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result folder."""
    from epiplan.results.folder import read_folder

    return Result(*read_folder(path))


def make_result(
    command: str, problem: Problem, findings: Findings, files: Mapping[str, bytes] | None = None
) -> Result:
    """Return the result of a command, with any further `files` that its folder should hold."""
    findings.outcome = doubted(findings.outcome, problem.draws.doubts)
    findings.files |= {
        **(files or {}),
        **(findings.solved.export(SOLVED) if findings.solved else {}),
    }
    found = _contents(command, problem, findings)
    return Result(problem, found.summary, found.tables, found.files, found.more)


def _contents(command: str, problem: Problem, findings: Findings) -> Contents:
    outcome = replace(
        findings.outcome,
        command=command,
        title=problem.title,
        warnings=tuple(dict.fromkeys(findings.warnings)),
        versions=_versions(),
        seed=problem.solver.seed,
    )
    tables = {name: frame_of(problem, name, table) for name, table in findings.tables.items()}

    def more() -> Contents:
        from epiplan.engine import sole_use_of_cores

        if findings.later:  # it is not, if the last call was interrupted at its end
            with sole_use_of_cores():
                findings.advance()
        return _contents(command, problem, findings)

    return Contents(
        to_json(outcome), tables, dict(findings.files), more if findings.later else None
    )


@cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("casadi", "llvmlite", "numpy", "scipy")}
    return {"epiplan": __version__, "python": platform.python_version(), **libraries}


def frame_of(problem: Problem, name: str, table: Table) -> pd.DataFrame:
    """Return a table as a DataFrame, with a `date` beside its `time` if the problem has dates."""
    import pandas as pd

    frame = pd.DataFrame(table)
    if "time" in frame and "date" not in frame and problem.time.start_date is not None:
        codes, times = pd.factorize(frame["time"])
        dates = pd.to_datetime([problem.time.to_date(time) for time in times]).as_unit("us")
        frame.insert(list(frame.columns).index("time") + 1, "date", dates[codes])
    if problem.time.after and name in ("plan", "alternatives"):
        # There is nothing to carry out after the end.
        frame = frame[frame["time"] < problem.time.end].reset_index(drop=True)
    return frame
