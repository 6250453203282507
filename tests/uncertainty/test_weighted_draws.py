"""Weighted draws behave as the same draws repeated in proportion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from epiplan import uncertainty as un
from epiplan.uncertainty.balanced import balanced_rule

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 1500))
COUNTS = np.floor(4 * np.exp(-((X + Y - 1) ** 2))).astype(int)
MARGINALS = {"z": un.Uniform(0, 1)}
WEIGHTED = un.Inputs(MARGINALS, {"x": X, "y": Y}, 1e200 * COUNTS)
REPEATED = un.Inputs(MARGINALS, {"x": X.repeat(COUNTS), "y": Y.repeat(COUNTS)})


def moments(nodes, weights=None):
    z, x, y = nodes
    return np.average([x, y, x * y, x * x, x * z, x**3], axis=1, weights=weights)


EXACT = moments([0.5, X, Y], COUNTS)


@pytest.mark.parametrize(
    "make", [un.choose_rule, lambda x: un.tensor_rule(x, 2), lambda x: balanced_rule(x, 256)]
)
def test_rules(make):
    rule = make(WEIGHTED)
    assert_allclose(moments(rule.nodes, rule.weights), EXACT, atol=1e-9)


def test_samples():
    assert_allclose(WEIGHTED.mean, REPEATED.mean)
    assert_allclose(moments(WEIGHTED.quasi_random(2**14, 1)), EXACT, atol=0.01)
    assert_allclose(moments(WEIGHTED.sample(200_000, np.random.default_rng(1))), EXACT, atol=0.02)
    assert_allclose(moments([0.5, *WEIGHTED.draws.values()]), EXACT, atol=0.03)
    assert WEIGHTED.effective_draws == pytest.approx(COUNTS.sum() ** 2 / (COUNTS**2).sum())


def test_sobol_indices():
    def indices(inputs):
        rule = un.positive_rule(inputs, 4)
        z, x, y = rule.nodes
        return un.sobol_indices(un.project(un.Basis(inputs, 2), rule, x * y + x + z))

    assert_allclose(indices(WEIGHTED), indices(REPEATED), atol=1e-8)
