"""Every form of plan works with every kind of dynamics, every feature and every verb.

Each cost and risk is checked against the plain simulator of `town.py`. `check` is tried on every
combination. The dearer verbs take each form with each kind of dynamics, and the features rotate
among those, so that each feature meets each kind of dynamics and three of the forms.
"""

import itertools
import json

import numpy as np
import pytest

import epiplan as ep
from epiplan.api.checking import check
from tests.town import CAP, DYNAMICS, FEATURES, FORMS, RISK, Case, given, problem_of, replay


def rotated(shift):
    return [
        Case(form, dynamics, FEATURES[(i + 3 * j + shift) % len(FEATURES)])
        for i, form in enumerate(FORMS)
        for j, dynamics in enumerate(DYNAMICS)
    ]


def cheaper(cases):
    """Leave out the rules among whole people, each of whose searches takes a minute or two."""
    return [case for case in cases if not (case.has_rule and case.dynamics == "people")]


def assert_replays(case, result, stated=None, **changes):
    """`stated` is a scenario's or a stress's part of the summary, and `changes` describe it."""
    (costs, peaks), stated = replay(case, result, **changes), stated or result.summary
    limit, risk = stated["constraints"]["cap"], (peaks > CAP).mean()
    variance = max(risk * (1 - risk), 1e-3) * (1 / peaks.size + 1 / limit["samples"])
    assert limit["risk"] == pytest.approx(risk, abs=4 * np.sqrt(variance))
    noise = costs.std() / np.sqrt(costs.size)
    assert stated["objective"] == pytest.approx(costs.mean(), abs=5 * noise + 1e-3 * costs.mean())


def with_scenario(problem):
    changes = {f"controls.{name}.effect": 0.95 for name in problem.controls}
    return problem.set({"scenarios.harsher.set": changes | {"dynamics.factors.infection": 1.03}})


def assert_replays_in_both(case, result):
    base, harsher = result.summary["scenarios"].values()
    assert_replays(case, result, base)
    assert_replays(case, result, harsher, effect=0.95, transmission=1.03)
    assert result.objective == pytest.approx((base["objective"] + harsher["objective"]) / 2)
    assert result.constraints["cap"]["risk"] == harsher["constraints"]["cap"]["risk"]


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_check_accepts_every_combination(form):
    for dynamics, feature in itertools.product(DYNAMICS, FEATURES):
        assert check(problem_of(Case(form, dynamics, feature)))


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=pytest.mark.slow if k % 10 else ()) for k, x in enumerate(rotated(0))],
    ids=str,
)
def test_simulate_measures_what_a_plain_simulator_does(case):
    problem, plan = given(case)
    assert_replays(case, ep.simulate(problem, plan))


@pytest.mark.slow
@pytest.mark.parametrize("case", rotated(1), ids=str)
def test_optimize_keeps_its_risk_in_a_plain_simulator(case, tmp_path):
    result = ep.optimize(problem_of(case))
    assert result.status == "optimal"
    assert result.constraints["cap"]["risk_interval"][1] <= RISK
    assert_replays(case, result)

    result.save(tmp_path / "saved", report=False)
    assert json.dumps(ep.load_result(tmp_path / "saved").summary) == json.dumps(result.summary)


@pytest.mark.slow
@pytest.mark.parametrize("case", cheaper(rotated(2)[::5]), ids=str)
def test_a_warm_start_gives_drafts_and_a_plan_as_good(case):
    first, drafts = ep.optimize(problem_of(case)), []
    again = ep.optimize(
        problem_of(case).set({"solver.seed": 1}), start=first, on_draft=drafts.append
    )
    assert drafts
    assert again.objective <= 1.1 * first.objective
    assert_replays(case, again)


@pytest.mark.slow
@pytest.mark.parametrize("case", rotated(3)[5::8], ids=str)
def test_simulate_measures_each_scenario_and_stress(case):
    problem, plan = given(case)
    result = ep.simulate(with_scenario(problem), plan)
    assert_replays_in_both(case, result)
    stresses = result.summary["stress"]
    assert_replays(case, result, stresses["faster spread"], transmission=1.1)
    if problem.controls:
        assert_replays(case, result, stresses["weaker measures"], effect=0.8)
    assert len(stresses) == 1 + 2 * bool(problem.controls) + 2 * case.has_rule


@pytest.mark.slow
@pytest.mark.parametrize("case", cheaper(rotated(4)[3::8]), ids=str)
def test_optimize_keeps_its_risk_in_each_scenario(case):
    result = ep.optimize(with_scenario(problem_of(case)))
    assert result.status == "optimal"
    assert result.constraints["cap"]["risk_interval"][1] <= RISK
    assert_replays_in_both(case, result)
