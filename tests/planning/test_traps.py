"""Small problems on which a search can stall, or settle for a poor optimum."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import lambertw

import epiplan as ep
from epiplan.planning.budget import WORK, Stop
from epiplan.planning.searcher import Found, Request
from epiplan.planning.searchers import outer, search
from epiplan.planning.searchers.box import BoxSearch
from epiplan.planning.space import Space
from epiplan.planning.transcription import choice
from tests.models import uncertain_sir


def found_for(problem, **request):
    return search(Space.of(problem), Request(problem.solver, Stop(), **request))


def test_a_stockpile_goes_to_the_town_that_it_can_bring_to_herd_immunity():
    people = np.array([1e5, 2e5, 4e5])

    def cases(doses):  # by the final size relation, with R0 = 2
        s = 1 - 1e-4 - doses / people
        return (s + lambertw(-2 * s * np.exp(-2 * (s + 1e-4))).real / 2) @ people

    def objective(doses, near):
        return Found(None, cases(doses), {"stock": doses.sum() / 210_000 - 1})

    specs = [SimpleNamespace(low=0.0, high=0.9 * n, integer=False) for n in people]
    best = BoxSearch(objective, specs, outer._SIMULATED, Stop()).best(None)
    assert best.sum() <= 210_005
    assert cases(best) <= 1.005 * cases(np.array([12_500, 0, 197_500]))


def test_a_small_level_under_a_generous_max_is_not_rounded_to_nothing():
    def best(most):
        problem = ep.Problem(
            time={"end": 60, "step": 2},
            compartments={"S": 0.99, "I": 0.01},
            controls={"v": {"min": 0, "max": most}},
            flows={"ill": "S -> I: 0.5 * S * I", "well": "I ->: I / 4", "dose": "S ->: v * S"},
            objective={"minimize": "total(I + 3000 * v^2)"},
        )
        return found_for(problem).cost

    assert best(10) == pytest.approx(best(0.01), rel=1e-4)


@pytest.mark.slow
def test_a_pole_just_past_a_limit_does_not_stall_a_daily_grid():
    problem = ep.Problem(
        time={"end": 56},
        groups={"age": ["young", "middle", "old"]},
        parameters={"N": [0.5, 0.4, 0.1], "fatality": [1e-4, 2e-3, 0.05]},
        compartments={"S": "0.995 * N", "I": "0.005 * N", "W": "N"},
        controls={"v": {"min": 0, "max": 0.01, "by": "age", "period": 7}},
        flows={
            "infection": "S -> I: 0.27 * S * sum(I)",
            "removal": "I ->: I / 5",
            "protected": "S ->: v * S / W",
            "dose": "W ->: v",
        },
        objective={"minimize": "total(sum(fatality * removal))"},
        constraints={"supply": "sum(v) <= 0.01", "left": "W >= 0.001 * N"},
    )
    daily, weekly = found_for(problem), found_for(problem.set({"time.step": 7}))
    assert daily.is_feasible and not daily.unfinished
    assert daily.cost == pytest.approx(weekly.cost, rel=0.005)


@pytest.mark.slow
def test_a_model_too_large_for_hessians_gets_as_good_a_plan(monkeypatch):
    problem = uncertain_sir(constraints={"cap": "P(peak(I) <= 0.05) >= 0.95"})
    exact = found_for(problem)
    monkeypatch.setattr(choice, "WORK", replace(WORK, any_hessian=0))
    monkeypatch.setattr(choice, "_suits_collocation", lambda program: False)
    large = found_for(problem)
    assert large.numerics.method == "adjoint" != exact.numerics.method
    assert large.is_feasible and large.cost <= 1.03 * exact.cost


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[0, 1], [0, 0.3, 0.7, 1]])
def test_thresholds_are_found_among_reports_that_lie_in_a_narrow_band(levels):
    # The rule must wait until I, which starts at 100, is between 165 and 182.
    problem = ep.Problem(
        time={"end": 20},
        compartments={"I": 100},
        controls={"u": {"min": 0, "max": 1, "period": 2}},
        flows={"growth": "-> I: 0.05 * I", "removal": "I ->: 0.1 * u^2 * I"},
        signals={"seen": {"observes": "I", "kind": "level", "every": 2, "noise": "none"}},
        policy={"u": {"tiers": {"signal": "seen", "levels": levels}}},
        objective={"minimize": "total(u)"},
        constraints={"cap": "I <= 190"},
    )
    found = found_for(problem)
    assert found.is_feasible
    assert found.cost == pytest.approx(4)  # one period of action leaves 100 exp(0.8), or 223
