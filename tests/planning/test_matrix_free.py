from dataclasses import replace

import numpy as np
import pytest

import epiplan as ep
from epiplan.planning.budget import WORK
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.transcription import choice
from epiplan.planning.transcription.condensed import Condensed

PROBLEM = ep.Problem(
    time={"end": 100, "step": 2},
    parameters={"beta": "Uniform(0.28, 0.32)"},
    compartments={"S": 0.99, "I": 0.01, "R": 0},
    controls={"u": {"min": 0, "max": 0.8, "period": 10, "during": [10, 90]}},
    flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I -> R: I / 10"},
    objective={"minimize": "total(u^2) + mean(final(R))"},
    constraints={"cap": "mean(I) + std(I) <= 0.12"},
)


def test_one_backward_pass_gives_the_product_with_the_jacobian():
    program, rng = formulate(PROBLEM).program, np.random.default_rng(0)
    nlp = Condensed(program, np.arange(3, 40))
    point, weights = rng.uniform(size=nlp.size), rng.normal(size=38)
    np.testing.assert_allclose(nlp.pullback(point, weights), weights @ nlp.jacobian(point), 1e-9)


@pytest.mark.slow
def test_gradients_alone_reach_newton_s_plan_and_its_verdict_of_infeasible(monkeypatch):
    newton = ep.optimize(PROBLEM)
    monkeypatch.setattr(choice, "WORK", replace(WORK, any_hessian=0, fallback_hessian=0))
    found = ep.optimize(PROBLEM)
    assert (found.status, found.summary["numerics"]["method"]) == ("optimal", "adjoint")
    assert found.objective == pytest.approx(newton.objective, rel=2e-3)
    with pytest.raises(ep.InfeasibleError):
        ep.optimize(PROBLEM.set({"controls.u.max": 0.1}))
