"""fitted.toml: the problem with the posterior in place of the priors."""

from __future__ import annotations

import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.posterior import Posterior
from epiplan.inference.restart import Restart, obstacle
from epiplan.inference.tracking.findings import Tracked
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.fits import Fitted
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Problem
from epiplan.problem.files import Files
from epiplan.problem.plain import plain
from epiplan.problem.problem import assemble

FILE = "fitted.toml"


def open_fitted(files: Mapping[str, bytes]) -> Problem:
    """The problem among a fit's files."""
    return assemble(tomllib.loads(files[FILE].decode()), FILE, Files(Path.cwd(), dict(files)))


def check_plan_from(posterior: Posterior) -> None:
    """Refuses what cannot be done, before the sampling rather than after."""
    problem, wish = posterior.problem, posterior.spec.plan_from
    place = problem.place("fit", "plan_from")
    if wish == "last-observation" and posterior.last_time >= problem.time.end:
        raise InputError(f"{place}: the data reach the end of [time]. Move time.end later.")
    if wish not in (None, "start") and (reason := obstacle(posterior)):
        raise InputError(f'{place}: {reason} Set plan_from = "start".')
    if posterior.spec.start and (reason := obstacle(posterior)):
        raise InputError(f"{problem.place('fit', 'start')}: {reason} Fit without `start`.")


def fitted_problem(
    posterior: Posterior, inputs: np.ndarray, tracked: Tracked | None = None
) -> tuple[dict[str, bytes], Findings]:
    """`inputs` are joint draws of all the model's inputs."""
    import pandas as pd

    problem, label, names = (
        posterior.problem,
        posterior.problem.time.label,
        posterior.model.inputs.names,
    )
    start, warnings = _start(posterior, dict(zip(names, inputs, strict=True)))
    kept, states = {*posterior.parameters, *problem.draws}, None
    if tracked:
        inputs, states = tracked.at(start)
        kept.update(tracked.carried)
        if start < posterior.last_time:
            verb = "drift" if len(posterior.tracked) > 1 else "drifts"
            which = listed(posterior.tracked, most=8)
            moves = f"{which} {verb}" if posterior.tracked else "the epidemic runs"
            warnings.append(
                f"In {FILE}, {moves} at random from "
                f"{label(start)} on, and not along the path that was found. To go on from the "
                "last observation, make time.end later than the data and leave out fit.plan_from."
            )
    columns = {name: x for name, x in zip(names, inputs, strict=True) if name in kept}
    sections: dict[str, Any] = plain(problem.sections)
    message = f"{FILE} begins at {label(start)}, with the parameters' joint draws."
    if start > problem.time.start or posterior.spec.start or tracked:
        restart = Restart(posterior, sections, start)
        columns = restart.apply(inputs, columns, states)
        warnings += restart.warnings
        message = (
            f"{FILE} begins at {label(start)}, with joint draws of the parameters and of the "
            "state at that time."
        )
    if past := _acting(posterior, start):
        warnings.append(
            f"{FILE} begins at {label(start)} but the data run to {label(posterior.last_time)}, so "
            f"a plan from it sets {listed(past, most=8)} in the past. To plan from now on, make "
            'time.end later than the data and set fit.plan_from = "last-observation".'
        )
    sections["draws"] = {"file": pd.DataFrame(columns)}
    for feedback in sections.get("feedback", {}).values():
        feedback.pop("calibrate", None)
    changes = {name: value for name, value in sections.items() if isinstance(value, dict)}
    files = problem.set(changes | {"data": None, "fit": None}).export(Path(FILE).stem)
    header = textwrap.wrap(" ".join([message, *warnings]), 96)
    files[FILE] = "".join(f"# {line}\n" for line in header).encode() + files[FILE]
    summary = Fitted(start=start, last_observation=posterior.last_time, message=message)
    return files, Findings(outcome=Outcome(fitted=summary), warnings=warnings)


def _start(posterior: Posterior, given: Mapping[str, np.ndarray]) -> tuple[float, list[str]]:
    problem, spec, warnings = posterior.problem, posterior.spec, []
    wish = spec.plan_from
    if wish is None:
        goes_on = (problem.objective and problem.controls) or posterior.tracked
        is_plan = goes_on and posterior.last_time < problem.time.end
        wish = "last-observation" if is_plan else "start"
        if is_plan and (reason := obstacle(posterior)):
            wish, warnings = "start", [reason]
    named = {"start": problem.time.start, "last-observation": posterior.last_time}
    start = max(named[wish] if isinstance(wish, str) else wish, problem.time.start)
    if spec.start and (latest := given[spec.start].max()) > start:
        # Every draw's epidemic must have begun.
        grid = posterior.model.grid
        start = float(grid[min(np.searchsorted(grid, latest), grid.size - 2)])
    return start, warnings


def _acting(posterior: Posterior, start: float) -> list[str]:
    """The controls that a plan could set between `start` and the last observation."""
    return [
        control.name
        for control in posterior.controls
        if control.low < control.high
        and control.name.variable not in posterior.problem.feedback
        and max(start, (control.during or (start,))[0])
        < min(posterior.last_time, (control.during or (np.inf,))[-1])
    ]
