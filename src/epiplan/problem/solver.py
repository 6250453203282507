"""This module reads the [solver] section, which says how a problem is computed."""

from __future__ import annotations

from typing import Literal, Self

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.kinds import POSITIVE
from epiplan.problem.schema import Keys, bounded, choice, key, simple, whole

MAX_SAMPLES = 100_000_000  # The manual states this limit.
# This cap, like those on `points` and `degree`, only catches a slip. The limit that binds is the
# manual's on cubature nodes.
_MAX_LEVEL = 30


def _level(entry: Entry) -> int | dict[str, int]:
    """Read one level for all inputs, or a table of levels by input."""
    if not isinstance(entry.value, dict):
        return entry.whole(0, _MAX_LEVEL)
    levels = {}
    for name, item in entry.entries().items():
        level = _level(item)
        if isinstance(level, dict):  # TOML reads the input `beta.1` as a table within a table.
            levels.update({f"{name}.{part}": x for part, x in level.items()})
        else:
            levels[name] = level
    return levels


class SolverSettings(Keys):
    """These are the keys of the [solver] section. None leaves a choice to the solver."""

    method: Literal["auto", "condensed", "collocation", "sweep"] = key(
        choice("auto", "condensed", "collocation", "sweep"), "How a plan is searched for.", "auto"
    )
    propagation: Literal["cubature", "galerkin"] = key(
        choice("cubature", "galerkin"), "How uncertainty is carried through the model.", "cubature"
    )
    points: int | None = key(whole(1, 100), "The points for each input, in a tensor rule.")
    level: int | dict[str, int] | None = key(
        simple("whole number or table", _level, {"type": ["integer", "object"]}),
        "The level of a Smolyak rule instead, or a table of levels by input.",
    )
    degree: int | None = key(whole(0, 30), "The degree of the chaos expansion.")
    coefficients: Literal["projection", "regression"] = key(
        choice("projection", "regression"), "How that expansion is fitted.", "projection"
    )
    samples: int | None = key(whole(2, MAX_SAMPLES), "How many epidemics verify a plan.")
    seed: int = key(whole(0, 2**63 - 1), "The seed of all random numbers.", 0)
    tolerance: float | None = key(
        POSITIVE, "The relative [error](methods.md#error-control) to aim for; 0.001 by default."
    )
    time_limit: float | None = key(
        POSITIVE, "In seconds; 300 by default for `optimize` and for each point of a sweep."
    )
    calm: float = key(
        bounded("a share of the cost from 0 to 1, such as 0.01 for 1%", 1),
        "The share of the best cost that a [calmer plan](methods.md#the-search) may add. 0 turns "
        "calming off.",
        0.01,
    )

    def checked(self, context: Context) -> Self:
        """Refuse two kinds of cubature rule at once."""
        if self.points is not None and self.level is not None:
            raise self.error("give `points` (a tensor rule) or `level` (a sparse one), not both")
        return self
