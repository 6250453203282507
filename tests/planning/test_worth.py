"""The value of information, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep


def static(**sections):
    return ep.Problem(time={"end": 1}, compartments={"x": 1}, equations={"x": "0"}, **sections)


def assert_worth(result, expected, rel):
    table = result.tables["worth"].set_index("input")
    assert list(table.columns) == ["saving", "low", "high"] and set(table.index) == set(expected)
    for name, value in expected.items():
        saving, low, high = table.loc[name]
        assert saving == pytest.approx(value, rel=rel, abs=rel * expected["all"] / 10)
        assert low <= saving <= high and low - 1e-6 <= value <= high + 1e-6


def option(mean, std):
    """E[max(Normal(mean, std), 0)] less max(mean, 0)."""
    return std * stats.norm.pdf(mean / std) - mean * stats.norm.sf(mean / std)


CHOICE = static(
    parameters={"a": "Normal(1, 1)", "b": "Normal(0, 2)", "idle": "Uniform(0, 1)"},
    controls={"u": {"levels": [0, 1]}},
    objective={"maximize": "mean(total(u * (a - b)))"},
)


def test_a_choice_of_two_matches_the_closed_form(tmp_path):
    result = ep.worth(CHOICE)
    expected = {"a": option(1, 1), "b": option(1, 2), "idle": 0, "all": option(1, 5**0.5)}
    assert_worth(result, expected, 0.01)
    folder = result.save(tmp_path / "worth")
    assert (folder / "worth.csv").read_text().startswith("input,saving,low,high")
    assert "Knowing b gains 0.39" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_with_a_quadratic_cost_an_input_is_worth_its_variance():
    problem = static(
        parameters={"a": "Uniform(0, 3)", "b": "Normal(0, 0.5)"},
        controls={"u": {"min": -5, "max": 8}},
        objective={"minimize": "mean(total((u - a - b)^2))"},
    )
    assert_worth(ep.worth(problem), {"a": 0.75, "b": 0.25, "all": 1}, 0.02)


@pytest.mark.slow
def test_under_a_chance_limit_the_overall_risk_stays_the_same():
    """Knowing a, the stock is a + z std(b). Knowing all, the largest demands go unmet."""
    problem = static(
        parameters={"a": "Normal(10, 1)", "b": "Normal(0, 0.5)"},
        decisions={"stock": {"min": 5, "max": 16}},
        objective={"minimize": "stock"},
        constraints={"enough": "P((a + b) * x <= stock) >= 0.95"},
    )
    result = ep.worth(problem)
    risk, std = 0.048, np.hypot(1, 0.5)
    z = stats.norm.isf(risk)
    table = result.tables["worth"].set_index("input")["saving"]
    assert table["b"] == pytest.approx(z * (std - 1), abs=0.03)
    assert table["a"] >= z * (std - 0.5) - 0.03
    assert table["all"] == pytest.approx(z * std + risk * 5 + std * stats.norm.pdf(z), rel=0.03)


@pytest.mark.slow
def test_a_posteriors_draws_are_not_learnt_by_heart():
    a, noise = np.random.default_rng(0).normal(size=(2, 2000))
    problem = static(
        draws={"file": pd.DataFrame({"a": a + 1, "b": a / 2 + noise})},
        controls={"u": {"levels": [0, 1]}},
        objective={"maximize": "mean(total(u * (a - b)))"},
    )
    table = ep.worth(problem).tables["worth"].set_index("input")
    assert table.loc["a", "low"] <= option(1, 0.5) <= table.loc["a", "high"]
    assert table.loc["all", "low"] <= option(1, 1.25**0.5) <= table.loc["all", "high"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"a": 1, "b": 0, "idle": 0}, "nothing is uncertain"),
        ({"objective.maximize": "-std(total(u * a))"}, "objective: `worth` needs an average"),
        ({"objective.maximize": "mean(total(u * a))^2"}, "objective: `worth` needs an average"),
        ({"constraints.c": "cvar(total(u * a), 0.9) <= 9"}, "constraints.c: `worth` needs"),
    ],
)
def test_what_it_cannot_weigh_is_refused(changes, words):
    with pytest.raises(ep.InputError, match=words):
        ep.worth(CHOICE.set(changes))


def test_a_whole_number_decision_is_valued_as_the_same_choice_of_levels():
    problem = static(
        parameters={"a": "Normal(1, 1)", "b": "Normal(0, 2)"},
        decisions={"u": {"min": 0, "max": 1, "integer": True}},
        objective={"maximize": "mean(total(u * (a - b)))"},
    )
    result = ep.worth(problem)
    assert_worth(result, {"a": option(1, 1), "b": option(1, 2), "all": option(1, 5**0.5)}, 0.01)
    assert result.summary["worth"]["all"]["high"] < 1.02 * option(1, 5**0.5)


def drawn(rows, **keys):
    return static(
        draws={"file": pd.DataFrame(rows), **keys},
        controls={"u": {"levels": [0, 1]}},
        objective={"maximize": "mean(total(u * a + 0 * idle))"},
    )


def test_an_idle_column_of_a_short_table_is_worth_nothing():
    a, idle = np.random.default_rng(1).normal(size=(2, 60))
    worth = ep.worth(drawn({"a": a, "idle": idle})).summary["worth"]
    assert worth["idle"]["low"] == 0
    assert worth["a"]["low"] > 0.1


def test_a_few_rows_are_valued_only_if_they_are_all_that_can_happen():
    rows = {"a": [-2, -2, 1, 1], "idle": [0, 1, 0, 1]}
    with pytest.raises(ep.InputError, match="exhaustive = true"):
        ep.worth(drawn(rows))
    assert_worth(ep.worth(drawn(rows, exhaustive=True)), {"a": 0.5, "idle": 0, "all": 0.5}, 0.01)


def test_among_whole_people_luck_is_not_counted_as_knowledge():
    """Cases are Poisson with the mean a b. Paying 1 averts them, which is right if a b > 1."""
    problem = ep.Problem(
        time={"end": 1},
        dynamics={"stochastic": True},
        parameters={"a": "Uniform(0, 2)", "b": "Uniform(0.999, 1.001)"},
        compartments={"I": 0},
        controls={"u": {"levels": [0, 1]}},
        flows={"arrival": "-> I: a * b * (1 - u)"},
        objective={"minimize": "mean(total(u) + final(I))"},
    )
    worth = ep.worth(problem).summary["worth"]
    assert set(worth) == {"a", "b", "all"}
    assert worth["a"]["saving"] == pytest.approx(0.25, abs=0.01)
    assert worth["all"]["saving"] == pytest.approx(
        0.25, abs=0.015
    )  # knowing the luck would save more
    assert worth["b"]["saving"] < 0.01


@pytest.mark.slow
def test_under_a_rule_only_what_the_reports_leave_unknown_is_worth_anything():
    """The rule sees a exactly after one day. So a is worth its variance once, and b twice."""
    problem = ep.Problem(
        time={"end": 2},
        parameters={"a": "Uniform(1, 3)", "b": "Uniform(0, 1)"},
        compartments={"x": "a"},
        equations={"x": "0"},
        decisions={"c": {"min": 0, "max": 4}, "d": {"min": 0, "max": 4}},
        controls={"u": {"min": 0, "max": 5}},
        signals={"seen": {"observes": "x", "every": 1, "noise": "none"}},
        policy={"u": {"rule": "c * (t < 1) + (seen + d) * (t >= 1)"}},
        objective={"minimize": "mean(total((u - a - b)^2))"},
    )
    worth = ep.worth(problem).summary["worth"]
    for name, exact in {"a": 1 / 3, "b": 2 / 12, "all": 1 / 2}.items():
        assert 0.85 * exact < worth[name]["saving"] < 1.03 * exact
