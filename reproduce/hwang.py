"""Hwang, Kwon and Lee, Optimal control problem of an SIR model with random inputs."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

import epiplan as ep
from reproduce import figures
from reproduce.cases import Case, Value, final_mean, objective, series, switch, tabulate

EXAMPLE = "influenza"
PAPERS_METHOD = {"solver.propagation": "galerkin", "solver.degree": 2, "solver.method": "sweep"}


def _inputs(law: str, offset: float = 0.95, slope: float = 0.1) -> dict[str, str]:
    return {
        "z1": law,
        "z2": law,
        "beta": f"1.58 * gamma / S0 * ({offset} + {slope} * z1)",
        "compartments.S": f"S0 * ({offset} + {slope} * z2)",
    }


def _effort(result: ep.Result) -> float:
    return result.plan["u"].sum() * result.problem.time.step


UNIFORM = Case(
    "uniform",
    EXAMPLE,
    {},
    [
        objective("2.15648e8"),
        switch("u", 0, "last day at the full rate", "1.1"),
        switch("u", -1, "end of vaccination", "1.9"),
        Value("integral of u", _effort, "1.470"),
    ],
)
DISTRIBUTIONS = [
    UNIFORM,
    Case("normal", EXAMPLE, _inputs("Normal(0, 1)", 1, 0.05 / 3), [objective("2.15326e8")]),
    Case("beta", EXAMPLE, _inputs("Beta(0.5, 0.5)"), [objective("2.15888e8")]),
    Case(
        "gamma", EXAMPLE, _inputs("Gamma(shape=9, scale=0.5)", slope=0.01), [objective("2.12850e8")]
    ),
]
BY_GALERKIN_SWEEP = [
    replace(
        case, name=f"{case.name}, Galerkin and sweep", changes={**case.changes, **PAPERS_METHOD}
    )
    for case in DISTRIBUTIONS
]
NO_VACCINATION = Case(
    "no vaccination",
    EXAMPLE,
    {},
    [
        Value("largest mean of I", lambda result: series(result, "I")["mean"].max(), "8.12e6"),
        Value("its day", lambda result: series(result, "I")["mean"].idxmax(), "29.4"),
        final_mean("S", "4.287e7"),
        Value("std of S at the end", lambda result: series(result, "S")["std"].iloc[-1], "3.51e6"),
    ],
    "done",
)
CASES = [*DISTRIBUTIONS, *BY_GALERKIN_SWEEP, NO_VACCINATION]


def run(folder: Path, data: Path | None = None) -> str:
    results, table = tabulate(CASES, folder / "hwang.csv")
    optima = {case.name: results[case.name] for case in DISTRIBUTIONS}
    unvaccinated = results[NO_VACCINATION.name]
    figures.states(folder / "hwang-fig1-no-vaccination.png", {"": unvaccinated}, ["S", "I"])
    _convergence(folder / "hwang-fig3-degrees.png", unvaccinated)
    figures.plans(folder / "hwang-fig7-plans.png", optima, until=4)
    figures.states(folder / "hwang-fig7-states.png", optima, ["S", "I"])
    return f"## Hwang, Kwon and Lee\n\n{table}{figures.gallery(folder, 'hwang')}"


def _convergence(path: Path, result: ep.Result) -> None:
    days = np.arange(0, 61, 3)
    with figures.panels(path, "Galerkin against sampling", ["mean of I", "std of I"]) as axes:
        for degree in (1, 2, 3, 4):
            problem = result.problem.set(
                {"solver.propagation": "galerkin", "solver.degree": degree}
            )
            table = series(ep.simulate(problem), "I")
            for panel, name in zip(axes, ("mean", "std"), strict=True):
                panel.plot(table[name], label=f"degree {degree}")
        sampled = result.moments("I", at=days)
        for panel, name in zip(axes, ("mean", "std"), strict=True):
            panel.plot(days, sampled[name], "kx", label="samples")
