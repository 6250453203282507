import itertools
import math
import pickle

import chaospy
import numpy as np
import pytest
from scipy import stats

from epiplan.errors import InputError
from epiplan.uncertainty import (
    Beta,
    Empirical,
    Gamma,
    Inputs,
    Normal,
    Uniform,
    choose_rule,
    moments,
    positive_rule,
    smolyak_rule,
    tensor_rule,
)

LAWS = [Normal(1, 0.3), Beta(2, 5), Gamma(shape=6, scale=0.2), Uniform(0.5, 2)]
REFERENCES = [
    stats.norm(1, 0.3),
    stats.beta(2, 5),
    stats.gamma(6, scale=0.2),
    stats.uniform(0.5, 1.5),
]


def mixed(count):
    return Inputs({f"x{i}": LAWS[i % 4] for i in range(count)})


def normals(count):
    return Inputs({f"x{i}": Normal(0, 1) for i in range(count)})


def posterior(columns, rows):
    rng = np.random.default_rng(columns)
    draws = np.exp(0.2 * (rng.normal(size=(columns, rows)) + rng.normal(size=rows)))
    return {f"d{i}": column for i, column in enumerate(draws)}


def assert_exact(inputs, rule, degree):
    count = len(inputs.marginals)
    known = [[law.moment(k) for k in range(degree + 1)] for law in REFERENCES]
    for term in itertools.combinations_with_replacement(range(inputs.dimension + 1), degree):
        powers = np.bincount(term, minlength=inputs.dimension + 1)[:-1]
        expected = math.prod(known[i % 4][k] for i, k in enumerate(powers[:count]))
        if inputs.correlated:
            expected *= (inputs.joint ** powers[count:, None]).prod(axis=0).mean()
        found = (rule.nodes ** powers[:, None]).prod(axis=0) @ rule.weights
        assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("inputs", "build", "degree"),
    [
        (mixed(4), lambda i: tensor_rule(i, 3), 5),
        (mixed(5), lambda i: smolyak_rule(i, 2), 5),
        (mixed(3), lambda i: smolyak_rule(i, {"x0": 4, "x1": 2, "x2": 3}), 5),
        (mixed(5), lambda i: positive_rule(i, 4), 4),
        (mixed(9), choose_rule, 3),
        (Inputs({}, posterior(3, 3000)), lambda i: positive_rule(i, 5), 5),
        (Inputs({}, posterior(10, 3000)), choose_rule, 2),
        (Inputs(mixed(2).marginals, posterior(2, 500)), lambda i: tensor_rule(i, 2), 3),
        (Inputs(mixed(2).marginals, posterior(2, 500)), lambda i: smolyak_rule(i, 2), 5),
        (Inputs(mixed(1).marginals, posterior(2, 500)), choose_rule, 7),
    ],
)
def test_rules_integrate_polynomials(inputs, build, degree):
    rule = pickle.loads(pickle.dumps(build(inputs)))
    assert rule.degree >= degree
    assert_exact(inputs, rule, degree)
    assert rule.weights.min() > 0 or "Smolyak" in rule.description
    if inputs.correlated:
        rows = set(map(tuple, inputs.joint.T))
        assert set(map(tuple, rule.nodes[len(inputs.marginals) :].T)) <= rows


@pytest.mark.parametrize("sparse", [False, True])
def test_rules_agree_with_chaospy(sparse):
    joint = chaospy.J(chaospy.Normal(1, 0.3), chaospy.Beta(2, 5), chaospy.Gamma(6, 0.2))
    nodes, weights = chaospy.generate_quadrature(3, joint, rule="gaussian", sparse=sparse)
    rule = smolyak_rule(mixed(3), 3) if sparse else tensor_rule(mixed(3), 4)
    # A kink makes the sum depend on every node and weight.
    ours, theirs = (np.abs(np.sin([3, 5, 2] @ x)) for x in (rule.nodes, nodes))
    assert ours @ rule.weights == pytest.approx(theirs @ weights, rel=1e-9)


def test_the_sparse_rule_of_buelta_et_al():
    inputs = Inputs({f"x{i}": Normal(0.017 * (i + 1), 0.00085 * (i + 1)) for i in range(9)})
    assert smolyak_rule(inputs, 3).size == 1177


def test_anisotropic_levels_spend_nodes_where_asked():
    rule = smolyak_rule(normals(3), {"x1": 5, "x2": 0})
    assert rule.nodes[1] ** 10 @ rule.weights == pytest.approx(945)
    assert rule.nodes[0] ** 2 @ rule.weights == pytest.approx(1)
    assert not rule.nodes[2].any()
    with pytest.raises(InputError, match="x0, x1, x2"):
        smolyak_rule(normals(3), {"y": 2})


def test_a_narrow_normal_keeps_its_digits():
    rule = tensor_rule(Inputs({"x": Normal(10, 0.1)}), 7)
    assert moments(rule.nodes[0], rule.weights).std == pytest.approx(0.1, abs=1e-12)


def test_few_distinct_values():
    inputs = Inputs({"x": Empirical([1, 2, 2, 7])})
    for rule in (tensor_rule(inputs, 6), smolyak_rule(inputs, 5)):
        assert rule.exact
        assert rule.nodes[0] == pytest.approx([1, 2, 7])
        assert rule.weights == pytest.approx([0.25, 0.5, 0.25])
        assert "only 3 distinct values" in rule.notes[0]
    assert not tensor_rule(inputs, 2).exact
    assert choose_rule(inputs, refinement=2).exact
    assert choose_rule(Inputs({}, {"a": [1, 2, 2], "b": [3, 5, 5]})).weights.tolist() == [
        1 / 3,
        2 / 3,
    ]


def test_negative_weights_never_give_a_negative_variance():
    rule = smolyak_rule(normals(4), 1)
    values = (rule.nodes**2).sum(axis=0)
    assert (values - 4) ** 2 @ rule.weights < 0
    found = moments(values, rule.weights)
    assert found.mean == pytest.approx(4)
    assert found.std == pytest.approx(math.sqrt(8), rel=0.1)


@pytest.mark.parametrize(
    "build", [choose_rule, lambda i: smolyak_rule(i, 2), lambda i: positive_rule(i, 2)]
)
@pytest.mark.parametrize("columns", [0, 3])
def test_the_order_of_inputs_does_not_matter(build, columns):
    laws = {f"x{i}": Uniform(0, 10.0 ** (i - 6)) for i in range(12 - 3 * columns)}
    draws = posterior(columns, 300)
    inputs = Inputs(laws, draws)
    other = Inputs(dict(reversed(laws.items())), dict(reversed(draws.items())))
    one, two = build(inputs), build(other)
    assert np.array_equal(one.nodes, two.nodes[[other.names.index(n) for n in inputs.names]])
    assert np.array_equal(one.weights, two.weights)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6, 9, 20])
def test_defaults_are_small_positive_and_converge(count):
    rules = [choose_rule(normals(count), refinement=k) for k in range(3)]
    assert rules[0].size <= 512
    for coarse, fine in itertools.pairwise(rules):
        assert 1.9 <= fine.size / coarse.size <= 4.3
    errors = []
    for rule in rules:
        assert rule.weights.min() > 0
        found = moments(np.exp(0.3 * rule.nodes.sum(axis=0) / math.sqrt(count)), rule.weights)
        assert found.mean == pytest.approx(stats.lognorm(0.3).mean(), rel=5e-4)
        errors.append(abs(found.std / stats.lognorm(0.3).std() - 1))
    assert errors[0] < (0.01 if count < 20 else 0.03)
    assert errors[-1] < max(errors[0] / 2, 0.002)


@pytest.mark.parametrize("options", [{}, {"points": 2}, {"level": 1}])
@pytest.mark.parametrize("columns", [1, 3, 9])
def test_refining_draws_grows_until_it_has_them_all(columns, options):
    inputs, sizes = Inputs({}, posterior(columns, 700)), [0]
    for refinement in range(9):
        rule = choose_rule(inputs, refinement=refinement, **options)
        assert rule.size > sizes[-1]
        sizes.append(rule.size)
        if rule.exact:
            break
    assert sizes[-1] == 700


def test_degenerate_draws():
    x = np.random.default_rng(0).normal(size=800)
    inputs = Inputs({}, {"fixed": np.full(800, 0.1), "x": x, "rest": 1 - x, "y": x**2})
    rule = choose_rule(inputs)
    assert rule.nodes**2 @ rule.weights == pytest.approx((inputs.joint**2).mean(axis=1))


def test_nothing_uncertain_is_one_node():
    inputs = Inputs({})
    for rule in (
        choose_rule(inputs, refinement=2),
        tensor_rule(inputs, 3),
        smolyak_rule(inputs, 2),
        positive_rule(inputs, 3),
    ):
        assert (rule.nodes.shape, rule.weights.tolist(), rule.exact) == ((0, 1), [1], True)


def test_a_slow_degree_is_lowered_aloud():
    rule = positive_rule(mixed(16), 5)
    assert rule.degree == 2
    assert "degree 5" in rule.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 10}, "Lower `points`"),
        ({"level": 9}, "Lower `level`"),
        ({"refinement": 12}, "200,000"),
        ({"points": 0}, "at least 1"),
        ({"points": 2.5}, "whole number"),
        ({"points": 2, "level": 2}, "keep one"),
    ],
)
def test_bad_or_huge_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        choose_rule(normals(30), **options)


def test_a_rare_value_among_many_inputs_is_not_missed():
    inputs = Inputs({"rare": Empirical([0, 1], [0.9999, 0.0001]), **normals(8).marginals})
    rule = choose_rule(inputs)
    assert rule.nodes[0] @ rule.weights == pytest.approx(0.0001)
