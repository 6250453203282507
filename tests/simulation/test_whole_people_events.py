"""[events] in a model of whole people, and the error that its leaps add to a risk."""

import casadi as ca
import numpy as np
import pytest
from scipy import special, stats

import epiplan as ep
from epiplan.engine import Pointwise
from epiplan.engine.stochastic.variates import binomial
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, pilot_samples, resting_plan

COUNT = 20_000


def paths(events, texts, **sections):
    sections = {
        "time": {"end": 10},
        "compartments": {"S": 10, "V": 0, "W": 0, "I": 3},
        "flows": {"recovery": "I ->: 0.1 * I"},
        "dynamics": {"stochastic": True},
        "events": events,
    } | sections
    model = build_model(ep.Problem(**sections), {f"y{k}": text for k, text in enumerate(texts)})
    outputs = [model.outputs[f"y{k}"] for k in range(len(texts))]
    simulator = Simulator(model, outputs, resting_plan(model), pilot_samples(model))
    samples = model.inputs.sample(COUNT, np.random.default_rng(0))
    values = simulator(samples)
    assert np.array_equal(simulator(samples[:, 5:9]), values[..., 5:9])
    return values.transpose(1, 0, 2)


def assert_follows(counts, law):
    values = np.arange(counts.max() + 1)
    assert np.array_equal(counts, counts.round())
    assert np.mean(counts[:, None] <= values, axis=0) == pytest.approx(law.cdf(values), abs=0.012)


@pytest.mark.parametrize("trials", [0, 1, 7, 21, 40, 1000, 10**6])
@pytest.mark.parametrize("chance", [0, 0.003, 0.011, 0.3, 0.5, 0.98, 1])
def test_binomial_counts_have_their_distribution(trials, chance):
    levels, x = (np.arange(4000) + 0.5) / 4000, ca.SX.sym("x", 4)
    known = np.array(np.broadcast_arrays(trials, chance, levels, special.ndtri(levels)))
    counts = np.sort(Pointwise(x, ca.SX(0, 1), binomial(*x.elements()))(known, np.empty(0))[0])
    values = np.unique(counts)
    found = np.searchsorted(counts, values, side="right") / 4000
    assert found == pytest.approx(stats.binom.cdf(values, trials, chance), abs=6e-4)


@pytest.mark.parametrize("at", [0, 4])
def test_shares_of_one_source_are_multinomial_and_are_counted(at):
    campaign = {"at": at, "move": ["S -> V: 0.25 * S", "S -> W: S / 2"]}
    s, v, w, cost = paths({"campaign": campaign}, ["S", "V", "W", "total(2 * campaign)"])
    assert (s[:at] == 10).all()
    assert_follows(v[at], stats.binom(10, 0.25))
    assert_follows(w[at], stats.binom(10, 0.5))
    assert_follows(s[-1], stats.binom(10, 0.25))
    assert np.array_equal(cost, 2 * (v + w))


def test_a_repeated_share_combines_with_the_flows():
    (ill,) = paths({"testing": {"at": 2, "every": 3, "move": "I ->: 0.2 * I"}}, ["I"])
    assert_follows(ill[9], stats.binom(3, np.exp(-0.9) * 0.8**3))


def test_a_number_is_moved_exactly_or_rounded_at_random_and_never_overdraws():
    events = {
        "doses": {"at": [1, 2, 3], "move": "S -> V: min(4, S)"},
        "arrivals": {"at": 5, "move": "-> W: 2.3"},
        "too_many": {"at": 6, "move": "W ->: 50"},
    }
    v, w, most = paths(events, ["V", "W", "peak(W)"])
    assert (v[:4].T == [0, 4, 8, 10]).all()
    assert_follows(w[5] - 2, stats.bernoulli(0.3))
    assert not w[6].any()
    assert np.array_equal(most[-1], w[5])


def test_an_event_reads_each_epidemics_own_drifting_parameter():
    parameters = {"x": {"process": "random-walk", "mean": 100, "std": 5, "terms": 1}}
    w, x = paths({"arrivals": {"at": 4, "move": "-> W: x"}}, ["W", "x"], parameters=parameters)
    assert np.abs(w[4] - x[4]).max() < 1.001


def test_an_event_takes_from_each_group_and_each_stage_of_a_wait():
    old, taken = paths(
        {"testing": {"at": 3, "move": "I -> V: share * I"}},
        ['V["old"]', 'total(testing["old"])'],
        groups={"names": ["young", "old"]},
        parameters={"share": [0.1, 0.5]},
        compartments={"I": [5, 8], "V": 0},
        flows={"recovery": "I ->: after Gamma(shape=3, scale=2)"},
    )
    assert_follows(old[-1], stats.binom(8, 0.5 * stats.gamma(3, scale=2).sf(3)))
    assert np.array_equal(old, taken)


@pytest.mark.parametrize("leap", [pytest.param(0, marks=pytest.mark.slow), 0.2])
def test_a_risks_interval_covers_the_error_of_leaps(leap):
    people = 400
    bound = stats.binom.ppf(0.95, people, np.exp(-1))
    result = ep.simulate(
        ep.Problem(
            time={"end": 1},
            dynamics={"stochastic": True, "leap": leap},
            compartments={"I": people},
            flows={"recovery": "I ->: I"},
            constraints={"left": f"P(final(I) <= {bound}) >= 0.9"},
        )
    )
    found = result.summary["constraints"]["left"]
    low, high = found["risk_interval"]
    assert low < stats.binom.sf(bound, people, np.exp(-1)) < high
    assert (found["risk_numerical_error"] > 0) == (leap > 0)
