"""Peaks that lie between the integrator's steps, against scipy's dense output."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from epiplan import Problem
from epiplan.engine import Ensemble, Mesh, System, refine
from epiplan.engine.ode.mesh import IMPLICIT
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, pilot_samples

PLAN = np.array([[0.1], [0.0], [0.3], [0.1], [0.5], [0.0]])
BETAS = np.array([[0.45, 0.512, 0.58, 0.649]])
KNOTS = ([0, 33, 120], [1, 2, 0.5])
ARGUMENTS = {
    "I": lambda t, x, u: x[1],
    "-(I - 0.1)^2 - S * I": lambda t, x, u: -((x[1] - 0.1) ** 2) - x[0] * x[1],
    "(1 - u) * S * I": lambda t, x, u: (1 - u) * x[0] * x[1],
    "I * wave": lambda t, x, u: x[1] * np.interp(t, *KNOTS),
    "I * (2 + sin(t))": lambda t, x, u: x[1] * (2 + np.sin(t)),
    "I - 0.01 * total(I)": lambda t, x, u: x[1] - 0.01 * x[3],
    "sqrt(W)": lambda t, x, u: np.sqrt(np.abs(x[2])),
    "max(I - 0.05, 0)": lambda t, x, u: np.maximum(x[1] - 0.05, 0),
    "min(I, 0.1)": lambda t, x, u: np.minimum(x[1], 0.1),
    "min(I, 0.2 * S)": lambda t, x, u: np.minimum(x[1], 0.2 * x[0]),
    "1 - abs(S - 0.7)": lambda t, x, u: 1 - np.abs(x[0] - 0.7),
}


def modelled(argument, speed=0.5):
    sections = {
        "time": {"end": 120, "step": 20},
        "parameters": {
            "beta": "Uniform(0.45, 0.65)",
            "wave": {"times": KNOTS[0], "values": KNOTS[1], "between": "linear"},
        },
        "compartments": {"S": 0.999, "I": 0.001, "W": 0},
        "controls": {"u": {"min": 0, "max": 0.7}},
        "flows": {
            "infection": "S -> I: (1 - u) * beta * S * I",
            "recovery": "I ->: 0.2 * I",
            "shedding": f"-> W: {speed} * (1 - u) * I",
            "decay": f"W ->: {speed} * W",
        },
        "derived": {"top": f"peak({argument})"},
    }
    model = build_model(Problem(**sections))
    return model, [model.outputs["top"]]


def paths(beta, speed=0.5):
    def slope(_, x, u):
        new = (1 - u) * beta * x[0] * x[1]
        return [-new, new - 0.2 * x[1], speed * ((1 - u) * x[1] - x[2]), x[1]]

    x = [0.999, 0.001, 0, 0]
    for k, (u,) in enumerate(PLAN):
        span = (20 * k, 20 * k + 20)
        path = solve_ivp(
            slope, span, x, "LSODA", args=(u,), rtol=1e-11, atol=1e-14, dense_output=True
        )
        x = path.y[:, -1]
        yield np.linspace(*span, 2001), path.sol, u


def running_peak(function, beta, speed=0.5):
    tops = []
    for times, path, u in paths(beta, speed):
        values = function(times, path(times), u)
        around = times[np.clip(values.argmax() + np.array([-1, 1]), 0, times.size - 1)]
        found = minimize_scalar(
            lambda d, path=path, u=u, t=around[0]: -function(t + d, path(t + d), u),
            bounds=(0, np.ptp(around)),
            options={"xatol": 1e-10},
        )
        tops.append(max(values.max(), -found.fun))
    return np.maximum.accumulate(tops)


def simulated(argument, speed=0.5):
    model, outputs = modelled(argument, speed)
    simulator = Simulator(model, outputs, PLAN, pilot_samples(model), two_sided=True)
    return simulator, simulator(BETAS)[1::2, 0].T


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_each_samples_peak_is_within_the_tolerance(argument):
    simulator, found = simulated(argument)
    expected = [running_peak(ARGUMENTS[argument], beta) for beta in BETAS[0]]
    np.testing.assert_allclose(found, expected, rtol=3e-6, atol=1e-7)
    assert simulator.mesh.error <= 1e-6 and simulator.mesh.segments < 2500


def test_the_peak_of_a_fast_state_that_jumps_with_the_plan():
    simulator, found = simulated("W", speed=1e5)
    assert simulator.mesh.scheme is IMPLICIT
    expected = [running_peak(lambda t, x, u: x[2], beta, 1e5) for beta in BETAS[0]]
    np.testing.assert_allclose(found, expected, rtol=3e-6)


def test_a_peak_may_read_another():
    found = simulated("(peak(I) - I) * I")[1][:, -1]
    for top, beta in zip(found, BETAS[0], strict=True):
        infected = np.concatenate([path(times)[1] for times, path, _ in paths(beta)])
        expected = ((np.maximum.accumulate(infected) - infected) * infected).max()
        assert top == pytest.approx(expected, rel=5e-6)


@pytest.mark.parametrize(
    "form", ["{}", "max({}, 0)", "max(0, {})", "min({}, 1)", "min(1, {})", "abs({})"]
)
def test_a_peak_that_was_once_undefined_stays_so(form):
    found = simulated(form.format("sqrt(0.25 - I)"))[1][:, -1]
    undefined = [running_peak(ARGUMENTS["I"], beta)[-1] > 0.25 for beta in BETAS[0]]
    assert np.isnan(found).tolist() == undefined and 0 < sum(undefined) < 4


@pytest.mark.parametrize("argument", ["I", "(1 - u) * S * I", "I * wave"])
def test_the_search_sees_between_its_readings(argument):
    model, outputs = modelled(argument)
    system = System.of(model, outputs, smooth=True)
    mesh = refine(system, Mesh.over(system, model.grid, parts=16), BETAS, PLAN, 1e-6)
    expected = [running_peak(ARGUMENTS[argument], beta)[-1] for beta in BETAS[0]]
    np.testing.assert_allclose(Ensemble(system, mesh, BETAS).outputs(PLAN)[-1, 0], expected, 1e-4)
