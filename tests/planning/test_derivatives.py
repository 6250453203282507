"""The transcriptions' derivatives, through every kind of statistic, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from epiplan.planning.formulation.estimators import (
    Compressed,
    Mean,
    MomentEstimator,
    Probability,
    Quantile,
    TailMean,
)
from epiplan.planning.formulation.formulas import published_bound
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.transcription.condensed import Condensed
from tests.models import generated

ESTIMATORS = [
    (Mean(), 0),
    (MomentEstimator("var"), 0),
    (MomentEstimator("std"), 0),
    (MomentEstimator("probability"), 0),
    (MomentEstimator("margin", 0.1), 2),
    (MomentEstimator("fourth-moment"), 1.645),
    (MomentEstimator("edgeworth"), 0.05),
    (Quantile(0.9), 0.2),
    (Compressed(Quantile(0.8), 0.7), 0.5),
    (TailMean(0.8), 0.2),
    (Probability(), 0.3),
]


@pytest.mark.parametrize(("estimator", "bandwidth"), ESTIMATORS)
def test_each_estimators_derivatives(estimator, bandwidth):
    rng = np.random.default_rng(1)
    y, weights = rng.gamma(9, 0.3, (2, 25)) - 2.5, rng.dirichlet(np.full(25, 9))
    bandwidth, step = np.full(2, float(bandwidth)), 1e-5 * rng.normal(size=y.shape)

    def gradient(y):
        local = estimator.derivatives(y, weights, bandwidth)
        return np.einsum("sr,srn->sn", local.gradient, local.basis)

    change = estimator.value(y + step, weights, bandwidth) - estimator.value(
        y - step, weights, bandwidth
    )
    np.testing.assert_allclose((gradient(y) * step).sum(axis=1), change / 2, rtol=1e-5)
    local, product = estimator.derivatives(y, weights, bandwidth), np.zeros(y.shape)
    if local.diagonal is not None:
        product += local.diagonal * step
    if local.core is not None:
        product += np.einsum("srn,srq,sqm,sm->sn", local.basis, local.core, local.basis, step)
    np.testing.assert_allclose(product, (gradient(y + step) - gradient(y - step)) / 2, atol=1e-11)


def bound(method, y, weights, risk):
    formula, bandwidth = published_bound(method, risk)
    return MomentEstimator(formula).value(y[None], weights, np.array([bandwidth]))[0]


@pytest.mark.parametrize("risk", [0.2, 0.05, 0.001])
def test_the_published_bounds_solve_the_published_equations(risk):
    y = stats.gamma(30).ppf((np.arange(4000) + 0.5) / 4000)
    weights = np.full(y.size, 1 / y.size)
    skew, kurtosis = stats.skew(y), stats.kurtosis(y, fisher=False)

    def k(method):
        return (bound(method, y, weights, risk) - y.mean()) / y.std()

    def index(k):
        numerator = 3 * (kurtosis - 1) * k - skew * (k**2 - 1)
        return numerator / np.sqrt((9 * kurtosis - 5 * skew**2 - 9) * (kurtosis - 1))

    def edgeworth_tail(k):
        series = [0, 0, skew / 6, (kurtosis - 3) / 24, 0, skew**2 / 72]
        return stats.norm.sf(k) + stats.norm.pdf(k) * np.polynomial.hermite_e.hermeval(k, series)

    assert 1 / (1 + k("cantelli") ** 2) == pytest.approx(risk)
    assert stats.norm.sf(k("gaussian")) == pytest.approx(risk)
    assert stats.norm.sf(index(k("fourth-moment"))) == pytest.approx(risk)
    assert k("edgeworth") == pytest.approx(
        optimize.brentq(lambda k: edgeworth_tail(k) - risk, 0, 6)
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_condensed_program_on_generated_models(seed):
    problem = generated(
        seed,
        objective={"minimize": "mean(total(X0 + u^2)) + std(total(X1))^2 + total(v * std(X2))"},
        constraints={
            "mixed": "u * mean(X0) + var(X1) / mean(X2) <= 3",
            "chance": {
                "require": "P(u * X1 <= 2 and X2 >= 0.01) >= 0.9",
                "method": "fourth-moment",
            },
            "end": "final(mean(X1)) == 0.5",
            "top": "peak(mean(X2)) + mean(peak(X0)) <= 9",
        },
        solver={"points": 3},
    ).problem.set({"controls.u.max_change": 0.2})
    program, rng = formulate(problem).program, np.random.default_rng(seed)
    program = replace(program, system=program.system.smoothed([0.05]), widths=program.widths + 0.05)
    rows = np.flatnonzero(~program.fixed)
    condensed, point = Condensed(program, rows), rng.uniform(0.2, 0.8, program.variables.count)
    weights, step = rng.normal(size=1 + rows.size), 1e-5 * rng.normal(size=point.size)

    jacobian, hessian = condensed.jacobian(point), condensed.hessian(point, weights)
    change = (condensed.values(point + step) - condensed.values(point - step)) / 2
    np.testing.assert_allclose(jacobian @ step, change, atol=1e-11)
    change = weights @ (condensed.jacobian(point + step) - condensed.jacobian(point - step)) / 2
    np.testing.assert_allclose(hessian @ step, change, atol=1e-5 * np.abs(change).max())
