"""What a user waits for: a solve and a whole command against JAX, and a plan made again."""

import compileall
import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import epiplan as ep
from benchmarks.solving import solved, vaccination
from benchmarks.timing import header, in_new_process, row, timed
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.newton.stages import solve

HERE = Path(__file__).parent
ROUNDS = 5


def against_jax():
    """covid-vaccination on 27 nodes. Runs alternate, since a shared machine's speed drifts."""
    import jax

    from benchmarks import jax_peer

    problem, compiled = vaccination(), jax_peer.build()
    ours, theirs = solved(problem).solution.cost, jax_peer.solve(compiled)
    if abs(theirs / ours - 1) > 1e-4:
        raise RuntimeError(f"JAX reached {theirs}, not {ours}")

    def seconds(function):
        return timed(function)[0]

    def jax_cold():
        jax.clear_caches()
        return seconds(lambda: jax_peer.solve(jax_peer.build()))

    def jax_compiled():
        jax_peer.solve(compiled)
        return seconds(lambda: jax_peer.solve(compiled))

    # As installing does. JAX's own modules are already so.
    compileall.compile_dir(Path(ep.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        line = ["-m", "epiplan", "optimize", "covid-vaccination", "--set", "solver.points=3"]

        def cached(measure):
            with mock.patch.dict(os.environ, EPIPLAN_CACHE=folder):
                return measure()

        def command():
            return in_new_process(*line, "-o", f"{folder}/result")[0]

        def cold():
            return seconds(lambda: solved(problem))

        cached(command)
        # JAX's, then ours in each of the rows that are compared with it.
        groups = [
            (jax_cold, {"Build plus solve": cold, "The same, cached": lambda: cached(cold)}),
            (jax_compiled, {"Both compiled": lambda: seconds(lambda: solve(formulate(problem)))}),
            (
                lambda: in_new_process(HERE / "jax_peer.py")[0],
                {"Whole process": command, "The same, cached": lambda: cached(command)},
            ),
        ]
        header("", "epiplan, seconds", "JAX, seconds", "Ratio", "Its range")
        for peer, own in groups:
            peers, *runs = np.array([[f() for f in (peer, *own.values())] for _ in range(ROUNDS)]).T
            for name, times in zip(own, runs, strict=True):
                ratios = peers / times
                medians = (np.median(values) for values in (times, peers, ratios))
                row(name, *medians, f"{ratios.min():.3g} to {ratios.max():.3g}")


def replanning():
    """Seconds from the call to the first draft, to the verified plan, and to all the rest."""
    problem = ep.load(HERE / "problems" / "hospital.toml")
    first = ep.optimize(problem)

    def once(changed):
        started, drafts = time.perf_counter(), []
        result = ep.optimize(
            changed, start=first, on_draft=lambda _: drafts.append(time.perf_counter())
        )
        if result.status != "optimal":
            raise RuntimeError(f"the plan is {result.status}")
        times = [drafts[0], time.perf_counter()]
        for name in ("trajectories", "summary"):
            getattr(result, name)
            times.append(time.perf_counter())
        return np.array(times) - started

    header("Change", "First draft", "Verified", "With bands", "With every analysis")
    for name, value in (("beds", 1100), ("beds", 900), ("R0", "Uniform(1.6, 2.7)")):
        runs = [once(problem.set({name: value})) for _ in range(ROUNDS)]
        row(f"{name} = {value}", *np.median(runs, axis=0))
