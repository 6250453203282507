import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep

GROUPS = ["child", "adult", "elder"]


def problem(table, groups=None, **keys):
    return ep.Problem(
        time={"end": 1},
        parameters={"beta": [0.3] * 3 if groups else 0.3, "R0": 1},
        compartments={"I": 1},
        equations={"I": "beta * R0"},
        draws={"file": pd.DataFrame(table), **keys},
        **({"groups": {"age": groups}} if groups else {}),
    )


def firsts(read):
    return {name: values[0] for name, values in read.draws.items()}


@pytest.mark.parametrize("groups", [GROUPS, ["0", "18", "65"]])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("form", ["beta[{}]", "beta.{}", "beta.{}.", "beta__{}", "b[{}]"])
def test_numbered_columns_meet_their_groups(form, first, groups):
    columns = {form.format(first + k): [k, 9] for k in (2, 0, 1)}
    read = problem(columns, groups, columns={"beta": form.split("[")[0]} if "b[" in form else {})
    assert firsts(read) == {f"beta[{group}]": k for k, group in enumerate(groups)}
    assert not read.warnings


def test_doubtful_numbering():
    with pytest.raises(ep.InputError, match="from 0 or from 1"):
        problem({"beta[1]": [1], "beta[2]": [2]}, GROUPS)
    assert firsts(problem({"beta.1": [4]}, GROUPS)) == {f"beta[{GROUPS[0]}]": 4}
    with pytest.raises(ep.InputError, match="there are 3 groups"):
        problem({f"beta[{k}]": [1] for k in range(4)}, GROUPS)
    with pytest.raises(ep.InputError, match="both give"):
        problem({"beta[3]": [1], "beta[elder]": [2]}, GROUPS)


@pytest.mark.parametrize("column", ["Beta", "β", "sir:beta", "beta_1", "betta"])
def test_a_near_miss_is_named_and_can_be_mapped(column):
    table = {column: [5, 6], "R0": [1, 2]}
    with pytest.raises(ep.InputError, match=f'beta = "{column}"'):
        problem(table)
    assert not problem(table, ignore=[column]).warnings
    mapped = problem(table, columns={"beta": column})
    assert (firsts(mapped), mapped.warnings) == ({"beta": 5, "R0": 1}, ())
    assert firsts(mapped.set(beta=0.1)) == {"R0": 1}


def test_every_other_column_is_named():
    (warning,) = problem({"R0": [1], "lp__": [1], "y[1]": [1], "y[2]": [None], "w": [1]}).warnings
    assert "'y' and 'w'" in warning


@pytest.mark.parametrize(
    ("column", "values", "keys"),
    [
        ("w", [2, 6, 0], {"weights": "w"}),
        ("w", [-900, np.log(3) - 900, -np.inf], {"log_weights": "w"}),
        ("log_w", [1, np.log(3) + 1, -99], {"weights": "log_w"}),
        ("weight", [1, 3, 0], {}),
        (".log_weight", [0, np.log(3), -np.inf], {}),
    ],
)
def test_weights_are_read_and_saved(column, values, keys, tmp_path):
    read = problem({"beta": [1, 2, 3], column: values}, **keys)
    assert not read.warnings
    for name, content in read.export().items():
        (tmp_path / name).write_bytes(content)
    assert ep.load(tmp_path / "problem.toml").draws.weights == pytest.approx([0.25, 0.75, 0])


@pytest.mark.parametrize(
    ("values", "message"), [([1, -1], "log_weights"), ([0, 0], "is 0"), ([1, None], "incomplete")]
)
def test_bad_weights(values, message):
    with pytest.raises(ep.InputError, match=message):
        problem({"beta": [1, 2], "w": values}, weights="w")


def test_a_sample_takes_weights():
    table = {"file": pd.DataFrame({"x": [1, None, 3], "w": [1, None, 3]}), "column": "x"}
    read = problem({"beta": [1]}).set(R0=table | {"weights": "w"})
    assert read.parameters["R0"].mean == pytest.approx(2.5)


def test_only_the_last_step_of_an_optimiser_counts(tmp_path):
    (tmp_path / "f.csv").write_text("# method = optimize\nlp__,beta\n-9,1.9\n-1,0.5\n")
    read = problem({"beta": [1]}).set({"draws.file": str(tmp_path / "f.csv")})
    assert read.draws["beta"].tolist() == [0.5]
    assert "point estimate" in read.warnings[0]


def test_a_plan_keeps_its_risk_under_the_weighted_distribution():
    grid, law = np.linspace(0, 4, 4001), stats.norm(1, 0.2)
    result = ep.optimize(
        ep.Problem(
            time={"end": 1},
            draws={
                "file": pd.DataFrame({"beta": grid, "w": law.pdf(grid)}),
                "weights": "w",
                "exhaustive": True,
            },
            compartments={"I": 1},
            controls={"u": {"min": 0, "max": 1, "period": 1}},
            equations={"I": "beta * (1 - u)"},
            objective={"minimize": "total(u)"},
            constraints={"cap": "P(I <= 2) >= 0.95"},
        )
    )
    true_risk = law.sf(1 / (1 - result.plan["u"].iloc[0]))
    assert 0.04 < true_risk < 0.051
    assert result.constraints["cap"]["risk"] == pytest.approx(true_risk, abs=0.005)


@pytest.mark.parametrize("column", ["2020", "iter"])
def test_a_column_that_is_asked_for_may_bear_any_name(column):
    assert firsts(problem({column: [7]}, columns={"beta": column})) == {"beta": 7}
