"""This module reads the [solver] and [dynamics] sections, which say how a problem is computed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.schema import (
    FLAG,
    POSITIVE,
    Keys,
    bounded,
    by_name,
    choice,
    key,
    simple,
    whole,
)
from epiplan.spelling import suggestion

MAX_SAMPLES = 100_000_000
_MAX_LEVEL = 30


def _level(entry: Entry) -> int | dict[str, int]:
    if not isinstance(entry.value, dict):
        return entry.whole(0, _MAX_LEVEL)
    levels = {}
    for name, item in entry.entries().items():
        level = _level(item)
        if isinstance(level, dict):  # TOML reads the input `beta.1` as a table within a table
            levels.update({f"{name}.{part}": x for part, x in level.items()})
        else:
            levels[name] = level
    return levels


@dataclass(frozen=True, kw_only=True)
class SolverSettings(Keys):
    """This is the [solver] section. None leaves a choice to the solver."""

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
        bounded(1, "a share of the cost from 0 to 1, such as 0.01 for 1%"),
        "The share of the best cost that a [calmer plan](methods.md#the-search) may add. 0 turns "
        "calming off.",
        0.01,
    )

    def checked(self, context: Context) -> Self:
        """Refuse two kinds of cubature rule at once."""
        if self.points is not None and self.level is not None:
            raise self.error("give `points` (a tensor rule) or `level` (a sparse one), not both")
        return self


@dataclass(frozen=True, kw_only=True)
class Dynamics(Keys):
    """This is the [dynamics] section."""

    stochastic: bool = key(FLAG, "Flows are random events in whole people.", False)
    leap: float = key(
        bounded(0.2, "a share from 0, for no leaps, to 0.2"),
        "The largest share of a compartment that is expected to move in one leap. 0 simulates "
        "every event.",
        0.02,  # gets a standard deviation to about 1%, and a mean far more closely
    )
    factors: Mapping[str, float] | None = key(
        by_name(bounded(None, "a factor of 0 or more")),
        "Multiplies flows or parameters, as in `{ infection = 1.1 }`, however they are written.",
    )

    def checked(self, context: Context) -> Self:
        """Refuse a factor of nothing, and what a stochastic model cannot have."""
        root, known = context.root, [*context.sections["flows"], *context.sections["parameters"]]
        for name in (self.factors or {}).keys() - known:
            message = f"{name!r} is not a flow or a parameter. {suggestion(name, known)}"
            raise self.error(message, "factors")
        if not self.stochastic:
            return self
        if root["equations"].entries():
            raise root["equations"].error(
                "a stochastic model moves whole people, and an equation does not say who goes "
                'where. Write each term in [flows], as in infection = "S -> I: beta * S * I / N".'
            )
        if not root["flows"].entries():
            raise self.error("there are no [flows], so nothing can happen by chance", "stochastic")
        if root["feedback"].entries():
            raise root["feedback"].error(
                "a feedback law is derived from differential equations. In a stochastic model use "
                "[policy], or remove dynamics.stochastic."
            )
        return self
