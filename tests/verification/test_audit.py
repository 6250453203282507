"""A fault in the code that the search and verification share must not pass both."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.engine import System
from epiplan.model import build_model
from epiplan.simulation import summaries
from epiplan.simulation.tails import Tail
from epiplan.verification.reference import Reference
from tests.small_problem import UNCERTAIN, small_problem


def unverified(problem, words):
    with pytest.warns(UserWarning, match="independent check"):
        result = ep.optimize(problem)
    assert result.status == "unverified"
    assert result.summary["verdict"] != "kept"
    assert words in result.summary["message"]


@pytest.mark.parametrize("values", [{}, UNCERTAIN])
def test_a_sound_plan_passes(values):
    result = ep.optimize(small_problem(**values))
    assert result.status == "optimal"
    assert result.summary["audit"]["samples"] == (3 if values else 1)
    assert result.summary["audit"]["error"] < 1e-4


@pytest.mark.parametrize("values", [{}, UNCERTAIN])
def test_an_engine_that_runs_slow_is_caught(monkeypatch, values):
    sound = System.of.__func__

    def faulty(cls, *arguments, **options):
        system = sound(cls, *arguments, **options)
        return replace(system, rate=0.99 * system.rate)

    monkeypatch.setattr(System, "of", classmethod(faulty))
    unverified(small_problem(**values), "by CVODES")


def test_a_fault_in_the_summaries_is_caught(monkeypatch):
    sound = summaries._trapezoids
    monkeypatch.setattr(summaries, "_trapezoids", lambda *given: 0.98 * sound(*given))
    cost = {"objective.minimize": "total(u^2 + mean(I)^2)"}
    unverified(small_problem(**cost), "the objective is")


def test_a_fault_in_the_tails_is_caught(monkeypatch):
    monkeypatch.setattr(Tail, "quantile", property(lambda tail: tail.beyond(tail.share / 20)))
    limit = {**UNCERTAIN, "constraints.beds": "quantile(R, 0.8) <= 1"}
    result = ep.simulate(small_problem(**limit))
    assert result.summary["verdict"] == "not confirmed"
    assert any("lie below the quantile" in warning for warning in result.summary["warnings"])


def test_the_reference_meets_closed_forms():
    ramp = {"times": [0, 2.5, 10], "values": [0, 1, 1], "between": "linear"}
    problem = ep.Problem(
        time={"end": 10},
        parameters={"ramp": ramp},
        compartments={"A": 1e9, "B": 0},
        flows={"first": "A -> B: A", "second": "B ->: B"},
        derived={"top": "peak(B)", "area": "total(ramp * (t >= 0.5))", "both": "total(peak(B))"},
    )
    model = build_model(problem)
    outputs = [model.outputs[name] for name in ("B", "top", "area", "both")]
    reference = Reference(model, np.empty((10, 0)), outputs, 333, stiff=False)
    values, room = (x[-1, :, 0] for x in reference(np.empty((0, 1)), reference.edges.size - 1))
    assert values[0] == pytest.approx(1e10 * np.exp(-10), rel=1e-5)
    assert values[1] - 1e3 <= 1e9 / np.e <= values[1] + room[1] < 1.001e9 / np.e
    assert values[2] == pytest.approx(1.25 - 0.05 + 7.5, rel=1e-6)
    assert np.isnan(values[3])


@pytest.mark.parametrize(
    ("days", "period", "spans"), [(33, 7, 5), (20, 10, 4), (9, 1, 9), (3, 9, 1)]
)
def test_a_span_holds_the_days_between_two_changes(days, period, spans):
    model = build_model(
        ep.Problem(
            time={"end": days},
            compartments={"A": 1},
            controls={"u": {"min": 0, "max": 1}},
            flows={"decay": "A ->: u * A"},
            derived={"acting": "u * A"},
        )
    )
    plan = 0.1 / (1 + np.arange(days)[:, None] // period)
    reference = Reference(model, plan, [model.outputs["acting"]], 500, stiff=False)
    assert reference.edges.size - 1 == spans
    left = np.exp(-np.append(0, plan.cumsum()))
    expected = (plan * np.column_stack([left[:-1], left[1:]])).ravel()
    np.testing.assert_allclose(reference(np.empty((0, 1)), spans)[0].ravel(), expected, rtol=1e-5)


def test_a_peak_that_jumps_with_a_control_is_read_on_both_sides():
    problem = small_problem(**UNCERTAIN | {"constraints.beds": "P(peak(u * I) <= 0.5) >= 0.9"})
    result = ep.simulate(problem, pd.DataFrame({"time": [0, 10], "u": [0.1, 0.6]}))
    assert result.summary["audit"]["samples"] and not result.summary["audit"]["disagreements"]
    assert result.summary["verdict"] == "kept"
