import numpy as np
import pytest

from epiplan.planning.budget import Stop
from epiplan.planning.rules.task import Smooth
from epiplan.planning.searcher import Request
from epiplan.planning.searchers.rules import RuleSearch
from epiplan.planning.space import Space
from tests.policies.wards import wards

SECOND = {
    "signals.census": {"observes": "H", "every": 3, "delay": 2, "noise": "normal", "sigma": 3},
    "signals.admitted.kind": "cumulative",
    "controls.v": {"min": 0, "max": 0.01, "period": 14, "during": [10, 66]},
    "controls.u.max_change": 0.02,
    "flows.vaccination": "S ->: v * S",
    "policy.u.sees": ["admitted", "census"],
    "policy.v.sees": ["census"],
    "constraints.daily": "P(H <= beds) >= 0.8",
    "constraints.tail": "cvar(total(u), 0.9) + std(total(v)) <= 60",
    "objective.minimize": "mean(total(u^2 + v)) + P(peak(H) > 100)",
}


# More controls and states than a kernel keeps in registers, with a drift.
GROUPS = {
    "groups.place": [f"p{k}" for k in range(34)],
    "controls.u.by": "place",
    "parameters.wander": {"process": "random-walk", "mean": 1, "std": 0.05, "correlation_time": 9},
    "flows.imports": "-> I: wander",
    "constraints.capacity": "P(peak(sum(H)) <= 34 * beds) >= 0.9",
    "objective.minimize": "total(sum(u^2))",
}
STIFF = {
    "compartments.Q": 0,
    "equations.Q": "1e5 * (u * I - Q)",
    "signals.admitted.observes": "Q",
    "signals.admitted.kind": "level",
}


@pytest.mark.parametrize(
    "changes", [{}, *(pytest.param(x, marks=pytest.mark.slow) for x in (SECOND, GROUPS, STIFF))]
)
def test_the_gradient_matches_differences(changes):
    space = Space.of(wards({"sees": ["admitted"]}, **changes))
    task, level = RuleSearch(space, Request(space.problem.solver, Stop())).first_task(60)
    unknowns, generator, smooth = space.rules, np.random.default_rng(1), Smooth(task)
    steps = task.whitening(unknowns.constant(level))
    point = unknowns.constant(level) + 0.03 * steps @ generator.standard_normal(unknowns.size)
    smooth.values(point)
    jacobian = smooth.jacobian(point)
    for direction in (steps @ generator.standard_normal((unknowns.size, 2))).T:
        above, below = (smooth.values(point + h * direction) for h in (1e-7, -1e-7))
        assert np.abs(jacobian @ direction).min() > 1e-5
        assert jacobian @ direction == pytest.approx((above - below) / 2e-7, rel=1e-3)
