"""The condensed solver, collocation and the sweep, under cubature and under Galerkin."""

from dataclasses import replace

import numpy as np
import pytest

import epiplan as ep
from epiplan.errors import InputError
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.pontryagin.hamiltonian import Hamiltonian
from epiplan.planning.transcription.condensed import Condensed

slow = pytest.mark.slow
SIR = ep.Problem(
    time={"end": 30, "step": 2},
    parameters={"beta": "Uniform(0.4, 0.6)"},
    compartments={"S": 0.99, "I": 0.01},
    controls={"u": {"min": 0, "max": 0.3}},
    flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: 0.2 * I"},
    derived={"cost": "total(I^2 + 0.1 * u^2)"},
    objective={"minimize": "mean(cost) + std(cost)"},
    solver={"points": 4},
)
GALERKIN = {"solver.propagation": "galerkin", "solver.degree": 3}


def solved(problem, method="condensed"):
    result = ep.optimize(problem.set({"solver.method": method}))
    assert result.summary["numerics"]["method"] == method
    assert result.summary["optimality"]["residual"] < 2e-3
    return result


def assert_same(first, second, rel=2e-4):
    assert first.objective == pytest.approx(second.objective, rel=rel)
    for name in first.problem.controls:
        room = 0.02 * second.plan[name].max()
        np.testing.assert_allclose(first.plan[name], second.plan[name], atol=room)


@pytest.fixture(scope="module")
def reference():
    return solved(SIR)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("collocation", {}),
        ("sweep", {}),
        ("condensed", GALERKIN),
        ("collocation", GALERKIN),
        ("sweep", GALERKIN),
    ],
)
def test_all_agree_on_a_robust_objective(reference, method, changes):
    result = solved(SIR.set(changes), method)
    assert_same(result, reference)
    assert ("galerkin_error" in result.summary["numerics"]) == bool(changes)
    costates = [r.tables["costates"]["costate"] for r in (result, reference)]
    np.testing.assert_allclose(*costates, atol=0.01 * costates[1].abs().max())


@slow
@pytest.mark.parametrize("method", ["collocation", "sweep"])
@pytest.mark.parametrize(
    ("example", "changes"),
    [
        ("influenza", {"controls.u.period": 0.5, "time.step": 0.5}),
        ("covid-testing", {"constraints.cap": None, "controls.testing.period": 10}),
    ],
)
def test_all_agree_on_the_papers_problems(example, changes, method):
    problem = ep.example(example).set(changes | {"solver.points": 2})
    assert_same(solved(problem, method), solved(problem))


@slow
@pytest.mark.parametrize("method", ["condensed", "collocation"])
@pytest.mark.parametrize(
    "changes",
    [
        {"constraints.cap": {"require": "P(I <= 0.15) >= 0.9", "method": "fourth-moment"}},
        {"constraints.cap": "P(peak(I) <= 0.15) >= 0.9", "controls.u.period": 6},
        {"flows.infection": "S -> I: beta * exp(-u) * S * I / (1 + I)"},
    ],
)
def test_galerkin_takes_limits_and_any_rate(changes, method):
    problem = SIR.set(changes | {"controls.u.max": 0.6})
    cubature, galerkin = (
        ep.optimize(problem),
        ep.optimize(problem.set(GALERKIN | {"solver.method": method})),
    )
    assert galerkin.status == "optimal"
    assert galerkin.objective == pytest.approx(cubature.objective, rel=3e-3)


@slow
def test_galerkin_minimises_a_peak():
    problem = SIR.set({"objective.minimize": "mean(peak(I) + cost)", "controls.u.max": 0.6})
    # The two read the peak at different nodes, so their plans differ more than their costs.
    galerkin = solved(problem.set(GALERKIN))
    assert galerkin.objective == pytest.approx(solved(problem).objective, rel=3e-3)


def test_too_low_a_degree_is_caught_by_the_model_itself():
    result = ep.optimize(SIR.set(GALERKIN | {"solver.degree": 0, "objective.minimize": "cost"}))
    assert any("Galerkin system of degree 0 is off by" in text for text in result.warnings)


def test_galerkin_derivatives_match_finite_differences():
    program = formulate(SIR.set(GALERKIN)).program
    program = replace(program, scales=np.ones(1))
    problem, rng = Condensed(program, np.zeros(0, int)), np.random.default_rng(0)
    point, step = rng.uniform(0.2, 0.8, problem.size), 1e-5 * rng.normal(size=problem.size)
    gradient, hessian = problem.jacobian(point)[0], problem.hessian(point, np.ones(1))
    ahead, behind = point + step, point - step
    change = problem.values(ahead) - problem.values(behind)
    assert 2 * gradient @ step == pytest.approx(change[0], rel=1e-6)
    change = problem.jacobian(ahead)[0] - problem.jacobian(behind)[0]
    np.testing.assert_allclose(2 * hessian @ step, change, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(
        Hamiltonian(program, point, np.ones(1)).gradient, gradient, atol=1e-12
    )


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"constraints.cap": "mean(I) <= 0.2"}, "keep constraints"),
        ({"controls.u.max_change": 0.1}, "keep constraints.*max_change"),
        ({"derived.cost": "total(I + u)"}, "linear or concave"),
        ({"derived.cost": "total(I + sqrt(u + 0.1))"}, "linear or concave"),
        ({"objective.minimize": "mean(peak(I) + cost)"}, "peak"),
        ({"objective.minimize": "cvar(cost, 0.9)"}, "cvar"),
    ],
)
def test_the_sweep_says_what_it_cannot_do(changes, reason):
    with pytest.raises(InputError, match=f"sweep cannot.*{reason}.*Remove solver.method"):
        ep.optimize(SIR.set(changes | {"solver.method": "sweep"}))
