import pickle

import chaospy
import numpy as np
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling

from epiplan.errors import InputError
from epiplan.uncertainty import (
    Basis,
    Beta,
    Empirical,
    Gamma,
    Inputs,
    Normal,
    Uniform,
    choose_rule,
    expansion_degree,
    project,
    regress,
    smolyak_rule,
    sobol_indices,
    sobol_notes,
    tensor_rule,
)

THREE = Inputs({"c": Normal(1, 0.3), "a": Beta(2, 5), "b": Gamma(shape=6, scale=0.2)})


def expand(inputs, function, degree=None):
    rule = choose_rule(inputs, points=None if degree is None else degree + 1)
    basis = Basis(inputs, degree or expansion_degree(inputs, rule))
    return project(basis, rule, function(rule.nodes))


def test_a_narrow_gamma_has_an_orthonormal_basis():
    law = Gamma(shape=3500, scale=0.001)
    x = np.linspace(2.6, 4.6, 4001)
    weights = np.exp(law.logpdf(x))
    values = Basis(Inputs({"x": law}), 8).evaluate(x[None])
    assert np.abs((values * weights / weights.sum()) @ values.T - np.eye(9)).max() < 1e-10


def test_a_narrow_normal_keeps_its_digits():
    expansion = expand(Inputs({"x": Normal(10, 0.1)}), lambda x: x[0], 6)
    assert np.sqrt(expansion.variance) == pytest.approx(0.1, abs=1e-12)


def test_few_distinct_values_lower_the_degree():
    basis = Basis(Inputs({"x": Empirical([1, 2, 2, 7])}), 5)
    assert (basis.degree, basis.size) == (2, 3)
    assert "from 5 to 2" in basis.notes[0]
    basis = Basis(Inputs({}, {"x": [1, 2, 2, 7]}), 5)
    assert (basis.degree, len(basis.notes)) == (2, 1)


def test_the_basis_of_draws_is_orthonormal_on_them():
    rng = np.random.default_rng(0)
    common = rng.normal(size=1000)
    draws = 1e3 + np.exp(0.3 * common + 0.01 * rng.normal(size=(3, 1000)))
    basis = pickle.loads(pickle.dumps(Basis(Inputs({}, dict(zip("zxy", draws, strict=True))), 5)))
    values = basis.evaluate(draws)
    assert np.abs(values @ values.T / 1000 - np.eye(56)).max() < 1e-8


def test_expansion_and_indices_agree_with_chaospy():
    def model(x):
        return np.exp(0.5 * x[0] * x[1]) + x[2] ** 2 * x[1]

    joint = chaospy.J(chaospy.Normal(1, 0.3), chaospy.Beta(2, 5), chaospy.Gamma(6, 0.2))
    nodes, weights = chaospy.generate_quadrature(3, joint, rule="gaussian")
    terms = chaospy.generate_expansion(3, joint)
    theirs = chaospy.fit_quadrature(terms, nodes, weights, model(nodes))
    ours = expand(THREE, model, 3)
    at = THREE.sample(5, np.random.default_rng(0))
    assert ours.evaluate(at) == pytest.approx(theirs(*at))
    assert ours.variance == pytest.approx(chaospy.Var(theirs, joint))
    first, total = sobol_indices(ours)
    assert first == pytest.approx(chaospy.Sens_m(theirs, joint), abs=1e-8)
    assert total == pytest.approx(chaospy.Sens_t(theirs, joint), abs=1e-8)


def test_ishigami_agrees_with_the_closed_form_and_salib():
    def ishigami(x):
        return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])

    expansion = expand(Inputs({name: Uniform(-np.pi, np.pi) for name in "abc"}), ishigami, 11)
    first, total = sobol_indices(expansion)
    assert first == pytest.approx([0.3139, 0.4424, 0], abs=2e-4)
    assert total == pytest.approx([0.5576, 0.4424, 0.2437], abs=2e-4)
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-np.pi, np.pi]] * 3}
    samples = salib_sampling.sample(problem, 4096, seed=1)
    theirs = salib_analysis.analyze(problem, ishigami(samples.T), num_resamples=2, seed=1)
    assert first == pytest.approx(theirs["S1"], abs=0.01)
    assert total == pytest.approx(theirs["ST"], abs=0.01)
    first, total = sobol_indices(expansion, {"pair": ["a", "c"], "alone": [1]})
    assert first == pytest.approx([0.5576, 0.4424], abs=2e-4)
    assert total == pytest.approx(first)


def test_every_route_recovers_many_polynomials_at_once():
    mixing = np.random.default_rng(0).normal(size=(40, 50, 3))

    def model(x):
        return mixing @ np.array([x[0] * x[1], x[2] ** 2, x[0] + 1])

    basis, sparse = Basis(THREE, 2), smolyak_rule(THREE, 2)
    samples, at = THREE.quasi_random(64, 0), THREE.quasi_random(4, 1)
    for expansion in (
        project(basis, sparse, model(sparse.nodes)),
        regress(basis, sparse.nodes, model(sparse.nodes), sparse.weights),
        regress(basis, samples, model(samples)),
    ):
        assert expansion.coefficients.shape == (40, 50, 10)
        assert np.allclose(expansion.evaluate(at), model(at), atol=1e-10)


def test_the_default_for_many_inputs_gives_indices():
    inputs = Inputs({f"x{i}": Normal(0, 1) for i in range(9)})
    first, total = sobol_indices(expand(inputs, lambda x: x[0] + x[1] * x[2]))
    assert first == pytest.approx([0.5] + [0] * 8)
    assert total == pytest.approx([0.5] * 3 + [0] * 6)


def test_undefined_and_unused_indices():
    def model(x):
        return np.array([0 * x[0], 0 * x[0] + 5, (6e7 - 1e6 * x[0]) + 1e6 * x[0], 1e-30 * x[1]])

    for indices in sobol_indices(expand(THREE, model)):
        assert np.isnan(indices[:3]).all()
        assert indices[3].tolist() == [0, pytest.approx(1), 0]
    assert np.isnan(sobol_indices(expand(THREE, model), scale=1)[0]).all()
    assert sobol_indices(expand(Inputs({}), lambda x: np.ones((2, 1))))[0].shape == (2, 0)


def test_correlated_draws_get_first_order_indices_only():
    covariance = [[1, 0.6], [0.6, 1]]
    a, b = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000).T
    inputs = Inputs({"z": Normal(0, 1)}, {"a": a, "b": b})
    expansion = expand(inputs, lambda x: x[0] + x[1], 2)
    first, total = sobol_indices(expansion)
    assert first == pytest.approx([0.5, 0.5, 0.6**2 / 2], abs=0.01)
    assert total == pytest.approx([0.5, np.nan, np.nan], abs=0.01, nan_ok=True)
    first, total = sobol_indices(expansion, [["a", "b"], ["z", "b"]])
    assert first == pytest.approx([0.5, 0.68], abs=0.01)
    assert total[0] == pytest.approx(first[0])
    assert "Var(E[Y|X])/Var(Y)" in sobol_notes(inputs)[0]
    assert sobol_notes(THREE) == ()


def test_too_few_nodes_or_too_many_terms_are_refused():
    rule = tensor_rule(THREE, 3)
    with pytest.raises(InputError, match="Lower `degree` to 2"):
        project(Basis(THREE, 3), rule, rule.nodes[0])
    with pytest.raises(InputError, match="cannot determine"):
        regress(Basis(THREE, 3), rule.nodes, rule.nodes[0])
    with pytest.raises(InputError, match="Lower the degree"):
        Basis(THREE, 90)


def test_few_draws_get_a_low_degree():
    inputs = Inputs({}, dict(zip("ab", np.random.default_rng(0).normal(size=(2, 40)), strict=True)))
    assert expansion_degree(inputs, choose_rule(inputs)) == 2
