"""covid-vaccination as its authors' readers would write it, with the tools they would use.

Each function builds and solves the problem and returns the optimal cost. All use one classical
Runge-Kutta step or one collocation interval a day, the same Gauss nodes and the same scaling, and
leave out the compartments that affect neither the cost nor a constraint, as epiplan does.
"""

from __future__ import annotations

import itertools
import warnings

import casadi as ca
import numpy as np
from scipy import special
from scipy.integrate import solve_ivp

DAYS, MAX_RATE, SUPPLY, MAX_VARIANCE = 180, 0.035, 0.015, 1e-4
INITIAL = np.array([0.84908, 0.00102, 0.0002, 0.0008, 0.0])  # S, E, Is, Ia, cost
SIZES = np.array([1, 0.01, 1e-3, 1e-2, 3e-3])
COST_UNIT = 3e-4
QUIET = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "tol": 1e-6,
    "max_wall_time": 100,
}
MUMPS = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0, "mumps_scaling": 0}


def rates(x, v, p):
    S, E, Is, Ia = x[0], x[1], x[2], x[3]
    infection = p[0] / 2.3 * (Is + Ia) * S
    return [
        -infection - 0.95 * v * S,
        infection - E / 5.2,
        0.2 * E / 5.2 - (p[1] + 1 / 2.3) * Is,
        0.8 * E / 5.2 - (p[2] + 1 / 2.3) * Ia,
        0.01 * (Is + Ia) + v**2,
    ]


def cubature(points):
    k = np.arange(points)
    jacobi = np.diag(2.0 * k + 3500) + np.diag(np.sqrt(k[1:] * (k[1:] + 3499.0)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    rules = [(nodes * 0.001, vectors[0] ** 2)]
    for a, b in ((160, 10), (160, 160)):
        nodes, weights = special.roots_jacobi(points, b - 1, a - 1)
        rules.append(((nodes + 1) / 2, weights / weights.sum()))
    nodes = np.array(list(itertools.product(*(rule[0] for rule in rules)))).T
    return nodes, np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)


def _rate_function():
    x, v, p = ca.SX.sym("x", 5), ca.SX.sym("v"), ca.SX.sym("p", 3)
    return ca.Function("rate", [x, v, p], [ca.vertcat(*rates(x, v, p))]), x, v, p


def _statistics(susceptible, cost, share, weights):
    """The cost and the rows, from S shaped (nodes, days + 1) and the final cost by node."""
    weights = ca.DM(weights).T
    mean = weights @ susceptible
    variance = weights @ (susceptible - ca.repmat(mean, susceptible.size1(), 1)) ** 2
    average = weights @ cost
    objective = average + ca.sqrt(weights @ (cost - average) ** 2 + 1e-20)
    # S only falls, so the supply can bind only at the start of a day.
    doses = MAX_RATE * share.T * mean[:, :-1]
    return objective / COST_UNIT, ca.horzcat(doses / SUPPLY, variance[:, 1:] / MAX_VARIANCE).T - 1


def _solved(nlp, options, **arguments):
    solver = ca.nlpsol("peer", "ipopt", nlp, {"ipopt": QUIET | options, "print_time": False})
    found = solver(**arguments)
    if not solver.stats()["success"]:
        raise RuntimeError(solver.stats()["return_status"])
    return float(found["f"]) * COST_UNIT


def single_shooting(points, history=30):
    nodes, weights = cubature(points)
    rate, x, v, p = _rate_function()
    k1 = rate(x, v, p)
    k2 = rate(x + k1 / 2, v, p)
    k3 = rate(x + k2 / 2, v, p)
    after = x + (k1 + 2 * k2 + 2 * k3 + rate(x + k3, v, p)) / 6
    step = ca.Function("step", [x, v, p], [after], {"cse": True})
    states, count = ca.SX.sym("states", 5, weights.size), weights.size
    day = ca.Function("day", [ca.vec(states), v], [ca.vec(step.map(count)(states, v, nodes))])
    share, start = ca.MX.sym("share", DAYS), np.tile(INITIAL, count)
    path = ca.horzcat(start, day.mapaccum(DAYS)(start, MAX_RATE * share.T))
    objective, rows = _statistics(path[0::5, :], path[4::5, -1], share, weights)
    options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": history}
    return _solved({"x": share, "f": objective, "g": rows}, options, x0=0.45, lbx=0, ubx=1, ubg=0)


def hermite_simpson(points, ordering):
    """The papers' method: every state of every node at every day is an unknown."""
    nodes, weights = cubature(points)
    rate, x, v, p = _rate_function()
    y, count = ca.SX.sym("y", 5), weights.size
    first, last = rate(x, v, p), rate(y, v, p)
    middle = rate((x + y) / 2 + (first - last) / 8, v, p)
    defect = ca.Function(
        "defect", [x, y, v, p], [(y - x - (first + 4 * middle + last) / 6) / SIZES]
    )
    share, scaled = ca.SX.sym("share", DAYS), ca.SX.sym("x", 5 * count, DAYS)
    path = ca.horzcat(np.tile(INITIAL, count), ca.diag(ca.DM(np.tile(SIZES, count))) @ scaled)
    defects = [
        ca.vec(defect.map(DAYS)(own[:, :-1], own[:, 1:], MAX_RATE * share.T, nodes[:, node]))
        for node, own in enumerate(ca.vertsplit(path, 5))
    ]
    objective, rows = _statistics(path[0::5, :], path[4::5, -1], share, weights)
    guess = scipy_paths(nodes.mean(axis=1, keepdims=True), np.full(DAYS, 0.45 * MAX_RATE), 1e-4)
    free = np.full(scaled.numel(), np.inf)
    return _solved(
        {"x": ca.vertcat(share, ca.vec(scaled)), "f": objective, "g": ca.vertcat(*defects, rows)},
        MUMPS | {"mumps_pivot_order": ordering},
        x0=np.append(np.full(DAYS, 0.45), np.tile(guess[1:, :, 0] / SIZES, count)),
        lbx=np.append(np.zeros(DAYS), -free),
        ubx=np.append(np.ones(DAYS), free),
        lbg=np.append(np.zeros(free.size), np.full(rows.numel(), -np.inf)),
        ubg=0,
    )


def do_mpc_scenarios(nodes, cap, weeks):
    """The least mean cost with Ia under a cap in every one of equally likely scenarios.

    do-mpc cannot state a variance or a chance constraint. Its scenario tree also lets the plan
    differ by scenario once it branches, so the scenarios are stacked into one model instead.
    """
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model, count = do_mpc.model.Model("continuous"), nodes.shape[1]
    x, share = model.set_variable("_x", "x", (5 * count, 1)), model.set_variable("_u", "share")
    parts = [rates(own, MAX_RATE * share, nodes[:, i]) for i, own in enumerate(ca.vertsplit(x, 5))]
    model.set_rhs("x", ca.vertcat(*itertools.chain(*parts)))
    model.setup()
    mpc, x = do_mpc.controller.MPC(model), model.x["x"]
    mpc.set_param(n_horizon=7 * weeks, t_step=1, collocation_deg=2, collocation_type="legendre")
    mpc.settings.nlpsol_opts = {f"ipopt.{key}": value for key, value in (QUIET | MUMPS).items()} | {
        "print_time": False
    }
    mpc.set_objective(mterm=ca.sum1(x[4::5]) / count / COST_UNIT, lterm=ca.SX(0))
    mpc.set_rterm(share=0)
    mpc.bounds["lower", "_u", "share"], mpc.bounds["upper", "_u", "share"] = 0, 1
    upper = np.tile([np.inf, np.inf, np.inf, cap, np.inf], count)
    mpc.set_nl_cons("cap", x[3::5] / cap, ub=1)
    mpc.terminal_bounds["upper", "x"] = upper
    mpc.scaling["_x", "x"] = np.tile(SIZES, count)
    mpc.setup()
    mpc.x0, mpc.u0 = np.tile(INITIAL, count), np.array([0.45])
    mpc.set_initial_guess()
    mpc.make_step(np.tile(INITIAL, count))
    if not mpc.solver_stats["success"]:
        raise RuntimeError(mpc.solver_stats["return_status"])
    return float(np.mean(np.array(mpc.opt_x_num_unscaled["_x", -1, 0, -1])[4::5]))


def scipy_paths(samples, plan, tolerance, method="RK45"):
    """Shaped (days + 1, states, samples), by one solve_ivp call a sample. The plan is constant."""
    (level,) = set(plan.tolist())
    options = {"t_eval": np.arange(DAYS + 1), "rtol": tolerance, "atol": tolerance * 1e-3 * SIZES}
    paths = [
        solve_ivp(lambda _, x, p=p: rates(x, level, p), (0, DAYS), INITIAL, method, **options).y
        for p in samples.T.tolist()
    ]
    return np.array(paths).T
