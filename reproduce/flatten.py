"""A problem with a closed form: wait for the cap, hold it, and stop at herd immunity."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from reproduce import figures
from reproduce.cases import Case, objective, series, switch, tabulate

START, END = 10.999, 22.287
FLATTEN = Case(
    "cap of 10%",
    "flatten-the-curve",
    {},
    [
        objective("2.33806"),
        switch("distancing", 0, "start of distancing", str(START)),
        switch("distancing", -1, "end of distancing", str(END)),
    ],
)
CASES = [FLATTEN]


def susceptible(time: np.ndarray) -> np.ndarray:
    """While the cap is held, S falls at the rate gamma I, to gamma / beta."""
    return 0.5 + 0.25 * 0.1 * (END - time)


def distancing(time: np.ndarray) -> np.ndarray:
    return np.where((time > START) & (time < END), 1 - 0.5 / susceptible(np.minimum(time, END)), 0)


def run(folder: Path, data: Path | None = None) -> str:
    results, table = tabulate(CASES, folder / "flatten.csv")
    result, times = results[FLATTEN.name], np.linspace(0, 40, 2000)
    path = folder / "flatten-optimum.png"
    with figures.panels(path, "Flattening the curve", ["distancing", "I"]) as (control, cases):
        control.step(result.plan["time"], result.plan["distancing"], where="post", label="epiplan")
        control.plot(times, distancing(times), "k:", label="closed form")
        control.set_xlim(0, 40)
        cases.plot(series(result, "I")["mean"])
    return f"## A closed form\n\n{table}{figures.gallery(folder, 'flatten')}"
