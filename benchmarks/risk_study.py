"""Do plans keep their stated risk? Generated problems, judged by a plain numpy simulator.

    python -m benchmarks.risk_study [--problems 60] [--methods auto fourth-moment cantelli]

The simulator below shares no code with epiplan: the equations are written out again, and the
samples come from numpy's own generators. Each cap is placed between what no action and what full
effort achieve, so every problem is feasible and needs a plan.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

import epiplan as ep

RISKS = (0.2, 0.1, 0.05, 0.01, 0.001)
MOST_EFFORT = 0.7
# A plan counts as over its risk if so many breaches would be this unlikely were it kept.
SIGNIFICANCE = 0.001

FLOWS = {
    "SIR": {"infection": "S -> I: beta * (1 - u) * S * I", "recovery": "I ->: gamma * I"},
    "SEIR": {
        "infection": "S -> E: beta * (1 - u) * S * I",
        "onset": "E -> I: third * E",
        "recovery": "I ->: gamma * I",
    },
    "hospital": {
        "infection": "S -> I: beta * (1 - u) * S * I",
        "admission": "I -> H: 0.05 * gamma * I",
        "recovery": "I ->: 0.95 * gamma * I",
        "discharge": "H ->: third * H",
    },
}


def rates(model, state, u, beta, gamma, third):
    S, I, other = state
    infection, leaving = beta * (1 - u) * S * I, gamma * I
    if model == "SEIR":
        return np.array([-infection, third * other - leaving, infection - third * other])
    return np.array([-infection, infection - leaving, 0.05 * leaving - third * other])


@dataclass
class Law:
    family: str
    centre: float
    spread: float

    @property
    def text(self):
        low, high = self.centre * (1 - 2 * self.spread), self.centre * (1 + 2 * self.spread)
        return {
            "uniform": f"Uniform({low}, {high})",
            "lognormal": f"LogNormal(median={self.centre}, sigma={self.spread})",
            "beta": f"Beta(2, 5, low={low}, high={2 * high - self.centre})",
            "two-humped beta": f"Beta(0.4, 0.4, low={low}, high={high})",
        }[self.family]

    def draw(self, rng, count):
        if self.family == "lognormal":
            return self.centre * np.exp(self.spread * rng.standard_normal(count))
        a, b, width = {"uniform": (1, 1, 4), "beta": (2, 5, 6)}.get(self.family, (0.4, 0.4, 4))
        return self.centre * (1 + self.spread * (width * rng.beta(a, b, count) - 2))


class Case:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng([20261221, seed])
        self.model, self.risk = list(FLOWS)[seed % 3], RISKS[seed % 5]
        self.whole_horizon = bool(seed // 15 % 2)
        self.days, self.seeded = (
            int(rng.choice([60, 90, 120])),
            float(10 ** rng.uniform(-3.5, -2.3)),
        )
        gamma = rng.uniform(0.12, 0.3)
        centres = {
            "beta": gamma * rng.uniform(1.8, 2.8),
            "gamma": gamma,
            "third": rng.uniform(0.1, 0.4),
        }
        families = ["uniform", "lognormal", "beta", "two-humped beta"]
        self.laws = {
            name: Law(str(rng.choice(families)), float(centre), float(rng.uniform(0.03, 0.13)))
            for name, centre in centres.items()
        }
        self.cost = str(rng.choice(["total(u^2)", "total(u + 0.2 * u^2)", "total(u^2 + I)"]))
        self.period = int(rng.choice([1, 1, 7]))
        worst = [
            np.quantile(
                np.max(list(self.paths(np.full(self.days, u), 30_000)), axis=0), 1 - self.risk
            )
            for u in (MOST_EFFORT, 0)
        ]
        self.cap = float(worst[0] + rng.uniform(0.15, 0.6) * (worst[1] - worst[0]))

    def problem(self, method):
        watched = "H" if self.model == "hospital" else "I"
        watched = f"peak({watched})" if self.whole_horizon else watched
        others = {"SIR": {}, "SEIR": {"E": 0}, "hospital": {"H": 0}}[self.model]
        used = [name for name in self.laws if others or name != "third"]
        require = f"P({watched} <= {self.cap}) >= {1 - self.risk}"
        return ep.Problem(
            time={"end": self.days},
            parameters={name: self.laws[name].text for name in used},
            compartments={"S": 1 - self.seeded, "I": self.seeded, **others},
            controls={"u": {"min": 0, "max": MOST_EFFORT, "period": self.period}},
            flows=FLOWS[self.model],
            objective={"minimize": self.cost},
            constraints={"cap": {"require": require, "method": method}},
        )

    def paths(self, plan, count):
        """The watched compartment at each half day, by classical Runge-Kutta."""
        known = [law.draw(self.rng, count) for law in self.laws.values()]
        x, h = np.tile([[1 - self.seeded], [self.seeded], [0.0]], count), 0.5
        for u in np.repeat(plan, 2):
            k1 = rates(self.model, x, u, *known)
            k2 = rates(self.model, x + h / 2 * k1, u, *known)
            k3 = rates(self.model, x + h / 2 * k2, u, *known)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + rates(self.model, x + h * k3, u, *known))
            yield x[2 if self.model == "hospital" else 1]

    def breaches(self, plan):
        batches = max(int(600 / self.risk), 60_000) // 3000
        by_day, ever = np.zeros(self.days), 0
        for _ in range(batches):
            over = np.array([values > self.cap for values in self.paths(plan, 3000)])
            by_day += over[1::2].sum(axis=1)
            ever += over.any(axis=0).sum()
        return int(ever if self.whole_horizon else by_day.max()), 3000 * batches


def judge(case, method):
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = ep.optimize(case.problem(method))
    except ep.NoPlanError as error:
        return {"status": error.result.status, "seconds": time.perf_counter() - started}
    row = {"status": result.status, "seconds": time.perf_counter() - started}
    breaches, count = case.breaches(result.plan["u"].to_numpy())
    over = stats.binom.sf(breaches - 1, count, case.risk) < SIGNIFICANCE
    return row | {
        "cost": result.objective,
        "ratio": breaches / count / case.risk,
        "over": bool(over),
    }


def summarise(rows):
    print("\n| Method | Optimal | Over its risk | Measured / asked: least, median, most |", end="")
    print(" Median cost against auto | Seconds: median, most |\n|---|---|---|---|---|---|")
    for method, found in rows.items():
        optimal = [row for row in found if row["status"] == "optimal"]
        ratios = np.quantile([row["ratio"] for row in optimal], [0, 0.5, 1])
        pairs = zip(found, rows.get("auto", found), strict=True)
        cost = np.median([a["cost"] / b["cost"] for a, b in pairs if "cost" in a and "cost" in b])
        seconds = np.quantile([row["seconds"] for row in found], [0.5, 1])
        print(
            f"| {method} | {len(optimal)} of {len(found)} | {sum(row['over'] for row in optimal)} "
            f"| {', '.join(f'{r:.2f}' for r in ratios)} | {cost:.2f} "
            f"| {seconds[0]:.1f}, {seconds[1]:.1f} |"
        )


def study(seeds, methods):
    rows = {method: [] for method in methods}
    for seed in seeds:
        case = Case(seed)
        for method in methods:
            row = judge(case, method)
            rows[method].append(row)
            kind = "ever" if case.whole_horizon else "daily"
            print(seed, case.model, kind, case.risk, method, row, flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=60)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=["auto", "fourth-moment", "cantelli"])
    options = parser.parse_args()
    summarise(study(range(options.first, options.first + options.problems), options.methods))


if __name__ == "__main__":
    main()
