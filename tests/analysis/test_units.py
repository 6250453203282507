"""Nothing but a compartment's own numbers changes when it is counted in other units."""

import numpy as np
import pytest

import epiplan as ep

NAMES = ("S", "I", "A", "W", "R")


def waterborne(units, **changes):
    """Each compartment is its share of the population, or its contamination, times its unit."""
    i, a, w = (f"({name} / unit_{name})" for name in "IAW")
    force = f"(1 - u) * (beta * {i} + 0.3 * {w})"
    starts = dict(zip(NAMES, (0.999, 0.001, 0, 0, 0), strict=True))
    problem = ep.Problem(
        time={"end": 120, "step": 2},
        parameters={"beta": 0.4, **{f"unit_{name}": float(units[name]) for name in NAMES}},
        compartments={name: f"{starts[name]} * unit_{name}" for name in NAMES},
        controls={"u": {"min": 0, "max": 0.6, "period": 20}},
        flows={
            "illness": f"S -> I: 0.25 * {force} * S",
            "carriage": f"S -> A: 0.75 * {force} * S",
            "shedding": f"-> W: unit_W * ({i} + {a}) / 3",
            "decay": "W ->: W / 3",
            "recovery": "I -> R: I / 5",
            "clearance": "A -> R: A / 5",
        },
        objective={"minimize": "total(u^2)"},
        constraints={"ill": "I <= 0.012 * unit_I", "water": "W <= 0.04 * unit_W"},
    )
    return problem.set(changes)


def units_from(seed):
    people, water = 10 ** np.random.default_rng(seed).uniform([-6, -9], [10, 12])
    return dict.fromkeys(NAMES, people) | {"W": water}


PLAIN = dict.fromkeys(NAMES, 1.0)
UNCERTAIN = {
    "beta": "Uniform(0.35, 0.45)",
    "constraints.water": "P(W <= 0.04 * unit_W) >= 0.9",
    "constraints.ill": "mean(I) <= 0.012 * unit_I",
    "solver.samples": 20_000,
}


@pytest.mark.parametrize("seed", range(5))
def test_r0_and_the_paths_do_not_depend_on_the_units(seed):
    units = units_from(seed)
    plain, scaled = (ep.simulate(waterborne(x)) for x in (PLAIN, units))
    assert scaled.summary["R0"]["value"] == pytest.approx(0.25 * 0.4 * 5 + 0.3 * 5, rel=1e-6)
    assert scaled.summary["R0"]["infected"] == ["I", "A", "W"]
    assert scaled.summary["warnings"] == plain.summary["warnings"]
    first, second = (x.tables["trajectories"] for x in (plain, scaled))
    np.testing.assert_allclose(second["mean"] / second["variable"].map(units), first["mean"], 1e-9)
    np.testing.assert_allclose(*(x.tables["reproduction"]["mean"] for x in (plain, scaled)), 1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param(UNCERTAIN, marks=pytest.mark.slow),
        pytest.param({"solver.method": "collocation"}, marks=pytest.mark.slow),
    ],
)
def test_the_best_plan_does_not_depend_on_the_units(changes):
    plain = ep.optimize(waterborne(PLAIN, **changes))
    for seed in range(2):
        scaled = ep.optimize(waterborne(units_from(seed), **changes))
        assert scaled.status == "optimal"
        assert scaled.objective == pytest.approx(plain.objective, rel=1e-4)
        np.testing.assert_allclose(scaled.plan["u"], plain.plan["u"], atol=1e-3)


@pytest.mark.parametrize("units", [units_from(0), dict.fromkeys(NAMES, 1e10) | {"W": 1e-9}])
def test_a_feedback_law_does_not_depend_on_the_units(units):
    law = {"perception": "W / unit_W", "penalty": 0.003}
    changes = {"feedback.u": law, "controls.u.period": None, "objective": None}
    plain, scaled = (ep.simulate(waterborne(x, **changes)) for x in (PLAIN, units))
    assert plain.plan["u"].max() > 0.1
    np.testing.assert_allclose(scaled.plan["u"], plain.plan["u"], atol=1e-5)
