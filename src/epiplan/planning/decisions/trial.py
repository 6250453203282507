"""One candidate of a global search, and the terms on which candidates are judged."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epiplan.engine import subdivide
from epiplan.model import Model
from epiplan.planning.budget import Stop
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.transcription.solver import FEASIBLE
from epiplan.problem import SolverSettings
from epiplan.uncertainty import Rule

COST_DIGITS = 10  # costs that agree this far are equal


@dataclass(frozen=True, eq=False)
class Terms:
    settings: SolverSettings
    stop: Stop
    rough: bool = False  # on fewer samples, and with less work
    scenario: Rule | None = None  # nodes that are taken for all the uncertainty there is
    risk_factors: Mapping[str, float] = field(default_factory=dict)  # on the risks allowed
    checks_per_step: int = 1
    nonnegative: bool = False  # whether to look for compartments that a plan overdraws

    def applied(self, model: Model) -> Model:
        chances = tuple(
            replace(limit, risk=limit.risk * self.risk_factors.get(limit.name, 1))
            for limit in model.chance_constraints
        )
        grid = subdivide(model.grid, self.checks_per_step)
        return replace(model, grid=grid, chance_constraints=chances)


@dataclass(frozen=True, eq=False)
class Trial:
    """The best plan that was found for one model."""

    cost: float
    margins: Mapping[str, float]  # scaled, and positive where a limit is broken
    model: Model  # as it was built, with any limits that it implies
    plan: np.ndarray
    proven: bool = False  # that no other plan for this model is better
    simulated: int = 1  # plans

    @property
    def excess(self) -> float:
        return max(self.margins.values(), default=-1.0)

    @property
    def is_feasible(self) -> bool:
        return self.excess <= FEASIBLE and bool(np.isfinite(self.cost))

    def rank(self) -> tuple[int, float, float]:
        """Lower is better. Of two that cost the same, the better has more room."""
        if self.is_feasible:
            return 0, float(f"{self.cost:.{COST_DIGITS}g}"), self.excess
        return 1, self.excess if np.isfinite(self.cost) else np.inf, self.cost


def margins_of(
    program: TranscribedNlp, results: np.ndarray, rows: np.ndarray | bool = True
) -> dict[str, float]:
    """The worst of each limit's rows. An equality has a margin on either side."""
    functions, margins = program.functions, dict[str, float]()
    for index, name in enumerate(functions.names):
        own = (functions.limit == index) & rows
        for sign in (1, -1) if functions.equality[own].any() else (1,) * bool(own.any()):
            worst = float(np.nan_to_num((sign * results[1:][own]).max(), nan=np.inf))
            key = name if sign > 0 else f"-{name}"
            margins[key] = max(worst, margins.get(key, worst))
    return margins
