"""Dates, discounting, the time of a peak and discrete comparisons, against closed forms."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.expressions import parse, to_text

DATED = {"start": dt.date(2024, 12, 1), "end": dt.date(2024, 12, 31)}


def simulated(objective, plan=None, **sections):
    sections = {
        "time": {"end": 20},
        "compartments": {"I": 1},
        "flows": {"out": "I ->: I"},
    } | sections
    return ep.simulate(ep.Problem(**sections, objective={"minimize": objective}), plan)


@pytest.mark.parametrize(
    ("rate", "parameters", "days"),
    [
        ("(t >= 2024-12-23)", {}, 8),
        ("(t >= '2024-12-23')", {}, 8),
        ("(2024-12-5 <= t < 2024-12-10T12:00 + 1)", {}, 6.5),
        ("(t >= holiday)", {"holiday": dt.date(2024, 12, 23)}, 8),
        ("(t >= holiday)", {"holiday": "2024-12-23 - 7"}, 15),
        ("when / 30", {"when": "Uniform(2024-12-11, 2024-12-21)"}, 15),
        ("(1000-10-5) / 985", {}, 30),
    ],
)
def test_a_date_in_an_expression_is_its_time(rate, parameters, days):
    flows = {"arrive": f"-> I: {rate}", "out": "I ->: 1e-12 * I"}
    result = simulated("final(I)", time=DATED, parameters=parameters, flows=flows)
    assert result.objective == pytest.approx(1 + days)


@pytest.mark.parametrize(
    ("time", "text", "message"),
    [
        ({"end": 30}, "2024-12-23", r"is a date, but \[time\] has none"),
        (DATED, "2024-02-30", "no such date"),
        (DATED, "23/12/2024", "year-month-day"),
        (DATED, "12-23-2024", "year-month-day"),
        (DATED, "2024/12/23", "year-month-day"),
    ],
)
def test_a_date_that_cannot_be_read_is_refused(time, text, message):
    with pytest.raises(ep.InputError, match=message):
        simulated("final(I)", time=time, flows={"arrive": f"-> I: (t >= {text})"})


def test_a_date_is_written_back_as_a_date():
    assert to_text(parse("t>=2024-1-5 and t<2024-01-06 06:30").root) == (
        "t >= 2024-01-05 and t < 2024-01-06T06:30:00"
    )


@pytest.mark.parametrize(
    ("unit", "per_year"), [("year", 1), ("weeks", 365.25 / 7), ("day", 365.25)]
)
def test_a_discount_rate_is_yearly_and_counts_from_the_start(unit, per_year):
    time = {"start": 3, "end": 3 + 10 * per_year, "step": per_year, "unit": unit}
    flows = {"out": f"I ->: 0.2 * I / {per_year}"}
    result = simulated(f"total(I, discount=0.05) / {per_year}", time=time, flows=flows)
    decay = 0.2 + math.log(1.05)
    assert result.objective == pytest.approx((1 - math.exp(-10 * decay)) / decay, rel=1e-4)


def test_an_event_and_a_mean_are_discounted_too():
    shared = {"time": {"end": 10, "unit": "year"}, "parameters": {"a": "Uniform(1, 3)"}}
    events = {"gift": {"at": [2, 5], "move": "-> I: 100"}}
    found = simulated("total(gift, discount=0.1)", events=events, **shared).objective
    assert found == pytest.approx(100 / 1.1**2 + 100 / 1.1**5, rel=1e-4)
    found = simulated("total(mean(a), discount=0.1)", **shared).objective
    assert found == pytest.approx(2 * (1 - 1.1**-10) / math.log(1.1), rel=1e-4)


@pytest.mark.parametrize(
    ("objective", "unit", "message"),
    [
        ("total(I, discount=5)", "day", "such as 0.05 for 5%"),
        ("total(I, discount=0.05)", "generation", "time.unit must be"),
        ("total(I, rate=0.05)", "day", r"total\(x, discount=0.05\)"),
        ("peak(I, discount=0.05)", "day", "peak is written"),
    ],
)
def test_a_discount_that_means_nothing_is_refused(objective, unit, message):
    with pytest.raises(ep.InputError, match=message):
        simulated(objective, time={"end": 5, "unit": unit})


CHAIN = {
    "compartments": {"E": 1000, "I": 0},
    "flows": {"onset": "E -> I: a * E", "out": "I ->: 0.1 * I"},
}


def peak_of_chain(a):
    return np.log(a / 0.1) / (a - 0.1)


@pytest.mark.parametrize(
    "quantity", ["I", "I / 1e6", "-1 / (1 + I)", "max(I, 0.5 * E)^2 * (t > 1)"]
)
def test_the_time_of_a_peak_lies_between_grid_times(quantity):
    result = simulated(f"peak_time({quantity})", parameters={"a": 0.3}, **CHAIN)
    assert result.objective == pytest.approx(peak_of_chain(0.3), abs=0.01)
    assert result.status != "unverified"
    assert not result.warnings


@pytest.mark.parametrize(("quantity", "when"), [("E", 2), ("total(I)", 20), ("0 * I", 2), ("1", 2)])
def test_a_peak_at_an_end_or_on_a_flat_path(quantity, when):
    time = {"start": 2, "end": 20}
    result = simulated(f"peak_time({quantity}) + 0 * I", time=time, parameters={"a": 0.3}, **CHAIN)
    assert result.objective == pytest.approx(when, abs=1e-3)


def test_each_epidemic_peaks_at_its_own_time():
    result = simulated("peak_time(I)", parameters={"a": "Uniform(0.2, 0.6)"}, **CHAIN)
    times = peak_of_chain(np.linspace(0.2, 0.6, 10_001))
    assert result.objective == pytest.approx(times.mean(), rel=2e-3)
    assert result.probability(f"peak_time(I) > {peak_of_chain(0.3)}") == pytest.approx(
        0.25, abs=0.01
    )


def test_a_peak_that_has_passed_keeps_its_time():
    for height, when in ((900, -4), (10, peak_of_chain(0.3))):
        past = {"reached": {"peak(I)": height, "peak_time(I)": -4}}
        result = simulated("peak_time(I)", parameters={"a": 0.3}, past=past, **CHAIN)
        assert result.objective == pytest.approx(when, abs=0.01)


def test_a_plan_can_be_asked_to_delay_the_peak():
    problem = ep.Problem(
        time={"end": 20},
        controls={"a": {"min": 0.12, "max": 1, "period": 20}},
        objective={"maximize": "total(a)"},
        constraints={"late": f"final(peak_time(I)) >= {peak_of_chain(0.3)}"},
        **CHAIN,
    )
    assert ep.optimize(problem).objective / 20 == pytest.approx(0.3, rel=0.02)


def test_a_discrete_input_can_choose_between_models():
    parameters = {"model": {"values": [1, 2, 5], "weights": [2, 1, 1]}, "n": "Poisson(2)"}
    flows = {"out": "I ->: (0.1 * (model == 1) + 0.3 * (model > 1) + 0.2 * (model == 5)) * I"}
    result = simulated("final(I)", time={"end": 5}, parameters=parameters, flows=flows)
    assert result.objective == pytest.approx(np.exp([-0.5, -1.5, -2.5]) @ [0.5, 0.25, 0.25], 1e-4)
    with pytest.raises(ep.InputError, match="can switch only"):
        simulated("final(I)", parameters={"model": "Uniform(1, 2)", "n": 1}, flows=flows)


def test_a_discrete_input_that_was_drawn_can_be_compared():
    draws = {"file": pd.DataFrame({"model": [1, 2, 2, 2] * 50})}
    flows = {"out": "I ->: 0.1 * (model == 2) * I"}
    result = simulated("final(I)", time={"end": 5}, draws=draws, flows=flows)
    assert result.objective == pytest.approx(0.25 + 0.75 * math.exp(-0.5), rel=1e-3)


@pytest.mark.parametrize("after", [0, 2])
def test_a_control_with_levels_and_a_whole_decision_can_be_compared(after):
    problem = ep.Problem(
        time={"end": 4, "after": after},
        compartments={"I": 1},
        controls={"stage": {"levels": [0, 0.1, 0.7], "period": 1}},
        decisions={"kind": {"min": 1, "max": 3, "integer": True}},
        flows={"out": "I ->: (0.5 * (stage == 0.1) + (stage > 0.1)) * (1 + (kind == 2)) * I"},
        objective={"minimize": "total((stage == 0.1) + 5 * (stage == 0.7)) + (kind == 3)"},
        constraints={"low": "final(I) <= exp(-4.9)"},
    )
    result = ep.optimize(problem)
    # With kind 2, a day at each stage removes 0, 1 or 2 from log(I), and costs 0, 1 or 5.
    assert result.summary["decisions"] == {"kind": 2}
    assert result.objective == pytest.approx(3 + 5)


def test_tiers_may_set_a_control_with_levels():
    tiers = {"signal": "clock", "levels": [0, 1, 2], "up": [2.5, 5.5], "down": [0, 0]}
    problem = ep.Problem(
        time={"end": 10},
        compartments={"I": 1, "C": 0},
        controls={"stage": {"levels": [0, 1, 2], "period": 1}},
        flows={"out": "I ->: (0.1 * (stage == 1) + 0.3 * (stage == 2)) * I", "tick": "-> C: 1"},
        signals={"clock": {"observes": "C", "every": 1, "noise": "none"}},
        policy={"stage": {"tiers": tiers}},
        objective={"minimize": "final(I)"},
    )
    # Stage 1 begins with the third report, and stage 2 with the sixth.
    assert ep.simulate(problem).objective == pytest.approx(math.exp(-0.3 - 1.2), rel=1e-3)
    with pytest.raises(ep.InputError, match="one of the `levels` of stage"):
        ep.simulate(problem.set({"policy.stage.tiers.levels": [0, 1, 1.5]}))
