"""This module builds a model's next-generation matrix, and finds R for the whole and each part.

The infected compartments x change as x' = f(x) - v(x), where f holds the new infections and v all
other moves. With F and V their Jacobians at x = 0,

    R = spectral radius of F V^-1,        growth rate = largest real eigenvalue of F - V

(van den Driessche and Watmough, 2002, doi:10.1016/S0025-5564(02)00108-6). A *part* is a group or a
strain, and its numbers come from its own rows and columns of F and V. A set of rows falls into
*epidemics*, which never infect each other. Each is solved alone, so the work is linear in their
number.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.analysis.infection import Infection, Undefined
from epiplan.analysis.structure import components, reachable
from epiplan.engine import column
from epiplan.engine.numeric import for_each, jacobian
from epiplan.problem import Element

# Power iteration stops when its bounds agree to this share. A matrix that needs more iterations
# than this goes to LAPACK, so the count affects only the speed.
_MOST_POWERS = 100
_TOLERANCE = 1e-8
_LARGEST_NUMBER = 1e10  # Above this R, the time spent infected is infinite but for rounding.
_ROUNDING = 1e-9  # A stay may be negative by this share of the longest one.
_MEASURABLE = 1e-6  # Incidence below this share of the imported cases is lost in their rounding.
_TINY = 1e-200  # This keeps a divisor or an iterate positive.
_CHUNK_VALUES = 1 << 21  # This many non-zeros are held at once, which take 16 MB.


@dataclass(frozen=True, eq=False)
class Numbers:
    """This holds R and the growth rate, each shaped (1 + parts, times, samples), whole first."""

    highest: np.ndarray  # This is the highest R among the epidemics, which is the spectral radius.
    mean: np.ndarray  # This is their mean R, weighted by their recent cases.
    growth: np.ndarray  # This is their mean growth per unit of time, or NaN if it was not asked.
    share: np.ndarray  # This is the part's share of the whole's recent cases.


class NextGeneration:
    """This holds F and V as functions of the state, and the names of the parts."""

    def __init__(self, infection: Infection) -> None:
        structure = infection.structure
        members = structure.members(infection.infected)
        states = [structure.compartments[row] for row in members]
        infected = column([state.symbol for state in states])
        leaving = infection.new - column([state.rate for state in states])
        gains, losses, imported = ca.substitute(
            [jacobian(infection.new, infected), jacobian(leaving, infected), infection.new],
            [infected],
            [ca.SX.zeros(infected.numel())],
        )
        if not losses.nnz():
            raise Undefined("the infected never recover or die")
        self._entries = np.isin(np.arange(len(states)), gains.row())
        # F is rescaled to the true incidence, as the infected may count in N or saturate it.
        linear = ca.mtimes(gains, infected)
        measurable = ca.fabs(linear) > _MEASURABLE * ca.fabs(imported) + _TINY
        scale = ca.if_else(measurable, (infection.new - imported) / linear, 1)
        # The recent cases are those who now leave a compartment that new infections enter.
        cases = ca.densify(ca.diag(losses) * infected * ca.DM(self._entries.astype(float)))
        self.terms = [ca.mtimes(ca.diag(scale), gains), losses, cases]
        self._gains, self._losses = (_places(x.sparsity()) for x in self.terms[:2])

        # These are read from numbers, since a matrix of contacts may hold zeros.
        infects = structure.slopes_of(infection.new, infection.infected)[:, members] != 0
        links = infects | (structure.slopes(infection.infected)[np.ix_(members, members)] != 0)
        parts = dict(_parts(infection, infects, links))
        self.parts = list(parts)
        # The whole, and then each part, has a list of its epidemics' rows.
        self._epidemics = [
            [x for x in components(links, rows) if self._entries[x].any()]
            for rows in (np.arange(len(states)), *parts.values())
        ]
        self.separate = len(self._epidemics[0]) > 1
        self._distinct = {x.tobytes(): x for epidemics in self._epidemics for x in epidemics}
        # A growth rate takes all the eigenvalues, so a whole that has parts goes without.
        self._small = {x.tobytes() for y in self._epidemics[1:] or self._epidemics for x in y}

    @property
    def work(self) -> float:
        """Return about how many microseconds the numbers take at one time in one sample.

        This rough model sets only how many samples and times are read. It counts each epidemic's
        inversion, and its power iteration if new infections enter several compartments.
        """
        sizes = [(x.size, self._entries[x].sum()) for x in self._distinct.values()]
        return sum(1.5 + size**2 / 16 + (2 + n**2 / 2.5 if n > 1 else 0) for size, n in sizes)

    def numbers(
        self, function: ca.Function, own: np.ndarray, shared: np.ndarray, growth: bool = False
    ) -> Numbers:
        """Return the numbers at every time in every sample.

        `function` gives the `terms` from a row of `own`, shaped (times, samples, values), and a row
        of `shared`, shaped (times, values).
        """
        times, count, _ = own.shape
        each, step = for_each(function, count), max(_CHUNK_VALUES // count // function.nnz_out(), 1)
        chunks = []
        for first in range(0, times, step):
            found = [each(own[k], shared[k]) for k in range(times)[first:][:step]]
            terms = [np.reshape(x, (len(found) * count, -1)) for x in zip(*found, strict=True)]
            chunks.append(self._numbers(*terms, growth=growth))
        highest, mean, rate, cases = np.concatenate(chunks, axis=2).reshape(4, -1, times, count)
        return Numbers(highest, mean, rate, cases / cases[0])

    def _numbers(self, *terms: np.ndarray, growth: bool) -> np.ndarray:
        """Return the two Rs, the growth and the recent cases, shaped (4, 1 + parts, points)."""
        valid = np.isfinite(sum(x.sum(axis=1) for x in terms))
        # A last zero stands for every element outside the pattern.
        gains, losses, cases = (
            np.pad(np.where(valid[:, None], x, 0), ((0, 0), (0, 1))) for x in terms
        )
        solved = {}
        for key, rows in self._distinct.items():
            f, v = self._gains[np.ix_(rows, rows)], self._losses[np.ix_(rows, rows)]
            radii = _radii(gains, losses, f, v, np.flatnonzero(self._entries[rows]))
            rates = np.full(len(radii), np.nan)
            if growth and (key in self._small):
                rates = np.linalg.eigvals(gains[:, f].clip(0) - losses[:, v]).real.max(axis=1)
            solved[key] = radii, rates, cases[:, rows].sum(axis=1).clip(_TINY)
        found = []
        for epidemics in self._epidemics:
            radii, rates, weights = np.swapaxes([solved[x.tobytes()] for x in epidemics], 0, 1)
            means = [np.average(x, axis=0, weights=weights) for x in (radii, rates)]
            found.append([radii.max(axis=0), *means, weights.sum(axis=0)])
        return np.where(valid, np.swapaxes(found, 0, 1), np.nan)


def _parts(
    infection: Infection, infects: np.ndarray, links: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the rows of each strain and each group, if there are several."""
    structure = infection.structure
    names = [structure.compartments[row].name for row in structure.members(infection.infected)]
    strains = list(_strains(infection, infects, links))
    # Where two groupings have a label in common, its place tells them apart.
    labels = [dict.fromkeys(x) for x in zip(*(name.groups for name in names), strict=True)]
    clash = len(set().union(*labels)) < sum(map(len, labels))
    for strain in strains if len(strains) > 1 else [np.arange(len(names))]:
        variable = names[next(row for row in strain if infects[row].any())].variable
        if len(strains) > 1:
            yield variable, strain
        for axis, along in enumerate(labels):
            for label in along if len(along) > 1 else ():
                rows = np.array([row for row in strain if names[row].groups[axis] == label])
                groups = [label if k == axis else "*" for k in range(len(labels))]
                text = ",".join(groups) if clash else label
                if infects[rows].any():
                    yield (str(Element(variable, [text])) if len(strains) > 1 else text), rows


def _strains(infection: Infection, infects: np.ndarray, links: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the rows of each set of compartments that can keep up an infection by itself.

    Such a set is a strain, or a town that is written as compartments of its own. Hosts and their
    vectors are one set, since neither can do without the other.
    """
    kinds, groups = np.flatnonzero(infection.infected), infection.structure.groups
    infects, links = (
        np.asarray(x.reshape(kinds.size, groups, -1, groups).any((1, 3))) for x in (infects, links)
    )
    moves = infection.movements
    paths, neighbours = reachable(links), reachable(moves | moves.T)[np.ix_(kinds, kinds)]
    for cycle in components(paths & paths.T, np.arange(kinds.size)):
        towns = components(neighbours, cycle)
        for own in towns if all(infects[np.ix_(x, x)].any() for x in towns) else [cycle]:
            if infects[np.ix_(own, own)].any():
                yield (own[:, None] * groups + np.arange(groups)).ravel()


def _places(pattern: ca.Sparsity) -> np.ndarray:
    """Return each element's place among the non-zeros, or -1."""
    places = np.full(pattern.shape, -1)
    places[tuple(pattern.get_triplet())] = np.arange(pattern.nnz())
    return places


def _radii(
    gains: np.ndarray, losses: np.ndarray, f: np.ndarray, v: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """Return the spectral radius of F V^-1, or NaN where a stay is not finite and positive.

    F is `gains[:, f]` and V is `losses[:, v]`, with a leading axis of points. Only the rows of F
    that new infections enter matter. V falls into blocks that the infected do not move between,
    such as each group's stages, and those of one size are inverted together.
    """
    valid = (losses[:, v.diagonal()] > 0).all(axis=1)
    transposed = np.empty((len(gains), entries.size, entries.size))
    shortest, longest = np.zeros((2, len(gains)))
    # Terms that cancel leave zeros within the pattern.
    used, places = np.unique(v, return_inverse=True)
    present = np.count_nonzero(losses[:, used], axis=0) > 0
    sets = components(present[places].reshape(v.shape), np.arange(len(v)))
    for size in {x.size for x in sets}:
        rows = np.array([x for x in sets if x.size == size])
        is_entry = np.isin(rows, entries)
        if not (columns := np.flatnonzero(is_entry.any(axis=0))).size:
            continue
        blocks = losses[:, v[rows[:, :, None], rows[:, None, :]]]
        blocks[~valid] = np.eye(size)
        try:
            inverses = 1 / blocks if size == 1 else np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            return np.full(len(gains), np.nan)
        stays, wanted = inverses[..., columns].swapaxes(2, 3), is_entry[:, columns]
        spread = stays @ gains.take(f[entries].T[rows], axis=1)
        transposed[:, np.searchsorted(entries, rows[:, columns][wanted])] = spread[:, wanted]
        shortest = np.minimum(shortest, stays[:, wanted].min(axis=(1, 2)))
        longest = np.maximum(longest, np.abs(stays[:, wanted]).max(axis=(1, 2)))
    # A control that overshoots the contact rate stops transmission; it cannot reverse it.
    radii = _largest_eigenvalues(np.maximum(transposed, 0).swapaxes(1, 2))
    valid &= (shortest >= -_ROUNDING * longest) & (radii < _LARGEST_NUMBER)
    return np.where(valid, radii, np.nan)


def _largest_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return the largest eigenvalue of each non-negative matrix in a stack.

    Powers of the matrix are taken until the Collatz-Wielandt bounds on that eigenvalue meet.
    """
    vectors = np.ones((*matrices.shape[:2], 1))
    for _ in range(_MOST_POWERS):
        images = matrices @ vectors
        ratios = images / vectors
        low, high = ratios.min(axis=(1, 2)), ratios.max(axis=(1, 2))
        if not (unsettled := high - low > _TOLERANCE * high).any():
            break
        vectors = np.maximum(images / (images.max(axis=1, keepdims=True) + _TINY), _TINY**0.5)
    high[unsettled] = np.abs(np.linalg.eigvals(matrices[unsettled])).max(axis=1)
    return np.asarray(high)
