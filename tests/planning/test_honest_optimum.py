"""What `optimal` promises: a plan that can be followed, and that nothing known beats."""

from itertools import product

import numpy as np
import pytest

import epiplan as ep
from epiplan.planning.aims import POWER, aimed_risk
from epiplan.planning.budget import Stop
from epiplan.uncertainty import risk_interval
from epiplan.verification.risk import confidence_of
from tests.models import sir, sir_paths, uncertain_sir


def reversals(levels):
    jumps = np.diff(levels)[np.abs(np.diff(levels)) > 0.1]
    return int((jumps[:-1] * jumps[1:] < 0).sum())


@pytest.mark.slow
def test_a_chattering_plan_is_calmed_for_a_stated_cost():
    sections = {
        "time": {"end": 90},
        "parameters": {"beta": "Uniform(0.5, 0.6)"},
        "compartments": {"S": 0.996, "E": 0.002, "I": 0.002},
        "flows": {
            "infection": "S -> E: (1 - u) * beta * S * I",
            "onset": "E -> I: E / 3",
            "recovery": "I ->: I / 5",
        },
        "objective": {"minimize": "total(u)"},
        "constraints": {"cap": "P(peak(I) <= 0.06) >= 0.9"},
    }
    best, calm = (ep.optimize(sir(**sections, solver=s)) for s in ({"calm": 0}, {}))
    assert calm.status == best.status == "optimal"
    assert reversals(calm.plan["u"]) <= 6 < reversals(best.plan["u"])
    assert calm.objective <= 1.011 * best.objective
    extra = calm.summary["calming"]["extra_cost"]
    assert extra == pytest.approx(calm.objective - best.objective, abs=0.004 * best.objective)


def test_a_bang_bang_plan_stays_as_it_is():
    sections = {"objective": {"minimize": "final(R) + 0.01 * total(u)"}, "constraints": None}
    best, calm = (ep.optimize(sir(**sections, solver=s)) for s in ({"calm": 0}, {}))
    assert "calming" not in calm.summary
    np.testing.assert_array_equal(calm.plan["u"], best.plan["u"])
    assert np.isin(calm.plan["u"].round(3), [0, 0.7]).mean() > 0.9


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"parameters": {"beta": "Uniform(0.4, 0.5)", "gamma": 0.25}},
        {"groups": {"age": ["young", "old"]}, "compartments": {"S": [0.7, 0.1], "I": 0.01, "R": 0}},
    ],
    ids=["plain", "uncertain", "groups"],
)
def test_nobody_is_vaccinated_from_an_empty_compartment(changes, tmp_path):
    flows = {
        "infection": "S -> I: beta * S * I",
        "recovery": "I -> R: gamma * I",
        "vaccination": "S -> R: doses",
    }
    infections = "sum(infection)" if "groups" in changes else "infection"
    problem = sir(
        time={"end": 40, "step": 2},
        controls={"doses": {"min": 0, "max": 0.08, "period": 8}},
        flows=flows,
        objective={"minimize": f"total({infections}) + 1e-4 * total(doses)"},
        constraints=None,
        **changes,
    )
    result = ep.optimize(problem)
    paths = result.tables["trajectories"]
    assert result.status == "optimal"
    assert result.objective > 0
    assert paths[paths["variable"].str.startswith("S")]["mean"].min() > -1e-3
    assert any("nonnegative" in name for name in result.constraints)
    assert "worst stress" in (result.save(tmp_path / "out") / "report.html").read_text("utf-8")


def test_a_plan_is_never_dearer_than_an_alternative_that_keeps_the_limits():
    result = ep.optimize(
        sir(
            controls={"u": {"min": 0, "max": 0.6, "period": 15}},
            objective={"minimize": "total(1 - exp(-u / 0.002)) + total(u^2) + 10 * final(R)"},
            constraints={"cap": "I <= 0.3"},
        )
    )
    kept = [a["objective"] for a in result.summary["alternatives"].values() if a["holds"]]
    assert result.status == "optimal"
    assert result.objective <= min(kept) * 1.001


def test_a_corner_outside_a_statistic_acts_as_an_exact_penalty():
    common = {"time": {"end": 80, "step": 10}}
    penalty = "total(u^2) + 200 * max(mean(final(R)) - 0.65, 0)"
    penalised = uncertain_sir(objective={"minimize": penalty}, constraints=None, **common)
    limited = uncertain_sir(constraints={"size": "mean(final(R)) <= 0.65"}, **common)
    results = [ep.optimize(problem) for problem in (penalised, limited)]
    assert [result.status for result in results] == ["optimal"] * 2
    assert results[0].objective == pytest.approx(results[1].objective, rel=0.02)


@pytest.mark.parametrize("cap", [0.06, 0.1])
def test_a_concave_cost_comes_within_a_period_of_the_best_on_off_plan(cap):
    result = ep.optimize(
        sir(
            controls={"u": {"min": 0, "max": 0.7, "period": 6}},
            objective={"minimize": "total(200 * u * (0.7 - u) + u / 0.7)"},
            constraints={"cap": f"I <= {cap}"},
        )
    )
    plans = np.array(list(product([0, 0.7], repeat=10)))
    x, peak, h = np.array([[0.99], [0.01]]), 0, 0.02
    for u in np.repeat(plans.T, round(6 / h), axis=0):
        infection = 0.5 * (1 - u) * x[0] * x[1]
        x = np.array([x[0] - h * infection, x[1] + h * (infection - 0.25 * x[1])])
        peak = np.maximum(peak, x[1])
    fewest = (plans > 0).sum(axis=1)[peak <= cap].min()
    assert result.objective <= 6 * (fewest + 1.01)
    assert any("local optima" in warning for warning in result.warnings)


@pytest.mark.parametrize("iterations", [1, 6])
def test_a_search_that_is_cut_short_keeps_a_verified_plan(monkeypatch, iterations):
    asked = iter(range(10**6))
    monkeypatch.setattr(Stop, "reached", property(lambda _: next(asked) >= 3 + iterations))
    with pytest.raises(ep.NoPlanError, match="time limit") as stopped:
        ep.optimize(uncertain_sir(constraints={"cap": "P(peak(I) <= 0.1) >= 0.9"}))
    result, rng = stopped.value.result, np.random.default_rng(0)
    paths = sir_paths(result.plan, rng.uniform(0.42, 0.58, 4000), rng.normal(0.25, 0.01, 4000), 2)
    risk = (paths.max(axis=0) > 0.1).mean()
    assert result.status == "not-converged"
    assert result.constraints["cap"]["risk"] == pytest.approx(risk, abs=0.02)
    assert risk < 0.11


@pytest.mark.parametrize(("risk", "verifying"), [(0.2, 10**5), (0.05, 10**5), (0.001, 2_500_000)])
def test_the_aim_is_confirmed_as_often_as_its_derivation_says(risk, verifying):
    rng, reference = np.random.default_rng(1), max(2**15, round(600 / risk))
    aim = aimed_risk(risk, verifying, reference)
    # Sobol points are taken to be worth four times as many random ones.
    true = rng.binomial(4 * reference, aim, 2000) / (4 * reference)
    highs = [
        risk_interval(int(count), verifying, confidence_of(0))[1]
        for count in rng.binomial(verifying, true)
    ]
    assert np.mean(np.array(highs) <= risk) == pytest.approx(POWER, abs=0.02)
