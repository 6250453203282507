import platform
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from epiplan.engine import Ensemble, Mesh, Pointwise, System, WeightedSums, forget_kernels, refine
from epiplan.engine.codegen import native, product
from epiplan.engine.ode.mesh import EXPLICIT, IMPLICIT
from epiplan.engine.threads import consume_beside, in_parallel, thread_count
from epiplan.errors import InputError
from epiplan.model import build_model
from tests.models import generated, sir


def prepared(seed, stiff=False, tolerance=1e-7, count=11, derived=None):
    twin = generated(seed, stiff, derived=derived or {})
    model, rng = build_model(twin.problem), np.random.default_rng(seed)
    system = System.of(model, [model.outputs[name] for name in derived or twin.names], smooth=True)
    system = system.smoothed(np.full(system.peaks.numel(), 0.05))
    plan, samples = rng.uniform(0.1, 0.6, (model.grid.size - 1, 2)), model.inputs.sample(count, rng)
    mesh = refine(
        system, Mesh.over(system, model.grid, two_sided=bool(derived)), samples, plan, tolerance
    )
    return twin, Ensemble(system, mesh, samples), plan


@pytest.mark.parametrize(("seed", "stiff"), [(0, False), (1, False), (2, False), (3, True)])
def test_generated_models_integrate_as_in_scipy(seed, stiff):
    twin, ensemble, plan = prepared(seed, stiff)
    assert ensemble.mesh.scheme is (IMPLICIT if stiff else EXPLICIT)
    outputs = ensemble.outputs(plan)
    for sample in (0, 10):
        expected = twin.by_scipy(ensemble.mesh.grid, plan, *ensemble.samples[:, sample])
        np.testing.assert_allclose(outputs[..., sample], expected, rtol=1e-6, atol=1e-8)


def test_the_estimated_error_is_close_to_the_true_one():
    twin, ensemble, plan = prepared(4, tolerance=1e-4)
    found = ensemble.outputs(plan)
    expected = np.stack(
        [twin.by_scipy(ensemble.mesh.grid, plan, *s) for s in ensemble.samples.T], -1
    )
    error = (np.abs(found - expected) / (expected + 0.01 * expected.max(axis=0))).max()
    assert error == pytest.approx(ensemble.mesh.error, rel=0.3)


DERIVED = {"mixed": "u * X0 * X1 + v^2", "cost": "total(X1^2 + u * X2)", "top": "peak(X2 + u)"}


@pytest.fixture(params=["written out", "tiled"])
def products(request, monkeypatch):
    monkeypatch.setattr(product, "_MOST_WRITTEN_OUT", 200 if request.param == "written out" else 0)
    forget_kernels()
    yield
    forget_kernels()


@pytest.mark.usefixtures("products")
@pytest.mark.parametrize(("seed", "stiff"), [(5, False), (6, False), (7, True)])
def test_derivatives_agree_with_finite_differences(seed, stiff):
    _, ensemble, plan = prepared(seed, stiff, 1e-3, derived=DERIVED)
    rng = np.random.default_rng(seed)
    # The second control is shared by pairs of intervals, and the first is fixed at first.
    columns = np.array([[-1, 0], [-1, 0], [1, 2], [3, 2], [4, 5], [6, 5], [7, 8], [9, 8]])
    seeds = rng.normal(size=ensemble.outputs(plan).shape)
    curvatures = rng.normal(size=seeds.shape)
    centre = ensemble.outputs(plan)
    endpoint, output = np.indices(seeds.shape[:2]).reshape(2, -1)

    def moved(change):
        return plan + np.append(change, 0)[columns]

    def value(change):
        gap = ensemble.outputs(moved(change)) - centre
        return (seeds * gap + curvatures * gap**2 / 2).sum()

    def gradient(change):
        weights = seeds + curvatures * (ensemble.outputs(moved(change)) - centre)
        terms = WeightedSums(endpoint, output, 0 * endpoint, weights.reshape(endpoint.size, -1), 1)
        return ensemble.jacobian(moved(change), columns, terms)[0]

    steps = 1e-5 * np.eye(10)
    by_values = np.array([value(step) - value(-step) for step in steps]) / 2e-5
    by_gradients = np.array([gradient(step) - gradient(-step) for step in steps]) / 2e-5
    np.testing.assert_allclose(gradient(np.zeros(10)), by_values, rtol=1e-5, atol=1e-5)
    terms = WeightedSums(endpoint, output, 0 * endpoint, seeds.reshape(endpoint.size, -1), 1)
    jacobian, hessian = ensemble.derivatives(plan, columns, terms, seeds, curvatures)
    # Forward against adjoint: they differ by the tolerance of the implicit stages.
    np.testing.assert_allclose(jacobian[0], gradient(np.zeros(10)), rtol=1e-9)
    np.testing.assert_allclose(hessian, by_gradients, atol=1e-5 * np.abs(by_gradients).max())

    by_control = ensemble.costates(plan, seeds)[1].sum(axis=2)
    free = columns[ensemble.mesh.interval] >= 0
    by_adjoint = np.bincount(columns[ensemble.mesh.interval][free], by_control[free])
    np.testing.assert_allclose(by_adjoint, gradient(np.zeros(10)), rtol=1e-7, atol=1e-9)


def everything(count=70):
    _, ensemble, plan = prepared(8, tolerance=1e-3, count=count, derived=DERIVED)
    outputs = ensemble.outputs(plan)
    terms = WeightedSums(np.array([15]), np.array([1]), np.array([0]), outputs[15, 1:2], 1)
    return outputs, *ensemble.derivatives(
        plan, np.arange(16).reshape(8, 2), terms, outputs, outputs
    )


@pytest.mark.parametrize("threads", ["1", "5"])
def test_results_do_not_depend_on_the_thread_count(monkeypatch, threads):
    expected = everything()
    monkeypatch.setenv("EPIPLAN_THREADS", threads)
    for found, wanted in zip(everything(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-11, atol=1e-12)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 CPU")
def test_sums_are_the_same_whichever_thread_takes_a_block(monkeypatch):
    monkeypatch.setenv("EPIPLAN_THREADS", "3")
    first, *others = (everything(count=3000)[-1] for _ in range(4))
    assert all(np.array_equal(first, other) for other in others)
    monkeypatch.setenv("EPIPLAN_THREADS", "1")
    np.testing.assert_allclose(everything(count=3000)[-1], first, rtol=1e-9)


@pytest.mark.parametrize("count", [1, 13, 4001])
def test_sifting_gives_the_marked_samples_of_all_the_outputs(count):
    _, ensemble, plan = prepared(8, tolerance=1e-3, count=count, derived=DERIVED)
    outputs, always = ensemble.outputs(plan), np.arange(count) % 7 == 5
    edge = np.quantile(outputs[-1, 1], 0.8)
    indices, found = ensemble.sifted(plan, lambda y: y[-1, 1] > edge, always)
    np.testing.assert_array_equal(indices, np.flatnonzero((outputs[-1, 1] > edge) | always))
    np.testing.assert_array_equal(found, outputs[..., indices])


@pytest.mark.parametrize("threads", ["1", "2"])
def test_items_are_consumed_in_turn_and_an_error_comes_back(monkeypatch, threads):
    monkeypatch.setenv("EPIPLAN_THREADS", threads)
    seen = []
    consume_beside(range(50), seen.append)
    assert seen == list(range(50))
    for items in ([0, 1], [1, 0]):
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            consume_beside(items, lambda x: np.ones(1) / x)


def test_results_are_the_same_on_a_cpu_with_only_sse2(monkeypatch):
    expected = everything()
    monkeypatch.setenv("EPIPLAN_CPU", "x86-64")
    forget_kernels()
    try:
        found = everything()
    finally:
        forget_kernels()
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-11)


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setenv("EPIPLAN_THREADS", "many")
    with pytest.raises(InputError, match="EPIPLAN_THREADS"):
        thread_count()


def test_kernels_are_reused_when_only_numbers_change():
    def prevalence(beta):
        model = build_model(sir().set(beta=beta))
        system = System.of(model, [model.outputs["I"]])
        return Ensemble(system, Mesh.over(system, model.grid), np.empty((0, 1))).outputs(
            np.zeros((60, 1))
        )

    forget_kernels()
    assert prevalence(0.6).max() > prevalence(0.5).max()
    assert len(native._kernels) == 1


def test_states_that_nothing_reads_are_left_out():
    model = build_model(sir())
    assert System.of(model, [model.outputs["I"]]).names == ("S", "I")


def test_every_operation_matches_casadi():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    results = ca.vertcat(
        *(f(x) for f in (ca.exp, ca.sin, ca.cos, ca.tanh, ca.fabs, ca.sign, ca.floor)),
        *(ca.log(y), ca.sqrt(y), y**x, y**2.5, x**3, 1 / x, x / y, y / x, -x, 2 * x),
        *(ca.fmin(x, y), ca.fmax(x, y), x < y, x <= y, x == y, ca.if_else(x > 0, x, y)),
        *(ca.logic_and(x > 0, x < 1), ca.logic_or(x > 1, x < 0), ca.logic_not(x > 0)),
    )
    xs = np.array([[-1.5, -0.2, 0.3, 0.7, 1.0, 1.3, 2.0, 2.5, 4.0]])
    expected = ca.Function("f", [x, y], [results])(xs, 1.3)
    np.testing.assert_allclose(Pointwise(x, y, results)(xs, np.array([1.3])), expected, rtol=1e-13)


@np.errstate(all="ignore")
def test_the_lanes_own_exponential_and_logarithm_are_the_library_s():
    rng, x = np.random.default_rng(0), ca.SX.sym("x")
    edges = [
        0,
        -0.0,
        1,
        -1,
        5e-324,
        1e-310,
        709.7,
        709.9,
        -745,
        -750,
        1e308,
        np.inf,
        -np.inf,
        np.nan,
    ]
    xs = np.r_[edges, rng.uniform(-700, 700, 2000), np.exp(rng.uniform(-700, 700, 2000))]
    xs = np.r_[xs, 1 + rng.normal(0, 1e-9, 100), rng.uniform(0.5, 2, 2000)]
    found = Pointwise(x, ca.SX(0, 1), ca.vertcat(ca.exp(x), ca.log(x)))(xs[None], np.empty(0))
    np.testing.assert_allclose(found, [np.exp(xs), np.log(xs)], rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("seed", range(4))
def test_regrouped_products_and_merged_selections_have_casadi_s_values(seed):
    rng, x, shared = np.random.default_rng(seed), ca.SX.sym("x", 3), ca.SX.sym("shared", 3)
    forms = [
        lambda a, b, c: a * b * c,
        lambda a, b, c: a / (1 + b * b) * c,
        lambda a, b, c: a * b / shared[0] / (2 + ca.sin(c)),
        lambda a, b, c: ca.if_else(a < b, c, a),
        lambda a, b, c: ca.if_else(ca.logic_not(a <= b), b, c),
        lambda a, b, c: ca.if_else(a < b, c, 0) + ca.if_else(a < b, b, 0),
        lambda a, b, c: ca.if_else(a < b, c, 0) + ca.if_else(b < a, 0, b),
        lambda a, b, c: ca.if_else(ca.floor(a), b, c) + (a < c) + ca.logic_not(a < c),
    ]
    nodes = [*x.elements(), *shared.elements()]
    for form in rng.choice(forms, 40):
        nodes.append(form(*(nodes[k] for k in rng.choice(len(nodes), 3, replace=False))))
    results = ca.vertcat(*nodes[-20:])
    points, numbers = rng.normal(size=(3, 21)), rng.normal(size=3)
    expected = ca.Function("f", [x, shared], [results])(points, numbers)
    np.testing.assert_allclose(Pointwise(x, shared, results)(points, numbers), expected, rtol=1e-9)


def test_chosen_endpoints_and_marks_are_rows_of_all_of_them():
    _, ensemble, plan = prepared(8, tolerance=1e-3, count=21, derived=DERIVED)
    chosen, mesh = np.array([0, 5, 15]), ensemble.mesh
    few = Ensemble(ensemble.system, replace(mesh, only=chosen), ensemble.samples)
    np.testing.assert_array_equal(few.outputs(plan), ensemble.outputs(plan)[chosen])
    np.testing.assert_array_equal(few.states(plan, chosen), ensemble.states(plan)[chosen])
    np.testing.assert_array_equal(mesh.clock[:, 0], mesh.edges.repeat(2)[1:-1])


def test_an_error_on_any_thread_comes_back_and_each_item_is_taken_once():
    taken = []
    in_parallel(lambda _: taken, list.append, 500, 3)
    assert sorted(taken) == list(range(500))
    with pytest.raises(ZeroDivisionError):
        in_parallel(lambda _: None, lambda _, item: 1 / (item - 250), 500, 3)
