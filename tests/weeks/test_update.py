"""`update` on a simulated outbreak: what it keeps, what it asks, and what it says has changed."""

import subprocess
import sys

import pandas as pd
import pytest

import epiplan as ep
from epiplan.api import updating
from epiplan.cli import main
from tests.weeks.outbreak import PLANNED, TEXT, counts, watched

WEEKS = ["2025-01-27", "2025-02-03", "2025-02-10"]


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in folder.rglob("*") if x.is_file()}


def briefing(folder):
    return (folder / "index.html").read_text("utf-8")


def run(*words):
    with pytest.raises(SystemExit) as stop:
        main(["update", *map(str, words)])
    return stop.value.code


@pytest.mark.slow
def test_without_controls_a_week_is_a_forecast_that_is_compared_with_the_last(tmp_path):
    first = ep.update(watched(), tmp_path, as_of=WEEKS[0]).summary
    assert first["advice"] == {} and "changes" not in first
    rows = counts()
    rows.loc[1, "cases"] += 9
    second = ep.update(watched(rows).set(gamma=0.21), tmp_path, as_of=WEEKS[1])
    changes, (foreseen, *_) = second.summary["changes"], first["forecast"]["reports"]["cases"]
    assert changes["reports"]["cases"] == {
        WEEKS[1]: {
            "value": rows["cases"][3],
            "forecast": foreseen["value"],
            "interval": foreseen["interval"],
        }
    }
    now = rows["cases"][1]
    assert changes["revisions"] == {"cases": {"2025-01-20": {"before": now - 9, "now": now}}}
    assert changes["edits"] == {"parameters.gamma": ["0.2", "0.21"]}
    assert ep.load_result(tmp_path / WEEKS[1]).summary == second.summary
    order = ["The outcomes", "The last forecast", "What changed", ">Why<", "The season so far"]
    places = [briefing(tmp_path).index(x) for x in (*order, "What the data say")]
    assert places == sorted(places)


@pytest.mark.slow
def test_weeks_are_only_added(tmp_path):
    for week in WEEKS[:2]:
        ep.update(watched(), tmp_path, as_of=week)
    before, rows = contents(tmp_path), counts()
    rows.loc[4, "cases"] += 1  # a row that was not yet known
    for week in WEEKS[:2]:
        ep.update(watched(rows), tmp_path, as_of=week)
    rows.loc[2, "cases"] += 5
    with pytest.raises(ep.InputError, match="only its latest week"):
        ep.update(watched(rows), tmp_path, as_of=WEEKS[0])
    assert contents(tmp_path) == before

    old = contents(tmp_path / WEEKS[1])
    corrected = ep.update(watched(rows), tmp_path, as_of=WEEKS[1]).summary
    assert contents(tmp_path / f"{WEEKS[1]}.kept") == old != contents(tmp_path / WEEKS[1])
    assert list(corrected["changes"]["revisions"]["cases"]) == [WEEKS[0]]


@pytest.mark.slow
def test_a_kill_or_a_bad_table_leaves_a_stale_briefing_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, table = tmp_path / "mine-weeks", tmp_path / "cases.csv"
    (tmp_path / "mine.toml").write_text(TEXT)
    counts().to_csv(table, index=False)
    assert run("mine.toml", "--as-of", WEEKS[0], "-q") == 0
    before = contents(folder)

    table.write_text("<b>Not found</b>\n")
    assert run("mine.toml") == 2
    assert "is stale" in briefing(folder) and "<b>" not in briefing(folder)
    counts().to_csv(table, index=False)
    assert run("mine.toml", "--as-of", WEEKS[0], "-q") == 0
    assert contents(folder) == before

    # The process dies when the week is written, and not yet in its place.
    script = (
        "import os, epiplan as ep; from epiplan.results.season import Season\n"
        "Season._kept = lambda *_: os._exit(9)\n"
        f"ep.update(ep.load('mine.toml').set(gamma=0.21), 'mine-weeks', as_of='{WEEKS[0]}')"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 9
    assert "has not finished" in briefing(folder)
    after = contents(folder)
    assert all(after[k] == x for k, x in before.items() if k.name != "index.html")
    assert run("mine.toml", "--as-of", WEEKS[1], "-q") == 0
    assert "is stale" not in briefing(folder)
    assert sorted(x.name for x in folder.iterdir()) == [*WEEKS[:2], "index.html"]


@pytest.mark.slow
def test_it_asks_what_was_done_and_goes_on_from_that(tmp_path):
    problem = watched().set(PLANNED)
    with pytest.raises(ep.InputError, match="this is the first"):
        ep.update(problem, tmp_path, as_of=WEEKS[0], did={"masks": 0.2})
    first = ep.update(problem, tmp_path, as_of=WEEKS[0])
    assert first.status == "optimal" and first.summary["advice"]["masks"] == first.plan["masks"][0]
    for did, said in [(None, "--did masks="), ({"masks": 20}, "from 0 to"), ({"mask": 0}, "masks")]:
        with pytest.raises(ep.InputError, match=said):
            ep.update(problem, tmp_path, as_of=WEEKS[1], did=did)
    assert "is stale" in briefing(tmp_path)

    second = ep.update(problem, tmp_path, as_of=WEEKS[1], did={"masks": 0.1})
    assert (tmp_path / "followed.csv").read_text().split() == ["date,masks", f"{WEEKS[0]},0.1"]
    assert (
        second.summary["changes"]["did"] == second.summary["forecast"]["assumed"] == {"masks": 0.1}
    )
    assert second.problem.past.controls["masks"].values.tolist() == [0, 0.1]
    assert str(second.plan["date"][0].date()) == WEEKS[1]
    assert ep.update(problem, tmp_path, as_of=WEEKS[1]).summary == second.summary

    noted = f"date,masks,note\n{WEEKS[0]},0.1,schools only\n"
    (tmp_path / "followed.csv").write_text(noted)
    ep.update(problem, tmp_path, as_of=WEEKS[2], did={"masks": 0})
    assert (tmp_path / "followed.kept.csv").read_text() == noted
    assert pd.read_csv(tmp_path / "followed.csv")["masks"].tolist() == [0.1, 0]


@pytest.mark.slow
def test_a_rule_is_searched_for_once_and_then_applied(tmp_path, monkeypatch):
    tiers = {"signal": "cases", "levels": [0, 0.6]}
    problem = watched().set(PLANNED | {"policy.masks.tiers": tiers})
    first = ep.update(problem, tmp_path, as_of=WEEKS[0])
    monkeypatch.setattr(updating, "replanned", None)
    second = ep.update(problem, tmp_path, as_of=WEEKS[1], did={"masks": 0})
    rule = first.solved.sections["policy"]
    assert second.solved.sections["policy"] == rule
    assert second.summary["week"]["rule_from"] == WEEKS[0]
    is_up = counts()["cases"][3] >= rule["masks"]["tiers"]["up"][0]
    assert second.summary["advice"] == {"masks": 0.6 if is_up else 0}


@pytest.mark.slow
def test_a_given_rule_reads_the_real_reports(tmp_path):
    between = counts()["cases"][2:4].mean()
    tiers = {"signal": "cases", "levels": [0, 0.6], "up": [between], "down": [10]}
    problem = watched().set(PLANNED | {"policy.masks.tiers": tiers})
    found = [ep.update(problem, tmp_path, as_of=x, did={"masks": 0}) for x in WEEKS[:2]]
    assert [x.summary["advice"]["masks"] for x in found] == [0, 0.6]


@pytest.mark.slow
def test_a_far_end_gives_way_to_a_stated_horizon(tmp_path):
    result = ep.update(watched().set({"time.end": "2030-01-07"}), tmp_path, as_of=WEEKS[0])
    assert result.summary["week"] == {"date": WEEKS[0], "until": "2025-05-19"}


def test_a_folder_that_serves_another_purpose_is_left_alone(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(ep.InputError, match="left alone"):
        ep.update(watched(), tmp_path)
    assert [*contents(tmp_path).values()] == [b"mine"]


@pytest.mark.slow
def test_the_filters_go_on_from_last_week(tmp_path):
    drift = {"process": "exponential", "mean": 0.3, "std": 0.02, "correlation_time": 20}
    tiers = {"signal": "cases", "levels": [0, 0.6], "up": [1e5], "down": [10]}
    problem = watched().set(PLANNED | {"beta": drift, "policy.masks.tiers": tiers})
    for week in WEEKS[:2]:
        ep.update(problem, tmp_path, as_of=week, did={"masks": 0}, horizon=28)
    assert ep.load_result(tmp_path / WEEKS[1] / "fit").summary["tracking"]["resumed"] == 21
    assert [x.parent.name for x in sorted(tmp_path.rglob("filters.zip"))] == WEEKS[:2]
