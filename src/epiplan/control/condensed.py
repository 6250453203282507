"""The condensed transcription: the states are eliminated, and only the decisions are unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.control.estimators import Local
from epiplan.control.program import Measure, Program
from epiplan.engine import Terms


@dataclass(frozen=True, eq=False)
class _Part:
    """One measure's derivatives, at those of its slots that the chosen rows need."""

    measure: Measure
    picked: np.ndarray
    variables: np.ndarray  # their places among the outer variables
    local: Local
    rows: np.ndarray  # of the basis, by the decisions: (slots, rank, decisions)


class Condensed:
    """The scaled cost and some of the scaled rows, with exact derivatives."""

    def __init__(self, program: Program, rows: np.ndarray, *, with_cost: bool = True) -> None:
        self.program, self.size = program, program.decisions.count
        self.equality = program.outer.equality[rows]
        self.lower, self.upper = np.zeros(self.size), np.ones(self.size)
        self._span = program.decisions.span[program.decisions.control]
        self._results = np.append(0, rows + 1)
        self._factors = 1 / program.scales[self._results]
        self._factors[0] *= with_cost
        pattern = program.outer.pattern[self._results[0 if with_cost else 1 :]]
        self._needed = np.bincount(pattern.indices, minlength=pattern.shape[1]) > 0
        self._point = np.empty(0)
        self._parts: list[_Part] | None = None

    @property
    def pattern(self) -> np.ndarray:
        """Where the rows' Jacobian can be non-zero."""
        program, rows = self.program, self._results[1:]
        direct = program.outer.pattern[rows][:, program.outer.starts[-1] :].toarray() > 0
        return direct | (np.arange(self.size) < program.reach[rows, None])

    def _move_to(self, values: np.ndarray) -> None:
        if not np.array_equal(values, self._point):
            self._outputs = self.program.outputs(values)
            self._variables = self.program.variables(values, self._outputs)
            self._point, self._parts = values.copy(), None

    def values(self, values: np.ndarray) -> np.ndarray:
        self._move_to(values)
        results = self.program.outer.values(self._variables, self.program.parameters)
        return results[self._results] * self._factors

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        self._differentiate(values)
        return self._jacobian

    def _differentiate(self, values: np.ndarray) -> list[_Part]:
        self._move_to(values)
        if self._parts is not None:
            return self._parts
        program, starts = self.program, self.program.outer.starts
        pieces = []
        for measure, start, stop in zip(program.measures, starts, starts[1:], strict=False):
            picked = np.flatnonzero(self._needed[start:stop])
            if picked.size:
                y = self._outputs[measure.slots[picked], measure.output]
                local = measure.estimator.local(y, measure.weights, measure.tuning[picked])
                pieces.append((measure, picked, start + picked, local))

        self._parts = []
        # The derivative of each outer variable by the decisions.
        self._chain = np.zeros((starts[-1] + self.size, self.size))
        np.fill_diagonal(self._chain[starts[-1] :], 1)
        for piece, rows in zip(pieces, self._basis_rows(pieces, values), strict=True):
            part = _Part(*piece, rows.reshape(*piece[3].gradient.shape, self.size))
            self._chain[part.variables] = np.einsum("sr,srd->sd", part.local.gradient, part.rows)
            self._parts.append(part)
        self._outer_jacobian = program.outer.jacobian(self._variables, program.parameters)
        self._jacobian = self._outer_jacobian[self._results] @ self._chain * self._factors[:, None]
        return self._parts

    def _basis_rows(
        self, pieces: list[tuple[Measure, np.ndarray, np.ndarray, Local]], values: np.ndarray
    ) -> list[np.ndarray]:
        if not pieces:
            return []
        slot = [np.repeat(m.slots[picked], loc.basis.shape[1]) for m, picked, _, loc in pieces]
        sizes = [part.size for part in slot]
        terms = Terms(
            slot=np.concatenate(slot),
            output=np.repeat([piece[0].output for piece in pieces], sizes),
            row=np.arange(sum(sizes)),
            weights=np.vstack([loc.basis.reshape(-1, loc.basis.shape[2]) for *_, loc in pieces]),
            rows=sum(sizes),
        )
        decisions = self.program.decisions
        rows = self.program.ensemble.jacobian(decisions.plan(values), decisions.columns, terms)
        return np.split(rows * self._span, np.cumsum(sizes)[:-1])

    def _outer_weights(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self._results, weights * self._factors, self.program.scales.size)

    def seeds(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative of the weighted results by each output of each sample."""
        parts = self._differentiate(values)
        prices = self._outer_weights(weights) @ self._outer_jacobian
        seeds = np.zeros(self._outputs.shape)
        for part in parts:
            gradient = part.local.gradient * prices[part.variables, None]
            place = part.measure.slots[part.picked], part.measure.output
            seeds[place] += np.einsum("sr,srn->sn", gradient, part.local.basis)
        return seeds

    def hessian(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the weighted sum of the cost and the rows."""
        program, parts = self.program, self._differentiate(values)
        outer_weights = self._outer_weights(weights)
        prices = outer_weights @ self._outer_jacobian
        hessian = np.zeros((self.size, self.size))
        curvatures = np.zeros(self._outputs.shape)
        for part in parts:
            price, local = prices[part.variables], part.local
            if local.diagonal is not None:
                place = part.measure.slots[part.picked], part.measure.output
                curvatures[place] += price[:, None] * local.diagonal
            if local.core is not None:
                weighed = (price[:, None, None] * local.core) @ part.rows
                hessian += part.rows.reshape(-1, self.size).T @ weighed.reshape(-1, self.size)
        if parts:
            plan, columns = program.decisions.plan(values), program.decisions.columns
            seeds = self.seeds(values, weights)
            by_plan = program.ensemble.hessian(plan, columns, seeds, curvatures)
            hessian += by_plan * np.outer(self._span, self._span)

        outer = program.outer.hessian(self._variables, program.parameters, outer_weights)
        if outer.nnz:
            first = program.outer.starts[-1]
            curved = np.flatnonzero(np.diff(outer.indptr[: first + 1]))
            product = outer @ self._chain
            hessian += product[first:] + self._chain[curved].T @ product[curved]
        return hessian
