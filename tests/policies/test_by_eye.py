"""Rules that people apply by eye: tables, named stages, and rules that read a series of data."""

import re

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.api.checking import check
from epiplan.policies.acting import Policy
from tests.policies.wards import agrees, replayed, wards

CARD = {
    "signal": "admitted",
    "start": 0.1,
    "bands": [30, 120],
    "trends": [0.8, 1.25],
    "steps": [[-0.2, -0.1, 0.1], [-0.1, 0, 0.2], [0, 0.1, 0.3]],
}


def by_eye(card, reports):
    """The level after these reports, which are shaped (epidemics, reports)."""
    level, n = np.full(len(reports), card["start"]), card.get("average", 1)
    for k in range(2, reports.shape[1] + 1):
        latest, previous = (reports[:, max(j - n, 0) : j].mean(axis=1) for j in (k, k - 1))
        row = np.searchsorted(card["bands"], latest, side="right")
        column = np.searchsorted(card["trends"], (latest + 1) / (previous + 1) + 1e-12)
        level = np.clip(level + np.array(card["steps"])[row, column], 0, 0.8)
    return level


def is_confirmed(result, card):
    cost, peak = replayed(lambda t, reports: {"u": by_eye(card, reports["admitted"])}, 4000)
    summary = result.summary
    return agrees(
        summary["objective"], summary["constraints"]["capacity"]["risk"], 4096, cost, peak
    )


@pytest.mark.parametrize("average", [1, 3])
def test_a_table_is_read_as_a_person_reads_it(average):
    card = CARD | {"average": average}
    policy = Policy(wards({"table": card}))
    # Many of these lie right on a band or on a trend.
    reports = np.random.default_rng(0).choice([0, 3, 4, 23, 29, 30, 119, 120, 149], (500, 8))
    for week in range(9):
        level = policy.act(7 * week, {"admitted": reports[:, :week]})["u"]
        assert level == pytest.approx(by_eye(card, reports[:, :week]), abs=1e-12)


def test_a_table_that_begins_late_takes_its_first_step_from_start():
    policy = Policy(wards({"table": CARD}, **{"controls.u.during": [21, 84]}))
    levels = [policy.act(7 * k, {"admitted": [10, 20, 40, 40][:k]})["u"] for k in (2, 3, 4)]
    assert levels == pytest.approx([0, 0.3, 0.3])


@pytest.mark.slow
def test_a_simulated_table_has_the_cost_and_risk_of_a_replay_and_is_shown_whole(tmp_path):
    result = ep.simulate(wards({"table": CARD}))
    assert is_confirmed(result, CARD)
    assert re.search(r"from 30 +-0.1 +0 +\+0.2", str(result.policy))
    result.save(tmp_path)
    cells = re.findall(r"<td[^>]*>([^<]*)", (tmp_path / "report.html").read_text())
    assert "-0.2 -0.1 +0.1 -0.1 0 +0.2 0 +0.1 +0.3" in " ".join(cells)


def test_advice_gives_each_next_report_at_which_the_step_changes():
    reports = pd.DataFrame({"time": [7, 14], "admitted": [20, 59]})
    advice = Policy(wards({"table": CARD})).advise(reports).controls["u"]
    assert advice.level == advice.next_level == pytest.approx(0.3)
    assert [x.report for x in advice.changes] == [29, 46, 74, 120]
    assert [x.level for x in advice.changes] == pytest.approx([0.1, 0.2, 0.5, 0.6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bands": [120, 30]}, "out of order"),
        ({"trends": [-0.2, 0.2]}, "these are ratios"),
        ({"bands": [30]}, "give 2 row.s. of 3 number"),
        ({"steps": [[0, 0, 0], [0, 0], [0, 0, 0]]}, "give 3 row.s. of 3 number"),
        ({"start": 0.9}, "outside the bounds of u"),
        ({"average": 0}, "average"),
        ({"signal": "admited"}, "admitted"),
    ],
)
def test_a_wrong_table_is_refused(change, message):
    with pytest.raises(ep.InputError, match=message):
        ep.simulate(wards({"table": CARD | change}))


@pytest.mark.slow
def test_a_chosen_table_is_round_and_ordered_and_a_replay_confirms_it():
    given = {"trends": [0.8, 1.1, 1.5]}
    result = ep.optimize(wards({"table": {"signal": "admitted", **given}}))
    card = result.solved.sections["policy"]["u"]["table"]
    steps = np.array(card["steps"])
    assert steps.shape[0] <= 7 and steps.shape[1] <= 5
    assert (np.diff(steps, axis=0) >= 0).all() and (np.diff(steps, axis=1) >= 0).all()
    assert np.allclose(steps, steps.round(2)) and all(float(f"{x:.2g}") == x for x in card["bands"])
    assert all(np.array_equal(card[key], value) for key, value in given.items())
    assert result.status == "optimal" and is_confirmed(result, card)
    assert result.objective < result.summary["alternatives"]["fixed plan"]["objective"]


def test_alert_stages_change_on_the_days_that_scipy_gives():
    problem = ep.example("alert-stages")
    result = ep.simulate(problem)
    levels = result.plan["stage"].to_numpy()
    days = np.flatnonzero(np.diff(levels)) + 1
    assert days.tolist() == [9, 18, 32, 41, 58, 72, 83]
    assert levels[days].tolist() == [1, 2, 0, 1, 2, 0, 1]
    assert result.objective == pytest.approx(28659)
    assert result.tables["time_at_level"]["tier"].tolist() == ["blue", "yellow", "red"]
    assert "to yellow above 30, to red above 40" in str(result.policy)
    reports = pd.DataFrame({"time": [1, 2, 3], "admitted": [20, 28, 27]})
    advice = result.policy.advise(reports).controls["stage"]
    assert advice.tier == "blue"
    assert [x.report for x in advice.changes] == pytest.approx([45, 85], rel=1e-6)
    daily = ep.simulate(problem.set({"policy.stage.tiers.average": 1}))
    assert daily.objective == pytest.approx(14934)


COUNTS = [16, 24, 47, 70, 140, 215]


def with_data(policy, **keys):
    """Its weeks end three days after those of the control."""
    data = {"observes": "admission", "kind": "new", "times": [10, 17, 24, 31, 38, 45]}
    problem = wards(policy)
    data = {"admitted": data | {"values": COUNTS} | keys}
    return problem.set({"signals": None, "data": data, "parameters.beds": 1500})


@pytest.mark.slow
def test_a_rule_reads_a_series_with_its_timing_and_its_fitted_noise_after_a_fit():
    fit = ep.fit(with_data({"table": CARD}))
    signal, past = fit.fitted.signals["admitted"], fit.fitted.past.signals["admitted"]
    assert (signal.every, signal.ends, signal.delay) == (7, 45, 0)
    noise = fit.summary["noise"]["admitted.dispersion"]["median"]
    assert signal.dispersion == pytest.approx(noise, rel=0.01)
    assert past.reports[1:] == tuple(COUNTS) and not past.pending
    assert not any("stand in" in warning for warning in fit.warnings)
    # Nothing was in force, and on day 49 the latest report, 215, is up by half.
    policy = Policy(fit.fitted)
    assert policy.act(49, {"admitted": []})["u"] == pytest.approx(0.3)
    assert policy.act(56, {"admitted": [220]})["u"] == pytest.approx(0.4)


def test_a_problem_whose_noise_is_still_to_be_fitted_is_valid_for_a_fit_alone():
    assert check(with_data({"table": {"signal": "admitted"}})).commands == ["fit"]


def test_a_series_that_lags_its_events_is_read_as_late():
    rule = {"rule": "admitted / 1000"}
    policy = Policy(with_data(rule, noise="poisson", delay=3, as_of=47))
    # The row of day 17 counts the events of days 7 to 14, and it is known on day 19.
    rows = pd.DataFrame({"time": [10, 17, 24], "admitted": [16, 24, 47]})
    levels = [policy.advise(rows, at=t).controls["u"].level for t in (7, 14, 21, 28)]
    assert levels == pytest.approx([0, 0.016, 0.024, 0.047])


@pytest.mark.parametrize(
    ("keys", "message"),
    [({}, "`dispersion` is not yet known"), ({"incomplete": [0.5]}, "last rows are incomplete")],
)
def test_a_series_that_cannot_be_simulated_as_it_is_reported_is_refused(keys, message):
    with pytest.raises(ep.InputError, match=message):
        ep.simulate(with_data({"table": CARD}, **keys))


def test_advice_offers_no_change_that_is_only_rounding():
    # From 0.7, a step of 0.1 gives a hair under the max of 0.8, and a step of 0.2 is cut to that.
    card = {"signal": "admitted", "start": 0.6, "bands": [30, 100], "trends": []}
    policy = Policy(wards({"table": card | {"steps": [[-0.1], [0.1], [0.2]]}}))
    advice = policy.advise(pd.DataFrame({"time": [7, 14], "admitted": [40, 50]})).controls["u"]
    assert advice.next_level == pytest.approx(0.8)
    assert [(x.report, round(x.level, 9)) for x in advice.changes] == [(29, 0.6)]
