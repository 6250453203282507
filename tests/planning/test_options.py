"""Named options: what they mean, how they are judged, and what follows if one is better."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.cli import main

# x' = -u x from 1, so a constant u ends at exp(-10 u) and costs 10 u^2.
DECAY = {
    "time": {"end": 10},
    "compartments": {"x": 1},
    "controls": {"u": {"min": 0, "max": 1, "period": 2}},
    "flows": {"out": "x ->: u * x"},
    "objective": {"minimize": "total(u^2)"},
    "constraints": {"low": "final(x) <= 0.2"},
}
UNCERTAIN = DECAY | {
    "parameters": {"k": "Uniform(0.5, 1.5)"},
    "flows": {"out": "x ->: k * u * x"},
    "constraints": {"low": "P(final(x) <= 0.2) >= 0.9"},
    "solver": {"samples": 20_000},
}


def judged(sections, **options):
    return ep.simulate(ep.Problem(**sections, options=options)).summary["alternatives"]


def test_constants_series_and_files_cost_what_their_closed_forms_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.csv").write_text("time,u\n0,0.1\n4,0.3\n")
    (tmp_path / "wide.csv").write_text("day,level\n0,0.1\n4,0.3\n10,0.3\n")
    found = judged(
        DECAY | {"parameters": {"half": 0.5}},
        constant={"u": 0.1},
        expression={"u": "half / 5"},
        typed={"u": {"times": [0, 4], "values": [0.1, 0.3]}},
        whole={"file": "plan.csv"},
        named={"u": "plan.csv"},
        column={"u": {"file": "wide.csv", "time": "day", "column": "level"}},
        nothing={},
    )
    for name, cost, area in [
        *((name, 0.1, 1) for name in ("constant", "expression")),
        *((name, 0.58, 2.2) for name in ("typed", "whole", "named", "column")),
        ("nothing", 0, 0),
    ]:
        assert found[name]["objective"] == pytest.approx(cost), name
        assert found[name]["constraints"]["low"]["value"] == pytest.approx(np.exp(-area), 1e-5)
        assert found[name]["holds"] == (area > 2)


def test_an_option_meets_the_epidemics_that_verified_the_plan():
    problem = ep.Problem(**UNCERTAIN)
    plan = ep.optimize(problem).plan
    result = ep.optimize(problem.set(options={"same": {"file": plan}, "weak": {"u": 0.2}}))
    same, weak = (result.summary["alternatives"][name] for name in ("same", "weak"))
    assert result.status == "optimal"
    assert same["constraints"]["low"]["risk"] == result.constraints["low"]["risk"]
    # It breaks the limit when 2 k < ln 5.
    assert weak["constraints"]["low"]["risk"] == pytest.approx(np.log(5) / 2 - 0.5, abs=0.012)
    assert {"same", "weak"} <= set(result.tables["alternatives"]["alternative"])


def test_a_constant_holds_within_the_window_with_groups_and_dates():
    start = dt.date(2024, 1, 1)
    window = [start + dt.timedelta(2), start + dt.timedelta(6)]
    sections = DECAY | {
        "time": {"start": start, "end": start + dt.timedelta(10)},
        "groups": {"age": ["young", "old"]},
        "controls": {"u": {"min": 0, "max": 1, "by": "age", "during": window}},
        "objective": {"minimize": "total(sum(u^2))"},
    }
    table = pd.DataFrame({"date": [start, *window], "u[old]": [0, 0.5, 0]})
    found = judged(
        sections,
        all={"u": 0.5},
        old={"u": [0, 0.5]},
        dated={"u": {"times": [start, *window], "values": [0, [0, 0.5], 0]}},
        tabled={"file": table},
    )
    assert [x["objective"] for x in found.values()] == pytest.approx([2, 1, 1, 1])
    assert found["tabled"]["constraints"]["low[old]"]["value"] == pytest.approx(np.exp(-2), 1e-5)
    assert found["tabled"]["constraints"]["low[young]"]["value"] == pytest.approx(1)


@pytest.mark.slow
def test_an_option_gives_decisions_and_takes_the_others_from_the_plan():
    problem = ep.Problem(
        time={"end": 60},
        compartments={"S": 0.99, "I": 0.01},
        decisions={"start": {"min": 0, "max": 30}},
        controls={"u": {"min": 0.5, "max": 0.5, "rest": 0, "during": ["start", "start + 14"]}},
        flows={"infection": "S -> I: 0.5 * (1 - u) * S * I", "recovery": "I ->: 0.2 * I"},
        objective={"minimize": "peak(I)"},
        options={"early": {"start": 2}, "same": {"u": 0.5}},
    )
    result = ep.optimize(problem)

    def rates(t, y):
        infection = 0.5 * (1 - 0.5 * (2 <= t < 16)) * y[0] * y[1]
        return [-infection, infection - 0.2 * y[1]]

    peak = solve_ivp(rates, (0, 60), [0.99, 0.01], max_step=0.05, rtol=1e-8).y[1].max()
    found = result.summary["alternatives"]
    assert found["early"]["objective"] == pytest.approx(peak, 1e-3)
    assert found["same"]["objective"] == pytest.approx(result.objective, 1e-4)
    assert ep.simulate(problem, "early").objective == pytest.approx(peak, 1e-3)
    assert ep.simulate(result.solved).summary["alternatives"]["early"] == found["early"]


def test_an_option_takes_the_place_of_a_policy_on_the_same_epidemics():
    sections = UNCERTAIN | {
        "signals": {
            "seen": {"observes": "100 * x", "kind": "level", "every": 2, "noise": "poisson"}
        },
        "policy": {"u": {"rule": "0.2 + 0 * seen"}},
    }
    result = ep.simulate(ep.Problem(**sections, options={"same": {"u": 0.2}}))
    same = result.summary["alternatives"]["same"]
    assert same["objective"] == pytest.approx(0.4)
    assert same["constraints"]["low"]["risk"] == result.constraints["low"]["risk"]


# A broad dip in the cost at 0.2, and a deeper one at 0.83 that is too narrow to be found.
NEEDLE = "(u - 0.2)^2 + 1 - 0.9 * exp(-((u - 0.83) / 0.002)^2)"


@pytest.mark.slow
def test_the_search_goes_on_from_an_option_that_beats_it():
    problem = ep.Problem(**DECAY).set({"objective.minimize": f"total({NEEDLE})"})
    assert ep.optimize(problem).objective == pytest.approx(10, 1e-3)
    result = ep.optimize(problem.set({"options.needle.u": 0.831}))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(10 * (0.63**2 + 0.1), 1e-3)


@pytest.mark.slow
def test_a_search_for_decisions_goes_on_from_an_option_too():
    problem = ep.Problem(
        time={"end": 1},
        compartments={"x": 1},
        decisions={"u": {"min": 0, "max": 1}},
        flows={"out": "x ->: u * x"},
        objective={"minimize": f"final(0 * x + {NEEDLE})"},
        options={"needle": {"u": 0.83}},
    )
    assert ep.optimize(problem).summary["decisions"]["u"] == pytest.approx(0.83, abs=1e-3)


@pytest.mark.slow
def test_a_rule_that_stays_beaten_is_not_optimal():
    problem = ep.Problem(
        **DECAY,
        decisions={"a": {"min": 0, "max": 1}},
        signals={"seen": {"observes": "x", "kind": "level", "every": 2, "noise": "none"}},
        policy={"u": {"rule": "0.18 + a * seen"}},
        options={"steady": {"u": 0.17}},
    )
    with pytest.raises(ep.NoPlanError, match="The option 'steady' keeps the limits") as error:
        ep.optimize(problem)
    assert error.value.result.status == "not-converged"


def test_an_option_outside_the_bounds_is_flagged_and_does_not_beat_the_plan():
    problem = ep.Problem(**DECAY).set({"controls.u.min": 0.5, "options.light.u": 0.2})
    result = ep.optimize(problem)
    assert result.status == "optimal"
    assert result.summary["alternatives"]["light"]["holds"]
    assert any("Option 'light'" in x and "outside its bounds" in x for x in result.warnings)


@pytest.mark.slow
def test_an_option_under_which_the_model_breaks_down_does_not_cost_the_result():
    sections = DECAY | {"flows": {"growth": "-> x: u * x^2"}}
    result = ep.simulate(ep.Problem(**sections, options={"wild": {"u": 1}, "calm": {"u": 0.01}}))
    assert list(result.summary["alternatives"]) == ["calm"]
    assert any("Option 'wild': It could not be simulated" in x for x in result.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": {"v": 1}}, "options.a: 'v' is not a control or a decision"),
        ({"a": 0.3}, "options.a: expected a table"),
        ({"no action": {"u": 1}}, "choose another"),
        ({"a": {"u": "x"}}, "options.a.u"),
        ({"a": {"u": "Uniform(0, 1)"}}, "options.a.u"),
        ({"a": {"u": {"times": [3], "values": [1]}}}, "options.a.u"),
        ({"a": {"file": pd.DataFrame({"time": [3], "u": [1]})}}, "from the start"),
        ({"a": {"file": pd.DataFrame({"time": [0], "w": [1]})}}, "'w' is not a control"),
    ],
)
def test_a_faulty_option_is_named_before_the_search(options, message):
    messages = []
    with pytest.raises(ep.InputError, match=message):
        ep.optimize(ep.Problem(**DECAY, options=options), progress=messages.append)
    assert messages == []


@pytest.mark.slow
def test_options_reach_the_terminal_the_summary_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "steps.csv").write_text("time,u\n0,0.1\n4,0.3\n")
    options = {"close <b>schools</b>": {"u": 0.3}, "steps": {"u": "steps.csv"}}
    for name, content in ep.Problem(**DECAY, options=options).export().items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "steps.csv").unlink()
    with pytest.raises(SystemExit, match="0"):
        main(["optimize", "problem.toml", "-o", "out"])
    assert "close <b>schools</b>" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["alternatives"]["steps"]["objective"] == pytest.approx(0.58)
    report = (tmp_path / "out" / "report.html").read_text()
    assert "close &lt;b&gt;schools" in report and "<b>schools" not in report
    assert list(ep.load_result("out").problem.options) == list(options)
