import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.engine import System
from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.simulation.galerkin.projection import Projection
from epiplan.simulation.galerkin.propagation import Galerkin
from epiplan.uncertainty import Basis

INCIDENCE = {
    "beta * S * I": lambda beta, s, i: beta * s * i,
    "beta * S * I / (1 + 3 * I)": lambda beta, s, i: beta * s * i / (1 + 3 * i),
}


def sir(incidence="beta * S * I", **solver):
    return ep.Problem(
        time={"end": 30, "step": 5},
        parameters={"beta": "Uniform(0.4, 0.6)", "days": "Uniform(4, 6)"},
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"min": 0, "max": 1}},
        flows={"infection": f"S -> I: (1 - u) * ({incidence})", "recovery": "I ->: I / days"},
        derived={"highest": "peak(I)"},
        solver=solver,
    )


def moments_of(result, variable):
    table = result.trajectories
    return table[table["variable"] == variable][["mean", "std"]].to_numpy()


def scipy_paths(incidence, beta, days):
    def rate(_, state):
        s, i = state.reshape(2, -1)
        new = INCIDENCE[incidence](beta, s, i)
        return np.concatenate([-new, new - i / days])

    start = np.repeat([0.99, 0.01], beta.size)
    found = solve_ivp(rate, (0, 30), start, t_eval=np.arange(0, 31, 5), rtol=1e-9, atol=1e-12)
    return found.y[beta.size :]


@pytest.mark.slow
@pytest.mark.parametrize("incidence", INCIDENCE)
def test_galerkin_converges_to_monte_carlo_and_cubature(incidence):
    rng, count = np.random.default_rng(1), 20_000
    paths = scipy_paths(incidence, rng.uniform(0.4, 0.6, count), rng.uniform(4, 6, count))
    sampled = np.column_stack([paths.mean(axis=0), paths.std(axis=0)])
    noise = 4 * sampled[:, 1:] / np.sqrt(count) + 1e-12
    cubature = moments_of(ep.simulate(sir(incidence, points=8)), "I")
    assert (np.abs(cubature - sampled) <= noise).all()

    errors = []
    for degree in (1, 2, 4):
        result = ep.simulate(sir(incidence, propagation="galerkin", degree=degree))
        errors.append(np.abs(moments_of(result, "I") - cubature).max())
        warned = any("Galerkin" in warning for warning in result.warnings)
        assert warned == (result.summary["numerics"]["galerkin_error"] > 1e-3)
        assert warned or degree > 1
    assert errors[0] > 3 * errors[1] > 30 * errors[2] > 0
    assert (np.abs(moments_of(result, "I") - sampled) <= noise).all()


def test_peaks_and_sobol_indices_come_from_the_coefficients():
    galerkin, cubature = ep.simulate(sir(propagation="galerkin", degree=4)), ep.simulate(sir())
    np.testing.assert_allclose(*(moments_of(r, "highest") for r in (galerkin, cubature)), atol=3e-4)
    np.testing.assert_allclose(galerkin.sobol["total"], cubature.sobol["total"], atol=5e-3)
    linear = ep.simulate(sir(propagation="galerkin", degree=1)).sobol.dropna()
    np.testing.assert_allclose(linear["first"], linear["total"])


@pytest.mark.parametrize(
    "incidence",
    [
        "beta * S * I",
        "(S - beta * I)^2 / days - 3 * t",
        "exp(beta) * S * (I + 2) / (days + 1) + sqrt(days)",
        "S * I^2 + u * beta * S",
        "-(S * I / (4 + u * beta)) + I / (5 + S)",
    ],
)
def test_the_lifted_rate_is_the_projection_of_the_rate(incidence):
    model = build_model(sir(incidence))
    system = System.of(model, [model.outputs["S"]])
    lifted = Galerkin.of(system, model.inputs, 2, derivatives=False).system
    projection = Projection.of(Basis(model.inputs, 2), exactness=30)
    coefficients = np.random.default_rng(2).uniform(-0.2, 0.2, (2, 6))

    def rate(system, states, inputs):
        symbols = [system.states, system.inputs, system.controls, system.time, system.constants]
        function = ca.Function("rate", symbols, [system.rate])
        return function(states, inputs, 0.3, 0.7, system.constant_values).full()

    exact = projection.coefficients(
        rate(system, projection.values(coefficients), projection.rule.nodes)
    )
    found = rate(lifted, coefficients.ravel(), [])
    np.testing.assert_allclose(found.ravel(), exact.ravel(), atol=1e-5)


def test_joint_draws_keep_their_correlation():
    rng = np.random.default_rng(3)
    a = rng.uniform(0.1, 0.3, 400)
    b = 2 * a + rng.uniform(0, 0.1, 400)
    problem = ep.Problem(
        time={"end": 2},
        draws={"file": pd.DataFrame({"a": a, "b": b})},
        compartments={"x": "b"},
        flows={"decay": "x ->: a * x"},
        solver={"propagation": "galerkin"},
    )
    exact = b * np.exp(-2 * a)
    assert moments_of(ep.simulate(problem), "x")[-1] == pytest.approx(
        [exact.mean(), exact.std()], rel=1e-4
    )


@pytest.mark.parametrize("verb", [pytest.param(ep.simulate, marks=pytest.mark.slow), ep.optimize])
def test_too_large_a_system_is_refused_with_advice(verb):
    problem = ep.example("covid-testing").set(
        {"solver.propagation": "galerkin", "solver.degree": 12}
    )
    with pytest.raises(InputError, match=r"too large to compile.*cubature"):
        verb(problem)
