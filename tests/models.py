"""Models for tests: a plain SIR, and generated ones with a numpy twin that shares no code."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import epiplan as ep


def sir(**changes):
    """Distancing under a cap. Keywords replace whole sections."""
    sections = {
        "time": {"end": 60, "step": 1},
        "parameters": {"beta": 0.5, "gamma": 0.25},
        "compartments": {"S": 0.99, "I": 0.01, "R": 0},
        "controls": {"u": {"min": 0, "max": 0.7}},
        "flows": {
            "infection": "S -> I: beta * (1 - u) * S * I",
            "recovery": "I -> R: gamma * I",
        },
        "objective": {"minimize": "total(u^2)"},
        "constraints": {"cap": "I <= 0.1"},
    }
    return ep.Problem(**{k: v for k, v in (sections | changes).items() if v is not None})


def uncertain_sir(**changes):
    parameters = {"beta": "Uniform(0.42, 0.58)", "gamma": "Normal(0.25, 0.01)"}
    defaults = {"parameters": parameters, "constraints": {"cap": "P(I <= 0.1) >= 0.9"}}
    return sir(**(defaults | changes))


def sir_paths(plan, beta, gamma, parts=4):
    """Prevalence under a plan's table by classical Runge-Kutta, shaped (times, samples)."""
    beta, gamma = np.broadcast_arrays(np.atleast_1d(beta), gamma)
    x = np.array([np.full(beta.shape, 0.99), np.full(beta.shape, 0.01)])
    h, paths = (plan["time"][1] - plan["time"][0]) / parts, [x[1]]

    def rate(x, u):
        infection = beta * (1 - u) * x[0] * x[1]
        return np.array([-infection, infection - gamma * x[1]])

    for u in np.repeat(plan["u"].to_numpy(), parts):
        k1 = rate(x, u)
        k2 = rate(x + h / 2 * k1, u)
        k3 = rate(x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, u))
        paths.append(x[1])
    return np.array(paths)


_SHAPES = [
    "a * {x} * {y}",
    "b * {x}",
    "u * {x} * (1 + sin(t) / 2)",
    "a * (1 - v) * {x} * {y} / (1 + {y})",
    "b * {x} * exp(-u * {y})",
    "v * {x} * tanh(3 * {y})",
    "a * {x} * sqrt(1 + {y}) * cos(v)",
    "b * {x}^1.5 * log(2 + u * v)",
]
_NUMPY = {name: getattr(np, name) for name in ("sin", "cos", "exp", "tanh", "sqrt", "log")}


@dataclass
class Generated:
    problem: ep.Problem
    names: list
    flows: list
    initial: np.ndarray

    def by_scipy(self, grid, plan, a, b):
        amounts = [compile(text.replace("^", "**"), "flow", "eval") for *_, text in self.flows]

        def rate(t, x, u, v):
            known = _NUMPY | dict(zip(self.names, x, strict=True), a=a, b=b, t=t, u=u, v=v)
            change = np.zeros(x.size)
            for (source, target, _), amount in zip(self.flows, amounts, strict=True):
                change[[source, target]] += np.array([-1, 1]) * eval(amount, known)
            return change

        states = [self.initial]
        for start, end, controls in zip(grid, grid[1:], plan, strict=False):
            options = {"args": tuple(controls), "rtol": 1e-10, "atol": 1e-13, "method": "LSODA"}
            states.append(solve_ivp(rate, (start, end), states[-1], **options).y[:, -1])
        return np.array(states)


def generated(seed, stiff=False, **sections):
    rng = np.random.default_rng(seed)
    names = [f"X{i}" for i in range(rng.integers(3, 6))]
    flows = []
    for index, shape in enumerate(rng.permutation(_SHAPES)):
        source = index % len(names)
        target = (source + rng.integers(1, len(names))) % len(names)
        flows.append((source, target, shape.format(x=names[source], y=rng.choice(names))))
    if stiff:
        flows += [(0, 1, "40000 * X0 * (1 + u * X2)"), (1, 0, "30000 * X1")]
    initial = rng.uniform(0.2, 1, len(names))
    defaults = {
        "time": {"end": 4, "step": 0.5},
        "parameters": {"a": "Uniform(0.3, 0.9)", "b": "Beta(4, 9)"},
        "compartments": dict(zip(names, initial.tolist(), strict=True)),
        "controls": {"u": {"min": 0, "max": 0.8}, "v": {"min": 0.1, "max": 0.6, "period": 1}},
        "flows": {f"f{i}": f"{names[s]} -> {names[t]}: {x}" for i, (s, t, x) in enumerate(flows)},
    }
    return Generated(ep.Problem(**(defaults | sections)), names, flows, initial)
