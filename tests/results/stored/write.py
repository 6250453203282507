"""Write a small result folder of every kind, each as a zip file, from simulated data.

The files in format-1/ came from epiplan 0.1.0, and must never be written again by a later one.
When the format changes, run the last release of the old one: `python write.py FOLDER`.

Each zip also holds answers.json: what that release answered about the folder.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import epiplan as ep

BASE = {
    "time": {"start": "2024-01-01", "end": "2024-02-26", "step": 7},
    "parameters": {"beta": "Uniform(0.3, 0.4)"},
    "compartments": {"S": 9900, "I": 100},
    "controls": {"u": {"min": 0, "max": 0.8, "period": 14}},
    "flows": {"infection": "S -> I: beta * (1 - u) * S * I / 10000", "recovery": "I ->: I / 5"},
    "objective": {"minimize": "total(u^2)"},
    "constraints": {"cap": "P(peak(I) <= 800) >= 0.9"},
    "solver": {"samples": 4000},
}
DRIFT = {"process": "exponential", "mean": 0.35, "std": 0.03, "correlation_time": 30, "log": True}
SIGNALS = {"cases": {"observes": "infection", "kind": "new", "every": 7, "noise": "poisson"}}
# Simulated: about a tenth of each week's infections at beta = 0.33.
DATA = {
    "cases": {
        "times": [7, 14, 21, 28],
        "values": [35, 84, 150, 192],
        "kind": "new",
        "observes": "0.1 * infection",
        "noise": "poisson",
    }
}


def problem(**changes):
    return ep.Problem(**BASE | changes)


def observed(beta):
    return problem(
        parameters={"beta": beta},
        compartments={"S": 9900, "I": "Uniform(50, 150)"},
        data=DATA,
        fit={"estimate": ["beta", "I"], "draws": 400},
    )


KINDS = {
    "plan": lambda: ep.optimize(problem(options={"half": {"u": 0.4}})),
    "infeasible": lambda: ep.optimize(problem(controls={"u": {"min": 0, "max": 0.05}})),
    "simulation": lambda: ep.simulate(
        problem(groups={"age": ["young", "old"]}, parameters={"beta": [0.4, "Uniform(0.1, 0.3)"]}),
    ),
    "rule": lambda: ep.optimize(problem(signals=SIGNALS, policy={"u": {"sees": ["cases"]}})),
    "tiers": lambda: ep.optimize(
        problem(
            controls={"u": {"min": 0, "max": 0.8, "period": 7}},
            signals=SIGNALS,
            policy={"u": {"tiers": {"signal": "cases", "levels": [0, 0.7], "hold": 14}}},
        )
    ),
    "decisions": lambda: ep.optimize(
        problem(
            decisions={"begin": {"min": 0, "max": 21}},
            controls={"u": {"min": 0.4, "max": 0.4, "rest": 0, "during": ["begin", 56]}},
        )
    ),
    "whole-people": lambda: ep.optimize(
        problem(
            dynamics={"stochastic": True},
            compartments={"S": 97, "I": 3},
            controls={"u": {"min": 0, "max": 0.8, "period": 56}},
            flows=BASE["flows"] | {"infection": "S -> I: beta * (1 - u) * S * I / 100"},
            constraints={"cap": "P(peak(I) <= 15) >= 0.9"},
        )
    ),
    "drift": lambda: ep.optimize(problem(parameters={"beta": DRIFT})),
    "sampler": lambda: ep.fit(observed("Uniform(0.2, 0.5)")),
    "filter": lambda: ep.fit(observed(DRIFT)),
    "forecast": lambda: ep.forecast(observed(DRIFT), ahead=14),
    "backtest": lambda: ep.backtest(
        observed("Uniform(0.2, 0.5)"), ahead=7, origins=[21], workers=1
    ),
    "sweep": lambda: ep.sweep(problem(), {"beta": [0.35, 0.4]}, workers=1),
    "worth": lambda: ep.worth(problem()),
}


def answers(result):
    """Return the mean and the std of I on 5 February, under the plan or else going on at rest."""
    if hasattr(result, "fitted"):
        result = ep.simulate(result.fitted)
    elif result.summary["command"] in ("backtest", "sweep"):
        return {}
    name = "I['old']" if result.problem.groups else "I"
    moments = result.moments(name, at="2024-02-05")
    return {"of": name, "mean": moments["mean"], "std": moments["std"]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for kind in sys.argv[2:] or KINDS:
        try:
            result = KINDS[kind]()
        except ep.InfeasibleError as error:
            result = error.result
        with tempfile.TemporaryDirectory() as scratch:
            result.save(Path(scratch, "result"), report=False)
            Path(scratch, "answers.json").write_text(json.dumps(answers(result)))
            shutil.make_archive(str(Path(sys.argv[1], kind)), "zip", scratch)
        print(kind, result.status)
