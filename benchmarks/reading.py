"""Reading a long surveillance table: time and memory against its rows."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import header, in_new_process, row

DAYS = 1000
READ = """
import sys
from epiplan.tables import read_series
assert read_series(sys.argv[1], time="date", column="cases", where={"region": "r7"}).values.size
"""


def long_tables():
    header("Rows", "File, MB", "Seconds, with start-up", "Peak memory, MB")
    dates, generator = np.datetime64("2020-01-01") + np.arange(DAYS), np.random.default_rng(0)
    for regions in (10, 1000, 3000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "simulated.csv")
            with path.open("w") as file:
                file.write("date,region,cases,deaths\n")
                for date in dates.astype(str):
                    counts = enumerate(generator.poisson([300, 4], (regions, 2)).tolist())
                    file.writelines(f"{date},r{k},{a},{b}\n" for k, (a, b) in counts)
            seconds, peak = in_new_process("-c", READ, path)
            row(f"{regions * DAYS:,}", path.stat().st_size / 1e6, seconds, round(peak))
