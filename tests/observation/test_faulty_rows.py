"""One bad row, a true surge, a limit of detection and positives out of tests, all simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.inference.posterior import Posterior
from epiplan.observation.likelihood import departures
from epiplan.observation.noise import NOISES
from tests.inference.outbreaks import PEOPLE, covers, exact, sir, sir_path, warned

DAYS = np.arange(1.0, 41)
DRIFT = {"process": "random-walk", "mean": 0.25, "std": 0.02, "log": True}


def cases(beta=0.25, days=DAYS):
    means = -np.diff(sir_path(np.r_[0, days], beta, seeded=100)[0])
    return np.random.default_rng(0).negative_binomial(200, 200 / (200 + means)) * 1.0


def problem(values, beta="Uniform(0.1, 1)", **keys):
    data = {"times": DAYS[: values.size], "values": values, "observes": "infection", "kind": "new"}
    return sir(
        data | keys,
        time={"end": 45},
        parameters={"beta": beta, "gamma": 0.15},
        compartments={"S": "N - 100", "I": 100},
        fit={"estimate": ["beta"], "draws": 400},
    )


def suspects(values):
    values = np.asarray(values, float)
    return np.flatnonzero(departures(values, np.ones(values.size), 0 * values)).tolist()


def test_only_a_row_that_stands_alone_is_suspect():
    level = [100] * 12
    assert suspects([*level, 600]) == suspects([*level, 0, 100]) == [12]
    assert suspects([*level, 0, 0, 100, 100, *level]) == [12, 13]
    assert suspects([*level, 600, 700]) == suspects(3.0 ** np.arange(12)) == []
    assert suspects([100, 100, 100, 100, 100, 0, 0] * 6 + [100] * 3) == []
    assert suspects([0, 1, 0, 0, 3, 0, 1, 0]) == []


@pytest.mark.parametrize(("row", "factor"), [(39, 6), (25, 0)])
def test_the_sampler_resists_one_bad_row(row, factor):
    values = cases()
    values[row] *= factor
    found, left_out = (ep.fit(problem(values, skip=x)) for x in ([], [[row + 1, row + 1]]))
    for part, name, tolerance in (("estimates", "beta", 0.003), ("noise", "seen.dispersion", 0.5)):
        wanted = left_out.summary[part][name]["median"]
        assert found.summary[part][name]["median"] == pytest.approx(wanted, rel=tolerance)
    assert found.summary["data"]["seen"]["outliers"] == [row + 1]
    assert warned(found, "set aside")
    assert not left_out.warnings


@pytest.mark.slow
def test_a_user_can_insist_on_every_row():
    values = np.r_[cases()[:-1], 900]
    result = ep.fit(problem(values, robust=False))
    assert result.summary["noise"]["seen.dispersion"]["median"] < 30
    assert not warned(result, "set aside")


@pytest.mark.slow
def test_the_filter_resists_a_backlog_and_follows_a_surge():
    values = cases()
    backlog = ep.fit(problem(np.r_[values[:-1], 6 * values[-1]], DRIFT))
    assert backlog.summary["tracking"]["parameters"]["beta"]["value"] == pytest.approx(
        0.25, rel=0.2
    )
    assert backlog.summary["data"]["seen"]["outliers"] == [40]
    surge = cases(lambda t: 0.25 if t < 22 else 0.75, DAYS[:25])
    followed = ep.fit(problem(surge, DRIFT | {"std": 0.04}))
    assert followed.summary["tracking"]["parameters"]["beta"]["value"] > 0.55
    assert not warned(followed, "set aside")


@pytest.mark.parametrize(
    ("noise", "parameter", "law"),
    [
        ("normal", 3.0, stats.norm(9, 3)),
        ("log-normal", 0.5, stats.lognorm(0.5, scale=9)),
        ("poisson", np.nan, stats.poisson(9)),
        ("negative-binomial", 4.0, stats.nbinom(4, 4 / 13)),
    ],
)
def test_a_value_under_the_limit_has_the_chance_of_being_under_it(noise, parameter, law):
    assert NOISES[noise].log_cdf(5, np.array([9.0]), parameter) == pytest.approx(law.logcdf(5))


def wastewater(floor):
    days = np.arange(2.0, 80, 2)
    values = sir_path(days)[1] * np.random.default_rng(0).lognormal(0, 0.3, days.size)
    return exact(days, np.where(values < 200, floor, values), noise="log-normal")


def test_values_under_a_detection_limit_do_not_bend_the_fit():
    assert covers(ep.fit(sir(wastewater(100) | {"detection_limit": 200})), beta=0.4, gamma=0.15)
    points = np.array([[0.35], [0.16], [0.3]])
    half, zero = (Posterior(sir(wastewater(x) | {"detection_limit": 200})) for x in (100, 0))
    assert half.log_likelihood(points) == zero.log_likelihood(points)
    steps = 1e-5 * np.eye(3)
    slopes = (half.log_likelihood(points + steps) - half.log_likelihood(points - steps)) / 2e-5
    assert half.scoring(points)[0][0] == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize("floor", [0, 100, 200])
def test_a_floor_asks_for_its_detection_limit(floor):
    with pytest.raises(ep.InputError, match="detection_limit"):
        Posterior(sir(wastewater(floor)))
    Posterior(sir(wastewater(floor) | {"detection_limit": 0}))


def test_beta_binomial_noise_is_scipys():
    noise, expected, parameter = NOISES["beta-binomial"], np.array([20.0]), np.array([[80], [6.0]])
    law, counts = stats.betabinom(80, 8, 24), np.arange(81.0)
    assert noise.log_density(counts, expected, parameter) == pytest.approx(law.logpmf(counts))
    assert noise.variance(expected, parameter) == pytest.approx(law.var())
    drawn = noise.sample(np.random.default_rng(0), expected.repeat(20_000), parameter)
    assert (drawn.mean(), drawn.var()) == pytest.approx((law.mean(), law.var()), rel=0.05)


def survey(**keys):
    """Positives and tests as rows of one table. The chance scatters with a dispersion of 20."""
    generator, days = np.random.default_rng(0), np.arange(3, 61, 2)
    share = sir_path(days)[1] / PEOPLE
    size = 20 / (share * (1 - share))
    positives = generator.binomial(2000, generator.beta(share * size, (1 - share) * size))
    table = pd.DataFrame({"t": days, "area": "east", "positive": positives, "tested": 2000})
    table = pd.concat([table, table.assign(area="west", tested=5000)])
    table = table.melt(["t", "area"], var_name="what", value_name="n")
    data = {"file": table, "column": "n", "where": {"area": "east", "what": "positive"}}
    return data | {"trials": {"where": {"what": "tested"}}, "observes": "I / N"} | keys


@pytest.mark.slow
def test_positives_that_scatter_are_fitted_and_forecast():
    result = ep.forecast(sir(survey(noise="beta-binomial")), 4)
    low, high = result.summary["noise"]["seen.dispersion"]["interval"]
    assert 5 < low < 20 < high < 80
    assert covers(result, beta=0.4, gamma=0.15)
    assert result.tables["forecast"].value.between(0, 200).all()
    assert not result.warnings


def test_a_row_with_wrong_tests_is_named_and_the_rest_are_used():
    days = np.arange(4.0, 61, 4)
    positives = np.random.default_rng(0).binomial(400, sir_path(days)[1] / PEOPLE)
    tests = np.full(days.size, 400)
    tests[6], tests[9] = positives[6], positives[9] - 1
    data = {"times": days, "values": positives, "trials": tests, "observes": "I / N"}
    result = ep.fit(sir(data))
    assert covers(result, beta=0.4, gamma=0.15)
    assert result.summary["data"]["seen"]["outliers"] == [28]
    assert warned(result, "more positives than tests")
    assert not Posterior(sir(data | {"skip": [[40, 40]]})).series[0].notes
