"""A fit with drifting parameters: their paths, R(t), the fixed parameters and the warnings."""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from epiplan.analysis.infection import Undefined
from epiplan.analysis.reproduction import reproduction_along
from epiplan.engine import column, depends
from epiplan.expressions import listed
from epiplan.inference.estimates import estimates
from epiplan.inference.predictive import compared
from epiplan.inference.sampling.metropolis import Sample, Stop
from epiplan.inference.tracking.follow import FILTERS, GOOD_RHAT, Followed, onward
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.transition import Readout
from epiplan.inference.trajectories import bands, reported_outputs
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.fits import Sampling, Today, Tracking
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.problem import Element

_SURPRISING = 5.0  # standard deviations of the filter's own forecast


class Tracked:
    """The paths that a filter found, carried on at random to the end of [time]."""

    def __init__(
        self, space: EpidemicSpace, followed: Followed, generator: np.random.Generator
    ) -> None:
        self.space, self.followed, self.generator = space, followed, generator
        self.posterior, self.model = space.posterior, space.model
        later = (particles for _, particles in onward(space, followed.paths[-1], generator))
        paths = np.array([*followed.paths, *later])
        self.paths = paths[..., np.isfinite(paths).all(axis=(0, 1))]
        # Inputs that bear on no state keep their own distributions.
        self.carried = {*space.names, *(f"{drift.name}.deviation" for drift in self.model.drifts)}
        self._idle = [k for k, x in enumerate(self.model.inputs.names) if x not in self.carried]
        self._drawn = self.model.inputs.sample(followed.last.shape[1], generator)[self._idle]

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the inputs and of the states, for a problem that begins then."""
        step, draws = self.space.schedule.step_at(time), self.posterior.spec.draws
        particles = self.followed.last if step == self.space.schedule.last else self.paths[step]
        return self._inputs(step, particles[:, :draws]), particles[self.space.states, :draws]

    def findings(self) -> Findings:
        space, followed, posterior = self.space, self.followed, self.posterior
        priors, last = posterior.priors, space.schedule.last
        points = priors.from_scores(followed.last[: priors.size, : posterior.spec.draws])
        ess = followed.ess.clip(max=points.shape[1])
        sample = Sample(points, followed.rhat, ess, last, followed.evaluations, followed.stopped)
        findings = Findings(warnings=list(self._warnings()))
        findings.add(self._predictive())
        findings.add(estimates(posterior, np.median(points, axis=1, keepdims=True), sample))

        inputs = np.array([self._inputs(k, x) for k, x in enumerate(self.paths)])
        peaks = column(peak.symbol for peak in self.model.peaks)
        outputs = reported_outputs(posterior)
        outputs = {k: x for k, x in outputs.items() if not depends(x, [peaks]).any()}
        drifting = {drift.name.variable for drift in self.model.drifts}
        parameters = {
            k: x for k, x in self.model.parameters.items() if Element.of(k).variable in drifting
        }
        findings.tables["trajectories"] = self._bands(outputs, inputs)
        findings.tables["tracking"] = table = self._bands(parameters, inputs)
        today = {x: _today(table, table["variable"] == x, space.times[last]) for x in parameters}
        try:
            table = reproduction_along(
                self.model, space.times, self.paths[:, space.states], inputs, last
            )
            findings.tables["reproduction"], now = table, _today(table, True, space.times[last])
        except Undefined:
            now = None
        tracking = Tracking(
            parameters=today,
            R=now,
            particles=followed.particles,
            mended=int((followed.parts > 1.5).sum()),
            surprises=tuple(space.times[self._surprising()].tolist()),
        )
        sampler = Sampling(
            method="regularised particle filter and smoother",
            converged=followed.stopped is Stop.CONVERGED,
            stopped=followed.stopped.value,
            draws=points.shape[1],
            chains=FILTERS,
            steps=last,
            evaluations=followed.evaluations,
            ess=float(ess.min()),
            rhat=float(followed.rhat.max()),
            starts=FILTERS,
        )
        numerics = Numerics(integrator=space.transition.integrator, band_samples=inputs.shape[2])
        findings.add(Outcome(tracking=tracking, sampler=sampler, numerics=numerics))
        return findings

    def _inputs(self, step: int, particles: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs = self.space.inputs(step, particles)
        inputs[self._idle] = self._drawn[:, : particles.shape[1]]
        return inputs

    def _bands(self, expressions: dict[str, ca.SX], inputs: np.ndarray) -> Table:
        space, read = self.space, Readout(self.model, list(expressions.values()))
        steps = np.flatnonzero(space.times >= self.posterior.problem.time.start)
        values = np.array(
            [read(space.times[k], inputs[k], self.paths[k, space.states]) for k in steps]
        )
        return bands(self.model, list(expressions), space.times[steps], values)

    def _predictive(self) -> Findings:
        space, schedule = self.space, self.space.schedule
        reports = [x for step in range(schedule.last + 1) for x in schedule.observed(step)]
        reports.sort(key=lambda report: (report.series, report.row))
        expected = np.array([self.paths[x.last, space.sums][x.slot] for x in reports])
        fitted, values = np.median(expected, axis=1), space.values(self.paths[0])
        return compared(self.posterior, fitted, expected, values, self.generator)

    def _surprising(self) -> np.ndarray:
        return np.flatnonzero(self.followed.surprises > _SURPRISING)

    def _warnings(self) -> Iterator[str]:
        space, followed, label = self.space, self.followed, self.posterior.problem.time.label
        if followed.stopped is not Stop.CONVERGED:
            names = [*(x.name for x in self.model.drifts), *(x.name for x in self.model.states)]
            worst = [*space.names, *names][followed.rhat.argmax()]
            limit = "solver.time_limit" if followed.stopped is Stop.TIME_LIMIT else "its budget"
            yield (
                f"The filter reached {limit} before it converged: {FILTERS} runs of "
                f"{followed.particles:,} particles disagree on {worst} (R-hat "
                f"{followed.rhat.max():.3f}; good is under {GOOD_RHAT}). The intervals are "
                "unreliable. Narrow the priors, or estimate fewer parameters."
            )
        if (steps := self._surprising()).size:
            yield (
                f"The data at {listed([label(x) for x in space.times[steps]], most=5)} lay up to "
                f"{followed.surprises.max():.0f} standard deviations from the filter's forecast. "
                "It would have collapsed, and was led there in small steps, so the paths near "
                "those times are rough. Look for a wrong row or a sudden change, or widen the "
                "process's std or the noise."
            )


def _today(table: Table, rows: np.ndarray | bool, time: float) -> Today:
    (row,) = np.flatnonzero(rows & (table["time"] == time))
    median, low, high = (float(table[key][row]) for key in ("q50", "q025", "q975"))
    return Today(value=median, interval=(low, high))
