"""Each sampler alone, on posteriors that are known in closed form."""

import numpy as np
import pytest
from scipy import stats

from epiplan.inference.sampling.metropolis import Stopped, adaptive_metropolis
from epiplan.inference.sampling.proposals import Transform
from epiplan.inference.sampling.smc import (
    adaptive_importance_sampling,
    gentle_increment,
    tempered_smc,
)
from epiplan.inference.sampling.target import Target, kish_size

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def conjugate():
    """A Poisson rate after 30 events in 5 days, and a share after 4 successes in 20 trials."""
    return Target(
        lambda x: stats.gamma.logpdf(x[0], 2, scale=3) + stats.uniform.logpdf(x[1]),
        lambda x: 30 * np.log(x[0]) - 5 * x[0] + 4 * np.log(x[1]) + 16 * np.log1p(-x[1]),
        np.zeros(2),
        np.array([np.inf, 1]),
    )


def exact(power):
    rate = stats.gamma(2 + 30 * power, scale=1 / (1 / 3 + 5 * power))
    return rate, stats.beta(1 + 4 * power, 1 + 16 * power)


def drawn(power, count, generator):
    return np.array([law.rvs(count, random_state=generator) for law in exact(power)])


def distance(points, power):
    return max(
        stats.kstest(x, law.cdf).statistic for x, law in zip(points, exact(power), strict=True)
    )


@pytest.mark.parametrize("power", [0.3, 1])
def test_tempered_smc(power):
    target, generator = conjugate(), np.random.default_rng(0)
    start = target.evaluate(drawn(0, 3000, generator))
    assert distance(tempered_smc(target, start, (0, power), 3000, generator).points, power) < 0.035


def test_adaptive_importance_sampling():
    generator = np.random.default_rng(0)
    pool = drawn(0.1, 500, generator)
    assert (
        distance(adaptive_importance_sampling(conjugate(), pool, (0.4, 1), generator)[0], 1) < 0.04
    )


def test_degenerate_weights_give_no_points():
    target, generator = conjugate(), np.random.default_rng(0)
    pool = drawn(0, 500, generator)
    assert adaptive_importance_sampling(target, pool, (1e4,), generator)[0] is None


def test_adaptive_metropolis_corrects_a_wrong_pool():
    generator = np.random.default_rng(0)
    sample = adaptive_metropolis(conjugate(), drawn(0.1, 500, generator), 3000, generator)
    assert sample.stopped is Stopped.CONVERGED
    assert distance(sample.points, 1) < 0.035


@pytest.mark.parametrize("kind", ["plain", "log", "free", "boxed"])
def test_a_transform_has_its_inverse_and_its_jacobian(kind):
    transform = Transform.of(kind, np.array([-np.inf, 2, 0]), np.array([np.inf, np.inf, 1]))
    y = np.random.default_rng(0).normal(size=(3, 5))
    assert transform.forward(transform.inverse(y)) == pytest.approx(y)
    slopes = (transform.inverse(y + 1e-6) - transform.inverse(y - 1e-6)) / 2e-6
    assert transform.log_jacobian(y) == pytest.approx(np.log(slopes), abs=1e-6)


@pytest.mark.parametrize("spread", [0.1, 3, 1e6])
def test_a_gentle_increment_leaves_half_of_the_points_effective(spread):
    logs = -spread * np.random.default_rng(0).exponential(size=2000)
    rise = gentle_increment(logs - logs.max(), 1)
    share = kish_size(np.exp(rise * logs)) / logs.size
    assert share >= 0.5
    assert rise == 1 or share < 0.505
