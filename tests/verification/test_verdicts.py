"""Verification's own errors, samples that are not numbers, and the one verdict."""

import numpy as np
import pytest
from scipy import stats

import epiplan as ep
from epiplan.cli.summary import print_result
from epiplan.engine import Ensemble
from epiplan.model import build_model
from epiplan.outcomes.serialise import to_json
from epiplan.reporting.report import report_html
from epiplan.results import Result
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import resting_plan
from epiplan.simulation.tails import Tail
from epiplan.verification import assessment
from epiplan.verification.verify import judge_rival
from tests.small_problem import UNCERTAIN, small_problem


def narrow_decay():
    """A(4) = exp(-4 k), so the risk is that of k > 1, which is 10%. One step is 2% too high."""
    return ep.Problem(
        time={"end": 4},
        parameters={"k": "Uniform(0.991, 1.001)"},
        compartments={"A": 1},
        flows={"decay": "A ->: k * A"},
        constraints={"low": "P(final(A) >= exp(-4)) >= 0.95"},
        solver={"samples": 20_000},
    )


def test_the_interval_covers_the_true_risk_when_the_steps_are_too_long(monkeypatch):
    monkeypatch.setattr(assessment, "time_tolerance", lambda sampled: 0.2 if sampled else 1e-6)
    monkeypatch.setattr(assessment, "_MOST_HALVINGS", 0)
    result = ep.simulate(narrow_decay())
    report = result.constraints["low"]
    assert report["risk"] < 0.01
    assert report["risk_interval"][0] <= 0.1 <= report["risk_interval"][1]
    assert report["risk_numerical_error"] >= 0.09
    assert report["verdict"] == result.summary["verdict"] == "not confirmed"
    assert any("Numerical error may move" in text for text in result.warnings)


def test_the_steps_are_halved_until_their_error_is_immaterial(monkeypatch):
    monkeypatch.setattr(assessment, "time_tolerance", lambda sampled: 5e-3 if sampled else 1e-6)
    result = ep.simulate(narrow_decay())
    report = result.constraints["low"]
    assert report["risk"] == pytest.approx(0.1, abs=0.006)
    assert report["risk_numerical_error"] < 0.001
    assert report["verdict"] == "broken"


def partly_undefined(**sections):
    """x is not a number in a fifth of the samples, and otherwise between 0 and 2."""
    return ep.Problem(
        time={"end": 2},
        parameters={"z": "Uniform(-1, 4)"},
        compartments={"A": 1},
        flows={"decay": "A ->: 0 * A"},
        derived={"x": "sqrt(z) * A"},
        solver={"samples": 20_000},
        **sections,
    )


def test_a_sample_that_is_not_a_number_counts_against_a_limit_on_either_side():
    broken = {
        "chance": "P(x <= 3) >= 0.9",
        "early": "P(sqrt(z + t) * A <= 3) >= 0.9",
        "share_above": "final(P(x > 3)) <= 0.1",
        "share_below": "final(P(x < 3)) >= 0.9",
        "high_quantile": "quantile(x, 0.9) <= 3",
        "low_quantile": "quantile(x, 0.1) >= 0",
        "tail": "cvar(x, 0.9) <= 3",
        "wide_tail": "cvar(x, 0.3) <= 3",
        "hidden": "max(mean(x), 0) <= 3",
    }
    kept = {"median": "quantile(x, 0.5) <= 3", "floor": "quantile(x, 0.3) >= 0.5"}
    result = ep.simulate(partly_undefined(constraints=broken | kept))
    reports = result.constraints
    assert {name for name in reports if reports[name]["verdict"] == "broken"} == set(broken)
    assert reports["share_above"]["value"] == pytest.approx(0.2, abs=0.01)
    assert reports["median"]["value"] == pytest.approx(np.sqrt(2.5), rel=0.02)
    assert reports["floor"]["value"] == pytest.approx(np.sqrt(0.5), rel=0.05)
    for name in reports:
        assert any(f"'{name}'" in text and "not a number" in text for text in result.warnings), name


@pytest.mark.parametrize(("sense", "value"), [("minimize", 2.5**0.5), ("maximize", 1.5**0.5)])
def test_a_sample_that_is_not_a_number_counts_against_the_objective(sense, value):
    result = ep.simulate(partly_undefined(objective={sense: "quantile(x, 0.5)"}))
    assert result.objective == pytest.approx(value, rel=0.02)


def test_a_tail_mean_ignores_minus_infinity_below_its_quantile():
    values = np.arange(1000.0)
    values[:100] = -np.inf
    tail = Tail(0.3, values.size)
    tail.add(values[None])
    assert tail.cvar[0] == pytest.approx(values[300:].mean())


def no_action(risk):
    problem = ep.Problem(
        time={"end": 1},
        parameters={"k": "Uniform(0, 1)"},
        compartments={"A": 0},
        equations={"A": "k"},
        constraints={"cap": f"P(A <= {1 - risk}) >= 0.95"},
    )
    model = build_model(problem)
    found = judge_rival(model, resting_plan(model), Accuracy(model, problem.solver), 0)
    return to_json(found)


@pytest.mark.parametrize(
    ("risk", "verdict", "samples"),
    [
        (0.02, "kept", 10_000),
        (0.0475, "kept", 100_000),
        (0.0503, "not confirmed", 100_000),
        (0.0535, "broken", 30_000),
        (0.1, "broken", 10_000),
    ],
)
def test_an_alternative_takes_as_many_samples_as_its_verdict_needs(risk, verdict, samples):
    found = no_action(risk)
    report = found["constraints"]["cap"]
    assert (found["verdict"], report["samples"]) == (verdict, samples)
    assert found["holds"] == (verdict == "kept")
    exact = stats.binomtest(round(report["risk"] * samples), samples).proportion_ci()
    assert (exact.high <= 0.05) == found["holds"]


def test_the_terminal_and_the_report_give_an_alternative_its_verdict(capsys, tmp_path):
    result = ep.simulate(narrow_decay())
    near, certain = no_action(0.0503), no_action(0.5)
    certain["constraints"]["cap"]["risk"] = 0.9997
    summary = result.summary | {"alternatives": {"best constant": near, "no action": certain}}
    altered = Result(result.problem, summary, result.tables)
    print_result(altered, tmp_path)
    printed, page = " ".join(capsys.readouterr().out.split()), report_html(altered)
    assert "is not confirmed to keep “cap”" in printed
    assert "breaks “cap”, with a risk of over 99.9%" in printed
    assert "is not confirmed to keep “cap”" in page
    assert "keeps the limits" not in printed + page


@pytest.mark.parametrize(
    "limits",
    [
        {"a": "P(peak(I) <= 0.187) >= 0.9"},
        {"a": {"require": "P(I <= 0.185) >= 0.9", "during": [10, 30]}, "b": "P(S >= 0.14) >= 0.9"},
        {"a": "P(sqrt(0.545 - beta) * I <= 0.04) >= 0.9"},  # in one sample of 20, not a number
    ],
)
def test_counting_only_the_samples_near_a_bound_changes_no_figure(limits, monkeypatch):
    problem, sifts, sifted = small_problem(**UNCERTAIN).set(constraints=limits), [], Ensemble.sifted
    monkeypatch.setattr(Ensemble, "sifted", lambda *given: sifts.append(1) or sifted(*given))
    few = ep.simulate(problem)
    monkeypatch.setattr("epiplan.verification.monte_carlo._SIFTED_FROM", np.inf)
    every = ep.simulate(problem)
    assert sifts and 0 < few.constraints["a"]["risk"] < 0.3
    assert (few.constraints, few.warnings) == (every.constraints, every.warnings)
    assert few.tables["risk"].equals(every.tables["risk"])
