"""In the condensed transcription, or direct single shooting, only the variables u are unknown.

Integrating gives the samples' outputs y(u), the estimators give statistics S(y), and the NLP's
values are F(v) with v = (S, u). With C = dv/du and p = w . dF/dv for weights w,

    Jacobian = dF/dv C,
    Hessian = C' (w . d2F/dv2) C + (dy/du)' (p . d2S/dy2) (dy/du) + (p . dS/dy) . d2y/du2.

An estimator's Hessian is diagonal plus low rank, so the engine returns the last term, the diagonal
part of the second and a few rows of dy/du from one sweep. See Rawlings, Mayne and Diehl, *Model
Predictive Control*, chapter 8, for single shooting and condensing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse

from epiplan.engine import Ensemble, WeightedSums
from epiplan.nlp.problem import Nlp
from epiplan.planning.formulation.estimators import EstimatorDerivatives
from epiplan.planning.formulation.functions import RowPicker
from epiplan.planning.formulation.program import SampleAverage, TranscribedNlp
from epiplan.simulation.galerkin.propagation import GalerkinEnsemble
from epiplan.simulation.summaries import jumps


@dataclass(frozen=True, eq=False)
class _Part:
    """This is a sample average at the endpoints that the chosen rows need, each time once."""

    average: SampleAverage
    picked: np.ndarray  # These are places among the average's endpoints.
    arguments: np.ndarray  # These are places in v.
    owner: np.ndarray  # For each of `arguments`, this is its place in `picked`.

    @property
    def place(self) -> tuple[np.ndarray, int]:
        return self.average.endpoints[self.picked], self.average.output


def _parts(program: TranscribedNlp, pattern: sparse.csr_array) -> list[_Part]:
    needed = np.bincount(pattern.indices, minlength=pattern.shape[1]) > 0
    parts, starts = [], program.functions.starts
    for average, start, stop in zip(program.averages, starts, starts[1:], strict=False):
        used = np.flatnonzero(needed[start:stop])
        if used.size:
            times = average.endpoints[used]
            if not jumps(program.model, average.statistic.argument):
                times = (times + 1) // 2
            _, first, owner = np.unique(times, return_index=True, return_inverse=True)
            parts.append(_Part(average, used[first], start + used, owner))
    return parts


def _combined(weights: np.ndarray, matrix: sparse.csr_array) -> np.ndarray:
    """Return weights @ matrix, without the transpose that scipy would make."""
    terms = np.repeat(weights, np.diff(matrix.indptr)) * matrix.data
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(float)


class Condensed(Nlp):
    """This gives the scaled cost and some of the scaled rows, with exact derivatives.

    Asking for the Hessian first brings the Jacobian at that point for nothing.
    """

    def __init__(
        self, program: TranscribedNlp, rows: np.ndarray, *, with_cost: bool = True
    ) -> None:
        self.program, self.size = program, program.variables.count
        self.equality = program.functions.equality[rows]
        self.lower, self.upper = np.zeros(self.size), np.ones(self.size)
        self._span = program.variables.span[program.variables.control]
        self._results = np.append(0, rows + 1)
        self._factors = 1 / program.scales[self._results]
        self._factors[0] *= with_cost
        self._parts = _parts(
            program, program.functions.pattern[self._results[int(not with_cost) :]]
        )
        self._point = np.empty(0)
        self._jacobian: np.ndarray | None = None
        self._first = int(program.functions.starts[-1])  # The variables begin here in v.

    @cached_property
    def _chain(self) -> np.ndarray:
        """Return C. Like the engine's rows, it is by the controls' values in their own units."""
        chain = np.zeros((self._first + self.size, self.size))
        np.fill_diagonal(chain[self._first :], 1 / self._span)
        return chain

    @cached_property
    def _by_v(self) -> RowPicker:
        return RowPicker(self.program.functions.pattern, self._results)

    @cached_property
    def _curved(self) -> tuple[RowPicker, np.ndarray]:
        """Return what picks L, where L + L' is w . d2F/dv2, and the statistics with a row in L."""
        pattern = self.program.functions.hessian_pattern
        row, column = pattern.nonzero()
        shares = (1 + np.sign(row - column)) / 2
        used = np.unique(row[(row < self._first) & (shares > 0)])
        return RowPicker(pattern, np.append(used, self._first + np.arange(self.size)), shares), used

    def _move_to(self, values: np.ndarray) -> None:
        if not np.array_equal(values, self._point):
            self._outputs = self.program.outputs(values)
            self._arguments = self.program.arguments(values)
            self._point, self._jacobian = values.copy(), None

    def values(self, values: np.ndarray) -> np.ndarray:
        self._move_to(values)
        results = self.program.functions.values(self._arguments, self.program.parameters)
        return results[self._results] * self._factors

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        self._move_to(values)
        if self._jacobian is not None:
            return self._jacobian
        program, estimates = self.program, [x.first for x in self._estimator_derivatives()]
        rows = np.empty((0, self.size))
        if estimates:
            plan, columns = program.variables.plan(values), program.variables.columns
            ensemble, kept = self._differentiated(estimates)
            rows = ensemble.jacobian(plan, columns, self._terms(estimates, kept))
        return self._chain_rule(self._outer_slopes(), estimates, self._by_part(rows, estimates))

    def _outer_slopes(self) -> sparse.csr_array:
        """Return dF/dv for the chosen results."""
        return self._by_v(self.program.functions.jacobian(self._arguments, self.program.parameters))

    def pullback(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of weights . values, by one backward pass through the samples."""
        self._move_to(values)
        program, estimates = self.program, self._estimator_derivatives()
        by_argument = _combined(weights * self._factors, self._outer_slopes())
        gradient = by_argument[self._first :]
        if not estimates:
            return np.asarray(gradient)
        ensemble, kept = self._differentiated(estimates)
        if not isinstance(ensemble, Ensemble):
            raise NotImplementedError("a Galerkin system has no backward pass")
        seeds = self._seeds(estimates, self._by_estimate(by_argument), kept)
        slopes = ensemble.costates(program.variables.plan(values), seeds)[1].sum(axis=2)
        columns = program.variables.columns[program.mesh.interval]
        totals = np.bincount(columns.ravel() + 1, slopes.ravel(), self.size + 1)
        return np.asarray(gradient + totals[1:] * self._span)

    def _by_estimate(self, by_argument: np.ndarray) -> list[np.ndarray]:
        return [np.bincount(part.owner, by_argument[part.arguments]) for part in self._parts]

    def _seeds(
        self,
        estimates: list[EstimatorDerivatives],
        adjoints: list[np.ndarray],
        kept: np.ndarray | slice,
    ) -> np.ndarray:
        """Return the derivatives by the kept samples' outputs."""
        seeds = np.zeros(self._outputs[..., kept].shape)
        for part, local, adjoint in zip(self._parts, estimates, adjoints, strict=True):
            slopes = local.gradient * adjoint[:, None]
            seeds[part.place] += np.einsum("sr,srn->sn", slopes, local.basis[..., kept])
        return seeds

    def hessian(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        self._move_to(values)
        program, estimates = self.program, self._estimator_derivatives()
        by_v, weights = self._outer_slopes(), weights * self._factors
        adjoints = self._by_estimate(_combined(weights, by_v))

        lower, used = self._curved  # This comes first, while the kernels compile.
        rows, hessian = np.empty((0, self.size)), np.zeros((self.size, self.size))
        if estimates:
            ensemble, kept = self._differentiated(estimates)
            seeds = self._seeds(estimates, adjoints, kept)
            curvatures = np.zeros(seeds.shape)
            for part, local, adjoint in zip(self._parts, estimates, adjoints, strict=True):
                if local.diagonal is not None:
                    curvatures[part.place] += adjoint[:, None] * local.diagonal[:, kept]
            plan, columns = program.variables.plan(values), program.variables.columns
            terms = self._terms(estimates, kept)
            rows, hessian = ensemble.derivatives(plan, columns, terms, seeds, curvatures)
        by_part = self._by_part(rows, estimates)
        self._chain_rule(by_v, estimates, by_part)
        for basis, local, adjoint in zip(by_part, estimates, adjoints, strict=True):
            if local.core is not None and local.core.any():
                live = np.nonzero(local.core)[2]  # the rest of the basis has no part in it
                span = slice(live.min(), live.max() + 1)
                core, vectors = adjoint[:, None, None] * local.core[:, span, span], basis[:, span]
                weighed = core @ vectors if core.shape[1] > 1 else core * vectors
                hessian += vectors.reshape(-1, self.size).T @ weighed.reshape(-1, self.size)

        if program.functions.hessian_pattern.nnz:
            weights = np.bincount(self._results, weights, program.scales.size)
            outer = program.functions.hessian(self._arguments, program.parameters, weights)
            product = lower(outer) @ self._chain
            half = product[used.size :] / self._span[:, None]
            if used.size:
                half += self._chain[used].T @ product[: used.size]
            hessian += half
            hessian += half.T
        hessian *= self._span
        hessian *= self._span[:, None]
        return hessian

    def _estimator_derivatives(self) -> list[EstimatorDerivatives]:
        return [
            part.average.estimator.derivatives(
                self._outputs[part.place], part.average.weights, part.average.bandwidth[part.picked]
            )
            for part in self._parts
        ]

    def _differentiated(
        self, estimates: list[EstimatorDerivatives]
    ) -> tuple[Ensemble | GalerkinEnsemble, np.ndarray | slice]:
        """Return the samples on which some statistic depends here, and their places."""
        program = self.program
        if program.galerkin or program.samples.shape[1] == program.rule.size:
            return program.ensemble, slice(None)
        matters = np.any([local.basis.any(axis=(0, 1)) for local in estimates], axis=0)
        matters[0] = True  # an ensemble needs a sample
        kept = np.flatnonzero(matters)
        return Ensemble(program.system, program.mesh, program.samples[:, kept]), kept

    def _terms(
        self, estimates: list[EstimatorDerivatives], kept: np.ndarray | slice
    ) -> WeightedSums:
        """Return one row for each vector of each basis."""
        endpoints = [
            np.repeat(part.place[0], local.basis.shape[1])
            for part, local in zip(self._parts, estimates, strict=True)
        ]
        outputs = np.repeat(
            [part.average.output for part in self._parts], [s.size for s in endpoints]
        )
        weights = np.vstack([local.basis.reshape(-1, local.basis.shape[2]) for local in estimates])
        rows = np.arange(outputs.size)
        return WeightedSums(np.concatenate(endpoints), outputs, rows, weights[:, kept], rows.size)

    def _by_part(self, rows: np.ndarray, estimates: list[EstimatorDerivatives]) -> list[np.ndarray]:
        """Split the rows by part, each shaped (endpoints, rank, variables)."""
        ends = accumulate(local.gradient.size for local in estimates)
        return [
            rows[end - local.gradient.size : end].reshape(*local.gradient.shape, -1)
            for end, local in zip(ends, estimates, strict=True)
        ]

    def _chain_rule(
        self,
        by_v: sparse.csr_array,
        estimates: list[EstimatorDerivatives],
        by_part: list[np.ndarray],
    ) -> np.ndarray:
        for part, local, basis in zip(self._parts, estimates, by_part, strict=True):
            self._chain[part.arguments] = np.einsum("sr,srv->sv", local.gradient, basis)[part.owner]
        jacobian = by_v @ self._chain
        jacobian *= self._span
        jacobian *= self._factors[:, None]
        self._jacobian = jacobian
        return jacobian
