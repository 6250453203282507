"""In Hermite-Simpson collocation, every state of every sample is an unknown of a sparse program.

On an interval of length h, with rates F, the defect that must vanish is

    x1 - x0 - h (F0 + 4 Fm + F1) / 6,    with Fm taken at (x0 + x1) / 2 + h (F0 - F1) / 8

(Hargraves and Paris, doi:10.2514/3.20223; the compressed form).

The collocation intervals are the substeps that error control chose. Each statistic, and each
output behind it, is an unknown too, tied to its definition by an equality.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse

from epiplan.engine import Ensemble, column, forcing_values, subdivide
from epiplan.engine.ode.system import BEFORE_ANY_PEAK
from epiplan.nlp.elements import Assembled, Repeated, Summand
from epiplan.nlp.feasibility import START_MARGIN, Relaxation, violation_weight
from epiplan.nlp.ipopt import Ipopt
from epiplan.nlp.problem import Iterate, Monitor, Start, point_of
from epiplan.planning.formulation.estimators import EstimatorDerivatives, Mean
from epiplan.planning.formulation.program import SampleAverage, TranscribedNlp
from epiplan.planning.transcription.solver import Transcription

_INSIDE = 0.01  # The start lies this far from the bounds, to which IPOPT would push it anyway.
_LEAST_SCALE = 0.05  # A scale is at least this share of the largest of its kind, so none is zero.
# A solve takes about so many bytes for each state at each point, for each pair of those, and for
# each pair of samples.
_STATE_BYTES = 3000
_BLOCK_BYTES = 600
_COUPLING_BYTES = 200


@dataclass(frozen=True)
class Collocation(Transcription):
    """In this transcription the states are unknowns too, and IPOPT solves for them."""

    name: str = "collocation"

    def memory(self, program: TranscribedNlp) -> float:
        size = program.integrator.system.states.numel()
        points = program.mesh.substeps.sum() * program.integrator.count
        coupled = sum(
            average.endpoints.size * np.count_nonzero(average.weights) ** 2
            for average in program.averages
            if not isinstance(average.estimator, Mean)
        )
        return float(
            points * size * (_STATE_BYTES + _BLOCK_BYTES * size) + _COUPLING_BYTES * coupled
        )

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        layout = _Layout(program, np.clip(point_of(start), _INSIDE, 1 - _INSIDE))
        layout.add_statistics()
        problem, read = layout.finish(rows, relaxation)
        found = Ipopt().solve(problem, np.concatenate(layout.start), monitor)
        count = program.variables.count
        return replace(
            found,
            point=found.point[:count],
            multipliers=read @ found.multipliers[layout.equalities :],
            bound_multipliers=found.bound_multipliers[:count] / layout.weight,
        )


def _magnitudes(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return a positive scale for each value, from its size and the largest along the axes."""
    sizes = np.abs(values)
    largest = sizes.max(axis=axes, keepdims=True)
    return np.where(largest > 0, sizes + _LEAST_SCALE * largest, 1.0)


class _Layout:
    """This lays out the unknowns, each in units of its size along the starting trajectory."""

    def __init__(self, program: TranscribedNlp, values: np.ndarray) -> None:
        self.program, self.values = program, values
        self.system, self.samples = program.integrator.system, program.integrator.samples
        self.start, self.equalities, self.weight = [values], 0, 1.0
        self.elements: list[Summand] = []
        mesh = program.mesh
        self.times = subdivide(mesh.edges, mesh.substeps)
        self.substeps = mesh.substeps.repeat(mesh.substeps)
        self.first = np.append(0, np.cumsum(mesh.substeps))
        fine = replace(mesh, edges=self.times, substeps=np.ones(self.times.size - 1, int))
        self.intervals, self.forcing_slopes = fine.interval, fine.forcing_slopes
        marks = Ensemble(self.system, fine, self.samples).states(program.variables.plan(values))
        states = np.concatenate([marks[:1], marks[1::2]]).transpose(0, 2, 1)
        states[0, :, states.shape[2] - self.system.peaks.numel() :] = BEFORE_ANY_PEAK
        # The first states are data. The peaks' first values would swamp any scale.
        self.state_scales = np.concatenate([0 * states[:1], _magnitudes(states[1:], (0, 1))])
        if program.galerkin:
            self.state_scales = program.galerkin.shared_scales(self.state_scales)
        self.state_shifts = np.concatenate([states[:1], 0 * states[1:]])
        places, self.defect_rows = self._unknowns(states[1:] / self.state_scales[1:])
        self.state_places = np.concatenate([np.full_like(places[:1], -1), places])
        self._describe_step()

    def _unknowns(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add unknowns and as many equalities, and return their places and rows."""
        offsets = np.arange(start.size).reshape(start.shape)
        places = sum(part.size for part in self.start) + offsets
        rows = 1 + self.equalities + offsets
        self.start.append(start.ravel())
        self.equalities += start.size
        return places, rows

    def _describe_step(self) -> None:
        system, variables = self.system, self.program.variables
        size, peaks = system.states.numel(), system.peaks.numel()
        scaled, scales, shifts = (ca.SX.sym(name, size, 2) for name in ("x", "scale", "shift"))
        chosen, base, span = (
            ca.SX.sym(name, variables.span.size) for name in ("v", "base", "span")
        )
        clocks = ca.SX.sym("clock", system.clock.numel(), 3)
        self._unknown_symbols = column([ca.vec(scaled), chosen])
        known = [ca.vec(scales), ca.vec(shifts), base, span, ca.vec(clocks), system.pace]
        self._data_symbols = column([*known, system.inputs, system.constants])

        def at(expression: ca.SX, states: ca.SX, moment: int) -> ca.SX:
            symbols = column([system.states, system.controls, system.clock])
            return ca.substitute(
                expression, symbols, column([states, base + span * chosen, clocks[:, moment]])
            )

        before, after = ca.horzsplit(scaled * scales + shifts)
        smooth, h = size - peaks, clocks[0, 2] - clocks[0, 0]
        opened = column([*before.elements()[:smooth], at(system.peaks, before, 0)])
        arriving = column(after.elements()[:smooth] + opened.elements()[smooth:])
        first, last = at(system.rate, before, 0), at(system.rate, after, 2)
        middle = at(system.rate, (before + after) / 2 + h / 8 * (first - last), 1)
        closing = at(system.closing, arriving, 2)
        closed = ca.substitute(closing, system.held, at(system.holds, before, 0))
        reached = (before + h / 6 * (first + 4 * middle + last)).elements()
        defects = (after - column([*reached[:smooth], closed])) / scales[:, 1]
        self._outputs = at(system.outputs, opened, 0), at(system.outputs, after, 2)

        steps = np.arange(self.times.size - 1)
        places, data = self._step_arguments(steps, np.arange(self.samples.shape[1]))
        symbols = (self._unknown_symbols, self._data_symbols, ca.cse(defects))
        self.elements.append(Repeated(symbols, places, data, self.defect_rows.reshape(-1, size)))

    def _step_arguments(
        self, steps: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the places and the data of each pair of a step and a node."""
        program, variables = self.program, self.program.variables
        step, node = np.repeat(steps, nodes.size), np.tile(nodes, steps.size)
        interval = self.intervals[step]
        begin, end = self.times[step], self.times[step + 1]
        middle = (begin + end) / 2
        clocks = [
            values
            for times in (begin, middle, end)
            for values in (
                times,
                *(forcing_values(s, times, middle) for s in program.system.forcings),
            )
        ]

        def ends(table: np.ndarray) -> list[np.ndarray]:
            return [table[step, node], table[step + 1, node]]

        data = [*ends(self.state_scales), *ends(self.state_shifts), variables.base[interval]]
        data += [np.tile(variables.span, (step.size, 1)), *clocks]
        data += [end - begin, self.forcing_slopes.T[step], self.samples.T[node]]
        # Each substep reads the peaks, and their rounding grows as the root of the readings.
        constants = np.tile(program.system.constant_values, (step.size, 1))
        widths = constants[:, constants.shape[1] - program.system.peaks.numel() :]
        widths /= np.sqrt(self.substeps[step, None])
        data.append(constants)
        places = np.column_stack([*ends(self.state_places), variables.columns[interval]])
        return places, np.column_stack(data)

    def add_statistics(self) -> None:
        outputs = self.program.outputs(self.values)
        self.statistic_places, self.statistic_scales = [], []
        for average in self.program.averages:
            if not average.endpoints.size:
                continue
            estimates = average.estimate(outputs)
            scales = _magnitudes(estimates, (0,))
            places, rows = self._unknowns(estimates / scales)
            self.statistic_places.append(places)
            self.statistic_scales.append(scales)
            self._subtract(places, rows, average.offset / scales)
            nodes = np.flatnonzero(average.weights)
            if isinstance(average.estimator, Mean):
                factors = average.weights[nodes] / scales[:, None]
                self._add_outputs(
                    average, nodes, np.broadcast_to(rows[:, None], factors.shape), factors
                )
                continue
            y = outputs[average.endpoints, average.output][:, nodes]
            y_scales = _magnitudes(y, (0, 1))
            y_places, y_rows = self._unknowns(y / y_scales)
            self._subtract(y_places, y_rows, np.zeros(y.shape))
            self._add_outputs(average, nodes, y_rows, 1 / y_scales)
            self.elements.append(_Estimate(average, nodes, y_places, y_scales, rows, scales))

    def _subtract(self, places: np.ndarray, rows: np.ndarray, constants: np.ndarray) -> None:
        unknown, constant = ca.SX.sym("unknown"), ca.SX.sym("constant")
        tables = (part.reshape(-1, 1) for part in (places, constants, rows))
        self.elements.append(Repeated((unknown, constant, constant - unknown), *tables))

    def _add_outputs(
        self, average: SampleAverage, nodes: np.ndarray, rows: np.ndarray, factors: np.ndarray
    ) -> None:
        marks = self.program.mesh.endpoint_marks[average.endpoints]
        # Under Galerkin there is one trajectory, and an output at a node is a sum over its modes.
        galerkin, lanes, modes = self.program.galerkin, nodes, np.ones((nodes.size, 1))
        if galerkin:
            lanes, modes = 0 * nodes, galerkin.basis.evaluate(self.program.samples[:, nodes]).T
        size = modes.shape[1]
        factor = ca.SX.sym("factor", size)
        for side, outputs in enumerate(self._outputs):
            here = marks % 2 == side
            if here.any():
                places, data = self._step_arguments(
                    self.first[marks[here] // 2 + side] - side, lanes
                )
                result = ca.dot(factor, ca.vertsplit(outputs, size)[average.output])
                symbols = (self._unknown_symbols, ca.vertcat(self._data_symbols, factor), result)
                data = np.column_stack([data, (factors[here, :, None] * modes).reshape(-1, size)])
                self.elements.append(Repeated(symbols, places, data, rows[here].reshape(-1, 1)))

    def finish(
        self, rows: np.ndarray, relaxation: Relaxation | None
    ) -> tuple[Assembled, sparse.csr_array]:
        """Return the NLP, and the matrix that turns its last multipliers into those of `rows`."""
        program = self.program
        functions, count = program.functions, program.variables.count
        scales = np.concatenate([*self.statistic_scales, np.ones(count)])
        places = np.concatenate([*self.statistic_places, np.arange(count)])
        unknowns = ca.SX.sym("variable", scales.size)
        results = functions.function(unknowns * scales, functions.parameters) / program.scales
        order, signs, equality = np.arange(rows.size), np.ones(rows.size), functions.equality[rows]
        size = sum(part.size for part in self.start)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[:count], upper[:count] = 0, 1
        if relaxation is None:
            results = results[np.append(0, rows + 1).tolist()]
        else:
            order, signs = relaxation.rows(equality)
            relaxed, violation = relaxation.relaxed[order], ca.SX.sym("violation")
            equality, self.weight = equality[order] & ~relaxed, violation_weight(count)
            kept = results[(rows[order] + 1).tolist()] * signs - violation * ca.DM(1.0 * relaxed)
            results = ca.vertcat(self.weight * violation, kept)
            unknowns = ca.vertcat(unknowns, violation)
            worst = program.excess(program.evaluate(self.values)).max(initial=0)
            self.start.append(np.array([worst + START_MARGIN]))
            places = np.append(places, size)
            lower, upper = np.append(lower, relaxation.enough), np.append(upper, np.inf)
        targets = np.append(0, 1 + self.equalities + np.arange(order.size))
        tables = (part[None] for part in (places, program.parameters, targets))
        self.elements.append(Repeated((unknowns, functions.parameters, results), *tables))
        equality = np.append(np.ones(self.equalities, bool), equality)
        shape = (rows.size, order.size)
        read = sparse.csr_array((signs / self.weight, (order, np.arange(order.size))), shape)
        return Assembled(self.elements, lower, upper, equality), read


class _Estimate:
    """This element gives a statistic of the outputs at each of its endpoints."""

    def __init__(
        self,
        average: SampleAverage,
        nodes: np.ndarray,
        places: np.ndarray,
        y_scales: np.ndarray,
        rows: np.ndarray,
        scales: np.ndarray,
    ) -> None:
        self._average, self._weights = average, average.weights[nodes]
        self._places, self._y_scales, self.rows, self._scales = places, y_scales, rows, scales
        self._upper = np.triu_indices(nodes.size)
        self.jacobian_pattern = np.repeat(rows, nodes.size), places.ravel()
        self.hessian_pattern = places[:, self._upper[0]].ravel(), places[:, self._upper[1]].ravel()

    def _arguments(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return point[self._places] * self._y_scales, self._weights, self._average.bandwidth

    def _local(self, point: np.ndarray) -> EstimatorDerivatives:
        return self._average.estimator.derivatives(*self._arguments(point))

    def values(self, point: np.ndarray) -> np.ndarray:
        return self._average.estimator.value(*self._arguments(point)) / self._scales

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        local = self._local(point)
        gradient = np.einsum("sr,srn->sn", local.gradient, local.basis)
        return (gradient * self._y_scales / self._scales[:, None]).ravel()

    def hessian(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        local, (i, j) = self._local(point), self._upper
        entries = np.zeros((self.rows.size, i.size))
        if local.core is not None:
            entries += (local.basis.transpose(0, 2, 1) @ local.core @ local.basis)[:, i, j]
        if local.diagonal is not None:
            entries[:, i == j] += local.diagonal
        factors = (weights[self.rows] / self._scales)[:, None]
        return (entries * factors * self._y_scales[:, i] * self._y_scales[:, j]).ravel()
