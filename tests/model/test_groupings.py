"""Several groupings: their algebra against numpy, their tables, and what is refused."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.errors import InputError
from epiplan.model import build_model

GROUPS = {"age": ["young", "old"], "region": ["north", "south", "isles"], "dose": ["no", "yes"]}
RANDOM = np.random.default_rng(0)
X, C, M = RANDOM.uniform(size=(2, 3, 2)), RANDOM.uniform(size=(2, 2)), RANDOM.uniform(size=(3, 3))
LOCAL, Q = RANDOM.uniform(size=(3, 2, 2)), np.array([0.3, 0.7])


def by(values, *names):
    return {"values": np.asarray(values).tolist(), "by": list(names)}


def crossed(**changes):
    parameters = {
        "x": by(X, "age", "region", "dose"),
        "y": by(X.transpose(2, 0, 1), "dose", "age", "region"),
        "C": by(C, "age", "age"),
        "M": M.tolist(),
        "local": by(LOCAL, "region", "age", "age"),
        "q": by(Q, "dose"),
    }
    problem = ep.Problem(
        time={"end": 10}, groups=GROUPS, parameters=parameters, compartments={"S": "x", "I": 0}
    )
    return problem.set(changes)


def value_of(problem, text):
    model = build_model(problem, {"asked": text})
    parts = [x for name, x in model.outputs.items() if name.variable == "asked"]
    return ca.Function("f", [model.constants], [ca.vertcat(*parts)])(model.constant_values).full()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y", X),
        ("q * x", X * Q),
        ("C @ x", np.einsum("ab,brd->ard", C, X)),
        ("x @ C", np.einsum("ba,brd->ard", C, X)),
        ("transpose(M) @ x", np.einsum("sr,asd->ard", M, X)),
        ("M @ (C @ x)", np.einsum("rs,ab,bsd->ard", M, C, X)),
        ("M @ C @ x", np.einsum("rs,ab,bsd->ard", M, C, X)),
        ("(M * C) @ x", np.einsum("rs,ab,bsd->ard", M, C, X)),
        ("(C @ local) @ x", np.einsum("ac,rcb,brd->ard", C, LOCAL, X)),
        ("(M * outer([1, 2, 3], 1)) @ x", np.einsum("r,rs,asd->ard", [1, 2, 3], M, X)),
        ("diag(x) @ y", X * X),
        ("x @ q", X @ Q),
        ("sum(x, 'age')", X.sum(axis=0)),
        ("sum(x, 'dose', 'age')", X.sum(axis=(0, 2))),
        ("x['south']", X[:, 1]),
        ("x['yes', 'young']", X[0, :, 1]),
        ("x['old', 'isles', 'no']", X[1, 2, 0]),
        ("local['young', 'old']", LOCAL[:, 0, 1]),
    ],
)
def test_the_algebra_is_numpys(text, expected):
    found = value_of(crossed(), text)
    np.testing.assert_allclose(found.ravel(), expected.ravel(), rtol=1e-12)


def test_identical_groups_are_the_model_without_groups():
    plain = ep.Problem(
        time={"end": 60, "step": 5},
        parameters={"beta": "Uniform(0.4, 0.5)"},
        compartments={"S": 0.99, "I": 0.01, "R": 0},
        controls={"u": {"min": 0, "max": 0.5, "period": 15}},
        flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I -> R: I / 4"},
        objective={"minimize": "total(u^2)"},
        constraints={"beds": "mean(I) <= 0.08"},
    )
    split = plain.set(
        {
            "groups": {"age": ["young", "old"], "region": ["north", "south"]},
            "parameters.C": by([[0.7, 0.3], [0.3, 0.7]], "age", "age"),
            "parameters.M": by([[0.9, 0.1], [0.1, 0.9]], "region", "region"),
            "controls.u.by": "region",
            "controls.u.max": [0.5, 0.5],
            "flows.infection": "S -> I: beta * (1 - u) * S * (M @ (C @ I))",
            "objective.minimize": "total(sum(u^2)) / 2",
        }
    )
    whole, parts = ep.optimize(plain), ep.optimize(split)
    assert parts.objective == pytest.approx(whole.objective, rel=2e-3)
    assert parts.summary["R0"]["value"] == pytest.approx(whole.summary["R0"]["value"])
    np.testing.assert_allclose(parts.plan["u[south]"], whole.plan["u"], atol=3e-3)
    assert "beds[old,north]" in parts.constraints


def test_a_flow_moves_people_along_one_grouping():
    doses = "S['no'] -> S['yes']: [0.1, 0.2, 0.3] * S['no']"
    table = ep.simulate(crossed(**{"flows.doses": doses})).trajectories
    last = table[table["time"] == 10].set_index("variable")["mean"]
    assert last["S[old,south,no]"] == pytest.approx(X[1, 1, 0] * np.exp(-2), rel=1e-5)
    assert last["S"] == pytest.approx(X.sum())


def test_inputs_are_named_in_the_order_of_the_groupings():
    given = {
        "values": [["Uniform(1, 2)", 1], [1, 1], [1, "Uniform(3, 4)"]],
        "by": ["region", "age"],
    }
    model = build_model(crossed(q=given))
    assert model.inputs.names == ("q[young,north]", "q[old,isles]")


def people(bands=("0-9", "10-19", "20+")):
    rows = [(r, a, 10 * i + j) for i, r in enumerate("NS", 1) for j, a in enumerate(bands, 1)]
    return pd.DataFrame([*rows[::-1], ("Total", "20+", 36)], columns=["region", "age", "people"])


def with_table(table, **keys):
    given = {"file": table, "column": "people", "by": ["age", "region"], **keys}
    groups = {"age": ["0-19", "20+"], "region": ["N", "S"]}
    return ep.Problem(
        time={"end": 1}, groups=groups, parameters={"x": given}, compartments={"S": 1}
    )


def test_a_long_table_is_matched_by_label_and_its_bands_merged():
    assert value_of(with_table(people()), "x").ravel().tolist() == [23, 43, 13, 23]
    turned = with_table(people(), by=["region", "age"])
    assert value_of(turned, "x").ravel().tolist() == [23, 43, 13, 23]


def test_a_long_table_gives_a_matrix():
    rows = [("S", "N", 3), ("N", "S", 2), ("N", "N", 1), ("S", "S", 4)]
    table = pd.DataFrame(rows, columns=["home", "work", "people"])
    problem = with_table(table, by=["region", "region"], label=["home", "work"])
    assert value_of(problem, "x['S', 'N'] + 10 * x['N', 'S']").item() == 23


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (people().drop(index=1), {}, "a row is missing for 0-19, S"),
        (pd.concat([people(), people()[:1]]), {}, "a group cannot have several rows"),
        (people().rename(columns={"age": "band"}), {}, "label = "),
        (people(), {"by": ["region", "region"]}, "2 columns of groups"),
    ],
)
def test_a_faulty_long_table_is_refused(table, keys, message):
    with pytest.raises(InputError, match=message):
        with_table(table, **keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"q": [1, 2]}, "fits age and dose alike"),
        ({"derived.z": "[1, 2] * x"}, "fits age and dose alike"),
        ({"q": [1, 2, 3, 4]}, "4 entries"),
        ({"q": by([1, 2, 3], "age")}, "2 groups by age"),
        ({"q": by([1, 2], "age", "age")}, "lists 2 deep"),
        ({"derived.z": "C @ q"}, "a grouping that both sides have"),
        ({"derived.z": "sum(q, 'age')"}, "a vector by dose"),
        ({"derived.z": "x['north', 'south']"}, "too many groups of region"),
        ({"flows.f": "S['no'] -> I['old']: 1"}, "same groupings"),
        ({"flows.f": "S['no'] -> S['yes']: S"}, "by age and region is needed"),
        ({"q": {"file": people(), "column": "people"}}, "which groupings the table is by"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        build_model(crossed(**changes))
