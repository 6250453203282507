"""What happens after the end: the look ahead, and `[time] after`."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.reporting.report import report_html

END, CAP = 40, 0.1


def capped(**changes):
    sections = {
        "time": {"end": END},
        "parameters": {"beta": 0.5},
        "compartments": {"S": 0.99, "I": 0.01},
        "controls": {"u": {"min": 0, "max": 0.8, "period": 5}},
        "flows": {"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: 0.2 * I"},
        "objective": {"minimize": "total(u^2)"},
        "constraints": {"cap": f"I <= {CAP}"},
        "solver": {"samples": 20_000},
    }
    return ep.Problem(**sections | changes)


def by_scipy(levels, last, beta=0.5):
    """Daily S and I under daily levels of u, and at rest after them."""

    def rates(_, y, u):
        infection = beta * (1 - u) * y[0] * y[1]
        return [-infection, infection - 0.2 * y[1]]

    path = [np.array([0.99, 0.01])]
    for u in np.append(levels, np.zeros(last - len(levels))):
        path.append(solve_ivp(rates, (0, 1), path[-1], args=(u,), rtol=1e-9, atol=1e-12).y[:, -1])
    return np.array(path).T


def test_a_rebound_is_told_with_its_time_its_size_and_the_remedy(tmp_path):
    result = ep.load_result(ep.simulate(capped(), {"u": 0.6}).save(tmp_path / "run"))
    infected = by_scipy(np.full(END, 0.6), 2 * END)[1]
    found = result.summary["rebound"]["broken"]["cap"]
    assert found["first_time"] == np.argmax(infected > 1.01 * CAP)
    assert found["worst_time"] == infected.argmax()
    assert found["value"] == pytest.approx(infected.max(), rel=1e-5)
    table = result.tables["rebound"]
    np.testing.assert_allclose(table["value"], infected[table["time"].astype(int)], rtol=1e-5)
    (warning,) = result.warnings
    assert f"breaks at time {found['first_time']:g}" in warning
    assert "after = 40" in warning
    page = report_html(result)
    assert f"“cap” breaks on day {found['first_time']:g}" in page
    assert "after the end" in page
    assert result.plot("rebound").axes[0].get_xlim() == (0, 2 * END)


def test_only_limits_that_held_and_go_on_can_rebound():
    limits = {
        "budget": "total(mean(I)) <= 1",
        "chance_budget": "P(total(I) <= 1) >= 0.9",
        "last": "final(mean(I)) <= 0.1",
        "early": {"require": "mean(I) <= 0.1", "during": [0, 30]},
        "at_least": "u >= 0.5",
        "already": "mean(I) <= 0.001",
        "roomy": "P(I <= 0.9) >= 0.9",
        "peak": "peak(mean(I)) <= 0.1",
        "built": "mean(I) <= 0.05 + total(0.001 * u)",
    }
    problem = capped(parameters={"beta": "Uniform(0.45, 0.55)"}, constraints=limits)
    result = ep.simulate(problem, {"u": 0.6})
    assert [name for name, x in result.constraints.items() if not x["holds"]] == ["already"]
    assert set(result.summary["rebound"]["checked"]) == {"roomy", "peak", "built"}
    assert set(result.summary["rebound"]["broken"]) == {"peak", "built"}


@pytest.mark.parametrize(("beta_at_cap", "rebounds"), [(0.52, True), (0.546, False)])
def test_a_chance_limit_rebounds_if_its_risk_is_clearly_too_high(beta_at_cap, rebounds):
    cap = by_scipy(np.full(END, 0.6), 2 * END, beta_at_cap)[1].max()
    problem = capped(
        parameters={"beta": "Uniform(0.45, 0.55)"},
        constraints={"cap": f"P(peak(I) <= {cap}) >= 0.95"},
    )
    result = ep.simulate(problem, {"u": 0.6})
    assert bool(result.warnings) == rebounds
    risk = result.tables["rebound"]["value"].max()
    assert risk == pytest.approx((0.55 - beta_at_cap) / 0.1, abs=0.025)


def test_a_model_that_breaks_down_after_its_end_does_not_fail_the_run():
    result = ep.simulate(capped(parameters={"beta": "0.02 * sqrt(45 - t)"}))
    assert (result.status, result.warnings) == ("done", ())
    assert "skipped" in result.summary["rebound"]
    assert "could not be simulated further" in report_html(result)


@pytest.mark.parametrize("method", ["auto", pytest.param("collocation", marks=pytest.mark.slow)])
def test_after_keeps_the_limits_later_and_takes_the_rest_at_the_end(method, tmp_path):
    problem = capped(
        time={"end": END, "after": 60},
        objective={"minimize": "total(u^2 + 0.1 * I) + final(S)"},
        constraints={"cap": f"I <= {CAP}", "left": "final(S) >= 0.3", "days": "total(I) <= 3.5"},
        solver={"method": method},
    )
    result = ep.optimize(problem)
    levels = result.plan["u"].to_numpy()
    susceptible, infected = by_scipy(levels, END + 60)
    assert (result.status, levels.size, result.warnings) == ("optimal", END, ())
    assert infected.max() <= 1.002 * CAP
    days = (1 - susceptible[END] - infected[END]) / 0.2
    assert result.objective == pytest.approx(levels @ levels + 0.1 * days + susceptible[END], 1e-5)
    assert result.constraints["left"]["value"] == pytest.approx(susceptible[END], rel=1e-5)
    assert result.constraints["days"]["value"] == pytest.approx(days, rel=1e-5)
    assert susceptible[-1] < 0.3, "so `final` at the last time would have been broken"
    assert result.summary["optimality"]["residual"] < 0.01
    assert result.quantile("I", 0.5, at=70) == pytest.approx(infected[70], rel=1e-4)

    folder = result.save(tmp_path / "run")
    again = ep.simulate(ep.load(folder / "problem.toml"), folder / "plan.csv")
    assert (again.objective, again.warnings) == (pytest.approx(result.objective), ())
    assert "judged until day 100" in (folder / "report.html").read_text(encoding="utf-8")


def test_after_removes_the_rebound_at_a_price():
    problem = capped(time={"end": 30}, constraints={"cap": "I <= 0.12"})
    problem = problem.set({"objective.minimize": "total(u^2) + 25 * final(1 - S)"})
    hasty, careful = ep.optimize(problem), ep.optimize(problem.set({"time.after": 30}))
    assert by_scipy(hasty.plan["u"], 90)[1].max() > 0.13
    assert by_scipy(careful.plan["u"], 60)[1].max() == pytest.approx(0.12, rel=2e-3)
    assert [bool(x.summary["rebound"]["broken"]) for x in (hasty, careful)] == [True, False]
    assert careful.objective > hasty.objective


def test_any_plan_rests_after_the_end():
    problem = capped(
        time={"start": dt.date(2021, 1, 1), "end": dt.date(2021, 2, 10), "after": 30},
        controls={"u": {"min": 0, "max": 0.8, "during": [0, 40], "max_change": 0.1}},
        constraints={"cap": "I <= 0.1", "last": "final(u) >= 0.5"},
    )
    result = ep.simulate(problem, {"u": 0.6})
    path = result.trajectories.query("variable == 'I'")
    np.testing.assert_allclose(path["mean"], by_scipy(np.full(END, 0.6), 70)[1], rtol=1e-5)
    assert path["date"].iloc[-1] == pd.Timestamp("2021-03-12")
    assert [x["verdict"] for x in result.constraints.values()] == ["broken", "kept"]
    assert (result.objective, result.warnings) == (pytest.approx(END * 0.36), ())


@pytest.mark.parametrize("after", [0, 40])
def test_a_feedback_law_rests_after_the_end(after):
    problem = capped(
        time={"end": END, "after": after},
        controls={"u": {"min": 0, "max": 0.6}},
        feedback={"u": {"perception": "I", "penalty": 1e-9}},
    )
    result = ep.simulate(problem)
    assert result.plan["u"].to_numpy() == pytest.approx(np.full(END, 0.6))
    found = result.constraints["cap"] if after else result.summary["rebound"]["broken"]["cap"]
    assert found["value"] == pytest.approx(by_scipy(np.full(END, 0.6), 80)[1].max(), rel=1e-4)


@pytest.mark.slow
def test_after_works_with_groups_draws_and_a_chance_limit():
    betas = np.linspace(0.45, 0.55, 41)
    problem = capped(
        time={"end": END, "after": 40},
        groups={"age": ["young", "old"]},
        draws={"file": pd.DataFrame({"beta": betas}), "exhaustive": True},
        compartments={"S": 0.495, "I": 0.005},
        flows={"infection": "S -> I: beta * (1 - u) * S * sum(I)", "recovery": "I ->: 0.2 * I"},
        objective={"minimize": "total(u^2) + 8 * final(1 - sum(S))"},
        constraints={"cap": "P(peak(I) <= 0.065) >= 0.8"},
    )
    result = ep.optimize(problem)
    peaks = np.array([by_scipy(result.plan["u"], 80, beta)[1].max() for beta in betas])
    assert result.status == "optimal"
    assert 0.1 < (peaks > 0.13).mean() <= 0.2


@pytest.mark.slow
def test_after_can_be_swept():
    problem = capped(objective={"minimize": "total(u^2) + 8 * final(1 - S)"})
    table = ep.sweep(problem, {"time.after": [0, 40]}, workers=1).tables["sweep"]
    alone = ep.optimize(problem.set({"time.after": 40})).objective
    assert table["objective"][0] < table["objective"][1] == pytest.approx(alone, rel=1e-3)


@pytest.mark.slow
def test_a_fitted_problem_keeps_its_after():
    counts = 1000 * by_scipy([], 8)[1][1:]
    data = pd.DataFrame({"time": np.arange(1, 9), "ill": np.round(counts)})
    problem = capped(
        time={"end": END, "after": 30},
        parameters={"beta": "Uniform(0.3, 0.7)"},
        data={"ill": {"file": data, "column": "ill", "observes": "1000 * I", "noise": "poisson"}},
        fit={"estimate": ["beta"]},
        constraints={"cap": "P(I <= 0.15) >= 0.9"},
    )
    fit = ep.fit(problem)
    assert (fit.fitted.time.start, fit.fitted.time.last) == (8, 70)
    assert "after the end" in report_html(fit)
    assert ep.optimize(fit.fitted).tables["risk"]["time"].max() == 70


@pytest.mark.parametrize("after", [-1, "soon", dt.date(2021, 1, 1), True, 1e9])
def test_a_bad_after_is_refused(after):
    with pytest.raises(ep.InputError, match="time"):
        capped(time={"end": END, "after": after})


def test_the_forward_backward_sweep_is_refused_with_after():
    with pytest.raises(ep.InputError, match="cannot run past the end"):
        ep.optimize(capped(time={"end": END, "after": 10}, solver={"method": "sweep"}))


def test_a_reported_final_value_is_taken_at_the_end():
    result = ep.simulate(capped(time={"end": END, "after": 10}, derived={"left": "final(S)"}))
    ((time, left),) = result.trajectories.query("variable == 'left'")[["time", "mean"]].to_numpy()
    assert (time, left) == (END, pytest.approx(by_scipy([], END)[0, -1], rel=1e-5))
    assert result.quantile("final(S)", 0.5, at=45) == pytest.approx(left, rel=1e-5)
