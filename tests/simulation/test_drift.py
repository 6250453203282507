"""A drifting parameter follows its process exactly, in every kind of simulation."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.engine import Ensemble, Mesh, System, WeightedSums
from epiplan.model import build_model
from epiplan.policies.assembly import model_with_policy
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan

COUNT = 20_000


def problem(process, time=None, **sections):
    sections = {"compartments": {"H": 0}, "flows": {"admission": "-> H: x"}} | sections
    return ep.Problem(time=time or {"end": 60}, parameters={"x": process}, **sections)


def simulated(model, names, count=COUNT):
    outputs = [model.outputs[name] for name in names]
    simulator = Simulator(model, outputs, resting_plan(model), pilot_samples(model), tolerance=1e-4)
    samples = model.inputs.sample(count, np.random.default_rng(1))
    return simulator(samples), samples


def walk(s, t):
    return np.minimum(s, t) / 9


def exponential(s, t):
    return np.exp(-abs(s - t) / 9)


def gaussian(s, t):
    return np.exp(-((s - t) ** 2) / 162)


@pytest.mark.parametrize("deviation", [None, 1.5])
@pytest.mark.parametrize(
    ("kind", "kernel"),
    [("random-walk", walk), ("exponential", exponential), ("gaussian", gaussian)],
)
def test_the_mean_and_covariance_are_the_processs_whatever_the_terms(kind, kernel, deviation):
    process = {"process": kind, "mean": 0, "std": 1, "correlation_time": 9, "terms": 2}
    if deviation:
        process["deviation"] = deviation
    times = np.array([0, 1, 2, 7, 30, 60])
    values = simulated(build_model(problem(process), {"z": "x"}), ["z"])[0][times, 0]
    mean, covariance = 0 * times, kernel(times[:, None], times)
    if deviation:
        kept = np.ones(6) if kind == "random-walk" else kernel(0, times)
        mean = deviation * kept
        covariance = covariance - np.outer(kernel(0, times), kernel(0, times))
    error = 4 * np.sqrt(np.diag(covariance) / COUNT) + 1e-6
    assert (abs(values.mean(axis=1) - mean) <= error).all()
    assert (abs(np.cov(values) - covariance) <= np.outer(error, error) * COUNT**0.5 / 2.5).all()
    steps = np.var(values[2] - values[1])
    assert steps == pytest.approx(np.diff(np.diff(covariance[1:3, 1:3]).T).item(), rel=0.05)


def test_a_log_process_keeps_its_mean_and_spread():
    process = {"process": "exponential", "mean": 2, "std": 1, "correlation_time": 9, "log": True}
    values = simulated(build_model(problem(process), {"z": "x"}), ["z"])[0]
    assert (values.mean(), values.std()) == pytest.approx((2, 1), rel=0.01)


def test_each_epidemic_steps_by_its_own_correlation_time():
    process = {"process": "exponential", "mean": 0, "std": 1, "correlation_time": "Uniform(8, 40)"}
    model = build_model(problem(process), {"z": "x"})
    values, samples = simulated(model, ["z"])
    kept = np.exp(-1 / samples[model.inputs.names.index("x.correlation_time")])
    shocks = (values[1:, 0] - kept * values[:-1, 0]) / np.sqrt(1 - kept**2)
    assert np.cov(shocks) == pytest.approx(np.eye(60), abs=0.04)


@pytest.mark.parametrize("time", [{"end": 28}, {"end": 364, "step": 7}, {"end": 28, "step": 0.25}])
def test_the_next_four_weeks_depend_on_neither_the_end_nor_the_step(time):
    model = build_model(problem({"process": "random-walk", "mean": 0, "std": 1}, time))
    integrals = simulated(model, ["H"])[0][np.searchsorted(model.grid, [7, 28]), 0]
    assert integrals.var(axis=1) == pytest.approx(np.array([7, 28]) ** 3 / 3, rel=0.04)


@pytest.mark.slow
def test_the_peak_of_a_rough_process_is_that_of_its_steps():
    process = {"process": "exponential", "mean": 100, "std": 10, "correlation_time": 20}
    limit = {"intake": "P(peak(admission) <= 125) >= 0.94"}
    summary = ep.simulate(problem(process, constraints=limit, solver={"samples": COUNT})).summary
    random, kept = np.random.default_rng(0), np.exp(-1 / 20)
    peak = z = random.standard_normal(100_000)
    for _ in range(60):
        z = kept * z + np.sqrt(1 - kept**2) * random.standard_normal(z.size)
        peak = np.maximum(peak, z)
    assert summary["constraints"]["intake"]["risk"] == pytest.approx(np.mean(peak > 2.5), abs=0.007)
    assert summary["audit"]["samples"] == 1
    assert summary["audit"]["error"] < 1e-4


def test_whole_people_and_rules_meet_the_same_paths_as_equations():
    process = {"process": "random-walk", "mean": 20, "std": 0.3}
    time = {"end": 30}
    plain, samples = simulated(build_model(problem(process, time)), ["H"], 4000)
    people = simulated(
        build_model(problem(process, time, dynamics={"stochastic": True})), ["H"], 4000
    )
    assert np.array_equal(people[1], samples)
    scores = (people[0][-1, 0] - plain[-1, 0]) / np.sqrt(plain[-1, 0])  # Poisson, given the path
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.05)

    ruled = problem(
        process,
        time,
        controls={"u": {"min": 0, "max": 1, "period": 7}},
        signals={"beds": {"observes": "H", "every": 3.5, "noise": "poisson"}},
        policy={"u": {"rule": "beds / 1000"}},
    )
    assert simulated(model_with_policy(ruled), ["H"], 4000)[0] == pytest.approx(plain)


def test_a_process_has_its_share_of_the_variance():
    walking = problem({"process": "random-walk", "mean": 0, "std": 1, "terms": 1}, {"end": 20})
    result = ep.simulate(walking.set({"compartments.H": "Normal(100, 6)"}))
    indices = result.sobol_indices("H", at=6)  # the walk's integral then has a variance of 72
    assert list(indices.index) == ["x", "H(0)"]
    for column in ("first", "total"):
        assert list(indices[column]) == pytest.approx([2 / 3, 1 / 3], abs=0.06)


def test_the_epidemic_at_the_mean_inputs_follows_the_mean_path():
    model = build_model(problem({"process": "random-walk", "mean": 2, "std": 1}, {"end": 20}))
    mean = model.inputs.mean[:, None]
    simulator = Simulator(model, [model.outputs["H"]], resting_plan(model), mean)
    assert simulator(mean)[:, 0, 0] == pytest.approx(2 * model.grid)


@pytest.mark.slow
def test_a_feedback_law_takes_its_mean_over_whole_paths():
    result = ep.simulate(
        problem(
            {"process": "random-walk", "mean": 0, "std": 1, "terms": 1},
            {"end": 16},
            controls={"u": {"min": 0, "max": 100}},
            flows={"change": "-> H: (20 - u) * (1 + x^2)"},
            feedback={"u": {"perception": "H", "penalty": 1}},
        )
    )
    times, levels = (np.array(result.plan[name]) for name in ("time", "u"))
    # The mean of x^2 is t.
    assert levels[2] / levels[12] == pytest.approx((1 + times[2]) / (1 + times[12]), rel=0.1)
    assert not result.warnings


def test_derivatives_follow_each_samples_own_path():
    model = build_model(
        problem(
            {"process": "random-walk", "mean": 0.3, "std": 0.05, "log": True, "terms": 1},
            {"end": 20, "step": 5},
            compartments={"H": 1},
            controls={"u": {"min": 0, "max": 1}},
            flows={"growth": "-> H: x * (1 - u) * H"},
        ),
        {"most": "peak(x * H)"},
    )
    system = System.of(model, [model.outputs["most"]], smooth=True).smoothed(np.array([0.01]))
    mesh = Mesh.over(system, model.grid)
    ensemble = Ensemble(system, mesh, model.inputs.sample(5, np.random.default_rng(0)))
    plan, last = np.full((4, 1), 0.7), WeightedSums(*np.array([[4], [0], [0]]), np.ones((1, 5)), 1)
    slopes = ensemble.jacobian(plan, np.arange(4)[:, None], last)[0]
    changes = [
        (ensemble.outputs(plan + step) - ensemble.outputs(plan - step))[-1].sum() / 2e-6
        for step in 1e-6 * np.eye(4)[..., None]
    ]
    assert slopes == pytest.approx(changes, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_a_plan_keeps_its_risk_under_a_random_walk():
    result = ep.optimize(
        problem(
            {"process": "random-walk", "mean": 0.5, "std": 0.015, "log": True},
            {"end": 120},
            compartments={"S": 0.98, "I": 0.02},
            controls={"u": {"min": 0, "max": 0.6, "period": 14, "during": [0, 42]}},
            flows={"infection": "S -> I: x * (1 - u) * S * I", "recovery": "I ->: 0.2 * I"},
            objective={"minimize": "total(u^2)"},
            constraints={"cap": "P(peak(I) <= 0.2) >= 0.95"},
            solver={"samples": COUNT},
        )
    )
    assert result.summary["status"] == "optimal"
    times, u = (np.array(result.plan[name]) for name in ("time", "u"))
    h, sigma, random = 0.25, np.sqrt(np.log(1 + 0.03**2)), np.random.default_rng(0)
    z, healthy, ill = np.zeros(COUNT), np.full(COUNT, 0.98), np.full(COUNT, 0.02)
    peak = ill
    for t in np.arange(0, 120, h):
        before, z = z, z + np.sqrt(h) * random.standard_normal(COUNT)
        b = 0.5 * np.exp(sigma * (before + z) / 2) * (1 - u[np.searchsorted(times, t, "right") - 1])
        s, i = healthy - h / 2 * b * healthy * ill, ill + h / 2 * (b * healthy - 0.2) * ill
        healthy, ill = healthy - h * b * s * i, ill + h * (b * s - 0.2) * i
        peak = np.maximum(peak, ill)
    assert 0.037 < np.mean(peak > 0.2) < 0.053
