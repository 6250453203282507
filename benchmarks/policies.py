"""Policies: the whole command, and closed-loop epidemics a second against a hand-written loop.

`python -m benchmarks.policies` replays optimised tables with numpy.
"""

import json
import tempfile
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

import epiplan as ep
from benchmarks.timing import header, in_new_process, row, timed, using_threads
from epiplan.engine import Mesh
from epiplan.policies.assembly import model_with_policy
from epiplan.simulation.closed_loop import ClosedLoop
from epiplan.simulation.integrators import chunk_slices
from epiplan.simulation.simulator import resting_plan

FORMS = {
    "sees": '["admitted"]',
    "table": '{signal="admitted"}',
    "tiers": '{signal="admitted", levels=[0, 0.25, 0.5, 0.75], hold=14}',
}
RULE = (
    "0.3 * log(1 + admitted) - 0.25 * log(1 + previous(admitted)) "
    "+ 0.6 * previous(distancing) - 0.1"
)
EPIDEMICS = 2**17


def commands():
    header("Form", "Cost", "Risk (95% interval)", "Fixed plan", "Perfect information", "Seconds")
    for form, value in FORMS.items():
        summary, _, seconds = optimised(f"policy.distancing.{form}={value}")
        limit, others = summary["constraints"]["capacity"], summary["alternatives"]
        risk = "{:.2%} ({:.2%} to {:.2%})".format(limit["risk"], *limit["risk_interval"])
        costs = (others[name]["objective"] for name in ("fixed plan", "perfect information"))
        stages = ", ".join(f"{name} {x:.1f}" for name, x in summary["seconds"].items())
        row(form, summary["objective"], risk, *costs, f"{seconds:.1f} ({stages})")


def optimised(*settings):
    """The summary, the rule as solved.toml has it, and the seconds of the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "epiplan", "optimize", "hospital-alerts", "-o", folder]
        seconds, _ = in_new_process(*command, *(x for text in settings for x in ("--set", text)))
        summary = json.loads(Path(folder, "summary.json").read_text())
        solved = tomllib.loads(Path(folder, "solved.toml").read_text())
    return summary, solved["policy"]["distancing"], seconds


def cards(seeds=(11, 12)):
    """Tables from seeds that chose none of the search's settings, each replayed with numpy."""
    header("Seed", "Cost", "Risk", "Replayed cost", "Replayed risk (95% margin)", "Seconds")
    for seed in seeds:
        settings = f"policy.distancing.table={FORMS['table']}", f"solver.seed={seed}"
        summary, rule, seconds = optimised(*settings)
        costs, peaks = replayed_card(rule["table"], 40_000, np.random.default_rng(seed))
        risk, stated = np.mean(peaks > 1000), summary["constraints"]["capacity"]["risk"]
        margin = 1.96 * np.sqrt(risk * (1 - risk) / peaks.size)
        replay = costs.mean(), f"{risk:.2%} ({margin:.2%})"
        row(str(seed), summary["objective"], f"{stated:.2%}", *replay, seconds)


def replayed_card(card, count, generator):
    """Each epidemic's cost and peak in hospital-alerts under a table, with no code of epiplan's."""
    r0, effect = generator.uniform(1.6, 2.6, count), generator.uniform(0.7, 1, count)
    severity = generator.lognormal(np.log(0.02), 0.25, count)
    seed = generator.lognormal(np.log(200), 0.7, count)
    x = np.array([1e6 - 2 * seed, seed, seed, *np.zeros((3, count))])
    level, costs, peaks, reports = np.full(count, card["start"]), 0, 0, []

    def rate(x):
        s, e, i, w, h, _ = x
        infection, worsening = r0 / 5 * (1 - effect * level) * s * i / 1e6, severity * i / 5
        changes = [-infection, infection - e / 3, e / 3 - i / 5, worsening - w / 4, w / 4 - h / 9]
        return np.array([*changes, w / 4])

    for _ in range(26):
        if len(reports) >= 2:
            trend = (reports[-1] + 1) / (reports[-2] + 1)
            band = np.searchsorted(card["bands"], reports[-1], side="right")
            column = np.searchsorted(card["trends"], trend, side="right")
            level = np.clip(level + np.array(card["steps"])[band, column], 0, 0.8)
        costs, admitted = costs + 7 * level**2, x[5]
        for _ in range(7):  # Runge-Kutta 4, a day at a time
            k1 = rate(x)
            k2 = rate(x + k1 / 2)
            k3 = rate(x + k2 / 2)
            x = x + (k1 + 2 * k2 + 2 * k3 + rate(x + k3)) / 6
            peaks = np.maximum(peaks, x[4])
        reports.append(generator.negative_binomial(20, 20 / (20 + x[5] - admitted)))
    return costs, peaks


def hand_written():
    """hospital-alerts under RULE, by Runge-Kutta 4, with the peak read at every step."""
    import numba

    @numba.njit(fastmath=True, inline="always")
    def rate(x, beta, severity):
        s, e, i, w, h, _ = x
        infection, onset, leaving, admission = beta * s * i, e / 3, i / 5, w / 4
        worsening = severity * leaving
        return (
            -infection,
            infection - onset,
            onset - leaving,
            worsening - admission,
            admission - h / 9,
            admission,
        )

    @numba.njit(fastmath=True, inline="always")
    def add(x, h, k):
        return (
            x[0] + h * k[0],
            x[1] + h * k[1],
            x[2] + h * k[2],
            x[3] + h * k[3],
            x[4] + h * k[4],
            x[5] + h * k[5],
        )

    @numba.njit(fastmath=True)
    def simulate(inputs, steps, generator):
        costs, peaks, h = np.zeros(inputs.shape[1]), np.zeros(inputs.shape[1]), 7 / steps
        for n in range(inputs.shape[1]):
            r0, severity, effect, seed = inputs[0, n], inputs[1, n], inputs[2, n], inputs[3, n]
            x, u, last, before, peak = (
                (1e6 - 2 * seed, seed, seed, 0.0, 0.0, 0.0),
                0.0,
                0.0,
                0.0,
                0.0,
            )
            for _ in range(26):
                u = min(max(0.3 * last - 0.25 * before + 0.6 * u - 0.1, 0.0), 0.8)
                beta, admitted = r0 / 5 * (1 - effect * u) / 1e6, x[5]
                for _ in range(steps):
                    k1 = rate(x, beta, severity)
                    k2 = rate(add(x, h / 2, k1), beta, severity)
                    k3 = rate(add(x, h / 2, k2), beta, severity)
                    k4 = rate(add(x, h, k3), beta, severity)
                    x = add(add(add(add(x, h / 6, k1), h / 3, k2), h / 3, k3), h / 6, k4)
                    peak = max(peak, x[4])
                report = generator.poisson((x[5] - admitted) * generator.gamma(20.0, 0.05))
                before, last = last, np.log(1.0 + report)
                costs[n] += 7 * u * u
            peaks[n] = peak
        return costs, peaks

    return simulate


def against_numba():
    """Both take the same steps, and both draw their noise."""
    problem = ep.example("hospital-alerts").set({"policy.distancing.rule": RULE})
    model = model_with_policy(problem)
    model = replace(model, grid=model.grid[::7])
    outputs = [model.statistics[0].argument, model.peaks[0].symbol]
    loop, peer = ClosedLoop(model, outputs, resting_plan(model)), hand_written()
    samples = model.inputs.sample(EPIDEMICS, np.random.default_rng(0))

    def report(name, steps, simulate, base=None):
        simulate()
        seconds, (costs, peaks) = timed(simulate, 3)
        ratio = (base or seconds) / seconds
        row(
            name,
            steps,
            f"{EPIDEMICS / seconds:,.0f}",
            ratio,
            costs.mean(),
            f"{np.mean(peaks > 1000):.2%}",
        )
        return seconds

    header("Simulator", "Steps a week", "Epidemics a second", "Ratio", "Cost", "Risk")
    for steps in (7, 14):
        # A peak is read between its readings too, so two a week do what the loop's every step does.
        mesh = Mesh.over(loop.system, model.grid, parts=2)
        mesh = mesh.stepping(np.resize([steps // 2, steps - steps // 2], mesh.segments))

        parts = chunk_slices(loop.system, mesh, EPIDEMICS)
        batches = [np.ascontiguousarray(samples[:, part]) for part in parts]

        def ours(mesh=mesh, batches=batches):
            return np.hstack([loop.outputs(mesh, batch)[-1] for batch in batches])

        base = report(
            "numba, 1 thread", steps, lambda k=steps: peer(samples, k, np.random.default_rng(1))
        )
        for threads in (1, 2):
            with using_threads(threads):
                report(f"epiplan, {threads} thread{'s' * (threads > 1)}", steps, ours, base)


if __name__ == "__main__":
    cards()
