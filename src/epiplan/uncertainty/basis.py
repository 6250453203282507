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
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epiplan.errors import InputError
from epiplan.uncertainty.arrays import Array, whole_number
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.rule import polynomials

# These caps turn a request that would run out of time or memory into an error.
MAX_TERMS = 20_000  # a Gram matrix of this many terms takes 3.2 GB
_MOST_DEGREE = 100  # this is far above any degree that is useful
_MOST_OPERATIONS = 5e10  # to orthogonalise takes terms^2 * draws, and this many take about a minute
# A polynomial of unit norm is a combination of earlier ones if less than this is left of it, once
# they are projected out. Dividing by so small a remainder would magnify rounding.
_LEAST_NORM = 1e-5
_LEAST_SPREAD = 1e-6  # this says the same of a column of draws
_REPLAY_ERROR = 1e-6  # this error in a unit polynomial is far below the last digit of any index
_ROUNDING = 1e-13  # a column whose relative range is smaller than this is constant
Indices = NDArray[np.intp]


def count_terms(inputs: Inputs, degree: int) -> int:
    """Return the number of polynomials in the inputs up to a total degree, without making them."""
    caps = [degree if law.atoms is None else law.atoms[0].size - 1 for law in inputs.distributions]
    counts = [1] + [0] * degree  # these are by total degree, over the inputs so far
    for cap in caps + [degree] * len(inputs.joint):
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


class _Step(NamedTuple):
    """A step makes the polynomial (z[variable] * p[parent] - projections @ p) / norm."""

    variable: int
    parent: int
    projections: Array
    norm: float


class DrawPolynomials:
    """These polynomials are orthonormal on weighted draws, which are shaped (columns, count).

    Each is a variable times an earlier polynomial, less its projections on all the earlier ones.
    This is Arnoldi's process. It stays accurate where Gram-Schmidt on monomials would not, and
    leaves out what the draws cannot tell apart (a constant column, or a sum of others).
    `exponents` holds each polynomial's leading monomial, shaped (polynomials, columns).
    """

    def __init__(self, draws: Array, weights: Array, degree: int) -> None:
        self.centre = draws @ weights
        centred = draws - self.centre[:, None]
        varying = [k for k, x in enumerate(draws) if np.ptp(x) > _ROUNDING * abs(self.centre[k])]
        self.whitening, variables = _whiten(centred * np.sqrt(weights), varying)
        z, count = self.whitening @ centred, draws.shape[1]
        size = min(math.comb(len(z) + degree, degree), count)
        if size**2 * count > _MOST_OPERATIONS:
            raise InputError(
                f"degree {degree} needs {size:,} polynomials fitted to {count:,} draws, which is "
                "too slow. Lower the degree, or keep fewer draws"
            )
        rows, replayed = np.ones((2, size, count))
        rounded = self.whitening @ np.nextafter(centred, np.inf)
        position: dict[tuple[int, ...], int] = {(): 0}  # this gives each monomial's row
        self.steps: list[_Step] = []
        for order in range(1, degree + 1):
            for term in itertools.combinations_with_replacement(range(len(z)), order):
                if term[:-1] not in position or len(position) == len(rows):
                    continue
                earlier, parent = rows[: len(position)], position[term[:-1]]
                row, projections = z[term[-1]] * rows[parent], np.zeros(len(earlier))
                for _ in range(2):  # a second pass restores the orthogonality lost to rounding
                    overlap = earlier @ (weights * row)
                    row, projections = row - overlap @ earlier, projections + overlap
                norm = math.sqrt(weights @ row**2)
                if norm <= _LEAST_NORM:
                    continue
                # Where some columns are nearly functions of others, each division by a small norm
                # magnifies rounding. Keep only what `evaluate` can compute again.
                again = rounded[term[-1]] * replayed[parent]
                again -= projections @ replayed[: len(earlier)]
                if weights @ (again - row) ** 2 < (_REPLAY_ERROR * norm) ** 2:
                    replayed[len(position)] = again / norm
                    rows[len(position)], position[term] = row / norm, len(position)
                    self.steps.append(_Step(term[-1], parent, projections, norm))
        monomials = [variables[list(term)] for term in position]
        self.exponents = np.array([np.bincount(x, minlength=len(draws)) for x in monomials])

    def evaluate(self, values: Array) -> Array:
        """Return the polynomials at values shaped (columns, n), with a row for each polynomial."""
        z = self.whitening @ (values - self.centre[:, None])
        rows = np.ones((len(self.steps) + 1, values.shape[1]))
        for k, (variable, parent, projections, norm) in enumerate(self.steps, 1):
            rows[k] = (z[variable] * rows[parent] - projections @ rows[:k]) / norm
        return rows


def _whiten(centred: Array, columns: Sequence[int]) -> tuple[Array, Indices]:
    """Return a triangular map from centred draws to uncorrelated variables of variance 1.

    Return also those of the `columns` that it uses, which are no combination of earlier ones.
    """
    whitening, kept = np.zeros((0, len(centred))), []
    for column in columns:
        row = np.eye(len(centred))[column] / np.linalg.norm(centred[column])
        for _ in range(2):
            row -= (whitening @ (centred @ (row @ centred))) @ whitening
        if (spread := np.linalg.norm(row @ centred)) > _LEAST_SPREAD:
            whitening = np.vstack([whitening, row / spread])
            kept.append(column)
    return whitening, np.array(kept, dtype=np.intp)


class Basis:
    """A Basis holds orthonormal polynomials up to a total degree. The first is the constant 1.

    Attributes:
        size: This is the number of polynomials.
        indices: These are each term's degrees in the inputs, shaped (size, inputs). For joint draws
            they are those of the term's leading monomial.
        degree: This is the degree that was reached.
        notes: These say why any terms that were asked for are left out.
    """

    def __init__(self, inputs: Inputs, degree: int) -> None:
        degree = whole_number(degree, "the degree", 0)
        if degree > _MOST_DEGREE:
            raise InputError(f"a degree of {degree} is too high; the limit is {_MOST_DEGREE}")
        if (size := count_terms(inputs, degree)) > MAX_TERMS:
            raise InputError(
                f"degree {degree} in {inputs.dimension} inputs needs {size:,} polynomials, and the "
                f"limit is {MAX_TERMS:,}. Lower the degree, or fix the inputs that matter least"
            )
        self.inputs = inputs
        self._recurrences = [law.recurrence(degree + 1) for law in inputs.distributions]
        caps = [self._recurrences[row][0].size - 1 for row in inputs.marginal_rows]
        self.notes = tuple(
            f"{inputs.names[row]} takes only {cap + 1} distinct values, so its degree is lowered "
            f"from {degree} to {cap}."
            for row, cap in zip(inputs.marginal_rows, caps, strict=True)
            if cap < degree
        )
        self._draws = inputs.joint[[row - len(caps) for row in inputs.draw_rows]]
        self._joint = DrawPolynomials(self._draws, inputs.draw_weights, degree)
        exponents = self._joint.exponents
        if len(exponents) < (full := math.comb(len(inputs.joint) + degree, degree)):
            self.notes += (
                f"The draws tell apart only {len(exponents)} of the {full} polynomials of "
                f"degree {degree}, so the others are left out.",
            )
        # Each term pairs a polynomial of the draws with one of the marginals.
        own = graded_indices(caps, degree)
        totals = exponents.sum(axis=1)[:, None] + own.sum(axis=1)
        joint_terms, own_terms = np.nonzero(totals <= degree)
        order = np.argsort(totals[joint_terms, own_terms], kind="stable")
        self._joint_terms, self.size = joint_terms[order], order.size
        self.indices = np.empty((self.size, inputs.dimension), dtype=np.intp)
        self.indices[:, inputs.marginal_rows] = own[own_terms[order]]
        self.indices[:, inputs.draw_rows] = exponents[self._joint_terms]
        self.indices.flags.writeable = False
        self.degree = int(self.indices.sum(axis=1).max())

    def evaluate(self, nodes: Array) -> Array:
        """Return every polynomial at nodes shaped (inputs, n). The result is shaped (size, n)."""
        nodes = np.asarray(nodes, dtype=float)
        values = self._joint.evaluate(nodes[self.inputs.draw_rows])[self._joint_terms]
        for row in self.inputs.marginal_rows:
            standard = self.inputs.distributions[row].standardise(nodes[row])
            terms = np.flatnonzero(self.indices[:, row])
            values[terms] *= polynomials(self._recurrences[row], standard)[self.indices[terms, row]]
        return values

    def draw_factors(self) -> Array:
        """Return each term's factor in the joint draws, at those draws, shaped (size, draws)."""
        return self._joint.evaluate(self._draws)[self._joint_terms]
