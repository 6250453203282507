"""x(t) = x0 exp(-k t) with lognormal x0 and normal k is lognormal, so every answer is known."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.errors import InputError

SECTIONS = {
    "time": {"start": dt.date(2021, 1, 1), "end": dt.date(2021, 1, 11)},
    "parameters": {"x0": "LogNormal(median=1, sigma=0.2)", "k": "Normal(0.2, 0.03)"},
    "compartments": {"x": "x0", "y": 0},
    "controls": {"u": {"min": 0, "max": 1}},
    "flows": {"decay": "x -> y: (k + u) * x"},
}


def covariance(s, t):
    return 0.2**2 + 0.03**2 * s * t


def law(t):
    return stats.lognorm(np.sqrt(covariance(t, t)), scale=np.exp(-0.2 * t))


def joint_law(s, t):
    matrix = [[covariance(a, b) for a in (s, t)] for b in (s, t)]
    return stats.multivariate_normal([-0.2 * s, -0.2 * t], matrix)


@pytest.fixture(scope="module")
def result():
    return ep.simulate(ep.Problem(**SECTIONS))


def test_one_value_off_the_grid(result):
    exact, points = law(3.3), np.array([0.4, 0.5, 0.7])
    mean, variance, skewness, excess = exact.stats("mvsk")
    found = result.moments("x", at=3.3)
    assert [found["mean"], found["std"]] == pytest.approx([mean, variance**0.5], rel=1e-3)
    assert [found["skewness"], found["kurtosis"]] == pytest.approx([skewness, excess + 3], rel=0.02)
    assert result.probability("x > 0.6", at=3.3) == pytest.approx(exact.sf(0.6), abs=1e-3)
    assert result.quantile("x", [0.05, 0.9], 3.3) == pytest.approx(exact.ppf([0.05, 0.9]), rel=2e-3)
    assert result.distribution("x", points, at=3.3) == pytest.approx(exact.cdf(points), abs=1e-3)
    assert result.density("x", points, at=3.3) == pytest.approx(exact.pdf(points), rel=0.03)


def test_chains_and_alternatives(result):
    inside = law(5).cdf(0.4) - law(5).cdf(0.3)
    assert result.probability("0.3 < x <= 0.4", 5) == pytest.approx(inside, abs=1e-3)
    assert result.probability("x <= 0.3 or x > 0.4", 5) == pytest.approx(1 - inside, abs=1e-3)


def test_two_times_jointly(result):
    point = np.array([0.7, 0.15])
    exact = joint_law(2, 9)
    both = exact.cdf(np.log(point))
    assert result.distribution("x", point, at=[2, 9]) == pytest.approx(both, abs=2e-3)
    assert result.probability(["x < 0.7", "x < 0.15"], [2, 9]) == pytest.approx(both, abs=2e-3)
    conditional = result.probability("x < 0.15", at=9, given="x < 0.7", given_at=2)
    assert conditional == pytest.approx(both / law(2).cdf(0.7), abs=3e-3)
    density = exact.pdf(np.log(point)) / point.prod()
    assert result.density("x", point, at=[2, 9]) == pytest.approx(density, rel=0.06)
    expected = covariance(2, 9) / np.sqrt(covariance(2, 2) * covariance(9, 9))
    assert result.correlation("log(x)", [2, 9]).iloc[0, 1] == pytest.approx(expected, abs=1e-3)
    assert np.isnan(result.correlation(["x", "(x + y) / x0"], 5).iloc[0, 1])


def test_sobol_indices_of_an_expression(result):
    indices = result.sobol_indices("log(x)", at=7.5)
    assert indices.loc["x0"].tolist() == pytest.approx([0.04 / covariance(7.5, 7.5)] * 2, abs=1e-3)
    product = result.sobol_indices("(k - 0.2) * log(x0)")
    assert product["first"].max() < 1e-3 and product["total"].min() > 0.999


def test_dates_final_and_the_same_epidemics_in_every_question(result):
    by_date = result.samples(["x", "x0 * exp(-4 * k)", "final(x)"], "2021-01-05", count=64)
    assert by_date.columns[0] == "x at 2021-01-05"
    np.testing.assert_allclose(by_date.iloc[:, 0], by_date.iloc[:, 1], rtol=1e-5)
    again = pickle.loads(pickle.dumps(result)).samples("x", count=64)
    np.testing.assert_allclose(by_date.iloc[:, 2], again.iloc[:, 0], rtol=1e-5)


def test_the_plan_is_followed_and_certain_values_have_no_spread():
    problem = ep.Problem(**SECTIONS).set(x0=1, k=0.2)
    result = ep.simulate(problem, pd.DataFrame({"time": [0, 2.5], "u": [0, 0.5]}))
    found = result.moments("x", at=[2, 3.25])
    assert found["mean"] == pytest.approx(np.exp([-0.4, -0.65 - 0.375]), rel=1e-5)
    assert not found["std"].any()
    assert result.probability("u > 0.1", at=2.6, given="x < 1") == 1


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.probability("x"), "expected a comparison"),
        (lambda r: r.probability("xx > 1"), "Did you mean 'x'"),
        (lambda r: r.probability("x > 1", at=11), "outside"),
        (lambda r: r.probability("x > 1", at="soon"), "not a time"),
        (lambda r: r.probability("x > 1", given="x > 50"), "too few"),
        (lambda r: r.moments("mean(x)"), "Leave out statistics"),
        (lambda r: r.moments("log(x - 1)"), "not a finite number"),
        (lambda r: r.moments(["x", "y"], at=[1, 2, 3]), "do not pair"),
        (lambda r: r.moments(3), "not an expression"),
        (lambda r: r.quantile("x", 95), "0.95"),
        (lambda r: r.density("y", 0, at=0), "no density"),
        (lambda r: r.correlation("x", at=3), "two times"),
        (lambda r: r.samples("x", count=10**9), "limit"),
    ],
)
def test_bad_questions_are_explained(result, ask, message):
    with pytest.raises(InputError, match=message):
        ask(result)


def test_a_group_must_be_chosen():
    problem = ep.Problem(
        time={"end": 1},
        groups={"age": ["young", "old"]},
        compartments={"x": [1, 2]},
        flows={"decay": "x ->: x"},
    )
    result = ep.simulate(problem)
    assert result.quantile('x["old"]', 0.5) == pytest.approx(2 / np.e, rel=1e-5)
    with pytest.raises(InputError, match="each group"):
        result.moments("x")
