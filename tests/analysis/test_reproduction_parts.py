"""The numbers of groups and strains, rival routes, saturation and seasons, against closed forms."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.analysis.reproduction import effective_along, reproduction
from epiplan.model import build_model

REGIONS = {"region": ["mainland", "island"]}


def problem(compartments, *flows, time=None, **sections):
    named = {f"flow{k}": text for k, text in enumerate(flows)}
    return ep.Problem(time=time or {"end": 20}, compartments=compartments, flows=named, **sections)


def basic(*arguments, **sections):
    asked = problem(*arguments, **sections)
    outcome = reproduction(asked, build_model(asked)).outcome
    assert outcome.R0, outcome.R0_undefined
    return outcome.R0


def values(found):
    return {name: part.value for name, part in (found.parts or {}).items()}


@pytest.mark.parametrize("force", ["beta * I / N", "beta * (M @ (I / N))"])
def test_regions_that_do_not_mix_are_weighted_by_their_cases(force):
    result = ep.simulate(
        problem(
            {"S": "N - I", "I": [9700, 300]},
            f"S -> I: {force} * S",
            "I ->: I / 5",
            groups=REGIONS,
            parameters={"N": [1e12, 1e11], "beta": [0.17, 0.25], "M": [[1, 0], [0, 1]]},
        )
    )
    found, parts = result.summary["R0"], result.tables["reproduction_parts"]
    assert found["value"] == pytest.approx(1.25) and found["separate"] and "highest" in found["at"]
    assert found["parts"]["mainland"]["value"] == pytest.approx(0.85)
    assert dict(parts.groupby("part")["q50"].min()) == pytest.approx(
        {"mainland": 0.85, "island": 1.25}
    )
    cases = np.array([9700, 300]) * np.exp(np.outer(np.arange(21), [-0.03, 0.05]))
    whole = cases @ [0.85, 1.25] / cases.sum(axis=1)
    assert result.tables["reproduction"]["mean"].to_numpy() == pytest.approx(whole, rel=1e-4)
    assert parts["share"].iloc[0] == pytest.approx(0.97)


def test_groups_that_mix_have_the_spectral_radius_and_each_its_own_number():
    contacts = np.array([[0.5, 0.1], [0.2, 0.3]])
    found = basic(
        {"S": "1 - I", "E": 0, "I": 0.01},
        *("S -> E: k * S * (C @ I)", "E -> I: E / 3", "I ->: I / 5"),
        groups={"age": ["young", "old"], "region": ["a", "b", "c"]},
        parameters={"C": contacts.tolist(), "k": [1, 2, 0.5]},
    )
    radius = 5 * np.linalg.eigvals(contacts).max()
    assert found.value == pytest.approx(2 * radius)
    expected = {"young": 5, "old": 3, "a": radius, "b": 2 * radius, "c": radius / 2}
    assert values(found) == pytest.approx(expected)


@pytest.mark.parametrize("mutation", [0, 1e-9])
def test_each_strain_has_its_number(mutation):
    found = basic(
        {"S": 0.98, "old": 0.019, "new": 0.001},
        *("S -> old: 0.3 * S * old", "S -> new: 0.5 * S * new", f"old -> new: {mutation} * old"),
        *("old ->: old / 5", "new ->: new / 5"),
    )
    assert values(found) == pytest.approx({"old": 1.5, "new": 2.5})
    assert found.separate == (not mutation)


def test_towns_written_out_are_parts_but_symptoms_and_vectors_are_not():
    towns = basic(
        {"S1": 0.9, "I1": 0.1, "S2": 0.9, "I2": 0.1},
        *("S1 -> I1: S1 * (2 * I1 + 0.1 * I2)", "S2 -> I2: S2 * (0.1 * I1 + 0.5 * I2)"),
        *("I1 ->: I1", "I2 ->: I2"),
    )
    assert values(towns) == pytest.approx({"I1": 2, "I2": 0.5}) and not towns.separate
    symptoms = ("S -> I: S * (I + A)", "S -> A: S * (I + A)", "I ->: I", "A ->: A")
    assert basic({"S": 0.9, "I": 0.1, "A": 0}, *symptoms).parts is None
    vectors = basic(
        {"S": 0.9, "I": 0.1, "Sv": 1, "Iv": 0},
        *("S -> I: bites * S * Iv", "Sv -> Iv: Sv * I", "I ->: I", "Iv ->: Iv"),
        groups=REGIONS,
        parameters={"bites": [4, 9]},
    )
    assert values(vectors) == pytest.approx({"mainland": 2, "island": 3})


def test_fifty_two_regions_each_get_a_number_and_a_growth_rate():
    generator, names = np.random.default_rng(0), [f"r{k}" for k in range(52)]
    beta = generator.uniform(0.1, 0.5, 52)
    model = build_model(
        problem(
            {"S": 1, "E": 1e-4, "I": 1e-4},
            *("S -> E: k * beta * S * I", "E -> I: E / 3", "I ->: I / 5"),
            groups={"region": names},
            parameters={"beta": beta.tolist(), "k": "Uniform(0.5, 1.5)"},
        )
    )
    left = generator.uniform(0.5, 1, (3, 52, 1))
    states = np.concatenate([left, np.full((3, 104, 1), 1e-4)], axis=1).repeat(101, axis=2)
    inputs = np.tile(np.linspace(0.5, 1.5, 101), (3, 1, 1))
    tables, today = effective_along(model, np.array([0.0, 7, 14]), states, inputs, 1)
    expected = 5 * beta * left[1, :, 0]
    assert values(today) == pytest.approx(dict(zip(names, expected, strict=True)))
    assert today.value == pytest.approx(expected.mean())
    assert tables["reproduction"]["q50"][1] == today.value
    rates = np.array([today.parts[name].growth.value for name in names])
    assert (1 + 3 * rates) * (1 + 5 * rates) == pytest.approx(expected)


def test_routes_that_only_some_rival_models_have():
    found = basic(
        {"S": 0.999, "I": 0.001, "F": 0, "W": 0},
        "S -> I: S * (0.24 * I + max(0, model - 2) * F + max(0, 2 - model) * W)",
        *("I -> F: I / 5", "F ->: F / 2", "-> W: I / 10", "W ->: W"),
        parameters={"model": {"values": [1, 2, 3], "weights": [0.125, 0.75, 0.125]}},
    )
    assert found.infected == ("I", "F", "W")
    assert found.value == pytest.approx(1.2 + 0.125 * 0.5 + 0.125 * 2)


def test_routes_that_open_at_different_times():
    flows = ("S -> I: S * (0.4 * (t < 5) * I + (t > 15) * F)", "I -> F: I / 5", "F ->: F / 4")
    assert basic({"S": 0.999, "I": 0.001, "F": 0}, *flows).range == pytest.approx((0, 4))


@pytest.mark.parametrize("infected", [0.01, 0.3, 0.7])
@pytest.mark.parametrize("saturation", ["exp(-6 * p)", "1 / (1 + 90 * p^2)", "(1 - p)^5"])
@pytest.mark.parametrize("recovered", [0, 0.15])
def test_saturation_leaves_r0_alone_whatever_the_start(infected, saturation, recovered):
    found = basic(
        {"S": 1 - infected - recovered, "E": infected / 4, "I": infected * 3 / 4, "R": recovered},
        *(f"S -> E: 0.5 * {saturation} * S * p", "E -> I: E", "I -> R: I / 10", "R -> S: R / 50"),
        derived={"p": "I / (S + E + I + R)"},
    )
    assert (found.value, found.infected) == (pytest.approx(5), ("E", "I"))


@pytest.mark.parametrize(
    ("end", "step", "period"), [(20, 1, 1), (233, 1, 1), (364, 7, 7), (8, 2, 1)]
)
def test_a_season_in_step_with_the_grid_is_seen(end, step, period):
    flows = (f"S -> I: 24 * (1 + 0.3 * cos(2 * pi * t / {period})) * S * I", "I ->: 12 * I")
    found = basic({"S": 0.99, "I": 0.01}, *flows, time={"end": end, "step": step})
    assert (*found.range, found.average) == pytest.approx((1.4, 2.6, 2), rel=0.01)


def test_a_decision_is_named_only_if_r0_depends_on_it():
    found = basic(
        {"S": 0.99, "I": 0.01},
        *("S -> I: 0.6 * (1 - strength * u) * S * I", "I ->: (0.2 + isolation) * I"),
        decisions={"isolation": {"min": 0, "max": 0.2}, "strength": {"min": 0, "max": 1}},
        controls={"u": {"min": 0, "max": 1}},
    )
    assert found.decisions == {"isolation": 0.1} and found.value == pytest.approx(2)
    assert "isolation = 0.1" in found.at and "no action" not in found.at


def test_the_bands_under_drift_are_those_of_the_process():
    beta = {"process": "exponential", "mean": 0.3, "std": 0.03, "correlation_time": 3}
    flows = ("S -> I: beta * S * I", "I ->: I / 5")
    asked = problem({"S": 1, "I": 1e-12}, *flows, time={"end": 100}, parameters={"beta": beta})
    result = ep.simulate(asked.set({"solver.samples": 1000}))
    exact = (1.5 - 1.96 * 0.15, 1.5 + 1.96 * 0.15)
    assert result.summary["R0"]["interval"] == pytest.approx(exact, abs=0.04)
    assert "range" not in result.summary["R0"]
    table = result.tables["reproduction"]
    assert (table["q025"].mean(), table["q975"].mean()) == pytest.approx(exact, abs=0.01)
