"""This module makes the stochastic Galerkin system, whose states are the chaos coefficients.

Each state is x(t) = sum of c_k(t) P_k(inputs), in orthonormal polynomials. Asking that the residual
of x' = f(x, inputs) be orthogonal to each of them gives

    c_k' = E[f(sum of c_j P_j, inputs) P_k]

(Xiu and Karniadakis, 2002, doi:10.1137/S1064827501387826).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import Ensemble, Mesh, System, WeightedSums, column
from epiplan.errors import InputError
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.galerkin.projection import Projector
from epiplan.simulation.simulator import Simulator
from epiplan.uncertainty import Basis, Expansion, Inputs

NO_INPUTS = np.empty((0, 1))
# These limits keep compiling to seconds. A search also needs derivatives, so it has lower ones. The
# manual states those on polynomials and on states.
_MOST_POLYNOMIALS = 100
_MOST_STATES = 600
_MOST_STATES_IN_SEARCH = 150
_MOST_OPERATIONS = 80_000
_MOST_OPERATIONS_IN_SEARCH = 25_000


def galerkin_degree(accuracy: Accuracy) -> int | None:
    """Return the degree, or None unless Galerkin is asked for and something is uncertain."""
    settings, inputs = accuracy.settings, accuracy.model.inputs
    if settings.propagation != "galerkin" or not inputs.dimension:
        return None
    # As the manual states, the default is 4 for one input, 3 for two, and 2 for more.
    return max(5 - inputs.dimension, 2) if settings.degree is None else settings.degree


@dataclass(frozen=True, eq=False)
class Galerkin:
    """A Galerkin holds a projected system. Each state or output is `basis.size` coefficients."""

    basis: Basis
    system: System
    nodes: np.ndarray  # These are the quadrature's. Every peak is a state at each of them.

    @classmethod
    def of(cls, system: System, inputs: Inputs, degree: int, *, derivatives: bool) -> Galerkin:
        """Return the projection of a system, or refuse one that is too large to compile."""
        most_states = _MOST_STATES_IN_SEARCH if derivatives else _MOST_STATES
        budget = _MOST_OPERATIONS_IN_SEARCH if derivatives else _MOST_OPERATIONS

        def require(amount: int, limit: int, what: str) -> None:
            if amount > limit:
                raise InputError(
                    f"solver.propagation: Galerkin of degree {degree} in {inputs.dimension} "
                    f"uncertain inputs needs more than {limit:,} {what}, which is too large to "
                    'compile. Lower solver.degree, or use propagation = "cubature", which takes '
                    "the same problem."
                )

        def spend(operations: int) -> None:
            spent.append(operations)
            require(sum(spent), budget, "operations in its equations")

        spent: list[int] = []
        require(math.comb(inputs.dimension + degree, degree), _MOST_POLYNOMIALS, "polynomials")
        basis = Basis(inputs, degree)
        require(basis.size * system.states.numel(), most_states, "states")
        projection = Projector(system, basis, spend)
        smooth, nodal = len(projection.coefficients), column(projection.peaks)
        states = column([*projection.coefficients, nodal])
        require(states.numel(), most_states, "states")
        before_peaks = [
            value * ca.SX.ones(nodal.numel() // len(projection.peaks))
            for value in system.initial.elements()[smooth:]
        ]
        lifted = replace(
            system,
            names=tuple(str(state) for state in states.elements()),
            states=states,
            initial=column([projection.project(system.initial[:smooth]), *before_peaks]),
            rate=ca.cse(column([projection.project(system.rate[:smooth]), 0 * nodal])),
            peaks=column([projection.at_nodes(peak) for peak in system.peaks.elements()]),
            closing=column([projection.at_nodes(peak) for peak in system.closing.elements()]),
            overshoot=ca.SX(1),
            held=column(projection.held),
            holds=column([projection.at_nodes(value) for value in system.holds.elements()]),
            outputs=projection.project(system.outputs),
            inputs=ca.SX(0, 1),
        )
        if derivatives:
            jacobian = ca.jacobian(column([lifted.rate, lifted.outputs]), states)
            require(ca.n_nodes(jacobian), _MOST_OPERATIONS, "operations in derivatives")
        return cls(basis, lifted, projection.quadrature.rule.nodes)

    def following(self, system: System) -> System:
        """Return the projected system, with corners and peaks rounded as in the original."""
        if np.array_equal(system.constant_values, self.system.constant_values):
            return self.system  # It keeps all that has been worked out for it.
        return replace(self.system, constant_values=system.constant_values)

    def shared_scales(self, scales: np.ndarray) -> np.ndarray:
        """Return the states' scales, with each coefficient given the scale of its state's mean."""
        smooth, shared = self.system.states.numel() - self.system.peaks.numel(), scales.copy()
        means = scales[..., : smooth : self.basis.size]
        shared[..., :smooth] = np.repeat(means, self.basis.size, axis=-1)
        return shared


class GalerkinEnsemble:
    """A GalerkinEnsemble stands in for an `Ensemble`, and reads outputs off their expansions."""

    def __init__(self, galerkin: Galerkin, system: System, mesh: Mesh, samples: np.ndarray) -> None:
        self.samples = samples
        self.lifted = Ensemble(galerkin.following(system), mesh, NO_INPUTS)
        self.polynomials = galerkin.basis.evaluate(samples)
        self._size = galerkin.basis.size
        self._original = Ensemble(system, mesh, samples)

    def outputs(self, plan: np.ndarray) -> np.ndarray:
        """Return the outputs under a plan, shaped (endpoints, outputs, samples)."""
        coefficients = self.lifted.outputs(plan)
        return coefficients.reshape(len(coefficients), -1, self._size) @ self.polynomials

    def states(self, plan: np.ndarray) -> np.ndarray:
        """Return the states of the original system, which serve to set scales."""
        return self._original.states(plan)

    def lifted_seeds(self, seeds: np.ndarray) -> np.ndarray:
        """Turn weights on the samples' outputs into weights on their coefficients."""
        return (seeds @ self.polynomials.T).reshape(len(seeds), -1, 1)

    def _lifted_terms(self, terms: WeightedSums) -> WeightedSums:
        """Turn sums over the samples' outputs into sums over their coefficients."""
        weights = terms.weights @ self.polynomials.T
        entry, mode = np.indices(weights.shape).reshape(2, -1)
        output = terms.output[entry] * self._size + mode
        return WeightedSums(
            terms.endpoint[entry], output, terms.row[entry], weights.reshape(-1, 1), terms.rows
        )

    def jacobian(self, plan: np.ndarray, columns: np.ndarray, terms: WeightedSums) -> np.ndarray:
        """Return the derivatives of `terms`, shaped (rows, decisions)."""
        return self.lifted.jacobian(plan, columns, self._lifted_terms(terms))

    def compile_derivatives(self) -> None:
        """Start compiling all that derivatives need."""
        self.lifted.compile_derivatives()

    def derivatives(
        self,
        plan: np.ndarray,
        columns: np.ndarray,
        terms: WeightedSums,
        seeds: np.ndarray,
        curvatures: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Jacobian and the Hessian, as `Ensemble.derivatives` does."""
        lifted = self.lifted_seeds(seeds)
        jacobian, hessian = self.lifted.derivatives(
            plan, columns, self._lifted_terms(terms), lifted, np.zeros(lifted.shape)
        )
        endpoint, output = np.nonzero(curvatures.any(axis=2))
        if not endpoint.size:
            return jacobian, hessian
        # Curvature at a sample couples the coefficients, which the engine takes one at a time.
        entry, mode = np.indices((endpoint.size, self._size)).reshape(2, -1)
        rows = np.arange(entry.size)
        coefficient, ones = output[entry] * self._size + mode, np.ones((rows.size, 1))
        terms = WeightedSums(endpoint[entry], coefficient, rows, ones, rows.size)
        slopes = self.lifted.jacobian(plan, columns, terms)
        cores = (self.polynomials * curvatures[endpoint, output, None]) @ self.polynomials.T
        coupled = cores @ slopes.reshape(endpoint.size, self._size, -1)
        return jacobian, hessian + slopes.T @ coupled.reshape(slopes.shape)

    def working_bytes(self, decisions: int) -> int:
        """Return the memory that derivatives by so many decisions will need."""
        rows = self.lifted.mesh.endpoint_marks.size * self.lifted.system.outputs.numel()
        # `derivatives` adds two arrays of 8-byte slopes.
        return self.lifted.working_bytes(decisions) + 2 * 8 * rows * decisions


def propagate(simulator: Simulator, degree: int) -> Expansion:
    """Return the expansion of each of a simulator's outputs at each endpoint."""
    galerkin = Galerkin.of(simulator.system, simulator.model.inputs, degree, derivatives=False)
    found = Ensemble(galerkin.system, simulator.mesh, NO_INPUTS).outputs(simulator.plan)
    return Expansion(galerkin.basis, found.reshape(len(found), -1, galerkin.basis.size))


def moment_error(expansion: Expansion, mean: np.ndarray, variance: np.ndarray) -> float:
    """Return the largest error in a mean or a standard deviation, relative to its output."""
    with np.errstate(all="ignore"):
        exact = np.array([mean, np.sqrt(variance)])
        errors = np.abs(np.array([expansion.mean, np.sqrt(expansion.variance)]) - exact)
        defined = np.isfinite(exact)
        sizes = np.abs(np.where(defined, exact, 0)).max(axis=(0, 1)) + 1e-300
        return float(np.where(np.isnan(errors), np.inf, errors / sizes)[defined].max(initial=0))


def truncation(degree: int, error: float, tolerance: float, what: str) -> Findings:
    """Return the findings on an expansion's error, with a warning if it is too large."""
    findings = Findings(
        outcome=Outcome(numerics=Numerics(galerkin_degree=degree, galerkin_error=error))
    )
    if not error <= tolerance:
        gap = f"is off by {percent(error, 2)} in {what}" if np.isfinite(error) else "breaks down"
        findings.warnings.append(
            f"Against the model itself, the Galerkin system of degree {degree} {gap}. Raise "
            'solver.degree, or use propagation = "cubature".'
        )
    return findings
