import pickle

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from tests.models import sir, sir_paths, uncertain_sir


def failure(problem):
    with pytest.raises(ep.InfeasibleError) as caught:
        ep.optimize(problem)
    assert caught.value.result.status == "infeasible"
    return caught.value


def full_effort(level):
    return pd.DataFrame({"time": np.arange(60.0), "u": level})


@pytest.mark.parametrize("method", ["condensed", "collocation"])
def test_the_bound_in_the_way_and_the_best_achievable(method):
    error = failure(sir(controls={"u": {"min": 0, "max": 0.1}}, solver={"method": method}))
    best = sir_paths(full_effort(0.1), 0.5, 0.25)[::4, 0]
    report = error.result.constraints["cap"]
    assert report["best_achievable"] == pytest.approx(best.max(), rel=1e-3)
    assert report["broken_during"][0] == np.argmax(best > 0.1)
    (bound,) = error.diagnosis["bounds"]
    assert (bound["control"], bound["bound"], bound["value"]) == ("u", "max", 0.1)
    assert pickle.loads(pickle.dumps(error)).diagnosis == error.diagnosis


def test_limits_that_conflict_are_named_and_bystanders_are_not():
    limits = {"cap": "I <= 0.1", "budget": "total(u) <= 1", "bystander": "R <= 0.95"}
    error = failure(sir(constraints=limits))
    assert sorted(error.diagnosis["conflict"]) == ["budget", "cap"]
    least_effort = ep.optimize(sir(objective={"minimize": "total(u)"})).objective
    assert error.result.constraints["budget"]["best_achievable"] == pytest.approx(
        least_effort, rel=1e-3
    )


def test_the_lowest_risk_of_a_chance_constraint():
    problem = uncertain_sir(controls={"u": {"min": 0, "max": 0.2}})
    report = failure(
        problem.set({"constraints.cap": "P(peak(I) <= 0.1) >= 0.95"})
    ).result.constraints["cap"]
    rng = np.random.default_rng(0)
    paths = sir_paths(
        full_effort(0.2), rng.uniform(0.42, 0.58, 20_000), rng.normal(0.25, 0.01, 20_000)
    )
    assert report["lowest_risk"] == pytest.approx((paths.max(axis=0) > 0.1).mean(), abs=0.015)


def test_an_equality_out_of_reach():
    error = failure(sir(constraints={"end": "final(S) == 0.99"}))
    assert 0.9 < error.result.constraints["end"]["best_achievable"] < 0.99


def test_the_vaccination_problem_as_printed_has_no_solution():
    error = failure(ep.example("covid-vaccination").set(max_rate=0.0035, supply=0.0015))
    assert error.diagnosis["conflict"] == ["predictable"]
    report = error.result.constraints["predictable"]
    full_rate = ep.simulate(error.result.problem, {"v": 0.0035}).constraints["predictable"]
    assert 3.5e-4 <= report["best_alone"] <= 1.0001 * full_rate["value"]
    assert report["best_achievable"] > report["best_alone"]
    assert "'predictable' cannot be met" in str(error)


def test_the_bound_in_the_way_is_named_beside_a_decision():
    problem = ep.Problem(
        time={"end": 10},
        decisions={"teams": {"min": 1, "max": 2, "integer": True}},
        compartments={"I": 1},
        controls={"u": {"min": 0, "max": 0.05, "period": 5}},
        flows={"removal": "I ->: teams * u * I"},
        objective={"minimize": "teams + total(u^2)"},
        constraints={"low": "final(I) <= 0.2"},
    )
    error = failure(problem)
    assert error.result.constraints["low"]["best_achievable"] == pytest.approx(np.exp(-1), 1e-3)
    assert [(x["control"], x["bound"]) for x in error.diagnosis["bounds"]] == [("u", "max")]
    assert "teams = 2" in str(error)
