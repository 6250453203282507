import numpy as np
import pytest
from scipy import stats

from epiplan.engine import Steering
from epiplan.policies.noise import gamma_factors, reporting

KEYS = np.random.default_rng(0).random(50_000)


def reports(noise, spread, mean, keys=KEYS, stream=3):
    steering = Steering(np.empty(0))
    (key,), zero = steering.pause(1, []), steering.constant(0)
    rows = [steering.constant(mean), zero, zero, zero]
    table = gamma_factors(spread) if noise == "negative-binomial" else None
    rows += steering.draw(key, stream, table)
    report, _ = steering.step(reporting(noise, smooth=False), rows, [1, spread])
    steering.pause(0, [])
    ledger = steering.ledger(np.empty(0), keys.size)
    ledger[key, : keys.size] = keys
    steering.run(ledger, 0)
    return ledger[report, : keys.size]


@pytest.mark.parametrize("mean", [0.0, 0.3, 9.9, 10.1, 400.0])
@pytest.mark.parametrize(
    ("noise", "spread", "law"),
    [
        ("poisson", 0, lambda m, s: stats.poisson(m)),
        ("negative-binomial", 0.5, lambda m, s: stats.nbinom(s, s / (s + m))),
        ("negative-binomial", 20, lambda m, s: stats.nbinom(s, s / (s + m))),
        ("binomial", 405, lambda m, s: stats.binom(s, m / s)),
        ("binomial", 20, lambda m, s: stats.binom(s, min(m / s, 1))),
    ],
)
def test_counts_have_their_distribution(mean, noise, spread, law):
    values, repeats = np.unique(reports(noise, spread, mean), return_counts=True)
    gap = np.abs(np.cumsum(repeats) / KEYS.size - law(mean, spread).cdf(values)).max()
    assert gap < 1.95 / np.sqrt(KEYS.size)  # Kolmogorov's bound at 0.1%


@pytest.mark.parametrize(
    ("noise", "law"), [("normal", stats.norm(7, 0.4)), ("log-normal", stats.lognorm(0.4, scale=7))]
)
def test_measurements_have_their_distribution(noise, law):
    assert stats.kstest(reports(noise, 0.4, 7), law.cdf).pvalue > 1e-3


def test_a_key_always_meets_the_same_noise_and_reports_are_independent():
    first, second = (reports("negative-binomial", 5, 50, stream=k) for k in (0, 1))
    assert (reports("negative-binomial", 5, 50, KEYS[7:9], 0) == first[7:9]).all()
    for other in (second, KEYS):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / np.sqrt(KEYS.size)
