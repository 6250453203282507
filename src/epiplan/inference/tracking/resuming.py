"""This module has the filter that resumes, and the file in which a forecast leaves its filters.

Each step of a filter has a random stream of its own, so a filter that pauses and goes on ends where
one that never paused would. When the data change, it goes back to the latest cloud that it holds
from before the change. A row is *settled* once it is 8 periods old, and the filter always holds the
cloud that has read just those rows.
"""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import numpy as np

from epiplan.inference.record.track_record import Issued, period_of
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.filter import BackwardLink, FilterStep, filtered
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.observation.revisions import SETTLED

# The settled rows stand while no stretch of them has moved by this share of its own standard error.
# The filters need agree no better than that: an R-hat of 1.02 allows sqrt(1.02^2 - 1) = 0.2.
_NEGLIGIBLE = 0.2


@dataclass(eq=False)
class Filter:
    """A filter holds its steps so far, and the rows that it read in them."""

    seed: list[int]
    count: int  # of particles
    tilt: NormalLikelihood  # it starts from the prior times this
    paths: int = 0  # that it can smooth
    steps: list[FilterStep] = field(default_factory=list)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))  # see `EpidemicSpace.readings`
    settled: int = -1  # the step of the cloud that has read just the settled rows

    @property
    def particles(self) -> np.ndarray:
        """Return the latest cloud that the filter holds."""
        return next(x.particles for x in reversed(self.steps) if x.particles is not None)

    def catch_up(
        self,
        space: EpidemicSpace,
        tolerance: float = 0,
        on_step: Callable[[], None] = lambda: None,
    ) -> int:
        """Filter the rows that are new or revised, and return the first step that was taken.

        A revision counts if it is over `tolerance` standard deviations of the noise. A filter with
        a tolerance holds a cloud for every step since the settled one, and can go back to any.
        """
        rows, last = space.readings(), space.last
        first = min(len(self.steps), last + 1)
        if first:
            revisions = space.revisions(self.rows[:first], self.particles)
            revised = np.flatnonzero((np.abs(revisions) > tolerance).any(axis=1))
            first = int(revised[revised > self.settled].min(initial=first))
        while first and self.steps[first - 1].particles is None:
            first -= 1
        if first:
            rows[:first], step = self.rows[:first], self.steps[first - 1]
        else:
            start = space.start(self.tilt.draws(self.count, np.random.default_rng(self.seed)))
            step = FilterStep(start, np.empty(0))
        self.rows, self.steps, self.settled = rows, self.steps[:first], min(self.settled, first - 1)

        age = SETTLED * max(map(period_of, space.posterior.series))
        settling = space.schedule.step_at(space.posterior.last_time - age) - 1
        for k in range(first, last + 1):
            generator = np.random.default_rng([*self.seed, k + 1])
            earlier, step = step, filtered(space, k, step, self.paths, generator)
            self.steps.append(step)
            if k > first and k - 1 != settling and not (tolerance and k > settling):
                earlier.particles = None
            on_step()
        held = (k for k in range(settling + 1) if self.steps[k].particles is not None)
        self.settled = max(held, default=-1)
        self.let_go(self.settled if tolerance else last)
        return first

    def let_go(self, until: int) -> None:
        """Drop the clouds before a step, except the settled one."""
        for k in range(until):
            if k != self.settled:
                self.steps[k].particles = None

    def stands(self, space: EpidemicSpace) -> bool:
        """Tell whether the settled rows are as they were read, but for negligible revisions."""
        if self.settled > space.last:
            return False
        revisions = space.revisions(self.rows[: self.settled + 1], self.particles)
        sums = np.cumsum([np.zeros(revisions.shape[1]), *revisions], axis=0)
        lengths = 2 ** np.arange(len(revisions).bit_length())
        return all(np.abs(sums[n:] - sums[:-n]).max() <= _NEGLIGIBLE * n**0.5 for n in lengths)


@dataclass(eq=False)
class FilterState:
    """This holds the filters and the track record of one region, or of a model that has none."""

    digests: np.ndarray  # see `EpidemicSpace.digests`
    pilot: Filter
    filters: list[Filter] = field(default_factory=list)  # see `follow.py`
    issued: dict[float, dict[str, Issued]] = field(default_factory=dict)  # by origin and series
    known: dict[float, int] = field(default_factory=dict)  # a checksum of each origin's rows
    # Why today's data cannot be followed, or else what they say of the unknowns that regions share.
    today: str | NormalLikelihood = ""


def issued_by(states: Mapping[str, FilterState]) -> dict[str, dict[float, Issued]]:
    """Return the forecasts that the regions' states hold, by series and then by origin."""
    found: dict[str, dict[float, Issued]] = {}
    for state in states.values():
        for origin, forecasts in state.issued.items():
            for name, forecast in forecasts.items():
                found.setdefault(name, {})[origin] = forecast
    return found


_KINDS = (FilterState, Filter, FilterStep, BackwardLink, Issued, NormalLikelihood)
_RECORDS = {x.__name__: x for x in _KINDS}


def to_bytes(states: Mapping[str, FilterState]) -> bytes:
    """Return the states, by region, as a zip file of a JSON index and of its arrays' bytes."""
    numbers, file = bytearray(), io.BytesIO()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            numbers.extend(value.tobytes())
            return {"array": [value.shape, value.dtype.str, len(numbers) - value.nbytes]}
        if is_dataclass(value):
            return {type(value).__name__: [plain(x) for x in vars(value).values()]}
        if isinstance(value, Mapping):
            return {"pairs": [[key, plain(x)] for key, x in value.items()]}
        return [plain(x) for x in value] if isinstance(value, list) else value

    with zipfile.ZipFile(file, "w") as archive:  # a ZipInfo has a fixed date
        archive.writestr(zipfile.ZipInfo("index.json"), json.dumps(plain(states)))
        archive.writestr(zipfile.ZipInfo("arrays.bin"), numbers)
    return file.getvalue()


def from_bytes(content: bytes | None) -> dict[str, FilterState]:
    """Invert `to_bytes`. A file that is damaged, or is in another format, holds no state."""

    def built(entry: dict[str, Any]) -> Any:
        ((kind, parts),) = entry.items()
        if kind == "array":
            shape, dtype, offset = parts
            return np.frombuffer(numbers, dtype, math.prod(shape), offset).reshape(shape).copy()
        return dict(parts) if kind == "pairs" else _RECORDS[kind](*parts)

    try:
        with zipfile.ZipFile(io.BytesIO(content or b"")) as archive:
            numbers = archive.read("arrays.bin")
            return dict(json.loads(archive.read("index.json"), object_hook=built))
    except Exception:  # a damaged header can make zipfile raise nearly anything
        return {}
