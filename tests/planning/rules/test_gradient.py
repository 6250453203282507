import numpy as np
import pytest

from epiplan.planning.budget import Stop
from epiplan.planning.rules.task import Smooth
from epiplan.planning.searcher import Terms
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


@pytest.mark.parametrize("changes", [{}, pytest.param(SECOND, marks=pytest.mark.slow)])
def test_the_gradient_matches_differences(changes):
    space = Space.of(wards({"sees": ["admitted"]}, **changes))
    task, level = RuleSearch(space, Terms(space.problem.solver, Stop())).first_task(60)
    unknowns, generator, smooth = space.rules, np.random.default_rng(1), Smooth(task)
    steps = task.whitening(unknowns.constant(level))
    point = unknowns.constant(level) + 0.03 * steps @ generator.standard_normal(unknowns.size)
    smooth.values(point)
    jacobian = smooth.jacobian(point)
    for direction in (steps @ generator.standard_normal((unknowns.size, 2))).T:
        above, below = (smooth.values(point + h * direction) for h in (1e-7, -1e-7))
        assert np.abs(jacobian @ direction).min() > 1e-5
        assert jacobian @ direction == pytest.approx((above - below) / 2e-7, rel=1e-3)
