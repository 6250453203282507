"""`simulate` says where a given plan does what its controls do not allow."""

import datetime as dt

import pandas as pd
import pytest

import epiplan as ep

DATES = {"start": dt.date(2021, 3, 1), "end": dt.date(2021, 3, 29)}


def draining(time=None, groups=None, **control):
    return ep.Problem(
        time=time or {"end": 28},
        groups=groups or {},
        compartments={"X": 1},
        controls={"u": {"min": 0, "max": 0.6, **control}},
        flows={"out": "X ->: 0.1 * u * X"},
        objective={
            "minimize": f"total({'sum' if groups else ''}((u - 0.3 - 0.3 * tanh(t - 12))^2))"
        },
    )


def said(problem, times, **columns):
    return ep.simulate(problem, pd.DataFrame({"time": times, **columns})).warnings


@pytest.mark.parametrize(
    ("control", "times", "values", "words"),
    [
        ({"during": [7, 21]}, [0, 5, 21], [0, 0.2, 0], "u to 0.2 at time 5, but outside its `dur"),
        ({"during": [7, 21]}, [0, 7], [0, 0.2], "u to 0.2 at time 21, but outside its `during`"),
        ({"during": [7, 28], "rest": 0.6}, [0], [0], "should rest at 0.6"),
        ({"max_change": 0.2}, [0, 9, 14], [0.3, 0.5, 0], "by 0.5 at time 14, from 0.5 to 0,"),
        ({"period": 7, "during": [2, 28]}, [0, 9, 14], [0, 0.1, 0.3], "by 0.2 at time 14"),
        ({}, [0, 3.5], [0, 0.7], "it is 0.7 at time 3.5"),
        ({"min": 0.2, "rest": 0, "during": [7, 21]}, [0, 9, 21], [0, 0.2, 0], "it is 0 at time 7"),
    ],
)
def test_each_departure_is_told_once(control, times, values, words):
    (warning,) = said(draining(**control), times, u=values)
    assert words in warning


def test_a_plan_that_keeps_every_key_is_left_alone():
    problem = draining(min=0.3, rest=0, during=[7, 21], period=7, max_change=0.1)
    assert not said(problem, [0, 7, 10, 14, 21], u=[0, 0.5, 0.5, 0.6, 0])


def test_groups_share_a_warning_and_dates_are_named():
    problem = draining(DATES, {"age": ["a", "b", "c"]}, by="age", max_change=[0.5, 0.1, 0.1])
    (warning,) = said(problem, [0, 7], **{f"u[{x}]": [0, 0.4] for x in "abc"})
    assert "u[b] by 0.4 at time 2021-03-08" in warning
    assert "u[c]" in warning
    assert "u[a]" not in warning


@pytest.mark.parametrize("time", [None, DATES, DATES | {"step": 3}])
@pytest.mark.parametrize(
    "control",
    [
        {"max_change": 0.01},
        {"max_change": 0.07, "period": 10 / 7, "during": [1 / 7, 25.3], "min": 0.1, "rest": 0},
    ],
)
def test_a_plan_that_optimize_wrote_is_left_alone(time, control, tmp_path):
    problem = draining(time, **control)
    ep.optimize(problem).save(tmp_path / "best", report=False)
    assert not ep.simulate(problem, tmp_path / "best" / "plan.csv").warnings


def test_a_followed_plan_is_read_with_the_keys_of_its_layout(tmp_path):
    (tmp_path / "plan.csv").write_text("time;u\n0;1,250\n7;1,500\n")
    followed = {"file": tmp_path / "plan.csv"}
    with pytest.raises(ep.InputError, match="decimal"):
        draining().set({"fit.followed": followed})
    for mark, levels in ((",", [1.25, 1.5]), (".", [1250, 1500])):
        problem = draining().set({"fit.followed": followed | {"decimal": mark}})
        assert problem.fit.followed["u"][1].tolist() == levels
    with pytest.raises(ep.InputError, match="unknown key 'where'"):
        draining().set({"fit.followed": followed | {"where": {"u": 1}}})
