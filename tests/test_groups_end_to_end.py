"""Groups through optimize, simulate and fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep


def ungrouped():
    return ep.Problem(
        time={"end": 42},
        parameters={"beta": 0.5},
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"min": 0, "max": 0.8, "period": 7}},
        flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: I / 5"},
        objective={"minimize": "total(u^2)"},
        constraints={"cap": "I <= 0.1"},
    )


def grouped(size, contacts=None):
    """By default everyone meets everyone alike."""
    return ungrouped().set(
        {
            "groups.age": ["a", "b", "c"][: len(size)],
            "parameters.size": size,
            "parameters.C": contacts or [size] * len(size),
            "compartments": {"S": "0.99 * size", "I": "0.01 * size"},
            "controls.u.by": "age",
            "flows.infection": "S -> I: beta * (1 - u) * S * (C @ (I / size))",
            "objective.minimize": "total(sum(size * u^2))",
            "constraints.cap": "sum(I) <= 0.1",
        }
    )


def path(result, name):
    table = result.trajectories
    return table[table["variable"] == name]["mean"].to_numpy()


@pytest.mark.parametrize("size", [[0.7, 0.3], [0.7, 0, 0.3]], ids=["two", "one empty"])
def test_identical_groups_give_the_ungrouped_optimum(size):
    whole, split = ep.optimize(ungrouped()), ep.optimize(grouped(size))
    assert split.status == "optimal"
    assert split.objective == pytest.approx(whole.objective, rel=1e-3)
    assert split.plan["u[a]"].to_numpy() == pytest.approx(whole.plan["u"], abs=5e-3)
    assert split.summary["R0"]["value"] == pytest.approx(2.5)
    assert np.isfinite(split.trajectories[["mean", "std", "q975"]]).all(axis=None)
    assert np.isfinite(split.tables["reproduction"]["mean"]).all()


def test_an_isolated_group_neither_catches_nor_transmits():
    contacts = [[1, 0], [0, 0]]
    result = ep.optimize(grouped([1, 0.5], contacts).set({"constraints.cap": "I['a'] <= 0.1"}))
    assert path(result, "S[b]") == pytest.approx(0.495)
    assert result.plan["u[b]"].max() < 5e-3
    assert result.objective == pytest.approx(ep.optimize(ungrouped()).objective, rel=1e-3)


def two_groups(beta, u=lambda t: np.zeros(2)):
    size, contacts = np.array([0.7, 0.3]), np.array([[0.9, 0.3], [0.7, 0.5]])

    def rates(t, x):
        incidence = beta * (1 - u(t)) * x[:2] * (contacts @ (x[2:] / size))
        return np.hstack([-incidence, incidence - x[2:] / 5])

    start = np.hstack([0.99 * size, 0.01 * size])
    return solve_ivp(rates, (0, 42), start, t_eval=np.arange(43), rtol=1e-8, max_step=0.25).y


MIXED = ([0.7, 0.3], [[0.9, 0.3], [0.7, 0.5]])


@pytest.mark.slow
def test_a_chance_constraint_on_one_group_is_met_at_its_quantile():
    chance = {"constraints.cap": "P(peak(I['b']) <= 0.03) >= 0.9"}
    result = ep.optimize(grouped(*MIXED).set(chance, beta="Uniform(0.4, 0.5)"))
    plan = result.plan[["u[a]", "u[b]"]].to_numpy()
    # The peak rises with beta, so the 90% quantile of beta just reaches the cap.
    peak = two_groups(0.49, lambda t: plan[min(int(t), 41)])[3].max()
    assert 0.0295 < peak <= 0.03002


def test_sobol_indices_tell_the_groups_apart():
    apart = grouped([0.5, 0.5], [[1, 0], [0, 1]]).set(
        constraints={}, beta=["Uniform(0.4, 0.5)"] * 2
    )
    indices = ep.simulate(apart).sobol.set_index(["variable", "parameter", "time"])["first"]
    assert indices["I[a]", "beta[a]", 10] == pytest.approx(1, abs=1e-6)
    assert indices["I[a]", "beta[b]", 10] == pytest.approx(0, abs=1e-6)
    assert indices["I", "beta[b]", 10] == pytest.approx(0.5, abs=1e-3)


def test_each_group_s_rate_is_fitted():
    truth = np.array([0.35, 0.6])
    counts = np.random.default_rng(1).poisson(1e5 * two_groups(truth)[2:])
    frame = pd.DataFrame({"day": np.arange(43), "a": counts[0], "b": counts[1]})
    shared = {"file": frame, "time": "day", "noise": "poisson"}
    data = {x: shared | {"column": x, "observes": f"1e5 * I['{x}']"} for x in "ab"}
    changes = {"constraints": {}, "data": data, "fit": {"estimate": ["beta"], "draws": 400}}
    result = ep.fit(grouped(*MIXED).set(changes, beta=["Uniform(0.1, 1)"] * 2))
    found = [result.summary["estimates"][f"beta[{x}]"]["value"] for x in "ab"]
    assert found == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_the_limit_on_intensive_care_turns_doses_towards_the_old():
    problem = ep.example("vaccine-by-age")
    free, capped = (ep.optimize(problem.set(beds=beds)) for beds in (1e5, 1300))
    assert capped.status == "optimal"
    assert 0.04 < capped.constraints["intensive_care"]["risk"] <= 0.05
    assert capped.constraints["supply"]["value"] == pytest.approx(7000, rel=2e-3)
    assert path(capped, "doses[65+]")[:42].sum() > 10 * path(free, "doses[65+]")[:42].sum() + 1e4
    assert capped.objective > free.objective
