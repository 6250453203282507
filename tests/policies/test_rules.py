"""Rules that are fully given: what they do with reports, and what they lead to."""

import pickle

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.api.checking import check
from epiplan.cli import main
from epiplan.policies.acting import Policy
from epiplan.policies.assembly import model_with_policy
from tests.policies.wards import FORMULA, GIVEN_TIERS, SIGNAL, TIERS, agrees, replayed, wards


@pytest.fixture(scope="module")
def followed():
    return ep.simulate(wards(GIVEN_TIERS))


def levels(problem, reports, name="admitted"):
    policy = Policy(problem)
    return [policy.act(7 * k, {name: reports[:k]})["u"] for k in range(len(reports) + 1)]


def test_tiers_rise_at_once_and_fall_only_after_the_hold():
    reports = [30, 31, 121, 0, 90, 89, 19, 19, 500]
    expected = [0, 0, 0.3, 0.7, 0.7, 0.7, 0.3, 0.3, 0, 0.7]
    assert levels(wards(GIVEN_TIERS), reports) == expected


def test_a_formula_reads_zero_before_the_first_report_and_is_cut_to_its_bounds():
    rule = "0.1 + admitted / 100 - previous(admitted, 2) / 50 + previous(u) / 2 + (t == 21) / 10"
    found = levels(wards({"rule": rule}), [10, 90, 5, 0])
    assert found == pytest.approx([0.1, 0.25, 0.8, 0.45, 0])


def test_totals_baselines_delays_and_the_largest_change():
    policy = {"rule": "total(admitted) / 100", "baseline": [0.3] + [0] * 11}
    problem = wards(policy, SIGNAL | {"delay": 7}, **{"controls.u.max_change": 0.2})
    assert levels(problem, [10, 50, 5, 1]) == pytest.approx([0.3, 0.1, 0.1, 0.3, 0.5])


def test_a_control_rests_outside_its_window():
    problem = wards({"rule": "0.5"}, **{"controls.u.during": [14, 28], "controls.u.rest": 0.1})
    assert levels(problem, [1] * 4) == [0.1, 0.1, 0.5, 0.5, 0.1]


def test_act_keeps_no_state_and_takes_any_leading_axes(followed):
    reports = np.random.default_rng(0).integers(0, 200, (3, 4, 6))
    whole = followed.policy.act(42, {"admitted": reports})["u"]
    assert whole.shape == (3, 4)
    assert len(np.unique(whole)) > 1
    assert followed.policy.act(42, {"admitted": reports[2, 1]})["u"] == whole[2, 1]


def test_a_plain_simulator_that_passes_only_reports_finds_the_same(followed):
    limit = followed.constraints["capacity"]
    assert 0.02 < limit["risk"] < 0.9
    found = replayed(followed.policy.act, 10_000)
    assert agrees(followed.objective, limit["risk"], limit["samples"], *found)


@pytest.mark.parametrize(
    ("what", "change"), [("come 7 days later", {"late": 1}), ("count 20% fewer", {"counted": 0.8})]
)
def test_the_risk_under_worse_reports(followed, what, change):
    worse = followed.summary["policy"]["if_reports"][what]
    limit = worse["constraints"]["capacity"]
    assert limit["risk"] > followed.constraints["capacity"]["risk"] + 0.03
    found = replayed(followed.policy.act, 4000, **change)
    assert agrees(worse["objective"], limit["risk"], limit["samples"], *found)


@pytest.mark.slow
def test_a_delayed_formula_in_a_plain_simulator():
    result = ep.simulate(wards({"rule": FORMULA}, SIGNAL | {"delay": 3}))
    limit = result.constraints["capacity"]
    found = replayed(result.policy.act, 20_000, late=1)
    assert agrees(result.objective, limit["risk"], limit["samples"], *found)


def test_the_tables_add_up(followed):
    spent = followed.tables["time_at_level"]
    assert spent["share"].sum() == pytest.approx(1)
    assert (spent["mean"] * spent["low"] ** 2).sum() == pytest.approx(followed.objective, rel=0.02)
    assert followed.samples("total(u^2)", count=4096).mean().item() == pytest.approx(
        followed.objective, rel=0.02
    )
    one = followed.tables["epidemics"].query("epidemic == 'severe'")
    reports, held = (one[one["kind"] == kind]["value"].to_numpy() for kind in ("report", "level"))
    assert levels(followed.problem, list(reports)) == held[::7].tolist()


def test_it_survives_saving_and_pickling(followed, tmp_path):
    loaded = ep.load_result(followed.save(tmp_path / "out"))
    for policy in (loaded.policy, pickle.loads(pickle.dumps(loaded.policy))):
        assert policy.act(14, {"admitted": [5, 130]}) == {"u": 0.7}
    page = (tmp_path / "out" / "report.html").read_text()
    assert "to 0.7 above 120" in page
    assert "If reports come 7 days later" in page


def test_the_command_advises_in_words(followed, tmp_path, capsys):
    (tmp_path / "reports.csv").write_text("time,admitted\n7,10\n14,40\n21,60\n")
    folder = followed.save(tmp_path / "out", report=False)
    with pytest.raises(SystemExit, match="0"):
        main(["advise", str(folder), str(tmp_path / "reports.csv")])
    printed = capsys.readouterr().out
    assert "u at 0.3, from day 21 until day 28" in printed
    assert "to 0.7 if it is 121 or more" in printed
    assert ("not confirmed" in printed) != followed.constraints["capacity"]["confirmed"]


@pytest.mark.parametrize("first", [0, 6, 7])
def test_advice_names_the_reports_that_would_change_the_level(followed, first):
    table = pd.DataFrame({"time": first + 7 * np.arange(3), "admitted": [10, 40, 60]})
    advice = followed.policy.advise(table)
    own = advice.controls["u"]
    assert (advice.time, own.level, own.next_time) == (21, 0.3, 28)
    assert not advice.warnings
    assert [(x.report, x.level) for x in own.changes] == [(19, 0), (121, 0.7)]


def test_a_formula_offers_no_change_to_the_level_that_it_would_set_anyway():
    policy = Policy(wards({"rule": "admitted / 100"}, **{"controls.u.max_change": 0.1}))
    advice = policy.advise(pd.DataFrame({"time": [7, 14], "admitted": [60, 70]})).controls["u"]
    assert (advice.level, advice.next_level) == pytest.approx((0.2, 0.3))
    (change,) = advice.changes
    assert not change.is_above and change.level == pytest.approx(change.report / 100)
    assert 0.24 <= change.level <= 0.25  # This is a sixteenth of the range below the next level.

    fixed = Policy(wards({"rule": "t / 70 + 1e-9 * tanh(admitted)"}))
    advice = fixed.advise(pd.DataFrame({"time": [7, 14], "admitted": [60, 70]})).controls["u"]
    assert advice.next_level == pytest.approx(0.3) and not advice.changes


@pytest.mark.parametrize(("down", "report", "is_lowest"), [(1, 0, True), (2, 1, False)])
def test_advice_knows_that_no_count_is_below_zero(down, report, is_lowest):
    policy = Policy(wards({"tiers": GIVEN_TIERS["tiers"] | {"down": [down, 90]}}))
    table = pd.DataFrame({"time": [7, 14, 21], "admitted": [10, 40, 60]})
    lower, higher = policy.advise(table).controls["u"].changes
    assert (lower.report, lower.level, lower.is_lowest) == (report, 0, is_lowest)
    assert not higher.is_lowest


def test_a_limit_that_the_rule_cannot_reach_is_not_said_to_hold_only_on_average():
    changes = {"compartments.stock": 5, "flows.use": "stock ->: stock / 50"}
    problem = wards(GIVEN_TIERS, **changes, **{"constraints.left": "stock >= 0.1"})
    assert model_with_policy(problem).warnings == ()


def test_advice_refuses_a_gap_and_remarks_on_late_reports(followed):
    with pytest.raises(ep.InputError, match="where the one for 14 should be"):
        followed.policy.advise(pd.DataFrame({"time": [7, 21], "admitted": [10, 40]}))
    late = followed.policy.advise(pd.DataFrame({"time": [7], "admitted": [10]}), at=21)
    assert "2 more of the reports" in late.warnings[0]


def test_with_exact_reports_and_nothing_uncertain_it_is_a_closed_form():
    problem = ep.Problem(
        time={"end": 4},
        compartments={"x": 1},
        controls={"u": {"min": 0, "max": 9, "period": 1}},
        equations={"x": "(1 - u) * x"},
        signals={"seen": {"observes": "x", "every": 1, "noise": "none"}},
        policy={"u": {"rule": "seen / 2"}},
        objective={"minimize": "final(x)"},
    )
    x = np.e
    for _ in range(3):
        x *= np.exp(1 - x / 2)
    assert ep.simulate(problem).objective == pytest.approx(x, rel=1e-5)


@pytest.mark.parametrize(
    ("policy", "signal", "words"),
    [
        ({"rule": "H / 1000"}, {}, "H is a compartment"),
        ({"rule": "previous(admission)"}, {}, "admission is a flow"),
        ({"rule": "R0 / 4"}, {}, "R0 is uncertain"),
        ({"rule": "admited"}, {}, "Did you mean 'admitted'"),
        ({"rule": "u / 2"}, {}, r"previous\(u\)"),
        ({"rule": "peak(admitted)"}, {}, "cannot be used here"),
        ({"rule": "previous(admitted, 0.5)"}, {}, "n = 1, 2"),
        ({"rule": "0", "baseline": [1, 2]}, {}, "12 periods"),
        ({"sees": ["H"]}, {}, r"not in \[signals\]"),
        ({"sees": ["admitted"], "rule": "0"}, {}, "just one"),
        ({"tiers": TIERS | {"up": [50, 20]}}, {}, "out of order"),
        ({"tiers": TIERS | {"up": [50]}}, {}, "need 2 thresholds"),
        ({"tiers": TIERS | {"levels": [0, 0.9]}}, {}, "outside the bounds"),
        ({"sees": ["admitted"]}, {"delay": 80}, "never reports"),
        ({"sees": ["admitted"]}, {"delay": 72}, "never reports in time"),
        ({"sees": ["admitted"]}, {"dispersion": None}, "needs this number"),
        ({"sees": ["admitted"]}, {"observes": "mean(H)"}, "cannot depend on a statistic"),
        ({"sees": ["admitted"]}, {"observes": "H"}, "does not give new counts"),
    ],
)
def test_bad_input_is_named(policy, signal, words):
    with pytest.raises(ep.InputError, match=words):
        check(wards(policy, SIGNAL | signal))


def test_simulate_refuses_what_is_open_or_undefined():
    with pytest.raises(ep.InputError, match="leaves thresholds to `optimize`"):
        ep.simulate(wards({"tiers": TIERS}))
    with pytest.raises(ep.InputError, match="at time 0 this is not a number"):
        ep.simulate(wards({"rule": "admitted / previous(admitted)"}))
