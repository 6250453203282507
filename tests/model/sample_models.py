"""Small problems, and the numerical value of a model's expressions."""

import casadi as ca
import numpy as np

from epiplan.model import build_model
from epiplan.problem import Problem

SIR = {
    "time": {"end": 100},
    "parameters": {"beta": "Uniform(0.4, 0.6)", "gamma": 0.25},
    "compartments": {"S": 0.99, "I": 0.01, "R": 0},
    "controls": {"u": {"min": 0, "max": 0.5}},
    "flows": {"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I -> R: gamma * I"},
}
AGED = {
    "time": {"end": 100},
    "groups": {"age": ["young", "old"]},
    "parameters": {"size": [0.7, 0.3], "C": [[9, 1.5], [3.5, 4]], "q": 0.05},
    "compartments": {"S": "size - I", "I": "size / 100", "R": 0},
    "flows": {"infection": "S -> I: q * S * (C @ (I / size))", "recovery": "I -> R: I / 4"},
}


def problem(base=SIR, **changes):
    merged = {
        key: {**base.get(key, {}), **value} if isinstance(value, dict) else value
        for key, value in changes.items()
    }
    return Problem(**{**base, **merged})


def model(base=SIR, extra=None, **changes):
    return build_model(problem(base, **changes), extra)


def evaluate(model, expressions, t=0.0, **given):
    """Named inputs, controls and states take the given values; the other states their first."""

    def stacked(parts):
        return ca.vertcat(ca.SX(0, 1), *(part.symbol for part in parts))

    def forcing(x):
        if x.between == "linear":
            return np.interp(t, x.times, x.values)
        return x.values[max(0, np.searchsorted(x.times, t, side="right") - 1)]

    known = [model.constants, model.input_symbols]
    numbers = [model.constant_values, np.array([given.get(x, 0.0) for x in model.inputs.names])]
    start = ca.Function("start", known, [ca.vertcat(*(x.initial for x in model.states))])
    starts = start(*numbers).full().ravel()
    known += [model.time, stacked(model.forcings), stacked(model.controls), stacked(model.states)]
    numbers += [
        t,
        np.array([forcing(x) for x in model.forcings]),
        np.array([given.get(x.name, 0.0) for x in model.controls]),
        np.array([given.get(x.name, x0) for x, x0 in zip(model.states, starts, strict=True)]),
    ]
    many = isinstance(expressions, list)
    value = ca.Function("f", known, [ca.vertcat(*expressions) if many else expressions])(*numbers)
    return value.full().ravel() if many else float(value)


def rates(model, **given):
    return evaluate(model, [state.rate for state in model.states], **given)
