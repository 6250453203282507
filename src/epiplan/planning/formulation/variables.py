"""The variables are the numbers that a solver chooses. Each is scaled to [0, 1]."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.model import Model
from epiplan.model.model import Control
from epiplan.problem import SAME_TIME
from epiplan.simulation.simulator import resting_plan


@dataclass(frozen=True, eq=False)
class Variables:
    """This maps the variables to a plan, and back."""

    columns: np.ndarray  # By interval and control, this is the variable in force, or -1.
    base: np.ndarray  # This is the plan when every variable is 0.
    span: np.ndarray  # This is each control's max less its min.
    control: np.ndarray  # This is the index of each variable's control.

    @classmethod
    def of(cls, model: Model, steps: np.ndarray, *, constant: bool = False) -> Variables:
        """Give each period of each free control a variable, or each control one if `constant`.

        A control with no period may change at each of `steps`.
        """
        middles = (model.grid[:-1] + model.grid[1:]) / 2
        periods = np.full((middles.size, len(model.controls)), -1)
        for index, control in enumerate(model.controls):
            periods[:, index] = _periods(control, middles, steps, constant)
        periods[model.end_index :] = -1
        begins = (periods >= 0) & (np.diff(periods, axis=0, prepend=-1) != 0)
        numbers = np.where(begins, np.cumsum(begins).reshape(begins.shape) - 1, -1)
        columns = np.where(periods >= 0, np.maximum.accumulate(numbers, axis=0), -1)
        low = np.array([control.low for control in model.controls])
        high = np.array([control.high for control in model.controls])
        base = resting_plan(model)
        for index, control in enumerate(model.controls):
            start, end = control.during or (steps[0], steps[-1])
            base[(middles > start) & (middles < min(end, model.end)), index] = control.low
        return cls(columns, base, high - low, np.nonzero(begins)[1])

    @property
    def count(self) -> int:
        """Return the number of variables."""
        return self.control.size

    @property
    def begun(self) -> np.ndarray:
        """Return how many variables have taken effect by each interval."""
        return np.maximum.accumulate(self.columns.max(axis=1, initial=-1)) + 1

    def plan(self, values: np.ndarray) -> np.ndarray:
        """Return the plan that the variables make, shaped (intervals, controls)."""
        return self.base + self.span * np.append(values, 0)[self.columns]

    def symbolic_plan(self, values: ca.SX) -> ca.SX:
        """Return the plan as expressions, shaped (controls, intervals)."""
        picks = np.where(self.columns >= 0, self.columns, self.count).ravel().tolist()
        chosen = ca.reshape(ca.vertcat(values, 0)[picks], *self.columns.shape[::-1])
        return ca.DM(self.base.T) + ca.DM(np.broadcast_to(self.span, self.base.shape).T) * chosen

    def nearest(self, plan: np.ndarray) -> np.ndarray:
        """Return the variables that come closest to a plan."""
        free = self.columns >= 0
        shares = ((plan - self.base) / np.where(self.span > 0, self.span, 1))[free]
        totals = np.bincount(self.columns[free], shares, self.count)
        return np.clip(totals / np.bincount(self.columns[free], minlength=self.count), 0, 1)


def _periods(
    control: Control, middles: np.ndarray, steps: np.ndarray, constant: bool
) -> np.ndarray:
    start, end = control.during or (steps[0], steps[-1])
    if constant:
        period = np.zeros(middles.size, int)
    elif control.period:
        period = ((middles - start) // control.period).astype(int)
    else:
        period = np.searchsorted(steps, middles)
    return np.where((middles > start) & (middles < end) & (control.high > control.low), period, -1)


def regridded(plan: np.ndarray, times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return a plan whose rows begin at `times` with a row for each interval of `grid`."""
    middles = (grid[:-1] + grid[1:]) / 2
    return plan[np.clip(np.searchsorted(times, middles, side="right") - 1, 0, len(plan) - 1)]


def needed_times(model: Model, variables: Variables, *, sparse: bool = False) -> np.ndarray:
    """Return the times of the grid at which a search among many samples must stop.

    Limits on whole-horizon peaks and totals read only their last time, so the steps between two
    changes of a control can be as long as accuracy allows. If `sparse`, every limit is read only
    at those changes and at the ends of its window, which relaxes the problem.
    """
    grid, has_tails = model.grid, any(s.level or s.kind == "probability" for s in model.statistics)
    if model.aggregates or not (sparse or model.policy or (model.inputs.dimension and has_tails)):
        return grid
    needed = np.ones(grid.size, bool)
    needed[1:-1] = np.diff(np.hstack([variables.columns, variables.base]), axis=0).any(axis=1)
    needed[model.end_index] = True
    rounding = SAME_TIME * (grid[-1] - grid[0])
    for first, last in [limit.during for limit in model.constraints]:
        inside = np.flatnonzero((grid >= first - rounding) & (grid <= last + rounding))
        needed[[*inside[:1], *inside[-1:]] if sparse else inside] = True
    return grid[needed]
