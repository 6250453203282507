"""Olivares and Staffetti (2022), doi:10.1016/j.cnsns.2022.106509."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import epiplan as ep
from reproduce import figures
from reproduce.cases import Case, Value, final_mean, first_order, objective, probability, tabulate

EXAMPLE = "covid-vaccination"
_PRINTED = {"max_rate": 0.0035, "supply": 0.0015}


def _exceeds(reference: str, published: str = "") -> Value:
    def read(result: ep.Result) -> float:
        return result.probability("Is > 1.5e-4", at=50)

    return probability("P(Is(50) > 1.5e-4)", read, reference, published)


def _correlation(first: int, second: int, reference: str, published: str) -> Value:
    def read(result: ep.Result) -> float:
        return result.correlation("Is", at=[first, second]).iloc[0, 1]

    return Value(f"correlation of Is({first}) and Is({second})", read, reference, published)


def _least_variance(result: ep.Result) -> float:
    return result.constraints["predictable"]["best_achievable"]


HEADLINE = Case(
    "1, variance 1e-4",
    EXAMPLE,
    {},
    [
        objective("0.00320286"),
        final_mean("R", "0.5130", "0.5260"),
        final_mean("immunised", "0.3102", "0.3215"),
        _exceeds("0.012", "0.0200"),
        first_order("Is", "theta", 50, "0.306"),
        first_order("Is", "kappa_s", 50, "0.014"),
        first_order("Is", "kappa_a", 50, "0.668", "0.6 to 0.8"),
        _correlation(10, 50, "0.978", "0.8729"),
        _correlation(10, 90, "0.969", "0.8662"),
        _correlation(50, 90, "0.999", "0.8992"),
    ],
)
CASES = [
    Case(
        "1, variance 1e-3",
        EXAMPLE,
        {"max_variance": 1e-3},
        [
            objective("0.00230559"),
            final_mean("R", "0.4472", "0.4516"),
            final_mean("immunised", "0.1842", "0.1726"),
            _exceeds("0.57", "0.7373"),
        ],
    ),
    HEADLINE,
    Case(
        "1, variance 1e-5",
        EXAMPLE,
        {"max_variance": 1e-5},
        [
            objective("0.00683843"),
            final_mean("R", "0.5827", "0.5926"),
            final_mean("immunised", "0.4070", "0.4163"),
            _exceeds("0.000"),
        ],
    ),
    Case(
        "2, variance 1e-4",
        EXAMPLE,
        {"kappa_a": "Beta(40, 160)", "max_rate": 0.06, "constraints.daily_supply": None},
        [objective("0.0167399"), final_mean("R", "0.7248"), final_mean("immunised", "0.5081")],
    ),
    Case(
        "3, A = 0.1",
        EXAMPLE,
        {"A": 0.1},
        [objective("0.00847934"), final_mean("R", "0.4934"), final_mean("immunised", "0.3065")],
    ),
    Case("1 as printed, variance 1e-4", EXAMPLE, _PRINTED, status="infeasible"),
    Case(
        "1 as printed, variance 1e-5", EXAMPLE, _PRINTED | {"max_variance": 1e-5}, (), "infeasible"
    ),
    Case(
        "1 as printed, no supply limit",
        EXAMPLE,
        _PRINTED | {"constraints.daily_supply": None},
        [Value("least variance of S", _least_variance, "0.0003955")],
        "infeasible",
    ),
]


def run(folder: Path, data: Path | None = None) -> str:
    results, table = tabulate(CASES, folder / "olivares.csv")
    first = {case.name: results[case.name] for case in CASES[:3]}
    figures.states(folder / "olivares-fig4-states.png", first, ["S", "E", "Is", "Ia", "Q", "R"])
    figures.plans(folder / "olivares-fig5-plans.png", first)
    result = results[HEADLINE.name]
    _distributions(folder / "olivares-fig8-distributions.png", result)
    _joint(folder / "olivares-fig9-joint.png", result)
    figures.sobol(folder / "olivares-fig10-sobol.png", result, ["S", "E", "Is", "Ia", "Q", "R"])
    return f"## Olivares and Staffetti (2022)\n\n{table}{figures.gallery(folder, 'olivares')}"


def _span(result: ep.Result, day: int, count: int) -> np.ndarray:
    return np.linspace(*result.quantile("Is", [0.0005, 0.9995], at=day), count)


def _distributions(path: Path, result: ep.Result) -> None:
    with figures.panels(path, "Symptomatic cases", ["density", "distribution"], "Is") as axes:
        for day in (10, 50, 90):
            points = _span(result, day, 120)
            axes[0].semilogx(points, result.density("Is", points, at=day), label=f"day {day}")
            axes[1].semilogx(points, result.distribution("Is", points, at=day))


def _joint(path: Path, result: ep.Result) -> None:
    points = np.array(np.meshgrid(_span(result, 10, 50), _span(result, 50, 50)))
    names = ["joint density", "joint distribution"]
    with figures.panels(path, "Symptomatic cases on two days", names, "Is(10)") as axes:
        for panel, function in zip(axes, (result.density, result.distribution), strict=True):
            shading = panel.contourf(*points, function("Is", points, at=[10, 50]), cmap="Blues")
            panel.figure.colorbar(shading)
            panel.set_ylabel("Is(50)")
            panel.ticklabel_format(scilimits=(0, 0))
