"""One strategy for several scenarios, from each searcher, against closed forms."""

import itertools

import numpy as np
import pytest

import epiplan as ep
from epiplan.planning.budget import Stop
from epiplan.planning.searcher import Request
from epiplan.planning.searchers import search
from epiplan.planning.space import Space
from tests.models import sir

# I(10) = exp(-k total(u)), so a steady u = L / (10 k) is the cheapest way to bring it to exp(-L).
DECAY = ep.Problem(
    time={"end": 10},
    parameters={"k": 1, "price": 1},
    compartments={"I": 1},
    controls={"u": {"min": 0, "max": 1, "period": 2}},
    flows={"removal": "I ->: k * u * I"},
    objective={"minimize": "price * total(u^2)"},
    constraints={"low": "final(I) <= 0.2"},
    scenarios={"weak": {"set": {"k": 0.5, "price": 3}}},
)
NEEDED = np.log(5) / 5


def test_a_plan_keeps_the_limit_of_the_hardest_scenario_and_prices_safety():
    result = ep.optimize(DECAY)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.plan["u"], NEEDED, rtol=0.01)
    assert result.objective == pytest.approx(2 * 10 * NEEDED**2, rel=2e-3)
    alone = result.summary["alternatives"]["base alone"]
    assert not alone["holds"]
    assert alone["objective"] == pytest.approx(result.objective / 4, rel=3e-3)


@pytest.mark.parametrize(
    ("over", "level", "objective"),
    [("mean", 0.5, 1.1), ("worst", 0.5 + 1 / 30, 10 / 9), ("regret", 0.5, 0.9)],
)
def test_the_costs_are_combined_as_asked(over, level, objective):
    # The costs are 10 (u - 0.2)^2 and 10 (u - 0.8)^2 + 0.4.
    changes = {
        "constraints": None,
        "parameters.extra": 0,
        "parameters.k": 0.2,
        "objective": {"minimize": "total((u - k)^2) + extra", "over": over},
        "scenarios.weak.set": {"k": 0.8, "extra": 0.4},
    }
    result = ep.optimize(DECAY.set(changes))
    np.testing.assert_allclose(result.plan["u"], level, atol=2e-3)
    assert result.objective == pytest.approx(objective, rel=3e-3)


def test_each_scenario_has_its_own_risk_and_its_own_inputs():
    changes = {"constraints.low": "P(final(I) <= 0.2) >= 0.9", "solver.samples": 20_000}
    result = ep.optimize(DECAY.set(changes | {"scenarios.weak.set": {"k": "Uniform(0.4, 1.4)"}}))
    risk = np.log(5) / (2 * result.plan["u"][:10:2].sum()) - 0.4
    assert result.status == "optimal"
    assert 0.085 < risk < 0.1


def test_a_gradual_plan_for_two_equal_scenarios_is_the_plan_for_one():
    one = sir().set({"controls.u.max_change": 0.05, "controls.u.period": 5, "parameters.idle": 0})
    spaces = map(Space.of, (one, one.set({"scenarios.twin.set": {"idle": 1}})))
    exact, twin = (search(x, Request(one.solver, Stop())) for x in spaces)
    assert twin.is_feasible
    assert twin.cost == pytest.approx(exact.cost, rel=0.01)
    assert np.abs(np.diff(twin.strategy.plan[:, 0])).max() <= 0.05 + 1e-12


def test_a_schedule_is_the_best_of_all_that_serve_both():
    levels = [0, 0.25, 0.5]
    result = ep.optimize(DECAY.set({"controls.u": {"levels": levels, "period": 2}}))
    plans = np.array(list(itertools.product(levels, repeat=5)))
    least = (2 * 2 * plans**2).sum(axis=1)[plans.sum(axis=1) >= np.log(5)].min()
    assert result.objective == pytest.approx(least)
    assert result.summary["search"]["proven"]


@pytest.mark.slow
def test_levels_beside_a_continuous_control():
    changes = {
        "controls.v": {"levels": [0, 0.2], "period": 10},
        "flows.removal": "I ->: k * (u + v) * I",
        "objective.minimize": "total(u^2 + v^2)",
    }
    result = ep.optimize(DECAY.set(changes))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(10 * (0.2**2 + (NEEDED - 0.2) ** 2), rel=3e-3)


@pytest.mark.slow
def test_a_rule_for_two_scenarios_acts_on_what_the_reports_tell_of_them():
    signal = {"observes": "I", "kind": "level", "every": 2, "noise": "none"}
    result = ep.optimize(DECAY.set({"signals.seen": signal, "policy.u.sees": ["seen"]}))
    others = result.summary["alternatives"]
    assert result.status == "optimal"
    assert result.objective <= 1.005 * others["base alone"]["objective"]  # which also reacts
    # No rule beats knowing the scenario, and a fixed plan must act as if it were the weak one.
    assert (1 / 4 + 3) / 2 * 10 * NEEDED**2 < result.objective < others["fixed plan"]["objective"]


@pytest.mark.slow
def test_whole_people_keep_the_risk_in_each_scenario():
    changes = {
        "dynamics.stochastic": True,
        "controls.u.period": 10,
        "constraints.low": "P(final(I) <= 0) >= 0.8",
        "solver.samples": 20_000,
    }
    result = ep.optimize(DECAY.set(changes))
    assert result.status == "optimal"
    assert 0.18 < np.exp(-5 * result.plan["u"][0]) < 0.2


@pytest.mark.slow
def test_the_scenarios_that_conflict_are_named():
    changes = {
        "parameters.least": 0,
        "constraints.high": "final(I) >= least",
        "scenarios.middling": {"set": {"k": 0.8}},
        "scenarios.strong": {"set": {"k": 2, "least": 0.1}},
    }
    with pytest.raises(ep.InfeasibleError) as raised:
        ep.optimize(DECAY.set(changes))
    message = str(raised.value)
    assert "'weak'" in message and "'strong'" in message and "conflict" in message
    assert "'base'" not in message and "'middling'" not in message


def test_a_scenario_that_cannot_be_served_alone_is_named_with_the_least_risk():
    changes = {"constraints.low": "P(final(I) <= 0.2) >= 0.9", "solver.samples": 20_000}
    with pytest.raises(ep.InfeasibleError, match="'weak', even alone") as raised:
        ep.optimize(DECAY.set(changes | {"scenarios.weak.set": {"k": "Uniform(0.1, 0.3)"}}))
    lowest = raised.value.result.summary["constraints"]["low"]["lowest_risk"]
    assert lowest == pytest.approx((np.log(5) / 10 - 0.1) / 0.2, abs=0.015)
