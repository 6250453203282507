"""The schedules that controls with `levels` allow: all of them, or those near a given one.

A schedule has, for each period of each such control, the place of its level among the control's.
Each stretch at one level must last `hold`, unless it is the rest at either end, which goes on
outside the window.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Control
from epiplan.planning.formulation.program import TranscribedNlp

_ROUNDING = 1e-9  # relative, in a sum of periods
_RANDOM_SWITCHES = 8  # on average, in a random schedule
_MEAN_REACH = 0.12  # of a mutation, as a share of the periods: most are short, and a few are long


@dataclass(frozen=True, eq=False)
class Timetable:
    """One control's periods."""

    control: Control
    variables: np.ndarray  # in the program
    lengths: np.ndarray
    rest: int  # its place among the levels, or -1

    @property
    def shares(self) -> np.ndarray:
        """The levels, as values of the program's variables."""
        control = self.control
        return (np.array(control.levels) - control.low) / (control.high - control.low)

    @property
    def hold(self) -> float:
        return self.control.hold * (1 - _ROUNDING)

    def mended(self, places: np.ndarray) -> np.ndarray:
        """With each stretch that is too short drawn out or, at the end, dropped."""
        if self.hold <= self.lengths.min():
            return places
        mended, began = places.tolist(), 0
        held = np.inf if mended[0] == self.rest else 0.0
        for k, length in enumerate(self.lengths.tolist()):
            if k and mended[k] != mended[k - 1]:
                if held < self.hold:
                    mended[k] = mended[k - 1]
                else:
                    began, held = k, 0.0
            held += length
        if held < self.hold and began and mended[-1] != self.rest:
            mended[began:] = [mended[began - 1]] * (len(mended) - began)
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
    def __init__(self, program: TranscribedNlp) -> None:
        model, variables = program.model, program.variables
        self.timetables = []
        for index in np.unique(variables.control):
            control, columns = model.controls[index], variables.columns[:, index]
            if not control.levels:
                continue
            own, inside = np.flatnonzero(variables.control == index), columns >= 0
            lengths = np.bincount(columns[inside], np.diff(model.grid)[inside])[own]
            rest = control.levels.index(control.rest) if control.rest in control.levels else -1
            self.timetables.append(Timetable(control, own, lengths, rest))
            if self.timetables[-1].hold > lengths.sum():
                raise InputError(
                    f"controls.{control.name}.hold: {control.hold:g} is longer than the "
                    f"{lengths.sum():g} in which the control can act. Shorten it."
                )
        starts = np.cumsum([0, *(table.variables.size for table in self.timetables)])
        self.parts = [slice(a, b) for a, b in pairwise(starts)]
        self.size = int(starts[-1])
        self._pairs = list(zip(self.timetables, self.parts, strict=True))
        self._shares = [table.shares for table in self.timetables]

    def values(self, schedule: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The program's variables, with those of the other controls taken from `others`."""
        values = others.copy()
        for (table, part), shares in zip(self._pairs, self._shares, strict=True):
            values[table.variables] = shares[schedule[part]]
        return values

    def constant(self) -> list[np.ndarray]:
        """Every control at its first level, at its second, and so on."""
        counts = np.concatenate(
            [[len(t.control.levels)] * t.variables.size for t in self.timetables]
        )
        return [np.minimum(k, counts - 1).astype(np.int16) for k in range(counts.max())]

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """With a few stretches, each at any level."""
        parts = []
        for table in self.timetables:
            size = table.variables.size
            stretch = np.cumsum(rng.random(size) < _RANDOM_SWITCHES / size)
            parts.append(
                table.mended(rng.integers(len(table.control.levels), size=size + 1)[stretch])
            )
        return np.concatenate(parts).astype(np.int16)

    def mutated(self, schedule: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        table, part = self._pairs[rng.integers(len(self._pairs))]
        schedule = schedule.copy()
        schedule[part] = table.mutated(schedule[part], rng)
        return schedule

    def enumerated(
        self, most: int, costs: list[np.ndarray] | None = None, ceiling: float = np.inf
    ) -> np.ndarray | None:
        """All, a row for each; or None if there are over `most`.

        This is branch and bound, breadth first. `costs`, for each period and level, are what it
        adds to that period's least, and a branch is cut once their sum passes `ceiling`.
        """
        found, spent = np.zeros((1, 0), np.int16), np.zeros(1)
        for table in self.timetables:
            count, held = len(table.control.levels), np.zeros(len(found))
            left = table.lengths[::-1].cumsum()[::-1] - table.lengths
            for k, length in enumerate(table.lengths):
                parent, level = np.divmod(np.arange(len(found) * count), count)
                stays = found[parent, -1] == level if k else level == table.rest
                before = held[parent] if k else np.inf
                held = np.where(stays, before, 0) + length
                spent = spent[parent] + (costs[found.shape[1]][level] if costs else 0)
                kept = (stays | (before >= table.hold)) & (spent <= ceiling)
                kept &= (held + left[k] >= table.hold) | (level == table.rest)
                if np.count_nonzero(kept) > most:
                    return None
                found = np.column_stack([found[parent[kept]], level[kept].astype(np.int16)])
                held, spent = held[kept], spent[kept]
        return found
