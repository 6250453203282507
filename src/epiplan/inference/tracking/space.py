"""This module states a problem's model and data as a state-space model.

A particle's rows are, in turn:

    fixed    the normal scores of the unknowns that do not change, under their priors
    levels   each drifting parameter, or its logarithm. The data fix this, and not the deviation,
             whatever the process's mean and std may be
    states   the compartments and the running totals
    sums     what has accrued so far to each report that is under way
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy

import casadi as ca
import numpy as np
from scipy.sparse import coo_array, csgraph

from epiplan.engine import column, depends, forcing_values
from epiplan.errors import InputError
from epiplan.inference.posterior import Posterior
from epiplan.inference.priors import Priors
from epiplan.inference.tracking.clouds import Coordinates
from epiplan.inference.tracking.filter import Collapse, Evidence
from epiplan.inference.tracking.schedule import ReportSchedule, check_rows, stops_of
from epiplan.inference.tracking.transition import Readout, Transition
from epiplan.inference.tracking.update import unrelated_normals
from epiplan.model import Model
from epiplan.observation.likelihood import Independent
from epiplan.observation.observed import label_of
from epiplan.observation.series import Observations
from epiplan.version import __version__

_IMPOSSIBLE = -25.0  # the log likelihood of a report that lies seven standard deviations out
_LARGEST_REVISION = 1e6  # standard deviations, which stands for a row that came or went


class EpidemicSpace:
    """This gives a particle filter the moves and the likelihood of a problem's posterior."""

    def __init__(
        self, posterior: Posterior, ahead: float = 0, times: np.ndarray | None = None
    ) -> None:
        """Lay out the state, and a schedule that reaches `ahead` past the last observation.

        Regions are given the same `times`, so that their paths can be joined.
        """
        check_rows(posterior)
        self.posterior, self.model, self.ahead = posterior, (model := posterior.model), ahead
        self.times = stops_of(posterior, ahead) if times is None else times
        self.schedule = ReportSchedule(posterior, ahead, self.times)
        self.transition = Transition(model, self.times)
        self.others = _other_priors(posterior)
        self.names = (*posterior.priors.names, *self.others.names)
        counts = [len(self.names), len(model.drifts), len(model.states), self.schedule.slots]
        edges = np.cumsum([0, *counts]).tolist()
        self.fixed, self.levels, self.states, self.sums = map(slice, edges, edges[1:])
        self.rows, self.is_whole = edges[-1], bool(model.chance)
        self.shared = [self.names.index(name) for name in posterior.shared]  # with other regions
        self.pools = [self.states.start + pool for pool in _pools(model)]
        self._others = [model.inputs.names.index(name) for name in self.others.names]

        deviations, steps = [], []
        for drift in model.drifts:
            location = ca.substitute(drift.level, drift.deviation, ca.SX(0))
            scale = ca.jacobian(drift.level, drift.deviation)
            deviations.append(ca.if_else(scale == 0, 0, (drift.deviation - location) / scale))
            steps.append(ca.log(scale**2 / drift.correlation_time + np.finfo(float).tiny))
        # The first reads a point that has each drift's level in the place of its deviation.
        self._deviations, self._step_sizes = Readout(model, deviations), Readout(model, steps)
        sizing = depends(column(steps), [model.input_symbols])
        # These fixed rows set how widely a process or a noise scatters.
        self.sizes = [
            row
            for row, name in enumerate(self.names)
            if name not in model.inputs.names or sizing[model.inputs.names.index(name)]
        ]
        self._read = [x.level for x in model.drifts] + [x.correlation_time for x in model.drifts]
        self._read += [model.outputs[label_of(x.spec)] for x in posterior.series]
        self._readout = Readout(model, self._read)
        self._initial = Readout(model, [state.initial for state in model.states])

    @property
    def last(self) -> int:
        """Return the step of the last observation."""
        return self.schedule.step_at(self.posterior.last_time)

    def known_at(self, origin: float) -> EpidemicSpace:
        """Return the same space with the data that were known at an earlier time."""
        then = copy(self)
        then.posterior = self.posterior.known_at(origin)
        check_rows(then.posterior)
        return then

    def forked(self) -> EpidemicSpace:
        """Return a copy for one thread, which keeps to itself any substeps that it must choose."""
        fork = copy(self)
        fork.transition = copy(self.transition)
        return fork

    def start(self, scores: np.ndarray) -> np.ndarray:
        """Return particles at the first time, from their fixed rows."""
        particles = np.zeros((self.rows, scores.shape[1]))
        particles[self.fixed] = scores
        point = np.concatenate([self.inputs(particles), particles[self.states]])
        for row, drift in zip(self.transition.rows, self.model.drifts, strict=True):
            if drift.first is not None:
                point[row] = drift.first
        states = particles[self.states] = self._initial(self.times[0], point)
        point[-len(states) :] = states
        particles[self.levels] = self._readout(self.times[0], point)[: len(self.model.drifts)]
        return particles

    def advance(
        self,
        step: int,
        particles: np.ndarray,
        generator: np.random.Generator,
        deviations: np.ndarray | None = None,
        inputs: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return new particles, moved on to time `step` with fresh random drift and events.

        If `deviations` are given, shaped (drifts, particles), the drifts move to those instead.
        `inputs` are as in `point`.
        """
        drifts, earlier, particles = len(self.model.drifts), max(step - 1, 0), particles.copy()
        point = self.point(earlier, particles, inputs)
        before = after = self._readout(self.times[earlier], point)
        if step:
            if deviations is None:
                shocks = unrelated_normals(particles[: self.sums.start], drifts, generator)
                deviations = self.transition.drifted(step, point, before[drifts:][:drifts], shocks)
            self.transition(step, point, deviations, generator)
            after = self._readout(self.times[step], point)
            particles[self.levels] = after[:drifts]
            particles[self.states] = point[self.model.inputs.dimension :]
        self.schedule.accrue(step, particles[self.sums], before[2 * drifts :], after[2 * drifts :])
        return particles

    def evidence(self, step: int) -> Evidence | None:
        """Return the evidence of the reports that are complete at this step, if there are any."""
        posterior = self.posterior
        if not (rows := list(self.schedule.rows(step, posterior.series))):
            return None
        slots = [self.sums.start + report.slot for report, _ in rows]

        def judge(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = self.values(particles)
            point = np.concatenate([self.inputs(particles, values), particles[self.states]])
            logs, levels = np.zeros(particles.shape[1]), list(posterior.levels(values))
            for (report, row), slot in zip(rows, slots, strict=True):
                likelihood, level = levels[report.series]
                assert isinstance(likelihood, Independent)
                expected = particles[slot] * likelihood.series.scales[row]
                logs += likelihood.row_log_likelihood(row, expected, level)
            # A report that no particle can come nearer to would otherwise pass unnoticed.
            if logs.max() < _IMPOSSIBLE and not np.ptp(particles[slots], axis=1).any():
                logs[:] = -np.inf
            sizes = self._step_sizes(self.times[step], point)
            return logs, np.where(np.isfinite(sizes), sizes, 0)

        noises = range(len(posterior.parameters), posterior.priors.size)
        return Evidence(judge, np.array([*noises, *slots]))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Let a filter run, and turn its collapse into an error that names the row."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Collapse as collapse:
            problem, series = self.posterior.problem, self.posterior.series
            when = problem.time.label(self.times[collapse.step])
            rows = " and ".join(
                f"{series[x.series].values[row]:g} in {series[x.series].name}"
                for x, row in self.schedule.rows(collapse.step, series)
            )
            raise InputError(
                f"{problem.place('data')}: the model cannot produce what was seen at {when}: "
                f"{rows}. Check that row, and `skip` it if it is wrong. Otherwise check "
                "`observes`, the units and the initial values, or widen the process's std."
                if rows
                else f"{problem.place('parameters')}: the model breaks down before {when} for "
                "nearly every value that the priors allow. Narrow them, or add log = true to a "
                "process."
            ) from None

    def onward(
        self,
        particles: np.ndarray,
        generator: np.random.Generator,
        deviations: Callable[[int], np.ndarray | None] = lambda step: None,
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each step after the last observation, with the particles moved on to it."""
        inputs = self.inputs(particles)
        for step in range(self.last + 1, self.times.size):
            with np.errstate(all="ignore"):
                particles = self.advance(step, particles, generator, deviations(step), inputs)
            yield step, particles

    def expected(
        self, clouds: Iterable[tuple[int, np.ndarray]], series: Sequence[Observations]
    ) -> list[np.ndarray]:
        """Return the expected reports of each series, from the particles at one step after another.

        Each is shaped (rows, particles), and has the rows that end at the first step or later. A
        row is NaN if the schedule has no such period.
        """
        found: list[np.ndarray] = []
        for step, particles in clouds:
            if not found:
                firsts = [np.sum(x.ends < self.times[step] - x.time.slack) for x in series]
                found = [
                    np.full((x.ends.size - first, particles.shape[1]), np.nan)
                    for x, first in zip(series, firsts, strict=True)
                ]
            for report, row in self.schedule.rows(step, series):
                amounts = particles[self.sums][report.slot] * series[report.series].scales[row]
                found[report.series][row - firsts[report.series]] = amounts
            if all(x.ends[-1] <= self.times[step] + x.time.slack for x in series):
                break
        return found

    def coordinates(self, particles: np.ndarray) -> Coordinates:
        """Return coordinates that keep the states positive, and each pool's total."""
        amounts = slice(self.states.start, None)
        return Coordinates.of(particles, amounts, self.pools, 1.0 if self.is_whole else 0.0)

    def values(self, particles: np.ndarray) -> np.ndarray:
        """Return the values of the posterior's unknowns, shaped (unknowns, particles)."""
        return self.posterior.priors.interpolated(particles[: self.posterior.priors.size])

    def inputs(self, particles: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return the model's inputs at the start, from the fixed rows or from their `values`."""
        inputs = self.posterior.inputs_at(self.values(particles) if values is None else values)
        if self._others:
            scores = particles[self.posterior.priors.size : self.fixed.stop]
            inputs[self._others] = self.others.interpolated(scores)
        return inputs

    def point(
        self, step: int, particles: np.ndarray, inputs: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the particles as a point of `transition.py`. Giving their `inputs` saves time."""
        inputs = self.inputs(particles) if inputs is None else inputs
        point = np.concatenate([inputs, particles[self.states]])
        point[self.transition.rows] = particles[self.levels]
        point[self.transition.rows] = self._deviations(self.times[step], point)
        return point

    def digests(self) -> np.ndarray:
        """Return a checksum for each step, of all that decides it apart from the rows' values."""
        model, posterior, times = self.model, self.posterior, self.times
        equations = column([*self._read, *(x for y in model.states for x in (y.initial, y.rate))])
        # Two priors whose values agree at all these scores differ by a chance of about 1 in 1,000.
        scores = np.random.default_rng(0).standard_normal((self.fixed.stop, 1000))
        drawn = np.vstack([self.values(scores), self.inputs(scores)])
        whole = (
            (__version__, posterior.problem.solver.seed, posterior.spec.draws, self.rows),
            (self.names, self.shared),
            ca.Function("model", ca.symvar(equations), [equations]).serialize(),
            (model.constant_values.tolist(), zlib.crc32(drawn.tobytes())),
            [(x.reverts, x.first) for x in model.drifts],
            [
                (x.name, x.spec.noise, x.spec.spread, x.spec.detection_limit)
                for x in posterior.series
            ],
        )
        parts = [
            [round(time, 9), *self.schedule.layout(k)] for k, time in enumerate(times.tolist())
        ]
        for forcing in model.forcings:
            edges = np.union1d(times, forcing.times.clip(times[0], times[-1]))
            middles = (edges[:-1] + edges[1:]) / 2
            pieces = zip(middles, forcing_values(forcing, middles, middles), strict=True)
            for step, piece in zip(np.searchsorted(times, middles), pieces, strict=True):
                parts[step].append("{:.9g} {:.9g}".format(*piece))
        start = zlib.crc32(repr(whole).encode())
        return np.array([zlib.crc32(repr(x).encode(), start) for x in parts])

    def readings(self) -> np.ndarray:
        """Return each row's value, scale, doubt and departure, shaped (steps, series, 4).

        The steps end with the last observation. Where a series has no row they are NaN.
        """
        found = np.full((self.last + 1, len(self.posterior.series), 4), np.nan)
        for k, x in enumerate(self.posterior.series):
            rows = [x.values, x.scales, np.sqrt(x.doubts), x.departures]
            found[np.searchsorted(self.times, x.ends - x.time.slack), k] = np.transpose(rows)
        return found

    def revisions(self, old: np.ndarray, particles: np.ndarray) -> np.ndarray:
        """Return how the rows differ from some `old` readings, shaped (steps, 4 * series).

        A row's value and its doubt are compared in standard deviations of its noise, which the
        particles estimate. Its scale and its departure are compared by their difference over their
        sum, so 0 of 10 tests is not 0 of 1,000, and a row that became suspect has 1.
        """
        new = self.readings()
        noise, levels = np.ones(new.shape[:2]), np.median(self.values(particles), axis=1)[:, None]
        for k, (likelihood, level) in enumerate(self.posterior.levels(levels)):
            assert isinstance(likelihood, Independent)
            means = likelihood.values.clip(1 if likelihood.noise.is_count else -np.inf)
            variances = likelihood.noise.variance(means, likelihood.parameter(level))
            noise[~np.isnan(new[:, k, 0]), k] = np.sqrt(variances[:, 0])
        (value, scale, doubt, departure), noise = new[: len(old)].T, noise[: len(old)].T
        old_value, old_scale, old_doubt, old_departure = old.T
        with np.errstate(all="ignore"):
            changes = [
                (value - old_value * (scale / old_scale)) / noise,
                (doubt - old_doubt) * value / noise,
                (scale - old_scale) / (scale + old_scale),
                (departure - old_departure) / (departure + old_departure),
            ]
        found = np.where(np.isnan(value) == np.isnan(old_value), np.nan_to_num(changes), np.inf)
        return np.concatenate(found).T.clip(-_LARGEST_REVISION, _LARGEST_REVISION)


def _other_priors(posterior: Posterior) -> Priors:
    """Return the prior of the inputs that shape the state but are not among the unknowns."""
    model = posterior.model
    shaping = [x for state in model.states for x in (state.initial, state.rate)]
    shaping += [x for drift in model.drifts for x in (drift.level, drift.correlation_time)]
    used = depends(column(shaping), [model.input_symbols])
    names = {x for x, is_used in zip(model.inputs.names, used, strict=True) if is_used}
    names -= {
        *posterior.parameters,
        *(f"{x.name}.deviation" for x in model.drifts if x.first is not None),
    }
    marginals = {name: law for name, law in model.inputs.marginals.items() if name in names}
    return Priors(marginals, model.inputs.draws if names & model.inputs.draws.keys() else {}, {})


def _pools(model: Model) -> list[np.ndarray]:
    """Return the sets of compartments that flows join. Those of [equations] are one set."""
    rows = {state.name: k for k, state in enumerate(model.states) if state.is_compartment}
    links = [(rows[x.source], rows[x.target]) for x in model.transfers if x.source and x.target]
    flowing = {end for x in model.transfers for end in (x.source, x.target)}
    rest = [k for name, k in rows.items() if name not in flowing]
    ends = np.array([*links, *((rest[0], k) for k in rest)], int).reshape(-1, 2).T
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(model.states),) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)
    return [pool for k in range(count) if (pool := np.flatnonzero(labels == k)).size > 1]
