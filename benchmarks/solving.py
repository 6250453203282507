"""Build plus solve: from a problem already read to its optimal plan, compiling included."""

import tempfile
import tracemalloc

import numpy as np

import epiplan as ep
from benchmarks import groups, peers
from benchmarks.timing import header, in_new_process, row, timed, using_threads
from epiplan.engine import forget_kernels, in_parallel, thread_count
from epiplan.planning.newton.formulate import formulate
from epiplan.planning.newton.stages import solve


def vaccination(points=3):
    return ep.example("covid-vaccination").set({"solver.points": points})


def solved(problem, start=None):
    if start is None:
        forget_kernels()
    found = solve(formulate(problem), start)
    if not found.converged:
        raise RuntimeError(f"{problem.title}: {found.solution.message}")
    return found


def load_libraries():
    """So that no measurement pays for an import."""
    for method in ("condensed", "collocation"):
        solved(
            ep.example("covid-testing").set(
                {"solver.points": 1, "solver.method": method, "time.end": 9}
            )
        )


def _compare(contenders):
    header("Approach", "Seconds", "Times epiplan's", "Optimum")
    own = None
    for name, (function, repeats) in contenders.items():
        try:
            seconds, cost = timed(function, repeats)
        except RuntimeError as failure:
            row(name, failure, "", "")
            continue
        own = own or (seconds, cost)
        if abs(cost / own[1] - 1) > 2e-3:
            raise RuntimeError(f"{name} reached {cost}, not {own[1]}")
        row(name, seconds, f"{seconds / own[0]:.1f}", f"{cost:.6g}")


def against_peers():
    problem = vaccination()

    def on_one_thread():
        with using_threads(1):
            return solved(problem).solution.cost

    contenders = {"epiplan": (lambda: solved(problem).solution.cost, 9)}
    contenders["epiplan, one thread"] = on_one_thread, 9
    for history in (10, 30):
        name = f"CasADi single shooting, L-BFGS with history {history}"
        contenders[name] = (lambda history=history: peers.single_shooting(3, history), 1)
    for name, order in (("QAMD", 6), ("METIS", 5)):
        name = f"CasADi Hermite-Simpson, {name} ordering"
        contenders[name] = (lambda order=order: peers.hermite_simpson(3, order), 1)
    _compare(contenders)


def against_do_mpc():
    """Eight equally likely scenarios over eight weeks, each under a cap."""
    nodes, cap, weeks = peers.cubature(2)[0], 0.002, 8
    names = ("theta", "kappa_s", "kappa_a")
    changes = {
        name: {"values": np.unique(v).tolist()} for name, v in zip(names, nodes, strict=True)
    }
    # A risk below one in eight lets no scenario break the cap.
    worst = {"require": f"P(Ia <= {cap}) >= 0.99", "method": "auto"}
    problem = ep.example("covid-vaccination").set(
        changes
        | {"time.end": 7 * weeks, "objective.minimize": "mean(cost)", "constraints": {"cap": worst}}
    )
    _compare(
        {
            "epiplan": (lambda: solved(problem).solution.cost, 3),
            "do-mpc": (lambda: peers.do_mpc_scenarios(nodes, cap, weeks), 1),
        }
    )


def warm_start():
    header("Change", "First solve, seconds", "Warm, seconds", "Ratio")
    for problem, name, value in (
        (vaccination(), "max_variance", 1.1e-4),
        (vaccination(), "A", 0.012),
        (ep.example("covid-testing"), "limit", 0.0058),
    ):
        cold, first = timed(lambda problem=problem: solved(problem), 7)
        changed = problem.set({name: value})
        warm, second = timed(lambda p=changed, s=first: solved(p, s.solution), 7)
        if abs(second.solution.cost / solved(changed).solution.cost - 1) > 1e-4:
            raise RuntimeError("the warm start reached another optimum")
        row(f"{name} = {value}", cold, warm, cold / warm)


def growth():
    header("Problem", "Nodes", "Control values", "Seconds", "Iterations", "Arrays, MB")
    cases = [("covid-vaccination", vaccination(points)) for points in (3, 4, 5, 7, 10, 14)]
    cases += [
        (f"covid-vaccination, step {h}", vaccination().set({"time.step": h}))
        for h in (0.5, 0.25, 0.125)
    ]
    bound = {"constraints.beds.method": "gaussian", "solver.points": 2}
    cases += [(f"SEIR, {n} age groups", groups.planning(n).set(bound)) for n in (2, 4, 8, 16)]
    for name, problem in cases:
        seconds, found = timed(lambda problem=problem: solved(problem))
        tracemalloc.start()
        solved(problem, found.solution)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        program = found.program
        row(
            name,
            program.rule.size,
            program.variables.count,
            seconds,
            found.formulation.solver.iterations,
            round(peak),
        )


def threads():
    """Runs alternate, since a shared machine's speed drifts. The last row is the machine's own."""
    nine, ages = ep.example("sidarthe-nine"), groups.planning().set({"solver.samples": 500_000})
    plan, matrix = ep.optimize(groups.planning()), np.ones((200, 200))

    def products():
        in_parallel(
            lambda _: None, lambda *_: [matrix @ matrix for _ in range(100)], 20, thread_count()
        )

    jobs = {
        "Build plus solve of sidarthe-nine": lambda: solved(nine),
        "The same, with kernels kept": lambda: solve(formulate(nine)),
        "`simulate`: 16 ages, 500,000 epidemics": lambda: ep.simulate(ages, plan),
        "Matrix products that share nothing": products,
    }

    def seconds(job, count):
        with using_threads(count):
            return timed(job)[0]

    runs = [[[seconds(job, count) for count in (1, 2)] for job in jobs.values()] for _ in range(5)]
    header("Job", "One thread, seconds", "Two threads", "Ratio", "Its range")
    for name, (one, two) in zip(jobs, np.transpose(runs, (1, 2, 0)), strict=True):
        ratios = one / two
        row(name, *map(np.median, (one, two, ratios)), f"{ratios.min():.3g} to {ratios.max():.3g}")


def transcriptions():
    header("Problem", "Condensed, seconds", "Collocation, seconds", "auto picks")
    cases = {
        f"seir-supply, {round(20 / h)} steps": ep.example("seir-supply").set({"time.step": h})
        for h in (0.2, 0.05, 0.02, 0.01)
    }
    cases |= {
        "flatten-the-curve": ep.example("flatten-the-curve"),
        "covid-vaccination, 8 nodes": vaccination(2),
    }
    for name, problem in cases.items():
        seconds = [
            timed(lambda p=problem, m=method: solved(p.set({"solver.method": m})))[0]
            for method in ("condensed", "collocation")
        ]
        row(name, *seconds, formulate(problem).solver.transcription.name)


def commands():
    header("Whole command", "Seconds", "Peak memory, MB")
    lines = [["--help"], ["optimize", "covid-testing", "--no-report"]]
    lines += [["optimize", name] for name in ("covid-testing", "seir-supply", "sidarthe-nine")]
    for name, cap in (("covid-testing", "Ia) <= 0.006"), ("sidarthe", "T) <= 0.15")):
        lines.append(["optimize", name, "--set", f"constraints.cap=P(peak({cap}) >= 0.95"])
    for line in lines:
        with tempfile.TemporaryDirectory() as folder:
            output = ["-o", f"{folder}/result"] if len(line) > 1 else []
            runs = [in_new_process("-m", "epiplan", *line, *output) for _ in range(3)]
        seconds, peak = np.median(runs, axis=0)
        row(f"`epiplan {' '.join(line)}`", float(seconds), round(peak))
