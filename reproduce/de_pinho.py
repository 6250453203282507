"""de Pinho, Kornienko and Maurer, Optimal control of a SEIR model with mixed constraints.

The paper prints R as N - S + E + I, for N - S - E - I, and gives the horizon once in days and once
in years. Neither affects the numbers.
"""

from __future__ import annotations

from pathlib import Path

from reproduce import figures
from reproduce.cases import Case, final_mean, objective, series, switch, tabulate

SUPPLY = Case(
    "125 doses a year",
    "seir-supply",
    {},
    [
        objective("1692.11", "1692.2"),
        switch("u", 0, "end of vaccination", "17.887", "17.89"),
        final_mean("S", "1723.85", "1723.8"),
        final_mean("E", "7.7029", "7.7030"),
        final_mean("I", "4.7037", "4.7038"),
        final_mean("N", "1824.17", "1824.2"),
        final_mean("doses", "2235.86", "2235.8"),
    ],
)
CASES = [SUPPLY]


def run(folder: Path, data: Path | None = None) -> str:
    results, table = tabulate(CASES, folder / "de-pinho.csv")
    result = results[SUPPLY.name]
    names = ["S", "E", "I", "N", "doses", "u"]
    with figures.panels(folder / "de-pinho-fig1-states.png", "The optimum", names, "year") as axes:
        for panel, name in zip(axes[:-1], names, strict=False):
            panel.plot(series(result, name)["mean"])
        axes[-1].step(result.plan["time"], result.plan["u"], where="post")

    costates, switching, multipliers = map(
        result.tables.get, ("costates", "switching", "multipliers")
    )
    names = ["costate of S", "costate of E", "costate of I", "costate of N"]
    names += ["switching function", "multiplier of the supply"]
    title = "The maximum principle, in the paper's signs"
    with figures.panels(folder / "de-pinho-fig2-costates.png", title, names, "year") as axes:
        for panel, name in zip(axes, "SEIN", strict=False):
            rows = costates[costates["variable"] == name]
            panel.plot(rows["time"], -rows["costate"])
        axes[4].plot(switching["time"], -switching["switching"])
        axes[4].axhline(0, color="grey", linewidth=0.5)
        axes[5].plot(multipliers["time"], multipliers["multiplier"])
    return f"## de Pinho, Kornienko and Maurer\n\n{table}{figures.gallery(folder, 'de-pinho')}"
