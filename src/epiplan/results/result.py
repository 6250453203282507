"""This module holds the result of a run, and all that can be done with it."""

from __future__ import annotations

import os
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import metadata, util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.outcomes.findings import Findings, Table, doubted
from epiplan.outcomes.forecasts import TrackRecord
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.record import SOLVED, Contents
from epiplan.outcomes.serialise import from_json, to_json
from epiplan.problem import Problem
from epiplan.results.queries import Queries
from epiplan.spelling import suggestion
from epiplan.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from epiplan.policies.acting import Policy
    from epiplan.reporting.briefing import Briefing


class Result(Queries):
    """A Result holds a summary and tables, with the problem that they answer."""

    __iter__ = None  # Python would otherwise try to iterate through `__getitem__`.

    def __getitem__(self, name: str) -> pd.DataFrame | pd.Series:
        """Return an output's mean and quantiles, or a control's levels, by time or date."""
        index, known = "date" if self.problem.time.start_date else "time", []
        is_comparison = self._contents.summary.get("command") == "compare"
        for key in ("paths",) if is_comparison else ("trajectories", "tracking", "plan"):
            if (table := self._analysed(until=key).tables.get(key)) is None:
                continue
            table = table.set_index(["option", index] if key == "paths" else index)
            table = table.drop(columns="time", errors="ignore")
            known += list(table if key == "plan" else table["variable"].unique())
            if name in known and key == "plan":
                return table[name]
            if name in known:
                return table[table.pop("variable") == name]
        raise KeyError(f"this result has no {name!r} over time. {suggestion(str(name), known)}")

    def to_xarray(self) -> xr.Dataset:
        """Return a fit's draws by `chain` and `draw`, as ArviZ reads them, or else the outputs.

        An output is by `statistic` and `time`, and after `compare` by `option` too.
        """
        if not util.find_spec("xarray"):
            raise InputError("to_xarray needs the package xarray: pip install xarray")
        import xarray as xr

        if "draws" in self._tables and (sampler := self._outcome.sampler):
            # The rows take the sampler's chains in turn. A filter's particles are shuffled.
            draws, chains = self._tables["draws"], 1 if self._outcome.tracking else sampler.chains
            values = draws.to_numpy()[len(draws) % chains :].reshape(-1, chains, draws.shape[1]).T
            arrays = {k: (("chain", "draw"), x) for k, x in zip(draws, values, strict=True)}
            return xr.Dataset(arrays, {"chain": range(chains), "draw": range(values.shape[2])})
        names = self._table("paths" if "paths" in self._tables else "trajectories")["variable"]
        frames = {name: self[name].rename_axis(columns="statistic") for name in names.unique()}
        return xr.Dataset({name: x.stack().to_xarray() for name, x in frames.items()})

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

        # The summary so far names the command, so no analysis has to be made to read it.
        is_optimised = self._contents.summary["command"] == "optimize"
        if not (self.solved.policy and (is_optimised or self._outcome.policy)):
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
    """A Draft is an unverified plan. It may break a limit, and its objective is an estimate."""

    plan: pd.DataFrame  # This has the columns of a result's plan.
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
    if problem.draws.track_record and not findings.outcome.track_record:
        with suppress(ValueError):  # A record that was edited by hand may not be readable.
            findings.add(Outcome(track_record=from_json(TrackRecord, problem.draws.track_record)))
    findings.files |= {
        **(files or {}),
        **(findings.solved.export(SOLVED) if findings.solved else {}),
    }
    found = _contents(command, problem, findings)
    return Result(problem, found.summary, found.tables, found.files, found.more)


def _contents(command: str, problem: Problem, findings: Findings) -> Contents:
    """Return the findings so far as a result's contents, with a way to make the next analysis."""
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

        if findings.later:  # None is left if the last call was interrupted at its very end.
            with sole_use_of_cores():
                findings.advance()
        return _contents(command, problem, findings)

    return Contents(
        to_json(outcome), tables, dict(findings.files), more if findings.later else None
    )


@cache
def _versions() -> dict[str, str]:
    """Return the versions of epiplan, of Python and of the libraries that affect the numbers."""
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
