import datetime as dt

import pytest

import epiplan as ep
from epiplan.engine import System
from epiplan.model import build_model

BASE = ep.Problem(
    time={"end": 100},
    decisions={"start": {"min": 0, "max": 50}, "weeks": {"min": 0.5, "max": 4, "integer": True}},
    parameters={"stop": "start + 7 * weeks"},
    compartments={"I": 1},
    controls={"u": {"min": 0, "max": 1, "during": ["start", "stop"]}},
    equations={"I": "(0.1 * (t < start) - u) * I"},
)


def test_a_decision_is_a_constant_so_one_kernel_serves_every_value():
    models = [build_model(BASE.decided({"start": x, "weeks": 2})) for x in (10, 20.5)]
    assert [model.controls[0].during for model in models] == [(10, 24), (20.5, 34.5)]
    assert len({System.of(x, [x.outputs["I"]]).form for x in models}) == 1


def test_setting_a_decision_settles_it():
    assert BASE.decisions["weeks"].low == 1 and BASE.decisions["start"].is_open
    settled = BASE.set(start=12).decisions["start"]
    assert settled.value == 12 and not settled.is_open


def test_the_end_and_a_decisions_bounds_may_be_dates():
    start = dt.date(2021, 1, 1)
    free = {"min": dt.date(2021, 2, 1), "max": 300, "value": "2021-03-01"}
    problem = BASE.set({"decisions.T": free, "time": {"start": start, "end": "T"}})
    assert (problem.decisions["T"].low, problem.time.end) == (31, 59)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"decisions.start.min": 60}, "decisions.start: the min, 60, is above the max"),
        ({"decisions.start.max": None}, "decisions.start.max: this is missing"),
        ({"decisions.weeks.max": 0.7}, "no whole number"),
        ({"decisions.stop": 3}, "already a name in .parameters."),
        ({"time.end": "week"}, "not a decision. Did you mean"),
        ({"controls.u.levels": [0, 1]}, "controls.u.min: `levels` already"),
        ({"controls.u.hold": 7}, "needs `levels`"),
        ({"controls.u": {"levels": []}}, "expected a list"),
        ({"controls.u": {"levels": [0, 1], "hold": -1}}, "hold: -1 is negative"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises(ep.InputError, match=words):
        build_model(BASE.set(changes))
