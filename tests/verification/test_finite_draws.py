"""A risk's interval covers the error of a short table of draws, and of trying more than once."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.verification.risk import confidence_of, highest_confirmed


def measured(parameters, draws=None, amount="a", cap=1.9):
    """Return the result for the limit that `amount` stays under the cap with a chance of 95%."""
    problem = ep.Problem(
        time={"end": 1},
        parameters=parameters,
        compartments={"X": 0},
        equations={"X": amount},
        constraints={"cap": f"P(final(X) <= {cap}) >= 0.95"},
        solver={"samples": 20_000},
        **({"draws": {"file": draws}} if draws is not None else {}),
    )
    return ep.simulate(problem).constraints["cap"]


def normal_rows(count):
    return pd.DataFrame({"a": 10 + stats.norm.ppf((np.arange(count) + 0.5) / count)})


def test_the_interval_of_draws_alone_is_that_of_their_own_count():
    joint = measured({}, normal_rows(100), cap=11.9)
    column = measured({"a": {"file": normal_rows(100), "column": "a"}}, cap=11.9)
    exact = stats.binomtest(3, 100).proportion_ci()
    for limit in joint, column:
        assert limit["risk_interval"] == pytest.approx([exact.low, exact.high], abs=0.004)
        assert limit["verdict"] == "not confirmed"
        assert not limit["holds"]


def test_a_list_of_possible_values_is_no_sample():
    limit = measured({"a": {"values": normal_rows(100)["a"].tolist()}}, cap=11.9)
    assert limit["verdict"] == "kept"
    assert "effective_samples" not in limit


def test_draws_that_the_limit_ignores_do_not_widen_its_interval():
    limit = measured({"b": "Normal(10, 1)"}, normal_rows(20), amount="b + 0 * a", cap=11.9)
    assert limit["verdict"] == "kept"
    assert np.ptp(limit["risk_interval"]) < 0.006


def test_draws_that_share_the_uncertainty_count_by_their_share():
    cap = 20 + np.sqrt(2) * stats.norm.ppf(0.95)
    limit = measured({"b": "Normal(10, 1)"}, normal_rows(400), amount="a + b", cap=cap)
    given_row = stats.norm.sf(cap - normal_rows(400)["a"], loc=10)
    share = given_row.var() / (given_row.mean() * (1 - given_row.mean()))
    assert 1 / limit["effective_samples"] == pytest.approx(1 / 20_000 + share / 400, rel=0.3)


def test_all_attempts_together_confirm_falsely_no_more_than_one_test_does():
    chances = [(1 - confidence_of(attempt)) / 2 for attempt in range(20)]
    assert sum(chances) == pytest.approx(0.025)


@pytest.mark.parametrize(("trials", "attempt"), [(100, 0), (4000, 1), (100_000, None)])
def test_the_highest_confirmed_risk_is_the_binomial_quantile(trials, attempt):
    breaches = int(highest_confirmed(0.05, trials, attempt) * trials)
    tail = (1 - confidence_of(attempt)) / 2
    assert stats.binom.cdf(breaches, trials, 0.05) <= tail
    assert stats.binom.cdf(breaches + 1, trials, 0.05) > tail


def test_too_few_draws_confirm_nothing():
    assert highest_confirmed(0.05, 50, 0) == 0
