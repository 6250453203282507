"""Settings, labels, pandas Series, and the suggestions for a misspelt name."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.cli import main
from epiplan.spelling import nearest

SMALL = {"time": {"end": 10}, "compartments": {"I": 1}, "flows": {"out": "I ->: I"}}
AGES = SMALL | {"groups": {"age": ["young", "old"]}}
FILE = """
time = { end = 10 }
compartments = { I = 1 }
flows = { out = "I ->: gamma * I" }
draws = { file = "draws.csv" }
[data.cases]
file = "cases.csv"
time = "day"
column = "n"
where = { area = "North" }
observes = "I"
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(FILE)
    (tmp_path / "cases.csv").write_text("day,area,n\n1,South,3\n2,South,5\n3,South,4\n")
    (tmp_path / "draws.csv").write_text("gamma,spare\n0.1,1\n0.2,2\n0.3,3\n")
    return tmp_path


SOUTH = {"data.cases.where.area": "South"}


def test_settings_apply_before_a_table_is_read(folder):
    with pytest.raises(ep.InputError, match="North"):
        ep.load("p.toml")
    assert ep.load("p.toml", SOUTH).data["cases"].values.tolist() == [3, 5, 4]
    (folder / "cases.csv").rename("new.csv")
    assert not ep.load("p.toml", {"data": None}).data
    with pytest.raises(SystemExit) as stop:
        main(
            [
                "check",
                "p.toml",
                "--set=data.cases.where.area=South",
                "--set=data.cases.file=new.csv",
            ]
        )
    assert stop.value.code == 0


def test_a_setting_outranks_a_draw_that_alone_defines_the_name(folder):
    for problem in (ep.load("p.toml", SOUTH | {"gamma": 2}), ep.load("p.toml", SOUTH).set(gamma=2)):
        assert problem.parameters["gamma"] == 2
        assert "gamma" not in problem.draws
    for name in ("spare", "gama"):
        with pytest.raises(ep.InputError, match=f"no parameter or section '{name}'"):
            ep.load("p.toml", SOUTH | {name: 2})


def test_an_example_takes_another_file(folder):
    with pytest.raises(ep.InputError, match="this example needs"):
        ep.example("flu-forecast")
    assert not ep.example("flu-forecast", {"data": None}).data


def test_a_series_is_matched_by_label():
    size = pd.Series({"Old": 3000, "young": 7000})
    problem = ep.Problem(**AGES, parameters={"size": size})
    assert problem.parameters["size"].tolist() == [7000, 3000]
    assert tomllib.loads(problem.export()["problem.toml"].decode())["parameters"]["size"] == [
        7000,
        3000,
    ]
    turned = pickle.loads(pickle.dumps(problem)).set({"groups.age": ["old", "young"]})
    assert turned.parameters["size"].tolist() == [3000, 7000]
    assert problem.parameters["size"].tolist() == [7000, 3000]
    bounded = problem.set(
        {"controls.v": {"min": 0, "max": size, "by": "age"}, "compartments.I": size}
    )
    assert bounded.controls["v"].high.tolist() == bounded.compartments["I"].tolist() == [7000, 3000]


def test_labels_that_are_not_the_groups_are_refused_unless_they_number_rows():
    with pytest.raises(ep.InputError, match="labelled child and old, but the groups by age"):
        ep.Problem(**AGES, parameters={"size": pd.Series({"child": 1, "old": 2})})
    for index in (None, [7, 3]):
        problem = ep.Problem(**AGES, parameters={"size": pd.Series([1, 2], index)})
        assert problem.parameters["size"].tolist() == [1, 2]


def test_a_series_names_its_groupings_and_a_frame_its_rows_and_columns():
    two = SMALL | {"groups": {"age": ["young", "old"], "town": ["b", "a"]}}
    index = pd.MultiIndex.from_product([["a", "b"], ["old", "young"]])
    series = {"n": pd.Series([1, 2, 3, 4], index), "m": pd.Series({"a": 5, "b": 6})}
    found = ep.Problem(**two, parameters=series).parameters
    assert [axis.name for axis in found["n"].by] == ["town", "age"]
    assert found["n"].values.tolist() == [[4, 3], [2, 1]]
    assert found["m"].values.tolist() == [6, 5]
    frame = pd.DataFrame([[1, 2], [3, 4]], ["old", "young"], ["young", "old"])
    assert ep.Problem(**AGES, parameters={"C": frame}).parameters["C"].tolist() == [[3, 4], [1, 2]]


def test_what_a_series_means_is_saved_with_the_problem(tmp_path):
    two = SMALL | {"groups": {"age": ["young", "old"], "town": ["b", "a"]}}
    problem = ep.Problem(**two, parameters={"m": pd.Series({"a": 5, "b": 6})})
    (tmp_path / "p.toml").write_bytes(problem.export()["problem.toml"])
    saved = ep.load(tmp_path / "p.toml").parameters["m"]
    assert (saved.by[0].name, saved.values.tolist()) == ("town", [6, 5])


def test_the_columns_of_a_time_series_are_taken_in_order():
    table = pd.DataFrame({"day": [0, 5], "x": [1.0, 2.0]}, index=["old", "young"])
    problem = ep.Problem(**AGES, parameters={"x": {"times": table.day, "values": table.x}})
    assert np.array_equal(problem.parameters["x"].values, [1, 2])


def test_labels_are_checked_and_leave_with_their_name():
    labels = {"I": {"name": "ill", "unit": "people"}, "cap": "the ceiling", "objective": "cost"}
    problem = ep.Problem(**SMALL, constraints={"cap": "I <= 2"}, labels=labels)
    assert (problem.labels["I"].name, problem.labels["I"].unit) == ("ill", "people")
    assert problem.set({"labels.cap.unit": "%"}).labels["cap"].name == "the ceiling"
    assert list(problem.set({"constraints.cap": None}).labels) == ["I", "objective"]
    with pytest.raises(ep.InputError, match=r"no name 'outt'. Did you mean 'out'"):
        problem.set({"labels.outt": "recoveries"})


@pytest.mark.parametrize(
    ("text", "offered"),
    [
        ("LogNormal(meanlog=1.6, sdlog=0.4)", "Did you mean mu"),
        ("LogNormal(mu=1.6, sdlog=0.4)", "Did you mean sigma"),
        ("LogNormal(mean=5, sd=0.4)", None),
        ("Normal(median=5, std=1)", None),
        ("Uniform(interval90=[1, 2])", None),
        ("log10(2)", r"Use log\(x\) / log\(10\)"),
        ("tan(2)", r"Use sin\(x\) / cos\(x\)"),
        ("asin(0.5)", None),
        ("LogUniform(1, 2)", None),
        ("HalfNormal(1)", None),
    ],
)
def test_no_suggestion_changes_what_a_number_means(text, offered, tmp_path):
    (tmp_path / "p.toml").write_text(f'time.end = 1\ncompartments.I = 1\nparameters.x = "{text}"')
    with pytest.raises(ep.InputError, match=offered) as caught:
        ep.load(tmp_path / "p.toml")
    assert offered or "Did you mean" not in str(caught.value)


def test_a_name_on_another_scale_is_not_a_misspelling():
    for word, other in [
        ("log_reporting", "reporting"),
        ("cases", "cum_cases"),
        ("logit_p1", "log_p1"),
    ]:
        assert nearest(word, [other]) is None
    for word, meant in [("lgo", "log"), ("log_bta", "log_beta"), ("invasoin", "invasion")]:
        assert nearest(word, [meant, "beta"]) == meant


def test_exhaustive_draws_are_no_sample_and_can_be_saved(folder):
    problem = ep.load(
        "p.toml", {"data": None, "draws.exhaustive": True, "constraints.c": "P(I <= 1) >= 0.9"}
    )
    assert problem.draws.effective == np.inf
    ep.simulate(problem).save("result", report=False)
    assert ep.load_result("result").problem.draws.effective == np.inf
