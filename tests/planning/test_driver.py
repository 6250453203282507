"""What the one driver gives every search, and the parts that all searches share."""

from itertools import groupby, product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.api.checking import check
from epiplan.model import build_model
from epiplan.planning import searchers
from epiplan.planning.budget import Stop
from epiplan.planning.evaluator import Evaluator
from epiplan.planning.matching import Match, matched
from epiplan.planning.refusals import REFUSALS
from epiplan.planning.rules.part import Earlier
from epiplan.planning.searcher import Found, Request, Strategy
from epiplan.planning.searchers.schedules import Schedules
from epiplan.planning.space import Space

# x' = -k u x from 1, so a constant u breaks the limit when k < ln(5) / (10 u), and costs 10 u^2.
DECAY = ep.Problem(
    time={"end": 10},
    parameters={"k": "Uniform(0.5, 1.5)"},
    compartments={"x": 1},
    controls={"u": {"min": 0, "max": 1, "period": 2}},
    flows={"out": "x ->: k * u * x"},
    objective={"minimize": "total(u^2)"},
    constraints={"low": "P(final(x) <= 0.2) >= 0.9"},
    solver={"samples": 20_000},
)
RULED = DECAY.set(
    {
        "signals.seen": {"observes": "100 * x", "kind": "level", "every": 2, "noise": "none"},
        "policy.u.sees": ["seen"],
    }
)


def request_of(problem):
    return Request(problem.solver, Stop())


def test_a_toy_searcher_gets_verification_tightening_rivals_and_drafts(monkeypatch):
    def search(space, request, start):
        """Take the constant level for a risk of 12%, which is too high, times the aim's factor."""
        level = np.log(5) / (5 + 1.2 * request.risk_factors.get("low", 1))
        plan = np.full_like(space.variables.base, level)
        return Found(Strategy(space.problem, space.model, plan), 10 * level**2, {})

    toy, drafts = SimpleNamespace(accepts=lambda space: True, search=search), []
    monkeypatch.setattr(searchers, "SEARCHERS", [toy, *searchers.SEARCHERS])
    result = ep.optimize(DECAY, on_draft=drafts.append)
    assert result.status == "optimal"
    assert 0.08 < np.log(5) / (10 * result.plan["u"][0]) - 0.5 < 0.1
    assert len(drafts) == result.summary["numerics"]["verifications"] > 1
    assert not result.summary["alternatives"]["no action"]["holds"]


def test_several_worlds_weigh_their_costs_and_each_keeps_its_limits():
    problem = DECAY.set({"objective.minimize": "mean(k) * total(u)"})
    slow = {"set": {"k": "Uniform(0.3, 0.9)"}}
    problem = problem.set({"scenarios": {"base": {"weight": 3}, "slow": slow}})
    evaluator = Evaluator(problem, Space.of(problem).models, request_of(problem))
    found = evaluator.measure(np.full((10, 1), 0.3))
    assert found.cost == pytest.approx(3 * (0.75 * 1 + 0.25 * 0.6))
    aim = 1 - evaluator.scenarios[0].chances[0].level
    slowest = np.array([0.5 + aim, 0.3 + 0.6 * aim])
    assert found.excess == pytest.approx(np.arcsinh(np.exp(-3 * slowest) / 0.2 - 1), abs=1e-3)


def test_matching_reaches_a_limit_that_the_search_misjudges_tenfold():
    evaluator = Evaluator(DECAY, [build_model(DECAY)], request_of(DECAY))

    def measure(point):
        return Match.of(point, evaluator.measure(np.full((10, 1), point[0])), evaluator)

    # The excess falls by about 6 for each unit of u, and this correction takes it for 60.
    match, _ = matched(np.array([0.24]), measure, lambda x, gaps: x + gaps / 60, evaluator)
    assert 0.08 < np.log(5) / (10 * match.point[0]) - 0.5 < 0.1


def test_the_manual_lists_the_refusals_that_check_makes():
    rows = [
        f"| {x.combination} | {x.reason[0].upper()}{x.reason[1:]} | {x.remedy} |" for x in REFUSALS
    ]
    table = "\n".join(["| Refused | Why | Instead |", "|---|---|---|", *rows, "\n"])
    assert table in (Path(__file__).parents[2] / "docs/methods.md").read_text("utf-8")
    with pytest.raises(ep.InputError, match="sweep cannot keep constraints"):
        check(DECAY.set({"solver.method": "sweep"}))


@pytest.mark.parametrize(("before", "since"), [(0.3, -2), (0.6, -9), (0.6, -1)])
def test_schedules_go_on_from_the_level_in_force(before, since):
    control = {"levels": [0, 0.3, 0.6], "period": 2, "hold": 4, "max_change": 0.3}
    problem = DECAY.set(
        {
            "time": {"origin": 0, "start": 10, "end": 20},
            "controls.u": control,
            "past.controls.u": {"times": [10 + since], "values": [before]},
        }
    )

    def is_allowed(plan):
        days = [*[before] * -since, *np.repeat(plan, 2)]
        stretches = [(level, len(list(run))) for level, run in groupby(days)]
        is_held = all(n >= 4 for _, n in stretches[:-1])
        return is_held and (stretches[-1][1] >= 4 or not plan[-1]) and max(abs(np.diff(days))) < 0.4

    allowed = {x for x in product(range(3), repeat=5) if is_allowed(0.3 * np.array(x))}
    schedules = Schedules(Space.of(problem))
    assert set(map(tuple, schedules.enumerated(1000).tolist())) == allowed
    rng = np.random.default_rng(0)
    assert {tuple(schedules.random(rng).tolist()) for _ in range(200)} <= allowed


def test_a_continuous_plan_goes_on_from_the_level_in_force():
    problem = DECAY.set(
        {
            "k": 1,
            "time": {"origin": 0, "start": 10, "end": 20},
            "controls.u.max_change": 0.1,
            "past.controls.u": {"times": [0], "values": [0.8]},
            "constraints": None,
        }
    )
    levels = ep.optimize(problem).plan["u"][::2]
    np.testing.assert_allclose(levels, [0.7, 0.6, 0.5, 0.4, 0.3], atol=1e-4)


def test_a_rule_that_was_written_out_is_read_back_as_a_start():
    unknowns = Space.of(RULED).rules
    point = np.random.default_rng(0).uniform(-1, 1, unknowns.size) * 10.0 ** -(
        np.arange(unknowns.size) % 7
    )
    rules = Strategy(unknowns.solved(point), None, None).rules
    np.testing.assert_allclose(
        Space.of(RULED).rules.nearest(Earlier(rules, {}, None)), point, atol=1e-4
    )


@pytest.mark.parametrize("trial", [False, True])
def test_no_down_lies_above_its_up_unless_a_trial_is_allowed(trial):
    tiers = {"signal": "seen", "levels": [0, 0.3, 0.6], "trial": trial}
    unknowns = Space.of(RULED.set({"policy.u": {"tiers": tiers}})).rules
    numbers = unknowns.numbers(np.random.default_rng(0).random((4, 100)))
    rule = unknowns.policy.controls[0].rule
    assert (numbers[rule.down] > numbers[rule.up]).any() == trial


def test_levels_are_not_solved_on_their_priors_without_a_word():
    rows = {"times": [1, 2, 3], "values": [0.8, 0.6, 0.5]}
    problem = DECAY.set(
        {
            "controls.u": {"levels": [0, 0.5], "period": 5},
            "data.left": rows | {"observes": "x", "kind": "level", "noise": "normal"},
            "fit": {"draws": 400},
            "constraints.low": "mean(final(x)) <= 0.2",
        }
    )
    assert any("ignores [data]" in text for text in ep.optimize(problem).warnings)


@pytest.mark.slow
def test_a_plan_from_few_draws_keeps_its_risk_under_their_source():
    for seed in range(3):
        draws = pd.DataFrame({"k": np.random.default_rng(seed).uniform(0.5, 1.5, 100)})
        result = ep.optimize(DECAY.set({"parameters": None, "draws": {"file": draws}}))
        assert result.status == "optimal"
        assert np.log(5) / result.plan["u"].sum() - 0.5 <= 0.1


@pytest.mark.slow
def test_a_rule_far_dearer_than_a_fixed_plan_is_not_optimal_even_in_a_sweep():
    problem = RULED.set(
        {"policy.u": {"rule": "0.7 + a * seen / 100"}, "decisions.a": {"min": 0, "max": 1}}
    )
    swept = ep.sweep(problem, vary={"solver.seed": [1]}, workers=1).tables["sweep"]
    assert swept["status"][0] == "not-converged"
    assert "A fixed plan keeps the limits" in swept["message"][0]


@pytest.mark.slow
def test_levels_among_whole_people_are_the_cheapest_that_keep_a_poisson_risk():
    problem = ep.Problem(
        time={"end": 3},
        dynamics={"stochastic": True},
        compartments={"A": 0},
        controls={"u": {"levels": [0, 1], "period": 1}},
        flows={"arrival": "-> A: (1 - u) * (6 + 8 * (t >= 1) - 5 * (t >= 2))"},
        objective={"minimize": "total(u)"},
        constraints={"few": "P(A <= 22) >= 0.9"},
        solver={"samples": 20_000},
    )
    assert stats.poisson.sf(22, 15) < 0.1 < stats.poisson.sf(22, 20)
    result = ep.optimize(problem)
    assert (result.status, result.plan["u"].tolist()) == ("optimal", [0, 1, 0])
