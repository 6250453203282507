"""Do searches finish, and do their plans keep the stated risk? Prints Markdown."""

import argparse
import os
import re
import shutil
from itertools import product
from pathlib import Path

import tomli_w

from benchmarks.risk_study.case import KINDS
from benchmarks.risk_study.generator import generate
from benchmarks.risk_study.processes import run_trials
from benchmarks.risk_study.rows import append_log, read_log
from benchmarks.risk_study.summary import summarise

PROBLEMS = 300
METHODS = ("auto", "fourth-moment", "edgeworth", "cantelli", "gaussian")


def seed_list(text):
    seeds = []
    for part in text.split(","):
        match = re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip())
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1)
        if not span:
            raise argparse.ArgumentTypeError(f"cannot read {part!r}; write seeds like 0-29,40,52")
        seeds += span
    return seeds


def _parser():
    parser = argparse.ArgumentParser("python -m benchmarks.risk_study", description=__doc__)
    add = parser.add_argument
    add("--seeds", type=seed_list, nargs="+", help=f"like 0-29,40,52 (0-{PROBLEMS - 1})")
    add("--kinds", nargs="+", choices=KINDS, help="of problem, each for every seed (fixed)")
    add("--methods", nargs="+", choices=METHODS, help="of the chance limits (auto)")
    add("--workers", type=int, metavar="N", help="problems at once, each on one thread")
    add("--timeout", type=float, default=300, metavar="SECONDS", help="for each problem (300)")
    add("--log", type=Path, metavar="FILE", help="JSON lines; problems already there are not rerun")
    add("--summary", action="store_true", help="summarise the log, and run nothing")
    add("--write", nargs=2, metavar=("SEED", "FILE"), help="write one problem as TOML, and stop")
    return parser


def main(arguments=None):
    parser = _parser()
    options = parser.parse_args(arguments)
    seeds = options.seeds and dict.fromkeys(seed for part in options.seeds for seed in part)
    rows = read_log(options.log) if options.log else {}
    if options.summary:
        if not rows:
            parser.error("--summary needs --log FILE, with rows in it")
        keys = product(
            seeds or sorted({row.seed for row in rows.values()}),
            options.kinds or KINDS,
            options.methods or METHODS,
        )
        return summarise([rows[key] for key in keys if key in rows])
    if not shutil.which("cc"):
        parser.error("the study's simulator needs a C compiler; install one as `cc`")
    methods = dict.fromkeys(options.methods or ["auto"])
    kinds = dict.fromkeys(options.kinds or ["fixed"])
    if options.write:
        seed, path = options.write
        if not seed.isdecimal():
            parser.error("--write takes a seed, then a file, as in --write 17 problem.toml")
        sections = generate(int(seed), next(iter(kinds))).sections(next(iter(methods)))
        return Path(path).write_text(tomli_w.dumps(sections), encoding="utf-8")
    if options.workers is not None:
        if options.workers < 1:
            parser.error("--workers must be 1 or more")
        os.environ["EPIPLAN_THREADS"] = "1"
    wanted = list(product(seeds or range(PROBLEMS), kinds, methods))
    missing = (key for key in wanted if key not in rows)
    jobs = ((generate(seed, kind), method) for seed, kind, method in missing)
    for row in run_trials(jobs, options.workers or 1, options.timeout):
        rows[row.key] = row
        if options.log:
            append_log(options.log, row)
        print(row, flush=True)
    return summarise([rows[key] for key in wanted])


if __name__ == "__main__":
    main()
