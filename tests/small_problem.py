"""A problem that solves in a fraction of a second, for tests of everything around the solver."""

import tomllib

import epiplan as ep

TEXT = """\
title = "Small SIR"

[time]
end = 60
step = 2

[parameters]
beta = 0.5
gamma = 0.25
cap = 0.1

[compartments]
S = 0.99
I = 0.01
R = 0

[controls]
u = { min = 0, max = 0.5 }

[flows]
infection = "S -> I: beta * (1 - u) * S * I"
recovery = "I -> R: gamma * I"

[objective]
minimize = "total(u^2)"

[constraints]
beds = "I <= cap"
"""
UNCERTAIN = {
    "beta": "Uniform(0.45, 0.55)",
    "constraints.beds": "P(I <= cap) >= 0.9",
    "solver.samples": 20_000,
}


def small_problem(**values):
    return ep.Problem(**tomllib.loads(TEXT)).set(values)
