import numpy as np
import pytest
from scipy import optimize

from epiplan.nlp.feasibility import LeastViolation, Relaxation
from epiplan.nlp.lagrangian import AugmentedLagrangian
from epiplan.nlp.problem import Nlp


class Balls(Nlp):
    """The point nearest to a target within several balls, and on a plane."""

    def __init__(self, seed, radius):
        rng = np.random.default_rng(seed)
        self.target, self.centres = rng.uniform(-1, 2, 20), rng.uniform(0.3, 0.7, (6, 20))
        self.lower, self.upper, self.radius = np.zeros(20), np.ones(20), radius
        self.equality = np.arange(7) == 6

    def values(self, x):
        balls = ((x - self.centres) ** 2).sum(axis=1) - self.radius**2
        return np.r_[((x - self.target) ** 2).sum(), balls, x.mean() - 0.5]

    def jacobian(self, x):
        return np.vstack([2 * (x - self.target), 2 * (x - self.centres), np.full(20, 1 / 20)])


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_slsqp_s_optimum(seed):
    problem, start = Balls(seed, 1.2), np.full(20, 0.5)
    rows = [
        {"type": "ineq", "fun": lambda x: -problem.values(x)[1:-1]},
        {"type": "eq", "fun": lambda x: problem.values(x)[-1]},
    ]
    best = optimize.minimize(
        lambda x: problem.values(x)[0], start, bounds=[(0, 1)] * 20, constraints=rows
    )
    found = AugmentedLagrangian().solve(problem, start)
    values = problem.values(found.point)
    assert found.converged
    assert values[0] == pytest.approx(best.fun, rel=1e-3)
    assert values[1:-1].max() <= 1e-5 > abs(values[-1])


def test_it_does_not_converge_where_nothing_is_feasible_and_finds_the_least_violation():
    problem, start, solver = Balls(0, 0.1), np.full(20, 0.5), AugmentedLagrangian()
    assert not solver.solve(problem, start).converged
    relaxed = LeastViolation(problem, Relaxation(~problem.equality, -1))
    found = solver.solve(relaxed, relaxed.start(start))
    rows = [
        {"type": "ineq", "fun": lambda z: z[-1] - problem.values(z[:-1])[1:-1]},
        {"type": "eq", "fun": lambda z: problem.values(z[:-1])[-1]},
    ]
    least = optimize.minimize(lambda z: z[-1], np.append(start, 1), constraints=rows).fun
    assert found.converged
    assert problem.values(found.point[:-1])[1:-1].max() == pytest.approx(least, abs=1e-3)
