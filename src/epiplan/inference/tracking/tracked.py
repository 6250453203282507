"""A fit by particle filter: the paths of the parameters that drift, R(t), and those that do not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.analysis.reproduction import effective_along
from epiplan.engine import column, depends
from epiplan.expressions import listed
from epiplan.inference.estimates import estimates
from epiplan.inference.fit import Fit, PathDraws
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import PredictiveCheck, compare
from epiplan.inference.sampling.metropolis import Sample, Stopped
from epiplan.inference.tracking.follow import (
    FILTERS,
    Followed,
    expected_ahead,
    follow,
    onward,
)
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.transition import Readout
from epiplan.model import State
from epiplan.outcomes.findings import Findings, Progress, Table, attempt
from epiplan.outcomes.fits import Sampling, Tracking
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.reproduction import PartNumber
from epiplan.problem import Element

# In standard deviations of the filter's own forecast. A right model goes past it once in a million.
_SURPRISING = 5.0
_FUTURES = 4000  # at least, so that 40 lie beyond each of the outer quantiles of a forecast


def tracked_fit(
    posterior: Posterior,
    ahead: float,
    generator: np.random.Generator,
    progress: Progress,
    deadline: float,
    *,
    only_forecast: bool,
) -> TrackedFit:
    """Follow the data with more and more particles, until the filters agree or time is up."""
    space = EpidemicSpace(posterior, ahead)
    draws = posterior.spec.draws
    followed = follow(space, draws, generator, progress, deadline, only_forecast=only_forecast)
    return TrackedFit(posterior, ahead, generator, space, followed)


class TrackedFit(Fit):
    """The particles at the last observation, and the smoothed paths that lead to some of them."""

    def __init__(
        self,
        posterior: Posterior,
        ahead: float,
        generator: np.random.Generator,
        space: EpidemicSpace,
        followed: Followed,
    ) -> None:
        super().__init__(posterior, ahead, generator)
        self.space, self.followed = space, followed
        self._carried = {*space.names, *(f"{drift.name}.deviation" for drift in self.model.drifts)}
        # Inputs that bear on no state keep their own distributions.
        self._idle = [k for k, x in enumerate(self.model.inputs.names) if x not in self._carried]
        self._drawn = self.model.inputs.sample(followed.last.shape[1], generator)[self._idle]
        # Each use has a stream of its own, so that a forecast is the same whatever else is asked.
        self._for_paths, self._for_replicas = generator.spawn(2)

    @cached_property
    def paths(self) -> np.ndarray:
        """The paths, carried on at random past the data, shaped (times, rows, paths)."""
        later = (x for _, x in onward(self.space, self.followed.paths[-1], self._for_paths))
        paths = np.array([*self.followed.paths, *later])
        return paths[..., np.isfinite(paths).all(axis=(0, 1))]

    @property
    def sampling(self) -> Sampling:
        followed, draws = self.followed, self.posterior.spec.draws
        return Sampling(
            method="regularised particle filter and smoother",
            converged=followed.stopped is Stopped.CONVERGED,
            stopped=followed.stopped.value,
            draws=draws,
            chains=FILTERS,
            steps=self.space.schedule.last,
            evaluations=followed.evaluations,
            ess=min(float(followed.agreement.ess.min()), draws),
            rhat=float(followed.agreement.rhat.max()),
            starts=FILTERS,
        )

    def along(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        space, followed, model = self.space, self.followed, self.model
        steps, read = [space.schedule.step_at(time) for time in times], self._reader(expressions)
        reads_peaks = depends(column(expressions), [column(x.symbol for x in model.peaks)]).any()
        if reads_peaks or {*steps} != {space.schedule.last}:
            clouds = [(self._path_inputs[step], self._path_states[step]) for step in steps]
        else:  # there are more of these than of paths
            last = followed.last[:, : self.posterior.spec.draws]
            states = np.vstack([last[space.states], np.zeros((len(model.peaks), last.shape[1]))])
            clouds = [(self._inputs(steps[0], last), states)] * len(steps)
        values = np.array([read(space.times[k], *x) for k, x in zip(steps, clouds, strict=True)])
        drawn = zip(model.inputs.names, clouds[-1][0], strict=True)
        kept = {*self._carried, *model.inputs.draw_names}
        # The variance of a mean is that of all the particles, and that of choosing some of them.
        variance = (
            1 / followed.agreement.effective + 1 / values.shape[2] - 1 / followed.last.shape[1]
        )
        return PathDraws(values, {name: x for name, x in drawn if name in kept}, 1 / variance)

    def findings(self) -> Findings:
        space, followed, posterior = self.space, self.followed, self.posterior
        priors, last, agreement = posterior.priors, space.schedule.last, followed.agreement
        points = priors.from_scores(followed.last[: priors.size, : posterior.spec.draws])
        ess = agreement.ess.clip(max=points.shape[1])
        sample = Sample(points, agreement.rhat, ess, last, followed.evaluations, followed.stopped)
        findings = estimates(posterior, np.median(points, axis=1, keepdims=True), sample)

        drifting = {drift.name.variable for drift in self.model.drifts}
        parameters = {
            k: x for k, x in self.model.parameters.items() if Element.of(k).variable in drifting
        }
        findings.tables["trajectories"] = self._table(posterior.outputs)
        findings.tables["tracking"] = table = self._table(parameters)
        today = {x: _today(table, table["variable"] == x, space.times[last]) for x in parameters}
        surprises = np.flatnonzero(followed.surprises > _SURPRISING)
        if (earlier := surprises[surprises < last]).size:
            findings.warnings.append(
                self._surprise(earlier, "the paths near those times are rough")
            )
        tracking = Tracking(
            parameters=today,
            particles=followed.particles,
            mended=int((followed.parts > 1.5).sum()),
            surprises=tuple(space.times[surprises].tolist()),
        )
        numerics = Numerics(
            integrator=space.transition.integrator, band_samples=self.paths.shape[2]
        )
        findings.add(Outcome(tracking=tracking, numerics=numerics))
        findings.add(attempt("the reproduction number", lambda: self._reproduction(tracking)))
        return findings

    def _reproduction(self, tracking: Tracking) -> Findings:
        """Return the tables of R(t), and `tracking` with today's value."""
        space, shown = self.space, slice(self._shown[-1] + 1)
        along = space.times[shown], self.paths[shown, space.states], self._path_inputs[shown]
        tables, now = effective_along(self.model, *along, space.schedule.last)
        return Findings(tables=tables, outcome=Outcome(tracking=replace(tracking, R=now)))

    @cached_property
    def comparison(self) -> PredictiveCheck:
        space, schedule, paths = self.space, self.space.schedule, self.followed.paths
        paths = paths[..., np.isfinite(paths).all(axis=(0, 1))]
        reports = [x for step in range(schedule.last + 1) for x in schedule.observed(step)]
        reports.sort(key=lambda report: (report.series, report.row))
        expected = np.array([paths[x.last, space.sums][x.slot] for x in reports])
        fitted, values = np.median(expected, axis=1), space.values(paths[0])
        return compare(self.posterior, fitted, expected, values, self._for_replicas)

    def _faults(self) -> list[str]:
        followed, last, faults = self.followed, self.space.schedule.last, []
        if followed.stopped is not Stopped.CONVERGED:
            names = [*self.space.names, *(x.name for x in self.model.drifts)]
            names += [x.name for x in self.model.states]
            agreement, row = followed.agreement, followed.agreement.shortfalls.argmax()
            worst = "the next reports" if followed.only_forecast else names[row]
            faults.append(
                f"The filter reached {followed.stopped.limit} before it converged: {FILTERS} runs "
                f"of {followed.particles:,} particles agree least on {worst} (R-hat "
                f"{agreement.rhat[row]:.3f}; good is under {agreement.good[row]}), and are worth "
                f"{agreement.effective:,.0f} draws. {followed.stopped.advice}"
            )
        if followed.surprises[last] > _SURPRISING:
            faults.append(self._surprise(np.array([last]), "the state at that time is unreliable"))
        return faults

    def _surprise(self, steps: np.ndarray, consequence: str) -> str:
        dates = [self.posterior.problem.time.label(x) for x in self.space.times[steps]]
        return (
            f"The data at {listed(dates, most=5)} lay up to "
            f"{self.followed.surprises[steps].max():.0f} standard deviations from the filter's "
            f"forecast. It would have collapsed, and was led there in small steps, so "
            f"{consequence}. Look for a wrong row or a sudden change, or widen the process's std "
            "or the noise."
        )

    def _expected_ahead(self) -> tuple[np.ndarray, list[np.ndarray]]:
        space, count = self.space, max(self.posterior.spec.draws, _FUTURES)
        particles = self.followed.last.take(np.arange(count), axis=1, mode="wrap")
        return space.values(particles), expected_ahead(space, particles, self.generator)

    def _inputs(self, step: int, particles: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs = self.space.inputs(step, particles)
        inputs[self._idle] = self._drawn[:, : particles.shape[1]]
        return inputs

    @cached_property
    def _path_inputs(self) -> np.ndarray:
        """The model's inputs along the paths, shaped (times, inputs, paths)."""
        return np.array([self._inputs(step, x) for step, x in enumerate(self.paths)])

    def _reader(self, expressions: Sequence[ca.SX]) -> Readout:
        """Return a readout whose states are followed by the peaks so far."""
        model = self.model
        peaks = (State(Element(x.name), x.symbol, ca.SX(0), ca.SX(0), False) for x in model.peaks)
        return Readout(replace(model, states=(*model.states, *peaks)), expressions)

    @cached_property
    def _path_states(self) -> np.ndarray:
        """The states and then each peak so far along the paths, shaped (times, rows, paths)."""
        peaks = self.model.peaks
        states = np.pad(self.paths[:, self.space.states], [(0, 0), (0, len(peaks)), (0, 0)])
        for row, peak in enumerate(peaks, len(self.model.states)):  # inner ones come first
            values = map(self._reader([peak.argument]), self.space.times, self._path_inputs, states)
            states[:, row] = np.maximum.accumulate([x[0] for x in values])
        return states

    @cached_property
    def _shown(self) -> np.ndarray:
        """The steps that lie within [time]."""
        span, times = self.posterior.problem.time, self.space.times
        return np.flatnonzero((times >= span.start) & (times <= span.last + span.slack))

    def _table(self, expressions: dict[str, ca.SX]) -> Table:
        read = self._reader(list(expressions.values()))
        times, inputs, states = self.space.times, self._path_inputs, self._path_states
        values = np.array([read(times[k], inputs[k], states[k]) for k in self._shown])
        return self._bands(list(expressions), times[self._shown], values)


def _today(table: Table, rows: np.ndarray, time: float) -> PartNumber:
    (row,) = np.flatnonzero(rows & (table["time"] == time))
    median, low, high = (float(table[key][row]) for key in ("q50", "q025", "q975"))
    return PartNumber(value=median, interval=(low, high))
