import datetime as dt

import numpy as np
import pytest
from scipy import optimize, signal, stats
from scipy.integrate import cumulative_trapezoid, solve_ivp

import epiplan as ep
from benchmarks.coverage import outbreak
from benchmarks.fitting import TRUTH
from epiplan.inference.mode import find_modes
from epiplan.inference.posterior import Posterior
from epiplan.inference.sampling.diagnostics import effective_size, rhat
from tests.inference.outbreaks import counted, covers, sir, sir_path, warned

DAYS = np.arange(1.0, 41)


def steady(parameters, observes, values, **keys):
    """A problem whose observations do not change over time."""
    times = np.arange(1, len(values) + 1)
    return ep.Problem(
        time={"end": len(values)},
        parameters=parameters,
        compartments={"X": 1},
        data={"y": {"times": times, "values": values, "observes": observes, **keys}},
    )


def distance(draws, cdf):
    return stats.kstest(draws, cdf).statistic


def test_gamma_prior_with_poisson_counts_is_conjugate():
    result = ep.fit(steady({"r": "Gamma(shape=2, scale=3)"}, "r", [3, 0, 4], noise="poisson"))
    assert distance(result.tables["draws"]["r"], stats.gamma(9, scale=0.3).cdf) < 0.03
    bands = result.tables["predictive"].loc[0, ["q025", "q50", "q975"]].to_numpy(float)
    assert bands == pytest.approx(stats.nbinom(9, 1 / 1.3).ppf([0.025, 0.5, 0.975]), abs=1)


def test_relative_noise_on_one_series_gives_students_t():
    values = np.array([4.1, 5.3, 4.7, 6.0, 5.2, 4.4])
    result = ep.fit(steady({"m": "Uniform(-1000, 1000)"}, "m", values, noise="relative"))
    wanted = stats.t(5, values.mean(), stats.sem(values))
    assert distance(result.tables["draws"]["m"], wanted.cdf) < 0.03


@pytest.mark.slow
def test_a_thin_curved_ridge_matches_a_grid():
    priors = {"a": "Uniform(0, 4)", "b": "LogNormal(median=1, sigma=1)"}
    result = ep.fit(steady(priors, "b + a^2", [5.0], noise="normal", sigma=0.01))
    a = np.linspace(0, 5**0.5, 4001)[:-1]
    density = stats.lognorm(1).pdf(5 - a**2).cumsum()
    assert result.summary["sampler"]["converged"]
    assert (
        distance(result.tables["draws"]["a"], lambda x: np.interp(x, a, density / density[-1]))
        < 0.035
    )


def test_separate_modes_get_their_weights():
    result = ep.fit(steady({"a": "Normal(0.25, 1)"}, "a^2", [4.0], noise="normal", sigma=0.05))
    assert (result.tables["draws"]["a"] > 0).mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.03)
    assert result.summary["estimates"]["a"]["value"] == pytest.approx(2, abs=0.01)


def test_a_discrete_prior_follows_bayes_rule():
    prior = {"values": [1, 2, 4], "weights": [0.5, 0.3, 0.2]}
    draws = ep.fit(steady({"r": prior}, "r", [3, 2], noise="poisson")).tables["draws"]["r"]
    wanted = prior["weights"] * stats.poisson(prior["values"]).pmf([[3], [2]]).prod(axis=0)
    assert [(draws == x).mean() for x in (1, 2, 4)] == pytest.approx(
        wanted / wanted.sum(), abs=0.03
    )


@pytest.mark.slow
def test_joint_draws_serve_as_a_correlated_prior():
    import pandas as pd

    rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 20_000)
    problem = steady({"a": 0, "b": 0}, "a", [2.0], noise="normal", sigma=1)
    result = ep.fit(problem.set(draws=pd.DataFrame(rows, columns=["a", "b"])))
    assert result.tables["draws"].mean().tolist() == pytest.approx([1, 0.8], abs=0.06)
    assert warned(result, "count twice")


def test_diagnostics_match_the_theory_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4000, 8))
    chains = signal.lfilter([1], [1, -0.8], noise, axis=0)
    assert effective_size(chains) == pytest.approx(chains.size * 0.2 / 1.8, rel=0.12)
    assert rhat(chains) < 1.01
    assert rhat(chains + 2 * (np.arange(8) == 0)) > 1.05
    assert rhat(chains * (1 + 3 * (np.arange(8) == 0))) > 1.05


def test_a_time_limit_is_reported_as_such():
    priors = {"a": "Uniform(0, 4)", "b": "Uniform(0, 9)"}
    problem = steady(priors, "b + a^2", [5.0], noise="normal", sigma=1e-4)
    result = ep.fit(problem.set({"solver.time_limit": 1e-6}))
    assert result.summary["sampler"]["stopped"] == "time_limit"
    assert warned(result, "before it converged")


@pytest.mark.slow
def test_uncertain_parameters_that_were_not_asked_for():
    problem = sir(
        counted(DAYS, sir_path(DAYS)[1]),
        parameters={"cost": "Uniform(1, 2)", "idle": "Uniform(0, 1)", "slight": "Uniform(0, 1e-6)"},
        flows={"import": "-> I: slight"},
        fit={"estimate": ["beta", "idle", "slight"]},
    )
    result = ep.fit(problem)
    assert list(result.summary["estimates"]) == ["beta", "gamma", "idle", "slight"]
    assert covers(result, beta=0.4, gamma=0.15)
    assert warned(result, "bearing on the data: gamma.")
    assert warned(result, "do not depend on idle")
    assert warned(result, "say little about slight")
    assert "cost" not in result.fitted.draws


def test_a_product_that_the_data_fix_is_named():
    priors = {"a": "LogNormal(median=3, sigma=1)", "b": "Uniform(1, 9)"}
    result = ep.fit(steady(priors, "a * b", [12.0], noise="normal", sigma=0.1))
    assert result.summary["combinations"]["a * b"]["value"] == pytest.approx(12, abs=0.01)


@pytest.mark.parametrize("noise", ["poisson", "negative-binomial"])
def test_a_wrong_model_is_called_poor(noise):
    two_waves = sir_path(DAYS, lambda t: 0.1 if 12 < t < 26 else 0.5)[1]
    assert warned(ep.fit(sir(counted(DAYS, two_waves, noise=noise))), "fit is poor")


@pytest.mark.slow
def test_a_prior_that_excludes_the_truth_is_named():
    data = counted(DAYS, sir_path(DAYS)[1])
    assert warned(ep.fit(sir(data, parameters={"beta": "Uniform(0, 0.38)"})), "upper bound, 0.38")
    assert warned(ep.fit(sir(data, parameters={"beta": "Normal(0.3, 0.01)"})), "tail of its prior")


def test_italy_fixes_only_the_growth_rate(public_data):
    table = {
        "file": public_data / "italy/dpc-covid19-ita-andamento-nazionale.csv",
        "time": "data",
        "noise": "relative",
    }
    removed = ["dimessi_guariti", "deceduti"]
    problem = sir(
        table | {"column": "totale_positivi", "observes": "I", "weight": 0.99},
        time={"start": dt.date(2020, 2, 24), "end": dt.date(2020, 6, 1)},
        parameters={"N": 6e7, "beta": "Uniform(0, 1)", "gamma": "Uniform(1 / 24, 1 / 10)"},
        compartments={"S": "N - 229", "I": 221, "R": 8},
        fit={"during": [dt.date(2020, 2, 24), dt.date(2020, 3, 9)]},
    )
    second = table | {"column": removed, "observes": "R", "weight": 0.01}
    result = ep.fit(problem.set({"data.removed": second}))
    assert result.summary["combinations"]["beta - gamma"]["value"] == pytest.approx(0.259, abs=5e-4)
    assert warned(result, "cannot separate beta and gamma. They fix beta - gamma = 0.259")
    assert warned(result, "gamma sits on its lower bound")
    assert not warned(result, "only rises")


def test_the_school_outbreak_matches_scipy(public_data):
    path = public_data / "surveillance/influenza_england_1978_school.csv"
    in_bed = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)

    def ill(days, beta, gamma):
        def rates(_, y):
            return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

        return solve_ivp(rates, (0, 14), [762, 1], t_eval=days, rtol=1e-11, atol=1e-11).y[1]

    values, covariance = optimize.curve_fit(ill, np.arange(1, 15), in_bed, [1.5, 0.5])
    problem = sir(
        {"file": path, "time": "date", "column": "in_bed", "observes": "I", "noise": "normal"},
        time={"start": dt.date(1978, 1, 21), "end": dt.date(1978, 2, 4)},
        parameters={"N": 763, "beta": "Uniform(0, 10)", "gamma": "Uniform(0, 5)"},
        compartments={"S": 762, "I": 1},
    )
    found = ep.fit(problem).summary["estimates"].values()
    assert [x["value"] for x in found] == pytest.approx(values, rel=1e-4)
    # Student's t with 12 degrees of freedom is this much wider than its scale.
    wanted = np.sqrt(np.diag(covariance) * 12 / 10)
    assert [x["std"] for x in found] == pytest.approx(wanted, rel=0.15)


@pytest.mark.slow
def test_the_thin_arm_of_a_ridge_gets_its_share():
    """With wide priors, a short latent period also fits, in a narrow range of the other rates."""
    problem = outbreak(TRUTH, 100, np.random.default_rng(3)).set(
        beta="Uniform(0, 5)", gamma="Uniform(0.01, 2)", seeded="Uniform(1, 1000)"
    )
    grid, evidence = np.array([0.1, 0.13, 0.16, 0.2, 0.25, 0.32, 0.4, 0.5, 0.7, 1, 1.4, 2]), []
    for sigma in grid:  # by Laplace's approximation
        fixed = Posterior(problem.set({"sigma": sigma, "fit.estimate": ["beta"]}))
        modes = find_modes(fixed, np.random.default_rng(0))
        evidence.append(modes.log_densities[0] + np.linalg.slogdet(modes.covariances[0])[1] / 2)
    mass = cumulative_trapezoid(np.exp(evidence - max(evidence)), grid, initial=0)
    draws = ep.fit(problem.set(sigma="Uniform(0.01, 2)")).tables["draws"]
    assert (draws["sigma"] > 1).mean() == pytest.approx(1 - mass[-3] / mass[-1], rel=0.4)
