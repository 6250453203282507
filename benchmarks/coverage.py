"""Do 95% intervals hold the truth 95% of the time? Outbreaks simulated by scipy, then fitted.

python -m benchmarks.coverage [--outbreaks 100] [--seed 0]
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import epiplan as ep

PEOPLE = 100_000
# The truth is drawn from the priors, which is when intervals must cover at their stated rate.
PRIORS = {
    "beta": stats.uniform(0.35, 0.45),
    "sigma": stats.lognorm(0.3, scale=0.25),
    "gamma": stats.lognorm(0.3, scale=0.15),
    "seeded": stats.lognorm(0.7, scale=10),
}


def outbreak(truth: dict[str, float], days: int, generator: np.random.Generator) -> ep.Problem:
    """An SEIR problem whose data are daily cases simulated from `truth`."""
    beta, sigma, gamma, seeded = (truth[name] for name in PRIORS)

    def rates(_: float, state: np.ndarray) -> list[float]:
        susceptible, exposed, ill, _ = state
        infection, onset = beta * susceptible * ill / PEOPLE, sigma * exposed
        return [-infection, infection - onset, onset - gamma * ill, onset]

    times, start = np.arange(days + 1), [PEOPLE - seeded, 0, seeded, 0]
    path = solve_ivp(rates, (0, days), start, t_eval=times, rtol=1e-10, atol=1e-10).y
    size = truth["cases.dispersion"]
    cases = generator.negative_binomial(size, size / (size + np.diff(path[3]).clip(1e-9)))
    return ep.Problem(
        time={"end": days},
        parameters={"N": PEOPLE, **PRIORS},
        compartments={"S": "N - seeded", "E": 0, "I": "seeded", "R": 0},
        flows={
            "infection": "S -> E: beta * S * I / N",
            "onset": "E -> I: sigma * E",
            "recovery": "I -> R: gamma * I",
        },
        data={"cases": {"times": times[1:], "values": cases, "observes": "onset", "kind": "new"}},
        fit={"estimate": list(PRIORS)},
    )


def study(outbreaks: int, seed: int) -> dict[str, Any]:
    """By unknown, the share of draws below the truth in each outbreak; and the fits that failed."""
    ranks: dict[str, list[float]] = {}
    unconverged = poor = 0
    for index in range(outbreaks):
        generator = np.random.default_rng([seed, index])
        truth = {name: float(law.rvs(random_state=generator)) for name, law in PRIORS.items()}
        truth["cases.dispersion"] = generator.normal() ** -2
        result = ep.fit(outbreak(truth, 60, generator).set({"solver.seed": index}))
        unconverged += not result.summary["sampler"]["converged"]
        poor += any("fit is poor" in warning for warning in result.warnings)
        draws = result.tables["draws"]
        for name, value in truth.items():
            ranks.setdefault(name, []).append(float((draws[name] < value).mean()))
    return {"ranks": ranks, "unconverged": unconverged, "poor": poor}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    found = study(options.outbreaks, options.seed)
    print("| Unknown | 95% interval covers | 50% interval covers | Ranks uniform (p) |")
    print("|---|---|---|---|")
    for name, ranks in found["ranks"].items():
        off_centre = np.abs(np.array(ranks) - 0.5)
        wide, narrow = (off_centre <= 0.475).mean(), (off_centre <= 0.25).mean()
        print(
            f"| {name} | {wide:.0%} | {narrow:.0%} | {stats.kstest(ranks, 'uniform').pvalue:.2f} |"
        )
    print(
        f"\nOf {options.outbreaks} fits, {found['unconverged']} did not converge and "
        f"{found['poor']} were wrongly called poor."
    )


if __name__ == "__main__":
    main()
