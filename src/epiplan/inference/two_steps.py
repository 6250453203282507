"""A fit of the parameters, and then of a feedback law's penalty if the problem asks for it."""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from epiplan.errors import InputError
from epiplan.expressions import Number
from epiplan.inference.fitted import FILE, open_fitted
from epiplan.inference.fitting import fit_problem, onset
from epiplan.inference.penalty import calibrated_controls, fit_penalty
from epiplan.model import build_model
from epiplan.outcomes.findings import Findings, Progress, Table
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import Problem


def fit_in_steps(problem: Problem, progress: Progress) -> tuple[Findings, dict[str, bytes]]:
    """Return the findings, and the files of the fitted problem. Without [fit], the rates stand."""
    controls = calibrated_controls(problem)
    if not controls:
        return fit_problem(problem, progress)
    name = _penalty_name(problem, controls[0])
    if problem.fit:
        findings, files = _fit_rates(problem, progress)
        fitted = open_fitted(files)
        lines = files[FILE].splitlines(keepends=True)
        comments = list(takewhile(lambda line: line.startswith(b"#"), lines))
        header = b"".join(comments)
    else:
        seconds = dict.fromkeys(("build", "solve", "verify"), 0.0)
        findings = Findings(outcome=Outcome(estimates={}, seconds=seconds))
        fitted = problem.set({"data": None, f"feedback.{controls[0]}.calibrate": None})
        header = b""
    started = time.perf_counter()
    estimates = {key: entry.value for key, entry in (findings.outcome.estimates or {}).items()}
    findings.add(fit_penalty(problem, estimates, progress))
    solving = findings.outcome.seconds["solve"] + time.perf_counter() - started
    findings.add(Outcome(seconds={"solve": solving}))
    assert findings.outcome.penalty is not None
    findings.add(Outcome(penalty=replace(findings.outcome.penalty, parameter=name)))
    changes = {f"feedback.{control}.penalty": name for control in controls}
    series = {f"parameters.{name}": penalty_series(problem, findings.tables["penalty"])}
    files = fitted.set(series | changes).export(Path(FILE).stem)
    files[FILE] = header + f"# {name} is fitted in sliding windows.\n".encode() + files[FILE]
    return findings, files


def penalty_series(problem: Problem, table: Table) -> dict[str, Any]:
    """Return the table `penalty` as a time series, whose last value lasts."""
    return {
        "times": [problem.time.to_date(time) or float(time) for time in table["time"]],
        "values": [float(f"{value:.5g}") for value in table["penalty"]],
        "hold": True,
    }


def _penalty_name(problem: Problem, control: str) -> str:
    """Return the name of the parameter that becomes the series."""
    penalty = problem.feedback[control].penalty
    if isinstance(penalty.root, Number):
        name = f"{control}_penalty"
        while any(name in x for x in problem.sections.values() if hasattr(x, "keys")):
            name += "_"
        return name
    if penalty.text.strip() not in build_model(problem).parameters:
        raise penalty.error("a penalty to calibrate must be a number, or the name of a single one")
    return penalty.text.strip()


def _fit_rates(problem: Problem, progress: Progress) -> tuple[Findings, dict[str, bytes]]:
    assert problem.fit is not None
    if problem.fit.plan_from not in (None, "start"):
        raise InputError(
            f"{problem.place('fit', 'plan_from')}: with a calibrated penalty the fitted problem "
            "runs from the start. Remove this key."
        )
    controls = build_model(problem).controls
    first = min(onset(problem, x) for x in controls if x.name.variable in problem.feedback)
    if problem.fit.during is None or problem.fit.during[1] > first:
        raise InputError(
            f"{problem.place('fit', 'during')}: the rates are fitted before any law acts, which "
            f"is from {problem.time.label(first)}. End this window by then, or begin the law's "
            "`during` later."
        )
    return fit_problem(problem.set({"fit.plan_from": "start"}), progress)
