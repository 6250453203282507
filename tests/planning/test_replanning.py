"""Planning again from an earlier result: drafts, cancelling, and analyses made when asked for."""

import pickle
import threading

import pandas as pd
import pytest

import epiplan as ep
from epiplan.planning import optimise


@pytest.fixture(scope="module")
def problem():
    return ep.Problem(
        time={"start": "2021-01-04", "end": "2021-02-15"},
        parameters={"beta": ep.Uniform(0.45, 0.55), "cap": 0.1},
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"min": 0, "max": 0.6, "period": 7}},
        flows={"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: I / 4"},
        objective={"maximize": "-total(u^2)"},
        constraints={"capacity": "P(peak(I) <= cap) >= 0.9"},
        solver={"samples": 20_000},
    )


@pytest.fixture(scope="module")
def first(problem):
    return ep.optimize(problem)


def test_drafts_come_before_verification_and_end_at_the_plan(problem, first):
    events = []
    result = ep.optimize(
        problem.set(cap=0.09), start=first, on_draft=events.append, progress=events.append
    )
    drafts = [event for event in events if not isinstance(event, str)]
    verifying = next(k for k, event in enumerate(events) if str(event).startswith("Verifying"))
    assert events.index(drafts[0]) < verifying
    assert drafts[0].objective == pytest.approx(result.objective, rel=0.05)
    pd.testing.assert_frame_equal(drafts[-1].plan, result.plan)


@pytest.mark.parametrize("stage", ["Compiling", "Optimising", "Comparing", "Verifying"])
def test_a_run_is_cancelled_at_any_stage_and_says_no_more(problem, first, stage):
    cancel, late = threading.Event(), []

    def progress(message):
        late.extend([message] * cancel.is_set())
        if message.startswith(stage):
            cancel.set()

    with pytest.raises(ep.Cancelled):
        ep.optimize(problem.set(cap=0.09), start=first, progress=progress, cancel=cancel)
    assert not late


def test_what_is_read_later_is_what_a_first_plan_has(problem, first):
    cancel = threading.Event()
    again = ep.optimize(problem, start=first, cancel=cancel)
    cancel.set()  # too late to matter
    copied = pickle.loads(pickle.dumps(again))
    assert copied.summary == again.summary
    assert again.summary.keys() == first.summary.keys()
    assert again.summary["alternatives"].keys() == first.summary["alternatives"].keys()
    assert again.summary["R0"] == first.summary["R0"]
    assert {name: list(table) for name, table in copied.tables.items()} == {
        name: list(table) for name, table in first.tables.items()
    }
    pd.testing.assert_frame_equal(again.trajectories, first.trajectories, atol=2e-3)


def test_bands_wait_until_read_and_survive_an_interrupt(problem, first, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(optimise, "trajectories", interrupted)
        again = ep.optimize(problem, start=first)
        assert again.status == "optimal" and again.constraints["capacity"]["confirmed"]
        assert len(again.plan) == 42
        with pytest.raises(KeyboardInterrupt):
            _ = again.trajectories
    assert len(again.trajectories) == len(first.trajectories)


@pytest.mark.parametrize("name", ["on_draft", "cancel"])
def test_a_wrong_kind_of_argument_is_named(problem, name):
    with pytest.raises(ep.InputError, match=name):
        ep.optimize(problem, **{name: True})


def test_the_plan_for_the_mean_parameters_is_sought_only_when_read(problem, first):
    said = []
    again = ep.optimize(problem, start=first, progress=said.append)
    ours, theirs = (x.summary["alternatives"]["mean parameters"] for x in (again, first))
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-3)
    assert "Comparing with the best constant plan" in said
    assert not any("mean parameters" in message for message in said)
    assert not again.warnings


def with_two_basins(problem, **changes):
    """Levels near 0.3 and near 0.55 both keep the cap. The first are cheaper."""
    cost = "total(u^2 + 0.2 * exp(-((u - 0.45) / 0.05)^2))"
    trapped = problem.set({"objective": {"minimize": cost}, "cap": 0.08, **changes})
    return trapped, ep.simulate(trapped, {"u": 0.58})


@pytest.mark.parametrize("changes", [{}, {"constraints.effort": "total(u) <= 26"}])
def test_a_start_in_a_dear_basin_still_yields_to_a_constant_plan(problem, changes):
    trapped, start = with_two_basins(problem, **changes)
    result = ep.optimize(trapped, start=start)
    constant = result.summary["alternatives"]["best constant"]
    assert constant["holds"] and result.objective <= 1.001 * constant["objective"]
    assert not result.warnings
