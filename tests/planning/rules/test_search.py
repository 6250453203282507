"""Policies that `optimize` finds, judged by a simulator of their own."""

import numpy as np
import pytest

import epiplan as ep
from tests.policies.wards import BEDS, SIGNAL, TIERS, agrees, replayed, wards

pytestmark = pytest.mark.slow
DECISIONS = {"a": {"min": -1, "max": 1}, "b": {"min": 0, "max": 0.5}}


@pytest.mark.parametrize(
    ("policy", "changes", "most"),
    [
        ({"sees": ["admitted"]}, {}, 0.75),
        ({"tiers": TIERS}, {}, 1.3),
        ({"rule": "a + b * log(1 + admitted)"}, {"decisions": DECISIONS}, 1.2),
    ],
)
def test_the_risk_is_kept_and_nearly_spent(policy, changes, most, tmp_path):
    result = ep.optimize(wards(policy, **changes))
    limit, others = result.constraints["capacity"], result.summary["alternatives"]
    assert (result.status, limit["confirmed"]) == ("optimal", True)
    least, fixed = (others[name]["objective"] for name in ("perfect information", "fixed plan"))
    assert least < result.objective < most * fixed

    folder = result.save(tmp_path / "out", report=False)
    cost, peak = replayed(ep.load_result(folder).policy.act, 20_000)
    assert agrees(result.objective, limit["risk"], limit["samples"], cost, peak)
    assert 0.075 < np.mean(peak > BEDS) < 0.103
    again = ep.simulate(ep.load(folder / "solved.toml"))
    assert again.objective == pytest.approx(result.objective, rel=1e-9)


def test_pure_noise_gives_the_fixed_plan():
    noise = {"observes": "100", "every": 7, "noise": "poisson"}
    result = ep.optimize(wards({"sees": ["admitted"]}, noise))
    assert result.objective <= result.summary["alternatives"]["fixed plan"]["objective"]
    assert result.constraints["capacity"]["confirmed"]
    cost, peak = replayed(result.policy.act, 4000)
    assert agrees(result.objective, result.constraints["capacity"]["risk"], 20_000, cost, peak)


def test_levels_that_are_too_weak_give_the_best_risk_that_they_reach():
    weak = wards({"tiers": TIERS | {"levels": [0, 0.15, 0.3]}}, SIGNAL)
    with pytest.raises(ep.InfeasibleError, match="lowest risk found") as caught:
        ep.optimize(weak)
    _, peak = replayed(lambda t, reports: {"u": 0.3 * (t > 0)}, 20_000)
    lowest = caught.value.result.constraints["capacity"]["lowest_risk"]
    assert lowest == pytest.approx(np.mean(peak > BEDS), abs=0.02)


def test_perfect_information_has_a_closed_form():
    """To keep exp(r - u) <= 1 takes u = r, and the dearest tenth is let go."""
    problem = ep.Problem(
        time={"end": 4},
        parameters={"r": "Uniform(0, 1)"},
        compartments={"x": 1},
        controls={"u": {"min": 0, "max": 2, "period": 1}},
        equations={"x": "(r - u) * x"},
        signals={"seen": {"observes": "x", "every": 1, "noise": "none"}},
        policy={"u": {"sees": ["seen"]}},
        objective={"minimize": "total(u^2)"},
        constraints={"gone": "P(final(x) <= 1) >= 0.9"},
    )
    result = ep.optimize(problem)
    others = result.summary["alternatives"]
    assert others["perfect information"]["objective"] == pytest.approx(4 * 0.9**3 / 3, rel=0.03)
    # The first report shows r. With u0 at first and none let go, the rest takes (4 r - u0) / 3.
    assert result.objective < 13 / 9 + 0.02


STOCK = {
    "time": {"end": 4, "step": 1},
    "parameters": {"stock": "Uniform(1, 2)"},
    "compartments": {"x": "stock", "used": 0},
    "controls": {"u": {"min": 0, "max": 1, "period": 1}},
    "flows": {"use": "x -> used: u"},
    "signals": {"left": {"observes": "x", "every": 1, "noise": "none"}},
    "policy": {"u": {"sees": ["left"]}},
    "objective": {"maximize": "mean(final(used))"},
}


def test_a_rule_takes_no_more_than_there_is():
    """It can use the whole stock, which averages 1.5. A fixed plan can count on 1."""
    result = ep.optimize(ep.Problem(**STOCK))
    assert 1.4 < result.objective < 1.51
    assert result.quantile("x", 0.02) > -0.005


def test_a_sweep_finds_a_policy_for_each_point():
    problem = ep.Problem(**STOCK).set(objective={"minimize": "total((u - x / 4)^2)"})
    swept = ep.sweep(problem, vary={"controls.u.max": [0.1, 1]}, workers=1).tables["sweep"]
    assert list(swept["status"]) == ["optimal"] * 2
    assert swept["objective"][1] < 0.1 * swept["objective"][0]


def test_matching_keeps_the_tiers_nearest_the_limit_after_a_step_that_overshoots():
    """Here the last step of matching lands on a risk of 0, at a third more cost."""
    tiers = {"signal": "admitted", "levels": [0, 0.2, 0.4, 0.6], "hold": 14}
    problem = ep.Problem(
        time={"end": 140},
        parameters={
            "R0": "Uniform(1.3, 2.1)",
            "severity": "LogNormal(median=0.03, sigma=0.2)",
        },
        compartments={"S": 299900, "I": 100, "H": 0},
        controls={"distancing": {"min": 0, "max": 0.6, "period": 7}},
        flows={
            "infection": "S -> I: (1 - distancing) * R0 / 6 * S * I / 300000",
            "recovery": "I ->: (1 - severity) * I / 6",
            "admission": "I -> H: severity * I / 6",
            "discharge": "H ->: H / 8",
        },
        signals={
            "admitted": {"observes": "admission", "kind": "new", "every": 7, "dispersion": 20}
        },
        policy={"distancing": {"tiers": tiers}},
        objective={"minimize": "total(distancing^2)"},
        constraints={"capacity": "P(peak(H) <= 300) >= 0.95"},
    )
    guess = {"policy.distancing.tiers": tiers | {"up": [50, 100, 200], "down": [25, 50, 100]}}
    guessed, found = ep.simulate(problem.set(guess)), ep.optimize(problem)
    assert guessed.constraints["capacity"]["confirmed"]
    assert found.constraints["capacity"]["confirmed"]
    assert found.objective < 1.02 * guessed.objective
