import numpy as np
import pytest
from scipy import stats

from epiplan.observation.noise import NOISES

MEAN = 37.0
CASES = {
    "poisson": (np.nan, stats.poisson(MEAN)),
    "negative-binomial": (4.0, stats.nbinom(4, 4 / (4 + MEAN))),
    "binomial": (90.0, stats.binom(90, MEAN / 90)),
    "normal": (5.0, stats.norm(MEAN, 5)),
    "log-normal": (0.3, stats.lognorm(0.3, scale=MEAN)),
}
REPORTS = np.array([[3.0], [30.0], [30.0], [61.0]])


@pytest.mark.parametrize("name", CASES)
def test_a_family_is_the_distribution_that_it_names(name):
    noise, (parameter, law) = NOISES[name], CASES[name]
    exact = law.logpmf(REPORTS) if noise.is_count else law.logpdf(REPORTS)
    expected = np.full((4, 1), MEAN)
    assert noise.log_density(REPORTS, expected, parameter) == pytest.approx(exact)
    assert noise.log_likelihood(REPORTS, expected, parameter) == pytest.approx(exact.sum())
    assert noise.variance(np.array(MEAN), parameter) == pytest.approx(law.var())
    drawn = noise.sample(np.random.default_rng(0), np.full(20_000, MEAN), parameter)
    assert (drawn.mean(), drawn.var()) == pytest.approx((law.mean(), law.var()), rel=0.05)


@pytest.mark.parametrize("name", CASES)
def test_the_score_is_the_slope_of_the_log_density(name):
    noise, parameter, expected = NOISES[name], CASES[name][0], np.full((4, 1), MEAN)
    above, below = (noise.log_density(REPORTS, expected + h, parameter) for h in (1e-4, -1e-4))
    score, curvature = noise.scoring(REPORTS, expected, parameter)
    assert score == pytest.approx((above - below) / 2e-4, rel=1e-5)
    assert (curvature > 0).all()


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial", "none"])
def test_nothing_expected_is_nothing_reported_and_a_breakdown_has_no_report(name):
    noise, expected = NOISES[name], np.array([0.0, np.nan])
    np.testing.assert_array_equal(noise.sample(np.random.default_rng(0), expected, 9.0), expected)
