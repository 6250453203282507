import numpy as np
import pytest
from scipy.optimize import minimize

import epiplan as ep
from benchmarks.groups import planning
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.newton.stages import solve
from epiplan.planning.transcription import condensing
from tests.models import sir, sir_paths, uncertain_sir


def with_control(**control):
    return sir(controls={"u": {"min": 0, "max": 0.7} | control})


def test_a_linear_quadratic_problem_matches_its_closed_form():
    problem = ep.Problem(
        time={"end": 2, "step": 0.02},
        compartments={"x": 1},
        controls={"u": {"min": -5, "max": 5}},
        equations={"x": "u"},
        objective={"minimize": "total(x^2 + u^2)"},
    )
    assert ep.optimize(problem).objective == pytest.approx(np.tanh(2), rel=1e-4)


def test_periods_match_an_independent_optimiser():
    result = ep.optimize(with_control(period=10))
    plan = result.plan

    def room(levels):
        return 0.1 - sir_paths(plan.assign(u=np.repeat(levels, 10)), 0.5, 0.25)[::4, 0]

    constraint = {"type": "ineq", "fun": room}
    other = minimize(
        lambda u: 10 * u @ u, np.full(6, 0.2), bounds=[(0, 0.7)] * 6, constraints=constraint
    )
    assert result.objective == pytest.approx(other.fun, rel=1e-3)
    assert (plan["u"].to_numpy().reshape(6, 10).std(axis=1) < 1e-15).all()


def test_a_window_and_a_limit_on_change_are_kept():
    plan = ep.optimize(with_control(during=[7.5, 40], period=2.5, max_change=0.02)).plan
    inside = (plan["time"] >= 7.5) & (plan["time"] < 40)
    assert (plan["u"][~inside] == 0).all()
    assert np.abs(np.diff(plan["u"][inside])).max() == pytest.approx(0.02, rel=1e-4)


def test_a_mixed_constraint_holds_on_both_sides_of_each_change():
    problem = sir(objective={"maximize": "total(u)"}, constraints={"tests": "u * I <= 0.004"})
    plan = ep.optimize(problem).plan
    prevalence = sir_paths(plan, 0.5, 0.25)[::4, 0]
    assert (plan["u"] * np.maximum(prevalence[:-1], prevalence[1:])).max() < 0.004 * 1.0001


def test_terminal_conditions_on_the_mean_and_the_spread():
    ends = {"level": "final(mean(S)) == 0.45", "spread": "final(std(S)) <= 0.115"}
    result = ep.optimize(uncertain_sir(constraints=ends))
    last = result.trajectories.query("variable == 'S' and time == 60").iloc[0]
    assert last["mean"] == pytest.approx(0.45, rel=1e-3)
    assert last["std"] <= 0.115 * 1.001


def test_no_action_is_exactly_zero_when_none_is_needed():
    result = ep.optimize(sir(constraints={"cap": "I <= 0.5"}))
    assert (result.plan["u"] == 0).all()
    assert result.constraints["cap"]["shadow_price"] == 0


def test_the_least_peak_is_the_tightest_cap_that_the_budget_buys():
    budget = {"budget": "total(u) <= 3"}
    peak = ep.optimize(sir(objective={"minimize": "peak(I)"}, constraints=budget)).objective
    dual = sir(objective={"minimize": "total(u)"}, constraints={"cap": f"peak(I) <= {peak}"})
    result = ep.optimize(dual)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(3, rel=4e-3)


def test_corners_in_the_cost_do_not_stall_the_search():
    # An exact penalty gives the constrained plan.
    penalised = sir(
        objective={"minimize": "total(abs(u) + 500 * max(I - 0.1, 0))"}, constraints=None
    )
    capped = ep.optimize(sir(objective={"minimize": "total(u)"}))
    assert ep.optimize(penalised).objective == pytest.approx(capped.objective, rel=0.01)


def test_a_chance_constraint_with_nothing_uncertain_is_a_plain_one():
    chance = ep.optimize(sir(constraints={"cap": "P(peak(I) <= 0.1) >= 0.95"}))
    assert chance.objective == pytest.approx(ep.optimize(sir()).objective, rel=1e-2)
    assert chance.constraints["cap"]["risk"] == 0


def test_a_search_that_chases_integration_error_still_converges():
    # Under constant plans the virus is gone late on, which hides that long steps are unstable.
    problem = ep.Problem(
        time={"end": 100},
        parameters={"k": "Uniform(2e-5, 2.8e-5)"},
        compartments={"T": 800, "Ti": 0.04, "V": 1.5},
        controls={"u": {"min": 0, "max": 0.9}},
        flows={"infection": "T -> Ti: (1 - u) * k * V * T", "lysis": "Ti ->: Ti / 2"},
        equations={
            "T": "10 / (1 + V) - 0.02 * T + 0.03 * T * (1 - (T + Ti) / 1500)",
            "V": "300 * lysis - 2.4 * V",
        },
        objective={"maximize": "total(T - 50 * u^2)"},
    )
    assert solve(formulate(problem)).converged


def test_a_root_of_a_compartment_that_starts_empty():
    result = ep.optimize(sir(objective={"minimize": "total(u^2 + 1e-6 * sqrt(R))"}))
    assert result.objective == pytest.approx(ep.optimize(sir()).objective, rel=1e-3)


def test_other_starts_escape_a_poor_local_optimum():
    # The best constant plans lie in the shallow well; the deep one is narrow, near u = 0.9.
    problem = ep.Problem(
        time={"end": 3},
        compartments={"x": 0},
        controls={"u": {"min": 0, "max": 1, "period": 3}},
        equations={"x": "(u - 0.25)^2 - exp(-((u - 0.92) / 0.1)^2)"},
        objective={"minimize": "x"},
    )
    result = ep.optimize(problem)
    assert result.plan["u"][0] == pytest.approx(0.913, abs=2e-3)
    assert result.summary["numerics"]["starts"] > 1


def test_a_breach_between_grid_times_is_caught():
    result = ep.optimize(sir(time={"end": 60, "step": 10}))
    assert len(result.plan) == 6
    assert sir_paths(result.plan, 0.5, 0.25, parts=100).max() < 0.1001
    coarse = ep.simulate(sir(time={"end": 60, "step": 30}))
    assert coarse.constraints["cap"]["holds"]
    assert any("between the grid times" in warning for warning in coarse.warnings)


def test_the_rule_is_refined_until_the_statistics_are_right():
    wide = {"beta": "Uniform(0.2, 1.4)", "gamma": "Uniform(0.15, 0.35)"}
    problem = sir(parameters=wide, constraints={"cap": "mean(I) + std(I) <= 0.2"})
    result = ep.optimize(problem)
    assert result.summary["numerics"]["nodes"] > 25
    nodes, weights = np.polynomial.legendre.leggauss(40)
    beta, gamma = (axis.ravel() for axis in np.meshgrid(0.8 + 0.6 * nodes, 0.25 + 0.1 * nodes))
    paths, weights = (
        sir_paths(result.plan, beta, gamma)[::4],
        np.outer(weights, weights).ravel() / 4,
    )
    mean = paths @ weights
    assert (mean + np.sqrt((paths - mean[:, None]) ** 2 @ weights)).max() == pytest.approx(
        0.2, rel=1e-3
    )
    with pytest.warns(UserWarning, match="more accurate simulation"):
        assert ep.optimize(problem.set({"solver.points": 1})).status == "unverified"


@pytest.mark.parametrize("cap", ["mean(I) <= {}", "P(I <= {}) >= 0.9"])
def test_the_shadow_price_is_the_slope_of_the_cost(cap):
    low, middle, high = (
        ep.optimize(uncertain_sir(constraints={"cap": cap.format(x)})) for x in (0.098, 0.1, 0.102)
    )
    slope = (low.objective - high.objective) / 0.004
    assert middle.constraints["cap"]["shadow_price"] == pytest.approx(slope, rel=0.03)


def test_a_warm_start_reaches_the_same_plan_in_fewer_iterations():
    problem = uncertain_sir(constraints={"cap": "mean(I) + 2 * std(I) <= 0.1"})
    changed = problem.set(gamma="Normal(0.252, 0.01)")
    cold, warm = ep.optimize(changed), ep.optimize(changed, start=ep.optimize(problem))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-4)
    assert warm.summary["numerics"]["iterations"] < cold.summary["numerics"]["iterations"]


@pytest.mark.parametrize(
    "constraint",
    [
        "I <= 0.1",
        "mean(peak(I)) <= 0.1",
        {"require": "P(I <= 0.1) >= 0.9", "method": "fourth-moment"},
    ],
)
def test_the_transcriptions_agree(constraint):
    problem = (sir if constraint == "I <= 0.1" else uncertain_sir)(
        time={"end": 30, "step": 2}, constraints={"cap": constraint}, solver={"points": 2}
    )
    searches = [formulate(problem.set({"solver.method": m})) for m in ("condensed", "collocation")]
    condensed, collocated = (solve(search).solution for search in searches)
    assert collocated.status == "converged"
    assert collocated.cost == pytest.approx(condensed.cost, rel=1e-3)


def test_finishing_by_sqp_takes_fewer_derivatives_to_the_same_cost(monkeypatch):
    problem = planning(2).set({"constraints.beds.method": "gaussian", "solver.points": 2})
    quick = solve(formulate(problem))
    monkeypatch.setattr(condensing, "_SQP_FACTORISATIONS", np.inf)
    plain = solve(formulate(problem))
    assert quick.formulation.solver.iterations < plain.formulation.solver.iterations
    assert quick.solution.cost == pytest.approx(plain.solution.cost, rel=1e-5)
