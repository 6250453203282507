"""This module fits a feedback law's penalty, as Albi, Pareschi and Zanella (2021) do.

The rates are fitted first, to the time before any law acts. Then each window restarts the model
from the data and finds the one penalty that fits it best, in the weighted relative L2 norm.
"""

from __future__ import annotations

import time as clock
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import Number
from epiplan.inference.fitted import FILE, open_fitted
from epiplan.inference.fitting import fit_problem, onset
from epiplan.inference.history import followed_levels
from epiplan.inference.regions import Workers
from epiplan.model import build_model
from epiplan.observation import lags
from epiplan.observation.observations import Observations, select, within
from epiplan.observation.observed import interpret, label_of
from epiplan.outcomes.findings import Findings, Progress, Table, stacked
from epiplan.outcomes.fits import PenaltyFit
from epiplan.outcomes.outcome import Outcome
from epiplan.policies.feedback import FeedbackLoop, Piece, derive_laws
from epiplan.problem import Problem
from epiplan.simulation.simulator import resting_plan

# The penalties tried lie within these powers of ten of the one that just takes the control to its
# bound. At the upper end, the law does a ten-thousandth of what it could.
_DECADES = (-2.0, 4.0)
_CANDIDATES = 25  # This many penalties are tried at once, which at first is four in each decade.
_ZOOMS = 3  # Each narrows the grid twelvefold, which leaves steps of 0.03% in the penalty.
_TOLERANCE = 1e-7  # The integration must resolve the misfits of such close penalties.
_NEWTON_STEPS = 8  # One restarts a state from linear data. The others serve nonlinear `observes`.
_UNDETERMINED = {
    "at-max": "the data need {control} at its max or beyond, so any lower penalty fits as well",
    "no-action": "the data fit best with no action, so the penalty is only a large number",
}


def fit_in_steps(
    problem: Problem, progress: Progress, workers: Workers | None = None
) -> tuple[Findings, dict[str, bytes]]:
    """Fit a problem's rates and then any penalty. Return the findings and the fitted files."""
    if not (controls := _calibrated_controls(problem)):
        return fit_problem(problem, progress, workers)
    name = _penalty_name(problem, controls[0])
    if problem.fit:
        findings, files = _fit_rates(problem, progress)
        fitted, lines = open_fitted(files), files[FILE].decode().splitlines(keepends=True)
        header = "".join(takewhile(lambda line: line.startswith("#"), lines))
    else:  # the rates stand as they are
        seconds = dict.fromkeys(("build", "solve", "verify"), 0.0)
        findings, header = Findings(outcome=Outcome(estimates={}, seconds=seconds)), ""
        fitted = problem.set({"data": None, f"feedback.{controls[0]}.calibrate": None})
    started = clock.perf_counter()
    estimates = {key: entry.value for key, entry in (findings.outcome.estimates or {}).items()}
    findings.add(_Calibration(problem, controls, estimates).findings(name, progress))
    solving = findings.outcome.seconds["solve"] + clock.perf_counter() - started
    findings.add(Outcome(seconds={"solve": solving}))

    table = findings.tables["penalty"]
    series = {
        "times": [problem.time.to_date(time) or float(time) for time in table["time"]],
        "values": [float(f"{value:.5g}") for value in table["penalty"]],
        "hold": True,
    }
    changes = {f"feedback.{control}.penalty": name for control in controls}
    files = fitted.set({f"parameters.{name}": series, **changes}).export(Path(FILE).stem)
    files[FILE] = f"{header}# {name} is fitted in sliding windows.\n".encode() + files[FILE]
    return findings, files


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
    """Fit the parameters of [fit], whose window must end before any law acts."""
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


def _calibrated_controls(problem: Problem) -> list[str]:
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


def _as_amounts(series: Observations) -> Observations:
    """Return the rows as the amounts of the model's quantity that they show, period by period.

    Their tests, completeness and weekday are divided out, and they move back by the mean delay.
    """
    begins, values = series.begins, series.values / series.scales
    if begins.size > 1 and begins[0] == begins[1]:  # these are totals since one origin
        begins, values = np.r_[begins[0], series.ends[:-1]], np.diff(values, prepend=0)
    delay = series.spec.delay.mean if series.spec.delay else 0
    return replace(series, begins=begins - delay, ends=series.ends - delay, values=values)


class _Calibration:
    """A calibration fits the penalty that some controls share, in one window after another.

    It follows one epidemic, in which an input that is not among the `estimates` takes its
    scenario's value or its mean. A state has a column for each penalty that is being tried.
    """

    def __init__(
        self, problem: Problem, controls: list[str], estimates: Mapping[str, float]
    ) -> None:
        self.controls, self.time, self.slack = controls, problem.time, problem.time.slack
        self.spec, specs = problem.feedback[controls[0]], list(problem.data.values())
        self.place = problem.place("feedback", controls[0], "calibrate")
        for name in problem.feedback:
            if problem.controls[name].period is not None:
                raise InputError(
                    f"{problem.place('controls', name, 'period')}: a penalty is fitted to laws "
                    "that act continuously. Remove the period."
                )
        if not specs:
            raise InputError(
                f"{self.place}: there is nothing to fit to. Add a [data.NAME] section."
            )
        plain = build_model(problem, {label_of(x): x.observes.text for x in specs})
        observed = [interpret(problem, spec, plain) for spec in specs]
        texts = {str(label_of(x)): seen.text for x, seen in zip(specs, observed, strict=True)}
        model, laws = derive_laws(problem, texts)
        self.fitted = [k for k, law in enumerate(laws) if law.spec.control in controls]
        self.during = next(law.during for law in laws if law.spec is self.spec)
        # The outputs are each series' quantity, and then the population.
        population = sum(state.symbol for state in model.states if state.is_compartment)
        self.loop = FeedbackLoop(model, laws, [*(model.outputs[x] for x in texts), population])
        self.resting = resting_plan(model)[0]
        self.followed = followed_levels(problem, model, np.inf)
        self.origin = estimates.get((problem.fit and problem.fit.start) or "", problem.time.start)

        values = dict(zip(model.inputs.names, model.inputs.mean, strict=True))
        values |= {**estimates, **(self.spec.scenario or {})}
        self.inputs = np.array([values[name] for name in model.inputs.names], float)[:, None]
        # All the rows within [time] serve, and not only those to which the rates were fitted.
        window = [min(self.origin, problem.time.start), problem.time.end]
        everything = problem.set({"fit": {"during": window}})
        self.series = [
            _as_amounts(select(everything, spec, seen, self.origin))
            for spec, seen in zip(specs, observed, strict=True)
        ]

    def findings(self, parameter: str, progress: Progress) -> Findings:
        """Return the table `penalty`, and its summary under the name `parameter`."""
        table = stacked(self.windows(progress))
        warnings, count = [note for x in self.series for note in x.notes], table["time"].size
        for status, meaning in _UNDETERMINED.items():
            if (found := table["time"][table["status"] == status]).size:
                warnings.append(
                    f"In {found.size} of {count} windows, the first at "
                    f"{self.time.label(found[0])}, {meaning.format(control=self.spec.control)}."
                )
        summary = PenaltyFit(
            controls=tuple(self.controls),
            parameter=parameter,
            windows=count,
            last=table["penalty"][-1],
            largest_misfit=table["misfit"].max(),
        )
        outcome = Outcome(penalty=summary)
        return Findings(tables={"penalty": table}, warnings=warnings, outcome=outcome)

    def windows(self, progress: Progress) -> list[Table]:
        """Fit a window around each observed time, and return a row of the table for each."""
        keys, label, slack = self.spec.calibrate, self.time.label, self.slack
        assert keys is not None
        times = np.concatenate([np.r_[x.begins, x.ends] for x in self.series])
        times = np.unique(times[times >= self.origin - slack])
        times = times[np.diff(times, prepend=-np.inf) > slack]
        covered = times.min(initial=self.time.end), times.max(initial=self.origin)
        fits = within(times, (covered[0] + keys.before, covered[1] - keys.after), slack)
        rows, state, now, penalty = [], self.loop.initial(self.inputs), self.origin, None
        for centre in times[fits & within(times, keys.during or self.during, slack)]:
            progress(f"Fitting the penalty at {label(centre)}")
            inside = times[within(times, (centre - keys.before, centre + keys.after), slack)]
            if inside.size < 2:
                continue
            # What the data do not show is carried over from the window before.
            state = self.run(state, np.array([now, inside[0]]), penalty)[0]
            state, now = self.restarted(state, inside[0]), inside[0]
            rows.append({"time": centre} | self.best(state, inside))
            penalty = np.array([rows[-1]["penalty"]])
        if not rows:
            raise InputError(
                f"{self.place}: no window with two rows fits between the data, which run from "
                f"{label(covered[0])} to {label(covered[1])}, and the law's `during`. Change "
                "`before` and `after`, or move time.end later."
            )
        return rows

    def best(self, state: np.ndarray, times: np.ndarray) -> Table:
        """Return a window's best penalty, its misfit, and whether the data determine it."""
        loop, piece = self.loop, self.piece(times[0], times[1], np.ones(1))
        reach = loop.weights * (loop.high - loop.low)
        own = np.isin(loop.owner, self.fitted) & (reach > 0)[:, 0]
        controls = piece.controls[:, None]
        terms = loop.evaluate("terms", piece.shared(times[0]), state, self.inputs, controls)
        saturating = np.abs(terms[: loop.rows.size][own] / reach[own]).max(initial=0) or 1.0
        candidates, equal = saturating * np.logspace(*_DECADES, _CANDIDATES), 10 * _TOLERANCE
        for zoom in range(_ZOOMS + 1):
            misfits = self.misfits(state, times, candidates)
            # Of penalties that fit equally well, the largest assumes the least action.
            best = np.flatnonzero(misfits <= misfits.min() + equal)[-1]
            row = {"penalty": candidates[best], "misfit": misfits[best]}
            if zoom == 0:
                if best == _CANDIDATES - 1:
                    return row | {"status": "no-action"}
                strongest = misfits[0]
            low, high = candidates.take([best - 1, best + 1], mode="clip")
            candidates = np.geomspace(low, high, _CANDIDATES)
        return row | {"status": "at-max" if strongest <= row["misfit"] + equal else "fitted"}

    def misfits(self, state: np.ndarray, times: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """Return for each penalty the weighted mean of the series' relative errors in a window."""
        outputs, errors, total = self.run(state, times, penalties)[1], np.zeros(penalties.size), 0.0
        for k, series in enumerate(self.series):
            kept = within(series.ends, (times[0], times[-1]), self.slack)
            kept &= ~(series.begins < times[0] - self.slack)
            if size := np.linalg.norm(series.values[kept]):
                weights = lags.weights(times, series.begins[kept], series.ends[kept])
                misses = weights @ outputs[:, k] - series.values[kept, None]
                errors += series.spec.weight * np.linalg.norm(misses, axis=0) / size
                total += series.spec.weight
        return errors / (total or 1)

    def restarted(self, state: np.ndarray, time: float) -> np.ndarray:
        """Return the nearest state, in proportion, that shows the data and keeps the population."""
        piece = self.piece(time, time + 1e3 * self.slack, None)
        piece = replace(piece, acting=np.zeros_like(piece.acting))
        outputs = partial(self.evaluate, "outputs", piece, time)
        targets = {len(self.series): outputs(state)[-1, 0]}
        for row, series in enumerate(self.series):
            here = (np.abs(series.ends - time) <= self.slack) & np.isnan(series.begins)
            if here.any():
                targets[row] = series.values[here][0]
        for _ in range(_NEWTON_STEPS):
            # Each state moves in units of its square root. Differences give the slopes in those.
            units = np.sqrt(np.abs(state[:, 0]) + 1e-12 * np.abs(state).max())
            nudge = 1e-7 * units.max()
            found = outputs(np.hstack([state, state + nudge * np.diag(units)]))[list(targets)]
            slopes = (found[:, 1:] - found[:, :1]) / nudge
            misses = np.array(list(targets.values())) - found[:, 0]
            norms = np.linalg.norm(slopes, axis=1) + np.finfo(float).tiny
            step = np.linalg.lstsq(slopes / norms[:, None], misses / norms)[0] * units
            state = np.maximum(state + step[:, None], np.minimum(state, 0))
        return state

    def run(
        self, state: np.ndarray, times: np.ndarray, penalties: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the last state, and the outputs shaped (times, outputs, penalties).

        With no `penalties`, the laws have those that the problem gives.
        """
        state = state.repeat(1 if penalties is None else penalties.size, axis=1)
        outputs: list[np.ndarray] = []
        if times[-1] - times[0] <= self.slack:
            return state, np.empty(0)
        jumps = [self.loop.breaks(), *(law.during for law in self.loop.laws)]
        inner = np.unique(np.concatenate([*jumps, *(x.times for x in self.followed.values())]))
        inner = inner[(inner > times[0] + self.slack) & (inner < times[-1] - self.slack)]
        for start, end in pairwise([times[0], *inner, times[-1]]):
            piece = self.piece(start, end, penalties)
            rate = partial(self.evaluate, "rate", piece)
            path = self.loop.integrate(rate, piece, state, _TOLERANCE)
            due = times[times <= end][len(outputs) :]
            outputs += [self.evaluate("outputs", piece, time, path(time)) for time in due]
            state = path(end)
        return state, np.array(outputs)

    def piece(self, start: float, end: float, penalties: np.ndarray | None) -> Piece:
        """Return a stretch of time without a jump. Controls with no law follow fit.followed."""
        loop, middle, controls = self.loop, (start + end) / 2, self.resting.copy()
        for row, control in enumerate(loop.model.controls):
            if control.name in self.followed and row not in loop.rows:
                controls[row] = self.followed[control.name].before(middle, control.rest)[0]
        acting = np.array([law.during[0] < middle < law.during[1] for law in loop.laws])
        given = {} if penalties is None else dict.fromkeys(self.fitted, penalties)
        return replace(loop.piece(start, end, controls, acting[loop.owner]), penalties=given)

    def evaluate(self, name: str, piece: Piece, time: float, states: np.ndarray) -> np.ndarray:
        """Return the `rate` or the `outputs` at some states, with the laws in force."""
        inputs = np.repeat(self.inputs, states.shape[1], axis=1)
        controls = self.loop.controls(time, states, inputs, piece, None)
        return self.loop.evaluate(name, piece.shared(time), states, inputs, controls)
