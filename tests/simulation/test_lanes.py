"""An epidemic is the same among any samples, on any threads, and whatever is recorded of it."""

import numpy as np
import pytest

from epiplan.engine import forget_kernels
from epiplan.model import build_model
from epiplan.policies.assembly import model_with_policy, without_policy
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan
from tests.policies.wards import GIVEN_TIERS, wards

KINDS = pytest.mark.parametrize(
    ("has_rule", "stochastic"), [(False, False), (True, False), (False, True), (True, True)]
)


def simulator(has_rule, stochastic, **options):
    problem = wards(GIVEN_TIERS, **{"dynamics.stochastic": stochastic})
    model = model_with_policy(problem) if has_rule else build_model(without_policy(problem))
    outputs, samples = list(model.outputs.values()), pilot_samples(model)[:, :203]
    found = Simulator(model, outputs, resting_plan(model), samples, tolerance=1e-4, **options)
    return found, samples


@KINDS
def test_paths_depend_on_neither_the_count_nor_the_threads(monkeypatch, has_rule, stochastic):
    monkeypatch.setenv("EPIPLAN_THREADS", "1")
    run, samples = simulator(has_rule, stochastic)
    expected = run(samples)
    monkeypatch.setenv("EPIPLAN_THREADS", "2")
    for count in (1, 7, 9, 17, 203):
        np.testing.assert_array_equal(run(samples[:, :count]), expected[..., :count])


@KINDS
@pytest.mark.parametrize("two_sided", [False, True])
def test_chosen_endpoints_are_rows_of_all_of_them(has_rule, stochastic, two_sided):
    run, samples = simulator(has_rule, stochastic, two_sided=two_sided)
    expected = run(samples[:, :21])
    only = np.array([0, 3, 14, 15, len(expected) - 1])
    run, _ = simulator(has_rule, stochastic, two_sided=two_sided, only=only)
    np.testing.assert_array_equal(run(samples[:, :21]), expected[only])


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_a_rule_takes_the_same_course_on_a_generic_processor(monkeypatch, stochastic):
    run, samples = simulator(True, stochastic)
    expected = run(samples)
    monkeypatch.setenv("EPIPLAN_CPU", "generic")
    forget_kernels()
    try:
        np.testing.assert_allclose(simulator(True, stochastic)[0](samples), expected, rtol=1e-9)
    finally:
        forget_kernels()
