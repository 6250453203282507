"""Simulating only the samples that can reach a tail must give what simulating them all does."""

import numpy as np
import pytest

from epiplan.planning.formulation.reference import ReferenceSample
from epiplan.planning.newton.formulate import formulate
from epiplan.simulation.simulator import Simulator
from tests.models import uncertain_sir

LIMITS = {
    "peak": {"a": "P(peak(I) <= 0.1) >= 0.95"},
    "at every time": {"a": "P(I <= 0.1) >= 0.98"},
    "lower tail": {"a": "quantile(final(S), 0.05) >= 0.3"},
    "tail mean": {"a": "cvar(peak(I), 0.95) <= 0.1"},
    "next to the worst": {"a": "quantile(peak(I), 0.9999999) <= 0.1"},
    "two limits": {"a": "P(peak(I) <= 0.1) >= 0.98", "b": "P(final(R) <= 0.6) >= 0.99"},
}


@pytest.fixture
def simulated(monkeypatch):
    counts, chunks = [], Simulator.chunks

    def counting(self, samples):
        counts.append(samples.shape[1])
        return chunks(self, samples)

    monkeypatch.setattr(Simulator, "chunks", counting)
    return counts


def ranked(limits, level):
    search = formulate(uncertain_sir(constraints=limits))
    program, reference = (
        search.program,
        ReferenceSample.of(search.program, search.accuracy, search.terms),
    )
    values = np.full(program.variables.count, level)
    return program, reference, reference.after(reference.tails(program, values)), values


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
def test_a_near_plan_needs_few_samples_for_the_same_values(limits, simulated):
    program, whole, screened, values = ranked(limits, 0.25)
    values += np.random.default_rng(0).uniform(-0.02, 0.02, values.size)
    found = screened.tails(program, values)
    assert sum(simulated[1:]) < simulated[0] / 2
    for index, exact in whole.tails(program, values).items():
        assert exact.values.max() != screened.earlier[index].values.max()
        binding = exact.values >= min(exact.values.max(), 0)
        for name, tolerance in (("values", 1e-5), ("accuracy", 1e-2)):
            ours, theirs = (getattr(x, name)[binding] for x in (found[index], exact))
            np.testing.assert_allclose(ours, theirs, rtol=tolerance)
        assert (found[index].values <= exact.values + 1e-5 * np.abs(exact.values).max()).all()


def test_a_plan_that_reorders_the_samples_takes_them_all_again(simulated):
    # With no action the fastest epidemics are long over by the end; held back, they are the worst.
    program, whole, screened, values = ranked({"a": "quantile(final(I), 0.95) <= 0.1"}, 0.0)
    (found,), (exact,) = (x.tails(program, values + 1).values() for x in (screened, whole))
    assert simulated[1] < simulated[2] == simulated[0]
    np.testing.assert_array_equal(found.values, exact.values)
    np.testing.assert_array_equal(found.ranks, exact.ranks)


@pytest.mark.parametrize("limit", ["cvar(peak(I), 0.05) <= 0.1", "P(peak(I) <= 0.1) * 2 >= 1.9"])
def test_a_statistic_of_every_sample_takes_them_all(limit, simulated):
    program, _, screened, values = ranked({"a": limit}, 0.25)
    screened.tails(program, values)
    assert simulated[1:] == simulated[:1]
