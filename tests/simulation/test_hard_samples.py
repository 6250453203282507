"""What defeats long steps is integrated rightly, or refused for a true reason."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan


def sir(beta, treatment="0", end=100, **sections):
    return ep.Problem(
        time={"end": end},
        parameters={"beta": beta},
        compartments={"S": 0.999, "I": 0.001, "R": 0},
        flows={"infection": "S -> I: beta * S * I", "exit": f"I -> R: 0.2 * I + {treatment}"},
        **sections,
    )


def simulator(problem, pilots=None):
    model = build_model(problem)
    pilots = pilot_samples(model) if pilots is None else pilots
    return Simulator(model, [model.outputs[name] for name in "SIR"], resting_plan(model), pilots)


def by_scipy(beta, treatment=lambda i: 0, end=100):
    def slope(_, x):
        new, out = beta * x[0] * x[1], 0.2 * x[1] + treatment(x[1])
        return [-new, new - out, out]

    times = np.arange(end + 1)
    return solve_ivp(slope, (0, end), [0.999, 0.001, 0], "LSODA", times, rtol=1e-10, atol=1e-17).y.T


@pytest.mark.parametrize(("capacity", "half", "end"), [(0.05, 1e-8, 100), (4e-4, 1e-8, 8)])
def test_saturating_treatment_stops_when_nobody_is_left(capacity, half, end):
    problem = sir("Uniform(0.3, 0.4)", f"{capacity} * I / (I + {half})", end)
    betas = [0.31, 0.377]
    found = simulator(problem)(np.array([betas]))
    for k, beta in enumerate(betas):
        expected = by_scipy(beta, lambda i: capacity * i / (abs(i) + half), end)
        np.testing.assert_allclose(found[..., k], expected, rtol=1e-4, atol=2e-8)


def test_an_integration_that_misses_its_tolerance_says_so():
    (warning,) = [
        w for w in ep.simulate(sir(0.6, "0.05 * tanh(I / 1e-9)")).warnings if "steps" in w
    ]
    assert "only accurate" in warning


def test_a_bounded_model_that_no_step_integrates_is_called_stiff():
    with pytest.raises(ep.InputError, match=r"too stiff.*beta = 1e\+20") as caught:
        simulator(sir("Uniform(0.3, 0.4)"), np.array([[0.3, 0.4, 1e7, 1e20]]))
    assert "without bound" not in str(caught.value)


def test_samples_far_beyond_the_pilots_get_shorter_steps():
    betas = [0.3, 2.0, 9.0, 400.0]
    simulate = simulator(sir("LogNormal(median=0.3, sigma=0.1)"))
    for found in (simulate(np.array([betas])), simulate.halved()(np.array([betas]))):
        for k, beta in enumerate(betas):
            np.testing.assert_allclose(found[..., k], by_scipy(beta), rtol=1e-5, atol=1e-7)


def test_an_undefined_sample_does_not_keep_a_hard_one_from_being_redone():
    problem = sir("Uniform(0.3, 0.4)", "0.01 * sqrt(beta) * I")
    found = simulator(problem)(np.array([[-1.0, 50.0]]))
    assert np.isnan(found[-1, 1, 0])
    expected = by_scipy(50, lambda i: 0.01 * 50**0.5 * i)
    np.testing.assert_allclose(found[..., 1], expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("sigma", [0.3, 1.0])
def test_far_nodes_leave_no_blanks(sigma):
    problem = sir(f"LogNormal(median=0.3, sigma={sigma})", derived={"over": "max(I - 0.1, 0)"})
    result = ep.simulate(problem)
    assert np.isfinite(result.tables["trajectories"]["mean"]).all()
    assert not any("finite" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("derived", "said", "unsaid"),
    [("sqrt(I - 0.01)", "root", "division"), ("I / R", "division", "root")],
)
def test_a_blank_output_is_blamed_on_what_it_contains(derived, said, unsaid):
    (warning,) = ep.simulate(sir(0.4, derived={"odd": derived})).warnings
    assert said in warning and unsaid not in warning


@pytest.mark.parametrize(
    ("treatment", "said"),
    [
        ("-5000 * I^2", "grows without bound"),
        pytest.param("-20 * I", "grows without bound", marks=pytest.mark.slow),
        ("0.001 * sqrt(0.01 - I)", "root or logarithm"),
        ("1e-5 / I", "division by zero"),
    ],
)
def test_a_refusal_gives_the_true_reason(treatment, said):
    with pytest.raises(ep.InputError, match=said) as caught:
        simulator(sir(0.6, treatment))
    assert ("without bound" in str(caught.value)) == ("without bound" in said)
