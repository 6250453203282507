"""Shadow prices: what each limit costs, from the multipliers of its rows."""

from __future__ import annotations

import numpy as np

from epiplan.planning.candidate import Candidate

# A limit binds if loosening it by its own size gains this share of the cost's scale.
_BINDS = 1e-3


def shadow_prices(candidate: Candidate) -> dict[str, float]:
    """What the objective gains when a limit's bound is loosened by one unit at all its times."""
    program, multipliers = candidate.program, candidate.solution.multipliers
    names = np.array(program.functions.names, object)[program.functions.limit]
    prices = {}
    for name in dict.fromkeys(limit.name for limit in program.model.constraints):
        own = names == name
        binds = np.abs(multipliers * program.scales[1:])[own].sum() > _BINDS * program.scales[0]
        prices[name] = float(multipliers[own].sum()) if binds else 0.0
    return prices
