"""A known penalty is recovered from data simulated with scipy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.errors import InputError

DAYS = np.arange(31)


def simulated(penalty, highest=0.45):
    """SEIR, in which the law on I acts through E from day 10."""

    def rates(t, x):
        s, e, i, _ = x
        u = min(0.5 * s * i / penalty(t), highest) * (t >= 10)
        incidence = (0.5 - u) * s * i
        return [-incidence, incidence - e / 2, e / 2 - i / 5, incidence]

    start = [0.998, 0.001, 0.001, 0]
    path = solve_ivp(rates, (0, 30), start, t_eval=DAYS, rtol=1e-10, atol=1e-13, max_step=0.1).y
    return pd.DataFrame({"day": DAYS, "ill": path[2], "new": np.diff(path[3], prepend=0)})


def problem(frame, column="ill", **changes):
    data = {"file": frame, "time": "day", "column": column, "noise": "relative"}
    data |= {"observes": "I"} if column == "ill" else {"observes": "infection", "kind": "new"}
    law = {"perception": "I", "penalty": 1, "during": [10, 30]}
    return ep.Problem(
        time={"end": 30},
        parameters={"beta": 0.5},
        compartments={"S": 0.998, "E": 0.001, "I": 0.001},
        controls={"u": {"min": 0, "max": 0.45}},
        flows={
            "infection": "S -> E: (beta - u) * S * I",
            "onset": "E -> I: E / 2",
            "recovery": "I ->: I / 5",
        },
        feedback={"u": law | {"calibrate": {"before": 1, "after": 2}}},
        data={"cases": data},
    ).set(changes)


@pytest.mark.slow
def test_both_steps_recover_the_truth_and_the_fitted_problem_follows_the_data(tmp_path):
    frame = simulated(lambda t: 0.02)
    first = {"beta": "Uniform(0.2, 1)", "fit": {"estimate": ["beta"], "during": [0, 10]}}
    result = ep.fit(problem(frame, **first))
    assert result.summary["estimates"]["beta"]["value"] == pytest.approx(0.5, rel=1e-3)
    table = result.tables["penalty"]
    assert table["time"].tolist() == list(range(10, 29))
    assert table["penalty"].to_numpy() == pytest.approx(0.02, rel=5e-3)
    folder = result.save(tmp_path / "fit")
    assert (folder / "penalty.csv").is_file()
    paths = ep.simulate(ep.load(folder / "fitted.toml")).trajectories
    assert paths[paths["variable"] == "I"]["mean"].tolist() == pytest.approx(frame["ill"], rel=0.01)


def test_a_change_of_penalty_is_found_from_new_cases_with_known_rates(tmp_path):
    result = ep.fit(problem(simulated(lambda t: 0.02 if t < 18 else 0.04), "new"))
    penalty = result.tables["penalty"].set_index("time")["penalty"]
    assert penalty.loc[:16].to_numpy() == pytest.approx(0.02, rel=2e-3)
    # New cases cannot restart the state, so windows across the change leave an error that fades.
    assert penalty.loc[20:].to_numpy() == pytest.approx(0.04, rel=0.06)
    assert penalty.iloc[-1] == pytest.approx(0.04, rel=3e-3)
    assert (result.save(tmp_path / "fit") / "report.html").is_file()


def test_each_window_restarts_from_the_data():
    # The model's initial state is wrong by half, which only a restart can undo.
    wrong = {"compartments.I": 0.0005, "compartments.E": 0.0005}
    penalty = ep.fit(problem(simulated(lambda t: 0.02), **wrong)).tables["penalty"]["penalty"]
    assert penalty.iloc[-1] == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize(("penalty", "status"), [(1e-6, "at-max"), (1e9, "no-action")])
def test_a_penalty_that_the_data_cannot_fix_is_flagged(penalty, status):
    result = ep.fit(problem(simulated(lambda t: penalty), **{"time.end": 16}))
    assert set(result.tables["penalty"]["status"]) == {status}
    assert any("windows" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beta": "Uniform(0, 1)", "fit": {"estimate": ["beta"]}}, "before any law acts"),
        ({"feedback.u.calibrate.after": 40}, "no window"),
        ({"feedback.u.penalty": "2 * beta"}, "must be a number"),
        ({"controls.u.period": 7}, "Remove the period"),
        ({"data": None}, "nothing to fit"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        ep.fit(problem(simulated(lambda t: 0.02), **changes))


def test_a_delay_in_the_reports_is_allowed_for():
    late = simulated(lambda t: 0.02).assign(day=DAYS + 2)
    table = ep.fit(problem(late, **{"data.cases.delay": 2})).tables["penalty"]
    assert table["time"].tolist() == list(range(10, 27))
    assert table["penalty"].to_numpy() == pytest.approx(0.02, rel=5e-3)
