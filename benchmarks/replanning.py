"""What weekly re-planning is worth: python -m benchmarks.replanning [MINUTES [WORKERS]].

Simulated epidemics of hospital-alerts are followed under three routines: the fixed plan, the rule,
and `fit` then `optimize` each week on the reports so far. Scipy integrates the epidemics, and
each has the same parameters and the same quantiles of reporting noise under all three.
"""

import multiprocessing
import os
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import epiplan as ep
from benchmarks.timing import header, row

WEEKS, BEDS, MOST, DISPERSION = 26, 1000, 0.8, 20
FIRST_FIT = 2  # weeks: until then the fixed plan is followed
# Smaller than the defaults, so that more epidemics fit into the time.
DRAWS, SAMPLES = 1000, 10_000
ESTIMATED = ["R0", "severity", "effect", "seed"]


def outcome(seed, choose):
    """The cost and the most beds taken, when `choose(levels, reports)` sets each week's level."""
    rng = np.random.default_rng(seed)
    R0, severity = rng.uniform(1.6, 2.6), rng.lognormal(np.log(0.02), 0.25)
    effect, first = rng.uniform(0.7, 1), rng.lognormal(np.log(200), 0.7)

    def rates(_, x, level):
        S, E, I, W, H, _ = x
        new = R0 / 5 * (1 - effect * level) * S * I / 1e6
        return [-new, new - E / 3, E / 3 - I / 5, severity * I / 5 - W / 4, W / 4 - H / 9, W / 4]

    state, levels, reports, peak = [1e6 - 2 * first, first, first, 0, 0], [], [], 0.0
    for luck in rng.uniform(size=WEEKS):
        levels.append(choose(levels, reports))
        times = np.linspace(0, 7, 57)
        path = solve_ivp(rates, (0, 7), [*state, 0], t_eval=times, args=(levels[-1],), rtol=1e-8).y
        state, peak = path[:5, -1], max(peak, path[4].max())
        reports.append(stats.nbinom.ppf(luck, DISPERSION, DISPERSION / (DISPERSION + path[5, -1])))
    return 7 * float(np.sum(np.square(levels))), peak


def weekly(problem, fixed):
    """Where no plan keeps the limit any more, the level is the highest."""
    last = None

    def choose(levels, reports):
        nonlocal last
        week = len(levels)
        if week < FIRST_FIT:
            return fixed[week]
        times = (7.0 * np.arange(week + 1)).tolist()
        data = {"observes": "admission", "kind": "new", "times": times[1:], "values": reports}
        data |= {"noise": "negative-binomial", "dispersion": DISPERSION}
        followed = {"file": pd.DataFrame({"time": times[:-1], "distancing": levels})}
        fit = {"estimate": ESTIMATED, "draws": DRAWS, "followed": followed}
        fitted = ep.fit(problem.set({"data": {"admitted": data}, "fit": fit})).fitted
        try:
            last = ep.optimize(fitted.set({"solver.samples": SAMPLES}), start=last)
        except ep.NoPlanError:
            return MOST
        return float(last.plan["distancing"].iloc[0])

    return choose


def replanned(task):
    seed, fixed = task
    with warnings.catch_warnings(action="ignore"):
        return outcome(seed, weekly(without_policy(), fixed))


def without_policy():
    return ep.example("hospital-alerts").set({"policy": None, "signals": None})


def main(minutes=30.0, workers=2):
    fixed = ep.optimize(without_policy()).plan["distancing"].to_numpy()[::7].tolist()
    rule = ep.optimize(ep.example("hospital-alerts")).policy

    def by_rule(levels, reports):
        return float(rule.act(7 * len(levels), {"admitted": np.array(reports)})["distancing"])

    os.environ["EPIPLAN_THREADS"] = "1"
    deadline, found = time.monotonic() + 60 * minutes, []
    with multiprocessing.get_context("spawn").Pool(int(workers)) as pool:
        # In the seeds' order, so that quick epidemics are not favoured.
        for result in pool.imap(replanned, ((seed, fixed) for seed in range(100_000))):
            found.append(result)
            print(f"epidemic {len(found)}: cost {result[0]:.1f}, peak {result[1]:.0f}", flush=True)
            if time.monotonic() > deadline:
                break
    seeds = range(len(found))
    routines = {
        "Fixed plan": [outcome(seed, lambda levels, _: fixed[len(levels)]) for seed in seeds],
        "Rule": [outcome(seed, by_rule) for seed in seeds],
        "Weekly re-planning": found,
    }
    header("Routine", "Mean cost", "Its standard error", "Over the cap", "95% interval of the risk")
    for name, results in routines.items():
        costs, peaks = np.array(results).T
        over = int((peaks > BEDS).sum())
        low, high = stats.binomtest(over, len(peaks)).proportion_ci()
        error = float(stats.sem(costs))
        row(name, float(costs.mean()), error, f"{over} of {len(peaks)}", f"{low:.0%} to {high:.0%}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
