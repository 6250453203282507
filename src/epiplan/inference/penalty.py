"""Calibrate a feedback law's penalty in two steps, as Albi, Pareschi and Zanella (2021) do.

The rates are fitted first, to the time before any law acts. Then each window restarts the model
from the data and finds the one penalty that fits it best, in the weighted relative L2 norm.
"""

from __future__ import annotations

import time as clock
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from epiplan.engine import column
from epiplan.engine.numeric import call
from epiplan.errors import InputError
from epiplan.expressions import Number
from epiplan.inference.fitted import FILE, open_fitted
from epiplan.inference.fitting import fit_problem, onset
from epiplan.inference.regions import Workers
from epiplan.model import build_model
from epiplan.observation.observations import Observations, select
from epiplan.observation.observed import interpret, label_of
from epiplan.outcomes.findings import Findings, Progress, Table, silent
from epiplan.outcomes.fits import PenaltyFit
from epiplan.outcomes.outcome import Outcome
from epiplan.policies.feedback import FeedbackLoop, Piece, derive_laws
from epiplan.problem import Problem
from epiplan.simulation.simulator import resting_plan

# Decades around the penalty that just takes the control to its bound.
_DECADES = (-2.0, 4.0)
_CANDIDATES = 25
_ZOOMS = 3  # each narrows the grid twelvefold, which leaves steps of 0.03% in the penalty
_TOLERANCE = 1e-7
_UNDETERMINED = {
    "at-max": "the data need {control} at its max or beyond, so any lower penalty fits as well",
    "no-action": "the data fit best with no action, so the penalty is only a large number",
}


def fit_in_steps(
    problem: Problem, progress: Progress, workers: Workers | None = None
) -> tuple[Findings, dict[str, bytes]]:
    """Return the findings, and the files of the fitted problem. Without [fit], the rates stand."""
    controls = calibrated_controls(problem)
    if not controls:
        return fit_problem(problem, progress, workers)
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
    started = clock.perf_counter()
    estimates = {key: entry.value for key, entry in (findings.outcome.estimates or {}).items()}
    findings.add(fit_penalty(problem, estimates, progress))
    solving = findings.outcome.seconds["solve"] + clock.perf_counter() - started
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


def calibrated_controls(problem: Problem) -> list[str]:
    """Return the controls that share the penalty to fit, with the one that asks for it first."""
    asking = [spec for spec in problem.feedback.values() if spec.calibrate]
    if len(asking) > 1:
        raise InputError(
            f"{problem.place('feedback', asking[1].control, 'calibrate')}: only one penalty can be "
            "fitted. Keep one `calibrate`; laws that name the same penalty are fitted together."
        )
    if not asking:
        return []
    first, name = asking[0].control, asking[0].penalty.text.strip()
    sharing = [x.control for x in problem.feedback.values() if x.penalty.text.strip() == name]
    return list(dict.fromkeys([first, *(sharing if name in problem.parameters else [])]))


def fit_penalty(
    problem: Problem, estimates: Mapping[str, float], progress: Progress = silent
) -> Findings:
    """Fit the penalty in each window, and return the table `penalty`.

    Inputs that are not among `estimates` take their scenario's value, or their mean.
    """
    fitting = _Windows(problem, estimates)
    windows, label = fitting.spec.calibrate, problem.time.label
    assert windows is not None
    times, slack = fitting.times, fitting.slack
    first, last = windows.during or fitting.law.during
    first, last = max(first, times[0] + windows.before), min(last, times[-1] - windows.after)
    centres = times[(times >= first - slack) & (times <= last + slack)]
    rows, state, now, penalty = [], fitting.loop.initial(fitting.inputs), fitting.origin, None
    for centre in centres:
        progress(f"Fitting the penalty at {label(centre)}")
        inside = times[
            (times >= centre - windows.before - slack) & (times <= centre + windows.after + slack)
        ]
        if inside.size < 2:
            continue
        # What the data do not show is carried over from the window before.
        state = fitting.run(state, np.array([now, inside[0]]), penalty)[0][-1]
        state, now = fitting.restarted(state, inside[0]), inside[0]
        best, misfit, status = fitting.best(state, inside)
        penalty = np.array([best])
        rows.append((centre, best, misfit, status))
    if not rows:
        raise InputError(
            f"{fitting.law.place}.calibrate: no window with two rows fits between the data, which "
            f"run from {label(times[0])} to {label(times[-1])}, and the law's `during`. Change "
            "`before` and `after`, or move time.end later."
        )
    columns = map(np.array, zip(*rows, strict=True))
    table = dict(zip(("time", "penalty", "misfit", "status"), columns, strict=True))
    findings = Findings(tables={"penalty": table}, warnings=fitting.notes)
    for status, meaning in _UNDETERMINED.items():
        if (found := table["time"][table["status"] == status]).size:
            findings.warnings.append(
                f"In {found.size} of {len(rows)} windows, the first at {label(found[0])}, "
                f"{meaning.format(control=fitting.spec.control)}."
            )
    found = PenaltyFit(
        controls=tuple(calibrated_controls(problem)),
        windows=len(rows),
        last=table["penalty"][-1],
        largest_misfit=table["misfit"].max(),
    )
    findings.add(Outcome(penalty=found))
    return findings


def _as_increments(series: Observations) -> Observations:
    """Turn amounts since one origin into amounts since the row before, which a window can hold."""
    if series.ends.size < 2 or series.begins[0] != series.begins[1]:
        return series
    begins = np.r_[series.begins[0], series.ends[:-1]]
    return replace(series, begins=begins, values=np.diff(series.values, prepend=0))


@dataclass(frozen=True)
class _Rows:
    """These are the rows of a series within a window, by position among the window's times."""

    begins: np.ndarray  # -1 for a level
    ends: np.ndarray
    values: np.ndarray


class _Windows:
    def __init__(self, problem: Problem, estimates: Mapping[str, float]) -> None:
        controls = calibrated_controls(problem)
        self.spec, specs = problem.feedback[controls[0]], list(problem.data.values())
        for name in problem.feedback:
            if problem.controls[name].period is not None:
                raise InputError(
                    f"{problem.place('controls', name, 'period')}: a penalty is fitted to laws "
                    "that act continuously. Remove the period."
                )
        if not specs:
            place = problem.place("feedback", controls[0], "calibrate")
            raise InputError(f"{place}: there is nothing to fit to. Add a [data.NAME] section.")
        plain = build_model(problem, {label_of(x): x.observes.text for x in specs})
        observed = [interpret(problem, spec, plain) for spec in specs]
        texts = {str(label_of(x)): seen.text for x, seen in zip(specs, observed, strict=True)}
        model, laws = derive_laws(problem, texts)
        self.fitted = [k for k, law in enumerate(laws) if law.spec.control in controls]
        self.law = next(law for law in laws if law.spec is self.spec)
        outputs = [model.outputs[label] for label in texts]
        compartments = [state.symbol for state in model.states if state.is_compartment]
        population = ca.sum1(column(compartments))
        self.loop = FeedbackLoop(model, laws, [*outputs, population])
        self.resting = resting_plan(model)[0]
        self.followed = problem.fit.followed if problem.fit else {}
        self.origin = estimates.get((problem.fit and problem.fit.start) or "", problem.time.start)
        self.slack = problem.time.slack

        values = dict(zip(model.inputs.names, model.inputs.mean, strict=True))
        values |= {**estimates, **(self.spec.scenario or {})}
        self.inputs = np.array([values[name] for name in model.inputs.names], float)[:, None]
        # All the rows within [time] serve, and not only those to which the rates were fitted.
        window = [min(self.origin, problem.time.start), problem.time.end]
        everything = problem.set({"fit": {"during": window}})
        self.series = [
            _as_increments(select(everything, spec, seen, self.origin))
            for spec, seen in zip(specs, observed, strict=True)
        ]
        self.notes = [note for series in self.series for note in series.notes]
        times = np.concatenate([np.r_[x.begins, x.ends] for x in self.series])
        times = np.unique(times[~np.isnan(times)])
        self.times = times[np.diff(times, prepend=-np.inf) > self.slack]

        system = self.loop.system
        matched = column([*outputs, population])
        slopes = ca.densify(ca.jacobian(matched, system.states))
        arguments = [system.states, system.inputs, system.controls, system.constants, system.clock]
        self.slopes = ca.Function("slopes", [column(arguments)], [slopes.T])

    def piece(self, start: float, end: float, penalties: np.ndarray | None) -> Piece:
        loop, middle, controls = self.loop, (start + end) / 2, self.resting.copy()
        for row, control in enumerate(loop.model.controls):
            if control.name in self.followed and row not in loop.rows:
                times, levels = self.followed[control.name]
                controls[row] = np.r_[control.rest, levels][np.searchsorted(times, middle)]
        acting = np.array([law.during[0] < middle < law.during[1] for law in loop.laws])
        piece = loop.piece(start, end, controls, acting[loop.owner])
        given = {} if penalties is None else dict.fromkeys(self.fitted, penalties)
        return replace(piece, penalties=given)

    def evaluate(self, name: str, piece: Piece, time: float, states: np.ndarray) -> np.ndarray:
        inputs = np.repeat(self.inputs, states.shape[1], axis=1)
        controls = self.loop.controls(time, states, inputs, piece, None)
        return self.loop.evaluate(name, piece.shared(time), states, inputs, controls)

    def run(
        self, state: np.ndarray, times: np.ndarray, penalties: np.ndarray | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the states and the outputs at `times`, with a column for each penalty."""
        current = np.repeat(state, 1 if penalties is None else penalties.size, axis=1)
        if times[-1] - times[0] <= self.slack:
            return [current], np.empty(0)
        jumps = [self.loop.breaks(), *(law.during for law in self.loop.laws)]
        inner = np.unique(np.concatenate([*jumps, *(x[0] for x in self.followed.values())]))
        inner = inner[(inner > times[0] + self.slack) & (inner < times[-1] - self.slack)]
        states: list[np.ndarray] = []
        outputs = []
        for start, end in pairwise([times[0], *inner, times[-1]]):
            piece = self.piece(start, end, penalties)
            path = self.loop.integrate(
                partial(self.evaluate, "rate", piece), piece, current, _TOLERANCE
            )
            for time in times[len(states) : np.searchsorted(times, end, side="right")]:
                states.append(path(time))
                outputs.append(self.evaluate("outputs", piece, time, states[-1]))
            current = path(end)
        return states, np.array(outputs)

    def restarted(self, state: np.ndarray, time: float) -> np.ndarray:
        """Return the nearest state, in proportion, that shows the data and keeps the population."""
        piece = self.piece(time, time + 1e3 * self.slack, None)
        piece = replace(piece, acting=np.zeros_like(piece.acting))
        targets = {len(self.series): self.evaluate("outputs", piece, time, state)[-1, 0]}
        for row, series in enumerate(self.series):
            here = (np.abs(series.ends - time) <= self.slack) & np.isnan(series.begins)
            if here.any():
                targets[row] = series.values[here][0]
        rows, wanted = list(targets), np.array(list(targets.values()))
        for _ in range(8):
            miss = wanted - self.evaluate("outputs", piece, time, state)[rows, 0]
            point = np.hstack([state[:, 0], self.inputs[:, 0], piece.controls, piece.shared(time)])
            slopes = call(self.slopes, point)[0].reshape(-1, len(state))[rows]
            freedom = np.sqrt(np.abs(state[:, 0]) + 1e-12 * np.abs(state).max())
            scaled = slopes * freedom
            norms = np.linalg.norm(scaled, axis=1) + 1e-300
            step = np.linalg.lstsq(scaled / norms[:, None], miss / norms)[0] * freedom
            state = np.maximum(state + step[:, None], np.minimum(state, 0))
        return state

    def best(self, state: np.ndarray, times: np.ndarray) -> tuple[float, float, str]:
        """Return the best penalty, its misfit, and whether the data determine it."""
        loop, rows = self.loop, [self.rows_of(series, times) for series in self.series]
        piece = self.piece(times[0], times[1], np.ones(1))
        own = np.isin(loop.owner, self.fitted) & (loop.weights * (loop.high - loop.low) > 0)[:, 0]
        controls = piece.controls[:, None]
        terms = loop.evaluate("terms", piece.shared(times[0]), state, self.inputs, controls)
        reach = (loop.weights * (loop.high - loop.low))[own]
        saturating = np.abs(terms[: loop.rows.size][own] / reach).max(initial=0) or 1.0
        candidates = saturating * np.logspace(*_DECADES, _CANDIDATES)
        misfits = self.misfits(rows, self.run(state, times, candidates)[1])
        strongest, equal = misfits[0], 10 * _TOLERANCE
        # Of penalties that fit equally well, the largest assumes the least action.
        best = np.flatnonzero(misfits <= misfits.min() + equal)[-1]
        if best == _CANDIDATES - 1:
            return candidates[best], misfits[best], "no-action"
        for _ in range(_ZOOMS):
            low, high = candidates[np.clip([best - 1, best + 1], 0, _CANDIDATES - 1)]
            candidates = np.geomspace(low, high, _CANDIDATES)
            misfits = self.misfits(rows, self.run(state, times, candidates)[1])
            best = np.flatnonzero(misfits <= misfits.min() + equal)[-1]
        is_flat = strongest <= misfits[best] + equal
        return candidates[best], misfits[best], "at-max" if is_flat else "fitted"

    def rows_of(self, series: Observations, times: np.ndarray) -> _Rows:
        first, last = times[0] - self.slack, times[-1] + self.slack
        kept = (series.ends >= first) & (series.ends <= last) & ~(series.begins < first)
        begins, ends = (
            np.searchsorted(times, x[kept] - self.slack) for x in (series.begins, series.ends)
        )
        return _Rows(np.where(np.isnan(series.begins[kept]), -1, begins), ends, series.values[kept])

    def misfits(self, rows: list[_Rows], outputs: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the series' relative errors, for each penalty."""
        errors, weights = [np.zeros(outputs.shape[2])], [1e-300]
        for k, (series, seen) in enumerate(zip(self.series, rows, strict=True)):
            if size := np.linalg.norm(seen.values):
                earlier = np.where(seen.begins[:, None] < 0, 0, outputs[seen.begins, k])
                miss = outputs[seen.ends, k] - earlier - seen.values[:, None]
                errors.append(np.linalg.norm(miss, axis=0) / size)
                weights.append(series.spec.weight)
        return np.asarray(np.average(errors, axis=0, weights=weights))
