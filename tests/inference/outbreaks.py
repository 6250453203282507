"""Small problems for the tests of fitting, and scipy's solutions of them."""

import numpy as np
from scipy.integrate import solve_ivp

import epiplan as ep

PEOPLE = 10_000


def sir_path(times, beta=0.4, gamma=0.15, seeded=10.0, start=0.0):
    """S, I and R at `times`. `beta` may be a function of time."""

    def rates(t, y):
        infection = (beta(t) if callable(beta) else beta) * y[0] * y[1] / PEOPLE
        return [-infection, infection - gamma * y[1], gamma * y[1]]

    first = [PEOPLE - seeded, seeded, 0]
    span = (start, max(times))
    return solve_ivp(rates, span, first, t_eval=times, rtol=1e-10, atol=1e-10).y


def sir(data, **changes):
    sections = {
        "time": {"end": 80},
        "parameters": {"N": PEOPLE, "beta": "Uniform(0.1, 1)", "gamma": "Uniform(0.05, 0.5)"},
        "compartments": {"S": "N - 10", "I": 10, "R": 0},
        "flows": {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
        "data": {"seen": data},
        "fit": {"estimate": ["beta", "gamma"], "draws": 1000},
    }
    for name, change in changes.items():
        sections[name] = sections.get(name, {}) | change
    return ep.Problem(**sections)


def exact(times, values, observes="I", **keys):
    return {"times": times, "values": values, "observes": observes, "noise": "normal", **keys}


def counted(times, expected, seed=0, observes="I", **keys):
    values = np.random.default_rng(seed).poisson(expected)
    return {"times": times, "values": values, "observes": observes, "noise": "poisson", **keys}


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def covers(result, **truth):
    """Whether each value lies within 3.5 standard deviations of its estimate."""
    found = result.summary["estimates"]
    return all(abs(found[k]["mean"] - value) < 3.5 * found[k]["std"] for k, value in truth.items())
