"""The particle filter beside one that is written by hand in numba, on a year of simulated reports.

The peer is the usual regularised filter (Liu and West): it resamples at each report, and moves all
its rows, on logarithmic scales, by a normal kernel that keeps their mean and covariance. It is
compared with one of epiplan's filters, which also starts from the prior and smooths nothing, and with
a whole fit, which has a pilot, tilted filters, their smoothers and the test of their agreement.
Everything runs on one thread.
"""

from functools import partial

import numpy as np

import epiplan as ep
from benchmarks.timing import header, row, timed, using_threads
from epiplan.inference.fitting import infer
from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.resuming import Filter
from epiplan.inference.tracking.space import EpidemicSpace

WEEKS, PEOPLE, MEMORY, DISPERSION = 52, 1e6, 30, 50
PRIORS = {"usual": (0.3, 0.15), "wander": (0.1, 0.3), "share": (0.02, 0.3), "first": (200, 0.7)}
BLUR = 0.1  # the share of the variance that the peer's kernel renews
SUBSTEPS = 4  # Runge-Kutta steps in the peer's week
REPEATS = 12


def problem(reports):
    priors = {k: f"LogNormal(median={x}, sigma={sigma})" for k, (x, sigma) in PRIORS.items()}
    beta = {"process": "exponential", "mean": "usual", "std": "wander * usual", "log": True}
    series = {"times": 7 * np.arange(1, WEEKS + 1), "values": reports, "kind": "new"}
    series |= {"observes": "share * infection", "dispersion": DISPERSION, "robust": False}
    return ep.Problem(
        time={"end": 7 * WEEKS, "step": 7},
        parameters=priors | {"beta": beta | {"correlation_time": MEMORY}},
        compartments={"S": f"{PEOPLE} - first", "I": "first", "R": 0},
        flows={
            "infection": f"S -> I: beta * S * I / {PEOPLE}",
            "recovery": "I -> R: 0.2 * I",
            "waning": "R -> S: R / 150",
        },
        data={"cases": series},
        fit={"correct": False},
    )


def hand_written():
    """Return functions that simulate reports and filter them.

    A particle's rows are the logarithms of the four unknowns, of beta, of S and of I.
    """
    import numba

    medians, sigmas = np.transpose([*PRIORS.values()])

    @numba.njit(fastmath=True, inline="always")
    def rates(s, i, beta):
        infection = beta * s * i / PEOPLE
        return (PEOPLE - s - i) / 150 - infection, infection - 0.2 * i, infection

    @numba.njit(fastmath=True)
    def start(count, generator):
        x = np.empty((7, count))
        for k in range(4):
            x[k] = np.log(medians[k]) + sigmas[k] * generator.standard_normal(count)
        variance = np.log1p(np.exp(2 * x[1]))
        x[4] = x[0] - variance / 2 + np.sqrt(variance) * generator.standard_normal(count)
        x[5], x[6] = np.log(PEOPLE - np.exp(x[3])), x[3]
        return x

    @numba.njit(fastmath=True)
    def week(x, generator):
        """Move the particles in place, and return their expected reports."""
        count, kept, h = x.shape[1], np.exp(-7 / MEMORY), 7 / SUBSTEPS
        variance = np.log1p(np.exp(2 * x[1]))
        change = (1 - kept) * (x[0] - variance / 2 - x[4])
        change += np.sqrt(variance * (1 - kept**2)) * generator.standard_normal(count)
        beta, growth = np.exp(x[4]), np.exp(change / (2 * SUBSTEPS))
        s, i, cases = np.exp(x[5]), np.exp(x[6]), np.zeros(count)
        for _ in range(SUBSTEPS):
            for n in range(count):  # innermost, so that it is vectorised
                middle = beta[n] * growth[n]
                a = rates(s[n], i[n], beta[n])
                b = rates(s[n] + h / 2 * a[0], i[n] + h / 2 * a[1], middle)
                c = rates(s[n] + h / 2 * b[0], i[n] + h / 2 * b[1], middle)
                beta[n] = middle * growth[n]
                d = rates(s[n] + h * c[0], i[n] + h * c[1], beta[n])
                s[n] += h / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0])
                i[n] += h / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1])
                cases[n] += h / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2])
        x[4] += change
        x[5], x[6] = np.log(s), np.log(i)
        return np.exp(x[2]) * cases

    def simulate(generator):
        x = start(1, generator)
        means = np.concatenate([week(x, generator) for _ in range(WEEKS)])
        return generator.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))

    @numba.njit(fastmath=True)
    def follow(reports, count, generator):
        x, chosen = start(count, generator), np.empty(count, np.int64)
        for report in reports:
            ratio = week(x, generator) / DISPERSION
            logs = report * np.log(ratio) - (report + DISPERSION) * np.log1p(ratio)
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            mean = (x @ weights).reshape(7, 1)
            x -= mean
            root = np.linalg.cholesky((x * weights) @ x.T + 1e-12 * np.eye(7))
            parent, total, offset = 0, weights[0], generator.random()
            for n in range(count):  # systematic resampling
                while total < (n + offset) / count and parent < count - 1:
                    parent += 1
                    total += weights[parent]
                chosen[n] = parent
            moved = np.sqrt(BLUR) * root @ generator.standard_normal((7, count))
            for k in range(7):
                for n in range(count):
                    moved[k, n] += mean[k, 0] + np.sqrt(1 - BLUR) * x[k, chosen[n]]
            x = moved
        return x

    return simulate, follow


def against_numba():
    """Compare the time for one accuracy, and check that both find the same posterior."""
    simulate, peer = hand_written()
    reports = simulate(np.random.default_rng(0))
    space = EpidemicSpace(Posterior(problem(reports)))
    order = [space.names.index(name) for name in PRIORS]

    def logs(x):
        return np.vstack(
            [np.log(space.values(x)[order]), x[space.levels], np.log(x[space.states][:2])]
        )

    def one_filter(seed):
        one = Filter([seed], 2000, NormalLikelihood.product([], space.fixed.stop))
        one.catch_up(space)
        return logs(one.particles)

    def whole_fit(seed):
        posterior = Posterior(problem(reports).set({"solver.seed": seed}))
        return logs(infer(posterior, lambda message: None).followed.last)

    filters = {
        "epiplan, one filter of 2,000": one_filter,
        "numba, 2,000": lambda seed: peer(reports, 2000, np.random.default_rng(seed)),
        "epiplan, a whole fit": whole_fit,
        "numba, 128,000": lambda seed: peer(reports, 128_000, np.random.default_rng(seed)),
    }
    header("Filter", "Seconds", "Scatter of a mean", "Time for the same scatter")
    found, base = [], None
    for name, run in filters.items():
        with using_threads(1):
            run(REPEATS)
            runs = [timed(partial(run, seed)) for seed in range(REPEATS)]
        seconds = np.median([x for x, _ in runs])
        means = np.array([x.mean(axis=1) for _, x in runs])
        spreads = np.mean([x.std(axis=1) for _, x in runs], axis=0)
        # The scatter is in the posterior's standard deviations. Its square falls with the time.
        scatter = np.sqrt(np.mean(means.var(axis=0, ddof=1) / spreads**2))
        base = base or seconds * scatter**2
        row(name, seconds, scatter, seconds * scatter**2 / base)
        found.append((means.mean(axis=0), spreads))
    (mean, spread), (other_mean, other_spread) = found[-2:]
    apart, wider = np.abs(mean - other_mean) / spread, np.abs(spread / other_spread - 1)
    print(
        f"\nIn the last two, the means differ by at most {apart.max():.2f} standard "
        f"deviations, and the spreads by {wider.max():.0%}."
    )
    assert apart.max() < 0.25 and wider.max() < 0.15, "the filters disagree"
