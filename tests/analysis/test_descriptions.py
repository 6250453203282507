"""An analysis that only describes a result can never lose it."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.errors import Cancelled, InputError
from epiplan.outcomes.findings import Findings, attempt
from epiplan.uncertainty import Basis, Inputs, choose_rule, expansion_degree, project

PROBLEM = ep.Problem(
    time={"end": 40, "step": 10},
    parameters={"beta": "Uniform(0.35, 0.45)"},
    compartments={"S": 0.99, "I": 0.01},
    controls={"u": {"min": 0, "max": 0.8}},
    flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: 0.2 * I"},
    objective={"minimize": "total(u^2)"},
    constraints={"cap": "P(peak(I) <= 0.1) >= 0.9"},
    solver={"samples": 4000},
)


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


@pytest.mark.parametrize(
    ("target", "subject", "table"),
    [
        ("sensitivity.sobol_indices", "the Sobol indices", "sobol"),
        ("trajectories._bands", "the trajectories", "trajectories"),
        ("reproduction.find_infection", "the reproduction number", "reproduction"),
    ],
)
def test_a_verified_plan_outlives_a_failed_description(
    monkeypatch, caplog, tmp_path, target, subject, table
):
    monkeypatch.setattr(f"epiplan.analysis.{target}", failing(ZeroDivisionError("planted")))
    result = ep.optimize(PROBLEM)
    caplog.clear()
    stored = ep.load_result(result.save(tmp_path / "result"))
    assert stored.status == "optimal" and stored.constraints["cap"]["holds"]
    assert list(stored.summary["omitted"]) == [subject]
    assert any(subject in text and "planted" in text for text in stored.warnings)
    assert table not in stored.tables and {"plan", "risk"} <= stored.tables.keys()


def test_a_refusal_is_quoted_and_a_wish_to_stop_passes_through():
    assert attempt("x", failing(InputError("Too big."))).outcome.omitted == {"x": "Too big."}
    for error in (Cancelled, KeyboardInterrupt):
        findings = Findings()
        findings.describe("x", failing(error))
        with pytest.raises(error):
            findings.finish()
        assert len(findings.later) == 1


@pytest.mark.parametrize("seed", range(6))
def test_draws_that_are_functions_of_one_of_them_can_be_expanded(seed):
    """A fit of one unknown gives such draws: the state follows from it."""
    beta = np.random.default_rng(seed).normal(0.29, 0.002 * (1 + seed), 400)
    infected = 100 * np.exp(28 * (beta - 0.2))
    susceptible = 1e5 - beta * (infected - 100) / (beta - 0.2)
    inputs = Inputs({}, {"beta": beta, "S": susceptible, "I": infected})
    for refinement in (0, 1):
        rule = choose_rule(inputs, refinement=refinement)
        basis = Basis(inputs, expansion_degree(inputs, rule))
        values = basis.evaluate(inputs.joint)
        assert values @ values.T / 400 == pytest.approx(np.eye(basis.size), abs=1e-4)
        expansion = project(basis, rule, np.log(rule.nodes[2]))
        assert expansion.variance == pytest.approx(np.log(infected).var(), rel=1e-3)


def test_a_question_raises_what_a_description_would_leave_out(monkeypatch):
    monkeypatch.setattr("epiplan.analysis.sensitivity.expand", failing(InputError("Too big.")))
    result = ep.simulate(PROBLEM)
    assert result.summary["omitted"] == {"the Sobol indices": "Too big."}
    with pytest.raises(InputError, match="Too big"):
        result.sobol_indices("I")
