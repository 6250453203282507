"""Two ways to minimise the cost subject to g <= 0 on a fixed sample.

Both minimise cost + price * sum(max(g, 0)), which has the same solution once the price passes the
multipliers, and which still has one when no policy keeps the limits.

A smooth rule takes gradients, and sequential quadratic programming with a BFGS matrix that
passes from one sample to the next (Nocedal and Wright, Numerical Optimization, chapter 18). Its
terms are nearly collinear, so that matrix starts from whitened variables, in which a unit step in
any direction moves the levels by about as much.
 Thresholds and
whole numbers take CMA-ES (Hansen, The CMA Evolution Strategy: A Tutorial, arXiv:1604.00772).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import scipy  # which loads `optimize` only when it is used

from epiplan.planning.budget import Stop
from epiplan.planning.rules.gradient import RepeatedRun
from epiplan.planning.rules.sample_average import Point, SampleAverage
from epiplan.planning.rules.unknowns import Unknowns
from epiplan.policies.formula import Formula
from epiplan.policies.rule import Series
from epiplan.simulation.closed_loop import Paths

# A unit step moves the levels by this share of their range, in the root mean square.
_UNIT = 0.15
# In that mean: the weight of a level that is cut to its bounds, and the samples taken.
_CUT_WEIGHT, _METRIC_SAMPLES = 0.02, 256
# Directions that move the levels by less than this share of the most are not stretched further.
_RIDGE = 1e-5
# The descent ends after so many steps in a row that each gain less than this share of the cost.
_PATIENCE, _GAIN = 3, 2e-4
# In those units. A longer step may end where every level is at a bound, and nothing has a slope.
_LONGEST_STEP = 1.0
_PENALTY = 3.0  # of the augmented Lagrangian
# The line search's trials and Armijo's constant, and Powell's least share of the curvature.
_MOST_TRIALS, _SUFFICIENT, _DAMPING = 8, 1e-4, 0.2
_POPULATION = 16
# What one backtrack leaves of a step: at least the first, lest it stall, and at most the second.
_BACKTRACK = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Task:
    unknowns: Unknowns
    average: SampleAverage
    price: float  # in the cost's size, of an excess as large as the limit's bound
    stop: Stop

    def merits(self, values: np.ndarray) -> np.ndarray:
        merits = values[..., 0] + self.price * np.maximum(values[..., 1:], 0).sum(axis=-1)
        return np.where(np.isnan(merits), np.inf, merits)

    def values(self, points: np.ndarray) -> np.ndarray:
        """From (candidates, coordinates) to (candidates, 1 + limits)."""
        return self.average.values(self.unknowns.numbers(points.T))

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.unknowns.bounded, np.clip(points, 0, 1), points)

    def smooth(self, point: np.ndarray) -> tuple[RepeatedRun, Paths, Point]:
        run, paths = self.average.run(self.unknowns.numbers(point[:, None]), smooth=True)
        return run, paths, self.average.point(paths.outputs)

    def whitening(self, point: np.ndarray) -> np.ndarray:
        """The steps in x that the whitened variables stand for, as columns."""
        unknowns = self.unknowns
        among = np.arange(min(_METRIC_SAMPLES, self.average.weights.size))
        run = self.average.run(unknowns.numbers(point[:, None]), smooth=True, among=among)[0]
        metric = unknowns.basis.T @ _level_metric(run) @ unknowns.basis
        # A bounded variable never takes a step longer than its range.
        metric += np.diag(unknowns.bounded * _UNIT**2)
        scales = np.sqrt(np.diag(metric))
        scales[scales == 0] = np.inf
        spectrum, vectors = np.linalg.eigh(metric / np.outer(scales, scales))
        return _UNIT * vectors / np.sqrt(np.maximum(spectrum, 0) + _RIDGE) / scales[:, None]

    def steps(self, point: np.ndarray) -> np.ndarray:
        """The same, except that bounded variables stay as they are."""
        steps, free = np.eye(point.size), ~self.unknowns.bounded
        if free.any():
            whitened = self.whitening(point)[free]
            spectrum, vectors = np.linalg.eigh(whitened @ whitened.T)
            steps[np.ix_(free, free)] = vectors * np.sqrt(np.maximum(spectrum, 0))
        return steps


def _level_metric(run: RepeatedRun) -> np.ndarray:
    """The mean outer product of the levels' slopes by the numbers, with the reports held fixed."""
    policy, history = run.policy, run.history
    metric = np.zeros((len(policy.numbers),) * 2)
    for index, steered in enumerate(policy.controls):
        span, formula = steered.control.high - steered.control.low, steered.rule
        if not (span and isinstance(formula, Formula)):
            continue
        for period, time in enumerate(steered.times.tolist()):
            values, places = history.values(index, period), formula.coefficients
            slopes = formula.slopes(time, values, policy.numbers, history.count)[1]
            if steered.baseline is not None:
                slopes = np.vstack([slopes, np.ones(history.count)])
                places = np.append(places, steered.baseline[period])
            free = history.asked[index][period] == history.series[Series.LEVELS][index][period]
            slopes = np.nan_to_num(slopes, posinf=0, neginf=0) / span
            weights = np.where(free, 1, _CUT_WEIGHT) / history.count / steered.times.size
            metric[np.ix_(places, places)] += (slopes * weights) @ slopes.T
    return metric


@dataclass(frozen=True, eq=False)
class Descent:
    point: np.ndarray
    iterations: int
    inverse_hessian: np.ndarray | None = None  # of the Lagrangian, for the cost in its own units
    is_priced_out: bool = False  # it ended outside a limit because the price allowed that


def descend(task: Task, start: Descent, iterations: int) -> Descent:
    unknowns, average, point = task.unknowns, task.average, start.point
    steps = task.whitening(point)
    whitened, inverse = np.linalg.pinv(steps), steps @ steps.T
    if start.inverse_hessian is not None:
        inverse = start.inverse_hessian * average.sizes[0]
    simulated = task.smooth(point)
    values, jacobian = simulated[2].values, average.jacobian(*simulated) @ unknowns.basis
    taken, slow, multipliers = 0, 0, np.zeros(0)
    while taken < iterations and slow < _PATIENCE and not task.stop.reached:
        step, multipliers = _quadratic_step(task, point, values, jacobian, inverse)
        step /= max(np.linalg.norm(whitened @ step) / _LONGEST_STEP, 1)
        forces = np.append(1, np.maximum(multipliers + _PENALTY * values[1:], 0))
        before, slope = _merit(values, multipliers), float(forces @ jacobian @ step)
        for _ in range(_MOST_TRIALS):
            simulated = task.smooth(task.inside(point + step))
            rise = _merit(simulated[2].values, multipliers) - before
            if rise <= _SUFFICIENT * slope:
                break
            # To the least of a parabola, unless the simulation broke down.
            share = np.clip(np.nan_to_num(-slope / (2 * (rise - slope))), *_BACKTRACK)
            step, slope = share * step, share * slope
        else:
            break
        slopes = average.jacobian(*simulated) @ unknowns.basis
        inverse = _updated(inverse, step, np.append(1, multipliers) @ (slopes - jacobian))
        point, values, jacobian = task.inside(point + step), simulated[2].values, slopes
        taken, slow = taken + 1, (slow + 1) * (-rise < _GAIN)
    return Descent(
        point,
        start.iterations + taken,
        inverse / average.sizes[0],
        bool((multipliers >= task.price).any()),
    )


def _merit(values: np.ndarray, multipliers: np.ndarray) -> float:
    """The augmented Lagrangian, which lets a step follow a curved limit."""
    forces = np.maximum(multipliers + _PENALTY * values[1:], 0)
    return float(values[0] + forces @ forces / (2 * _PENALTY))


def _quadratic_step(
    task: Task, point: np.ndarray, values: np.ndarray, jacobian: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step and the limits' multipliers, from the dual, which is least squares within a box."""
    bounded = task.unknowns.bounded
    edges = np.eye(point.size)[bounded]
    rows = np.vstack([jacobian[1:], edges, -edges])
    excess = np.r_[values[1:], point[bounded] - 1, -point[bounded]]
    multipliers = np.zeros(excess.size)
    if excess.size:
        matrix = rows @ inverse @ rows.T
        root = np.linalg.cholesky(matrix + np.diag(1e-9 * np.diag(matrix) + 1e-12))
        target = np.linalg.solve(root, excess - rows @ inverse @ jacobian[0])
        most = np.where(np.arange(excess.size) < values.size - 1, task.price, np.inf)
        multipliers = scipy.optimize.lsq_linear(root.T, target, (0, most), method="bvls").x
    return -inverse @ (jacobian[0] + multipliers @ rows), multipliers[: values.size - 1]


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with the step damped toward what was expected so that the matrix stays positive."""
    expected = inverse @ change
    curvature, assumed = step @ change, expected @ change
    if not assumed > 0:
        return inverse
    if curvature < _DAMPING * assumed:
        share = (1 - _DAMPING) * assumed / (assumed - curvature)
        step, curvature = share * step + (1 - share) * expected, _DAMPING * assumed
    turn = np.eye(step.size) - np.outer(step, change) / curvature
    return np.asarray(turn @ inverse @ turn.T + np.outer(step, step) / curvature)


def evolve(task: Task, first: Descent, generations: int, reach: float, seed: int) -> Descent:
    """Returns the best point met. `reach` is the first step, in ranges."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it remarks on a missing plotting library
        import cma

    start, bounded = first.point, task.unknowns.bounded
    generator = np.random.default_rng([seed, 2, first.iterations])
    steps = task.steps(start)

    def points_of(z: np.ndarray) -> np.ndarray:
        points = start + z[:, : start.size] @ steps.T
        return np.where(bounded, 1 - np.abs(points % 2 - 1), points)  # mirrored at the bounds

    options: dict[str, object] = {"popsize": _POPULATION, "verbose": -9, "seed": np.nan}
    options["randn"] = lambda *shape: generator.standard_normal(shape)
    strategy = cma.CMAEvolutionStrategy(np.zeros(max(start.size, 2)), reach, options)
    best, least = start, float(task.merits(task.values(start[None]))[0])
    while strategy.countiter < generations and not (task.stop.reached or strategy.stop()):
        asked = strategy.ask()
        merits = task.merits(task.values(points := points_of(np.array(asked))))
        strategy.tell(asked, np.minimum(merits, np.finfo(float).max ** 0.25).tolist())
        if merits.min() < least:
            best, least = points[merits.argmin()], float(merits.min())
    return Descent(best, first.iterations + int(strategy.countiter))
