"""Decisions and levels, against closed forms and a plain numpy simulator that tries every plan."""

import json
from itertools import groupby, product

import numpy as np
import pytest
from scipy import optimize, stats

import epiplan as ep

CLOSURE = ep.example("closure-weeks")


def prevalence(plans, period=7, r0=2.5, days=140, substeps=4):
    """Of closure-weeks, shaped (times, plans), by Runge-Kutta. `plans` is (plans, periods)."""
    x, h = np.array([[0.999], [0.001]]) * np.ones(np.broadcast(plans[:, 0], r0).shape), 1 / substeps
    path = [x[1]]
    for day in np.arange(days).repeat(substeps):
        beta = 0.2 * r0 * (1 - (plans[:, day // period] if day // period < plans.shape[1] else 0))

        def rate(x, beta=beta):
            return np.array([-beta * x[0] * x[1], beta * x[0] * x[1] - 0.2 * x[1]])

        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
        path.append(x[1])
    return np.array(path)


def every(levels, periods):
    return np.array(list(product(levels, repeat=periods)))


def weekly(result, weeks):
    return result.plan["closure"].to_numpy()[: 7 * weeks : 7]


def test_the_fewest_weeks_of_closure_are_found_and_proven():
    result = ep.optimize(CLOSURE)
    assert result.status == "optimal" and result.objective == pytest.approx(4)
    assert result.summary["search"]["proven"]
    assert set(result.plan["closure"]) == {0, 0.6}
    assert prevalence(weekly(result, 14)[None]).max() <= 0.1


@pytest.mark.parametrize(("hold", "cap"), [(14, 0.1), (21, 0.13), (10, 0.16)])
def test_each_level_is_held_and_nothing_that_holds_them_is_cheaper(hold, cap):
    changes = {"hold": hold, "during": [0, 63], "levels": [0, 0.6], "period": 7}
    result = ep.optimize(
        CLOSURE.set({"controls.closure": changes, "constraints.capacity": f"I <= {cap}"})
    )

    def is_held(plan):
        return min(7 * len(list(x)) for _, x in groupby([0, 0, 0, *plan, 0, 0, 0])) >= hold

    plans = np.array(list(filter(is_held, every([0, 0.6], 9))))
    kept = plans[prevalence(plans, substeps=2).max(axis=0) <= cap]
    assert is_held(weekly(result, 9)) and result.summary["search"]["proven"]
    assert result.objective == pytest.approx(kept.sum(axis=1).min() / 0.6)


def test_three_levels_with_a_cost_that_reads_the_epidemic():
    control = {"levels": [0, 0.3, 0.6], "period": 14, "during": [0, 70]}
    cost = "total(closure^2) / 14 + 30 * peak(I)"
    result = ep.optimize(
        CLOSURE.set({"controls.closure": control, "objective.minimize": cost, "constraints": None})
    )
    plans = every([0, 0.3, 0.6], 5)
    costs = (plans**2).sum(axis=1) + 30 * prevalence(plans, 14).max(axis=0)
    assert result.objective == pytest.approx(costs.min(), rel=1e-3)
    np.testing.assert_allclose(weekly(result, 10)[::2], plans[costs.argmin()])


def test_levels_that_cannot_keep_a_risk_say_the_least_that_they_reach():
    control = {"levels": [0, 0.4], "period": 14, "during": [0, 70]}
    chance = "P(peak(I) <= 0.08) >= 0.95"
    problem = CLOSURE.set(
        {
            "R0": "Uniform(2, 3)",
            "controls.closure": control,
            "constraints.capacity": chance,
            "solver.samples": 20000,
        }
    )
    with pytest.raises(ep.InfeasibleError, match=r"levels of closure.*lowest risk found") as caught:
        ep.optimize(problem)
    r0 = (np.arange(200) + 0.5) / 200 + 2
    peaks = prevalence(every([0, 0.4], 5).repeat(200, axis=0), 14, np.tile(r0, 32), substeps=1).max(
        axis=0
    )
    least = (peaks > 0.08).reshape(32, 200).mean(axis=1).min()
    assert caught.value.result.constraints["capacity"]["lowest_risk"] == pytest.approx(
        least, abs=0.02
    )


def static(**sections):
    return ep.Problem(
        **{"time": {"end": 1}, "compartments": {"x": 1}, "equations": {"x": "0"}} | sections
    )


def test_whole_numbers_are_all_tried():
    whole = {"min": 0, "max": 4, "integer": True}
    result = ep.optimize(
        static(
            decisions={"a": whole, "b": whole},
            objective={"maximize": "5 * a + 4 * b"},
            constraints={"stock": "3 * a + 2 * b <= 10"},
        )
    )
    assert result.objective == max(
        5 * a + 4 * b for a, b in every(range(5), 2) if 3 * a + 2 * b <= 10
    )
    assert result.summary["search"]["proven"]


def test_a_stock_keeps_its_promise_at_the_quantile_and_its_folder_simulates(tmp_path):
    problem = static(
        parameters={"demand": "Normal(10, 2)"},
        decisions={"stock": {"min": 0, "max": 1000}},
        objective={"minimize": "stock"},
        constraints={"enough": "P(demand * x <= stock) >= 0.95"},
    )
    result = ep.optimize(problem)
    stock = result.summary["decisions"]["stock"]
    assert 0.044 < stats.norm.sf(stock, 10, 2) < 0.05 and result.constraints["enough"]["confirmed"]
    folder = result.save(tmp_path / "result", report=False)
    assert json.loads((folder / "summary.json").read_text())["decisions"] == {"stock": stock}
    for again in (
        ep.simulate(ep.load(folder / "solved.toml")),
        ep.simulate(problem, result),
        ep.simulate(problem, {"stock": stock}),
    ):
        assert again.objective == pytest.approx(stock)
    with pytest.raises(ep.InputError, match=r"decisions.stock: `simulate` needs a value"):
        ep.simulate(problem)


def test_a_plan_that_leaves_the_levels_or_lets_go_early_is_pointed_out():
    import pandas as pd

    plan = pd.DataFrame({"time": [0, 14, 21], "closure": [0, 0.5, 0]})
    warnings = " ".join(ep.simulate(CLOSURE.set({"controls.closure.hold": 14}), plan).warnings)
    assert "not among its `levels`" in warnings and "for only 7 from time 14" in warnings


@pytest.mark.slow
def test_a_free_end_matches_the_closed_form():
    r, c, drop = 0.1, 20, 4
    result = ep.optimize(
        ep.Problem(
            time={"end": "T"},
            decisions={"T": {"min": 1, "max": 100}},
            compartments={"I": 1},
            controls={"u": {"min": 0, "max": 2}},
            equations={"I": f"({r} - u) * I"},
            objective={"minimize": f"T + {c} * total(u^2)"},
            constraints={"gone": f"final(I) <= exp(-{drop})"},
        )
    )
    u = r + np.sqrt(r**2 + 1 / c)
    assert result.summary["decisions"]["T"] == pytest.approx(drop / (u - r), rel=2e-3)
    np.testing.assert_allclose(result.plan["u"], u, rtol=3e-3)
    assert result.trajectories["time"].max() == result.summary["decisions"]["T"]


@pytest.mark.slow
def test_the_lockdown_window_is_placed_as_nelder_mead_places_it():
    result = ep.optimize(ep.example("lockdown-window"))
    assert result.summary["decisions"]["start"] == pytest.approx(86.44, abs=0.05)
    assert result.plan["lockdown"].max() == pytest.approx(0.609, abs=2e-3)
    assert result.objective == pytest.approx(0.14972, abs=2e-5)
    assert not result.summary["search"]["proven"]


@pytest.mark.slow
def test_a_curved_limit_a_second_basin_and_a_whole_number_together():
    def cost(a, b, n):
        return (a**2 - 4) ** 2 / 8 + a + (b - n / 3) ** 2 + (n - 7.3) ** 2 / 10

    result = ep.optimize(
        static(
            decisions={
                "a": {"min": -3, "max": 4},
                "b": {"min": -3, "max": 4},
                "n": {"min": 0, "max": 40, "integer": True},
            },
            objective={"minimize": "(a^2 - 4)^2 / 8 + a + (b - n / 3)^2 + (n - 7.3)^2 / 10"},
            constraints={"disc": "a^2 + b^2 <= 6"},
        )
    )
    disc = {"type": "ineq", "fun": lambda x: 6 - x @ x}
    best = min(
        optimize.minimize(lambda x, n=n: cost(*x, n), [-2, 1], constraints=disc).fun
        for n in range(15)
    )
    assert result.objective == pytest.approx(best, abs=1e-3)


@pytest.mark.slow
def test_levels_keep_a_risk_in_another_simulator():
    chance = "P(peak(I) <= 0.1) >= 0.75"
    result = ep.optimize(CLOSURE.set({"R0": "Uniform(2.2, 2.9)", "constraints.capacity": chance}))
    peaks = prevalence(weekly(result, 14)[None], r0=np.linspace(2.2, 2.9, 1000)).max(axis=0)
    assert result.status == "optimal" and (peaks > 0.1).mean() <= 0.25
    assert result.constraints["capacity"]["risk"] == pytest.approx((peaks > 0.1).mean(), abs=0.005)


@pytest.mark.slow
def test_a_fixed_strength_acts_only_in_the_window_that_the_decisions_place():
    control = {"min": 0.6, "max": 0.6, "rest": 0, "during": ["start", "start + 7 * weeks"]}
    decisions = {"start": {"min": 5, "max": 30}, "weeks": {"min": 0, "max": 8, "integer": True}}
    result = ep.optimize(
        CLOSURE.set(
            {"decisions": decisions, "controls.closure": control, "objective.minimize": "weeks"}
        )
    )
    days = np.arange(100)
    least = next(
        n
        for n in range(9)
        if (
            prevalence(
                np.array([0.6 * ((days >= s) & (days < s + 7 * n)) for s in range(5, 31)]), 1
            ).max(axis=0)
            <= 0.1
        ).any()
    )
    assert result.status == "optimal" and result.summary["decisions"]["weeks"] == least
