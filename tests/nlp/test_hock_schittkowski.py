"""Hock and Schittkowski, *Test Examples for Nonlinear Programming Codes*, from their starts."""

from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest

from epiplan.nlp.feasibility import LeastViolation, Relaxation
from epiplan.nlp.interior import InteriorPoint
from epiplan.nlp.problem import Nlp, Termination, infeasibility
from epiplan.nlp.sqp import Sqp

FREE = 1000  # stands for no bound
ROOT2 = 2**0.5
ROSENBROCK = "100*(b - a**2)**2 + (1 - a)**2"


class Textbook(Nlp):
    """The unknowns are a, b, c and so on. As in the book, `positive` rows are >= 0."""

    def __init__(self, f, start, optimum=None, zero="", positive="", lower=-FREE, upper=FREE):
        self.start, self.optimum = np.array(start, float), optimum
        self.lower, self.upper = (np.zeros(len(start)) + bound for bound in (lower, upper))
        x = ca.SX.sym("x", len(start))
        names = vars(ca) | dict(zip("abcdefg", x.elements(), strict=False))
        equal, above = (eval(f"[{rows}]", names) for rows in (zero, positive))
        self.equality = np.arange(len(equal) + len(above)) < len(equal)
        values = ca.vertcat(eval(f, names), *equal, *(-row for row in above))
        weights = ca.SX.sym("w", values.numel())
        results = [values, ca.jacobian(values, x), ca.hessian(ca.dot(weights, values), x)[0]]
        self._function = ca.Function("textbook", [x, weights], results)

    def values(self, point):
        return self._function(point, 0)[0].full().ravel()

    def jacobian(self, point):
        return self._function(point, 0)[1].full()

    def hessian(self, point, weights):
        return self._function(point, weights)[2].full()


T = Textbook
PROBLEMS = {
    1: T(ROSENBROCK, [-2, 1], 0, lower=[-FREE, -1.5]),
    3: T("b + 1e-5*(b - a)**2", [10, 1], 0, lower=[-FREE, 0]),
    4: T("(a + 1)**3/3 + b", [1.125, 0.125], 8 / 3, lower=[1, 0]),
    5: T(
        "sin(a + b) + (a - b)**2 - 1.5*a + 2.5*b + 1",
        [0, 0],
        -(3**0.5) / 2 - np.pi / 3,
        lower=[-1.5, -3],
        upper=[4, 3],
    ),
    6: T("(1 - a)**2", [-1.2, 1], 0, "10*(b - a**2)"),
    7: T("log(1 + a**2) - b", [2, 2], -(3**0.5), "(1 + a**2)**2 + b**2 - 4"),
    10: T("a - b", [-10, 10], -1, positive="-3*a**2 + 2*a*b - b**2 + 1"),
    11: T("(a - 5)**2 + b**2 - 25", [4.9, 0.1], -8.498464223, positive="b - a**2"),
    12: T("a**2/2 + b**2 - a*b - 7*a - 7*b", [0, 0], -30, positive="25 - 4*a**2 - b**2"),
    14: T(
        "(a - 2)**2 + (b - 1)**2", [2, 2], 9 - 2.875 * 7**0.5, "a - 2*b + 1", "1 - a**2/4 - b**2"
    ),
    18: T("a**2/100 + b**2", [2, 2], 5, "", "a*b - 25, a**2 + b**2 - 25", [2, 0], 50),
    21: T("a**2/100 + b**2 - 100", [-1, -1], -99.96, "", "10*a - b - 10", [2, -50], 50),
    22: T("(a - 2)**2 + (b - 1)**2", [2, 2], 1, positive="2 - a - b, b - a**2"),
    # The Hessian is singular at the solution of 26.
    26: T("(a - b)**2 + (b - c)**4", [-2.6, 2, 2], 0, "(1 + b**2)*a + c**4 - 3"),
    28: T("(a + b)**2 + (b + c)**2", [-4, 1, 1], 0, "a + 2*b + 3*c - 1"),
    29: T("-a*b*c", [1, 1, 1], -16 * ROOT2, positive="48 - a**2 - 2*b**2 - 4*c**2"),
    # The active gradients are dependent in 30, and an active bound has no multiplier in 32.
    30: T("a**2 + b**2 + c**2", [1, 1, 1], 1, "", "a**2 + b**2 - 1", [1, -10, -10], 10),
    32: T(
        "(a + 3*b + c)**2 + 4*(a - b)**2",
        [0.1, 0.7, 0.2],
        1,
        "1 - a - b - c",
        "6*b + 4*c - a**3 - 3",
        0,
    ),
    35: T(
        "9 - 8*a - 6*b - 4*c + 2*a**2 + 2*b**2 + c**2 + 2*a*b + 2*a*c",
        [0.5] * 3,
        1 / 9,
        positive="3 - a - b - 2*c",
        lower=0,
    ),
    39: T("-a", [2] * 4, -1, "b - a**3 - c**2, a**2 - b - d**2"),
    40: T("-a*b*c*d", [0.8] * 4, -0.25, "a**3 + b**2 - 1, a**2*d - c, d**2 - b"),
    43: T(
        "a**2 + b**2 + 2*c**2 + d**2 - 5*a - 5*b - 21*c + 7*d",
        [0] * 4,
        -44,
        positive="8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,"
        "10 - a**2 - 2*b**2 - c**2 - 2*d**2 + a + d, 5 - 2*a**2 - b**2 - c**2 - 2*a + b + d",
    ),
    48: T(
        "(a - 1)**2 + (b - c)**2 + (d - e)**2",
        [3, 5, -3, 2, -2],
        0,
        "a + b + c + d + e - 5, c - 2*(d + e) + 3",
    ),
    65: T(
        "(a - b)**2 + (a + b - 10)**2/9 + (c - 5)**2",
        [-5, 5, 0],
        0.9535288567,
        positive="48 - a**2 - b**2 - c**2",
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    71: T(
        "a*d*(a + b + c) + c",
        [1, 5, 5, 1],
        17.0140173,
        "a**2 + b**2 + c**2 + d**2 - 40",
        "a*b*c*d - 25",
        1,
        5,
    ),
    76: T(
        "a**2 + b**2/2 + c**2 + d**2/2 - a*c + c*d - a - 3*b + c - d",
        [0.5] * 4,
        -4.681818181,
        positive="5 - a - 2*b - c - d, 4 - 3*a - b - 2*c + d, b + 4*c - 1.5",
        lower=0,
    ),
    78: T(
        "a*b*c*d*e",
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
        "a**2 + b**2 + c**2 + d**2 + e**2 - 10, b*c - 5*d*e, a**3 + b**3 + 1",
    ),
    100: T(
        "(a - 10)**2 + 5*(b - 12)**2 + c**4 + 3*(d - 11)**2 + 10*e**6 + 7*f**2 + g**4"
        "- 4*f*g - 10*f - 8*g",
        [1, 2, 0, 4, 0, 1, 1],
        680.6300573,
        positive="127 - 2*a**2 - 3*b**4 - c - 4*d**2 - 5*e, 282 - 7*a - 3*b - 10*c**2 - d + e,"
        "196 - 23*a - b**2 - 6*f**2 + 8*g, -4*a**2 - b**2 + 3*a*b - 2*c**2 - 5*f + 11*g",
    ),
    "28, with its row twice": T(
        "(a + b)**2 + (b + c)**2", [-4, 1, 1], 0, "a + 2*b + 3*c - 1, a + 2*b + 3*c - 1"
    ),
}
# Some of those with one more row, and the least violation in the max norm, worked by hand.
INFEASIBLE = {
    # a + b <= 2 + t and a + b >= 3 - t.
    22: (T("(a - 2)**2 + (b - 1)**2", [2, 2], positive="2 - a - b, b - a**2, a + b - 3"), 0.5),
    28: (
        T("(a + b)**2 + (b + c)**2", [-4, 1, 1], zero="a + 2*b + 3*c - 1, a + 2*b + 3*c - 2"),
        0.5,
    ),
    # b = 5 + x, with x^2 + 10 x = t = 11 - x.
    12: (
        T("a**2/2 + b**2 - a*b - 7*a - 7*b", [0, 0], positive="25 - 4*a**2 - b**2, b - 16"),
        11 - (165**0.5 - 11) / 2,
    ),
}
SOLVERS = {"interior": InteriorPoint(), "sqp": Sqp()}


@cache
def solved(number):
    return InteriorPoint().solve(PROBLEMS[number], PROBLEMS[number].start)


def assert_solves(problem, found, tolerance=2e-6):
    """The published optimum, with multipliers that prove it a KKT point."""
    values, jacobian = problem.values(found.point), problem.jacobian(found.point)
    assert found.termination is Termination.CONVERGED
    assert values[0] == pytest.approx(problem.optimum, rel=tolerance, abs=tolerance)
    assert infeasibility(problem, values) <= 1e-6
    assert (problem.lower <= found.point).all() and (found.point <= problem.upper).all()
    residual = np.append(1, found.multipliers) @ jacobian + found.bound_multipliers
    assert np.abs(residual).max() <= tolerance**0.5 * max(np.abs(jacobian[0]).max(), 1)
    assert (found.multipliers[~problem.equality] >= 0).all()


@pytest.mark.parametrize("number", PROBLEMS)
def test_the_interior_point_method_agrees_with_the_book(number):
    problem = PROBLEMS[number]
    assert_solves(problem, solved(number))


@pytest.mark.parametrize("number", PROBLEMS)
def test_sqp_steps_alone_return_from_a_nearby_point(number):
    problem, state = PROBLEMS[number], solved(number)
    nudge = np.random.default_rng(0).uniform(-0.05, 0.05, state.point.size)
    point = np.clip(state.point + nudge, problem.lower, problem.upper)
    state = replace(state, point=point, termination=None)
    for _ in range(Sqp().max_iterations):
        state = state if state.termination else Sqp().step(problem, state)
    assert_solves(problem, state, 1e-4)  # it stops a step early, by design


def test_a_cusp_with_no_multipliers_is_approached():
    """Number 13 has no KKT point, and a violation of v is worth 2 v^(1/3) in f."""
    problem = T("(a - 2)**2 + b**2", [-2, -2], positive="(1 - a)**3 - b", lower=0)
    for solver in SOLVERS.values():
        values = problem.values(solver.solve(problem, problem.start).point)
        assert values[0] == pytest.approx(1, abs=0.02) and values[1] <= 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("number", INFEASIBLE)
def test_an_infeasible_problem_is_not_solved_and_its_least_violation_is_found(number, solver):
    problem, least = INFEASIBLE[number]
    assert not SOLVERS[solver].solve(problem, problem.start).converged
    relaxed = LeastViolation(problem, Relaxation(np.ones(problem.equality.size, bool), 0))
    found = relaxed.original(SOLVERS[solver].solve(relaxed, relaxed.start(problem.start)))
    assert found.converged
    assert infeasibility(problem, problem.values(found.point)) == pytest.approx(least, abs=1e-5)
    assert np.abs(found.multipliers).sum() == pytest.approx(1, abs=1e-4)


def test_a_step_leaves_its_state_alone():
    problem, solver = PROBLEMS[71], InteriorPoint()
    state = solver.step(problem, solver.initial(problem, problem.start))
    first, second = solver.step(problem, state), solver.step(problem, state)
    assert first.iteration == 2 and not np.array_equal(first.x, state.x)
    np.testing.assert_equal(vars(first), vars(second))


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_solver_says_why_it_ended(solver):
    problem, undefined = PROBLEMS[1], T("sqrt(a)", [-1])
    stopped = SOLVERS[solver].solve(problem, problem.start, lambda: True)
    assert stopped.termination is Termination.INTERRUPTED
    assert SOLVERS[solver].solve(undefined, undefined.start).termination is Termination.NOT_FINITE


def test_the_iteration_limit_is_an_option():
    solver = InteriorPoint(max_iterations=2)
    assert solver.solve(PROBLEMS[1], PROBLEMS[1].start).termination is Termination.ITERATION_LIMIT
