"""A hub's file follows the rules in the hub's tasks.json."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from tests.inference import regions

TWO = {"01": 2e6, "06": 4e6}
WEEKS = [str(x.date()) for x in pd.date_range("2024-02-03", periods=12, freq="7D")]


def optional(*values):
    return {"required": None, "optional": list(values) or None}


def tasks(path):
    def task(target, output, horizons=()):
        ids = {"reference_date": optional(*WEEKS), "target": optional(target)}
        ids |= {"horizon": optional(*horizons), "location": optional("US", "01", "02", "06")}
        return {
            "task_ids": ids | {"target_end_date": optional(*(WEEKS if horizons else ()))},
            "output_type": output,
        }

    quantile = {
        "quantile": {"output_type_id": {"required": [0.1, 0.5, 0.9]}, "value": {"minimum": 0}}
    }
    apart = {"max_samples_per_task": 20, "compound_taskid_set": ["reference_date", "location"]}
    sample = {"sample": {"output_type_id_params": apart, "value": {"type": "integer"}}}
    rounds = [
        task("wk inc cases", quantile | sample, (-1, 0, 1, 2)),
        task("peak inc cases", quantile),
        task("peak week inc cases", {"pmf": {"output_type_id": {"required": WEEKS}}}),
    ]
    path.write_text(json.dumps({"rounds": [{"round_id": "reference_date", "model_tasks": rounds}]}))
    return path


def checked(file, rules):
    """Read a submission, and check each row against the first model task that has its target."""
    rows, (one,) = pd.read_csv(file, dtype=str), json.loads(rules.read_text())["rounds"]
    columns = [*one["model_tasks"][0]["task_ids"], "output_type", "output_type_id", "value"]
    assert list(rows) == columns
    assert not rows.duplicated(columns[:-1]).any()
    assert file.name.startswith(rows["reference_date"].unique().item())
    for target, part in rows.groupby("target"):
        task = next(x for x in one["model_tasks"] if target in x["task_ids"]["target"]["optional"])
        for name, allowed in task["task_ids"].items():
            assert set(part[name].dropna()) <= set(map(str, allowed["optional"] or ()))
            assert part[name].isna().all() != bool(allowed["optional"])
        for (output, *_), cells in part.groupby(
            ["output_type", "location", "horizon"], dropna=False
        ):
            rule, values = task["output_type"][output], cells["value"].astype(float)
            if output == "sample":
                assert len(cells) == rule["output_type_id_params"]["max_samples_per_task"]
            else:
                assert list(cells["output_type_id"]) == list(
                    map(str, rule["output_type_id"]["required"])
                )
            assert values.min() >= 0
            assert values.sum() == pytest.approx(1) if output == "pmf" else (values % 1 == 0).all()
            assert output != "quantile" or values.is_monotonic_increasing
    weekly = rows.dropna(subset="horizon")
    apart = pd.to_datetime(weekly["target_end_date"]) - pd.to_datetime(weekly["reference_date"])
    assert (apart.dt.days == 7 * weekly["horizon"].astype(int)).all()
    assert (
        weekly[weekly["output_type"] == "sample"]
        .groupby("output_type_id")["location"]
        .nunique()
        .max()
        == 1
    )
    return rows


@pytest.fixture(scope="module")
def rows():
    return regions.table(regions.counts(8, 0, sizes=TWO), sizes=TWO)


def test_the_file_has_every_target_and_a_late_region_keeps_its_dates(rows, tmp_path):
    late = rows.drop(rows.index[rows["location"] == "06"][-1])
    rules, problem = tasks(tmp_path / "tasks.json"), regions.problem(late, TWO, "wk inc cases")
    result = ep.forecast(problem, 14, hub=rules, model="team-name")
    folder = result.save(tmp_path / "out", report=False)
    ep.load_result(folder).save(folder, report=False)
    found = checked(folder / "hub" / "2024-03-09-team-name.csv", rules)
    assert found.groupby(["target", "location"]).size().tolist() == [3] * 3 + [12] * 3 + [69] * 3
    assert result.tables["forecast"]["horizon"].max() == 2

    own = found[(found["location"] == "01") & (found["output_type_id"] == "0.5")]
    medians = own["value"].astype(float).tolist()
    assert medians[:2] == regions.quantile(result, 0.5, location="01").tolist()
    seen = rows[(rows["location"] == "01") & (rows["date"] >= WEEKS[0])]["value"]
    assert medians[-1] >= max(seen.max(), *medians[:-1])
    paths = found[found["output_type"] == "sample"].astype({"value": float})
    sums = paths[paths["location"] != "US"].groupby("horizon")["value"].sum()
    assert np.array_equal(sums, paths[paths["location"] == "US"].groupby("horizon")["value"].sum())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cases", {}, "no series is named as a target"),
        ("wk inc cases", {"model": "../x"}, "needs --model TEAM-NAME"),
        ("wk inc cases", {"hub": __file__}, "is not a hub's tasks.json"),
        ("wk inc cases", {"hub": None}, "needs --hub"),
    ],
)
def test_what_the_hub_would_refuse_is_refused_at_once(rows, tmp_path, name, options, message):
    options = {"hub": tasks(tmp_path / "tasks.json"), "model": "team-name"} | options
    with pytest.raises(ep.InputError, match=message):
        ep.forecast(regions.problem(rows, TWO, name), **options)


@pytest.mark.slow
def test_flusights_own_rules_are_met(rows, tmp_path):
    if not (rules := Path(os.environ.get("EPIPLAN_DATA", "")) / "hub/flusight-tasks.json").exists():
        pytest.skip("EPIPLAN_DATA does not hold the hub's rules")
    later = pd.Timedelta(weeks=93)
    rows = rows.assign(date=rows["date"] + later, as_of=rows["as_of"] + later)
    problem = regions.problem(rows, TWO, "wk inc flu hosp").set(
        {"time.start": regions.START + later}
    )
    folder = ep.forecast(problem, hub=rules, model="a-b").save(tmp_path / "out", report=False)
    assert checked(folder / "hub" / "2025-12-20-a-b.csv", rules)["target"].nunique() == 3


def test_rules_without_a_round_are_refused(rows, tmp_path):
    (tmp_path / "tasks.json").write_text('{"rounds": []}')
    with pytest.raises(ep.InputError, match="has no round"):
        ep.forecast(regions.problem(rows, TWO, "cases"), hub=tmp_path / "tasks.json", model="a-b")
