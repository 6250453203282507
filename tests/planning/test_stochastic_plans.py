"""Stochastic models through the verbs, against closed forms and a plain simulator."""

import numpy as np
import pytest
from scipy import optimize, stats

import epiplan as ep
from epiplan.model import build_model
from epiplan.planning.searchers.surface import Surface

SIR = ep.Problem(
    time={"end": 60, "step": 5},
    dynamics={"stochastic": True},
    compartments={"S": 99, "I": 1, "R": 0},
    flows={"infection": "S -> I: 2 * S * I / 100", "recovery": "I -> R: I"},
    solver={"samples": 20_000},
)
ARRIVALS = ep.Problem(
    time={"end": 2},
    dynamics={"stochastic": True},
    compartments={"A": 0},
    controls={"u": {"min": 0, "max": 1, "period": 1}},
    flows={"arrival": "-> A: (1 - u) * (10 + 20 * (t >= 1))"},
    objective={"minimize": "total(u^2)"},
    constraints={"few": "P(A <= 20) >= 0.9"},
)


def test_simulate_gives_the_exact_chance_of_dying_out_and_the_exact_size():
    result = ep.simulate(SIR.set({"constraints.small": "P(1 + total(infection) <= 20) >= 0.5"}))
    outbreak, table = result.summary["outbreak"], result.tables["outbreak"].set_index("size")
    assert outbreak["size"]["mean"] == pytest.approx(
        38.3432, abs=3 * outbreak["size"]["mean_error"]
    )
    assert table["at_most"][[1, 20]].tolist() == pytest.approx([0.335570, 0.519895], abs=0.01)
    assert outbreak["dies_out"] == pytest.approx(table["at_most"][outbreak["minor_up_to"]])
    assert result.constraints["small"]["risk"] == pytest.approx(1 - 0.519895, abs=0.01)
    assert not result.warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"compartments.S": 0.99, "compartments.I": 0.01},
            "compartments.S: .* 0.99.* whole people",
        ),
        ({"equations": {"R": "I"}}, "equations: .* Write each term in"),
        ({"dynamics.leap": 0.5}, "dynamics.leap: expected a share"),
        ({"dynamics.stochastic": "yes"}, "true or false"),
        ({"constraints.cap": "I <= 30"}, "depends on chance"),
        (
            {"groups": {"age": [f"g{k}" for k in range(200)]}, "flows.loss": "R -> S: R"},
            "400 flows",
        ),
        ({"solver.propagation": "galerkin"}, "need differential equations"),
    ],
)
def test_what_is_not_in_whole_people_is_refused(changes, words):
    with pytest.raises(ep.InputError, match=words):
        build_model(SIR.set(changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"constraints.few": "final(mean(A)) == 3"}, "cannot meet an equality"),
    ],
)
def test_what_the_search_cannot_do_is_refused(changes, words):
    with pytest.raises(ep.InputError, match=words):
        ep.optimize(ARRIVALS.set(changes))


def test_a_surface_finds_a_constrained_minimum_through_noise_and_in_whole_numbers():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(400, 2))
    values = np.column_stack([(x**2).sum(axis=1), 1 - x @ [1, 2] + rng.normal(0, 0.05, 400)])
    surface = Surface.through(x, values, np.ones(400), np.full(2, 0.5), np.full(2, 0.5))
    assert surface.minimum(np.zeros(2)) == pytest.approx([0.2, 0.4], abs=0.02)
    assert surface.minimum(np.array([0.25, 0])) == pytest.approx([0.25, 0.375], abs=0.02)


@pytest.mark.slow
def test_a_plan_keeps_a_poisson_risk_at_nearly_the_least_cost():
    result = ep.optimize(ARRIVALS)
    u = result.plan["u"].to_numpy()[[0, -1]]
    risk = stats.poisson.sf(20, (1 - u) @ [10, 30])
    assert result.status == "optimal"
    assert 0.085 < risk <= 0.1
    # At the least cost for that risk, the levels are in proportion to the rates.
    mean = optimize.brentq(lambda m: stats.poisson.sf(20, m) - risk, 1, 40)
    assert result.objective == pytest.approx((40 - mean) ** 2 / 1000, rel=0.01)
    assert not result.summary["alternatives"]["ignoring chance"]["holds"]


@pytest.mark.slow
def test_a_whole_decision_is_the_least_that_keeps_the_risk_and_too_few_are_infeasible():
    problem = ARRIVALS.set(
        {
            "controls": None,
            "decisions": {"guards": {"min": 0, "max": 9, "integer": True}},
            "flows.arrival": "-> A: 20 - 2 * guards",
            "objective.minimize": "guards",
        }
    )
    assert stats.poisson.sf(20, 16) > 0.1 > stats.poisson.sf(20, 12)
    assert ep.optimize(problem).summary["decisions"] == {"guards": 7}
    with pytest.raises(ep.InfeasibleError, match="lowest risk found is 4"):
        ep.optimize(problem.set({"decisions.guards.max": 5}))
