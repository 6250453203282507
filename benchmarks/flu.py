"""Backtest the example flu-forecast in each state, and score it against the FluSight baseline.

    EPIPLAN_DATA=DIR python -m benchmarks.flu [-o DIR] [--every N] [STATES]

DIR/flu has admissions.csv, population.csv and score.py. A state whose forecasts are already in the
output folder is not run again. `--every N` takes every Nth round, and each state begins one round
later than the state before, so that all the rounds are used.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

import epiplan as ep
from epiplan.problem.vintages import vintages

SEASONS = {"2023-24": ("2023-08", "2024-08"), "2024-25": ("2024-08", "2025-08"), "Both": ("0", "9")}
SCORES = ("tasks", "relative_wis", "relative_wis_log", "coverage_50", "coverage_95")


def backtest(folder: Path, state: str, population: int, some: slice) -> pd.DataFrame:
    """As FluSight has it: a round is named a week after its vintage, and horizons count from 0."""
    with contextlib.chdir(folder):
        problem = ep.example("flu-forecast")
    problem = problem.set({"data.admissions.where.location": state, "N": population})
    origins = vintages(problem)[some].tolist()
    result = ep.backtest(problem, 28, origins=origins, workers=1)
    for warning in result.warnings:
        print(f"{state}: {warning}")
    rows = result.tables["forecast"]
    rounds = pd.to_datetime(rows["origin_date"]) + pd.Timedelta(days=7)
    horizons = (pd.to_datetime(rows["target_end_date"]) - rounds).dt.days // 7
    return rows.assign(reference_date=rounds, horizon=horizons, location=state)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("states", nargs="*")
    parser.add_argument("-o", "--output", type=Path, default=Path("flu-backtests"))
    parser.add_argument("--every", type=int, default=1)
    options, folder = parser.parse_args(), Path(os.environ["EPIPLAN_DATA"]).resolve() / "flu"
    populations = pd.read_csv(folder / "population.csv", index_col="location")["population"]
    options.output.mkdir(exist_ok=True)
    paths = {x: options.output / f"{x}.csv" for x in options.states or populations.index}
    for k, (state, path) in enumerate(paths.items()):
        if not path.exists():
            cpu, some = time.process_time(), slice(k % options.every, None, options.every)
            backtest(folder, state, int(populations[state]), some).to_csv(path, index=False)
            print(f"{state}: {time.process_time() - cpu:.0f} CPU seconds", flush=True)

    rows, path = pd.concat(map(pd.read_csv, paths.values())), options.output / "scored.csv"
    print(f"| Season | Model | {' | '.join(SCORES)} |\n{'|---' * (2 + len(SCORES))}|")
    for season, span in SEASONS.items():
        rows[rows["reference_date"].between(*span)].to_csv(path, index=False)
        found = json.loads(subprocess.check_output([sys.executable, folder / "score.py", path]))
        for model, scores in (("epiplan", found), ("ensemble", found | found["ensemble"])):
            print(f"| {season} | {model} | {' | '.join(str(scores[x]) for x in SCORES)} |")
    print(f"Tasks missing: {found['tasks_missing']}")


if __name__ == "__main__":
    main()
