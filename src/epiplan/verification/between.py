"""This module catches a limit that holds at the grid times and is broken between them.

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
from epiplan.verification.monte_carlo import MOMENTS
from epiplan.verification.risk import STANDARD_ERRORS

# Each grid interval is cut into at least this many parts, and the horizon into at least that many.
# An overshoot that the readings miss falls with the square of their spacing.
_FEWEST_PARTS = 3
_FEWEST_READINGS = 500
_SAMPLES = 1024  # This leaves 50 samples beyond a quantile of 95%.
_STREAM = 100  # No other use of the seed has this number.
# An overshoot counts from this many tolerances. A plain limit promises only its grid times, so it
# has more room. A cap on a peak promises every instant, so it is held within the tolerance.
_OVERSHOOT = 5
_PEAK_OVERSHOOT = 0.5


@dataclass(frozen=True)
class Overshoot:
    """An Overshoot is the worst breach of one limit between the grid times."""

    name: str
    time: float
    share: float  # This is its size, as a share of the bound.
    near: np.ndarray  # At these times the limit is within twice that share of its worst.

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
    count = _SAMPLES if any(x.kind not in MOMENTS for x in fine.statistics) else 1
    samples = model.inputs.sample(count, accuracy.generator(_STREAM))
    tracks = assess(fine, np.repeat(plan, parts, axis=0), accuracy.rule(), samples).tracks
    sizes = {s.symbol.element_hash(): s.size for s in fine.statistics if isinstance(s, ChanceBound)}

    found = []
    for track in tracks:
        key = track.limit.left.element_hash()
        size = sizes.get(key) or track.size
        excess = track.excess / size
        on_grid = excess[np.isin(track.times, model.grid)].max()
        if not np.isfinite(on_grid):
            continue
        share = excess.max() - (on_grid if track.limit.name in binding else max(on_grid, 0))
        # Counting samples moves a probability in steps, which are no overshoot.
        noise = 0 if key in sizes else track.noise.max() / size
        if model.chance:  # Random events move a quantile of few samples from one time to the next.
            noise = (STANDARD_ERRORS * track.noise.max() + 1) / size
        allowed = _PEAK_OVERSHOOT if track.limit.name in on_peaks else _OVERSHOOT
        if share > allowed * accuracy.tolerance + noise:
            near = track.times[excess > excess.max() - 2 * share]
            worst = float(track.times[excess.argmax()])
            found.append(Overshoot(track.limit.name, worst, share, near))
    return found
