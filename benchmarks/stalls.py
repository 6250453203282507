"""Long horizons, wide inputs and many groups: the whole `epiplan optimize` command, timed."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import header, row

PROBLEMS = Path(__file__).with_name("problems")
# The first two are from SLSQP on a smoothed quantile of 1,024 Sobol samples, and the third from
# an augmented Lagrangian with L-BFGS-B on 6 Gauss nodes.
BEST_KNOWN = {"dengue": 62.31, "seasonal": 89.54, "districts": 2.75}
# Ten times the longest that any of them should take.
TIMEOUT = 300


def optimized(path):
    """The command's seconds and its summary."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result")
        command = [sys.executable, "-m", "epiplan", "optimize", path, "-o", output]
        started = time.perf_counter()
        try:
            run = subprocess.run(command, capture_output=True, timeout=TIMEOUT)
        except subprocess.TimeoutExpired:
            return time.perf_counter() - started, {"status": "timed out"}
        seconds, summary = time.perf_counter() - started, output / "summary.json"
        if not summary.exists():
            return seconds, {"status": f"failed with exit code {run.returncode}"}
        return seconds, json.loads(summary.read_text(encoding="utf-8"))


def hard_problems():
    header("Problem", "Seconds", "Status", "Cost", "Best known", "Above it", "Risk")
    for name, best in BEST_KNOWN.items():
        seconds, summary = optimized(PROBLEMS / f"{name}.toml")
        cost = summary.get("objective")
        shown, above = ("", "") if cost is None else (f"{cost:.4g}", f"{cost / best - 1:+.1%}")
        risks = [
            f"{limit['risk']:.1%} of {limit['allowed_risk']:.0%}"
            for limit in summary.get("constraints", {}).values()
            if limit.get("risk") is not None
        ]
        row(name, seconds, summary["status"], shown, str(best), above, ", ".join(risks))
