"""A simulated outbreak with weekly counts, in one place and in two towns."""

import tomllib

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epiplan as ep

TEXT = """
time = { start = 2025-01-06, end = 2025-03-31, step = 7 }
parameters = { beta = "Uniform(0.2, 0.4)", gamma = 0.2 }
compartments = { S = 99960, I = 40 }
flows = { infection = "S -> I: beta * S * I / 1e5", recovery = "I -> : gamma * I" }
outcomes = { busy = { of = "peak(I) > 2000", within = 28 } }
fit = { draws = 400 }
solver = { samples = 4000 }

[data.cases]
file = "cases.csv"
time = "date"
column = "cases"
kind = "new"
label = "end"
cumulative = false
observes = "infection"
dispersion = 50
"""
PLANNED = {
    "controls.masks": {"min": 0, "max": 0.6, "period": 7},
    "flows.infection": "S -> I: (1 - masks) * beta * S * I / 1e5",
    "objective.minimize": "total(masks^2)",
    "constraints.load": "P(peak(I) <= 2500) >= 0.9",
}


def counts(beta=0.3):
    def rates(t, x):
        return [-beta * x[0] * x[1] / 1e5, beta * x[0] * x[1] / 1e5 - 0.2 * x[1]]

    left = solve_ivp(rates, (0, 35), [99960, 40], t_eval=np.arange(0, 36, 7), rtol=1e-8).y[0]
    dates = pd.date_range("2025-01-13", periods=5, freq="7D")
    return pd.DataFrame({"date": dates, "cases": -np.diff(left).round().astype(int)})


def watched(rows=None):
    sections = tomllib.loads(TEXT)
    sections["data"]["cases"]["file"] = counts() if rows is None else rows
    return ep.Problem(**sections)


def towns():
    rows = pd.concat([counts(0.3).assign(town="Ash"), counts(0.28).assign(town="Elm")])
    changes = {
        "groups": {"town": ["Ash", "Elm"]},
        "beta": {"each": "Uniform(0.2, 0.4)", "by": "town"},
        "data.cases.file": rows,
        "data.cases.by": "town",
        "data.cases.total": "County",
        "controls.masks": {"min": 0, "max": 0.6, "period": 21, "by": "town"},
        "objective.minimize": "total(sum(masks^2))",
    }
    return watched().set(PLANNED | changes)
