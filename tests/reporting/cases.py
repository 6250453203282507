"""One small, real result of each kind that the report has views for. All data are simulated."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd

import epiplan as ep

SCRIPT = "<script>console.error('ran')</script>"
GROUPS = ["=1+1", "$x_{$", "_<b>&"]
DATES = {"start": dt.date(2020, 11, 2), "end": dt.date(2021, 1, 11)}
UNCERTAIN = {"beta": "Uniform(0.45, 0.55)", "gamma": "Normal(0.25, 0.005)", "limit": 0.1}


def sir(**changes):
    sections = {
        "title": "Distancing under a cap",
        "time": {"end": 60},
        "parameters": {"beta": 0.5, "gamma": 0.25, "limit": 0.1},
        "compartments": {"S": 0.99, "I": 0.01, "R": 0},
        "controls": {"u": {"min": 0, "max": 0.6, "period": 5}},
        "flows": {"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I -> R: gamma * I"},
        "objective": {"minimize": "total(u^2)"},
        "constraints": {"cap": "I <= limit"},
        "solver": {"samples": 20_000},
    }
    return ep.Problem(**{key: x for key, x in (sections | changes).items() if x is not None})


def risky(**changes):
    defaults = {"parameters": UNCERTAIN, "constraints": {"cap": "P(I <= limit) >= 0.9"}}
    return sir(**defaults | changes)


def grouped(labels, **changes):
    count = len(labels)
    sections = {
        "groups": {"age": labels},
        "parameters": UNCERTAIN | {"mixing": np.linspace(1.5, 0.5, count).tolist()},
        "compartments": {"S": 6e7 / count, "I": 6e5 / count, "R": 0},
        "controls": {"u": {"min": 0, "max": 0.6, "period": 15, "by": "age"}},
        "flows": {
            "infection": "S -> I: beta * mixing * (1 - u) * S * sum(I) / 6e7",
            "recovery": "I -> R: gamma * I",
        },
        "objective": {"minimize": "total(sum(u^2))"},
        "constraints": {"cap": "P(sum(I) <= 6e6) >= 0.9"},
        "solver": {"samples": 4000},
    }
    return sir(**sections | changes)


def closest(problem):
    try:
        return ep.optimize(problem)
    except ep.NoPlanError as error:
        return error.result


def _ages(count):
    labels = [f"{5 * k}-{5 * k + 4}" for k in range(count)]
    plan = {f"u[{label}]": 0.3 * k / count for k, label in enumerate(labels)}
    limits = {"each": f"P(I <= {8e6 / count}) >= 0.9", "typical": f"mean(I) <= {9e6 / count}"}
    return ep.simulate(grouped(labels, constraints=limits, solver={"samples": 500}), plan)


def _awkward():
    limits = {"cap": "P(sum(I) <= 6e6) >= 0.9", "first": 'mean(I["=1+1"]) <= 4e6'}
    time = {"end": 60, "unit": "$\\day$"}
    problem = grouped(GROUPS, title=SCRIPT, source="$5 & $6", constraints=limits, time=time)
    return ep.optimize(problem)


def _long_names():
    """Also hourly steps, births and deaths, and a control for each pair of groups."""
    ill, labels = (
        "Infectious_without_any_symptoms_at_all",
        [f"Region {'W' * 18}{k}" for k in range(7)],
    )
    problem = grouped(
        labels,
        title="A_title_" * 20,
        time={"start": dt.date(2020, 12, 30), "end": dt.date(2021, 1, 1), "unit": "hour"},
        compartments={"S": 1e-7, ill: 1e-9, "R": 0},
        controls={"u": {"min": 0, "max": 1, "by": ["age", "age"]}},
        flows={
            "infection": f"S -> {ill}: beta * S * ((1 - u) @ {ill}) / 7e-7",
            "recovery_after_a_long_illness": f"{ill} -> R: gamma * {ill}",
            "waning": "R -> S: R / 100",
            "births": "-> S: 1e-10",
            "deaths": "S ->: S / 1000",
        },
        objective=None,
        constraints={f"{ill}_at_the_end": f"P(final({ill}) <= 2e-9) >= 0.9"},
    )
    return ep.simulate(problem, {f"u[{a},{b}]": 0.3 * (a < b) for a in labels for b in labels})


def _fit():
    truth = ep.simulate(sir()).trajectories.query("variable == 'I' and time < 40")
    counts = np.random.default_rng(1).poisson(2000 * truth["mean"])
    table = pd.DataFrame({"day": truth["time"], "ill": counts})
    data = {"file": table, "time": "day", "column": "ill", "observes": "2000 * I"}
    priors = {"beta": "Uniform(0.2, 1)", "gamma": "Uniform(0.1, 0.5)", "limit": 0.1}
    data["noise"] = "poisson"
    return ep.fit(risky(parameters=priors, data={"ill": data}, fit={"estimate": ["beta", "gamma"]}))


def _feedback():
    law = {"u": {"perception": "I^2 / 2", "penalty": 0.01, "during": [5, 50]}}
    return ep.simulate(risky(feedback=law, controls={"u": {"min": 0, "max": 0.6}}))


def _penalty():
    truth = case("feedback").trajectories.query("variable == 'I' and time < 30")
    table = pd.DataFrame({"day": truth["time"], "ill": truth["q50"]})
    data = {"file": table, "time": "day", "column": "ill", "observes": "I", "noise": "relative"}
    law = {"perception": "I^2 / 2", "penalty": 0.02, "during": [5, 50]}
    law["calibrate"] = {"before": 1, "after": 2}
    controls = {"u": {"min": 0, "max": 0.6}}
    return ep.fit(sir(controls=controls, feedback={"u": law}, data={"ill": data}))


def _scenarios():
    regions = pd.DataFrame({"region": GROUPS, "beta": [0.5, 0.6, 2], "gamma": [0.25, 0.3, 0.2]})
    return ep.sweep(sir(), scenarios=regions, workers=1)


CASES = {
    "certain": lambda: ep.optimize(sir()),
    "dated": lambda: ep.optimize(risky(time=DATES)),
    "ever": lambda: ep.optimize(risky(constraints={"cap": "P(peak(I) <= limit) >= 0.9"})),
    "broken": lambda: ep.simulate(risky()),
    "bare": lambda: ep.simulate(
        sir(
            title=None,
            controls=None,
            objective=None,
            constraints=None,
            parameters={"beta": 0.5, "gamma": 0.25, "u": 0},
        )
    ),
    "infeasible": lambda: closest(sir(controls={"u": {"min": 0, "max": 0.1}})),
    "awkward": _awkward,
    "16 groups": lambda: _ages(16),
    "85 groups": lambda: _ages(85),
    "long names": _long_names,
    "feedback": _feedback,
    "fit": _fit,
    "penalty": _penalty,
    "sweep": lambda: ep.sweep(risky(), {"limit": [0.005, 0.06, 0.09, 0.12]}, workers=1),
    "scenarios": _scenarios,
}


@cache
def case(name):
    return CASES[name]()
