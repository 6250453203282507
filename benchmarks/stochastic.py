"""Stochastic SIR paths on one core, beside numba and GillesPy2: python -m benchmarks.stochastic.

Each starts from one case with R0 = 2, and records S, I and R at 21 times. Compiling is not timed.
"""

import time

import numba
import numpy as np

import epiplan as ep
from benchmarks.timing import header, row, using_threads
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, resting_plan

TIMES = np.linspace(0, 40, 21)
CASES = ((100, 100_000), (1_000, 20_000), (10_000, 4_000), (100_000, 400))  # people, paths


@numba.njit
def gillespie(people, paths, times, generator):
    found = np.empty((paths, times.size, 3))
    for path in range(paths):
        s, i, t, k = people - 1, 1, 0.0, 0
        while k < times.size:
            infection = 2.0 / people * s * i
            total = infection + i
            t = t + generator.standard_exponential() / total if i else np.inf
            while k < times.size and times[k] < t:
                found[path, k, 0], found[path, k, 1], found[path, k, 2] = s, i, people - s - i
                k += 1
            if generator.random() * total < infection:
                s, i = s - 1, i + 1
            else:
                i -= 1
    return found


def by_numba(people):
    return lambda paths: gillespie(people, paths, TIMES, np.random.default_rng(0))[:, -1, 2]


def by_epiplan(people, leap):
    problem = ep.Problem(
        time={"end": TIMES[-1], "step": TIMES[1]},
        dynamics={"stochastic": True, "leap": leap},
        parameters={"N": people},
        compartments={"S": "N - 1", "I": 1, "R": 0},
        flows={"infection": "S -> I: 2 / N * S * I", "recovery": "I -> R: I"},
    )
    model, generator = build_model(problem), np.random.default_rng(0)
    pilots = model.inputs.sample(8, generator)
    simulator = Simulator(model, list(model.outputs.values()), resting_plan(model), pilots)
    return lambda paths: np.hstack([x[-1, 2] for x in simulator.fresh(paths, generator)])


def by_gillespy(people):
    """Its compiled solver, or None if that is not installed."""
    try:
        import gillespy2 as g
    except ImportError:
        return None
    model = g.Model()
    model.add_species([g.Species(x, n) for x, n in zip("SIR", (people - 1, 1, 0), strict=True)])
    model.add_parameter([g.Parameter("b", 2 / people), g.Parameter("c", 1)])
    infection = g.Reaction("infection", {"S": 1, "I": 1}, {"I": 2}, rate="b")
    model.add_reaction([infection, g.Reaction("recovery", {"I": 1}, {"R": 1}, rate="c")])
    model.timespan(TIMES)
    solver = g.SSACSolver(model=model)
    return lambda paths: np.array(
        [x["R"][-1] for x in solver.run(number_of_trajectories=paths, seed=1)]
    )


def timed(simulate, paths):
    """Microseconds for a path, and the mean final size."""
    if simulate is None:
        return "not installed"
    simulate(8)
    started = time.perf_counter()
    sizes = simulate(paths)
    return f"{1e6 * (time.perf_counter() - started) / paths:,.1f} ({sizes.mean():,.1f})"


def main():
    print("Microseconds for one path, and in brackets the mean final size.\n")
    header("People", "Paths", "epiplan", "epiplan, no leaps", "numba", "GillesPy2")
    for people, paths in CASES:
        with using_threads(1):
            ours = [timed(by_epiplan(people, leap), paths) for leap in (0.02, 0)]
        others = timed(by_numba(people), paths), timed(by_gillespy(people), max(paths // 10, 8))
        row(f"{people:,}", f"{paths:,}", *ours, *others)


if __name__ == "__main__":
    main()
