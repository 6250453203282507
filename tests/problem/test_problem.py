import copy
import datetime as dt
import pickle
import random
import tomllib

import numpy as np
import pandas as pd
import pytest

from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.problem import (
    Problem,
    describe_equations,
    describe_flows,
    example,
    example_text,
    parse_setting,
)
from tests.model.sample_models import AGED, SIR, problem

DATED = {"start": dt.date(2020, 2, 24), "end": "2020-03-09"}


def test_a_problem_cannot_be_changed():
    sections = copy.deepcopy(SIR)
    made = Problem(**sections)
    sections["parameters"]["gamma"] = 9
    assert made.set(beta=1).sections["parameters"] == {"beta": 1, "gamma": 0.25}
    assert made.sections["parameters"]["beta"] == "Uniform(0.4, 0.6)"
    with pytest.raises(AttributeError):
        made.title = "x"
    with pytest.raises(TypeError):
        made.sections["parameters"]["gamma"] = 1
    assert pickle.loads(pickle.dumps(made)).sections == made.sections


def test_set_takes_names_and_paths():
    changed = example("covid-testing").set(
        {"solver.points": 3, "constraints.cap": None, "controls.testing.max": 1}, limit=0.005
    )
    assert (changed.solver.points, changed.parameters["limit"]) == (3, 0.005)
    assert (changed.constraints, changed.controls["testing"].high) == ({}, 1)


def test_set_displaces_what_it_contradicts():
    solver = example("sidarthe-nine").set({"solver.points": 2}).solver
    assert (solver.points, solver.level) == (2, None)
    drawn = problem(draws=pd.DataFrame({"beta": [1, 2], "gamma": [3, 4]}))
    assert list(drawn.set(beta=0.5).draws) == ["gamma"]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("gama", 1, "Did you mean 'gamma'"),
        ("S", 1, "Write compartments.S"),
        ("solver.point", 1, "Did you mean 'points'"),
        ("controls.v.max", 1, "has no 'v'"),
        ("flows.recovry", None, "Did you mean 'recovery'"),
        ("flows.recovery.rate", 1, "has no parts"),
        ("gamma", None, "unknown name 'gamma'"),
    ],
)
def test_faulty_settings_are_named(key, value, message):
    with pytest.raises(InputError, match=message):
        problem().set({key: value})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a=3", 3),
        ("a = Beta(40,160)", "Beta(40,160)"),
        ("a=P(I <= 1) >= 0.9", "P(I <= 1) >= 0.9"),
        ("a=[1, 2.5]", [1, 2.5]),
        ("a=2020-03-01", dt.date(2020, 3, 1)),
        ("a=none", None),
    ],
)
def test_settings_from_text(text, value):
    assert parse_setting(text) == ("a", value)


def test_a_number_in_quotes_is_the_number():
    made = problem(time={"end": "50", "step": "0.5"}, solver={"points": "3"})
    assert (made.time.end, made.time.step, made.solver.points) == (50, 0.5, 3)


def test_dates_and_times_convert_both_ways():
    time = problem(time=DATED).time
    assert (time.start, time.end) == (0, 14)  # 2020 is a leap year
    for when in ("2020-03-01", dt.date(2020, 3, 1), np.datetime64("2020-03-01"), 6, "6"):
        assert time.to_time(when) == 6
    assert time.to_date(6) == dt.date(2020, 3, 1)
    assert time.to_date(0.5) == dt.datetime(2020, 2, 24, 12)
    with pytest.raises(InputError, match=r"is a date, but \[time\] has none"):
        problem().time.to_time("2020-03-01")


def test_a_series_must_cover_the_horizon():
    def series(days, **options):
        table = pd.DataFrame({"day": pd.date_range("2020-02-24", periods=days), "x": range(days)})
        given = {"file": table, "time": "day", "column": "x", **options}
        return problem(time=DATED, parameters={"x": given}).parameters["x"]

    assert series(14).times.tolist() == list(range(14))
    assert len(series(5, hold=True).times) == 5
    for days, between in [(13, "step"), (14, "linear")]:
        with pytest.raises(InputError, match=r"to 2020-03-09\. Extend it, or add hold = true"):
            series(days, between=between)


def test_feedback_data_and_fit_are_read():
    table = pd.DataFrame({"date": ["2020-02-25", "2020-03-01"], "ill": [3, 8]})
    made = problem(
        time=DATED,
        feedback={"u": {"perception": "I^2 / 2", "penalty": 0.01, "during": ["2020-02-26", 99]}},
        data={"ill": {"file": table, "time": "date", "column": "ill", "observes": "I"}},
        fit={"estimate": ["beta"]},
    )
    assert made.feedback["u"].during == (2, 14)
    assert (made.data["ill"].times.tolist(), made.data["ill"].values.tolist()) == ([1, 6], [3, 8])
    assert made.fit.estimate == ("beta",)


def test_equations_read_in_the_users_names():
    made = problem(
        AGED, derived={"d": "0.1"}, flows={"ageing": 'S["young"] -> S["old"]: d*S["young"]'}
    )
    assert describe_equations(made) == [
        "dS/dt = -infection",
        "dI/dt = infection - recovery",
        "dR/dt = recovery",
        "dS[young]/dt += -ageing",
        "dS[old]/dt += ageing",
        "infection = q * S * (C @ (I / size))",
        "recovery = I / 4",
        'ageing = d * S["young"]',
        "d = 0.1",
    ]
    assert describe_flows(made)[1] == ("recovery", "I", "R", "I / 4")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"paramters": {}}, "Did you mean 'parameters'"),
        ({"flows": {"x": "S -> I: gama * S"}}, r"flows.x: .*'gamma'\?\n.*\n {12}\^{4}$"),
        ({"flows": {"x": "S -> i: 1"}}, "Did you mean 'I'"),
        ({"flows": {"x": "gamma * I"}}, "S -> I: amount"),
        ({"flows": {"x": "S -> S: 1"}}, "to itself"),
        ({"flows": {"x": "S -> I: Normal(1, 2) * S"}}, "Give it a name"),
        ({"flows": {"x": "S -> I: beta(1 - u)"}}, "to multiply"),
        ({"flows": {"u": "S -> I: 1"}}, r"already a name in \[controls\]"),
        ({"equations": {"X": "1"}}, r"not in \[compartments\]"),
        ({"derived": {"a": "b", "b": "a + 1"}}, "a uses b uses a"),
        ({"derived": {"a": "max(I)"}}, r"use peak\(x\)"),
        ({"parameters": {"a": "S"}}, r"belongs in \[derived\]"),
        ({"parameters": {"a": "normal(1, 2)"}}, "Did you mean 'Normal'"),
        ({"parameters": {"a": float("nan")}}, "finite"),
        ({"parameters": {"a": True}}, "expected a number"),
        ({"parameters": {"t": 1}}, "t is the time"),
        ({"parameters": {"a b": 1}}, "cannot be a name"),
        ({"parameters": {"a": {"times": [5, 9], "values": [1, 2]}}}, "hold = true"),
        ({"parameters": {"a": {"times": [0, 9], "values": [1]}}}, "2 times and 1 values"),
        ({"parameters": {"a": {"times": [0, 0], "values": [1, 2]}}}, "after the one before"),
        ({"parameters": {"a": {"file": "absent.csv", "column": "x"}}}, "a.file: .*no such file"),
        ({"controls": {"u": {"min": 0}}}, "controls.u.max: this is missing"),
        ({"objective": {"minimise": "I"}}, "Did you mean 'minimize'"),
        ({"constraints": {"c": {"require": "u < 1", "during": ["1/3/2020", 9]}}}, "not a time"),
        ({"time": {"end": -1}}, "after the start"),
        ({"time": {"end": dt.date(2020, 1, 1)}}, "both as dates"),
        ({"time": {"step": 1e-6}}, "limit is 100,000. Raise `step`"),
        ({"solver": {"samples": 1e12}}, "100,000,000"),
        ({"compartments": {f"X{k}": 0 for k in range(5000)}}, "limit is 5,000"),
        ({"feedback": {"v": {}}}, r"not in \[controls\]"),
        ({"fit": {"estimate": ["bta"]}}, "Did you mean 'beta'"),
        ({"draws": pd.DataFrame({"x": [1, 2]})}, "no column names a parameter"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        problem(**changes)


def paths(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from paths(value, f"{prefix}{key}.")


@pytest.mark.parametrize("base", [AGED, tomllib.loads(example_text("covid-testing"))])
@pytest.mark.slow
def test_a_value_of_the_wrong_kind_is_never_a_traceback(base):
    series = {"times": [0, 5], "values": [1, 2], "between": "step", "hold": True}
    process = {"process": "gaussian", "mean": 1, "std": 1, "correlation_time": 50, "terms": 2}
    made = problem(
        base,
        parameters={"x": series, "y": process, "z": {"values": [1, 2], "weights": [1, 1]}},
        controls={"w": {"min": 0, "max": 1, "period": 7, "during": [0, 9], "max_change": 1}},
        solver={"level": {"z": 2}},
        feedback={"w": {"perception": "S", "penalty": 1, "during": [0, 9]}},
        fit={"estimate": ["z"], "during": [0, 9]},
    )
    wrong = [None, True, -1, 0, 10**400, 1e-320, "", "S", "t", "[1, 2]", [], [1, 2], [[1, 2]] * 2]
    wrong += [["S", {}], {}, {"file": 3}, {"file": "", "column": 1}, dt.date.min, dt.time(), series]
    keys = list(paths(tomllib.loads(made.export()["problem.toml"].decode())))
    rng, refused = random.Random(0), 0
    for _ in range(400):
        try:
            build_model(made.set({rng.choice(keys): rng.choice(wrong)}))
        except InputError:
            refused += 1
    assert refused > 200
