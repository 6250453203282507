"""Where the integrator steps, written as the table of rows that the kernels walk.

The output grid is cut into *segments* at every break of a forcing. A segment's rows are its opening
end, the stages of its substeps, and its closing end. The peaks are updated at each end. The ends of
segment s have the numbers, or *marks*, 2s and 2s + 1. An *endpoint* is an end at which the outputs
are recorded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epiplan.engine.codegen.native import Arguments, address
from epiplan.engine.ode.system import System
from epiplan.model.model import Forcing, forcing_values

# A row of the table has a stage's coefficients a, b and gamma times the step, and then the clock.
CLOCK = 3
# Times that differ by less than this share of the horizon differ only by rounding.
_SAME_TIME = 1e-12


@dataclass(frozen=True)
class Scheme:
    """A Scheme is a Runge-Kutta method whose stages need only the one before and a running sum.

    A stage finds the slope k at its trial state and at the share c of the step h. It puts the next
    trial state at base + a h k, and then adds b h k to the state. The base is the step's first
    state if the scheme is explicit, and otherwise the state so far.
    """

    name: str
    order: int
    diagonal: float  # gamma of a singly diagonally implicit scheme, or 0 if it is explicit
    stages: tuple[tuple[float, float, float], ...]  # c, a and b
    cost: float  # roughly the time of a substep, relative to the explicit scheme's


_CLASSICAL = (0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1, 1 / 3), (1, 0, 1 / 6)
EXPLICIT = Scheme("Runge-Kutta 4", 4, 0.0, _CLASSICAL, cost=1)
# This is the L-stable scheme of Alexander (1977), doi:10.1137/0714068.
_G = 0.43586652150845900
_B1 = -(6 * _G**2 - 16 * _G + 1) / 4
_B2 = (6 * _G**2 - 20 * _G + 5) / 4
_STAGES = (_G, (1 - _G) / 2, _B1), ((1 + _G) / 2, _B2, _B2), (1, 0, _G)
IMPLICIT = Scheme("implicit Runge-Kutta 3", 3, _G, _STAGES, cost=4)


def subdivide(grid: np.ndarray, parts: int | np.ndarray) -> np.ndarray:
    """Return the grid with each interval cut into so many equal parts."""
    counts = np.broadcast_to(parts, grid.size - 1)
    owner = np.repeat(np.arange(grid.size - 1), counts)
    position = np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]
    return np.append(grid[owner] + np.diff(grid)[owner] * position / counts[owner], grid[-1])


@dataclass(frozen=True, eq=False)
class Mesh:
    """A Mesh holds the segments, which lie between its `edges`, and the steps within them.

    If it is `two_sided`, endpoints 2k and 2k + 1 bound interval k of the grid. Otherwise each time
    has one endpoint. If `only` lists some endpoints in rising order, just those are recorded, and
    they are numbered anew. Read `endpoint_marks` to learn which they are.
    """

    grid: np.ndarray
    edges: np.ndarray
    substeps: np.ndarray
    scheme: Scheme
    forcings: tuple[Forcing, ...]
    two_sided: bool
    error: float = np.nan  # estimated, relative
    only: np.ndarray | None = None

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
        """Return the mark of each endpoint."""
        first = np.searchsorted(self.edges, self.grid)
        marks = np.column_stack([2 * first[:-1], 2 * first[1:] - 1]).ravel()
        marks = marks if self.two_sided else np.append(marks[::2], marks[-1])
        return marks if self.only is None else marks[self.only]

    @property
    def endpoint_intervals(self) -> np.ndarray:
        """Return the grid interval of each endpoint."""
        return self.interval[self.endpoint_marks // 2]

    def numbered(self, marks: np.ndarray) -> np.ndarray:
        """Return each mark's place among these distinct ones, or -1 if it is not among them."""
        places = np.full(2 * self.segments, -1, np.int64)
        places[marks] = np.arange(marks.size)
        return places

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

    @cached_property
    def mark_rows(self) -> np.ndarray:
        """Return the row of the table at each mark."""
        return np.column_stack([self.first_rows[:-1], self.first_rows[1:] - 1]).ravel()

    @property
    def clock(self) -> np.ndarray:
        """Return the time and the forcings at each mark, shaped (marks, 1 + forcings)."""
        return self.table[self.mark_rows, CLOCK : CLOCK + 1 + len(self.forcings)]

    @cached_property
    def _endpoints(self) -> np.ndarray:
        return self.numbered(self.endpoint_marks)

    @cached_property
    def arguments(self) -> Arguments:
        """Return the tables as a kernel takes them. The addresses last as long as the mesh."""
        arrays = {"endpoints": self._endpoints, "table": self.table}
        arrays |= {"first_rows": self.first_rows, "plan_rows": self.interval}
        return {name: address(x) for name, x in arrays.items()} | {"segments": self.segments}

    @cached_property
    def table(self) -> np.ndarray:
        """Return each row's coefficients, a system's `clock` and `pace`, and places in paths."""
        first, stages, marks = self.first_rows, np.array(self.scheme.stages), self.mark_rows
        lengths, segment = np.diff(self.edges), np.arange(self.segments).repeat(np.diff(first))
        substep, stage = np.divmod(np.arange(first[-1]) - first[segment] - 1, len(stages))
        h = (lengths / self.substeps)[segment]
        offsets, a, b = stages.T.take(stage, axis=1)
        times = self.edges[segment] + (substep + offsets) * h
        times[marks] = self.edges.repeat(2)[1:-1]
        middles = (self.edges[:-1] + self.edges[1:])[segment] / 2
        floats = [a * h, b * h, self.scheme.diagonal * h, times]
        floats += [forcing_values(forcing, times, middles) for forcing in self.forcings]
        spans = np.zeros(times.size)
        spans[marks[1::2]] = lengths
        floats += [spans, *self.forcing_slopes[:, segment]]
        # Each remainder adds its row before the time, the share of that step that has passed, and
        # the rate at which the share grows. Outside its rows it is held.
        first_row = 0
        for steps in (forcing.times for forcing in self.forcings if forcing.remainder):
            step = np.clip(np.searchsorted(steps, middles) - 1, 0, steps.size - 2)
            lengths = np.diff(steps)[step]
            share = np.clip((times - steps[step]) / lengths, 0, 1)
            is_moving = (steps[0] < middles) & (middles < steps[-1])
            floats += [first_row + step, share, np.where(is_moving, 1 / lengths, 0)]
            first_row += steps.size
        return np.ascontiguousarray(np.column_stack(floats))
