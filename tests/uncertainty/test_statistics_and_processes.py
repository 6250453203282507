import numpy as np
import pytest
from scipy import optimize, stats

from epiplan.errors import InputError
from epiplan.uncertainty import (
    density,
    distribution_function,
    karhunen_loeve,
    moments,
    risk_interval,
)


def test_moments_agree_with_scipy():
    x = np.random.default_rng(0).gamma(2, size=(2, 3, 500))
    expected = x.mean(-1), x.std(-1), stats.skew(x, -1), stats.kurtosis(x, -1) + 3
    assert np.allclose(moments(x), expected)
    assert moments([0.1] * 3, [0.2, 0.7, 0.1]) == (0.1, 0, 0, 3)
    assert np.allclose(moments(1e-120 * x)[2:], expected[2:])


@pytest.mark.parametrize("count", [0, 1, 50, 1000])
def test_risk_interval_agrees_with_scipy(count):
    expected = tuple(stats.binomtest(count, 1000).proportion_ci())
    assert risk_interval(count, 1000) == pytest.approx(expected, abs=1e-9)
    assert np.ravel(risk_interval([count], 1000)) == pytest.approx(expected, abs=1e-9)


def test_density_and_distribution_function():
    law = stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]])
    samples = law.rvs(40_000, random_state=0).T
    at = np.array([[0.0, 1.0, -1.0], [1.0, 2.0, 0.5]])
    assert density(samples, at) == pytest.approx(law.pdf(at.T), rel=0.08)
    assert distribution_function(samples, at) == pytest.approx(law.cdf(at.T), abs=0.01)
    assert density(samples[0], at[0]) == pytest.approx(stats.norm.pdf(at[0]), rel=0.05)
    assert distribution_function([1, 2, 2, 3], 2) == 0.75
    with pytest.raises(InputError, match="does not vary"):
        density([2, 2, 2], 2)
    with pytest.raises(InputError, match="determine each other"):
        density([samples[0], 2 * samples[0]], [0, 0])
    with pytest.raises(InputError, match="2 coordinates"):
        distribution_function(samples, [1, 2, 3])


def test_exponential_modes_have_the_closed_form_eigenvalues():
    span, memory = 100, 30
    times = np.linspace(20, 20 + span, 2001)
    modes, explained = karhunen_loeve(times, memory, "exponential", 6)

    def condition(w):
        return ((w * memory) ** 2 - 1) * np.sin(w * span) - 2 * w * memory * np.cos(w * span)

    edges = np.pi / span * np.arange(7) + 1e-9
    roots = np.array([optimize.brentq(condition, *edges[k : k + 2]) for k in range(6)])
    eigenvalues = 2 * memory / (1 + (roots * memory) ** 2)
    products = np.trapezoid(modes[:, None] * modes, times)
    assert products == pytest.approx(np.diag(eigenvalues), rel=1e-3, abs=1e-3)
    assert explained == pytest.approx(eigenvalues.sum() / span, rel=1e-4)


def test_gaussian_modes_rebuild_the_covariance_on_uneven_times():
    times = np.array([0, 1, 5, 6, 30, 50.0])
    modes, explained = karhunen_loeve(times, 20, "gaussian", 30)
    assert modes.T @ modes == pytest.approx(
        np.exp(-((times[:, None] - times) ** 2) / 800), abs=1e-6
    )
    assert explained == pytest.approx(1)


def test_default_terms_and_bad_processes():
    modes, explained = karhunen_loeve([0, 100], 60, "exponential")
    assert karhunen_loeve([0, 100], 60, "exponential", len(modes) - 1)[1] < 0.95 <= explained
    modes, explained = karhunen_loeve([0, 100], 5, "exponential")
    assert len(modes) == 12
    assert explained < 0.95
    for arguments in [(0, "gaussian"), (0.01, "gaussian"), (5, "matern"), (5, "gaussian", 0)]:
        with pytest.raises(InputError):
            karhunen_loeve([0, 100], *arguments)
