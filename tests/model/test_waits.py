"""Waiting times against survival curves, hand-written chains and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import epiplan as ep
from epiplan.errors import InputError
from epiplan.model import build_model, phase_type
from epiplan.simulation.simulator import Simulator, resting_plan


def waiting(wait, **changes):
    flows = {"onset": f"E -> I: after {wait}"}
    problem = ep.Problem(time={"end": 30}, compartments={"E": 1, "I": 0, "D": 0})
    return problem.set({"flows": flows, **changes})


def paths(problem, *names, samples=()):
    """Shaped (names, times, samples)."""
    model = build_model(problem)
    samples = np.array([samples]) if samples else np.empty((0, 1))
    outputs = [model.outputs[name] for name in names]
    return Simulator(model, outputs, resting_plan(model), samples)(samples).swapaxes(0, 1)


def gamma(mean, std):
    return stats.gamma((mean / std) ** 2, scale=std**2 / mean)


DAYS = np.arange(31.0)


def test_a_gamma_of_any_shape_keeps_its_curve_and_two_moments():
    times = np.linspace(0, 8, 200)
    for shape in np.random.default_rng(0).uniform(1, [2] * 10 + [8] * 10):
        chain = phase_type.gamma_chain(shape, phase_type.gamma_stages(shape, shape))
        wanted = stats.gamma(shape, scale=1 / shape)
        assert np.abs(chain.survival(times) - wanted.sf(times)).max() < 0.006
        reached, stays = np.cumprod([1, *chain.onward[:-1]]), 1 / np.array(chain.rates)
        assert reached @ stays == pytest.approx(1)
        assert 2 * (reached * stays) @ stays.cumsum() == pytest.approx(1 + 1 / shape)


@pytest.mark.parametrize(
    ("wait", "law", "error"),
    [
        ("Gamma(mean=5.2, std=2.6)", gamma(5.2, 2.6), 1e-5),
        ("Gamma(shape=2.4, rate=0.5)", stats.gamma(2.4, scale=2), 0.01),
        ("Gamma(mean=4, shape=0.5)", stats.gamma(0.5, scale=8), 0.01),
        ("LogNormal(mu=1.6, sigma=0.6)", stats.lognorm(0.6, scale=np.exp(1.6)), 0.01),
    ],
)
def test_those_still_waiting_follow_the_survival_curve(wait, law, error):
    (found,) = paths(waiting(wait), "E")
    assert np.abs(found[:, 0] - law.sf(DAYS)).max() < error


@pytest.mark.slow
def test_the_stated_error_of_a_poor_fit_is_true():
    problem = waiting("Uniform(2, 8)", **{"time.step": 0.1})
    (warning,) = build_model(problem).warnings
    found = paths(problem, "E")[0, :, 0] - stats.uniform(2, 6).sf(np.linspace(0, 30, 301))
    assert float(warning.split("within ")[1].split()[0]) == pytest.approx(
        abs(found).max(), abs=0.01
    )


def test_a_fixed_delay_says_how_it_is_spread():
    assert "std of 20%" in build_model(waiting("10")).warnings[0]
    np.testing.assert_allclose(paths(waiting("10"), "E")[0, :, 0], gamma(10, 2).sf(DAYS), atol=1e-5)


def test_an_uncertain_mean_changes_the_shape_too():
    problem = waiting("Gamma(mean=m, std=2.6)", **{"parameters.m": "Uniform(2.7, 8)"})
    means = (2.8, 3.2, 3.7, 5.2, 7.9)
    wanted = np.transpose([gamma(mean, 2.6).sf(DAYS) for mean in means])
    assert np.abs(paths(problem, "E", samples=means)[0] - wanted).max() < 0.006
    assert not build_model(problem).warnings
    wide = problem.set(m="Uniform(1, 8)")
    assert "survival curve is within 0." in build_model(wide).warnings[0]


@pytest.mark.parametrize("death", ["0.1 * E", "0.1 * E * (E + I + D)"])
def test_other_flows_take_from_every_stage(death):
    problem = waiting("Gamma(mean=6, shape=3)", **{"flows.death": f"E -> D: {death}"})
    left, ill = paths(problem, "E", "I")[..., 0]
    np.testing.assert_allclose(left, gamma(6, 12**0.5).sf(DAYS) * np.exp(-DAYS / 10), atol=1e-6)
    assert ill[-1] == pytest.approx(1.2**-3, abs=1e-4)  # the Laplace transform


def test_a_wait_may_end_in_a_split():
    flows = {
        "flows.onset": "E -> I: 1 - p after Gamma(mean=6, shape=3)",
        "flows.death": "E -> D: p * after Gamma(mean=6, shape=3)",
    }
    problem = waiting("1", **flows, **{"parameters.p": 0.2, "derived.dead": "total(death)"})
    ended = stats.gamma(3, scale=2).cdf(DAYS)
    found = paths(problem, "I", "D", "dead")[..., 0]
    np.testing.assert_allclose(found, np.outer([0.8, 0.2, 0.2], ended), atol=1e-6)


def test_of_two_waits_the_first_to_end_decides():
    death = {"flows.death": "E -> D: after Gamma(mean=10, shape=2)"}
    first, second = stats.gamma(3, scale=2), stats.gamma(2, scale=5)
    left, dead = paths(waiting("Gamma(mean=6, shape=3)", **death), "E", "D")[..., 0]
    np.testing.assert_allclose(left, first.sf(DAYS) * second.sf(DAYS), atol=1e-6)
    wanted = integrate.quad(lambda t: second.pdf(t) * first.sf(t), 0, 30)[0]
    assert dead[-1] == pytest.approx(wanted, abs=1e-6)


def test_groups_have_their_own_waits_and_travellers_keep_their_stage():
    groups = {"groups": {"age": ["young", "old"], "region": ["a", "b", "c"]}}
    travel = {
        "flows.travel": "E['a'] -> E['b']: 0.3 * E['a']",
        "derived.by_age": "sum(E, 'region')",
    }
    problem = waiting("Gamma(mean=[4, 8], std=3)", **groups, **travel)
    young, old = paths(problem, "by_age[young]", "by_age[old]")[..., 0] / 3
    assert np.abs([young - gamma(4, 3).sf(DAYS), old - gamma(8, 3).sf(DAYS)]).max() < 0.006


def seir(**changes):
    problem = ep.Problem(
        time={"end": 120, "step": 2},
        parameters={"beta": 0.5},
        compartments={"S": 0.999, "E": 0.001, "I": 0, "R": 0},
        controls={"u": {"min": 0, "max": 0.7, "period": 20}},
        flows={
            "infection": "S -> E: beta * (1 - u) * S * I",
            "onset": "E -> I: after Gamma(mean=4, shape=2)",
            "recovery": "I -> R: after Gamma(mean=5, shape=2)",
        },
        objective={"minimize": "total(u^2)"},
        constraints={"beds": "I <= 0.06"},
    )
    return problem.set(changes)


def test_the_plan_is_that_of_a_hand_written_chain():
    moves = ("E1 -> E2: E1 / 2", "E2 -> I1: E2 / 2", "I1 -> I2: 0.4 * I1", "I2 -> R: 0.4 * I2")
    flows = {f"from_{x.split()[0]}": x for x in (*moves, "S -> E1: beta * (1 - u) * S * I")}
    starts = {"S": 0.999, "E1": 0.001, "E2": 0, "I1": 0, "I2": 0, "R": 0}
    by_hand = seir().set({"compartments": starts, "derived.I": "I1 + I2", "flows": flows})
    hidden, written = ep.optimize(seir()), ep.optimize(by_hand)
    assert hidden.objective == pytest.approx(written.objective, rel=1e-3)
    assert set(hidden.trajectories["variable"]) == set("SEIR")
    assert not any("stage" in x.to_csv() for x in hidden.tables.values())
    assert hidden.summary["R0"]["value"] == pytest.approx(2.5)
    assert hidden.summary["R0"]["infected"] == ["E", "I"]
    np.testing.assert_allclose(*(x.tables["reproduction"]["mean"] for x in (hidden, written)), 0.01)


def test_r0_counts_those_who_die_while_they_wait():
    changes = {
        "flows.death": "E ->: 0.1 * E * (1 + E)",
        "flows.recovery": "I -> R: after Gamma(mean=5, std=4)",
        "flows.waning": "R -> S: after Gamma(mean=100, shape=3)",
    }
    assert ep.simulate(seir(**changes)).summary["R0"]["value"] == pytest.approx(2.5 / 1.2**2)


def test_r0_is_the_same_whichever_stages_a_sample_uses():
    changes = {"parameters.m": "Uniform(3, 7)", "flows.onset": "E -> I: after Gamma(mean=m, std=2)"}
    found = ep.simulate(seir(**changes, constraints=None, objective=None)).summary["R0"]
    assert found["interval"] == pytest.approx([2.5, 2.5])


@pytest.mark.slow
def test_whole_people_wait_one_by_one():
    changes = {"compartments.E": 20, "dynamics.stochastic": True, "flows.death": "E -> D: E / 10"}
    table = ep.simulate(waiting("Gamma(mean=6, shape=3)", **changes)).trajectories
    row = table[(table["variable"] == "E") & (table["time"] == 4)].iloc[0]
    chance = stats.gamma(3, scale=2).sf(4) * np.exp(-0.4)
    assert row["mean"] == pytest.approx(20 * chance, rel=0.02)
    assert row["std"] == pytest.approx(stats.binom(20, chance).std(), rel=0.05)


def test_after_is_still_a_legal_name():
    problem = waiting("1", **{"parameters.after": 0.1, "flows.onset": "E -> I: after * E"})
    assert paths(problem, "E")[0, -1, 0] == pytest.approx(np.exp(-3), rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows.onset": "-> I: after 5"}, "name one"),
        ({"flows.onset": "E -> I: 0.5 after 5"}, "add up to 0.5"),
        ({"flows.other": "E -> D: after 5"}, "add up to 2"),
        ({"flows.onset": "E -> I: after 0"}, "above 0"),
        ({"flows.onset": "E -> I: after Normal(2, 2)"}, "negative with probability"),
        ({"flows.onset": "E -> I: after Gamma(5, 2)"}, "needs keywords"),
        ({"flows.onset": "E -> I: after Gamma(mean=I, std=1)"}, r"I is in \[compartments\]"),
        ({"flows.other": "E -> D: after 7"}, "625 hidden stages"),
        ({"equations.E": "-E"}, r"Write its terms in \[flows\]"),
        ({"stages": {"I": [1]}}, "no flow leaves I after a wait"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        build_model(waiting("5", **changes))
