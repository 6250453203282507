"""This module lists the schedules that controls with `levels` allow, and mutates them.

A schedule has, for each period of each such control, the place of its level among the control's.
Each stretch at one level must last `hold`, unless it is the rest at either end, which goes on
outside the window. No step may pass `max_change`. Both rules reach back to the level in force.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Control
from epiplan.planning.space import Space

_ROUNDING = 1e-9  # A sum of periods may lose this share of itself to rounding.
_RANDOM_SWITCHES = 8  # A random schedule has so many switches on average, as good ones have few.
_MEAN_REACH = 0.12  # A long mutation spans this share of the periods on average.


@dataclass(frozen=True, eq=False)
class Timetable:
    """A Timetable holds the periods of one control, and the steps that it may take between them."""

    control: Control
    variables: np.ndarray  # These are the periods' places among the plan's variables.
    lengths: np.ndarray

    @cached_property
    def shares(self) -> np.ndarray:
        """Return the levels, as shares of the control's range."""
        control = self.control
        return (np.array(control.levels) - control.low) / (control.high - control.low)

    @cached_property
    def rest(self) -> int:
        """Return the resting level's place among the levels, or -1."""
        return self._place(self.control.rest)

    @cached_property
    def before(self) -> tuple[int, float]:
        """Return the place of the level in force at the start, or -1, and how long it has held."""
        control = self.control
        if control.before is None or self._place(control.before) < 0:
            return self.rest, np.inf
        return self._place(control.before), control.held

    @cached_property
    def reachable(self) -> np.ndarray:
        """Return whether `max_change` allows a step from the row's level to the column's.

        The last row is for the step into the first period.
        """
        control, levels = self.control, np.array(self.control.levels)
        steps = np.abs(levels - np.append(levels, control.before or 0)[:, None])
        steps[-1] *= control.before is not None
        most = np.inf if control.max_change is None else control.max_change * (1 + _ROUNDING)
        return np.asarray(steps <= np.maximum(most, steps.min(axis=1, keepdims=True)))

    @property
    def hold(self) -> float:
        """Return the least length of a stretch, less what a sum of periods may lose to rounding."""
        return self.control.hold * (1 - _ROUNDING)

    def _place(self, level: float) -> int:
        return self.control.levels.index(level) if level in self.control.levels else -1

    def mended(self, places: np.ndarray) -> np.ndarray:
        """Return the schedule with steep steps cut, and short stretches drawn out or dropped."""
        (now, held), began = self.before, None
        if self.hold <= min(self.lengths.min(), held) and self.reachable.all():
            return places
        mended = places.tolist()
        for k, length in enumerate(self.lengths.tolist()):
            allowed = np.flatnonzero(self.reachable[now if k else -1])
            nearest = int(allowed[np.abs(allowed - mended[k]).argmin()])
            if nearest != now and held >= self.hold:
                now, began, held = nearest, k, 0.0
            mended[k], held = now, held + length
        if began is not None and held < self.hold and now != self.rest:
            earlier = mended[began - 1] if began else self.before[0]
            mended[began:] = [now if earlier < 0 else earlier] * (len(mended) - began)
        return np.array(mended, places.dtype)

    def mutated(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Set a stretch to one level, slide one along, or move a switch."""
        places, size = places.copy(), places.size
        kind, where, other = rng.random(3)
        reach = int(rng.geometric(min(1 / (_MEAN_REACH * size), 1))) if other < 0.5 else 1
        switches = np.flatnonzero(np.diff(places)) + 1
        if kind < 1 / 3 or not switches.size:
            first = int(where * size)
            places[first : first + reach] = rng.integers(len(self.control.levels))
        elif kind < 2 / 3:
            first, last = np.sort(rng.integers(size + 1, size=2))
            places[first:last] = np.roll(places[first:last], reach if where < 0.5 else -reach)
        else:
            k = rng.choice(switches)
            if where < 0.5:
                places[k : k + reach] = places[k - 1]
            else:
                places[max(k - reach, 0) : k] = places[k]
        return self.mended(places)


class Schedules:
    """This holds the schedules of all of a model's free controls that have levels."""

    def __init__(self, space: Space) -> None:
        model, variables, self.timetables = space.model, space.variables, []
        for index in np.unique(variables.control):
            control, columns = model.controls[index], variables.columns[:, index]
            if control.name.variable not in space.scheduled:
                continue
            own, inside = np.flatnonzero(variables.control == index), columns >= 0
            lengths = np.bincount(columns[inside], np.diff(model.grid)[inside])[own]
            self.timetables.append(Timetable(control, own, lengths))
            if self.timetables[-1].hold > lengths.sum() and control.before is None:
                raise InputError(
                    f"controls.{control.name}.hold: {control.hold:g} is longer than the "
                    f"{lengths.sum():g} in which the control can act. Shorten it."
                )
        starts = np.cumsum([0, *(table.variables.size for table in self.timetables)])
        self.size = int(starts[-1])
        self._pairs = list(zip(self.timetables, starmap(slice, pairwise(starts)), strict=True))

    def values(self, schedule: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the plan's variables, with those of the other controls taken from `others`."""
        values = others.copy()
        for table, part in self._pairs:
            values[table.variables] = table.shares[schedule[part]]
        return values

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return an allowed schedule near these variables, by sum-up rounding."""
        parts = []
        for table in self.timetables:
            places, owed = [], 0.0
            for share in values[table.variables]:
                places.append(np.abs(table.shares - share - owed).argmin())
                owed += share - table.shares[places[-1]]
            parts.append(table.mended(np.array(places)))
        return np.concatenate(parts).astype(np.int16)

    @property
    def counts(self) -> np.ndarray:
        """Return the number of levels in each period."""
        return np.concatenate([[t.shares.size] * t.variables.size for t in self.timetables])

    def constant(self) -> list[np.ndarray]:
        """Return the schedules that go to each control's first level, to its second, and so on."""
        wanted = (np.minimum(k, self.counts - 1) for k in range(self.counts.max()))
        mended = ([table.mended(x[part]) for table, part in self._pairs] for x in wanted)
        return [np.concatenate(parts).astype(np.int16) for parts in mended]

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """Return a schedule with a few stretches, each at any level."""
        parts = []
        for table in self.timetables:
            size = table.variables.size
            stretch = np.cumsum(rng.random(size) < _RANDOM_SWITCHES / size)
            parts.append(
                table.mended(rng.integers(len(table.control.levels), size=size + 1)[stretch])
            )
        return np.concatenate(parts).astype(np.int16)

    def mutated(self, schedule: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the schedule with one control's part changed a little."""
        table, part = self._pairs[rng.integers(len(self._pairs))]
        schedule = schedule.copy()
        schedule[part] = table.mutated(schedule[part], rng)
        return schedule

    def enumerated(
        self, most: int, costs: list[np.ndarray] | None = None, ceiling: float = np.inf
    ) -> np.ndarray | None:
        """Return every schedule as a row, or None if there are over `most`.

        This is branch and bound, breadth first. `costs`, for each period and level, are what it
        adds to that period's least, and a branch is cut once their sum passes `ceiling`.
        """
        found, spent = np.zeros((1, 0), np.int16), np.zeros(1)
        for table in self.timetables:
            count, (first, held_before) = table.shares.size, table.before
            held, has_moved = np.full(len(found), held_before), np.zeros(len(found), bool)
            left = table.lengths[::-1].cumsum()[::-1] - table.lengths
            for k, length in enumerate(table.lengths):
                parent, level = np.divmod(np.arange(len(found) * count), count)
                stays, before = level == (found[parent, -1] if k else first), held[parent]
                held, has_moved = np.where(stays, before, 0) + length, has_moved[parent] | ~stays
                spent = spent[parent] + (costs[found.shape[1]][level] if costs else 0)
                kept = (stays | (before >= table.hold)) & (spent <= ceiling)
                kept &= table.reachable[found[parent, -1] if k else -1, level]
                kept &= (held + left[k] >= table.hold) | (level == table.rest) | ~has_moved
                if np.count_nonzero(kept) > most:
                    return None
                found = np.column_stack([found[parent[kept]], level[kept].astype(np.int16)])
                held, spent, has_moved = held[kept], spent[kept], has_moved[kept]
        return found
