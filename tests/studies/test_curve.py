"""x' = -r u x from 1 for 10 days. To end at c, the least total(u^2) is (ln c / r)^2 / 10."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.cli.summary import print_result
from epiplan.expressions import to_text
from epiplan.outcomes.verdict import Status
from epiplan.reporting.report import report_html
from epiplan.studies import curve
from epiplan.studies.curve import design_curve
from epiplan.studies.point import PointOutcome
from tests.policies.wards import TIERS, wards


def decay(require="final(x) <= c", r=1, most=1, **changes):
    sections = {
        "time": {"end": 10},
        "parameters": {"r": r, "c": 0.4},
        "compartments": {"x": 1},
        "controls": {"u": {"min": 0, "max": most, "period": 5}},
        "equations": {"x": "-r * u * x"},
        "objective": {"minimize": "total(u^2)"},
        "constraints": {"end": require},
        "solver": {"samples": 20_000},
    }
    return ep.Problem(**{key: x for key, x in (sections | changes).items() if x is not None})


def test_the_cap_curve_is_the_closed_form_and_survives_saving(tmp_path, capsys):
    saved = ep.optimize(decay(most=0.115), curve="cap").save(tmp_path / "out")
    result = ep.load_result(saved)
    table = result.tables["curve"]
    assert list(table["cap"]) == [0.28, 0.34, 0.4, 0.48, 0.6]
    assert list(table["status"]) == ["infeasible", *["optimal"] * 4]
    assert np.isnan(table["objective"][0])
    assert list(table["objective"][1:]) == pytest.approx(np.log(table["cap"][1:]) ** 2 / 10, 1e-3)
    assert table.query("chosen == 1")["objective"].item() == result.objective
    assert "Cost against the cap of “end”" in report_html(result)
    print_result(result, saved)
    assert "0.4 (chosen)" in capsys.readouterr().out


def test_the_risk_curve_is_the_closed_form_and_each_risk_is_measured():
    problem = decay("P(final(x) > c) <= 0.1", "Uniform(1, 2)")
    table = ep.optimize(problem, curve="risk").tables["curve"]
    assert list(table["allowed_risk"]) == [0.02, 0.05, 0.1, 0.2, 0.4]
    assert (table["risk_high"] <= table["allowed_risk"]).all()
    assert set(table["verdict"]) == {"kept"}
    exact = (np.log(0.4) / (1 + table["allowed_risk"])) ** 2 / 10
    assert (table["objective"] >= exact).all()
    assert list(table["objective"]) == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_decisions_have_a_curve():
    problem = decay(controls=None, decisions={"u": {"min": 0, "max": 1}})
    table = ep.optimize(problem, curve="cap:end").tables["curve"]
    assert list(table["objective"]) == pytest.approx(np.log(table["cap"]) ** 2 / 10, rel=0.01)


@pytest.mark.slow
def test_a_policy_has_a_curve():
    problem = wards({"tiers": TIERS}, **{"solver.samples": 4000})
    table = ep.optimize(problem, curve="cap").tables["curve"].query("status == 'optimal'")
    assert len(table) >= 4
    assert table["objective"].is_monotonic_decreasing
    assert (table["risk_low"] <= 0.1).all()


@pytest.mark.parametrize(
    ("require", "asked", "value", "restated", "loosens"),
    [
        ("c >= mean(final(x))", "cap", 0.6, "0.6 >= mean(final(x))", 1),
        ("mean(x) >= c", "cap", 0.6, "mean(x) >= 0.6", -1),
        ("mean(x) <= 1 + t", "cap", 1.5, "mean(x) <= 1.5 * (1 + t)", 1),
        ("P(final(x) > c) <= 0.1", "cap", 0.6, "P(final(x) > 0.6) <= 0.1", 1),
        ("0.9 <= P(x <= r)", "cap", 1.5, "0.9 <= P(x <= 1.5 * r)", 1),
        ("0.9 <= P(x <= r)", "risk", 0.4, "0.6 <= P(x <= r)", 1),
    ],
)
def test_a_limit_is_restated_however_it_is_written(require, asked, value, restated, loosens):
    design = design_curve(decay(require, "Uniform(1, 2)"), asked)
    assert design.chains[-1][-1] == value
    assert (to_text(design.restated(value)), design.loosens) == (restated, loosens)


@pytest.mark.parametrize(
    ("limits", "asked", "words"),
    [
        ({"a": "x <= 1"}, "beds", "Write risk or cap"),
        ({"a": "x <= 1"}, "risk", "no risk to vary"),
        ({"beds": "x <= 1"}, "cap:bed", "Did you mean 'beds'"),
        ({"a": "x <= 1", "b": "x <= 2"}, "cap", "cap:a or cap:b"),
        ({"a": "x >= 0"}, "cap", "cap of 0"),
        ({"a": "0.1 <= x <= 1"}, "cap", "not one quantity against one cap"),
        (None, "cap", "no limit to vary"),
    ],
)
def test_what_has_no_curve_is_refused(limits, asked, words):
    with pytest.raises(ep.InputError, match=words):
        ep.optimize(decay(constraints=limits), curve=asked)


def test_a_looser_limit_that_costs_more_is_flagged(monkeypatch):
    monkeypatch.setattr(curve, "solve_point", lambda *_: PointOutcome(Status.OPTIMAL, "", 9.0))
    assert (
        "at 0.48 is worse than at the stricter 0.4" in ep.optimize(decay(), curve="cap").warnings[0]
    )
