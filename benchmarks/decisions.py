"""Decisions, levels and `worth`: whole commands, against the known answers."""

import json
import tempfile
from pathlib import Path

from benchmarks.timing import header, in_new_process, row

PROBLEMS = Path(__file__).parent / "problems"
# The command, the problem, the summary's key, and its value by other means.
CASES = (
    ("optimize", "lockdown-window", ("decisions", "start"), 86.44),
    ("optimize", "closure-weeks", ("objective",), 4),
    ("optimize", str(PROBLEMS / "free-end.toml"), ("decisions", "T"), 4 / (0.1**2 + 1 / 20) ** 0.5),
    ("worth", str(PROBLEMS / "act-or-not.toml"), ("worth", "all", "saving"), 0.479811),
)


def commands():
    header("Problem", "Quantity", "Found", "Known", "Seconds")
    for command, problem, keys, known in CASES:
        with tempfile.TemporaryDirectory() as folder:
            seconds, _ = in_new_process("-m", "epiplan", command, problem, "-o", folder)
            found = json.loads(Path(folder, "summary.json").read_text())
        for key in keys:
            found = found[key]
        row(Path(problem).stem, ".".join(keys), f"{found:.5g}", f"{known:.5g}", f"{seconds:.1f}")
