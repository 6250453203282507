"""Speed, as ratios within one run: python -m benchmarks [SECTION ...]. Prints Markdown.

Run it on an idle machine. The longer studies have their own commands: benchmarks.risk_study,
benchmarks.policy_study, benchmarks.scenarios, benchmarks.coverage, benchmarks.fitting and
benchmarks.groups.
"""

import argparse
import os
import platform

import llvmlite.binding as llvm

from benchmarks import (
    decisions,
    ensembles,
    filtering,
    policies,
    reading,
    rules,
    scenarios,
    solving,
    stalls,
    waiting,
)
from epiplan.engine import sole_use_of_cores, thread_count

SECTIONS = {
    "jax": waiting.against_jax,
    "rules": rules.against_jax,
    "replan": waiting.replanning,
    "peers": solving.against_peers,
    "scenarios": solving.against_do_mpc,
    "warm": solving.warm_start,
    "growth": solving.growth,
    "threads": solving.threads,
    "transcriptions": solving.transcriptions,
    "ensembles": ensembles.against_solve_ivp,
    "memory": ensembles.verification_memory,
    "tables": reading.long_tables,
    "commands": solving.commands,
    "policies": policies.commands,
    "four-hospitals": scenarios.four_hospitals,
    "many-scenarios": scenarios.growth,
    "closed-loop": policies.against_numba,
    "filter": filtering.against_numba,
    "decisions": decisions.commands,
    "stalls": stalls.hard_problems,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    print(
        f"{llvm.get_host_cpu_name()}, {thread_count()} threads, Python {platform.python_version()}"
    )
    os.environ["EPIPLAN_CACHE"] = "off"  # figures are cold unless they say otherwise
    with sole_use_of_cores():
        solving.load_libraries()
        for name in chosen:
            print(f"\n## {name}\n", flush=True)
            SECTIONS[name]()


if __name__ == "__main__":
    main()
