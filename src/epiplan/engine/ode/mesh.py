"""Where the integrator steps, written as the table of rows that the kernels walk.

The output grid is cut into *segments* at every break of a forcing. A segment is an opening mark,
the stages of its substeps, and a closing mark. A mark updates the peaks and may record the
outputs at an *endpoint*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiplan.engine.codegen.native import address
from epiplan.engine.ode.system import System
from epiplan.model.model import Forcing, forcing_values

# The buffers of a step. A stage evaluates k at buffer SOURCE, then sets
# TOTAL = CARRIED + b k and TARGET = BASE + a k.
STATE, TRIAL, TOTAL = range(3)
# The integer columns of a row, and its floating-point ones.
MARK, SEGMENT, ENDPOINT, SOURCE, BASE, CARRIED, TARGET = range(7)
INTEGERS = 7
A, B, DIAGONAL, CLOCK = range(4)
# Times that differ by less than this share of the horizon are one time.
_SAME_TIME = 1e-12


@dataclass(frozen=True)
class Scheme:
    """A Runge-Kutta scheme whose stages each need only the one before and a running sum."""

    name: str
    order: int
    diagonal: float  # gamma of a singly diagonally implicit scheme; 0 if explicit
    # For each stage: c, a, b, source, base, carried, target.
    stages: tuple[tuple[float, ...], ...]
    cost: float  # of a substep, relative to the explicit scheme


EXPLICIT = Scheme(
    "Runge-Kutta 4",
    4,
    0.0,
    (
        (0.0, 0.5, 1 / 6, STATE, STATE, STATE, TRIAL),
        (0.5, 0.5, 1 / 3, TRIAL, STATE, TOTAL, TRIAL),
        (0.5, 1.0, 1 / 3, TRIAL, STATE, TOTAL, TRIAL),
        (1.0, 1 / 6, 0.0, TRIAL, TOTAL, TOTAL, STATE),
    ),
    cost=1.0,
)
# The L-stable scheme of Alexander (1977), doi:10.1137/0714068.
_G = 0.43586652150845900
_B1 = -(6 * _G**2 - 16 * _G + 1) / 4
_B2 = (6 * _G**2 - 20 * _G + 5) / 4
IMPLICIT = Scheme(
    "implicit Runge-Kutta 3",
    3,
    _G,
    (
        (_G, (1 - _G) / 2, _B1, STATE, STATE, STATE, TRIAL),
        ((1 + _G) / 2, _B2, _B2, TRIAL, TOTAL, TOTAL, TRIAL),
        (1.0, _G, 0.0, TRIAL, TOTAL, TOTAL, STATE),
    ),
    cost=4.0,
)


def subdivide(grid: np.ndarray, parts: int | np.ndarray) -> np.ndarray:
    """Return the grid with each interval cut into so many equal parts."""
    counts = np.broadcast_to(parts, grid.size - 1)
    owner = np.repeat(np.arange(grid.size - 1), counts)
    position = np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]
    return np.append(grid[owner] + np.diff(grid)[owner] * position / counts[owner], grid[-1])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Holds the steps.

    If `two_sided`, endpoints 2k and 2k + 1 bound interval k; else each time has one.
    """

    grid: np.ndarray
    edges: np.ndarray
    substeps: np.ndarray
    scheme: Scheme
    forcings: tuple[Forcing, ...]
    two_sided: bool
    error: float = np.nan  # estimated, relative

    @classmethod
    def over(
        cls, system: System, grid: np.ndarray, *, two_sided: bool = False, parts: int = 1
    ) -> Mesh:
        """Return a mesh with one substep a segment. `parts` cuts each interval, to read peaks."""
        edges = subdivide(grid, parts)
        breaks = np.unique(np.concatenate([[], *(forcing.times for forcing in system.forcings)]))
        breaks = breaks[(breaks > grid[0]) & (breaks < grid[-1])]
        above = np.searchsorted(edges, breaks)
        gap = np.minimum(edges[above] - breaks, breaks - edges[above - 1])
        edges = np.union1d(edges, breaks[gap > _SAME_TIME * (grid[-1] - grid[0])])
        return cls(grid, edges, np.ones(edges.size - 1, int), EXPLICIT, system.forcings, two_sided)

    def stepping(self, substeps: np.ndarray) -> Mesh:
        """Return the mesh with so many substeps in each segment."""
        return replace(self, substeps=substeps)

    def cut(self, parts: int | np.ndarray) -> Mesh:
        """Return the mesh with each segment cut into equal parts, which share its substeps."""
        counts = np.broadcast_to(parts, self.segments)
        substeps = np.repeat(-(-self.substeps // counts), counts)
        return replace(self, edges=subdivide(self.edges, counts), substeps=substeps)

    def through(self, times: np.ndarray) -> Mesh:
        """Return the mesh with an edge at each of these times too, and no longer step."""
        edges = np.union1d(self.edges, times)
        owner = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        steps = (np.diff(self.edges) / self.substeps)[owner]
        return replace(self, edges=edges, substeps=np.ceil(np.diff(edges) / steps).astype(int))

    def halved(self) -> Mesh:
        """Return the mesh with twice the segments and twice the steps."""
        return self.stepping(2 * self.substeps).cut(2)

    @property
    def segments(self) -> int:
        """Return the number of segments."""
        return self.edges.size - 1

    @cached_property
    def interval(self) -> np.ndarray:
        """Return the grid interval of each segment."""
        return np.searchsorted(self.grid, self.edges[:-1], side="right") - 1

    @cached_property
    def endpoint_marks(self) -> np.ndarray:
        """Return the mark that records each endpoint. Marks 2s and 2s + 1 belong to segment s."""
        first = np.searchsorted(self.edges, self.grid)
        if self.two_sided:
            return np.column_stack([2 * first[:-1], 2 * first[1:] - 1]).ravel()
        return np.append(2 * first[:-1], 2 * self.segments - 1)

    @property
    def endpoint_intervals(self) -> np.ndarray:
        """Return the grid interval of each endpoint."""
        return self.interval[self.endpoint_marks // 2]

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Return each segment's first row in the table, and then the number of rows."""
        rows = self.substeps * len(self.scheme.stages) + 2
        return np.concatenate([[0], np.cumsum(rows)]).astype(np.int64)

    @property
    def forcing_slopes(self) -> np.ndarray:
        """Return each forcing's rate of change, shaped (forcings, segments)."""
        begin, end = self.edges[:-1], self.edges[1:]
        middle = (begin + end) / 2
        rises = [
            forcing_values(s, end, middle) - forcing_values(s, begin, middle) for s in self.forcings
        ]
        return np.reshape(rises, (-1, self.segments)) / (end - begin)

    @property
    def arguments(self) -> dict[str, int]:
        """Return the table as a kernel takes it. The addresses last as long as the mesh."""
        integers, floats = self.rows
        arrays = {"integers": integers, "floats": floats, "first_rows": self.first_rows}
        sizes = {"rows": len(integers), "segments": self.segments}
        return {name: address(array) for name, array in arrays.items()} | sizes

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the integer and the floating-point columns of the table."""
        first, stages = self.first_rows, np.array(self.scheme.stages)
        segment = np.repeat(np.arange(self.segments), np.diff(first))
        substep, stage = np.divmod(np.arange(first[-1]) - first[segment] - 1, len(stages))
        h = (np.diff(self.edges) / self.substeps)[segment]
        offsets, a, b = stages.T[:3].take(stage, axis=1)
        times = self.edges[segment] + (substep + offsets) * h
        marks = np.column_stack([first[:-1], first[1:] - 1]).ravel()
        times[marks] = np.repeat(self.edges, 2)[1:-1]

        by_stage = np.full((len(stages), INTEGERS), -1, np.int64)
        by_stage[:, SOURCE:] = stages[:, 3:]
        integers = by_stage.take(np.asarray(stage), axis=0)
        integers[marks, MARK] = np.arange(marks.size)
        integers[:, SEGMENT] = segment
        integers[marks[self.endpoint_marks], ENDPOINT] = np.arange(self.endpoint_marks.size)
        middles = (self.edges[:-1] + self.edges[1:])[segment] / 2
        floats = [a * h, b * h, self.scheme.diagonal * h, times]
        floats += [forcing_values(forcing, times, middles) for forcing in self.forcings]
        spans = np.zeros(times.size)
        spans[marks[1::2]] = np.diff(self.edges)
        floats += [spans, *self.forcing_slopes[:, segment]]
        # For each remainder: its row before the time, the share of that step that has passed, and
        # the rate at which the share grows. Outside its rows it is held.
        first_row = 0
        for steps in (forcing.times for forcing in self.forcings if forcing.remainder):
            step = np.clip(np.searchsorted(steps, middles) - 1, 0, steps.size - 2)
            lengths = np.diff(steps)[step]
            share = np.clip((times - steps[step]) / lengths, 0, 1)
            is_moving = (steps[0] < middles) & (middles < steps[-1])
            floats += [first_row + step, share, np.where(is_moving, 1 / lengths, 0)]
            first_row += steps.size
        return integers, np.ascontiguousarray(np.column_stack(floats))
