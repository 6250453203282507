"""Catch a limit that holds at the grid times and is broken between them.

Each limit, restated as g(t) <= 0 by `reformulate`, is read on a grid several times finer. Its
overshoot is max g on that grid, less max g at the grid times, as a share of its bound. Taking the
difference on the same samples cancels most of their noise, so few are needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import subdivide
from epiplan.model import Model
from epiplan.outcomes.formatting import percent
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.reformulation import ChanceBound, reformulate
from epiplan.verification.assessment import assess
from epiplan.verification.risk import STANDARD_ERRORS

_FEWEST_PARTS = 3  # of each grid interval
_FEWEST_READINGS = 500  # over the horizon
_SAMPLES = 1024
_STREAM = 100
_OVERSHOOT = 5  # tolerances; a smaller overshoot does not count
_PEAK_OVERSHOOT = 0.5  # a cap on a peak covers every instant, so it is held to the tolerance


@dataclass(frozen=True)
class Overshoot:
    """The worst breach of one limit between the grid times."""

    name: str
    time: float
    share: float  # of the bound
    near: np.ndarray  # the times at which it is within twice that share of its worst

    def warning(self, when: str) -> str:
        """Return the warning for the user, where `when` names the time."""
        return (
            f"'{self.name}' is exceeded between the grid times, by {percent(self.share, 2)} of its "
            f"bound at time {when}. Lower time.step."
        )


def finest_parts(model: Model) -> int:
    """Return into how many parts each grid interval is cut for the check."""
    return max(_FEWEST_PARTS, -(-_FEWEST_READINGS // (model.grid.size - 1)))


def overshoots(
    model: Model, plan: np.ndarray, accuracy: Accuracy, binding: frozenset[str] = frozenset()
) -> list[Overshoot]:
    """Return the limits that a plan breaks between the grid times.

    `binding` names the limits known to be at their bounds, whatever a small sample says.
    """
    parts = finest_parts(model)
    fine = replace(reformulate(model), grid=subdivide(model.grid, parts))
    on_peaks = {
        stated.name
        for stated, solved in zip(model.constraints, fine.constraints, strict=False)
        if not ca.is_equal(stated.left, solved.left)
    }
    limits = tuple(limit for limit in fine.constraints if limit.during[0] < limit.during[1])
    if not limits:
        return []
    fine = replace(fine, constraints=limits, objective=None, summary_outputs={})
    sampled = any(
        statistic.level or statistic.kind == "probability" for statistic in fine.statistics
    )
    samples = model.inputs.sample(_SAMPLES if sampled else 1, accuracy.generator(_STREAM))
    tracks = assess(fine, np.repeat(plan, parts, axis=0), accuracy.rule(), samples).tracks
    sizes = {s.symbol.element_hash(): s.size for s in fine.statistics if isinstance(s, ChanceBound)}

    found = []
    for track in tracks:
        excess = track.excess / (sizes.get(track.limit.left.element_hash()) or track.size)
        on_grid = excess[np.isin(track.times, model.grid)].max()
        if not np.isfinite(on_grid):
            continue
        share = excess.max() - (on_grid if track.limit.name in binding else max(on_grid, 0))
        # Counting samples moves a probability in steps, which are no overshoot.
        noise = (
            track.noise.max() / track.size if track.limit.left.element_hash() not in sizes else 0
        )
        if model.chance:  # random events move a quantile of few samples from one time to the next
            size = sizes.get(track.limit.left.element_hash()) or track.size
            noise = (STANDARD_ERRORS * track.noise.max() + 1) / size
        allowed = _PEAK_OVERSHOOT if track.limit.name in on_peaks else _OVERSHOOT
        if share > allowed * accuracy.tolerance + noise:
            near = track.times[excess > excess.max() - 2 * share]
            worst = float(track.times[excess.argmax()])
            found.append(Overshoot(track.limit.name, worst, share, near))
    return found
