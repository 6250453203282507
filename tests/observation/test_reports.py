import numpy as np
import pytest
from scipy import stats

from epiplan.observation.reports import CommonRandomNumbers

SEEDS = np.random.default_rng(0).random(50_000)


@pytest.mark.parametrize("mean", [0.0, 0.3, 9.9, 10.1, 400.0])
@pytest.mark.parametrize("dispersion", [None, 0.5, 20.0])
def test_counts_have_their_distribution(mean, dispersion):
    noise = "negative-binomial" if dispersion else "poisson"
    counts = CommonRandomNumbers(noise, dispersion, SEEDS, 3).report(np.full(SEEDS.size, mean))
    law = (
        stats.nbinom(dispersion, dispersion / (dispersion + mean))
        if dispersion
        else stats.poisson(mean)
    )
    values, repeats = np.unique(counts, return_counts=True)
    gap = np.abs(np.cumsum(repeats) / SEEDS.size - law.cdf(values)).max()
    assert gap < 1.95 / np.sqrt(SEEDS.size)  # Kolmogorov's bound at 0.1%


def test_a_seed_always_meets_the_same_noise_and_reports_are_independent():
    expected = np.full(SEEDS.size, 50.0)
    first, second = (
        CommonRandomNumbers("negative-binomial", 5, SEEDS, k).report(expected) for k in (0, 1)
    )
    assert (
        CommonRandomNumbers("negative-binomial", 5, SEEDS[7:9], 0).report(expected[:2])
        == first[7:9]
    ).all()
    for other in (second, SEEDS):
        assert abs(np.corrcoef(first, other)[0, 1]) < 4 / np.sqrt(SEEDS.size)
