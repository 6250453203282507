"""Score the examples for many regions on real seasons, against the hubs' ensembles.

    EPIPLAN_DATA=DIR python -m benchmarks.regions backtest flu|covid [--example flu|covid]
    EPIPLAN_DATA=DIR python -m benchmarks.regions states [--every N]
    EPIPLAN_DATA=DIR python -m benchmarks.regions visits
    EPIPLAN_DATA=DIR python -m benchmarks.regions caps flu|covid [--every N]
    EPIPLAN_DATA=DIR python -m benchmarks.regions resume flu|covid [--every N]

DIR/flu-all, DIR/flu and DIR/covid each have admissions.csv, population.csv, truth.csv and score.py.
`--example` takes the model of the other disease, and `--set KEY=VALUE` changes the model.
`states` fits each of 12 states alone, at every Nth round. `visits` adds emergency visits to
COVID-19 as a second stream. `caps` takes the path that a plan takes: it fits, then simulates
fitted.toml for the chance that weekly admissions pass a cap. `resume` goes through the season
2024-25 with a chain of forecasts, each from the one before, and with fresh ones. It takes every Nth
state: for influenza each alone, and for COVID-19 all as regions of one problem.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epiplan as ep
from epiplan.problem import parse_setting
from epiplan.problem.vintages import vintages

WEEK = pd.Timedelta(days=7)
VOLUNTARY = ("2024-04-28", "2024-11-02")  # counts of these weeks are far too low
SEASON = ("2024-11-01", "2025-06-01")
CAPS = (1.25, 1.5, 2, 3, 5)  # times the last report
SMALLEST_CAP = 50  # below this, chance in counting decides, and the model's rate does not
CHANCES = (0, 0.025, 0.1, 0.25, 0.5, 0.75, 1)


def opened(disease: str, folder: Path, settings: dict) -> ep.Problem:
    with contextlib.chdir(folder):
        return ep.example(f"{disease}-regions").set(settings)


def truth_of(folder: Path) -> pd.Series:
    truth = pd.read_csv(folder / "truth.csv", parse_dates=["date"])
    return truth[~truth["date"].between(*VOLUNTARY)].set_index(["location", "date"])["value"]


def scored(forecasts: pd.DataFrame, folder: Path) -> None:
    """Print each season's scores by the hub's own rules, and the shares of reports in each tail."""
    rows = forecasts[forecasts["target"] == "admissions"]
    rounds = rows["origin_date"] + WEEK
    rows = rows.assign(reference_date=rounds, horizon=(rows["target_end_date"] - rounds) // WEEK)
    score, years = runpy.run_path(str(folder / "score.py"))["score"], (rounds - 35 * WEEK).dt.year
    print("| Season | Tasks | Score (log) | Ensemble | 1-4 weeks | Nov-Dec | 8 weeks | Total |")
    for season, part in [*rows.groupby(years), ("All", rows)]:
        with tempfile.TemporaryDirectory() as scratch:
            part.to_csv(path := Path(scratch) / "forecasts.csv", index=False)
            found = score(path, folder)
        wide = part.pivot_table(
            "value", ["location", "target_end_date", "horizon"], "output_type_id"
        )
        wide = wide[[0.05, 0.95]].reset_index()
        wide = wide.join(truth_of(folder), on=["location", "target_end_date"], how="inner")
        is_total, is_near = wide["location"] == "US", wide["horizon"] < 4
        in_early_winter = (wide["target_end_date"] - (wide["horizon"] + 1) * WEEK).dt.month >= 11
        parts = (is_near, is_near & in_early_winter, wide["horizon"] == 7)
        tails = [
            f"{(x['value'] > x[0.95]).mean():.1%}, {(x['value'] < x[0.05]).mean():.1%}"
            for x in [*(wide[chosen & ~is_total] for chosen in parts), wide[is_total & is_near]]
        ]
        pairs = [
            f"{x['relative_wis']:.3f} ({x['relative_wis_log']:.3f})"
            for x in (found, found["ensemble"])
        ]
        print("|", " | ".join([str(season), str(found["tasks"]), *pairs, *tails]), "|")
    print(f"Tasks missing: {found['tasks_missing']}")


def backtest(problem: ep.Problem, folder: Path, origins: list[float] | None = None) -> None:
    started = time.perf_counter()
    result = ep.backtest(problem, 56, origins=origins)
    count = len(result.summary["forecast"]["origins"])
    print(f"{count} origins, {time.perf_counter() - started:.0f} s")
    scored(result.tables["forecast"], folder)


def states(folder: Path, every: int) -> None:
    """Backtest flu-forecast in each state alone. Each begins one round after the one before."""
    with contextlib.chdir(folder):
        problem, found = ep.example("flu-forecast"), []
    for k, (state, people) in enumerate(pd.read_csv(folder / "population.csv").to_numpy()):
        own = problem.set({"data.admissions.where.location": state, "N": people})
        result = ep.backtest(own, 56, origins=vintages(own)[k % every :: every].tolist(), workers=1)
        found.append(result.tables["forecast"].assign(location=state))
    scored(pd.concat(found), folder)


def visits(folder: Path) -> None:
    """Backtest the rounds that have vintages of emergency visits, without them and with them."""
    plain = opened("covid", folder, {})
    share = {"process": "exponential", "mean": 3, "std": 2, "correlation_time": 600, "log": True}
    series = {"file": str(folder / "visits.csv.gz"), "time": "date", "column": "value"}
    series |= {"by": "location", "as_of": "as_of", "kind": "new", "label": "end"}
    series |= {
        "noise": "log-normal",
        "detection_limit": 1e-4,
        "observes": "seen * recovery / N / 7",
    }
    both = plain.set({"parameters.seen": share | {"by": "location"}, "data.visits": series})
    first = min(x.series.vintages.known[0] for x in both.data.values() if "visits" in x.name)
    for problem in (plain, both):
        backtest(problem, folder, [x for x in vintages(plain).tolist() if x >= first])


def caps(problem: ep.Problem, folder: Path, every: int) -> None:
    """Print the stated and the observed chance of passing a cap, by the size of the stated one."""
    truth, found = truth_of(folder), []
    for origin in vintages(problem)[::every].tolist():
        fit = ep.fit(problem, as_of=origin)
        today, labels = pd.Timestamp(problem.time.to_date(origin)), problem.groups.labels
        last = np.array([fit.problem.data[f"admissions[{x}]"].values[-1] for x in labels])
        asked = {
            f"{weeks} {k}": {
                "of": f"peak(7 * admitted * recovery) > {factor} * last",
                "within": 7 * weeks,
            }
            for weeks in (4, 8)
            for k, factor in enumerate(CAPS)
        }
        changes = {
            "time.end": today + 8 * WEEK,
            "parameters.last": last.tolist(),
            "solver.samples": 4000,
        }
        outcomes = {f"w{name.replace(' ', '_')}": x for name, x in asked.items()}
        stated = ep.simulate(fit.fitted.set(changes | {"outcomes": outcomes})).summary["outcomes"]
        for name in asked:
            weeks, k = map(int, name.split())
            for label, cap in zip(labels, CAPS[k] * last, strict=True):
                came = truth[label].reindex(today + WEEK * np.arange(1, weeks + 1))
                if cap >= SMALLEST_CAP and came.notna().all():
                    chance = stated[f"w{weeks}_{k}[{label}]"]["probability"]
                    found.append(((today - 34 * WEEK).year, weeks, chance, came.max() > cap))
    rows = pd.DataFrame(found, columns=["season", "weeks", "stated", "observed"])
    bins = pd.cut(rows["stated"], CHANCES, include_lowest=True).rename("range")
    for keys in (["weeks", bins], ["season", "weeks"]):
        table = rows.groupby(keys, observed=True)[["stated", "observed"]]
        print(table.mean().round(3).assign(count=table.size()))


def resume(disease: str, folder: Path, every: int) -> None:
    """Score a chain of resumed forecasts beside fresh ones, and compare their processor time."""
    people = pd.read_csv(folder / "population.csv").set_index("location")["population"]
    if disease == "flu":
        with contextlib.chdir(folder):
            one = ep.example("flu-forecast")
        problems = [
            (one.set({"data.admissions.where.location": state, "N": size}), {"location": state})
            for state, size in people[::every].items()
        ]
    else:
        others = ["US", *people.index.drop(people.index[::every])]
        problems = [(opened(disease, folder, {"groups.location.except": others}), {})]
    tables, seconds, went_on = {"fresh": [], "resumed": []}, {"fresh": [], "resumed": []}, []
    for problem, label in problems:
        latest = None
        for today in pd.to_datetime([*map(problem.time.to_date, vintages(problem))]):
            if not pd.Timestamp(SEASON[0]) <= today <= pd.Timestamp(SEASON[1]):
                continue
            own = problem.set({"time.end": today + 8 * WEEK})
            for name, start in (("fresh", None), ("resumed", latest)):
                started = time.process_time()
                latest = ep.forecast(own, 56, as_of=today, start=start, workers=1)
                seconds[name].append(time.process_time() - started)
                tables[name].append(latest.tables["forecast"].assign(**label))
            went_on.append("resumed" in latest.summary["tracking"])
    for name, parts in tables.items():
        print(f"{name}: a median of {np.median(seconds[name]):.2f} processor seconds")
        scored(pd.concat(parts), folder)
    print(f"{sum(went_on)} of {len(went_on)} forecasts went on from the one before")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["backtest", "states", "visits", "caps", "resume"])
    parser.add_argument("disease", choices=["flu", "covid"], nargs="?", default="covid")
    parser.add_argument("--example", choices=["flu", "covid"])
    parser.add_argument("--every", type=int, default=4)
    parser.add_argument("--set", action="append", default=[])
    options, data = parser.parse_args(), Path(os.environ["EPIPLAN_DATA"]).resolve()
    is_all = (options.study, options.disease) == ("backtest", "flu")
    folder = data / ("flu-all" if is_all else options.disease)
    if options.study == "states":
        return states(data / "flu", options.every)
    if options.study == "resume":
        return resume(options.disease, folder, options.every)
    if options.study == "visits":
        return visits(folder)
    settings = dict(map(parse_setting, options.set))
    problem = opened(options.example or options.disease, folder, settings)
    return (
        caps(problem, folder, options.every)
        if options.study == "caps"
        else backtest(problem, folder)
    )


if __name__ == "__main__":
    main()
