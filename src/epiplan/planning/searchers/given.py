"""This searcher takes a space with nothing left open, as there is once decisions are settled."""

from __future__ import annotations

import numpy as np

from epiplan.planning.budget import FEASIBLE
from epiplan.planning.evaluator import Evaluator
from epiplan.planning.searcher import Found, Request, Strategy, WarmStart
from epiplan.planning.space import Space

# A bound of zero gives verification no size to be tolerant by, so it passes `a - b == 0` only
# within 1e-6 of the parts. `FEASIBLE` times this share is within that.
_SHARE_OF_PARTS = 0.03


def accepts(space: Space) -> bool:
    """Return whether nothing is open."""
    return not (space.decisions or space.has_rules or space.variables.count)


def search(space: Space, request: Request, start: WarmStart | None) -> Found:
    """Measure the one strategy that there is."""
    plan, evaluator = space.variables.base, Evaluator(space.problem, space.models, request)
    measured = evaluator.measure(plan)
    has_bound = np.concatenate([scenario.has_bound for scenario in evaluator.scenarios])
    equalities = {limit.name for limit in space.model.constraints if limit.relation == "=="}
    is_strict = np.array([limit.name not in equalities for limit in evaluator.limits], bool)
    strict = measured.excess / _SHARE_OF_PARTS + FEASIBLE * is_strict
    margins = evaluator.margins(np.where(has_bound, measured.excess, strict))
    return Found(Strategy(space.problem, space.model, plan), measured.cost, margins, proven=True)
