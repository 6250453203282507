"""The particle filter beside one that is written by hand in numba, on a year of simulated reports.

The peer is the usual regularised filter (Liu and West): it resamples at each report, and moves all
its rows, on logarithmic scales, by a normal kernel that keeps their mean and covariance. It is
timed beside one of epiplan's filters, and beside a whole fit, which adds the pilot, the smoother
and the test of agreement. Everything runs on one thread.

Both kernels blur the posterior, so both are checked against one that has none: importance sampling
of the fixed unknowns, whose likelihoods come from bootstrap filters.
"""

from functools import partial

import numpy as np
from scipy import special, stats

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
CENTRES, WIDTHS = np.array([[np.log(x), sigma] for x, sigma in PRIORS.values()]).T.copy()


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

    @numba.njit(fastmath=True, inline="always")
    def rates(s, i, beta):
        infection = beta * s * i / PEOPLE
        return (PEOPLE - s - i) / 150 - infection, infection - 0.2 * i, infection

    @numba.njit(fastmath=True)
    def start(count, centres, widths, generator):
        x = np.empty((7, count))
        for k in range(4):
            x[k] = centres[k] + widths[k] * generator.standard_normal(count)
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
        x = start(1, CENTRES, WIDTHS, generator)
        means = np.concatenate([week(x, generator) for _ in range(WEEKS)])
        return generator.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))

    @numba.njit(fastmath=True)
    def follow(reports, count, generator, centres, widths, blur):
        """Return the last particles, and the log likelihood up to a constant."""
        x, chosen, evidence = start(count, centres, widths, generator), np.empty(count, np.int64), 0
        for report in reports:
            ratio = week(x, generator) / DISPERSION
            logs = report * np.log(ratio) - (report + DISPERSION) * np.log1p(ratio)
            weights = np.exp(logs - logs.max())
            evidence += logs.max() + np.log(weights.mean())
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
            moved = np.sqrt(blur) * root @ generator.standard_normal((7, count))
            for k in range(7):
                for n in range(count):
                    moved[k, n] += mean[k, 0] + np.sqrt(1 - blur) * x[k, chosen[n]]
            x = moved
        return x, evidence

    return simulate, follow


def unblurred(follow, reports, guide):
    """Return the posterior's means and spreads. The proposal has twice the `guide`'s variance."""
    generator, covariance = np.random.default_rng(0), 2 * np.cov(guide[:4])
    proposal = stats.multivariate_normal(guide[:4].mean(axis=1), covariance)
    points = proposal.rvs(2000, generator)
    runs = [follow(reports, 1000, generator, x, 0 * x, 0.0) for x in points]
    clouds, logs = zip(*runs, strict=True)
    logs = np.add(logs, stats.norm(CENTRES, WIDTHS).logpdf(points).sum(1) - proposal.logpdf(points))
    weights, clouds = special.softmax(logs), np.array(clouds)
    mean = weights @ clouds.mean(axis=2)
    return mean, np.sqrt(weights @ ((clouds - mean[:, None]) ** 2).mean(axis=2))


def against_numba():
    """Compare the time for one accuracy, and check that both find the same posterior."""
    simulate, follow = hand_written()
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

    def peer(count, seed):
        return follow(reports, count, np.random.default_rng(seed), CENTRES, WIDTHS, BLUR)[0]

    filters = {
        "epiplan, one filter of 2,000": one_filter,
        "numba, 2,000": partial(peer, 2000),
        "epiplan, a whole fit": whole_fit,
        "numba, 128,000": partial(peer, 128_000),
    }
    mean, spread = unblurred(follow, reports, peer(128_000, REPEATS))
    print("Errors are in standard deviations. A bias is the worst of the seven rows.\n")
    header("Filter", "Seconds", "Error of a mean", "Time for one error", "Bias", "Bias in spread")
    base, biases = None, []
    for name, run in filters.items():
        with using_threads(1):
            run(REPEATS)
            runs = [timed(partial(run, seed)) for seed in range(REPEATS)]
        seconds = np.median([x for x, _ in runs])
        errors = np.array([(x.mean(axis=1) - mean) / spread for _, x in runs])
        widths = np.mean([x.std(axis=1) / spread for _, x in runs], axis=0)
        squared = np.mean(errors**2)  # which falls in proportion to the time, but for the bias
        base, bias = base or seconds * squared, np.abs(errors.mean(axis=0)).max()
        ratio = seconds * squared / base
        row(name, seconds, np.sqrt(squared), ratio, bias, f"{np.abs(widths - 1).max():.0%}")
        biases.append(bias)
    assert max(biases[-2:]) < 1 / 3, "the large filters miss the posterior"
