import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.studies.design import design_sweep, parse_vary
from tests.small_problem import small_problem


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,1e-3", [1, 2.5, 0.001]),
        ("0.1:0.3:3,1", [0.1, 0.2, 0.3, 1]),
        ("7:1:4", [7, 5, 3, 1]),
        ("Normal(0.5, 0.1),min(a, max(b, c))", ["Normal(0.5, 0.1)", "min(a, max(b, c))"]),
        ('[0, 10],{ min = 0, max = 1 },"a,b",none', [[0, 10], {"min": 0, "max": 1}, "a,b", None]),
        ("P(I <= 1) >= 0.9,I <= 1", ["P(I <= 1) >= 0.9", "I <= 1"]),
    ],
)
def test_values(text, values):
    assert repr(parse_vary([f"x={text}"])) == repr({"x": values})


@pytest.mark.parametrize(
    "texts", ["x", "x=", "=1", "x=1,,2", "x=f(1,2", "x=1:2", "x=1:2:0.5", "x=0:1:1e9", "x=1 x=2"]
)
def test_unreadable_values(texts):
    with pytest.raises(ep.InputError):
        parse_vary(texts.split())


def test_chains_cover_the_grid_and_join_only_neighbours():
    problem, generator = small_problem(), np.random.default_rng(0)
    for rows, columns in generator.integers(1, 30, (10, 2)):
        design = design_sweep(problem, {"beta": range(rows), "cap": range(columns)}, None)
        assert sorted(i for chain in design.chains for i in chain) == list(range(rows * columns))
        for chain in design.chains:
            places = np.array([list(design.points[index].values()) for index in chain])
            assert (np.abs(np.diff(places, axis=0)).sum(axis=1) == 1).all()


def test_scenarios_from_a_file_and_a_frame(tmp_path):
    file = tmp_path / "regions.csv"
    file.write_text(
        "region;beta;compartments.I;controls.u.period\nNA;0,45;0,02;4\n007;Uniform(0.4, 0.5);;2\n"
    )
    frame = pd.DataFrame(
        {"beta": [0.45, "Uniform(0.4, 0.5)"], "compartments.I": [0.02, None]},
        pd.Index(["NA", "007"], name="region"),
    ).assign(**{"controls.u.period": [4, 2]})
    for source in (file, frame):
        design = design_sweep(small_problem(), None, source)
        assert design.points == [
            {"region": "NA", "beta": 0.45, "compartments.I": 0.02, "controls.u.period": 4},
            {"region": "007", "beta": "Uniform(0.4, 0.5)", "controls.u.period": 2},
        ]
        assert "1 blank in compartments.I" in design.warnings[0]


@pytest.mark.parametrize(
    "columns",
    [
        {"bta": [0.4], "cap": [0.1]},
        {"bta": ["2 * gamma"], "cap": [0.1]},
        {"transmission": ["Normal(0.5, 0.01)"], "cap": [0.1]},
        {"region": ["North"], "cpa": [0.1]},
        {"region": ["North"]},
        {"cap": []},
    ],
)
def test_a_column_is_never_ignored(columns):
    with pytest.raises(ep.InputError, match="scenarios"):
        design_sweep(small_problem(), None, pd.DataFrame(columns))
