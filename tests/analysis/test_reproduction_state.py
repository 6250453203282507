"""The state and the time at which R0 is taken, against closed forms."""

import re

import numpy as np
import pytest

import epiplan as ep
from epiplan.analysis.reproduction import reproduction
from epiplan.model import build_model
from epiplan.outcomes.serialise import to_json

SIR = {"S": 0.99, "I": 0.01, "R": 0}
AGES = {"age": ["young", "old"]}


def found(compartments, *flows, end=100, **sections):
    named = {f"flow{k}": text for k, text in enumerate(flows)}
    problem = ep.Problem(time={"end": end}, compartments=compartments, flows=named, **sections)
    return reproduction(problem, build_model(problem))


def value(*arguments, **sections):
    summary = to_json(found(*arguments, **sections).outcome)
    assert "R0" in summary, summary
    return summary["R0"]["value"]


def with_rate(beta, end=100, **parameters):
    flows = ("S -> I: beta * S * I", "I -> R: 0.2 * I")
    return found(SIR, *flows, end=end, parameters={"beta": beta, **parameters})


@pytest.mark.parametrize(
    ("beta", "when"),
    [
        ("0.6 * (t >= 10)", "time 10"),
        ("0.6 * (t >= 80)", "time 80"),
        ("0.6 * (t < 20)", "the start"),
        ({"times": [0, 15, 40], "values": [0, 0.6, 0.3]}, "time 15"),
        ({"times": [0, 15, 40], "values": [0.6, 0.1, 0.3]}, "the start"),
        ("0.6 * min(t / 20, 1)", "time 20"),
        ("0.6 / (1 + exp(30 - t))", "time 40"),
        ("0.6 * max(0, sin(2 * pi * t / 100))", "time 25"),
        ("0.6 * exp(-t / 50)", "the start"),
    ],
)
def test_transmission_that_changes(beta, when):
    findings = with_rate(beta)
    assert findings.outcome.R0.value == pytest.approx(3, rel=2e-4)
    assert f"at {when}" in findings.outcome.R0.at
    assert not findings.warnings


def test_an_uncertain_onset_is_awaited_in_every_epidemic():
    basic = to_json(with_rate("0.3 * (1 + tanh(t - onset))", onset="Uniform(5, 30)").outcome)["R0"]
    assert basic["interval"] == pytest.approx([3, 3], rel=1e-3)


def test_seasons_give_the_range_and_the_average():
    findings = with_rate("0.4 * (1 + 0.5 * cos(2 * pi * t / 364))", end=728)
    assert findings.outcome.R0.range == pytest.approx([1, 3], rel=1e-3)
    assert findings.outcome.R0.average == pytest.approx(2, rel=0.005)


def test_no_transmission_at_rest_is_no_r0():
    flows = ("S -> I: 0.6 * contact * S * I", "I -> R: 0.2 * I")
    control = {"min": 0, "max": 1}
    assert (
        "`rest`"
        in to_json(found(SIR, *flows, controls={"contact": control}).outcome)["R0_undefined"]
    )
    assert value(SIR, *flows, controls={"contact": control | {"rest": 1}}) == pytest.approx(3)


@pytest.mark.parametrize("share", [0.6, "Uniform(0.3, 0.9)"])
@pytest.mark.parametrize("recovered", [None, 0, "(1 - share) * N"])
@pytest.mark.parametrize("size", [60, 1e6, "2 * half"])
@pytest.mark.parametrize("incidence", ["0.6 * S * I / N", "3 / (5 * N) * S * I"])
def test_a_share_of_the_population_is_susceptible(share, recovered, size, incidence):
    compartments = {"S": "share * N - I", "I": 1} | ({} if recovered is None else {"R": recovered})
    recovery = f"I -> {'' if recovered is None else 'R'}: I / 5"
    parameters = {"N": size, "share": share, "half": 500}
    basic = to_json(
        found(compartments, f"S -> I: {incidence}", recovery, parameters=parameters).outcome
    )
    assert basic["R0"]["interval"] == pytest.approx([3, 3])
    assert ("add up to N" in basic["R0"]["at"]) == (not recovered)


def test_a_share_of_each_group_is_susceptible():
    contacts = np.array([[0.5, 0.1], [0.2, 0.3]])
    assert value(
        {"S": "share * N - I", "I": 5},
        "S -> I: S * (C @ (I / N))",
        "I ->: I / 5",
        groups=AGES,
        parameters={"N": [2e5, 1e5], "share": [0.9, 0.4], "C": contacts.tolist()},
    ) == pytest.approx(5 * np.linalg.eigvals(contacts).max())


@pytest.mark.parametrize(
    ("compartments", "incidence"),
    [
        ({"S": 0.6, "I": 0.001}, "3 / 5 * S * I"),
        ({"S": 6e5, "I": 10}, "0.6 * S * I / 1e6"),
        ({"S": 60, "I": 0.1}, "0.6 * S * I / 100"),
        ({"S": "0.6 * N", "I": 10}, "6e-7 * S * I"),
    ],
)
def test_people_who_may_be_missing_are_left_out_and_that_is_said(compartments, incidence):
    findings = found(compartments, f"S -> I: {incidence}", "I ->: I / 5", parameters={"N": 1e6})
    assert findings.outcome.R0.value == pytest.approx(0.6 * 3, rel=2e-3)
    assert re.search(r"\((0\.601|600,010|60\.1) in all\)", findings.outcome.R0.at)
    assert not findings.warnings


@pytest.mark.parametrize("people", [1e-3, 1, 1e3, 2e7, 8e9])
@pytest.mark.parametrize("water", [1e-9, 1, 1e12])
def test_units_do_not_matter(people, water):
    assert value(
        {"S": "0.7 * N - I", "I": "N / 1e6", "A": 0, "W": 0, "R": "0.3 * N"},
        "S -> I: 0.25 * force * S",
        "S -> A: 0.75 * force * S",
        "-> W: K * (I + A) / N / 3",
        "W ->: W / 3",
        "I -> R: I / 5",
        "A -> R: A / 5",
        parameters={"N": people, "K": water},
        derived={"force": "0.4 * I / N + 0.3 * W / K"},
    ) == pytest.approx(2)


def test_a_dose_is_not_a_population():
    flows = ("S -> I: 2e-4 / K * S * W * 1e3", "I -> R: I / 5", "-> W: I", "W ->: W / 10")
    compartments = {"S": 99_990, "I": 10, "R": 0, "W": 0}
    assert value(compartments, *flows, parameters={"K": 1e6}) == pytest.approx(1)


@pytest.mark.parametrize("density", [0.5, 2])
@pytest.mark.parametrize("vectors", [1e-6, 1, 1e6])
@pytest.mark.parametrize("as_flows", [True, False])
def test_hosts_and_vectors_with_immune_hosts(density, vectors, as_flows):
    compartments = {"S": "0.7 * N - I", "I": 5, "R": "0.3 * N", "Sv": "m * N * k", "Iv": 0}
    bite, uptake = "0.2 * S * Iv / k / N", "0.3 * Sv * I / N"
    sections = {"parameters": {"N": 1e5, "m": density, "k": vectors}}
    flows = [f"S -> I: {bite}", "I -> R: I / 5", f"Sv -> Iv: {uptake}", "Iv ->: Iv / 10"]
    flows += ["-> Sv: m * N * k / 10", "Sv ->: Sv / 10"]
    if not as_flows:
        flows = []
        sections["equations"] = {
            "S": f"-{bite}",
            "I": f"{bite} - I / 5",
            "R": "I / 5",
            "Sv": f"(m * N * k - Sv) / 10 - {uptake}",
            "Iv": f"{uptake} - Iv / 10",
        }
    assert value(compartments, *flows, **sections) == pytest.approx(np.sqrt(3 * density))


def test_most_are_recovered_and_can_be_infected_again():
    flows = ("S -> I: 0.6 * S * I", "I -> R: I / 5", "R -> I: 0.1 * R * I", "R -> S: R / 300")
    assert value({"S": 0.2, "I": 0.01, "R": 0.79}, *flows) == pytest.approx(3)


def test_the_vaccinated_stay_so_and_that_is_said():
    flows = ("S -> I: 0.6 * S * I", "V -> I: 0.1 * V * I", "S -> V: S / 100", "I -> R: I / 5")
    basic = to_json(found({"S": 0.2, "V": 0.6, "I": 0.01, "R": 0.19}, *flows).outcome)["R0"]
    assert basic["value"] == pytest.approx(0.4 * 3 + 0.6 * 0.5)
    assert "I and R moved to S; V unchanged" in basic["at"]


def test_towns_joined_by_travel_keep_their_own_people():
    flows = [f"{x}{a} -> {x}{b}: 1e-9 * {x}{a}" for x in "SIR" for a, b in ("12", "21")]
    for town, beta in ((1, 0.2), (2, 2)):
        flows += [f"S{town} -> I{town}: {beta} * S{town} * I{town}"]
        flows += [f"I{town} -> R{town}: I{town} / 5", f"R{town} -> S{town}: R{town} / 90"]
    compartments = {"S1": 0.5, "I1": 0.1, "R1": 0.1, "S2": 0.1, "I2": 0.1, "R2": 0.1}
    assert value(compartments, *flows) == pytest.approx(3)


def test_equations_in_mixed_units_give_a_reason():
    equations = {"S": "-0.6 * S * I / 1e6", "I": "0.6 * S * I - I / 5", "R": "I / 5"}
    summary = to_json(found({"S": 0.6, "I": 10, "R": 4e5}, equations=equations).outcome)
    assert "[flows]" in summary["R0_undefined"]


@pytest.mark.parametrize("density", [0.5, 2])
@pytest.mark.parametrize("waning", [0, 0.01])
def test_dengue_with_imported_cases(density, waning):
    assert value(
        {"S": 0.6999, "E": 0, "I": 1e-4, "R": 0.3, "Sv": density, "Ev": 0, "Iv": 0},
        "S -> E: (0.2 * Iv + 2e-6) * S",
        "E -> I: E / 5.5",
        "I -> R: I / 5",
        f"R -> S: {waning} * R",
        f"-> Sv: {density} / 12 * (1 + 0.5 * sin(2 * pi * t / 364))",
        "Sv -> Ev: 0.2 * Sv * I",
        "Ev -> Iv: Ev / 10",
        *(f"{x} ->: {x} / 12" for x in ("Sv", "Ev", "Iv")),
    ) == pytest.approx(np.sqrt(0.2**2 * density * 5 * 12 * 12 / 22))


@pytest.mark.parametrize("vaccinated", [0.2, 0.7])
def test_imported_cases_do_not_make_the_vaccinated_infected(vaccinated):
    assert value(
        {"S": 0.99 - vaccinated, "V": vaccinated, "I": 0.01, "R": 0},
        "S -> I: (0.6 * I + 1e-5) * S",
        "V -> I: 0.2 * (0.6 * I + 1e-5) * V",
        "S -> V: S / 100",
        "I -> R: I / 5",
        "R -> S: R / 200",
    ) == pytest.approx(3 * (1 - 0.8 * vaccinated))


@pytest.mark.parametrize("latent", [0.2, 0.7])
def test_the_latent_who_can_be_infected_again_are_infected(latent):
    assert value(
        {"S": 0.99 - latent, "L": latent, "I": 0.01},
        "S -> L: 8 * S * I",
        "L -> I: 0.005 * L + 2 * L * I",
        "I -> S: 0.5 * I",
        "L -> S: 0.02 * L",
    ) == pytest.approx(8 * 0.2 / 0.5)


@pytest.mark.parametrize(
    ("vectors", "births", "warns"),
    [
        (2, "0.2", False),
        (0.01, "0.2", True),
        (20, "0.2", True),
        (2, "0.2 * (1 + 0.5 * sin(t / 58))", False),
    ],
)
def test_vectors_that_change_in_number_are_pointed_out(vectors, births, warns):
    flows = ["S -> I: 0.2 * S * Iv", "I -> R: I / 5", f"-> Sv: {births}", "Sv -> Iv: 0.2 * Sv * I"]
    findings = found(SIR | {"Sv": vectors, "Iv": 0}, *flows, "Sv ->: Sv / 10", "Iv ->: Iv / 10")
    assert any("initial number in Sv" in text for text in findings.warnings) == warns
    assert ("number in Sv" in findings.outcome.R0.at) == (warns or "t" in births)


def test_growth_that_leaves_r0_alone_is_not_pointed_out():
    flows = ("-> S: S / 50", "S -> I: 0.6 * S * I / (S + I + R)", "I -> R: I / 5")
    assert not found(SIR, *flows).warnings
