"""This module makes polynomials that are orthonormal under the inputs: E[p_a(X) p_b(X)] = [a = b].

For independent inputs each is a product of one-input polynomials, p_a(x) = prod_i p_{a_i}(x_i), of
total degree sum_i a_i (Xiu and Karniadakis, "The Wiener-Askey polynomial chaos for stochastic
differential equations"). Joint draws are one factor of that product, orthonormal under the draws'
weights (Brubeck, Nakatsukasa and Trefethen, "Vandermonde with Arnoldi").
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, whole_number
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.rule import Recurrence, polynomials

MAX_TERMS = 20_000
_MOST_DEGREE = 100
_MOST_OPERATIONS = 5e10  # terms^2 * draws, to orthogonalise: about a minute
# What is left of a unit polynomial, or of a unit column, once the earlier ones are projected out.
# Below these it is a combination of them.
_LEAST_NORM = 1e-5
_LEAST_SPREAD = 1e-6
_REPLAY_ERROR = 1e-6  # of a unit polynomial: far below the last digit shown of any index
_ROUNDING = 1e-13  # the relative range of a constant column
Indices = NDArray[np.intp]


def count_indices(caps: Sequence[int], degree: int) -> int:
    """Return how many rows `graded_indices` has, without building them."""
    counts = [1] + [0] * degree
    for cap in caps:
        counts = [sum(counts[max(0, k - cap) : k + 1]) for k in range(degree + 1)]
    return sum(counts)


def graded_indices(caps: Sequence[int], degree: int) -> Indices:
    """Return all exponents within their caps that sum to at most `degree`, the lowest first."""
    indices = np.zeros((1, 0), dtype=np.intp)
    for cap in caps:
        used = indices.sum(axis=1)
        indices = np.concatenate(
            [
                np.insert(indices[used + k <= degree], indices.shape[1], k, axis=1)
                for k in range(min(cap, degree) + 1)
            ]
        )
    return indices[np.argsort(indices.sum(axis=1), kind="stable")]


@dataclass(frozen=True, eq=False)
class DrawPolynomials:
    """Each of these is an input times an earlier one, made orthonormal on the joint draws.

    This is Arnoldi's process. It stays accurate where Gram-Schmidt on monomials would not, and
    leaves out what the draws cannot tell apart (a constant column, or a sum of others).
    """

    centre: Array
    whitening: Array
    exponents: Indices
    steps: tuple[tuple[int, int, Array, float], ...]  # variable, parent, projections, norm

    @classmethod
    def fit(cls, draws: Array, weights: Array, degree: int) -> DrawPolynomials:
        """Return the polynomials up to a degree, for weighted draws shaped (columns, count)."""
        centre, whitening, variables = _whiten(draws, weights)
        z, count = whitening @ (draws - centre[:, None]), draws.shape[1]
        size = min(math.comb(len(z) + degree, degree), count)
        if size**2 * count > _MOST_OPERATIONS:
            raise InputError(
                f"degree {degree} needs {size:,} polynomials fitted to {count:,} draws, which is "
                "too slow. Lower the degree, or keep fewer draws"
            )
        rows, replayed = np.ones((2, size, count))
        rounded = whitening @ np.nextafter(draws - centre[:, None], np.inf)
        position: dict[tuple[int, ...], int] = {(): 0}
        steps = []
        for order in range(1, degree + 1):
            for term in itertools.combinations_with_replacement(range(len(z)), order):
                if term[:-1] not in position or len(position) == len(rows):
                    continue
                earlier, parent = rows[: len(position)], position[term[:-1]]
                row, projections = z[term[-1]] * rows[parent], np.zeros(len(earlier))
                for _ in range(2):
                    overlap = earlier @ (weights * row)
                    row, projections = row - overlap @ earlier, projections + overlap
                norm = math.sqrt(weights @ row**2)
                if norm <= _LEAST_NORM:
                    continue
                # Where some columns are nearly functions of others, each division by a small norm
                # magnifies rounding. Keep only what `evaluate` can compute again.
                again = (
                    rounded[term[-1]] * replayed[parent] - projections @ replayed[: len(earlier)]
                )
                if weights @ (again - row) ** 2 < (_REPLAY_ERROR * norm) ** 2:
                    replayed[len(position)] = again / norm
                    rows[len(position)], position[term] = row / norm, len(position)
                    steps.append((term[-1], parent, projections, norm))
        exponents = [np.bincount(variables[list(term)], minlength=len(draws)) for term in position]
        return cls(centre, whitening, np.array(exponents), tuple(steps))

    def evaluate(self, values: Array) -> Array:
        """Return the polynomials at values shaped (columns, n), shaped (polynomials, n)."""
        z = self.whitening @ (values - self.centre[:, None])
        rows = np.ones((len(self.steps) + 1, values.shape[1]))
        for k, (variable, parent, projections, norm) in enumerate(self.steps, 1):
            rows[k] = (z[variable] * rows[parent] - projections @ rows[:k]) / norm
        return rows


def _whiten(draws: Array, weights: Array) -> tuple[Array, Array, Indices]:
    """Return the mean, a triangular map to uncorrelated unit variables, and the columns used."""
    centre = draws @ weights
    centred = (draws - centre[:, None]) * np.sqrt(weights)
    whitening, kept = np.zeros((0, len(draws))), []
    for column in np.flatnonzero(np.ptp(draws, axis=1) > _ROUNDING * np.abs(centre)):
        row = np.eye(len(draws))[column] / np.linalg.norm(centred[column])
        for _ in range(2):
            row -= (whitening @ (centred @ (row @ centred))) @ whitening
        if (spread := np.linalg.norm(row @ centred)) > _LEAST_SPREAD:
            whitening = np.vstack([whitening, row / spread])
            kept.append(column)
    return centre, whitening, np.array(kept, dtype=np.intp)


@dataclass(frozen=True, init=False, eq=False)
class Basis:
    """A basis holds orthonormal polynomials up to a total degree. The first is the constant 1.

    `indices` holds each term's degree in each input, shaped (size, inputs). For joint draws that
    is the term's leading monomial. `degree` is the one reached, and `notes` says why if lower.
    """

    inputs: Inputs
    degree: int
    indices: Indices
    notes: tuple[str, ...]
    _recurrences: tuple[Recurrence, ...]
    _joint: DrawPolynomials | None
    _joint_terms: Indices

    def __init__(self, inputs: Inputs, degree: int) -> None:
        degree = whole_number(degree, "the degree", 0)
        if degree > _MOST_DEGREE:
            raise InputError(f"a degree of {degree} is too high; the limit is {_MOST_DEGREE}")
        recurrences = tuple(law.recurrence(degree + 1) for law in inputs.distributions)
        caps = [recurrences[row][0].size - 1 for row in inputs.marginal_rows]
        size = count_indices(caps + [degree] * len(inputs.joint), degree)
        if size > MAX_TERMS:
            raise InputError(
                f"degree {degree} in {inputs.dimension} inputs needs {size:,} polynomials, and the "
                f"limit is {MAX_TERMS:,}. Lower the degree, or fix the inputs that matter least"
            )
        notes = [
            f"{inputs.names[row]} takes only {cap + 1} distinct values, so its degree is lowered "
            f"from {degree} to {cap}."
            for row, cap in zip(inputs.marginal_rows, caps, strict=True)
            if cap < degree
        ]
        joint, exponents = None, np.zeros((1, 0), dtype=np.intp)
        if inputs.correlated:
            first = len(inputs.distributions)
            draws = inputs.joint[np.array(inputs.draw_rows) - first]
            joint = DrawPolynomials.fit(draws, inputs.draw_weights, degree)
            exponents = joint.exponents
            if len(exponents) < (full := math.comb(len(inputs.joint) + degree, degree)):
                notes.append(
                    f"The draws tell apart only {len(exponents)} of the {full} polynomials of "
                    f"degree {degree}, so the others are left out."
                )
        own = graded_indices(caps, degree)
        totals = exponents.sum(axis=1)[:, None] + own.sum(axis=1)
        joint_terms, own_terms = np.nonzero(totals <= degree)
        order = np.argsort(totals[joint_terms, own_terms], kind="stable")
        indices = np.empty((order.size, inputs.dimension), dtype=np.intp)
        indices[:, inputs.marginal_rows] = own[own_terms[order]]
        indices[:, inputs.draw_rows] = exponents[joint_terms[order]]
        indices.flags.writeable = False
        vars(self).update(
            inputs=inputs,
            degree=int(indices.sum(axis=1).max()),
            indices=indices,
            notes=tuple(notes),
            _recurrences=recurrences,
            _joint=joint,
            _joint_terms=joint_terms[order],
        )

    @property
    def size(self) -> int:
        """Return the number of polynomials."""
        return len(self.indices)

    def evaluate(self, nodes: Array) -> Array:
        """Return every polynomial at nodes shaped (inputs, n), shaped (size, n)."""
        nodes = np.asarray(nodes, dtype=float)
        if self._joint is None:
            values = np.ones((self.size, nodes.shape[1]))
        else:
            values = self._joint.evaluate(nodes[self.inputs.draw_rows])[self._joint_terms]
        for row in self.inputs.marginal_rows:
            standard = self.inputs.distributions[row].standardise(nodes[row])
            terms = np.flatnonzero(self.indices[:, row])
            values[terms] *= polynomials(self._recurrences[row], standard)[self.indices[terms, row]]
        return values

    def draw_factors(self) -> Array:
        """Return each term's factor in the joint draws, at those draws, shaped (size, draws)."""
        if self._joint is None:
            return np.empty((self.size, 0))
        columns = np.array(self.inputs.draw_rows) - len(self.inputs.distributions)
        return self._joint.evaluate(self.inputs.joint[columns])[self._joint_terms]
