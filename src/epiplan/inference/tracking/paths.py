"""This module reads a fit from draws of whole paths, which one filter or many have found."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.inference.fit import Fit, PathDraws
from epiplan.inference.tracking.transition import Readout
from epiplan.model import State
from epiplan.model.processes import path_column
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.fits import Tracking
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.reproduction import PartNumber
from epiplan.problem import Element


@dataclass(frozen=True, eq=False)
class Paths:
    """These are joint draws of a model's inputs and states, as points of `transition.py`."""

    times: np.ndarray
    last: int  # the step of the last observation
    whole: np.ndarray  # smoothed, and then at random, shaped (times, rows, paths)
    ends: np.ndarray  # at the last observation, shaped (1, rows, draws). There are more of these
    # From the last observation on, as the record corrects them, shaped (steps, rows, draws). The
    # first draws go on from `whole`, and the others from the particles. It may have no steps.
    ahead: np.ndarray
    knots: np.ndarray  # the steps between which each deviation there runs along a line
    carried: frozenset[str]  # the inputs that the data or the states depend on
    variance: float  # of a mean, from the filter's own error, as a share of a draw's


class FilteredFit(Fit):
    """A filtered fit reads all that it is asked from its `paths`."""

    @cached_property
    @abstractmethod
    def paths(self) -> Paths:
        """Return the draws of the inputs and the states."""

    def along(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        steps = self._steps(times)
        if self._reads_peaks(expressions) or {*steps} != {self.paths.last}:
            return self._drawn(expressions, steps, [self._with_peaks[step] for step in steps])
        return self._drawn(expressions, steps, [self.paths.ends[0]] * len(steps))

    def onward(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        paths, steps, count = self.paths, self._steps(times), self.paths.whole.shape[2]
        if not 0 <= steps[-1] - paths.last < len(paths.ahead) - 1:
            return self.along(expressions, times)
        needs_past = self._reads_peaks(expressions) or steps[0] < paths.last
        if needs_past:
            ahead, clouds = paths.ahead[..., :count], self._with_peaks[steps]
        else:
            ahead = paths.ahead[..., count:]
            clouds = np.empty((len(steps), *ahead.shape[1:]))
        for cloud, step in zip(clouds, steps, strict=True):
            if step >= paths.last:
                cloud[: ahead.shape[1]] = ahead[step - paths.last]
        draws = self._drawn(expressions, steps, clouds)
        for drift in self.model.drifts:
            row = self.model.inputs.names.index(f"{drift.name}.deviation")
            del draws.inputs[f"{drift.name}.deviation"]
            for step in np.union1d(steps[-1], paths.knots[paths.knots > steps[-1]]).tolist():
                name = path_column(drift.name, float(paths.times[step]))
                draws.inputs[name] = ahead[step - paths.last, row]
        return replace(draws, is_corrected=True)

    def tracked(self, tracking: Tracking, integrator: str) -> Findings:
        """Return the tables of the epidemic and its drifts, and `tracking` with today's values."""
        drifting = {drift.name.variable for drift in self.model.drifts}
        parameters = {
            k: x for k, x in self.model.parameters.items() if Element.of(k).variable in drifting
        }
        table, now = self._table(parameters), self.paths.times[self.paths.last]
        today = {
            str(table["variable"][row]): PartNumber(
                value=float(table["q50"][row]),
                interval=(float(table["q025"][row]), float(table["q975"][row])),
            )
            for row in np.flatnonzero(table["time"] == now)
        }
        numerics = Numerics(integrator=integrator, band_samples=self.paths.whole.shape[2])
        return Findings(
            tables={"trajectories": self._table(self.posterior.outputs), "tracking": table},
            outcome=Outcome(tracking=replace(tracking, parameters=today), numerics=numerics),
        )

    @cached_property
    def shown(self) -> np.ndarray:
        """Return the steps that lie within [time]."""
        span, times = self.posterior.problem.time, self.paths.times
        return np.flatnonzero((times >= span.start) & (times <= span.last + span.slack))

    def _steps(self, times: Sequence[float]) -> list[int]:
        slack = self.posterior.problem.time.slack
        return np.searchsorted(self.paths.times, np.array(times) - slack).tolist()

    def _reads_peaks(self, expressions: Sequence[ca.SX]) -> bool:
        peaks = column(x.symbol for x in self.model.peaks)
        return bool(depends(column(expressions), [peaks]).any())

    def _drawn(
        self,
        expressions: Sequence[ca.SX],
        steps: list[int],
        clouds: Sequence[np.ndarray] | np.ndarray,
    ) -> PathDraws:
        read, inputs = self._reader(expressions), self.model.inputs
        values = np.array([self._read(read, *pair) for pair in zip(steps, clouds, strict=True)])
        kept = {*self.paths.carried, *inputs.draw_names}
        drawn = {name: x for name, x in zip(inputs.names, clouds[-1], strict=False) if name in kept}
        # To the filter's own error is added that of choosing some of its particles.
        return PathDraws(values, drawn, 1 / (self.paths.variance + 1 / values.shape[2]))

    def _reader(self, expressions: Sequence[ca.SX]) -> Readout:
        """Return a readout whose states are followed by the peaks so far."""
        model = self.model
        peaks = (State(Element(x.name), x.symbol, ca.SX(0), ca.SX(0), False) for x in model.peaks)
        return Readout(replace(model, states=(*model.states, *peaks)), expressions)

    def _read(self, read: Readout, step: int, cloud: np.ndarray) -> np.ndarray:
        """Return a readout's values. A cloud that has no peaks gives 0 for them."""
        if lacking := self.model.inputs.dimension + len(self.model.carried) - len(cloud):
            cloud = np.concatenate([cloud, np.zeros((lacking, cloud.shape[1]))])
        return read(self.paths.times[step], cloud)

    @cached_property
    def _with_peaks(self) -> np.ndarray:
        """Return the whole paths with each peak so far as a further row."""
        paths = self.paths.whole
        for peak in self.model.peaks:  # inner ones come first
            read = self._reader([peak.argument])
            values = [self._read(read, step, cloud) for step, cloud in enumerate(paths)]
            paths = np.concatenate([paths, np.maximum.accumulate(values)], axis=1)
        return paths

    def _table(self, expressions: dict[str, ca.SX]) -> Table:
        read = self._reader(list(expressions.values()))
        values = np.array([self._read(read, k, self._with_peaks[k]) for k in self.shown])
        return self._bands(list(expressions), self.paths.times[self.shown], values)
