"""Plans keep their stated risk, as measured by a simulator that shares nothing with the engine."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.planning.budget import WorkLimits
from tests.models import sir_paths, uncertain_sir

COUNT = 40_000
RNG = np.random.default_rng(2024)
BETA, GAMMA = RNG.uniform(0.42, 0.58, COUNT), RNG.normal(0.25, 0.01, COUNT)


def solve(constraints, beta=BETA, **sections):
    result = ep.optimize(uncertain_sir(constraints=constraints, **sections))
    assert result.status == "optimal"
    return result, sir_paths(result.plan, beta, GAMMA, parts=2)


def assert_tight(measured, allowed):
    noise = 3 * np.sqrt(allowed / COUNT)
    assert 0.88 * allowed - noise < measured < allowed + noise


@pytest.mark.parametrize("risk", [0.2, 0.01])
def test_each_day(risk):
    result, paths = solve({"cap": f"P(I <= 0.1) >= {1 - risk}"})
    assert_tight((paths[::2] > 0.1).mean(axis=1).max(), risk)
    report = result.constraints["cap"]
    assert report["risk_interval"][1] <= risk
    assert report["samples"] == max(100_000, round(2500 / risk))
    ever = (paths[::2] > 0.1).any(axis=0).mean()
    assert report["risk_ever"] == pytest.approx(ever, abs=4 * np.sqrt(ever / COUNT))


@pytest.mark.parametrize(
    ("written", "beta"),
    [
        ("Uniform(0.42, 0.58)", BETA),
        ("LogNormal(median=0.4, sigma=0.25)", RNG.lognormal(np.log(0.4), 0.25, COUNT)),
        ("Beta(0.2, 0.2, low=0.3, high=0.6)", 0.3 + 0.3 * RNG.beta(0.2, 0.2, COUNT)),
        (
            {"values": [0.45, 0.7], "weights": [0.96, 0.04]},
            RNG.choice([0.45, 0.7], COUNT, p=[0.96, 0.04]),
        ),
    ],
    ids=["flat", "skewed", "two-humped", "rare-disaster"],
)
def test_the_whole_horizon(written, beta):
    parameters = {"beta": written, "gamma": "Normal(0.25, 0.01)"}
    _, paths = solve({"cap": "P(peak(I) <= 0.1) >= 0.95"}, beta, parameters=parameters)
    assert_tight((paths.max(axis=0) > 0.1).mean(), 0.05)


def test_a_joint_constraint_costs_less_than_by_bonferroni():
    joint = "P(I <= 0.1 and gamma * I <= 0.025) >= 0.9"
    result, paths = solve({"both": joint})
    assert_tight(((paths > 0.1) | (GAMMA * paths > 0.025))[::2].mean(axis=1).max(), 0.1)
    split, _ = solve({"both": {"require": joint, "method": "fourth-moment"}})
    assert result.objective < split.objective
    assert max(split.constraints["both"]["event_risks"].values()) < 0.065


def test_two_constraints_each_keep_their_own_risk():
    early = {"require": "P(I <= 0.06) >= 0.8", "during": [0, 15]}
    _, paths = solve({"early": early, "late": "P(peak(I) <= 0.1) >= 0.98"})
    assert_tight((paths[:31:2] > 0.06).mean(axis=1).max(), 0.2)
    assert_tight((paths.max(axis=0) > 0.1).mean(), 0.02)


def test_quantile_and_cvar_as_constraints():
    _, paths = solve({"cap": "quantile(I, 0.9) <= 0.1"})
    assert np.quantile(paths[::2], 0.9, axis=1).max() == pytest.approx(0.1, rel=5e-3)
    _, paths = solve({"cap": "cvar(peak(I), 0.8) <= 0.1"})
    assert np.sort(paths.max(axis=0))[-COUNT // 5 :].mean() == pytest.approx(0.1, rel=5e-3)


STATISTICS = {
    "mean(peak(I))": lambda paths: paths.max(axis=0).mean(),
    "peak(mean(I))": lambda paths: paths.mean(axis=1).max(),
    "quantile(peak(I), 0.9)": lambda paths: np.quantile(paths.max(axis=0), 0.9),
    "cvar(peak(I), 0.3)": lambda paths: np.sort(paths.max(axis=0))[3 * COUNT // 10 :].mean(),
    "P(peak(I) > 0.085)": lambda paths: (paths.max(axis=0) > 0.085).mean(),
}


@pytest.mark.slow
def test_each_statistic_as_objective_is_least_under_its_own_plan():
    table = {}
    for text in STATISTICS:
        result, paths = solve({"budget": "total(u) <= 3"}, objective={"minimize": text})
        table[text] = {name: statistic(paths) for name, statistic in STATISTICS.items()}
        assert result.objective == pytest.approx(
            table[text][text], rel=0.03 if "P" in text else 5e-3
        )
    for text in STATISTICS:
        assert table[text][text] <= 1.003 * min(row[text] for row in table.values())


def test_too_few_samples_to_confirm_is_unverified():
    problem = uncertain_sir(constraints={"cap": "P(I <= 0.1) >= 0.999"}, solver={"samples": 500})
    with pytest.warns(UserWarning, match="does not confirm"):
        assert ep.optimize(problem).status == "unverified"


def test_a_published_formula_that_understates_the_risk_is_not_called_optimal():
    cap = {"require": "P(I <= 0.1) >= 0.8", "method": "gaussian"}
    with pytest.warns(UserWarning, match='above the 20% asked for.*method = "auto"'):
        result = ep.optimize(uncertain_sir(constraints={"cap": cap}))
    report, paths = result.constraints["cap"], sir_paths(result.plan, BETA, GAMMA, parts=2)
    assert report["risk"] == pytest.approx((paths[::2] > 0.1).mean(axis=1).max(), abs=0.008)
    assert (result.status, report["verdict"]) == ("unverified", "broken")


def test_a_formula_on_a_peak_owns_up_when_refining_is_cut_short(monkeypatch):
    cap = {"require": "P(peak(I) <= 0.1) >= 0.9", "method": "cantelli"}
    problem = uncertain_sir(
        time={"end": 40, "step": 4}, constraints={"cap": cap}, solver={"tolerance": 1e-5}
    )
    monkeypatch.setattr(
        "epiplan.planning.newton.refinement.WORK", WorkLimits(refining_formula=1e9 / 12)
    )
    assert any("chance formula still moved" in text for text in ep.optimize(problem).warnings)


def test_the_alternatives_are_judged_fairly():
    result, _ = solve({"cap": "P(peak(I) <= 0.1) >= 0.9"})
    alternatives, plans = result.summary["alternatives"], result.tables["alternatives"]
    assert [verdict["holds"] for verdict in alternatives.values()] == [False, True, False]
    assert alternatives["mean parameters"]["objective"] < result.objective
    assert alternatives["best constant"]["objective"] > result.objective
    for name, plan in plans.groupby("alternative"):
        paths = sir_paths(plan.reset_index(), BETA, GAMMA, parts=2)
        risk = alternatives[name]["constraints"]["cap"]["risk"]
        assert risk == pytest.approx((paths.max(axis=0) > 0.1).mean(), abs=0.02)
        assert alternatives[name]["objective"] == pytest.approx((plan["u"] ** 2).sum())
