"""Albi, Pareschi and Zanella (2021): feedback containment, calibration, and mixing by age."""

from __future__ import annotations

import csv
import datetime as dt
from collections.abc import Mapping
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import epiplan as ep
from reproduce import figures
from reproduce.cases import Value, series

FILE = "dpc-covid19-ita-andamento-nazionale.csv"
POPULATION = 6e7
PUBLISHED_RATES = {"fit": None, "beta": 0.31, "gamma": 0.049}
SCENARIOS = {
    "homogeneous": {"social": 0},
    "mild mixing": {"social": 0.75},
    "full mixing": {"social": 1},
    "full, slow recovery": {"social": 1, "slowing": 4.5},
    "mild, eased": {"social": 0.75, "easing": 1},
    "full, eased": {"social": 1, "easing": 1},
}


@dataclass(frozen=True)
class Row:
    test: str
    quantity: str
    published: str
    reference: str
    computed: str
    agrees: bool | None

    def cells(self) -> list[str]:
        verdict = {True: "yes", False: "NO", None: ""}[self.agrees]
        return [self.test, self.quantity, self.published, self.reference, self.computed, verdict]


def number(
    test: str, quantity: str, found: float, reference: str = "", published: str = "figure only"
) -> Row:
    agrees = Value(quantity, float, reference, tolerance=0.002).agrees(found) if reference else None
    return Row(test, quantity, published, reference, f"{found:.4g}", agrees)


def finding(test: str, claim: str, larger: float, smaller: float) -> Row:
    """One of the paper's comparisons, which it gives no numbers for."""
    return Row(
        test, claim, "in words", "", f"{larger:,.0f} against {smaller:,.0f}", bool(larger > smaller)
    )


def containment() -> tuple[list[Row], dict[str, ep.Result]]:
    """Test 1, and the cost of following the law instead of the optimal plan."""
    problem = ep.example("feedback-sir")
    open_loop = problem.set({"feedback.u": None})
    results = {
        "no control": ep.simulate(open_loop),
        "q = 2 until day 200": ep.simulate(problem),
        "q = 1 until day 100": ep.simulate(
            problem.set({"controls.u.during": [50, 100]}, q=1, kappa=1e-2)
        ),
        "optimal for q = 2": ep.optimize(open_loop),
    }
    free, long, short, _ = (series(result, "I")["mean"] for result in results.values())
    recovered = [series(result, "R")["mean"].iloc[-1] for result in results.values()]
    _, law, _, best = (result.objective for result in results.values())
    rows = [
        number("1", "no control: peak of I", free.max(), "0.2335"),
        number("1", "no control: final R", recovered[0], "0.8926"),
        number("1", "q = 2, penalty 0.001: plateau of I", long.loc[:200].max(), "0.0125"),
        number("1", "q = 2, penalty 0.001: second peak", long.max(), "0.1353"),
        number("1", "q = 2, penalty 0.001: final R", recovered[1], "0.8456"),
        number("1", "q = 1, penalty 0.01: second peak", short.max(), "0.2251"),
        Row(
            "1",
            "cost of the law above the optimal plan's",
            "suboptimal",
            "",
            f"{law:.4g} against {best:.4g} (+{law / best - 1:.0%})",
            law >= best,
        ),
    ]
    return rows, results


def calibration(folder: Path) -> tuple[list[Row], dict[int, ep.Result]]:
    """Test 2's two steps. The fits are those with the paper's rates, by the perception's power."""
    with chdir(folder):
        problem = ep.example("italy-calibration")
    summary = ep.fit(problem.set({"feedback.u.calibrate": None})).summary
    beta, gamma = (summary["estimates"][name]["value"] for name in ("beta", "gamma"))
    fits = {q: ep.fit(problem.set(PUBLISHED_RATES, q=q)) for q in (1, 2)}
    penalty = fits[1].tables["penalty"].set_index("date")["penalty"]
    rows = [
        number("2", "beta - gamma", beta - gamma, "0.259", "0.261"),
        number("2", "beta, hardly fixed alone", beta, published="0.31"),
        number("2", "gamma, on its bound of 1/24", gamma, published="0.049"),
    ]
    for day, reference in {"03-16": "0.0031", "03-26": "0.0052", "04-09": "0.0066"}.items():
        rows.append(number("2", f"penalty on 2020-{day}", penalty[f"2020-{day}"], reference))
    return rows, fits


def lockdown(changes: Mapping[str, Any]) -> tuple[list[Row], ep.Result]:
    """Test 2 under uncertainty."""
    result = ep.simulate(ep.example("italy-lockdown").set(changes))
    number_by_date = series(result, "reproduction").set_index("date")
    low, mean = (number_by_date[x].lt(1).idxmax().date() for x in ("q025", "mean"))
    is_near = abs((mean - dt.date(2020, 4, 2)).days) <= 1
    rows = [
        number("2", "mean R0", result.summary["R0"]["value"], published="about 4.25"),
        Row("2", "lower band of R below 1", "23 to 29 March", "", str(low), None),
        Row("2", "mean R below 1", "23 to 29 March", "about 2 April", str(mean), is_near),
    ]
    return rows, result


def by_age(changes: Mapping[str, Any]) -> tuple[list[Row], dict[str, ep.Result]]:
    """Tests 3 and 4, in numbers of people."""
    problem = ep.example("italy-by-age").set(changes)
    results = {name: ep.simulate(problem.set(values)) for name, values in SCENARIOS.items()}
    even, mild, full, slow, _, eased = results.values()
    july = problem.time.to_time("2020-07-01")

    def infected(result: ep.Result, column: str = "mean") -> Any:
        return POPULATION * series(result, "I")[column]

    def cases(result: ep.Result) -> float:
        return infected(result).iloc[-1] + POPULATION * series(result, "R")["mean"].iloc[-1]

    def aged(result: ep.Result, first: int, last: int) -> float:
        return age_profile(result, july)[first // 5 : last // 5].sum()

    def band(result: ep.Result) -> float:
        return (infected(result, "q975") - infected(result, "q025"))[july]

    added = aged(eased, 25, 65) - aged(full, 25, 65)
    others = infected(eased)[july] - infected(full)[july] - added
    peaks = [infected(result).max() for result in (even, mild, full)]
    rows = [
        finding("3", "mild mixing peaks above homogeneous", peaks[1], peaks[0]),
        finding("3", "full mixing peaks above mild", peaks[2], peaks[1]),
        finding(
            "3", "homogeneous decays slower: end", *(infected(x).iloc[-1] for x in (even, full))
        ),
        finding("3", "slow recovery persists: 1 July", infected(slow)[july], infected(full)[july]),
        finding("3", "slow recovery adds cases", cases(slow), cases(full)),
        finding("3", "and infected over 70: 1 July", aged(slow, 70, 100), aged(full, 70, 100)),
        finding("4", "easing adds infected: 1 July", infected(eased)[july], infected(full)[july]),
        finding("4", "easing widens the band: 1 July", band(eased), band(full)),
        finding("4", "more are added at 25 to 64 than at other ages", added, others),
        finding(
            "4",
            "still in decline: 4 May against the most from 3 June",
            infected(eased)[problem.time.to_time("2020-05-04")],
            infected(eased).loc[problem.time.to_time("2020-06-03") :].max(),
        ),
    ]
    return rows, results


def age_profile(result: ep.Result, time: float) -> np.ndarray:
    """The mean number of infected in each band."""
    table = result.trajectories
    means = table[table["time"] == time].set_index("variable")["mean"]
    return POPULATION * means[[f"I[{x}]" for x in result.problem.groups.labels]].to_numpy()


def draw_bands(panel: Any, results: Mapping[str, ep.Result], variable: str, unit: float) -> None:
    for label, result in results.items():
        table = series(result, variable)
        (line,) = panel.plot(unit * table["mean"], label=label)
        band = (table.index, unit * table["q025"], unit * table["q975"])
        panel.fill_between(*band, color=line.get_color(), alpha=0.12, linewidth=0)


def draw(folder: Path, locked: ep.Result, ages: Mapping[str, ep.Result]) -> None:
    days, title = "days from 24 February", "Mean and 95% band"
    names = ["reproduction", "infected", "cases"]
    with figures.panels(folder / "albi-2-lockdown.png", title, names, days) as axes:
        for panel, name in zip(axes, names, strict=True):
            draw_bands(panel, {name: locked}, name, 1)
        axes[0].axhline(1, color="black", linewidth=0.5)
    for stem, shown in (
        ("3-mixing", [*SCENARIOS][:4]),
        ("4-easing", ["full mixing", "full, eased"]),
    ):
        names = ["infected", "infected by age on 1 July"]
        with figures.panels(folder / f"albi-{stem}.png", title, names, days) as (course, profile):
            draw_bands(course, {name: ages[name] for name in shown}, "I", POPULATION)
            for name in shown:
                july = ages[name].problem.time.to_time("2020-07-01")
                profile.plot(ages[name].problem.axes[0].midpoints, age_profile(ages[name], july))
            profile.set_xlabel("age")


def run(folder: Path, data: Path | None = None) -> str:
    rows, contained = containment()
    with figures.panels(folder / "albi-1-containment.png", "Test 1", ["I", "R", "u"]) as axes:
        for label, result in contained.items():
            axes[0].plot(series(result, "I")["mean"], label=label)
            axes[1].plot(series(result, "R")["mean"])
            axes[2].plot(result.plan["time"], result.plan["u"])
    found = next(data.rglob(FILE), None) if data else None
    changes = {}
    note = (
        f"The calibration was not run, as no `{FILE}` was given with `--data`. It is published at "
        "https://github.com/pcm-dpc/COVID-19. The examples' rounded penalty is used instead.\n\n"
    )
    if found:
        calibrated, fits = calibration(found.parent)
        rows, note = rows + calibrated, ""
        kappa = fits[1].fitted.sections["parameters"]["kappa"]
        changes = {
            "kappa": {"times": [*kappa["times"]], "values": [*kappa["values"]], "hold": True}
        }
        path, names = folder / "albi-2-penalty.png", [f"q = {q}" for q in fits]
        with figures.panels(path, "Fitted penalty", names, "days from 24 February") as axes:
            for panel, fit in zip(axes, fits.values(), strict=True):
                panel.plot(fit.tables["penalty"]["time"], fit.tables["penalty"]["penalty"])
    (second, locked), (later, ages) = lockdown(changes), by_age(changes)
    draw(folder, locked, ages)
    lines = [["Test", "Quantity", "Published", "Reference", "epiplan", "Agrees"]]
    lines += [row.cells() for row in (*rows, *second, *later)]
    with (folder / "albi.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(lines)
    lines.insert(1, ["---"] * len(lines[0]))
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    heading = "## Albi, Pareschi and Zanella (2021)"
    return f"{heading}\n\n{note}{table}{figures.gallery(folder, 'albi')}"
