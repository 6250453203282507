"""This module holds the verb `sweep`."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from epiplan.api.opening import require_problem
from epiplan.outcomes.findings import Progress, silent
from epiplan.problem import Problem
from epiplan.results import Result, make_result
from epiplan.studies.design import design_sweep
from epiplan.studies.runners import choose_runner
from epiplan.studies.sweep import Checkpoint, SweepRun, sweep_findings

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    problem: Problem,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    scenarios: pd.DataFrame | str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Return a verified plan for each combination of the values in `vary`, in each scenario.

    Points run on `workers` local processes, or on Dask through a `client` or a `scheduler`'s
    address. Those finished are kept in the folder `checkpoint`, and are not solved again.
    The answers are in `result.tables["sweep"]` and `result.tables["plans"]`.
    """
    require_problem(problem, "sweep")
    started = time.perf_counter()
    design = design_sweep(problem, vary, scenarios)
    study = SweepRun(problem, design, Checkpoint(checkpoint))
    runner = choose_runner(study.left, workers, client, scheduler)
    with closing(runner):
        study.run(runner, progress or silent)
    return make_result("sweep", problem, sweep_findings(study, time.perf_counter() - started))
