"""This module works out what the laws do, and hands that on as known functions of time.

A law sets one control for all the epidemics. Once its trajectory is known, the model is an
ordinary one, and verification, bands and Sobol indices need nothing new.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.model import Forcing, Model
from epiplan.model.model import NOISE_INPUT
from epiplan.model.substitution import with_controls
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import FeedbackLaw
from epiplan.policies.feedback.law import Law, law_text
from epiplan.policies.feedback.loop import FeedbackLoop
from epiplan.policies.feedback.trajectory import ControlTrajectory, averagings, follow
from epiplan.problem import SolverSettings
from epiplan.simulation.accuracy import Accuracy


@dataclass(frozen=True, eq=False)
class FollowedLaws:
    """A FollowedLaws holds a model whose laws' controls have become known functions of time."""

    model: Model  # It lacks the feedback controls.
    plan: np.ndarray  # This has the other controls.
    whole_plan: np.ndarray  # This has all the controls, just after each grid time.
    findings: Findings


def close_loop(
    model: Model, laws: Sequence[Law], plan: np.ndarray, settings: SolverSettings
) -> FollowedLaws:
    """Follow the laws, with the other controls as in `plan`, shaped (intervals, controls)."""
    loop, accuracy = FeedbackLoop(model, laws), Accuracy(model, settings)
    whole_plan = plan.copy()
    whole_plan[:, loop.rows] = loop.rest[:, 0]
    trajectory, over, error = _converged(loop, whole_plan, accuracy)
    whole_plan[:, loop.rows] = trajectory.at(model.grid[:-1])
    findings = Findings()
    # No setting lowers the noise of a sample, which `mean_error` reports.
    if error is not None and error > accuracy.tolerance and not accuracy.samples_moments:
        findings.warnings.append(
            f"The {over} gets the feedback control to about {percent(error, 2)}, short of the "
            f"tolerance of {percent(accuracy.tolerance)}. Raise solver.points, or solver.degree "
            "under Galerkin."
        )
    for position, law in enumerate(laws):
        own = loop.owner == position
        values = trajectory.values[..., own]
        low, high, rest = (x[own, 0] for x in (loop.low, loop.high, loop.rest))
        # The most action is the minimum where no action is the maximum.
        at_most = np.where(high > rest, values[:, 1] >= high, (values[:, 1] <= low) & (low < rest))
        if (values == rest).all():
            findings.warnings.append(
                f"The law never moves {law.spec.control}: within its bounds, acting does not lower "
                f"{law.spec.perception.text} at once."
            )
        is_mean = law.scenario is None
        chosen = () if law.scenario is None else law.scenario.tolist()
        scenario = dict(zip(model.inputs.names, chosen, strict=False))
        scenario.pop(NOISE_INPUT, None)
        found = FeedbackLaw(
            law=law_text(model, law),
            perception=law.spec.perception.text,
            penalty=law.spec.penalty.text,
            relaxation=law.spec.relaxation.text if law.spec.relaxation else None,
            relative_degree=law.degree,
            acts_on="mean" if is_mean else "scenario",
            scenario=scenario or None,
            mean_over=over if is_mean else None,
            mean_error=error if is_mean else None,
            during=law.during,
            largest=values.max(),
            time_at_max=np.diff(trajectory.edges)[at_most.any(axis=1)].sum(),
        )
        findings.add(Outcome(feedback={law.spec.control: found}))
    closed = _substituted(model, loop.rows, trajectory)
    return FollowedLaws(closed, np.delete(plan, loop.rows, axis=1), whole_plan, findings)


def _converged(
    loop: FeedbackLoop, plan: np.ndarray, accuracy: Accuracy
) -> tuple[ControlTrajectory, str | None, float | None]:
    """Return the trajectory, how the mean was taken, and how far a finer mean moves it."""
    tolerance, settings, times = accuracy.tolerance, accuracy.settings, loop.model.grid[:-1]
    if not loop.model.inputs.dimension or all(law.scenario is not None for law in loop.laws):
        return follow(loop, plan, None, tolerance), None, None
    choices = averagings(accuracy)
    averaging = next(choices)
    is_fixed = settings.degree is not None if averaging.projection else accuracy.is_fixed
    trajectory = follow(loop, plan, averaging, tolerance)
    error = 0.0 if averaging.rule.exact and not averaging.projection else None
    for finer in choices:
        better = follow(loop, plan, finer, tolerance)
        change = np.abs(better.at(times) - trajectory.at(times)).max(axis=0)
        size = np.abs(better.values).max(axis=(0, 1)) + 1e-300
        error = max(
            float(change[own].max() / size[own].max())
            for own in (loop.owner == law for law in range(len(loop.laws)))
        )
        if is_fixed:
            break
        trajectory, averaging = better, finer
        if error <= tolerance:
            break
    return trajectory, averaging.description, error


def _substituted(model: Model, rows: np.ndarray, trajectory: ControlTrajectory) -> Model:
    """Return the model with the trajectory's parabolas in place of the controls at `rows`.

    A parabola's coefficients are stepped forcings, and its variable is the share of the segment
    that has passed.
    """
    forcings: list[Forcing] = []

    def stepped(name: str, values: np.ndarray, rest: float) -> ca.SX:
        forcings.append(Forcing(ca.SX.sym(name), trajectory.edges[:-1], values, "step", rest))
        return forcings[-1].symbol

    counter = np.arange(trajectory.edges.size, dtype=float)
    forcings.append(Forcing(ca.SX.sym("segments passed"), trajectory.edges, counter, "linear", 0.0))
    share = forcings[0].symbol - stepped("whole segments", counter[:-1], 0.0)
    curves: dict[str, ca.SX] = {}
    for row, (first, middle, last) in zip(rows, trajectory.values.T, strict=True):
        control = model.controls[row]
        curve = stepped(f"{control.name} start", first, control.rest)
        if (first != middle).any() or (first != last).any():
            bend = 2 * (first - 2 * middle + last)
            slope = stepped(f"{control.name} slope", last - first - bend, 0.0)
            curve += share * (slope + share * stepped(f"{control.name} bend", bend, 0.0))
            low, high = min(control.low, control.rest), max(control.high, control.rest)
            curve = ca.fmin(ca.fmax(curve, low), high)
        curves[control.name] = curve
    return with_controls(model, curves, forcings)
