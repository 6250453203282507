"""Which numbers can be moved, and that moving one changes just that number."""

import pandas as pd
import pytest

import epiplan as ep
from epiplan.model import build_model
from epiplan.problem import example_names
from epiplan.simulation.faults import initial_states
from epiplan.web.sliders import SliderKind, moved, remedy, sliders_of

BASE = ep.example("flatten-the-curve").set({"parameters.cap": 0.1, "parameters.risk": 0.05})


def limits(text):
    problem = BASE.set(constraints={"a.b": text})
    return problem, [x for x in sliders_of(problem) if x.constraints]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I <= 0.1", [(SliderKind.CAP, 0.1, 1)]),
        ("1e-1 >= I", [(SliderKind.CAP, 0.1, 1)]),
        ("S >= 0.3", [(SliderKind.CAP, 0.3, -1)]),
        ("I <= 2 * cap", []),
        ("P(peak(I) <= cap) >= 0.95", [(SliderKind.CAP, 0.1, 1), (SliderKind.RISK, 0.05, 1)]),
        ("P(I <= 0.2) >= 1 - risk", [(SliderKind.CAP, 0.2, 1), (SliderKind.RISK, 0.05, 1)]),
        ("P(I > 0.2) <= 0.01", [(SliderKind.CAP, 0.2, 1), (SliderKind.RISK, 0.01, 1)]),
        ("P(I <= 0.2) >= 1 - 0.02", [(SliderKind.CAP, 0.2, 1), (SliderKind.RISK, 0.02, 1)]),
    ],
)
def test_caps_and_risks_are_found_with_the_way_that_eases_them(text, expected):
    assert [(x.kind, x.value, x.eases) for x in limits(text)[1]] == expected


def test_several_numbers_of_one_text_move_together():
    problem, sliders = limits("P(I <= 0.1 and S >= 0.25) >= 0.95")
    changed = moved(problem, dict(zip(sliders, [0.125, 0.3, 0.1], strict=True)))
    assert changed.sections["constraints"]["a.b"] == "P(I <= 0.125 and S >= 0.3) >= 0.9"


def test_a_distribution_and_one_group_can_be_moved():
    problem = ep.example("vaccine-by-age")
    sliders = {x.label: x for x in sliders_of(problem)}
    values = {
        sliders["Chance of infection at a contact, high"]: 0.05,
        sliders["Population, 65+"]: 1000.0,
    }
    parameters = moved(problem, values).sections["parameters"]
    assert parameters["transmissibility"] == "Uniform(0.042, 0.05)"
    assert list(parameters["size"]) == [200_000, 300_000, 270_000, 1000]


def test_a_parameter_that_the_draws_give_has_no_slider():
    problem = BASE.set(constraints=None, draws={"file": pd.DataFrame({"beta": [0.4, 0.5, 0.6]})})
    labels = [x.label for x in sliders_of(problem)]
    assert "Rate of recovery" in labels and "Transmission rate" not in labels


def test_only_a_parameter_that_bears_on_the_plan_has_a_slider():
    problem = BASE.set({"labels": None, "parameters.days": 4, "gamma": "1 / days"})
    labels = [x.label for x in sliders_of(problem) if x.kind is SliderKind.PARAMETER]
    assert labels == ["beta", "days"]  # and neither `cap` nor `risk`


def test_each_step_of_the_school_is_a_school_of_that_size():
    problem = ep.example("measles-school")
    sliders = {x.path[1]: x for x in sliders_of(problem)}
    assert "quarantine" not in sliders  # it has one level
    size = sliders["N"]
    for pupils in (size.low, size.value + size.step, size.high):
        model = build_model(moved(problem, {size: pupils}))
        assert initial_states(model, model.inputs.mean).sum() == pupils


@pytest.mark.parametrize("name", example_names())
def test_each_slider_of_an_example_holds_its_value(name):
    assert all(x.low <= x.value <= x.high and x.step > 0 for x in sliders_of(ep.example(name)))


def test_a_remedy_works_and_is_near_the_least_that_does():
    (cap,) = limits("I <= 0.1")[1]
    assert 0.123 <= remedy(cap, 0.1, lambda value: value >= 0.123) <= 0.13
    assert remedy(cap, 0.1, lambda value: False) is None
    assert 0.06 <= remedy(cap, 0.0005, lambda value: value >= 0.06) <= 0.07
