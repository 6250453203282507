"""A problem's model and data as a state-space model.

A particle's rows are, in turn:

    fixed    the normal scores of the unknowns that do not change, under their priors
    levels   each drifting parameter, or its logarithm. The data fix this, and not the deviation,
             whatever the process's mean and std may be
    states   the compartments and the running totals
    sums     what has accrued so far to each report that is under way
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy

import casadi as ca
import numpy as np
from scipy.sparse import coo_array, csgraph

from epiplan.engine import Pointwise, column, depends
from epiplan.inference.posterior import Posterior
from epiplan.inference.priors import Priors
from epiplan.inference.tracking.coordinates import Coordinates
from epiplan.inference.tracking.filter import Evidence
from epiplan.inference.tracking.schedule import ReportSchedule, check_rows, stops_of
from epiplan.inference.tracking.transition import Readout, Transition
from epiplan.inference.tracking.update import unrelated_normals
from epiplan.model import Model
from epiplan.observation.likelihood import Independent
from epiplan.observation.observed import label_of
from epiplan.observation.series import Observations

_IMPOSSIBLE = -25.0  # a log likelihood


class EpidemicSpace:
    """The moves and the likelihood that a particle filter needs, for a problem's posterior."""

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
        self.rows, self.movable = edges[-1], self.fixed if model.chance else None
        self.shared = [self.names.index(name) for name in posterior.shared]  # with other regions
        self._pools = [self.states.start + pool for pool in _pools(model)]
        self._others = [model.inputs.names.index(name) for name in self.others.names]

        laws = []
        for drift in model.drifts:
            location = ca.substitute(drift.level, drift.deviation, ca.SX(0))
            laws += [location, ca.jacobian(drift.level, drift.deviation), drift.correlation_time]
        self._laws = Readout(model, laws)
        sizing = depends(column([*laws[1::3], *laws[2::3]]), [model.input_symbols])
        # The fixed rows that set how widely a process or a noise scatters.
        self.sizes = [
            row
            for row, name in enumerate(self.names)
            if name not in model.inputs.names or sizing[model.inputs.names.index(name)]
        ]
        self._observed = Readout(model, [model.outputs[label_of(x.spec)] for x in posterior.series])
        initial = column(state.initial for state in model.states)
        self._initial = Pointwise(model.input_symbols, model.constants, initial)

    @property
    def last(self) -> int:
        """The step of the last observation."""
        return self.schedule.step_at(self.posterior.last_time)

    def known_at(self, origin: float) -> EpidemicSpace:
        """Return the same space with the data that were known at an earlier time."""
        then = copy(self)
        then.posterior = self.posterior.known_at(origin)
        check_rows(then.posterior)
        return then

    def start(self, scores: np.ndarray) -> np.ndarray:
        """Return particles at the first time, from their fixed rows."""
        particles = np.zeros((self.rows, scores.shape[1]))
        particles[self.fixed] = scores
        inputs = self._fixed_inputs(particles)
        for row, drift in zip(self.transition.rows, self.model.drifts, strict=True):
            if drift.first is not None:
                inputs[row] = drift.first
        particles[self.states] = self._initial(inputs, self.model.constant_values)
        self._set_levels(0, inputs, particles)
        return particles

    def advance(
        self,
        step: int,
        particles: np.ndarray,
        generator: np.random.Generator,
        deviations: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return new particles, moved on to time `step` with fresh random drift and events.

        If `deviations` are given, shaped (drifts, particles), the drifts move to those instead.
        """
        times, particles = self.times, particles.copy()
        inputs, correlation_times = self._inputs(max(step - 1, 0), particles)
        before = after = self._observed(times[max(step - 1, 0)], inputs, particles[self.states])
        if step:
            if deviations is None:
                shocks = unrelated_normals(
                    particles[: self.sums.start], len(self.model.drifts), generator
                )
                deviations = self.transition.drifted(step, inputs, correlation_times, shocks)
            particles[self.states] = self.transition(
                step, inputs, particles[self.states], deviations, generator
            )
            self._set_levels(step, inputs, particles)
            after = self._observed(times[step], inputs, particles[self.states])
        self.schedule.accrue(step, particles[self.sums], before, after)
        return particles

    def evidence(self, step: int) -> Evidence | None:
        """Return the evidence of the reports that are complete at this step, if there are any."""
        posterior = self.posterior
        if not (rows := list(self.schedule.rows(step, posterior.series))):
            return None
        slots = [self.sums.start + report.slot for report, _ in rows]

        def judge(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = self.values(particles)
            inputs = self._fixed_inputs(particles, values)
            laws = self._laws(self.times[step], inputs, particles[self.states])
            # The size of a process's steps is std / sqrt(correlation time).
            sizes = np.log(laws[1::3] ** 2 / laws[2::3] + np.finfo(float).tiny)
            logs, levels = np.zeros(particles.shape[1]), list(posterior.levels(values))
            for (report, row), slot in zip(rows, slots, strict=True):
                likelihood, level = levels[report.series]
                assert isinstance(likelihood, Independent)
                expected = particles[slot] * likelihood.series.scales[row]
                logs += likelihood.row_log_likelihood(row, expected, level)
            # A report that no particle can come nearer to would otherwise pass unnoticed.
            if logs.max() < _IMPOSSIBLE and not np.ptp(particles[slots], axis=1).any():
                logs[:] = -np.inf
            return logs, np.nan_to_num(sizes)

        noises = range(len(self.posterior.parameters), self.posterior.priors.size)
        return Evidence(judge, np.array([*noises, *slots]))

    def impossible(self, step: int) -> str:
        """Return the message for a filter that collapsed at this step."""
        problem, series = self.posterior.problem, self.posterior.series
        when = problem.time.label(self.times[step])
        if not (reports := list(self.schedule.rows(step, series))):
            return (
                f"{problem.place('parameters')}: the model breaks down before {when} for nearly "
                "every value that the priors allow. Narrow them, or add log = true to a process."
            )
        rows = " and ".join(
            f"{series[x.series].values[row]:g} in {series[x.series].name}" for x, row in reports
        )
        return (
            f"{problem.place('data')}: the model cannot produce what was seen at {when}: {rows}. "
            "Check that row, and `skip` it if it is wrong. Otherwise check `observes`, the units "
            "and the initial values, or widen the process's std."
        )

    def onward(
        self,
        particles: np.ndarray,
        generator: np.random.Generator,
        deviations: Callable[[int], np.ndarray | None] = lambda step: None,
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each step after the last observation, with the particles moved on to it."""
        for step in range(self.last + 1, self.times.size):
            with np.errstate(all="ignore"):
                particles = self.advance(step, particles, generator, deviations(step))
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
        return Coordinates.of(
            particles,
            slice(self.states.start, None),
            self._pools,
            1.0 if self.model.chance else 0.0,
        )

    def values(self, particles: np.ndarray) -> np.ndarray:
        """Return the values of the posterior's unknowns, shaped (unknowns, particles)."""
        return self.posterior.priors.interpolated(particles[: self.posterior.priors.size])

    def inputs(self, step: int, particles: np.ndarray) -> np.ndarray:
        """Return all the model's inputs, with each drift's deviation as it is at this time."""
        return self._inputs(step, particles)[0]

    def _fixed_inputs(self, particles: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        inputs = self.posterior.inputs_at(self.values(particles) if values is None else values)
        scores = particles[self.posterior.priors.size : self.fixed.stop]
        if self._others:
            inputs[self._others] = self.others.interpolated(scores)
        return inputs

    def _inputs(self, step: int, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inputs = self._fixed_inputs(particles)
        laws = self._laws(self.times[step], inputs, particles[self.states])
        apart, scales = particles[self.levels] - laws[0::3], laws[1::3]
        inputs[self.transition.rows] = np.where(scales == 0, 0, apart / scales)
        return inputs, laws[2::3]

    def _set_levels(self, step: int, inputs: np.ndarray, particles: np.ndarray) -> None:
        laws = self._laws(self.times[step], inputs, particles[self.states])
        particles[self.levels] = laws[0::3] + laws[1::3] * inputs[self.transition.rows]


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
