"""`rest`: the value of a control that means no action."""

import numpy as np
import pandas as pd
import pytest

import epiplan as ep


def draining(**control):
    return ep.Problem(
        time={"end": 10},
        parameters={"usual": 0.7, "unsure": "Uniform(0, 1)"} if "rest" in control else {},
        compartments={"X": 1},
        controls={"u": {"min": 0.2, "max": 1, **control}},
        flows={"out": "X ->: 0.1 * u * X"},
        objective={"minimize": "total(u^2)"},
    )


@pytest.mark.parametrize(
    ("control", "rest"),
    [({}, 0.2), ({"rest": 1}, 1), ({"rest": "usual"}, 0.7), ({"rest": 0}, 0)],
)
def test_no_action_holds_the_control_at_rest(control, rest):
    result = ep.simulate(draining(**control))
    assert set(result.plan["u"]) == {rest}
    assert result.moments("X", at=10)["mean"] == pytest.approx(np.exp(-rest), rel=1e-5)


def test_the_bounds_hold_within_the_window_and_rest_outside_it():
    plan = ep.optimize(draining(rest=0, during=[3, 6])).plan["u"]
    assert list(plan)[:10] == pytest.approx([0, 0, 0, 0.2, 0.2, 0.2, 0, 0, 0, 0], abs=1e-3)


def test_rest_by_group():
    problem = ep.Problem(
        time={"end": 2},
        groups={"age": ["young", "old"]},
        compartments={"X": 1},
        controls={"u": {"min": 0, "max": 1, "rest": [1, 0.5], "by": "age"}},
        flows={"out": "X ->: u * X"},
    )
    plan = ep.simulate(problem).plan
    assert (plan["u[young]"][0], plan["u[old]"][0]) == (1, 0.5)


@pytest.mark.parametrize("rest", ["unsure", "X", "usul", [0, 1], "t"])
def test_rest_must_be_a_constant(rest):
    with pytest.raises(ep.InputError, match=r"controls\.u\.rest"):
        ep.simulate(draining(rest=rest))


def test_a_fit_takes_the_control_at_rest_and_hands_rest_on():
    days = np.arange(1, 7)
    seen = pd.DataFrame({"time": days, "left": 1000 * np.exp(-0.3 * days)})
    problem = ep.Problem(
        time={"end": 10},
        parameters={"k": "Uniform(0.1, 0.9)"},
        compartments={"X": 1000},
        controls={"u": {"min": 0, "max": 1, "rest": 1}},
        flows={"out": "X ->: k * u * X"},
        data={"left": {"file": seen, "column": "left", "observes": "X", "noise": "poisson"}},
        fit={"estimate": ["k"]},
    )
    result = ep.fit(problem)
    assert result.summary["estimates"]["k"]["value"] == pytest.approx(0.3, rel=0.02)
    assert set(ep.simulate(result.fitted).plan["u"]) == {1}
