"""Score the nowcast on real vintages, against the final counts.

    EPIPLAN_DATA=DIR python -m benchmarks.nowcasts [--first]

DIR/flu-all and DIR/covid each have admissions.csv (as_of, date, location, value) and truth.csv.
DIR/hospital has germany_admissions_by_delay.csv. Each vintage but the first is nowcast from itself
and earlier ones, and its newest row is scored. `--first` keeps to each disease's first season, on
which the settings were chosen.

A nowcast needs no epidemic model, so none is fitted. One vintage of each disease is fitted all the
same, to check that the nowcast which is scored is the one in `nowcast.csv`.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import epiplan as ep
from epiplan.observation.revisions import Nowcast, learn_shares
from epiplan.observation.weekdays import estimate_pattern
from epiplan.tables import Vintages

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FIRST_SEASONS = {"flu-all": "2023-24", "covid": "2024-25"}
MONDAY = np.datetime64("2021-01-04")
COLUMNS = ["data", "season", "first", "final", "q025", "q25", "q50", "q75", "q975"]


def days(dates: pd.Series | pd.Index) -> np.ndarray:
    """Return dates as days, with Mondays at the multiples of 7."""
    return (dates.to_numpy("datetime64[D]") - MONDAY).astype(float)


def weekly_nowcast(table: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Return the newest row's value and quantiles, from one region's vintages in order."""
    vintages = Vintages(days(table.as_of), days(table.date), table.value.to_numpy(float))
    dates, values = vintages.at(np.inf)
    found = Nowcast(dates, values, learn_shares(vintages, dates, 7, 7), np.ones(dates.size))
    return values[-1], found.quantiles(LEVELS)[-1]


def check_against_a_fit(table: pd.DataFrame) -> None:
    data = {"file": table, "time": "date", "column": "value", "as_of": "as_of", "kind": "new"}
    problem = ep.Problem(
        time={"start": (table.date.min() - pd.Timedelta(days=7)).date(), "end": table.date.max()},
        parameters={"daily": "LogNormal(median=30, sigma=2)"},
        compartments={"H": 0},
        flows={"admission": "-> H: daily"},
        data={"admissions": data | {"observes": "admission", "incomplete": "estimate"}},
        fit={"draws": 400},
    )
    fitted = ep.fit(problem).tables["nowcast"][COLUMNS[4:]].iloc[-1]
    np.testing.assert_array_equal(fitted, weekly_nowcast(table)[1])


def weekly(folder: Path, only_first: bool) -> Iterator[tuple]:
    table = pd.read_csv(folder / "admissions.csv", parse_dates=["as_of", "date"])
    truth = pd.read_csv(folder / "truth.csv", parse_dates=["date"], index_col=["location", "date"])
    table, finals = table[table.location != "US"].sort_values(["as_of", "date"]), truth.value
    check_against_a_fit(
        table[(table.location == "Texas") & (table.as_of <= table.as_of.unique()[9])]
    )
    for location, own in table.groupby("location"):
        for as_of in own.as_of.unique()[1:]:
            year, known = as_of.year - (as_of.month < 9), own[own.as_of <= as_of]
            season, final = f"{year}-{year - 1999}", finals.get((location, known.date.max()))
            if final is not None and (season == FIRST_SEASONS[folder.name] or not only_first):
                first, quantiles = weekly_nowcast(known)
                yield folder.name, season, first, final, *quantiles


def daily(path: Path) -> Iterator[tuple]:
    """Yield the last seven days of every fifth vintage, from the hundred days before."""
    triangle = pd.read_csv(path, index_col="date", parse_dates=True).cumsum(axis=1, skipna=False)
    times, totals = days(triangle.index), triangle.to_numpy()
    for last in range(100, times.size - 40, 5):
        dates, values = times[last - 99 : last + 1], totals[last - 99 : last + 1]
        known = dates[:, None] + np.arange(values.shape[1])
        order = np.argsort(known.ravel(), kind="stable")
        columns = (known.ravel(), dates.repeat(values.shape[1]), values.ravel())
        vintages = Vintages(*(x[order] for x in columns)).until(dates[-1])
        values, weekdays = vintages.at(np.inf)[1], dates.astype(int)
        learnt = learn_shares(vintages, dates, 1, 7, by_weekday=True, is_added=True)
        usable = learnt.shares > 0.01
        pattern = estimate_pattern(weekdays[usable], (values / learnt.shares)[usable])
        found = Nowcast(dates, values, learnt, pattern.factors[weekdays % 7], 7, only_grows=True)
        for back, quantiles in enumerate(found.quantiles(LEVELS)[:-8:-1]):
            yield "germany", "2021-22", values[-1 - back], totals[last - back, -1], *quantiles


def scores(rows: pd.DataFrame) -> pd.Series:
    """Return the coverage, and the median's mean absolute error over that of the first report."""
    logs = np.log1p(rows[COLUMNS[2:]])

    def error(x: pd.DataFrame) -> float:
        return (x.q50 - x.final).abs().mean() / (x["first"] - x.final).abs().mean()

    return pd.Series(
        {
            "nowcasts": len(rows),
            "within 95%": rows.final.between(rows.q025, rows.q975).mean(),
            "above it": (rows.final > rows.q975).mean(),
            "within 50%": rows.final.between(rows.q25, rows.q75).mean(),
            "error": error(rows),
            "log error": error(logs),
            "median width": ((rows.q975 - rows.q025) / (rows.final + 1)).median(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", action="store_true")
    only_first, folder = parser.parse_args().first, Path(os.environ["EPIPLAN_DATA"])
    found = [row for name in FIRST_SEASONS for row in weekly(folder / name, only_first)]
    found += daily(folder / "hospital" / "germany_admissions_by_delay.csv")
    rows = pd.DataFrame(found, columns=COLUMNS)
    rows = pd.concat([rows, rows[rows.data != "germany"].assign(season="all")])
    print(rows.groupby(["data", "season"])[COLUMNS[2:]].apply(scores).round(3).to_string())


if __name__ == "__main__":
    main()
