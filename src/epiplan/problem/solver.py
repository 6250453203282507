"""The [solver] section."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Literal

from epiplan.problem.entry import Entry

MAX_SAMPLES = 100_000_000
DEFAULT_CALM = 0.01


@dataclass(frozen=True)
class SolverSettings:
    """None leaves a choice to the solver."""

    method: Literal["auto", "condensed", "collocation", "sweep"] = "auto"
    propagation: Literal["cubature", "galerkin"] = "cubature"
    points: int | None = None
    level: int | dict[str, int] | None = None  # by input, for an anisotropic rule
    degree: int | None = None
    samples: int | None = None
    seed: int = 0
    tolerance: float | None = None
    time_limit: float | None = None  # seconds
    coefficients: Literal["projection", "regression"] = "projection"
    calm: float = DEFAULT_CALM  # the share of the best cost that a calmer plan may add


def read_solver(entry: Entry) -> SolverSettings:
    entry.table(*(field.name for field in fields(SolverSettings)))
    if entry["points"].given and entry["level"].given:
        raise entry.error("give `points` (a tensor rule) or `level` (a sparse one), not both")
    return SolverSettings(
        method=entry["method"].choice(("auto", "condensed", "collocation", "sweep")),
        propagation=entry["propagation"].choice(("cubature", "galerkin")),
        points=entry["points"].whole(1, 100),
        level=_levels(entry["level"])
        if isinstance(entry["level"].value, dict)
        else entry["level"].whole(0, 30),
        degree=entry["degree"].whole(0, 30),
        samples=entry["samples"].whole(2, MAX_SAMPLES),
        seed=entry["seed"].whole(0, 2**63 - 1, 0),
        tolerance=entry["tolerance"].positive(),
        time_limit=entry["time_limit"].positive(),
        coefficients=entry["coefficients"].choice(("projection", "regression")),
        calm=_calm(entry["calm"]),
    )


def _calm(entry: Entry) -> float:
    share = entry.number() if entry.given else DEFAULT_CALM
    if not 0 <= share <= 1:
        raise entry.error("give a share of the cost from 0 to 1, such as 0.01 for 1%")
    return share


def _levels(entry: Entry, prefix: str = "") -> dict[str, int]:
    """TOML reads the input `beta.1` as a table within a table."""
    levels = {}
    for name, level in entry.entries().items():
        if isinstance(level.value, dict):
            levels.update(_levels(level, f"{prefix}{name}."))
        else:
            levels[prefix + name] = level.whole(0, 30)
    return levels
