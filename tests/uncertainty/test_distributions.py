import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from epiplan.errors import InputError
from epiplan.uncertainty import (
    Beta,
    Empirical,
    Gamma,
    Inputs,
    LogNormal,
    Normal,
    Poisson,
    Triangular,
    Uniform,
    as_distribution,
    from_moments,
    make_distribution,
    moments,
)


def read(text):
    name = text.partition("(")[0]
    return eval(text, {name: lambda *args, **kwargs: make_distribution(name, args, kwargs)})


PAIRS = [
    ("Normal(10, 0.1)", stats.norm(10, 0.1)),
    ("Normal(1, 2, low=0)", stats.truncnorm(-0.5, np.inf, 1, 2)),
    ("Normal(0, 1, low=4, high=6)", stats.truncnorm(4, 6)),
    ("Normal(0, 1, high=-3)", stats.truncnorm(-np.inf, -3)),
    ("Uniform(-1, 3)", stats.uniform(-1, 4)),
    ("Beta(20, 6000)", stats.beta(20, 6000)),
    ("Beta(0.5, 0.5)", stats.beta(0.5, 0.5)),
    ("Beta(2, 5, low=1, high=4)", stats.beta(2, 5, 1, 3)),
    ("Gamma(shape=3500, scale=0.001)", stats.gamma(3500, scale=0.001)),
    ("Gamma(shape=0.7, rate=2)", stats.gamma(0.7, scale=0.5)),
    ("Gamma(shape=1, scale=2, high=3)", stats.truncexpon(1.5, scale=2)),
    ("LogNormal(median=2, sigma=0.5)", stats.lognorm(0.5, scale=2)),
    ("Triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
    ("Triangular(0, 0, 1)", stats.triang(0)),
    ("Triangular(0, 1, 1)", stats.triang(1)),
    ("Poisson(3.5)", stats.poisson(3.5)),
    ("scipy_weibull_min(1.5, scale=2)", stats.weibull_min(1.5, scale=2)),
    ("scipy_lognorm(0.6)", stats.lognorm(0.6)),
    ("scipy_nbinom(5, 0.3)", stats.nbinom(5, 0.3)),
    ("scipy_binom(20, 0.3, loc=2)", stats.binom(20, 0.3, loc=2)),
]


@pytest.mark.parametrize(("text", "reference"), PAIRS, ids=[text for text, _ in PAIRS])
def test_agrees_with_scipy(text, reference):
    law = read(text)
    assert law.text == text
    assert pickle.loads(pickle.dumps(law)) == law == read(law.text)
    assert (law.mean, law.std) == pytest.approx((reference.mean(), reference.std()), rel=1e-8)
    shares = np.array([1e-4, 0.03, 0.4, 0.77, 0.9999])
    x = reference.ppf(shares)
    assert law.ppf(shares) == pytest.approx(x, rel=1e-8)
    x = np.concatenate([x, [-1e6, 1e6]])
    assert law.cdf(x) == pytest.approx(reference.cdf(x), abs=1e-10)
    logs = reference.logpmf(x[:-1]) if law.discrete else reference.logpdf(x[:-1])
    assert law.logpdf(x[:-1]) == pytest.approx(logs, abs=1e-8)
    assert law.cdf(x[2]) == pytest.approx(reference.cdf(x[2]))
    assert law.ppf(0.4) == pytest.approx(x[2])

    found = moments(*law.gauss(16))
    skewness, excess = reference.stats("sk")
    assert found == pytest.approx((law.mean, law.std, skewness, excess + 3), rel=1e-5, abs=1e-8)

    samples = law.sample(20_000, np.random.default_rng(1))
    below = (samples[:, None] <= x).mean(axis=0)
    assert below == pytest.approx(reference.cdf(x), abs=0.015)
    many = np.random.default_rng(2).random(5000)
    assert law.quantiles(many) == pytest.approx(reference.ppf(many), abs=1e-7 * law.std)


@pytest.mark.parametrize("family", [Normal, Uniform, Beta, Gamma, LogNormal, Triangular])
def test_shared_spellings(family):
    law = family(mean=0.3, std=0.05)
    assert (law.mean, law.std) == pytest.approx((0.3, 0.05))
    assert read(law.text) == law
    for interval in ([0.1, 0.45], [1e-4, 2e-4], [0.001, 0.999], [0.9, 0.901]):
        law = family(interval95=interval)
        assert law.ppf([0.025, 0.975]) == pytest.approx(interval, rel=1e-7)
        assert read(law.text) == law


def test_truncated_lognormal_and_poisson():
    law, reference = LogNormal(median=1, sigma=1, low=0.5), stats.lognorm(1)
    mean = reference.expect(lb=0.5, conditional=True)
    assert law.mean == pytest.approx(mean)
    assert moments(*law.gauss(10)).mean == pytest.approx(mean)
    assert Poisson(2, low=1).mean == pytest.approx(2 / (1 - np.exp(-2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Uniform(2, 1)", "low below high"),
        ("Normal(1, -1)", "std of Normal must be positive"),
        ("Normal(1, 0)", "just the number"),
        ("Normal(1)", r"Write Normal\(mean, std\)"),
        ("Normal(1, 2, 3)", "too many"),
        ("Normal(1, 2, mean=3)", "twice"),
        ("Normal(1, sd=2)", "Did you mean std"),
        ("Normal('a', 1)", "finite number"),
        ("Normal(1e999, 1)", "finite number"),
        ("Normal(0, 1, low=50)", "no probability"),
        ("Normal(interval95=[2, 1])", "must rise"),
        ("Normal(interval95=3)", "two numbers"),
        ("Normal(interval95=[1, [2, 3]])", "finite number"),
        ("normal(0, 1)", "Did you mean Normal"),
        ("Gamma(2, 3)", "needs keywords"),
        ("Gamma(shape=2, scale=1, high=-1)", "no probability"),
        ("Gamma(mean=-1, std=1)", "positive"),
        ("Gamma(mean=1e200, std=1e-200)", "too extreme"),
        ("LogNormal(0, 1)", "needs keywords"),
        ("LogNormal(median=100, sigma=30)", "logarithm"),
        ("Beta(mean=0.5, std=0.6)", "std below 0.5"),
        ("Beta(mean=5, std=1)", "between 0 and 1"),
        ("Triangular(0, 3, 2)", "mode between"),
        ("Poisson(0)", "positive"),
        ("scipy_cauchy()", "no finite mean"),
        ("scipy_t(2)", "no finite mean and variance"),
        ("scipy_gamma(-1)", "allowed range"),
        ("scipy_gamma()", r"scipy_gamma\(a, loc=, scale=\)"),
        ("scipy_weibul_min(1)", "scipy_weibull_min"),
        ("scipy_describe(1)", "no distribution"),
    ],
)
def test_bad_spellings_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_as_distribution():
    ours = Normal(0, 1)
    assert as_distribution(ours) is ours
    assert [as_distribution(x) for x in (1.0, "Normal(0, 1)", None, [1, 2])] == [None] * 4
    listed = as_distribution(stats.rv_discrete(values=([0.5, 2], [0.25, 0.75]))(loc=1))
    assert (listed.mean, listed.text) == (pytest.approx(2.625), None)
    histogram = as_distribution(stats.rv_histogram(([1, 3], [0, 1, 2])))
    assert (histogram.mean, histogram.text) == (pytest.approx(1.25), None)
    with pytest.raises(InputError, match="arrays"):
        as_distribution(stats.norm([0, 1], 1))


def test_heavy_tails_converge_for_bounded_outputs():
    for law, reference in [
        (LogNormal(median=1, sigma=1.5), stats.lognorm(1.5)),
        (as_distribution(stats.pareto(3)), stats.pareto(3)),
    ]:
        nodes, weights = law.gauss(20)
        expected = reference.expect(lambda x: x / (1 + x))
        assert weights @ (nodes / (1 + nodes)) == pytest.approx(expected, abs=1e-5)


def test_data():
    values, weights = np.random.default_rng(0).gamma(2, size=(2, 200))
    law = Empirical(values, weights)
    nodes, shares = law.gauss(4)
    for power in range(8):
        assert shares @ nodes**power == pytest.approx(np.average(values**power, weights=weights))
    grid = np.linspace(*law.support, 400)
    assert np.trapezoid(np.exp(law.logpdf(grid)), grid) == pytest.approx(1, abs=1e-3)
    assert Empirical([3, 1, 1, 2]).ppf([0, 0.5, 0.51, 1]).tolist() == [1, 1, 2, 3]
    assert Empirical([4, 4]).gauss(3)[0].tolist() == [4]
    for bad in ([], [1, np.nan], ["a"], [[1, 2]]):
        with pytest.raises(InputError, match="the values"):
            Empirical(bad)
    with pytest.raises(InputError, match="negative"):
        Empirical([1, 2], [1, -1])


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7, 8])
@pytest.mark.parametrize(
    "reference",
    [stats.norm(1, 0.5), stats.gamma(4), stats.uniform(), stats.beta(2, 5), stats.bernoulli(0.3)],
)
def test_from_moments_matches_them(reference, count):
    raw = [reference.moment(k) for k in range(1, count + 1)]
    law = from_moments(raw)
    found = [law.weights @ law.values**k for k in range(1, count + 1)]
    assert found == pytest.approx(raw, rel=1e-6)


def test_from_moments_is_normal_given_two_and_refuses_the_impossible():
    assert from_moments([1, 5]).ppf(0.95) == pytest.approx(stats.norm(1, 2).ppf(0.95), abs=0.01)
    for raw in ([1], [2, 3], [0, 1, 0, 0.5], [0, 1, 2, 3], [1e6, 1e12 + 1, 1e18 + 3e6, 1e24]):
        with pytest.raises(InputError):
            from_moments(raw)


def test_samples_keep_rows_together_and_ignore_the_order_of_names():
    laws = {"b": Beta(2, 5), "a": Gamma(shape=3, scale=1)}
    x = np.random.default_rng(0).normal(size=500)
    inputs = Inputs(laws, {"y": 2 * x, "x": x})
    other = Inputs(dict(reversed(laws.items())), {"x": x, "y": 2 * x})
    assert inputs.names == ("b", "a", "y", "x")
    for draw in (
        lambda i: i.sample(2**14, np.random.default_rng(1)),
        lambda i: i.quasi_random(2**14, 1),
    ):
        values = draw(inputs)
        assert np.array_equal(values[2], 2 * values[3])
        assert np.array_equal(values, draw(other)[[1, 0, 3, 2]])
        assert np.abs(np.corrcoef(values[:3]) - np.eye(3)).max() < 0.03
    # Ten times closer than the standard error of plain samples.
    assert np.all(np.abs(values.mean(axis=1) - inputs.mean) < 0.1 * values.std(axis=1) / 2**7)
    assert Inputs({}).quasi_random(5, 0).shape == (0, 5)
    with pytest.raises(InputError, match="both"):
        Inputs(laws, {"a": x})
    with pytest.raises(InputError, match="same number"):
        Inputs({}, {"a": x, "b": x[1:]})


def test_common_families_do_not_import_scipy_stats():
    code = (
        "import sys; from epiplan.uncertainty import *\n"
        "choose_rule(Inputs(dict(a=Normal(1, 1, low=0), b=Beta(2, 3), c=Gamma(mean=1, std=1))))\n"
        "assert 'scipy.stats' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
