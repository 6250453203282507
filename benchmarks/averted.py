"""How often the intervals of `compare --past` hold the true number of infections averted.

    python -m benchmarks.averted [OUTBREAKS]

Each outbreak is simulated by scipy, with parameters drawn from the priors. Masks are worn from day
49. The truth is the same outbreak, with the same drift, run again without them.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import epiplan as ep

PEOPLE = 1e6
WEEKS = 7.0 * np.arange(17)
DISPERSION = 50


def outbreak(seed: int, drift: float) -> tuple[np.ndarray, float, float]:
    """Return the weekly reports, the infections, and the infections averted."""
    generator = np.random.default_rng(seed)
    R0, first = np.exp(generator.normal(np.log([1.6, 100]), [0.1, 0.5]))
    effect, kept, variance = generator.uniform(0.1, 0.6), np.exp(-7 / 21), np.log(1 + drift**2)
    z = generator.normal(size=WEEKS.size)
    for k in range(1, z.size):
        z[k] = kept * z[k - 1] + np.sqrt(1 - kept**2) * z[k]

    def infected(masks: float) -> np.ndarray:
        def rates(t: float, x: np.ndarray) -> list[float]:
            wander = np.exp(np.sqrt(variance) * np.interp(t, WEEKS, z) - variance / 2)
            new = R0 * wander / 5 * (1 - effect * masks * (t >= 49)) * x[0] * x[1] / PEOPLE
            return [-new, new - x[1] / 5]

        start = [PEOPLE - first, first]
        path = solve_ivp(rates, WEEKS[[0, -1]], start, t_eval=WEEKS, rtol=1e-7, max_step=1)
        return start[0] - path.y[0]

    seen = infected(1)
    chances = DISPERSION / (DISPERSION + 0.05 * np.diff(seen))
    return generator.negative_binomial(DISPERSION, chances), seen[-1], infected(0)[-1] - seen[-1]


def problem(reports: np.ndarray, drift: float, folder: Path) -> ep.Problem:
    (folder / "followed.csv").write_text("time,masks\n0,0\n49,1\n")
    wander = {"process": "exponential", "mean": 1, "std": drift, "correlation_time": 21}
    return ep.Problem(
        time={"end": 140, "step": 7},
        parameters={
            "N": PEOPLE,
            "R0": "LogNormal(median=1.6, sigma=0.1)",
            "effect": "Uniform(0.1, 0.6)",
            "first": "LogNormal(median=100, sigma=0.5)",
            "wander": wander | {"log": True} if drift else 1,
        },
        compartments={"S": "N - first", "I": "first", "R": 0},
        controls={"masks": {"min": 0, "max": 1}},
        flows={
            "infection": "S -> I: R0 * wander / 5 * (1 - effect * masks) * S * I / N",
            "recovery": "I -> R: I / 5",
        },
        data={
            "cases": {
                "observes": "0.05 * infection",
                "kind": "new",
                "noise": "negative-binomial",
                "dispersion": DISPERSION,
                "times": WEEKS[1:].tolist(),
                "values": reports.tolist(),
            }
        },
        fit={"followed": {"file": str(folder / "followed.csv")}, "draws": 1000},
        outcomes={"infections": "total(infection)"},
        options={"nothing": {"masks": 0}},
        solver={"samples": 2048},
    )


def covered(seeds: range, drift: float) -> np.ndarray:
    """Return, by outbreak, whether the 95% intervals held the infections and those averted."""
    found = []
    for seed in seeds:
        reports, infections, averted = outbreak(seed, drift)
        with tempfile.TemporaryDirectory() as folder:
            options = ep.compare(problem(reports, drift, Path(folder)), past=True).summary[
                "options"
            ]
        low, high = options["followed"]["infections"]["interval"]
        fewest, most = options["nothing"]["infections"]["difference_interval"]
        found.append([low <= infections <= high, fewest <= averted <= most])
    return np.array(found)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    for drift in (0.0, 0.1):
        seen, averted = covered(range(1000, 1000 + count), drift).sum(axis=0)
        print(
            f"drift {drift:g}: of {count}, {seen} held the infections and {averted} those averted"
        )
