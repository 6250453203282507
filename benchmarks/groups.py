"""Time and memory of large age-structured problems: python -m benchmarks.groups [CASE]."""

import argparse
import os
import resource
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import epiplan as ep

DATA = Path(os.environ.get("EPIPLAN_DATA", "data"))
PYRAMID = "italy/populationpyramid_Italy-2019.csv"
PUBLISHED = {
    16: "contacts/italy_prem_2017/contacts_matrix_all.csv",
    85: "contacts/italy_mistry_2021_all.csv",
}
CASES = ("plan", "regions", "simulate")
THREAD_STACK = 512 * 1024  # bytes, as on macOS


def population(groups: int, data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """The ages, the shares, the contacts scaled to a spectral radius of 1, and their origin."""
    width = 1 if groups == 85 else 80 / groups
    ages = (np.arange(groups) + 0.5) * width
    if groups in PUBLISHED and (data / PUBLISHED[groups]).is_file():
        contacts = np.loadtxt(data / PUBLISHED[groups], delimiter=",")
        bands = np.loadtxt(data / PYRAMID, delimiter=",", skiprows=1, usecols=(1, 2)).sum(axis=1)
        years = np.repeat(bands / 5, 5)
        size, origin = np.add.reduceat(years, np.arange(groups) * int(width)), "published"
    else:
        size, origin = 1.2 - (ages / 90) ** 2, "synthetic"
        gap = np.abs(ages[:, None] - ages)
        contacts = (0.2 + np.exp(-((gap / 8) ** 2)) + 0.4 * np.exp(-(((gap - 30) / 6) ** 2))) * size
    return ages, size / size.sum(), contacts / np.abs(np.linalg.eigvals(contacts)).max(), origin


def seir(groups: int, weeks: int, data: Path) -> ep.Problem:
    """Four compartments and three uncertain inputs, with no control."""
    ages, size, contacts, origin = population(groups, data)
    return ep.Problem(
        title=f"{groups} groups, {origin} contacts",
        time={"end": 7 * weeks},
        groups={"age": [f"g{k}" for k in range(groups)]},
        parameters={
            "size": size.tolist(),
            "C": contacts.tolist(),
            "critical": (0.04 * np.exp((ages - 80) / 12)).tolist(),
            "R0": "Uniform(1.8, 2.2)",
            "latency": "Uniform(2.5, 3.5)",
            "duration": "Gamma(shape=200, scale=0.025)",
        },
        compartments={"S": "size - E - I", "E": "size / 1000", "I": "size / 1000", "R": 0},
        flows={
            "infection": "S -> E: R0 / duration * S * (C @ (I / size))",
            "onset": "E -> I: E / latency",
            "recovery": "I -> R: I / duration",
        },
        derived={"ICU": "sum(critical * I)"},
    )


def planning(groups: int = 16, weeks: int = 26, data: Path = DATA) -> ep.Problem:
    """Weekly distancing for each group, with a chance constraint on intensive care."""
    return seir(groups, weeks, data).set(
        {
            "controls.u": {"min": 0, "max": 0.8, "by": "age", "period": 7},
            "flows.infection": "S -> E: R0 / duration * (1 - u) * S * (C @ (I / size))",
            "objective.minimize": "total(sum(size * u^2))",
            "constraints.beds": "P(ICU <= 1.5e-4) >= 0.95",
        }
    )


def regions(weeks: int = 26, data: Path = DATA, count: int = 5) -> ep.Problem:
    """16 ages in regions along a road, which start unevenly, with weekly distancing in each."""
    road = 0.05 * (np.eye(count, k=1) + np.eye(count, k=-1))
    force = "M @ (C @ (I / size))"
    return planning(16, weeks, data).set(
        {
            "title": f"16 ages by {count} regions",
            "groups.region": [f"r{k}" for k in range(count)],
            "parameters.size": (population(16, data)[1] / count).tolist(),
            "parameters.M": (road + np.diag(1 - road.sum(axis=1))).tolist(),
            "parameters.seeded": np.geomspace(2e-3, 2e-4, count).tolist(),
            "compartments.E": "size * seeded",
            "compartments.I": "size * seeded",
            "controls.u.by": ["age", "region"],
            "flows.infection": f"S -> E: R0 / duration * (1 - u) * S * ({force})",
        }
    )


def measure(case: str, groups: int | None, weeks: int, data: Path, seed: int) -> None:
    started = time.perf_counter()
    if case != "simulate":
        given = planning(groups or 16, weeks, data) if case == "plan" else regions(weeks, data)
        result = ep.optimize(given.set({"solver.seed": seed}))
        risk = result.constraints["beds"]["risk"]
        times = result.summary["numerics"]["verifications"]
        detail = f"objective {result.objective:.5g}, risk {risk:.2%}, verifications {times}"
    else:
        result = ep.simulate(seir(groups or 200, weeks, data).set({"solver.seed": seed}))
        detail = f"R0 {result.summary['R0']['value']:.3f}"
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"{case}: {result.problem.title}, {weeks} weeks: {seconds:.1f} s, {peak:.2f} GB")
    parts = ", ".join(f"{name} {value:.1f} s" for name, value in result.summary["seconds"].items())
    print(f"  {result.status}, {detail}; {parts}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES, help="default: all")
    parser.add_argument("--groups", type=int, help="default: 16 to plan, 200 to simulate")
    parser.add_argument("--weeks", type=int, default=26)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of published files")
    options = parser.parse_args()
    if options.case:
        threading.stack_size(THREAD_STACK)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(measure, **vars(options)).result()
        return
    # A process each, so that compiling and peak memory are counted afresh.
    for case in CASES:
        subprocess.run([sys.executable, "-m", "benchmarks.groups", case, *sys.argv[1:]], check=True)


if __name__ == "__main__":
    main()
