import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.problem import example, example_names, load
from epiplan.uncertainty import Empirical
from tests.model.sample_models import AGED, problem

TEXT = """title = "Épidémie à Orléans, é = 1"
[time]
end = 10
[parameters]
é = 0.5  # l'été
[compartments]
I = 1
[flows]
"guérison" = "I ->: é * I"
"""


def written(folder, files):
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / "problem.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors_open(tmp_path, encoding):
    content = TEXT.replace("\n", "\r\n").encode(encoding)
    loaded = load(written(tmp_path / "données", {"problem.toml": content}))
    assert (loaded.title, loaded.parameters) == ("Épidémie à Orléans, é = 1", {"é": 0.5})
    assert any("was guessed" in x for x in loaded.set(é=1).warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a = “1 / 7”", "curly quotes"),
        ("a = 1 / 7", "go in quotes"),
        ("a = Beta(1, 2)", "go in quotes"),
        ("a = 0,5", "decimal point"),
        ("a = .5", "digit before"),
        ("a =\xa01", "non-breaking"),
        ('a = { file = "C:\\Users\\x.csv" }', "Write paths with /"),
        ("é = 1", "twice"),
        ("```", "Markdown"),
    ],
)
def test_toml_faults_give_the_line_and_the_cause(tmp_path, line, message):
    content = TEXT.replace("[compartments]", f"{line}\n[compartments]").encode()
    with pytest.raises(InputError, match=f"problem.toml: line 6: .*{message}"):
        load(written(tmp_path / "a", {"problem.toml": content}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * 2_000_001, "over the limit of 2 MB"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"<?xml version='1.0'?>", "epiplan import"),
        (b"", "time.end: this is missing"),
        (TEXT.replace("é * I", "k * I").encode(), "problem.toml: flows.guérison: unknown name"),
    ],
    ids=["large", "deep", "xml", "empty", "name"],
)
def test_unusable_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(written(tmp_path / "a", {"problem.toml": content}))


@pytest.mark.parametrize("name", example_names())
def test_examples_survive_export(tmp_path, name):
    original = example(name)
    again = load(written(tmp_path / "a", original.export()))
    assert again.export() == original.export()
    assert build_model(again).constant_values.tolist() == [*build_model(original).constant_values]


def test_a_problem_outlives_its_files(tmp_path):
    text = TEXT.replace("0.5", '{ file = "rates.csv", time = "t", column = "a" }')
    files = {"problem.toml": text.encode(), "rates.csv": b"t,a,b\n0,1,3\n10,2,4\n"}
    loaded = load(written(tmp_path / "a", files))
    shutil.rmtree(tmp_path / "a")
    changed = pickle.loads(pickle.dumps(loaded)).set({"é.column": "b"})
    reopened = load(written(tmp_path / "b", changed.export()))
    assert reopened.parameters["é"].values.tolist() == [3, 4]
    assert list(reopened.export()) == ["problem.toml", "problem-rates.csv"]


def test_tables_with_one_name_stay_apart(tmp_path):
    for folder, number in (("a", 1), ("b", 5)):
        written(tmp_path / folder, {"x.csv": f"x\n{number}\n{number + 2}\n".encode()})
    given = {name: {"file": tmp_path / name / "x.csv", "column": "x"} for name in "ab"}
    reopened = load(written(tmp_path / "c", problem(parameters=given).export()))
    assert [reopened.parameters[name].mean for name in "ab"] == [2, 6]


def test_python_objects_survive_export(tmp_path):
    labels = ["old", "young"]
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)()
    original = problem(
        AGED,
        parameters={
            "C": pd.DataFrame([[4, 3.5], [1.5, 9]], index=labels, columns=labels),
            "a": stats.lognorm(0.3, scale=2),
            "b": Empirical([1.234, 5.678]),
            "c": Empirical([1, 2], [1, 3]),
            "d": histogram,
        },
        draws=pd.DataFrame({"q": [1.125, 2.375]}),
    )
    reopened = load(written(tmp_path / "a", original.export()))
    assert reopened.parameters["C"].tolist() == AGED["parameters"]["C"]
    inputs = build_model(reopened).inputs
    means = [2 * np.exp(0.045), 3.456, 1.75, 1.25]
    assert [x.mean for x in inputs.distributions] == pytest.approx(means)
    assert inputs.joint.tolist() == [[1.125, 2.375]]


def test_chains_from_cmdstan_are_joined(public_data):
    files = sorted((public_data / "posterior").glob("*.csv"))
    expected = pd.concat([pd.read_csv(file, comment="#") for file in files])
    draws = problem(draws={"file": files}).draws
    assert set(draws) == {"beta", "gamma"}
    assert draws["beta"] == pytest.approx(expected["beta"].to_numpy())


def test_samples_may_come_from_several_files(tmp_path):
    written(tmp_path / "a", {"1.csv": b"x\n1\n2\n", "2.csv": b"x\n3\n6\n"})
    given = {"file": [tmp_path / "a" / "1.csv", tmp_path / "a" / "2.csv"], "column": "x"}
    reopened = load(written(tmp_path / "b", problem(parameters={"x": given}).export()))
    assert reopened.parameters["x"].mean == 3


def test_a_frame_that_replaces_another_is_read_afresh():
    def given(*values):
        return {"file": pd.DataFrame({"x": values}), "column": "x"}

    first = problem(parameters={"x": given(1, 2), "y": given(5, 6)})
    assert [first.parameters[name].mean for name in "xy"] == [1.5, 5.5]
    assert first.set(x=given(3, 4)).parameters["x"].mean == 3.5
