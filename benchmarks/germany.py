"""Track Germany's intensive care through two waves, then plan eight weeks from 1 November 2021.

    EPIPLAN_DATA=DIR python -m benchmarks.germany [-o DIR]

DIR/hospital has germany_icu.csv.
"""

from __future__ import annotations

import argparse
import contextlib
import datetime as dt
import os
import time
import tomllib
from pathlib import Path

import epiplan as ep

TODAY = dt.date(2021, 11, 1)


def two_waves(data: Path) -> ep.Problem:
    text = (Path(__file__).parent / "germany-icu.toml").read_text(encoding="utf-8")
    with contextlib.chdir(data / "hospital"):
        return ep.Problem(**tomllib.loads(text))


def until_today(data: Path) -> ep.Problem:
    problem = two_waves(data)
    known = [problem.time.start_date, TODAY]
    return problem.set({"time.end": TODAY + dt.timedelta(weeks=8), "fit.during": known})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("germany"))
    folder, data = parser.parse_args().output, Path(os.environ["EPIPLAN_DATA"])

    def run(name: str, verb, problem: ep.Problem) -> ep.Result:
        started = time.perf_counter()
        result = verb(problem)
        print(f"{name}: {result.status}, {time.perf_counter() - started:.1f} seconds", flush=True)
        for key in ("sampler", "tracking", "data", "constraints", "warnings"):
            if result.summary.get(key):
                print(f"  {key}: {result.summary[key]}", flush=True)
        result.save(folder / name)
        return result

    run("two-waves", ep.fit, two_waves(data))
    print(run("plan", ep.optimize, run("today", ep.fit, until_today(data)).fitted).plan[::7])


if __name__ == "__main__":
    main()
