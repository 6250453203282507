import datetime as dt
import pickle

import numpy as np
import pytest

import epiplan as ep
from epiplan.model import build_model
from epiplan.problem import example_text
from epiplan.simulation.simulator import Simulator, resting_plan
from tests.inference.outbreaks import counted, covers, sir, sir_path, warned

DAYS = np.arange(1.0, 21)
DATA = counted(DAYS, sir_path(DAYS)[1])
PLANNING = {
    "controls": {"u": {"min": 0, "max": 0.8, "period": 10}},
    "flows": {"infection": "S -> I: (1 - u) * beta * S * I / N"},
    "objective": {"minimize": "total(u^2)"},
}


def final_values(problem, names, draws):
    """Under no action, at each row of `draws`."""
    model = build_model(problem)
    inputs = np.array([draws[name] for name in model.inputs.names])
    outputs = [model.outputs[name] for name in names]
    return Simulator(model, outputs, resting_plan(model), inputs)(inputs)[-1]


def assert_same_future(problem, fitted, names, drawn=None):
    """`drawn` has the inputs of `problem`, if they are not all among the fitted problem's draws."""
    drawn = drawn or fitted.draws
    later = final_values(fitted, names, {**drawn, **fitted.draws})
    assert later == pytest.approx(final_values(problem, names, drawn), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("dated", [False, True])
def test_a_later_start_changes_no_meaning(dated, tmp_path):
    (tmp_path / "season.csv").write_text("day,factor\n0,1\n30,1.2\n80,0.7\n")
    season = {"file": tmp_path / "season.csv", "time": "day", "column": "factor"}
    problem = sir(
        DATA,
        time={"start": dt.date(2024, 2, 20), "end": dt.date(2024, 5, 10)} if dated else {},
        parameters={
            "season": season | {"between": "linear"},
            "pulse": {"times": [0, 10, 35], "values": [1, 1.1, "1 - t / 200"], "between": "step"},
            "severe": "Uniform(0.01, 0.1)",
            "opens": 40,
        },
        compartments={"H": 0},
        controls={
            "u": {"min": 0, "max": 1, "during": ["opens", 60]},
            "early": {"min": 0, "max": 1, "during": [0, 15]},
        },
        flows={
            "infection": "S -> I: (1 - u - early) * beta * season * pulse * fatigue * S * I / N",
            "admission": "-> H: severe * recovery",
        },
        derived={
            "fatigue": "1 + 0.1 * sin(t / 9) - cases / (9 * N)",
            "cases": "total(recovery)",
            "nested": "2*(total(total(I)+t))^2",
        },
        objective={"minimize": "total(u)"},
        constraints={
            "past": {"require": "mean(I) <= 5", "during": [0, 5]},
            "cap": {"require": "mean(I) <= 5000", "during": [10, 50]},
        },
    )
    result = ep.fit(problem)
    fitted = result.fitted
    assert fitted.time.label(fitted.time.start) == problem.time.label(20)
    assert_same_future(problem, fitted, ["S", "I", "H", "cases", "nested"])
    model, label = build_model(fitted), fitted.time.label
    windows = [label(x) for part in (*model.controls, *model.constraints) for x in part.during]
    assert windows == [problem.time.label(x) for x in (40, 60, 20, 20, 20, 50)]
    assert warned(result, "leaves out constraints.past")
    assert not warned(result, "in the past")


@pytest.mark.slow
def test_a_later_start_under_groups():
    problem = sir(
        DATA | {"observes": "sum(I)"},
        groups={"age": ["0-19", "20+"]},
        parameters={"share": [0.3, 0.7]},
        compartments={"S": "share * (N - 10)", "I": "share * 10"},
        flows={"infection": "S -> I: beta * S * sum(I) / N"},
        derived={"cases": "total(infection)"},
        fit={"plan_from": 12},
    )
    fitted = ep.fit(problem).fitted
    assert fitted.time.start == 12
    assert_same_future(problem, fitted, ["I[0-19]", "cases[20+]"])


@pytest.mark.slow
def test_an_unknown_start_becomes_an_uncertain_state():
    data = counted(DAYS, sir_path(DAYS, start=-6.5)[1])
    result = ep.fit(sir(data, parameters={"t0": "Normal(-10, 4)"}, fit={"start": "t0"}))
    assert covers(result, t0=-6.5, beta=0.4)
    draws = result.fitted.draws
    wanted = sir_path([0], draws["beta"][0], draws["gamma"][0], start=draws["t0"][0])[:, 0]
    assert [draws[f"{name}(0)"][0] for name in "SIR"] == pytest.approx(wanted, rel=1e-4)


def test_a_plan_that_would_act_in_the_past_is_announced():
    result = ep.fit(sir(DATA, fit={"plan_from": "start"}, **PLANNING))
    assert warned(result, "sets u in the past")
    assert result.fitted.time.start == 0
    draws = result.tables["draws"]
    assert {k: x.tolist() for k, x in result.fitted.draws.items()} == draws.to_dict("list")
    with pytest.raises(ep.InputError, match=r"Move time\.end later"):
        ep.fit(sir(DATA, time={"end": 20}, fit={"plan_from": "last-observation"}))


@pytest.mark.slow
def test_a_fit_repeats_and_survives_saving(tmp_path):
    result = ep.fit(sir(DATA, **PLANNING))
    assert ep.fit(sir(DATA, **PLANNING)).tables["draws"].equals(result.tables["draws"])
    folder = result.save(tmp_path / "fit", report=False)
    copies = ep.load_result(folder).fitted, pickle.loads(pickle.dumps(result)).fitted
    for fitted in (ep.load(folder / "fitted.toml"), *copies):
        assert fitted.time.start == 20
        assert fitted.draws["beta"].tolist() == result.tables["draws"]["beta"].tolist()


@pytest.mark.slow
def test_from_data_to_a_plan(tmp_path):
    (tmp_path / "my.toml").write_text(example_text("outbreak"))
    result = ep.fit(ep.load(tmp_path / "my.toml"))
    assert covers(result, R0=1.9, infectious=5, seeded=30, admitted=0.04)
    plan = ep.optimize(ep.load(result.save(tmp_path / "fit", report=False) / "fitted.toml"))
    assert plan.status == "optimal"
    assert str(plan.plan["date"][0].date()) == "2025-02-17"

    # The same plan, run from the very beginning over the posterior, has the promised risk.
    model = build_model(result.problem)
    inputs = result.tables["draws"][list(model.inputs.names)].to_numpy().T
    whole = np.r_[np.zeros(42), plan.plan["distancing"]][:, None]
    beds = Simulator(model, [model.outputs["H"]], whole, inputs)(inputs)
    assert 0.035 < (beds.max(axis=0) > 1000).mean() <= 0.052
