import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.studies import point
from tests.processes import workers_of
from tests.small_problem import TEXT, UNCERTAIN, small_problem

CAPS = [0.07, 0.075, 0.08, 0.085, 0.09]


@pytest.fixture(scope="module")
def swept():
    return ep.sweep(small_problem(), {"cap": CAPS}, workers=1)


@pytest.fixture
def searches(monkeypatch):
    """Each search's cap, and whether it began warm."""
    calls, optimise = [], point.optimise

    def counting(problem, terms, warm, brief):
        calls.append((problem.sections["parameters"]["cap"], warm is not None))
        return optimise(problem, terms, warm, brief=brief)

    monkeypatch.setattr(point, "optimise", counting)
    return calls


def test_each_point_is_the_optimum(swept):
    table, plans = swept.tables["sweep"], swept.tables["plans"]
    for row in (1, 3):
        alone = ep.optimize(small_problem(cap=CAPS[row]))
        assert table["objective"][row] == pytest.approx(alone.objective, rel=1e-3)
        assert np.allclose(plans[plans["point"] == row]["u"], alone.plan["u"], atol=2e-3)
    assert np.allclose(table["beds.value"], CAPS, rtol=1e-3)


@pytest.mark.slow
def test_processes_agree_from_a_script_with_no_guard(swept, tmp_path):
    (tmp_path / "sir.toml").write_text(TEXT)
    (tmp_path / "script.py").write_text(
        "import epiplan as ep\n"
        f"result = ep.sweep(ep.load('sir.toml'), {{'cap': {CAPS}}}, workers=2)\n"
        "print(result.tables['sweep']['objective'].tolist())\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads(done.stdout) == pytest.approx(swept.tables["sweep"]["objective"], rel=1e-6)


def test_failures_are_rows(tmp_path):
    scenarios = pd.DataFrame(
        {"region": ["=1+1", "b", "c", "d"], "cap": [0.1, 0.001, "Uniform(2, 1)", 0.12]}
    )
    result = ep.sweep(small_problem().set(UNCERTAIN), scenarios=scenarios, workers=1)
    table = ep.load_result(result.save(tmp_path)).tables["sweep"]
    assert table["region"].tolist() == scenarios["region"].tolist()
    assert table["status"].tolist() == ["optimal", "infeasible", "invalid", "optimal"]
    assert table["objective"].isna().tolist() == table["message"].notna().tolist()
    assert table["beds.risk"][[0, 3]].between(0.08, 0.1).all()
    assert set(result.tables["plans"]["point"]) == {0, 3}
    assert "2 of 4" in result.warnings[-1]


def test_a_problem_that_no_point_mends_is_an_error():
    with pytest.raises(ep.InputError, match="nothing to optimise"):
        ep.sweep(small_problem(objective=None), {"cap": [0.1, 0.2]})


def test_resuming_solves_only_what_is_missing(swept, searches, tmp_path):
    def sweep(problem, progress=None):
        searches.clear()
        return ep.sweep(problem, {"cap": CAPS}, workers=1, checkpoint=tmp_path, progress=progress)

    def interrupt(message):
        if message.startswith("Solved 1"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(small_problem(), interrupt)
    resumed = sweep(small_problem())
    assert searches == list(zip(CAPS[1:], [True, False, True, False], strict=True))
    pd.testing.assert_frame_equal(resumed.tables["plans"], swept.tables["plans"], atol=1e-8)

    next(tmp_path.iterdir()).write_text('{"status": "opt')
    assert (sweep(small_problem()).summary["resumed"], len(searches)) == (4, 1)


def test_changed_data_is_not_mistaken_for_a_finished_point(tmp_path):
    data, costs = tmp_path / "beta.csv", []
    for rate in (0.5, 0.55):
        data.write_text(f"day,rate\n0,{rate}\n60,{rate}\n")
        problem = small_problem(beta={"file": data, "time": "day", "column": "rate"})
        result = ep.sweep(problem, {"cap": [0.1]}, checkpoint=tmp_path / "points")
        costs.append(result.tables["sweep"]["objective"][0])
    assert costs[1] > 1.1 * costs[0]


def test_a_crash_is_a_row_and_is_tried_again(monkeypatch, tmp_path):
    optimise, options = point.optimise, {"vary": {"cap": [0.1, 0.11]}, "checkpoint": tmp_path}

    def crashing(problem, *rest, **more):
        return (
            1 / 0
            if problem.sections["parameters"]["cap"] == 0.1
            else optimise(problem, *rest, **more)
        )

    with monkeypatch.context() as patch:
        patch.setattr(point, "optimise", crashing)
        assert ep.sweep(small_problem(), **options).summary["points"] == {"failed": 1, "optimal": 1}
    assert ep.sweep(small_problem(), **options).summary["points"] == {"optimal": 2}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="counts child processes")
def test_a_dead_local_worker_is_replaced(swept):
    psutil = pytest.importorskip("psutil")
    others, killed = set(psutil.Process().children()), []

    def kill(message):
        if message.startswith("Solved 1"):
            killed.extend(x for x in workers_of(psutil.Process()) if x not in others)
            for worker in killed:
                worker.kill()

    result = ep.sweep(small_problem(), {"cap": CAPS}, workers=2, progress=kill)
    assert len(killed) == 2
    pd.testing.assert_frame_equal(result.tables["sweep"], swept.tables["sweep"], rtol=1e-6)
