"""Result folders of every kind, as epiplan 0.1.0 wrote them, open whole. See stored/write.py."""

import json
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import epiplan as ep

STORED = Path(__file__).parent / "stored" / "format-1"
PLANS = [
    "plan",
    "infeasible",
    "simulation",
    "rule",
    "tiers",
    "decisions",
    "whole-people",
    "drift",
    "worth",
]
FITS = ["sampler", "filter", "forecast"]
# Under drift, 0.1.0 simulated a truncated expansion of the process, which had too little spread.
DRIFTING = {"drift", "filter", "forecast"}


def opened(kind, scratch):
    with zipfile.ZipFile(STORED / f"{kind}.zip") as archive:
        archive.extractall(scratch)
    with warnings.catch_warnings(action="error"):
        return ep.load_result(scratch / "result")


def assert_answers_as_before(result, kind, scratch):
    before = json.loads((scratch / "answers.json").read_text())
    now = result.moments(before["of"], at="2024-02-05")
    assert now["mean"] == pytest.approx(before["mean"], abs=0.1 * before["std"])
    assert now["std"] == pytest.approx(before["std"], rel=0.15 if kind in DRIFTING else 0.05)


@pytest.mark.parametrize("kind", [*PLANS, *FITS, "backtest", "sweep"])
def test_a_stored_folder_opens_and_is_saved_again(kind, tmp_path):
    result, folder = opened(kind, tmp_path), tmp_path / "result"
    summary = json.loads((folder / "summary.json").read_text())
    assert result.summary.keys() >= summary.keys()
    assert (result.status, result.objective) == (summary["status"], summary["objective"])
    assert list(result.warnings) == summary["warnings"]
    for name, limit in summary["constraints"].items():
        assert result.constraints[name]["verdict"] == limit["verdict"]
        assert result.constraints[name]["risk"] == limit["risk"]
    for name in json.loads((folder / "manifest.json").read_text())["tables"]:
        written = pd.read_csv(folder / f"{name}.csv", encoding="utf-8-sig")
        numbers = written.select_dtypes("number")
        pd.testing.assert_frame_equal(
            result.tables[name][numbers.columns], numbers, check_dtype=False
        )
    assert result.problem.time.end == result.solved.time.end == 56

    again = result.save(tmp_path / "again")
    assert "<svg" in (again / "report.html").read_text(encoding="utf-8")
    assert ep.load_result(again).summary == result.summary


@pytest.mark.slow
@pytest.mark.parametrize("kind", PLANS)
def test_a_stored_plan_answers_questions_as_it_did(kind, tmp_path):
    assert_answers_as_before(opened(kind, tmp_path), kind, tmp_path)


@pytest.mark.parametrize("kind", ["rule", "tiers"])
def test_a_stored_rule_still_advises(kind, tmp_path):
    policy = opened(kind, tmp_path).policy
    quiet, surge = policy.act(14, {"cases": [[1, 1], [900, 2500]]})["u"]
    assert quiet < surge


@pytest.mark.parametrize("kind", FITS)
def test_a_stored_fit_goes_on_as_it_did(kind, tmp_path):
    result = opened(kind, tmp_path)
    problem = ep.load(tmp_path / "result" / "fitted.toml")
    assert problem.export() == result.fitted.export()
    assert_answers_as_before(ep.simulate(problem), kind, tmp_path)
