"""Rules for several scenarios: their risk, their cost, and the time that they take.

`python -m benchmarks.scenarios [COUNT [FIRST]]` is the study of worlds that were not planned for.
Its problems come from the risk study's generator, and its rules are replayed from their text in
that study's simulator. The other two functions are sections of `python -m benchmarks`.
"""

import itertools
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import epiplan as ep
from benchmarks.risk_study.case import Kind
from benchmarks.risk_study.families import FAMILIES
from benchmarks.risk_study.generator import generate
from benchmarks.risk_study.inputs import sample
from benchmarks.risk_study.simulator import simulate
from benchmarks.timing import header, in_new_process, row
from epiplan.analysis.stress import standard_stresses
from epiplan.planning.budget import Stop
from epiplan.planning.incumbent import best_of
from epiplan.planning.searcher import Request
from epiplan.planning.space import Space
from epiplan.policies.acting import Policy

EPIDEMICS, STEP = 20_000, 0.5
HOSPITALS = {
    "base": {},
    "late": {"late": 1},
    "undercounted": {"counted": 0.8},
    "variant": {"advantage": 0.3},
    "distancing loses 30% of its effect by the end": {"fatigue": 0.3},
    "stays are a quarter longer": {"stay": 11.25},
    "behaviour follows with a time constant of 7 days": {"lag": 7},
}


def hospital(act, late=0, counted=1.0, advantage=0.0, fatigue=0.0, stay=9.0, lag=0.0):
    """Return a rule's mean cost and its risk in a plain numpy copy of hospital-scenarios."""
    rng = np.random.default_rng(7)
    r0, effect = rng.uniform(1.6, 2.6, EPIDEMICS), rng.uniform(0.7, 1, EPIDEMICS)
    severity, seed = (rng.lognormal(np.log(x), s, EPIDEMICS) for x, s in ((0.02, 0.25), (200, 0.7)))

    def rate(x, level, beta):
        s, e, i, w, h, _, felt = x
        new = beta * (1 - strength * (felt if lag else level)) * s * i / 1e6
        moves = -new, new - e / 3, e / 3 - i / 5, severity * i / 5 - w / 4, w / 4 - h / stay
        return np.array([*moves, w / 4, (level - felt) / (lag or np.inf)])

    x = np.zeros((7, EPIDEMICS))
    x[:3] = 1e6 - 2 * seed, seed, seed
    reports, cost, peak = [], 0.0, np.zeros(EPIDEMICS)
    for day in range(0, 182, 7):
        known = np.reshape(reports[: max(len(reports) - late, 0)], (-1, EPIDEMICS)).T
        level = act(day, known, late) + np.zeros(EPIDEMICS)
        cost += 7 * np.mean(level**2)
        for t in day + np.arange(0, 7, STEP):
            beta = r0 / 5 * (1 + advantage * (t >= 70))
            strength = effect * (1 - fatigue * (t + STEP / 2) / 182)
            a = rate(x, level, beta)
            b = rate(x + STEP / 2 * a, level, beta)
            c = rate(x + STEP / 2 * b, level, beta)
            x += STEP / 6 * (a + 2 * (b + c) + rate(x + STEP * c, level, beta))
            peak = np.maximum(peak, x[4])
        reports.append(rng.negative_binomial(20, 20 / (20 + counted * x[5])))
        x[5] = 0
    return cost, np.mean(peak > 1000)


def replayed_hospital(result):
    def act(day, reports, late):
        return policies[late].act(day, {"admitted": reports})["distancing"]

    policies = [Policy(result.solved.set({"signals.admitted.delay": x})) for x in (0, 7)]
    header("World", "Verified risk", "Replayed risk", "Verified cost", "Replayed cost")
    for name, changes in HOSPITALS.items():
        (cost, risk), stated = hospital(act, **changes), result.summary["scenarios"].get(name)
        verified = f"{stated['constraints']['capacity']['risk']:.2%}" if stated else "-"
        row(name, verified, f"{risk:.2%}", stated["objective"] if stated else "-", float(cost))


def four_hospitals():
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = in_new_process("-m", "epiplan", "optimize", "hospital-scenarios", "-o", folder)
        result = ep.load_result(folder)
    print(f"hospital-scenarios: objective {result.objective:.2f}, in {seconds:.1f} s.\n")
    replayed_hospital(result)


def growth():
    header("Scenarios", "Seconds", "Peak MB", "Seconds for each")
    for count in (3, 30):
        advantages = enumerate(np.linspace(0, 0.3, count)[1:])
        scenarios = {f"variant {k}": {"set": {"advantage": x}} for k, x in advantages}
        problem = ep.example("hospital-scenarios").set({"labels": None, "scenarios": scenarios})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "problem.toml")
            path.write_bytes(problem.export()[path.name])
            command = "-m", "epiplan", "optimize", path, "-o", Path(folder, "result")
            seconds, peak = in_new_process(*command, "--set", "solver.time_limit=3600")
        row(count, seconds, peak, seconds / count)


DAYS = 120  # the longest horizon in the study
# None of these is a standard stress. Each is a keyword of `replayed`.
UNSEEN = {
    "variant": {"variant": 0.2},
    "fatigue": {"fatigue": 0.3},
    "longer illness": {"longer": 1.25},
    "drift": {"drift": 0.1},
    "late start": {"seeded": 3.0},
    "three at once": {"effect": 0.9, "transmission": 1.05, "counted": 0.9},
}


def replayed(case, rule, **world):
    """Return a rule's mean cost and its risk in a changed world.

    `variant` is added to transmission from a third of the horizon on, `fatigue` is the share of
    the control's effect that is lost by the end, and `drift` is the spread of log transmission,
    with a memory of 30 days. The others are factors.
    """
    rng, count, names = np.random.default_rng([5, case.seed]), 8000, list(case.parameters)
    inputs = sample(case.parameters, count, rng)
    for name, key in (("infectious", "longer"), ("stay", "longer"), ("seeded", "seeded")):
        if name in names:
            inputs[names.index(name)] *= world.get(key, 1)
    times, memory = np.linspace(0, 1, 2 * case.days + 1), np.exp(-0.5 / 30)
    walk = (
        rng.normal(size=(times.size, count)) if "drift" in world else np.zeros((times.size, count))
    )
    for k in range(1, times.size):
        walk[k] = memory * walk[k - 1] + np.sqrt(1 - memory**2) * walk[k]
    factors = world.get("transmission", 1) * (1 + world.get("variant", 0) * (times >= 1 / 3))
    factors = factors[:, None] * np.exp(world.get("drift", 0) * walk)
    follow = replace(rule, scale=rule.scale * world.get("counted", 1)).follow(rng) if rule else None
    most, levels = case.family.controls[case.controls[0]], []

    def steer(watched):
        levels.append(follow(watched) if follow else np.full(count, most))
        elapsed = min((len(levels) - 0.5) * case.period / case.days, 1)
        return levels[-1] * world.get("effect", 1) * (1 - world.get("fatigue", 0) * elapsed)

    options = {"factors": factors, "steer": steer, "period": case.period}
    peaks, _ = simulate(case.family, inputs, case.constant_plan(0), case.phase, **options)
    daily = np.repeat(levels, case.period, axis=0)[: case.days]
    names = {case.controls[0]: daily, "total": lambda x: x.sum(axis=0).mean()}
    (cap,) = case.limits[0].caps.values()
    return eval(case.cost.replace("^", "**"), names), np.mean(peaks[0] > cap)


def cases():
    """Yield the short problems with one cap on a peak, which full effort keeps under stress."""
    for seed in itertools.count():
        if FAMILIES[seed % len(FAMILIES)].horizons[0] > DAYS:
            continue
        case = generate(seed, "rule")
        case, limit = replace(case, limits=case.limits[:1]), case.limits[0]
        is_small = case.days <= DAYS and len(case.controls) == len(limit.caps) == 1
        is_plain = is_small and limit.kind is Kind.PEAK and limit.risk >= 0.05
        if is_plain and replayed(case, None, effect=0.8)[1] <= limit.risk / 2:
            yield case


def planned(problem):
    """Return the rule of a rough search. It has fewer samples, and the replay alone verifies it."""
    return best_of(Space.of(problem), Request(problem.solver, Stop(), rough=True))


def main(count=20, first=0):
    worlds, found = {"as written": {}} | UNSEEN, []
    header("Problem", "Model", "Allowed", "Status", "Cost", *worlds, "CPU seconds")
    for case in itertools.islice(cases(), first, first + count):
        started, allowed = time.process_time(), case.limits[0].risk
        problem = ep.Problem(**case.sections(), solver={"samples": 20_000})
        alone = planned(problem)
        stresses = standard_stresses(problem, alone.strategy.model, alone.strategy.plan)
        scenarios = {x.name: {"set": x.settings} for x in stresses}
        results = alone, planned(problem.set({"scenarios": scenarios}))
        statuses = ", ".join("found" if x.found.is_feasible else "none" for x in results)
        seconds, rules = (
            time.process_time() - started,
            [case.rule(x.strategy.problem.sections) for x in results],
        )
        # Shaped (cost and risk, worlds, the two rules).
        both = np.transpose([[replayed(case, x, **y) for y in worlds.values()] for x in rules])
        row(
            *(case.seed, case.family.name, f"{allowed:.0%}", statuses),
            "{:.3g} to {:.3g}".format(*both[0, 0]),
            *("{:.1%} to {:.1%}".format(*risks) for risks in both[1]),
            seconds,
        )
        found.append([both[0, :, 1] / both[0, :, 0], *(both[1] / allowed).T])
    print("\nMedians, with each risk as a multiple of the one allowed:\n")
    header("World", "One world: risk", "Within it", "Stressed: risk", "Within it", "Cost ratio")
    for name, (ratio, *risks) in zip(worlds, np.transpose(found, (2, 1, 0)), strict=True):
        cells = [(f"{np.median(x):.2f}", f"{(x <= 1).sum()} of {x.size}") for x in risks]
        row(name, *cells[0], *cells[1], f"{np.median(ratio):.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
