"""The value of information, against closed forms."""

import numpy as np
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
    import pandas as pd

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
