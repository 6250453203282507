import numpy as np
import pandas as pd
import pytest

from epiplan.errors import InputError
from tests.model.sample_models import AGED, evaluate, model, problem, rates

BANDS = ["0-19", "20-64", "65+"]


@pytest.mark.parametrize("size", [1, 3, 85])
def test_rates_match_numpy(size):
    rng = np.random.default_rng(size)
    people, contacts, u = rng.random(size), rng.random((size, size)), rng.random((size, size))
    m = model(
        AGED,
        groups={"age": range(size)},
        parameters={"size": people, "C": contacts},
        controls={"u": {"min": 0, "max": contacts, "by": ["age", "age"]}},
        flows={"infection": "S -> I: q * S * ((C - u) @ (I / size))"},
    )
    plan = {f"u[{i},{j}]": value for (i, j), value in np.ndenumerate(u)}
    infection = 0.05 * 0.99 * people * ((contacts - u) @ np.full(size, 0.01))
    assert rates(m, **plan) == pytest.approx(
        [*-infection, *infection - people / 400, *people / 400]
    )
    assert [(x.name, x.high) for x in m.controls] == list(zip(plan, contacts.flat, strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('C["young", "old"]', 1.5),
        ('transpose(C)["young", "old"]', 3.5),
        ('(size @ C)["old"]', 0.7 * 1.5 + 0.3 * 4),
        ('(C @ C)["young", "old"]', 9 * 1.5 + 1.5 * 4),
        ('outer(size, [1, 2])["young", "old"]', 1.4),
        ("sum(diag(size) * C)", 0.7 * 9 + 0.3 * 4),
        ("size @ size", 0.58),
        ('[[1, 2], [3, 4]]["old", "young"]', 3),
    ],
)
def test_vector_algebra(text, expected):
    m = model(AGED, derived={"x": text})
    assert evaluate(m, m.outputs["x"]) == pytest.approx(expected)


def test_outputs_inputs_controls_and_limits_carry_group_names():
    m = model(
        AGED,
        parameters={"q": [0.05, "Uniform(0, 0.1)"]},
        controls={"v": {"min": 0, "max": [1, "2 * size['old']"], "by": "age"}},
        flows={"doses": "S -> R: v * S"},
        constraints={"cap": "P(I <= size / 10) >= [0.9, 0.99]", "dose": "v <= 0.5"},
    )
    assert list(m.outputs)[:3] == ["S[young]", "S[old]", "S"]
    assert evaluate(m, m.outputs["S"]) == pytest.approx(0.99)
    assert m.inputs.names == ("q[old]",)
    assert [(x.name, x.high) for x in m.controls] == [("v[young]", 1), ("v[old]", 0.6)]
    assert [(x.name, x.risk) for x in m.chance_constraints] == [
        ("cap[young]", 0.1),
        ("cap[old]", 0.01),
    ]
    assert [x.name for x in m.constraints] == ["dose[young]", "dose[old]"]


def test_a_flow_between_single_groups():
    m = model(AGED, flows={"ageing": 'S["young"] -> S["old"]: S["young"] / 10'})
    assert rates(m) - rates(model(AGED)) == pytest.approx([-0.0693, 0.0693, 0, 0, 0, 0])


@pytest.mark.parametrize("divisor", ["size", "(S + I + R)"])
def test_an_empty_group_gives_no_nan(divisor):
    flows = {"infection": f"S -> I: q * S * (C @ (I / {divisor}))"}
    m = model(AGED, parameters={"size": [1, 0], "C": [[9, 0], [3.5, 4]]}, flows=flows)
    assert rates(m)[:2] == pytest.approx([-0.05 * 0.99 * 0.09, 0])
    assert m.warnings == ()


def test_a_zero_divisor_in_a_peopled_group_warns():
    m = model(AGED, parameters={"T": [4, 0]}, flows={"recovery": "I -> R: I / T"})
    assert m.warnings[0].startswith("flows.recovery: T is 0")


def test_an_isolated_group_neither_catches_nor_transmits():
    m = model(
        AGED,
        parameters={"C": [[9, 0], [0, 0]], "q": [0.05, 0.05]},
    )
    assert rates(m, **{"I[old]": 0.2})[:2].tolist() == [rates(m)[0], 0]


def test_a_transposed_matrix_warns_until_it_is_turned_round():
    turned = {"C": [[9, 3.5], [1.5, 4]]}
    assert model(AGED).warnings == ()
    assert "transposed" in model(AGED, parameters=turned).warnings[0]
    flows = {"infection": "S -> I: q * S * (transpose(C) @ (I / size))"}
    assert model(AGED, parameters=turned, flows=flows).warnings == ()


def test_a_series_of_matrices():
    m = model(AGED, parameters={"K": {"times": [0, 9], "values": ["C", "C / 2"]}}, extra={"K": "K"})
    assert [evaluate(m, m.outputs["K[young,old]"], t=t) for t in (8, 9)] == [1.5, 0.75]


def test_the_grouping_stands_for_its_midpoints():
    m = model(AGED, groups={"age": ["0-19", "20+"]}, parameters={"a": "age"})
    assert evaluate(m, [m.parameters["a[0-19]"], m.parameters["a[20+]"]]).tolist() == [10, 30]


def test_draws_replace_parameters_elements_and_undefined_names():
    frame = pd.DataFrame({"q": [0.1, 0.2], "size.2": [0.3, 0.4], "T": [4, 5], "other": [1, None]})
    m = model(AGED, draws=frame, flows={"recovery": "I -> R: I / T"})
    assert m.inputs.names == ("size[old]", "q", "T")
    assert m.inputs.joint.tolist() == [[0.3, 0.4], [0.1, 0.2], [4, 5]]
    assert evaluate(m, m.outputs["I"], **{"size[old]": 0.5}) == pytest.approx(0.012)


def test_vectors_from_tables_are_matched_summed_or_averaged():
    def read(groups, table, **options):
        return problem(
            AGED, groups={"age": groups}, parameters={"x": {"file": table, **options}}
        ).parameters["x"]

    named = pd.DataFrame({"group": ["Old", "young"], "n": [3, 7]})
    assert read(["young", "old"], named, column="n").tolist() == [7, 3]
    assert read(["young", "old"], named, column="n", **{"as": "distribution"}).mean == 5
    table = pd.DataFrame({"age": BANDS, "n": [200, 600, 200], "rate": [0.1, 0.2, 0.6]})
    assert read(["0-19", "20+"], table, column="n").tolist() == [200, 800]
    weights = {"file": table, "column": "n"}
    averaged = read(["0-19", "20+"], table, column="rate", population=weights)
    assert averaged == pytest.approx([0.1, 0.3])
    with pytest.raises(InputError, match=r'do not match the 2 groups.*as = "distribution"'):
        read(["young", "old"], table, column="n")


@pytest.mark.parametrize("name", ["italy_mistry_2021_all.csv", "MUestimates_all_locations_1.xlsx"])
def test_a_published_matrix_is_merged_and_checked(public_data, name):
    people = {"file": public_data / "italy/populationpyramid_Italy-2019.csv", "column": ["M", "F"]}
    matrix = {"file": public_data / "contacts" / name, "population": people}
    matrix |= {"sheet": "Italy"} if name.endswith("xlsx") else {}
    merged = problem(AGED, groups={"age": BANDS}, parameters={"size": people, "C": matrix})
    sizes = pd.read_csv(people["file"])[["M", "F"]].sum(axis=1).to_numpy()
    assert merged.parameters["size"].tolist() == [x.sum() for x in np.split(sizes, [4, 13])]
    if name.endswith("xlsx"):
        published = pd.read_excel(matrix["file"], sheet_name="Italy").to_numpy()
        expected = np.average(published[:4, 4:13].sum(axis=1), weights=sizes[:4])
        assert merged.parameters["C"][0, 1] == pytest.approx(expected)
    else:
        assert model(merged.sections).warnings == ()
        assert "transposed" in merged.set({"C.transpose": True}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"derived": {"x": "C * I"}}, "write C @ x"),
        ({"derived": {"x": "q @ I"}}, "on each side"),
        ({"derived": {"x": 'I["olde"]'}}, "Did you mean 'old'"),
        ({"derived": {"x": 'C["old"]'}}, "pick an element"),
        ({"objective": {"minimize": "total(I)"}}, r"Use sum\(x\)"),
        ({"parameters": {"size": [1, 2, 3]}}, "3 entries, but there are 2 groups"),
        ({"parameters": {"C": [[1, 2], 3]}}, "parameters.C: a list must hold"),
        ({"flows": {"x": "S -> R: C"}}, "a matrix, where a vector is needed"),
        ({"flows": {"x": 'S["old"] -> R: 1'}}, "at both ends"),
        ({"controls": {"v": {"min": 0, "max": [1, 2]}}}, "controls.v.max: this is a vector"),
        ({"controls": {"v": {"min": 0, "max": 1, "by": "ages"}}}, "Did you mean 'age'"),
        ({"groups": {"age": ["a", "a"]}}, "twice"),
        ({"draws": pd.DataFrame({"size": [1, 2]})}, r"like size\[young\]"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        model(AGED, **changes)
