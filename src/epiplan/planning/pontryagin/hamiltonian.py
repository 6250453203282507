"""One pass back in time gives the costates, and the Hamiltonian's derivatives by the controls.

Running costs are states, so for x' = F(x, u) the Hamiltonian is H = p . F, and

    p' = -dH/dx,    p(t-) = p(t+) + dL/dx(t) wherever the Lagrangian L reads the state,
    dL/du_k = the integral of dH/du over the period of u_k, plus L's own derivative by u_k.

With uncertainty each sample has its own p, and H is their sum. The costates are those of the
Runge-Kutta scheme, so the derivatives are exact for the transcribed problem (Hager, "Runge-Kutta
methods in optimal control and the transformed adjoint system", doi:10.1007/s002110000178).
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.engine.numeric import call
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.simulation.galerkin.propagation import GalerkinEnsemble

# One evaluation at the marks holds at most so many values at once, which take 16 MB.
_CHUNK = 2_000_000


class Hamiltonian:
    """This is the Hamiltonian of the unscaled program under one plan.

    Its `weights` are 1 for the cost, and then the multipliers. Derivatives are by the scaled
    variables, so each is an integral over its variable's time.
    """

    def __init__(self, program: TranscribedNlp, values: np.ndarray, weights: np.ndarray) -> None:
        self.program, self.weights = program, weights
        self.plan = program.variables.plan(values)
        self._outputs = program.outputs(values)
        self._arguments = program.arguments(values)
        self._jacobian = program.functions.jacobian(self._arguments, program.parameters)
        self._ensemble = program.integrator
        self._seeds, direct = self._seeded(weights)
        self._costates, by_control = self._ensemble.costates(self.plan, self._seeds)
        self.gradient = direct + self._by_variable(by_control.sum(axis=2), program.mesh.interval)

    def costates(self, spread: np.ndarray) -> np.ndarray:
        """Return the costates, summed over samples and shaped (mesh edges, states but peaks).

        The weights in `spread` stand for densities, so half of each acts before its grid time.
        """
        program, system = self.program, self._ensemble.system
        seed = ca.SX.sym("seed", system.outputs.numel())
        slopes = ca.gradient(ca.dot(seed, system.outputs), system.states)
        last = self._summed(slopes, program.mesh.endpoint_marks[-1:], seed, self._seeds[-1:])
        whole = np.vstack([self._costates.sum(axis=2), last])
        inner = slice(2, None, 2)
        jumps = self._seeded(spread)[0][inner]
        times = np.searchsorted(program.mesh.edges, program.model.grid[1:-1])
        whole[times] -= self._summed(slopes, program.mesh.endpoint_marks[inner], seed, jumps) / 2
        # A shift of every sample alike is a shift of the first chaos coefficient.
        stride = program.galerkin.basis.size if program.galerkin else 1
        return whole[:, : system.states.numel() - system.peaks.numel() : stride]

    def direct(self, weights: np.ndarray) -> np.ndarray:
        """Return the derivative of other weighted results, with the states held still."""
        mesh, system = self.program.mesh, self._ensemble.system
        seeds, direct = self._seeded(weights)
        endpoints = np.flatnonzero(seeds.any(axis=(1, 2)))
        seed = ca.SX.sym("seed", system.outputs.numel())
        slopes = ca.gradient(ca.dot(seed, system.outputs), system.controls)
        by_endpoint = self._summed(slopes, mesh.endpoint_marks[endpoints], seed, seeds[endpoints])
        return direct + self._by_variable(by_endpoint, mesh.endpoint_intervals[endpoints])

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """Return the second derivative by each variable, with states and costates held still.

        Of the cost and the rows, only those in `weights` count.
        """
        program, system = self.program, self._ensemble.system
        costate = ca.SX.sym("costate", system.states.numel())
        bends = ca.diag(ca.hessian(ca.dot(costate, system.rate), system.controls)[0])
        mesh = program.mesh
        rates = self._summed(bends, 2 * np.arange(mesh.segments), costate, self._costates)
        by_segment = rates * np.diff(mesh.edges)[:, None] * program.variables.span
        own = program.functions.hessian(self._arguments, program.parameters, weights).diagonal()
        return own[program.functions.starts[-1] :] + self._by_variable(by_segment, mesh.interval)

    def _seeded(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the integrated outputs, and by the variables themselves."""
        program, starts = self.program, self.program.functions.starts
        by_variable, seeds = weights @ self._jacobian, np.zeros(self._outputs.shape)
        for average, start, stop in zip(program.averages, starts, starts[1:], strict=False):
            picked = np.flatnonzero(by_variable[start:stop])
            if picked.size:
                place = average.endpoints[picked], average.output
                local = average.estimator.derivatives(
                    self._outputs[place], average.weights, average.bandwidth[picked]
                )
                gradient = local.gradient * by_variable[start + picked, None]
                seeds[place] += np.einsum("sr,srn->sn", gradient, local.basis)
        if isinstance(program.ensemble, GalerkinEnsemble):
            seeds = program.ensemble.lifted_seeds(seeds)
        return seeds, by_variable[starts[-1] :]

    def _by_variable(self, by_control: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        variables = self.program.variables
        columns = variables.columns[intervals]
        free = columns >= 0
        return np.bincount(columns[free], (by_control * variables.span)[free], variables.count)

    @cached_property
    def _states(self) -> np.ndarray:
        return self._ensemble.states(self.plan)

    def _summed(
        self, expression: ca.SX, marks: np.ndarray, symbols: ca.SX, values: np.ndarray
    ) -> np.ndarray:
        """Sum over samples, to (marks, entries). `values` is shaped (marks, symbols, samples)."""
        ensemble, mesh = self._ensemble, self.program.mesh
        system, total = ensemble.system, np.zeros((marks.size, expression.numel()))
        if expression.is_zero() or not marks.size:
            return total
        known = [
            (symbols, values),
            (system.controls, self.plan[mesh.interval[marks // 2], :, None]),
            (system.clock, mesh.clock[marks, :, None]),
            (system.inputs, ensemble.samples[None]),
        ]
        if depends(expression, [system.states]).any():
            known.append((system.states, self._states[marks]))
        read, tables = [], []
        for part, table in known:
            for index in np.flatnonzero(depends(expression, [part])):
                read.append(part[int(index)])
                tables.append(np.broadcast_to(table[:, index], (marks.size, ensemble.count)))
        function = ca.Function("point", [column(read), system.constants], [ca.densify(expression)])
        step = max(_CHUNK // (ensemble.count * (len(read) + expression.numel())), 1)
        for first in range(0, marks.size, step):
            points = np.stack([table[first : first + step] for table in tables], axis=-1)
            mapped = function.map(len(points) * ensemble.count, [False, True], [False])
            found = call(mapped, points, system.constant_values)[0]
            total[first : first + step] = found.reshape(len(points), ensemble.count, -1).sum(axis=1)
        return total
