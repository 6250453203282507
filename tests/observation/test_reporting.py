"""Delays, weekdays, incomplete rows and the other noises, against simulations in plain numpy."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epiplan as ep
from epiplan.inference.posterior import Posterior
from epiplan.inference.readings import readings_of
from epiplan.observation import lags
from epiplan.observation.weekdays import estimate_pattern
from tests.inference.outbreaks import PEOPLE, counted, covers, exact, sir, sir_path

TRUTH = np.array([[0.4], [0.15]])
DAYS = np.arange(1.0, 57)
MONDAY = dt.date(2021, 3, 1)
DATED = {"start": MONDAY, "end": MONDAY + dt.timedelta(80)}
PATTERN = np.array([1.4, 1.2, 1.1, 1.0, 1.0, 0.8, 0.5])


def daily():
    return -np.diff(sir_path(np.r_[0, DAYS])[0])


def expected(problem):
    posterior = Posterior(problem)
    posterior.predictor.adapt(TRUTH)
    return posterior.series[0], posterior.predictor(TRUTH)[:, 0]


def test_a_delay_scales_exponential_growth_by_its_laplace_transform():
    times, rate = np.arange(0, 100.1, 0.25), 0.2
    matrix = lags.weights(
        times, np.array([np.nan, 93]), np.full(2, 100), ep.Gamma(shape=3, scale=2)
    )
    wanted = np.exp(rate * 100) * np.array([1, 1 - np.exp(-7 * rate)]) / (1 + 2 * rate) ** 3
    assert matrix @ np.exp(rate * times) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("delay", ["Gamma(mean=6, std=3)", 2.5])
def test_delayed_counts_are_the_convolution_of_the_flow(delay):
    fine = np.linspace(0, 56, 5601)
    s, i, _ = sir_path(fine)
    cdf = (lambda x: x >= 2.5) if delay == 2.5 else stats.gamma(4, scale=1.5).cdf
    flow = 0.4 * s * i / PEOPLE
    wanted = np.diff([integrate.trapezoid(flow * cdf(end - fine), fine) for end in range(57)])
    series, found = expected(sir(exact(DAYS, wanted, "infection", kind="new", delay=delay)))
    assert series.values.size == 56
    assert found == pytest.approx(wanted, rel=5e-3, abs=0.03)


def test_rows_that_report_events_before_the_model_are_left_out():
    data = exact(DAYS, np.full(56, 100), "infection", kind="new", delay="Uniform(3, 8)")
    (series,) = Posterior(sir(data)).series
    assert series.ends[0] == 9
    assert "before [time]" in series.notes[0]


@pytest.mark.parametrize(
    ("keys", "shares"),
    [
        ({"incomplete": {"values": [0, 1, 2], "weights": [5, 3, 2]}}, [1, 0.8, 0.5]),
        ({"incomplete": {"values": [0, 1, 2], "weights": [5, 3, 2]}, "as_of": 57}, [1, 1, 0.8]),
        ({"incomplete": "Uniform(0, 2)"}, [1, 0.75, 0.25]),
        ({"incomplete": [0.3, 0.9]}, [1, 0.9, 0.3]),
    ],
)
def test_the_last_rows_are_expected_to_be_short(keys, shares):
    _, found = expected(sir(exact(DAYS, daily(), "infection", kind="new", **keys)))
    assert found / daily() == pytest.approx(np.r_[np.ones(53), shares], rel=1e-3)


def test_a_weekday_pattern_is_found_through_growth_with_honest_errors():
    generator, days = np.random.default_rng(0), np.arange(3, 87)
    means = 300 * np.exp(-(((days - 50) / 25) ** 2)) * PATTERN[days % 7]
    found = [
        estimate_pattern(days, generator.negative_binomial(30, 30 / (30 + means)).astype(float))
        for _ in range(100)
    ]
    assert np.mean([x.factors for x in found], axis=0) == pytest.approx(PATTERN, abs=0.02)
    assert 0.88 < np.mean([np.abs(x.factors - PATTERN) < 2 * x.errors for x in found]) < 0.99


def test_weekdays_follow_the_calendar_into_the_future():
    values = daily() * PATTERN[DAYS.astype(int) % 7]
    problem = sir(exact(DAYS, values, "infection", kind="new", weekday=True), time=DATED)
    series, found = expected(problem)
    assert found == pytest.approx(values, rel=0.02)
    assert series.extended(62).scales[-6:] == pytest.approx(PATTERN[1:], rel=0.02)
    assert "Sunday 0.50" in " ".join(series.reading.lines)


def test_skipped_rows_do_not_lengthen_the_next():
    values = np.where((DAYS >= 20) & (DAYS <= 25), 0, daily())
    series, found = expected(sir(exact(DAYS, values, "infection", kind="new", skip=[[20, 25]])))
    assert series.values.size == 50
    assert found == pytest.approx(series.values, rel=1e-3)


def test_positives_out_of_tests_and_log_normal_levels_are_fitted():
    generator, days = np.random.default_rng(1), DAYS[::4]
    infectious, tests = sir_path(days)[1], generator.integers(200, 900, days.size)
    survey = pd.DataFrame(
        {"t": days, "up": generator.binomial(tests, infectious / PEOPLE), "n": tests}
    )
    data = {"file": survey, "column": "up", "trials": "n", "noise": "binomial", "observes": "I / N"}
    sewage = exact(days, 1e-6 * infectious * generator.lognormal(0, 0.2, days.size), "1e-6 * I")
    result = ep.fit(sir(data).set({"data.sewage": sewage | {"noise": "log-normal"}}))
    assert covers(result, beta=0.4, gamma=0.15)
    low, high = result.summary["noise"]["sewage.sigma"]["interval"]
    assert low < 0.2 < high < 0.4
    assert result.summary["data"]["seen"]["within_band"] > 0.8


@pytest.mark.parametrize("noise", ["binomial", "beta-binomial"])
@pytest.mark.parametrize(("observes", "row"), [("I / N", 1), ("R / N", 2)])
def test_a_share_over_a_period_is_its_mean(noise, observes, row):
    weeks, fine = DAYS[6::7], np.arange(0.05, 56, 0.1)
    data = counted(weeks, weeks[::-1], observes=observes, noise=noise, trials=500, kind="new")
    means = sir_path(fine)[row].reshape(8, -1).mean(axis=1) / PEOPLE
    assert expected(sir(data))[1] == pytest.approx(500 * means, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"weekday": True}, "weekdays need dates"),
        ({"delay": "Normal(2, 3)"}, "can be negative"),
        ({"delay": "Gamma(mean=beta, std=1)"}, "plain numbers"),
        ({"delay": "beta"}, "a distribution of a time"),
        ({"incomplete": "estimate"}, "earlier vintages"),
        ({"incomplete": 3, "kind": "level"}, 'only to kind = "new"'),
        ({"as_of": 40}, "run to 56"),
        ({"skip": [[0, 99]]}, "no row is left"),
        ({"skip": [[9, 3]]}, "ends before it starts"),
        ({"noise": "binomial"}, "column of tests"),
        ({"noise": "binomial", "trials": 20}, "positives out of 20 tests"),
        ({"values": 0 * DAYS}, "every value is 0"),
        ({"values": 0 * DAYS, "noise": "poisson"}, "every value is 0"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(ep.InputError, match=message):
        Posterior(sir(exact(DAYS, daily(), "infection", kind="new") | keys))


def test_too_few_weeks_show_no_pattern():
    data = exact(DAYS[:15], daily()[:15], "infection", kind="new", weekday=True)
    assert "too few" in readings_of(sir(data, time=DATED))[1][0]
