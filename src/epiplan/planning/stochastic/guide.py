"""The plan that the usual planner finds from a stochastic model's mean rates.

It has a value for every period, which is more detail than a noisy search can find, and in a large
population it is nearly right. The planner's reference sample is of the stochastic model, so its
shifts (see `search/matching.py`) leave room for chance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.errors import InputError
from epiplan.planning.budget import Stop
from epiplan.planning.candidate import Candidate, regridded
from epiplan.planning.formulate import formulate, simplified
from epiplan.planning.search.matching import shift_until_matched
from epiplan.planning.search.stages import solve
from epiplan.problem import Problem


@dataclass(frozen=True, eq=False)
class Guide:
    candidate: Candidate

    @classmethod
    def of(cls, problem: Problem, stop: Stop, *, with_chance: bool) -> Guide | None:
        """None if the mean rates have no plan that keeps the limits."""
        try:
            search = formulate(problem.set({"dynamics.stochastic": with_chance}), stop=stop)
            candidate = solve(simplified(search))
        except InputError:
            return None
        return cls(candidate) if candidate.converged else None

    def plan(self, grid: np.ndarray) -> np.ndarray:
        return regridded(self.candidate.plan, self.candidate.search.model.grid, grid)

    def safer(self, factor: float) -> Guide | None:
        """Aiming at this multiple of each risk."""
        candidate = self.candidate
        if not candidate.reference:
            return None
        factors = {limit.name: factor for limit in candidate.search.model.chance_constraints}
        reference = candidate.reference.tightened(candidate.program, factors)
        found = shift_until_matched(replace(candidate, reference=reference))
        return Guide(found) if found.converged else None
