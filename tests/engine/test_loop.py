from dataclasses import replace

import numpy as np
import pytest

import epiplan as ep
from epiplan.engine import Mesh
from epiplan.engine.ode.mesh import EXPLICIT, IMPLICIT
from epiplan.policies.assembly import model_with_policy
from epiplan.simulation.closed_loop import ClosedLoop


def smooth_loop(scheme, count):
    formula = "0.04 * log(1 + admitted) + 0.2 * previous(distancing) * exp(-t / 50)"
    rule = {"rule": formula, "baseline": [0.1] * 10}
    problem = ep.example("hospital-alerts").set({"time.end": 70, "policy.distancing": rule})
    model = model_with_policy(problem)
    outputs = [statistic.argument for statistic in model.statistics]
    closed = ClosedLoop(model, outputs, np.zeros((model.grid.size - 1, 1)), smooth=True)
    closed.system = closed.system.smoothed(np.array([3.0]))
    mesh = replace(Mesh.over(closed.system, model.grid, parts=3), scheme=scheme)
    rng = np.random.default_rng(0)
    loop, samples = closed.loop(mesh), model.inputs.sample(count, rng)
    return (
        loop,
        samples,
        closed.numbers,
        rng.normal(size=loop.outputs(samples, closed.numbers).shape),
    )


@pytest.mark.parametrize("scheme", [EXPLICIT, IMPLICIT], ids=["wide", "narrow"])
def test_a_closed_loop_s_slopes_agree_with_finite_differences(scheme):
    loop, samples, numbers, seeds = smooth_loop(scheme, 21)
    expected = [
        (seeds * (loop.outputs(samples, numbers + h) - loop.outputs(samples, numbers - h))).sum()
        for h in 1e-6 * np.eye(numbers.size)
    ]
    found = loop.slopes(samples, numbers, seeds)
    assert np.count_nonzero(found) >= 3
    np.testing.assert_allclose(found, np.array(expected) / 2e-6, rtol=1e-5)


def test_a_closed_loop_s_slopes_are_the_same_on_any_number_of_threads(monkeypatch):
    loop, samples, numbers, seeds = smooth_loop(EXPLICIT, 5001)
    found = []
    for threads in "133":
        monkeypatch.setenv("EPIPLAN_THREADS", threads)
        found.append(loop.slopes(samples, numbers, seeds).tolist())
    assert found[0] == found[1] == found[2]
