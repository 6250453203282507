"""Events against closed forms and an integrator that stops at each."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epiplan as ep
from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, resting_plan


def still(events, **changes):
    problem = ep.Problem(time={"end": 10}, compartments={"S": 100, "R": 0})
    return problem.set({"events": events, **changes})


def paths(problem, *names):
    model, none = build_model(problem), np.empty((0, 1))
    outputs = [model.outputs[name] for name in names]
    return Simulator(model, outputs, resting_plan(model), none)(none)[..., 0].T


def sir(**changes):
    problem = ep.Problem(
        time={"end": 100, "step": 2},
        compartments={"S": 0.999, "I": 0.001, "R": 0},
        flows={"infection": "S -> I: 0.5 * S * I", "recovery": "I -> R: I / 5"},
        events={"campaign": {"at": [10, 20], "move": "S -> R: 0.3 * S^2"}},
    )
    return problem.set(changes)


def by_scipy(jumps, end=100):
    """The last state, from pairs of a time and a function of the state."""

    def rates(_, x):
        return [-0.5 * x[0] * x[1], 0.5 * x[0] * x[1] - x[1] / 5, x[1] / 5]

    state, now = np.array([0.999, 0.001, 0]), 0
    for time, jump in [*jumps, (end, lambda x: 0)]:
        state = solve_ivp(rates, (now, time), state, rtol=1e-10, atol=1e-13).y[:, -1]
        state, now = state + jump(state), time
    return state


def test_an_epidemic_with_two_campaigns():
    wanted = by_scipy([(t, lambda x: 0.3 * x[0] ** 2 * np.array([-1, 0, 1])) for t in (10, 20)])
    result = ep.simulate(sir(**{"constraints.low": "I <= 1"}))
    last = result.trajectories.query("time == 100")["mean"]
    np.testing.assert_allclose(last, wanted, rtol=2e-5)
    assert result.summary["R0"]["value"] == pytest.approx(2.5)
    assert result.summary["audit"]["error"] < 1e-4
    assert not result.summary["warnings"]


def test_pulse_vaccination_settles_where_the_closed_form_says():
    m, period, p = 0.02, 10, 0.4
    flows = {"births": f"-> S: {m}", "deaths": f"S ->: {m} * S"}
    events = {"round": {"at": period, "every": period, "move": f"S -> R: {p} * S"}}
    changes = {"time.end": 400, "compartments.S": 1, "flows": flows}
    before = np.expm1(m * period) / (np.expm1(m * period) + p)
    assert paths(still(events, **changes), "S")[0, -1] == pytest.approx((1 - p) * before, rel=1e-5)


def test_outputs_show_the_state_after_even_at_the_start_and_the_end():
    events = {"half": {"at": [0, 2.5, 10], "move": "S -> R: S / 2"}}
    left, moved = paths(still(events, **{"derived.cost": "total(2 * half)"}), "S", "cost")
    np.testing.assert_allclose(left, [50] * 3 + [25] * 8 + [12.5], rtol=1e-6)
    np.testing.assert_allclose(moved, 2 * (100 - left), rtol=1e-6)


def test_moves_of_one_event_are_simultaneous_and_events_follow_in_order():
    swap = {"at": 3, "move": ["S -> R: S", "R -> S: R + 1"]}
    events = {"first one": {"at": 3, "move": "S -> R: 30"}, "swap": swap}
    np.testing.assert_allclose(paths(still(events), "S", "R")[:, 3], [31, 69])


def test_a_series_is_read_on_the_day():
    doses = {"times": [0, 2, 4], "values": [1, 10, 20]}
    events = {"round": {"at": 0, "every": 2, "until": 4, "move": "S -> R: doses"}}
    (given,) = paths(still(events, **{"parameters.doses": doses}), "R")
    np.testing.assert_allclose(given[[0, 2, 4, 10]], [1, 11, 31, 31])


def test_an_event_empties_every_stage_of_a_wait_in_one_group():
    changes = {
        "groups": {"age": ["young", "old"]},
        "flows.leave": "S -> R: after Gamma(mean=5, shape=3)",
    }
    left = paths(still({"cull": {"at": 4, "move": "S['old'] ->: S['old']"}}, **changes), "S[old]")
    np.testing.assert_allclose(left[0, 4:], 0, atol=1e-8)
    assert left.min() > 0


@pytest.mark.slow
def test_the_time_and_the_size_may_be_decisions():
    problem = sir(
        **{
            "decisions": {"day": {"min": 5, "max": 60}, "share": {"min": 0, "max": 1}},
            "events.campaign": {"at": "day", "move": "I ->: share * I"},
            "objective.maximize": "S",
            "constraints.effort": "share <= 0.8",
        }
    )
    best = minimize_scalar(
        lambda day: -by_scipy([(day, lambda x: [0, -0.8 * x[1], 0])])[0], bounds=(5, 60)
    )
    result = ep.optimize(problem)
    assert result.objective == pytest.approx(-best.fun, rel=1e-3)
    assert result.summary["decisions"]["day"] == pytest.approx(best.x, abs=0.5)


@pytest.mark.slow
def test_every_method_plans_around_events():
    plan = {
        "controls.u": {"min": 0, "max": 0.8, "period": 10},
        "flows.infection": "S -> I: 0.5 * (1 - u) * S * I",
        "objective.minimize": "total(u^2 + 100 * I^2)",
    }
    methods = ("auto", "collocation", "sweep")
    first, *others = (ep.optimize(sir(**plan, **{"solver.method": x})).objective for x in methods)
    assert others == pytest.approx([first] * 2, rel=1e-3)


def test_a_feedback_law_acts_through_events():
    law = {
        "controls.u": {"min": 0, "max": 0.8},
        "flows.infection": "S -> I: 0.5 * (1 - u) * S * I",
        "feedback.u": {"perception": "I", "penalty": 0.05},
    }
    result = ep.simulate(sir(**law))
    means = result.trajectories.pivot(index="time", columns="variable", values="mean")[:-1]
    np.testing.assert_allclose(result.plan["u"], 10 * means["S"] * means["I"], rtol=1e-3)


def test_an_epidemic_that_grows_back_from_a_trace_is_pointed_out():
    culled = sir(**{"events.campaign": {"at": 10, "move": "I ->: I"}})
    assert "is not real" in ep.simulate(culled).summary["warnings"][0]
    assert not ep.simulate(culled.set({"time.end": 30})).summary["warnings"]


@pytest.mark.parametrize("at", [0, 4])
def test_moving_more_than_there_is_is_refused(at):
    with pytest.raises(
        InputError, match=r"events.campaign: .* more than there is in S.* leave -50"
    ):
        ep.simulate(still({"campaign": {"at": at, "move": "S -> R: 150"}}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events.e.at": None}, "give a time"),
        ({"events.e.at": [1, 1]}, "happens twice"),
        ({"events.e.every": 0}, "too short"),
        ({"events.e.until": 5}, "add `every`"),
        ({"events.e.move": "S -> R: after 3"}, "at once"),
        ({"events.e.move": "S -> R: u", "controls.u": {"min": 0, "max": 1}}, "decisions"),
        ({"derived.x": "e"}, r"Write total\(e\)"),
        ({"derived.x": "total(e^2)"}, "only be multiplied"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        build_model(still({"e": {"at": 1, "move": "S -> R: 1"}}).set(changes))


def test_a_time_outside_the_horizon_is_pointed_out():
    (warning,) = build_model(still({"e": {"at": 11, "move": "S -> R: 1"}})).warnings
    assert "time 11 is outside" in warning
