"""The time to fit four parameters of an SEIR model to simulated daily cases.

python -m benchmarks.fitting [--days 100] [--repeats 3]
"""

from __future__ import annotations

import argparse
import time

import numpy as np

import epiplan as ep
from benchmarks.coverage import outbreak
from epiplan.engine import forget_kernels

TRUTH = {"beta": 0.5, "sigma": 0.25, "gamma": 0.15, "seeded": 10.0, "cases.dispersion": 20.0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| Seed | Effective draws | R-hat | Seconds, with compiling | CPU seconds |")
    print("|---|---|---|---|---|")
    for seed in range(options.repeats):
        problem = outbreak(TRUTH, options.days, np.random.default_rng(seed))
        forget_kernels()
        wall, cpu = time.perf_counter(), time.process_time()
        sampler = ep.fit(problem).summary["sampler"]
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"| {seed} | {sampler['ess']:,.0f} | {sampler['rhat']:.3f} | {wall:.1f} | {cpu:.1f} |"
        )


if __name__ == "__main__":
    main()
