"""The maximum principle on problems that can be solved by hand."""

from dataclasses import replace

import numpy as np
import pytest

import epiplan as ep
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.newton.stages import solve
from epiplan.planning.pontryagin.hamiltonian import Hamiltonian
from epiplan.planning.pontryagin.optimality import check_optimality

DRAIN = ep.Problem(
    time={"end": 2, "step": 0.04},
    compartments={"x": 1, "unused": 1},
    controls={"u": {"min": -2, "max": 2}},
    equations={"x": "-u"},
    objective={"minimize": "total(x^2 + u^2)"},
)


def costate(result, name):
    table = result.tables["costates"]
    rows = table[table["variable"] == name]
    return rows["time"].to_numpy(), rows["costate"].to_numpy()


def kinds(result):
    return [arc.get("at", arc["kind"]) for arc in result.summary["optimality"]["arcs"]["u"]]


@pytest.mark.parametrize("method", ["condensed", "sweep"])
def test_a_quadratic_cost_gives_an_interior_arc(method):
    result = ep.optimize(DRAIN.set({"solver.method": method}))
    time, found = costate(result, "x")
    np.testing.assert_allclose(found, 2 * np.sinh(2 - time) / np.cosh(2), atol=1e-3)
    assert not costate(result, "unused")[1].any()
    assert kinds(result) == ["interior"]
    assert result.tables["switching"]["switching"].abs().max() < 1e-3


def test_a_singular_arc_follows_a_bang():
    # Drain at the full rate until x is 0, then match the inflow, with the costate at 0.
    changes = {"objective.minimize": "total(x^2)", "equations.x": "0.5 - u", "compartments.x": 1.2}
    result = ep.optimize(DRAIN.set(changes))
    assert kinds(result) == ["max", "singular"]
    assert result.summary["optimality"]["switch_times"]["u"] == pytest.approx([0.8], abs=0.05)


@pytest.mark.parametrize("end", [2.0, 2.013])
def test_a_switch_inside_a_step_is_interpolated(end):
    # Reinvest until one unit of time is left; the costate is then -1.
    changes = {
        "time": {"end": end, "step": 0.06},
        "controls.u": {"min": 0, "max": 1},
        "equations.x": "u * x",
        "objective": {"maximize": "total((1 - u) * x)"},
    }
    result = ep.optimize(DRAIN.set(changes))
    assert kinds(result) == ["max", "min"]
    assert result.summary["optimality"]["switch_times"]["u"] == pytest.approx([end - 1], abs=0.015)
    assert costate(result, "x")[1][0] == pytest.approx(-np.exp(end - 2 + 1), rel=2e-3)


def test_uncertain_costates_are_means_and_end_at_the_terminal_slope():
    changes = {
        "parameters.k": "Uniform(0, 1)",
        "equations.x": "-k * x - u",
        "controls.u": {"min": 0, "max": 2, "during": [0.4, 1.6], "period": 0.4},
        "objective.minimize": "mean(3 * x + total(u^2))",
    }
    result = ep.optimize(DRAIN.set(changes))
    time, found = costate(result, "x")
    left = np.maximum(2 - time, 1e-9)
    np.testing.assert_allclose(found, 3 * -np.expm1(-left) / left, rtol=1e-4)
    assert result.tables["switching"]["time"].agg(["min", "max"]).tolist() == pytest.approx(
        [0.4, 1.56]
    )


def test_a_limit_on_change_makes_a_boundary_arc():
    result = ep.optimize(DRAIN.set({"controls.u.max_change": 0.02}))
    assert kinds(result) == ["boundary", "interior"]
    assert result.summary["optimality"]["residual"] < 1e-4


def test_the_residual_catches_a_wrong_plan_or_wrong_multipliers():
    found = solve(formulate(DRAIN.set({"constraints.floor": "x >= 0.5"})))
    solution, grid = found.solution, found.formulation.model.grid

    def checked(**changes):
        findings = check_optimality(found.program, replace(solution, **changes), grid)
        return findings.outcome.optimality.residual, bool(findings.warnings)

    assert checked()[0] < 1e-4 and not checked()[1]
    for changes in (
        {"values": solution.values - 0.01 * (np.arange(solution.values.size) < 5)},
        {"multipliers": 0 * solution.multipliers},
        {"multipliers": -solution.multipliers},
    ):
        assert checked(**changes)[0] > 0.01 and checked(**changes)[1]


@pytest.mark.parametrize("weight", ["(1 + t)", "w"])
def test_the_curvature_reads_the_time_and_a_series_at_each_step(weight):
    problem = DRAIN.set(
        {
            "parameters.w": {"times": [0, 2], "values": [1, 3], "between": "linear"},
            "objective.minimize": f"total(x + {weight} * u^2)",
        }
    )
    program = formulate(problem).program
    found = Hamiltonian(program, np.full(50, 0.6), np.ones(1)).curvature(np.ones(1))
    # It is read at the start of each step of 0.04, and a variable spans 4 units of u.
    np.testing.assert_allclose(found, 2 * (1 + 0.04 * np.arange(50)) * 0.04 * 4**2)


def test_a_control_that_is_of_no_use_is_exactly_zero():
    # The cost is flat at the bound, which an interior-point method then only nears.
    changes = {
        "controls.u": {"min": 0, "max": 2},
        "objective.minimize": "total(u^2)",
        "constraints.low": "x <= 2",
    }
    assert not ep.optimize(DRAIN.set(changes)).plan["u"].any()
