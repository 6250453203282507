"""Rules against hand-written JAX: python -m benchmarks rules

Runs alternate, since a shared machine's speed drifts, and each starts with nothing compiled.
"""

import compileall
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import epiplan as ep
from benchmarks.policies import FORMS
from benchmarks.solving import solved, vaccination
from benchmarks.timing import header, in_new_process, row, timed, using_threads
from epiplan.engine import forget_kernels
from epiplan.planning.budget import Stop
from epiplan.planning.incumbent import best_of
from epiplan.planning.optimise import optimise
from epiplan.planning.searcher import Request
from epiplan.planning.space import Space

ROUNDS = 5
CHANGES = (
    {"beds": 1100},
    {"beds": 900},
    {"R0": "Uniform(1.6, 2.7)"},
    {"severity": "LogNormal(median=0.022, sigma=0.25)"},
    {"signals.admitted.delay": 7},
)
COMMANDS = {
    "safe-distancing": ["safe-distancing"],
    "hospital-alerts as a table": [
        *("hospital-alerts", "--set"),
        f"policy.distancing.table={FORMS['table']}",
    ],
    "hospital-scenarios": ["hospital-scenarios"],
}


def command(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        return in_new_process("-m", "epiplan", "optimize", *arguments, "-o", folder)[0]


def against_jax():
    import jax

    from benchmarks import jax_peer, jax_rule_peer

    problem = ep.example("hospital-alerts")
    first, (cost, risk) = ep.optimize(problem), jax_rule_peer.solve()
    print(
        f"epiplan costs {first.objective:.4g} at a verified risk of "
        f"{first.constraints['capacity']['risk']:.2%}, and JAX {cost:.4g} at {risk:.2%}.\n"
    )
    # As installing does. JAX's own modules are already so.
    compileall.compile_dir(Path(ep.__file__).parent, quiet=1)

    def cold(function):
        jax.clear_caches()
        forget_kernels()
        return timed(function)[0]

    def searching(threads):
        with using_threads(threads):
            return cold(lambda: best_of(Space.of(problem), Request(problem.solver, Stop())))

    def verified():
        return cold(lambda: optimise(problem, Request(problem.solver, Stop())))

    def again(change):
        """As a slider does it: in the process that found the first rule."""
        ep.optimize(problem, start=first)
        return timed(partial(ep.optimize, problem.set(change), start=first))[0]

    pairs = {}
    for change in CHANGES[:ROUNDS]:
        peer, script = cold(jax_rule_peer.solve), in_new_process(jax_rule_peer.__file__)[0]
        found = {
            "A verified rule, against JAX": (verified(), peer),
            "A rule made again after one change, against the same": (again(change), peer),
            "The whole command, against the JAX script": (command("hospital-alerts"), script),
            "The search on two threads, against one": (searching(2), searching(1)),
            "covid-vaccination, build plus solve, against JAX": (
                cold(lambda: solved(vaccination())),
                cold(lambda: jax_peer.solve(jax_peer.build())),
            ),
        }
        for name, pair in found.items():
            pairs.setdefault(name, []).append(pair)
    header("", "Seconds", "The other's", "Ratio", "Its range")
    for name, seconds in pairs.items():
        ratios = [theirs / ours for ours, theirs in seconds]
        spread = f"{min(ratios):.2g} to {max(ratios):.2g}"
        row(name, *np.median(seconds, axis=0).tolist(), float(np.median(ratios)), spread)
    print()
    header("`epiplan optimize`", "Seconds", "Their range")
    for name, arguments in COMMANDS.items():
        seconds = [command(*arguments) for _ in range(3)]
        row(name, float(np.median(seconds)), f"{min(seconds):.3g} to {max(seconds):.3g}")
