"""This module follows the epidemics that the laws see, and records what the controls do."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from epiplan.policies.feedback.loop import FeedbackLoop, Piece
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.galerkin.projection import Projection
from epiplan.simulation.galerkin.propagation import galerkin_degree
from epiplan.uncertainty import Basis, Rule

# The mean is refined this often at most, and not past so many nodes or chaos terms. These bound the
# time, and a warning says if the tolerance is then missed.
_MOST_REFINEMENTS = 4
_MOST_NODES = 3000
_MOST_TERMS = 300
# One step of the integration, and one parabola, may err by these shares of the tolerance. That
# leaves nearly all of it to the mean, though the errors of many steps add up.
_STEP_ERROR = 1e-4
_CURVE_ERROR = 0.02
_NARROWEST = 1e-9  # Times within this share of the horizon are one. An event's pulse is wider.
_TYPICAL = 1 / 200  # A segment shorter than this share of the horizon may be less accurate.


@dataclass(frozen=True, eq=False)
class ControlTrajectory:
    """A ControlTrajectory gives the laws' elements as a parabola on each segment of time."""

    edges: np.ndarray
    # These are at each segment's start, middle and end, so they are shaped (segments, 3, elements).
    values: np.ndarray

    def at(self, edges: np.ndarray) -> np.ndarray:
        """Return the controls just after some of the edges, shaped (edges, elements)."""
        rounding = _NARROWEST * (self.edges[-1] - self.edges[0])
        return self.values[np.searchsorted(self.edges, edges + rounding, side="right") - 1, 0]


@dataclass(frozen=True, eq=False)
class Averaging:
    """An Averaging takes a law's mean over a rule's nodes, or those of a chaos expansion."""

    rule: Rule
    projection: Projection | None = None

    @property
    def description(self) -> str:
        """Return the method in words."""
        if self.projection:
            return f"Galerkin expansion of degree {self.projection.basis.degree}"
        return self.rule.description


def averagings(accuracy: Accuracy) -> Iterator[Averaging]:
    """Yield ever finer ways to take the mean, while they are affordable."""
    inputs = accuracy.model.inputs
    if (first := galerkin_degree(accuracy)) is not None and not accuracy.samples_moments:
        for degree in range(first, first + 13, 2):
            basis = Basis(inputs, degree)
            if degree > first and basis.size > _MOST_TERMS:
                return
            projection = Projection.of(basis, 3 * degree)
            if degree > first and projection.rule.size > _MOST_NODES:
                return
            yield Averaging(projection.rule, projection)
        return
    yield Averaging(accuracy.rule())
    for refinement in range(1, _MOST_REFINEMENTS + 1):
        rule = accuracy.finer_rule(refinement)
        if rule is None or rule.size > _MOST_NODES:
            return
        yield Averaging(rule)


def follow(
    loop: FeedbackLoop, plan: np.ndarray, averaging: Averaging | None, tolerance: float
) -> ControlTrajectory:
    """Return the laws' controls over time, with the other controls as in `plan`.

    `averaging` is None if no law needs a mean.
    """
    model, coupled = loop.model, _Coupled(loop, averaging)
    rounding = _NARROWEST * (model.grid[-1] - model.grid[0])
    opens, closes = np.array([law.during for law in loop.laws])[loop.owner].T
    reviews = _review_times(loop)
    changes = model.grid[1:-1][np.diff(plan, axis=0).any(axis=1)]
    inner = np.concatenate([changes, loop.breaks(), opens, closes, *reviews.values()])
    unknowns, held, stretches = coupled.start, np.zeros(loop.rows.size), []
    for start, end in pairwise(_edges(model.grid[0], model.grid[-1], inner, rounding)):
        middle = (start + end) / 2
        controls = plan[np.searchsorted(model.grid, start + rounding, side="right") - 1].copy()
        acting = (opens < middle) & (middle < closes)
        # A control with a period is set when it is due, and then held.
        periodic, due = np.zeros((2, acting.size), bool)
        for law, times in reviews.items():
            periodic[loop.owner == law] = True
            due[loop.owner == law] = np.abs(times - start).min() <= rounding
        controls[loop.rows] = np.where(acting & periodic & ~due, held, loop.rest[:, 0])
        piece = loop.piece(start, end, controls, acting & (due | ~periodic))
        if (acting & due).any():
            held = coupled.steered(piece, start, unknowns)
            controls[loop.rows] = np.where(periodic, held, loop.rest[:, 0])
            piece = replace(piece, acting=acting & ~periodic)
        steered: Callable[[float], np.ndarray] = partial(_resting, controls[loop.rows])
        if start < closes.max():
            rate = partial(coupled.rate, piece)
            path = loop.integrate(rate, piece, unknowns, max(_STEP_ERROR * tolerance, 1e-12))
            unknowns = path(end)
            if piece.acting.any():
                steered = partial(coupled.along, piece, path)
        stretches.append((_edges(start, end, model.grid, rounding), steered))
    return _parabolas(loop, stretches, tolerance)


def _resting(values: np.ndarray, time: float) -> np.ndarray:
    return values


def _edges(start: float, end: float, inner: np.ndarray, rounding: float) -> np.ndarray:
    """Return the ends of a span, with the `inner` times that lie apart within it."""
    inner = np.sort(inner[(inner > start + rounding) & (inner < end - rounding)])
    return np.hstack([start, inner[np.diff(inner, prepend=start) > rounding], end])


def _review_times(loop: FeedbackLoop) -> dict[int, np.ndarray]:
    """Return, for each law whose control has a period, the times at which it is set."""
    reviews = {}
    for position, law in enumerate(loop.laws):
        control = loop.model.controls[law.rows[0]]
        if control.period:
            origin = control.during[0] if control.during else loop.model.grid[0]
            starts = np.arange(origin, law.during[1], control.period)
            reviews[position] = np.append(starts, law.during[0])
    return reviews


class _Coupled:
    """A _Coupled holds all the epidemics that the laws see, as one system of equations.

    Its unknowns have a column for each node or chaos coefficient, and then one for each scenario.
    """

    def __init__(self, loop: FeedbackLoop, averaging: Averaging | None) -> None:
        self.loop = loop
        self.projection = averaging.projection if averaging else None
        nodes = averaging.rule.nodes if averaging else np.empty((loop.model.inputs.dimension, 0))
        self.nodes = nodes.shape[1]
        columns, self.view = [nodes], np.zeros((loop.rows.size, self.nodes))
        for position, law in enumerate(loop.laws):
            own = loop.owner == position
            if averaging and law.scenario is None:
                self.view[own, : self.nodes] = averaging.rule.weights
            else:
                seen = loop.model.inputs.mean if law.scenario is None else law.scenario
                columns.append(seen[:, None])
                self.view = np.column_stack([self.view, own])
        self.inputs = np.hstack(columns)
        self.start = self._unknowns(loop.initial(self.inputs))

    def _unknowns(self, values: np.ndarray) -> np.ndarray:
        if self.projection is None:
            return values
        expanded = self.projection.coefficients(values[:, : self.nodes])
        return np.hstack([expanded, values[:, self.nodes :]])

    def _states(self, unknowns: np.ndarray) -> np.ndarray:
        if self.projection is None:
            return unknowns
        terms = self.projection.basis.size
        return np.hstack([self.projection.values(unknowns[:, :terms]), unknowns[:, terms:]])

    def rate(self, piece: Piece, time: float, unknowns: np.ndarray) -> np.ndarray:
        """Return the rates of the unknowns, with the laws in force."""
        states = self._states(unknowns)
        controls = self.loop.controls(time, states, self.inputs, piece, self.view)
        rates = self.loop.evaluate("rate", piece.shared(time), states, self.inputs, controls)
        return self._unknowns(rates)

    def steered(self, piece: Piece, time: float, unknowns: np.ndarray) -> np.ndarray:
        """Return the value that each of the laws' elements takes."""
        controls = self.loop.controls(time, self._states(unknowns), self.inputs, piece, self.view)
        return np.asarray(controls[self.loop.rows, 0])

    def along(self, piece: Piece, path: Callable[[float], np.ndarray], time: float) -> np.ndarray:
        """Return those values at one time of a path of the unknowns."""
        return self.steered(piece, time, path(time))


def _parabolas(
    loop: FeedbackLoop,
    stretches: list[tuple[np.ndarray, Callable[[float], np.ndarray]]],
    tolerance: float,
) -> ControlTrajectory:
    """Return the trajectory, with each segment halved until its parabola predicts its quarters.

    Each stretch has the edges of its first segments, and a function from time to the controls.
    """
    horizon = loop.model.grid[-1] - loop.model.grid[0]
    pending = []
    for edges, steered in stretches:
        ends = [steered(time) for time in edges]
        for (start, end), (first, last) in zip(pairwise(edges), pairwise(ends), strict=True):
            values = np.array([first, steered((start + end) / 2), last])
            pending.append((start, end, values, steered))
    largest = np.max([np.abs(values).max(axis=0) for _, _, values, _ in pending], axis=0)
    scale = np.array([largest[loop.owner == law].max() for law in loop.owner]) + 1e-300
    quarters = np.array([[3, 6, -1], [-1, 6, 3]]) / 8  # These are Lagrange's weights.
    starts, found = [], []
    pending.reverse()
    while pending:
        start, end, values, steered = pending.pop()
        width = end - start
        early, late = steered(start + width / 4), steered(end - width / 4)
        error = (np.abs(quarters @ values - [early, late]) / scale).max()
        # A short segment may be less accurate, as it adds little to any integral.
        error *= min(1, width / (_TYPICAL * horizon))
        if error > _CURVE_ERROR * tolerance and width > 100 * _NARROWEST * horizon:
            middle = start + width / 2
            pending.append((middle, end, np.array([values[1], late, values[2]]), steered))
            pending.append((start, middle, np.array([values[0], early, values[1]]), steered))
        else:
            starts.append(start)
            found.append(values)
    return ControlTrajectory(np.append(starts, loop.model.grid[-1]), np.array(found))
