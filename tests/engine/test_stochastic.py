"""The jump kernel against exact distributions."""

import numpy as np
import pytest
from scipy import stats

import epiplan as ep
from epiplan.engine import Mesh, Stepper, System, refine
from epiplan.model import build_model


def problem(compartments, flows, end=1.0, step=None, leap=0.02, **sections):
    return ep.Problem(
        time={"end": end, "step": step or end},
        dynamics={"stochastic": True, "leap": leap},
        compartments=compartments,
        flows=flows,
        **sections,
    )


def sir(people=100, infected=1, **sections):
    flows = {"infection": f"S -> I: 2 * S * I / {people}", "recovery": "I -> R: I"}
    derived = {"cases": "total(infection)", "days": "total(I)", "top": "peak(I)"}
    start = {"S": people - infected, "I": infected, "R": 0}
    return problem(start, flows, end=100, step=5, derived=derived, **sections)


def prepared(given, count):
    model = build_model(given)
    system = System.of(model, list(model.outputs.values()))
    inputs = model.inputs.sample(count, np.random.default_rng(0))
    plan = np.zeros((model.grid.size - 1, len(model.controls)))
    stepper = Stepper(system, refine(system, Mesh.over(system, model.grid), inputs, plan, 1e-4))
    return model, stepper, inputs, np.zeros((len(model.controls), 1))


def paths(given, count):
    model, stepper, inputs, controls = prepared(given, count)
    _, outputs = stepper.advance(stepper.initial(inputs), inputs, controls, 0, model.grid.size - 1)
    return dict(zip(model.outputs, outputs.transpose(1, 0, 2), strict=True))


def assert_follows(counts, law, room=0.0):
    """Kolmogorov's distance, at a false alarm in a thousand."""
    levels = np.arange(counts.min() - 1, counts.max() + 1)
    found = np.searchsorted(np.sort(counts), levels, side="right") / counts.size
    assert np.abs(found - law.cdf(levels)).max() < 1.95 / np.sqrt(counts.size) + room


def test_final_sizes_are_those_of_the_jump_chain():
    found, count = paths(sir(), 200_000), 200_000
    size = found["R"][-1]
    assert size.mean() == pytest.approx(38.3432, abs=3.5 * size.std() / count**0.5)
    assert (size == 1).mean() == pytest.approx(0.335570, abs=0.004)
    assert (size <= 20).mean() == pytest.approx(0.519895, abs=0.004)
    # A total of a flow counts its events, and each case is ill for one unit of time on average.
    np.testing.assert_array_equal(found["cases"], 99 - found["S"])
    assert found["days"][-1].mean() == pytest.approx(38.3432, abs=0.3)
    assert (found["top"] >= found["I"]).all()
    assert (found["top"][-1] == 1).mean() == pytest.approx(0.335570, abs=0.004)


@pytest.mark.parametrize("people", [7, 2000, 10**7])
def test_survivors_are_binomial_exactly_and_by_leaps(people):
    left = paths(problem({"A": people, "B": 0}, {"leaving": "A -> B: A"}), 20_000)["A"][-1]
    mean, std = stats.binom(people, np.exp(-1)).mean(), stats.binom(people, np.exp(-1)).std()
    assert left.mean() == pytest.approx(mean, rel=1e-4, abs=0.025 * std)
    assert left.std() == pytest.approx(std, rel=0.025)
    assert (left == np.rint(left)).all()


@pytest.mark.parametrize(("rate", "small"), [(3, 0), (11, 4), (40, 9.5), (1e6, 0.1)])
def test_arrivals_are_poisson(rate, small):
    given = problem({"A": 0, "B": 0}, {"many": f"-> A: {rate}", "few": f"-> B: {small}"})
    found = paths(given, 400_000)
    assert_follows(found["A"][-1], stats.poisson(rate))
    assert_follows(found["B"][-1], stats.poisson(small))


def test_a_rate_that_changes_with_time_is_followed():
    given = problem({"A": 0}, {"arrival": "-> A: 20 * exp(-(t - 3)^2 * 16)"}, end=10)
    assert_follows(paths(given, 20_000)["A"][-1], stats.poisson(5 * np.sqrt(np.pi)))


@pytest.mark.parametrize("people", [30, 30_000])
def test_a_fixed_rate_never_takes_more_than_there_are(people):
    given = problem({"S": people, "V": 0}, {"doses": f"S -> V: {people}"}, end=4, step=0.25)
    found = paths(given, 500)
    assert found["S"].min() == 0 == found["S"][-1].max()
    assert (found["S"] + found["V"] == people).all()


def test_leaps_give_the_peaks_and_sizes_that_exact_events_do():
    leaping, exact = (paths(sir(6000, 60, leap=leap), 4000) for leap in (0.02, 0))
    for name in ("top", "cases", "days"):
        a, b = leaping[name][-1], exact[name][-1]
        assert not np.array_equal(a, b)
        assert a.mean() == pytest.approx(b.mean(), abs=0.07 * b.std())
        assert a.std() == pytest.approx(b.std(), rel=0.05)
    assert (leaping["top"] == np.rint(leaping["top"])).all()


def test_a_sample_is_one_epidemic_whatever_the_threads_spans_and_neighbours(monkeypatch):
    _, stepper, inputs, controls = prepared(sir(3000, 3), 3000)
    start = stepper.initial(inputs)

    def whole(threads, seed=None):
        monkeypatch.setenv("EPIPLAN_THREADS", str(threads))
        return stepper.advance(start, inputs, controls, 0, 20, seed)[0]

    np.testing.assert_array_equal(whole(1), whole(3))
    np.testing.assert_array_equal(whole(1, seed=4), whole(3, seed=4))
    middle, _ = stepper.advance(start[:, 3:14], inputs[:, 3:14], controls, 0, 2)
    last, _ = stepper.advance(middle, inputs[:, 3:14], controls, 2, 20)
    np.testing.assert_allclose(last, whole(1)[:, 3:14], rtol=1e-12)
    copies, _ = stepper.advance(start[:, :64], inputs[:, :1], controls, 0, 20, seed=1)
    assert np.unique(copies[0]).size > 20


def test_a_flow_that_reads_another_is_an_event_of_its_own():
    flows = {"first": "-> A: 5", "second": "-> B: first / 2"}
    found = paths(problem({"A": 0, "B": 0}, flows, derived={"cost": "total(3 * second)"}), 20_000)
    assert_follows(found["B"][-1], stats.poisson(2.5))
    assert abs(np.corrcoef(found["A"][-1], found["B"][-1])[0, 1]) < 0.03
    np.testing.assert_array_equal(found["cost"], 3 * found["B"])


def test_a_rate_that_is_no_number_spoils_the_path_unless_its_source_is_empty():
    flows = {"leaving": "A -> B: A / A", "odd": "-> C: sqrt(2 - B)"}
    assert np.isnan(paths(problem({"A": 3, "B": 0, "C": 0}, flows, end=99), 8)["C"][-1]).all()
    assert (paths(problem({"A": 2, "B": 0, "C": 0}, flows, end=99), 8)["B"][-1] == 2).all()
