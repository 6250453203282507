import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epiplan as ep
from epiplan.results import Result
from epiplan.results.folder import check_destination, write_folder

FIXTURE = Path(__file__).parent / "format-1"


@pytest.fixture(scope="module")
def result():
    return ep.load_result(FIXTURE)


def changed(result, files=None, problem=None, **summary):
    tables = {"plan": result.plan.assign(u=0.125)}
    return Result(problem or result.problem, result.summary | summary, tables, files)


def snapshot(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def test_a_format_1_folder_opens(result):
    assert result.status == "optimal"
    assert result.summary == json.loads((FIXTURE / "summary.json").read_text())
    assert result.plan["date"].tolist() == list(pd.date_range("2021-03-01", periods=3, freq="2D"))
    assert result.plan["u"].tolist() == pytest.approx(pd.read_csv(FIXTURE / "plan.csv")["u"])
    replayed = ep.simulate(result.problem.set({"solver.samples": 1000}), result)
    assert replayed.objective == pytest.approx(result.objective, rel=1e-6)


def test_round_trip_after_the_data_files_are_gone(result, tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "source")
    problem = ep.load(tmp_path / "source" / "problem.toml")
    shutil.rmtree(tmp_path / "source")
    saved = Result(problem, result.summary, result.tables, {"fitted.toml": b"# kept"})
    again = ep.load_result(saved.save(tmp_path / "résultat 流行" / "deep", report=False))
    assert again.summary == result.summary
    assert again.problem.export() == problem.export()
    assert again._files == {"fitted.toml": b"# kept"}
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table)


def test_replacing_drops_stale_files_and_keeps_the_users(result, tmp_path):
    out = write_folder(result, tmp_path / "out", {"report.html": b"old"})
    (out / "notes").mkdir()
    (out / "notes" / "a.txt").write_text("mine")
    (out / "mine.csv").write_text("not,a\ntable")
    (out / "plan.csv").write_text("time,u\n0,0.3\n")
    (out / "extra.txt").write_text("mine too")
    with pytest.warns(UserWarning, match="is kept as"):
        changed(result, {"extra.txt": b"theirs"}).save(out, report=False)
    files = snapshot(out)
    assert not {"report.html", "sobol.csv"} & files.keys()
    assert files[str(Path("notes/a.txt"))] == b"mine"
    assert files["extra.kept.txt"] == b"mine too"
    assert (out / "plan.kept.csv").read_text() == "time,u\n0,0.3\n"
    assert "mine.csv" in files
    assert list(ep.load_result(out).tables) == ["plan"]


def test_the_problem_being_run_survives_with_its_tables(result, tmp_path):
    fit = changed(result, result.problem.export("fitted")).save(tmp_path / "fit", report=False)
    problem = ep.load(fit / "fitted.toml")
    for _ in range(2):
        changed(result, problem=problem).save(fit, report=False)
    assert ep.load(fit / "fitted.toml").export() == problem.export()


@pytest.mark.parametrize("status", ["infeasible", "not-converged", "unverified"])
def test_a_failure_goes_beside_a_success(result, tmp_path, status):
    out = result.save(tmp_path / "out", report=False)
    before = snapshot(out)
    (tmp_path / "out-failed").mkdir()
    (tmp_path / "out-failed" / "thesis.tex").write_text("mine")
    for _ in range(2):
        with pytest.warns(UserWarning, match="keeps its earlier result"):
            beside = changed(result, status=status).save(out, report=False)
        assert beside == tmp_path / "out-failed-2"
    assert snapshot(out) == before
    assert ep.load_result(beside).status == status


@pytest.mark.parametrize("name", ["thesis.tex", "summary.json", "manifest.json"])
def test_other_folders_and_files_are_left_alone(result, tmp_path, name):
    (tmp_path / name).write_text('{"format": 1}')
    for place, cause in [(tmp_path, "not an epiplan result"), (tmp_path / name / "x", "a folder")]:
        with pytest.raises(ep.InputError, match=cause):
            result.save(place, report=False)
    with pytest.raises(ep.InputError, match="not a result folder"):
        ep.load_result(tmp_path)
    assert snapshot(tmp_path) == {name: b'{"format": 1}'}


def test_a_newer_format_is_neither_read_nor_replaced(result, tmp_path):
    out = changed(result, format=2).save(tmp_path / "out", report=False)
    for action in (ep.load_result, check_destination):
        with pytest.raises(ep.InputError, match="newer epiplan"):
            action(out)


def test_damage_is_named(result, tmp_path):
    out = result.save(tmp_path, report=False)
    (out / "plan.csv").write_text("time,u\n0,0.3\n")
    with pytest.warns(UserWarning, match=r"plan\.csv was changed"):
        ep.load_result(out)
    (out / "plan.csv").unlink()
    with pytest.raises(ep.InputError, match=r"plan\.csv"):
        ep.load_result(out)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_fault_at_any_step_changes_nothing(result, tmp_path, monkeypatch, fault):
    out = result.save(tmp_path / "out", report=False)
    (out / "plan.csv").write_text("edited")
    before, rename, left = snapshot(tmp_path), os.rename, 0

    def failing(source, target):
        nonlocal left
        rename(source, target)
        left -= 1
        if left == 0:
            raise fault

    monkeypatch.setattr(os, "rename", failing)
    for step in range(1, 14):
        left = step
        with pytest.raises((KeyboardInterrupt, ep.InputError)):
            changed(result).save(out, report=False)
        assert snapshot(tmp_path) == before


def test_a_process_that_dies_while_saving_is_undone(result, tmp_path):
    out = result.save(tmp_path / "out", report=False)
    before = snapshot(out)
    script = """
import os, sys, epiplan as ep
old, rename = ep.load_result(sys.argv[1]), os.rename
def dying(source, target):
    rename(source, target)
    if source.parts[-2:] == ("new", "plan.csv"):
        os._exit(9)
os.rename = dying
ep.Result(old.problem, old.summary, {"plan": old.plan[:1]}).save(sys.argv[1], report=False)
"""
    assert subprocess.run([sys.executable, "-c", script, out]).returncode == 9
    assert not (out / "summary.json").exists()
    assert len(ep.load_result(out).plan) == 3
    assert snapshot(out) == before


def test_saves_and_opens_take_turns(result, tmp_path):
    """Each open sees one whole result, and no failure replaces the success."""
    from concurrent.futures import ThreadPoolExecutor

    out = tmp_path / "out"

    def job(rows):
        status = "optimal" if rows == 2 else "infeasible"
        summary = {**result.summary, "status": status, "objective": rows}
        ep.Result(result.problem, summary, {"plan": result.plan[:rows]}).save(out, report=False)
        opened = ep.load_result(out)
        assert len(opened.plan) == opened.summary["objective"]

    with pytest.warns(UserWarning, match="keeps its earlier"), ThreadPoolExecutor(6) as pool:
        list(pool.map(job, [1, 3, 1, 2, 3, 1, 3, 1, 3, 1, 3, 1]))
        job(3)  # the success may have had the last turn
    assert ep.load_result(out).status == "optimal"
    assert not list(tmp_path.rglob(".epiplan*"))


def test_a_folder_opens_though_its_parameter_table_is_now_refused(tmp_path, result):
    folder = shutil.copytree(FIXTURE, tmp_path / "old")
    (folder / "problem-contacts.csv").write_text("day,rate\n2021-03-01,fast\n2021-03-03,slow\n")
    with pytest.warns(UserWarning, match="now refused.*parameters.beta"):
        opened = ep.load_result(folder)
    assert opened.summary == result.summary
    assert opened.plan.equals(result.plan)
    with pytest.raises(ep.InputError, match=r"parameters\.beta"):
        ep.optimize(opened.problem)
    with pytest.raises(ep.InputError, match=r"parameters\.beta"):
        opened.problem.set(gamma=0.25)
    assert ep.optimize(opened.problem.set(beta=0.5)).status == "optimal"


def test_a_folder_opens_and_saves_though_its_data_are_now_refused(tmp_path, result):
    folder = shutil.copytree(FIXTURE, tmp_path / "old")
    (folder / "cases.csv").write_text("day,cases\n2021-03-03,-99\n2021-03-05,-99\n")
    with (folder / "problem.toml").open("a") as file:
        file.write('[data.cases]\nfile = "cases.csv"\nobserves = "I"\n')
    with pytest.warns(UserWarning, match="now refused.*data.cases"):
        opened = ep.load_result(folder)
    assert "<svg" in (opened.save(tmp_path / "new") / "report.html").read_text(encoding="utf-8")
    with pytest.raises(ep.InputError, match=r"data\.cases"):
        ep.fit(opened.problem)


def test_a_folder_that_has_lost_a_table_of_its_problem_is_refused(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "old")
    (folder / "problem-contacts.csv").unlink()
    with pytest.raises(ep.InputError, match=r"problem-contacts\.csv"):
        ep.load_result(folder)
