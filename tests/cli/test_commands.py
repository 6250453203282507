import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epiplan as ep
from epiplan.cli import main
from tests.small_problem import TEXT, UNCERTAIN


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("sir.toml").write_text(TEXT)

    def run(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *more])
        return stop.value.code, *capsys.readouterr()

    return run


def test_optimize_prints_what_it_saved(run):
    settings = [f"--set={name}={value}" for name, value in UNCERTAIN.items()]
    title = "[bold]a[/red] :smile: \x1b[2J"
    code, out, err = run("optimize sir.toml", *settings, f"--set=title={title}")
    result = ep.load_result("sir-result")
    report = result.constraints["beds"]
    assert (code, result.status) == (0, "optimal")
    assert out.startswith("[bold]a[/red] :smile: [2J\n")
    for risk in (report["risk"], *report["risk_interval"], report["risk_ever"]):
        assert f"{100 * risk:.3g}%" in out
    assert f"{result.objective:.4g}" in out
    assert "no action" in out and "sir-result: report.html" in out
    assert "Optimising" in err and "Optimising" not in out
    assert "\x1b" not in out + err and "\r" not in out + err


def test_json_quiet_and_simulating_a_plan(run):
    code, out, err = run("optimize sir.toml --json --quiet --no-report")
    best = json.loads(out)
    assert (code, err) == (0, "")
    assert best == json.loads(Path("sir-result/summary.json").read_text())
    assert not Path("sir-result/report.html").exists()
    assert run("simulate sir.toml --plan sir-result/plan.csv -q --no-report") == (0, "", "")
    assert ep.load_result("sir-result").summary == best
    assert ep.load_result("sir-simulate-result").objective == pytest.approx(best["objective"])

    code, out, err = run("optimize sir.toml --set cap=0.001 --json --no-report")
    assert (code, json.loads(out)["status"]) == (3, "infeasible")
    assert "sir-result-failed" in err and "cannot be met" in err
    assert ep.load_result("sir-result").summary == best
    assert ep.load_result("sir-result-failed").status == "infeasible"


def test_running_out_of_time_is_status_3_with_a_folder(run):
    code, out, _ = run("optimize sir.toml --set solver.time_limit=1e-9 --no-report")
    assert code == 3 and "time limit" in out
    assert ep.load_result("sir-result").status == "not-converged"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("optimize covid-testin", "covid-testing"),
        ("optimize sir", "sir.toml"),
        ("optimize missing.toml", "missing.toml"),
        ("optimize .", "folder"),
        ("optimize sir.toml --set bta=1", "beta"),
        ("optimize sir.toml --set beta", "NAME=VALUE"),
        ("optimize sir.toml --set objective=none", "nothing to optimise"),
        ("optimize sir.toml -o .", "not an epiplan result"),
        ("optimize sir.toml -o sir.toml", "not a folder"),
        ("optimize sir.toml --frobnicate", "--frobnicate"),
        ("simulate sir.toml --plan missing.csv", "missing.csv"),
        ("fit sir.toml", "fit"),
        ("forecast outbreak --start missing", "start: "),
        ("sweep sir.toml", "nothing to sweep"),
        ("sweep sir.toml --vary cpa=1,2", "cap"),
        ("sweep sir.toml --vary cap=0.1 --workers 0", "workers"),
        ("import sir.toml", "not an SBML file"),
        ("examples sidarte", "sidarthe"),
        ("check sir.toml --set controls.u.max=0", "no control to choose"),
        ("check sir.toml --set time.step=0.001 --set solver.method=condensed", "time.step"),
        ("check sir.toml --set compartments.I=0 --set flows.recovery=I->R:I/(I+R)", "recovery"),
    ],
)
def test_bad_input_is_status_2_and_writes_nothing(run, line, cause):
    code, out, err = run(line)
    assert (code, out) == (2, "")
    assert cause in err and "Traceback" not in err and "Optimising" not in err
    assert os.listdir() == ["sir.toml"]


def test_an_internal_error_is_brief_and_keeps_the_numbers(run, monkeypatch):
    monkeypatch.setattr("epiplan.reporting.report.report_html", lambda result: 1 / 0)
    monkeypatch.delenv("EPIPLAN_TRACEBACK", raising=False)
    code, _, err = run("simulate sir.toml -q")
    assert code == 1 and "ZeroDivisionError" in err and "EPIPLAN_TRACEBACK=1" in err
    assert ep.load_result("sir-result").status == "done"
    monkeypatch.setenv("EPIPLAN_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        main(["simulate", "sir.toml"])


def test_check(run):
    code, out, _ = run("check sir.toml")
    assert code == 0 and "dI/dt = infection - recovery" in out and "30 control values" in out
    report = json.loads(run("check sir.toml --json --set objective=none")[1])
    assert report["R0"]["value"] == pytest.approx(2, rel=0.011)
    assert report["commands"] == ["simulate"]


def test_an_example_can_be_copied(run):
    assert "covid-testing " in run("examples")[1]
    Path("mine.toml").write_text(run("examples influenza")[1], encoding="utf-8")
    assert ep.load("mine.toml").export() == ep.example("influenza").export()


def test_an_imported_model_checks(run, public_data):
    pytest.importorskip("libsbml")
    code, out, _ = run("import", str(min((public_data / "sbml").glob("*.xml"))))
    Path("model.toml").write_text(out, encoding="utf-8")
    assert (code, run("check model.toml")[0]) == (0, 0)


@pytest.mark.slow
def test_from_data_to_a_plan_in_one_folder(run):
    code, out, _ = run("fit outbreak -o fit --no-report")
    fitted = ep.load("fit/fitted.toml").export()
    assert code == 0
    labels = ep.example("outbreak").labels
    for name in ep.load_result("fit").summary["estimates"]:
        assert (labels[name].name if name in labels else name).lower() in out.lower()
    assert run("optimize fit/fitted.toml -o fit --no-report")[0] == 0
    assert ep.load_result("fit").status == "optimal"
    assert ep.load("fit/fitted.toml").export() == fitted


def test_sweep(run):
    code, out, _ = run("sweep sir.toml --vary cap=0.001,0.08:0.1:2 -o out --no-report")
    table = pd.read_csv("out/sweep.csv")
    assert code == 0 and "2 optimal, 1 infeasible" in out
    assert list(table) == ["cap", "status", "objective", "beds.value", "message"]
    assert table["cap"].tolist() == [0.001, 0.08, 0.1]
    assert sorted(os.listdir()) == ["out", "sir.toml"]


def test_a_sweep_may_vary_what_keeps_the_problem_from_opening(run):
    code, out, _ = run("sweep sir.toml --set cap=unset --vary cap=0.1 -o out --no-report")
    assert code == 0 and "1 optimal" in out


@pytest.mark.parametrize("arguments", [["--help"], ["sweep", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "epiplan", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "epiplan" in done.stdout and "click" in done.stderr
    assert "numpy" not in done.stderr


def test_a_non_ascii_path_on_an_ascii_terminal_with_no_compiler(tmp_path):
    folder = tmp_path / "épidémie 流行"
    folder.mkdir()
    text = TEXT.replace("Small SIR", "流行").replace("beta", "β")
    (folder / "modèle.toml").write_text(text, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "epiplan", "optimize", "modèle.toml", "--no-report"],
        cwd=folder,
        env=os.environ | {"PATH": str(tmp_path), "PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(rb"\u6d41\u884c")
    assert ep.load_result(folder / "modèle-result").status == "optimal"
