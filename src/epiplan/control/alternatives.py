"""What a plan is worth: the plans that one might follow instead, judged the same way."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from epiplan.analysis.simulator import resting_plan
from epiplan.control.search import Search
from epiplan.errors import InputError
from epiplan.uncertainty import tensor_rule

NO_ACTION, BEST_CONSTANT, MEAN_PARAMETERS = "no action", "best constant", "mean parameters"


def alternative_plans(search: Search) -> dict[str, np.ndarray]:
    model = search.model
    searches = {BEST_CONSTANT: search.another(constant=True)}
    if model.inputs.dimension:
        mean = model.inputs.mean[:, None]
        at_mean = replace(tensor_rule(model.inputs, 1), nodes=mean, weights=np.ones(1))
        searches[MEAN_PARAMETERS] = search.another(only_rule=at_mean)
    plans = {NO_ACTION: resting_plan(model)}
    for name, other in searches.items():
        if search.solver.out_of_time:
            break
        search.progress(f"Comparing with the {name} plan")
        try:
            other.build()
            solution = other.run(None if other.constant else search.plan)
        except InputError:
            continue
        if solution.status != "stopped":
            plans[name] = other.plan
    return plans


def clearly_better(search: Search, verdicts: dict[str, dict[str, Any]]) -> str | None:
    """An alternative that keeps every limit at less cost shows that the optimum is only local."""
    assert search.model.objective is not None
    sign, cost = -1 if search.model.objective.maximize else 1, search.solution.cost
    if any(limit.method != "auto" for limit in search.model.chance_limits):
        return None  # a published formula may rule out plans that keep the risk
    for name, verdict in verdicts.items():
        sure = all(report.get("confirmed", True) for report in verdict["constraints"].values())
        if verdict["holds"] and sure and sign * verdict["objective"] < cost - 0.01 * abs(cost):
            return name
    return None
