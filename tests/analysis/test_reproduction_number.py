import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.analysis.reproduction import reproduction
from epiplan.model import build_model
from epiplan.outcomes.serialise import to_json
from epiplan.simulation.simulator import resting_plan

SIR = {"S": 0.9, "I": 0.02, "R": 0.08}
SEIR = {"S": 900, "E": 30, "I": 20, "R": 50}
RECOVERY = {"recovery": "I -> R: 0.2 * I"}
WITH_BIRTHS = 0.6 * 0.25 / (0.251 * 0.201)


def model(compartments, **sections):
    return ep.Problem(time={"end": 50}, compartments=compartments, **sections)


def basic(problem):
    return to_json(reproduction(problem, build_model(problem)).outcome).get("R0")


def flows(*texts):
    return {"flows": {f"flow{k}": text for k, text in enumerate(texts)}}


CLOSED_FORMS = {
    "SIR": (SIR, flows("S -> I: 0.6 * S * I", "I -> R: 0.2 * I"), 3),
    "SIR in equations": (
        SIR,
        {"equations": {"S": "-0.6 * S * I", "I": "I * (0.6 * S - 0.2)", "R": "0.2 * I"}},
        3,
    ),
    "SIS by frequency": (
        {"S": 990, "I": 10},
        {"equations": {"S": "0.2*I - 0.6*S*I/(S + I)", "I": "0.6*S*I/(S + I) - 0.2*I"}},
        3,
    ),
    "waning, reinfection and imports": (
        SIR,
        flows(
            "S -> I: 0.6 * S * I + 1e-4 * S",
            "I -> R: 0.2 * I",
            "R -> S: R / 100",
            "R -> I: 0.1 * R * I",
            "-> I: 1e-5",
        ),
        3,
    ),
    "SEIR with births": (
        SEIR,
        flows(
            "-> S: 0.001 * (S + E + I + R)",
            "S -> E: 0.6 * S * I / (S + E + I + R)",
            "E -> I: 0.25 * E",
            "I -> R: 0.2 * I",
            *(f"{x} ->: 0.001 * {x}" for x in "SEIR"),
        ),
        WITH_BIRTHS,
    ),
    "SEIR with births in equations": (
        SEIR,
        {
            "equations": {
                "S": "1 - 0.001 * S - 0.6 * S * I / 1000",
                "E": "0.6 * S * I / 1000 - 0.251 * E",
                "I": "0.25 * E - 0.201 * I",
                "R": "0.2 * I - 0.001 * R",
            }
        },
        WITH_BIRTHS,
    ),
    "crowding": (
        SIR,
        flows(
            "S -> I: 0.6 * S * I",
            "I -> R: 0.2 * I",
            *(f"{x} ->: 0.1 * (S + I + R) * {x}" for x in "SIR"),
        ),
        2,
    ),
    "tracing": (
        SEIR,
        flows("S -> E: 6e-4 * S * I", "E -> I: E / 4", "I -> R: I / 5", "E -> R: 1e-3 * E * R"),
        3,
    ),
    "relapse": (
        SIR,
        flows("S -> I: 0.6 * S * I", "I -> R: 0.2 * I", "R -> I: 0.1 * R", "R ->: 0.1 * R"),
        6,
    ),
    "water": (
        SIR | {"W": 40},
        flows("S -> I: S * (0.2 * I + 0.01 * W)", "I -> R: 0.2 * I", "-> W: 10 * I", "W ->: W / 2"),
        2,
    ),
    "host and vector": (
        {"Sh": 99, "Ih": 1, "Sv": 490, "Iv": 10},
        flows(
            "Sh -> Ih: 0.002 * Sh * Iv",
            "Ih -> Sh: 0.1 * Ih",
            "Sv -> Iv: 0.001 * Sv * Ih",
            "Iv -> Sv: 0.25 * Iv",
        ),
        2,
    ),
    "two separate towns": (
        {"S1": 9, "I1": 1, "S2": 0.9, "I2": 0.1},
        flows("S1 -> I1: 0.1 * S1 * I1", "I1 ->: I1", "S2 -> I2: 4 * S2 * I2", "I2 ->: I2"),
        4,
    ),
    "a counter is not people": (
        {"S": 0.9, "I": 0.1, "C": 0.1},
        {"equations": {"S": "-0.6 * S * I", "I": "0.6 * S * I - 0.2 * I", "C": "0.6 * S * I"}},
        3,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    compartments, sections, expected = CLOSED_FORMS[name]
    assert basic(model(compartments, **sections))["value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("compartments", "sections", "reason"),
    [
        ({"x": 1}, {"equations": {"x": "-x"}}, "contact"),
        ({"I": 1}, flows("-> I: 1"), "contact"),
        ({"S": 1, "I": 0.1}, flows("S -> I: S * I"), "never recover"),
        (SIR, flows("S -> I: S * I", "I -> R: I / 5", "R -> I: R / 7"), "recover or die"),
        (
            SIR,
            {"equations": {"S": "-S * I", "I": "S * I - (S + I + R) * I / 5", "R": "I / 9"}},
            "[flows]",
        ),
    ],
)
def test_a_reason_instead_of_a_guess(compartments, sections, reason):
    problem = model(compartments, **sections)
    built = build_model(problem)
    assert basic(problem) is None
    assert (
        reason in to_json(reproduction(problem, built, resting_plan(built)).outcome)["R0_undefined"]
    )


def test_sidarthe_has_the_published_value():
    fixed = {"controls.testing.min": 0.171}
    found = basic(ep.example("sidarthe").set(fixed, alpha=0.57, xi=0.017))
    assert found["value"] == pytest.approx(2.38, abs=0.005)
    assert found["infected"] == ["I", "D", "A", "R"]


@pytest.mark.parametrize("seed", range(3))
def test_groups_give_the_spectral_radius(seed):
    generator = np.random.default_rng(seed)
    contacts, size = generator.uniform(0, 1, (3, 3)), generator.uniform(1, 5, 3)
    gamma = generator.uniform(0.1, 0.5, 3)
    built = model(
        {"S": "size - I", "E": 0, "I": "size / 50"},
        groups={"age": ["a", "b", "c"]},
        parameters={"C": contacts.tolist(), "size": size.tolist(), "gamma": gamma.tolist()},
        **flows("S -> E: S * (C @ (I / size))", "E -> I: E / 3", "I ->: gamma * I"),
    )
    expected = np.abs(np.linalg.eigvals(contacts / gamma)).max()
    assert basic(built)["value"] == pytest.approx(expected)


def test_the_course_under_a_plan_is_the_susceptible_share():
    problem = ep.Problem(
        time={"end": 40},
        parameters={"beta": "Uniform(0.5, 0.7)"},
        compartments=SIR,
        controls={"u": {"min": 0, "max": 1}},
        flows={"infection": "S -> I: beta * (1 - u) * S * I / (S + I + R)"} | RECOVERY,
    )
    result = ep.simulate(problem, {"u": 0.25})
    assert result.summary["R0"]["value"] == pytest.approx(3, rel=1e-4)
    assert result.summary["R0"]["interval"] == pytest.approx([2.525, 3.475], rel=1e-3)

    def rates(t, x):
        return [-0.45 * x[0] * x[1], 0.45 * x[0] * x[1] - 0.2 * x[1]]

    path = solve_ivp(rates, (0, 40), [0.9, 0.02], t_eval=[0, 20], rtol=1e-9).y[0]
    median = result.tables["reproduction"].set_index("time")["q50"]
    assert median[[0, 20]].to_numpy() == pytest.approx(2.25 * path, rel=5e-3)
