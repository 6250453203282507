import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.inference.mode import find_modes
from epiplan.inference.posterior import Posterior
from tests.inference.outbreaks import PEOPLE, counted, exact, sir, sir_path

DAYS = np.arange(1.0, 41)


def best_fit(problem):
    posterior = Posterior(problem)
    modes = find_modes(posterior, np.random.default_rng([problem.solver.seed, 2]))
    return dict(zip(posterior.priors.names, posterior.reported(modes.best)[:, 0], strict=True))


def assert_recovers(problem, rel=2e-4, **truth):
    found = best_fit(problem)
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=rel)


@pytest.mark.parametrize("noise", ["negative-binomial", "poisson", "normal", "relative"])
def test_gradient_matches_finite_differences(noise):
    data = counted(DAYS, -np.diff(sir_path([0, *DAYS])[0]), observes="infection", kind="new")
    problem = sir(
        data | {"noise": noise},
        parameters={"seeded": "Beta(0.5, 0.5, low=5, high=15)", "t0": "Uniform(-4, 2)"},
        compartments={"S": "N - seeded", "I": "seeded"},
        fit={"start": "t0"},
    )
    posterior = Posterior(problem)
    size = posterior.priors.size
    points = posterior.priors.from_scores(np.random.default_rng(1).normal(-0.3, 0.2, (size, 3)))
    steps = 1e-6 * np.eye(size)[..., None]
    likelihood = posterior.log_likelihood
    differences = [(likelihood(points + x) - likelihood(points - x)) / 2e-6 for x in steps]
    assert pytest.approx(np.array(differences), rel=1e-4) == posterior.scoring(points)[0].T


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ({"noise": "poisson"}, stats.poisson),
        ({"noise": "negative-binomial", "dispersion": 7}, lambda m: stats.nbinom(7, 7 / (7 + m))),
        ({"noise": "normal", "sigma": 30}, lambda m: stats.norm(m, 30)),
    ],
)
def test_likelihood_ratio_matches_scipy(noise, law):
    data = counted(DAYS, sir_path(DAYS)[1]) | noise
    posterior, points = Posterior(sir(data)), np.array([[0.4, 0.43], [0.15, 0.16]])
    posterior.predictor.adapt(points)
    laws = [law(sir_path(DAYS, *point)[1]) for point in points.T]
    wanted = [
        getattr(x, "logpmf" if "sigma" not in noise else "logpdf")(data["values"]) for x in laws
    ]
    found = np.diff(posterior.log_likelihood(points))[0]
    assert found == pytest.approx(wanted[1].sum() - wanted[0].sum(), rel=1e-3)


def test_priors_far_wider_than_the_truth():
    wide = {"beta": "Uniform(0, 50)", "gamma": "LogNormal(median=1, sigma=3)"}
    assert_recovers(sir(exact(DAYS, sir_path(DAYS)[1]), parameters=wide), beta=0.4, gamma=0.15)


def test_initial_value():
    data = exact(DAYS, sir_path(DAYS, seeded=23)[1])
    problem = sir(
        data,
        compartments={"S": "N - I", "I": "Uniform(1, 100)"},
        fit={"estimate": ["beta", "gamma", "I"]},
    )
    assert_recovers(problem, beta=0.4, **{"I(0)": 23})


@pytest.mark.parametrize("start", [-11.3, 0.4])
def test_unknown_start_with_rates_that_change_over_time(start):
    def beta(t):
        return 0.4 * np.interp(t, [-20, -5, 80], [0.7, 1.2, 0.5]) * (1 + 0.2 * np.sin(t / 3))

    season = {"times": [-20, -5, 80], "values": [0.7, 1.2, 0.5], "between": "linear"}
    problem = sir(
        exact(DAYS, sir_path(DAYS, beta, start=start)[1]),
        parameters={"t0": "Uniform(-20, 5)", "season": season},
        flows={"infection": "S -> I: beta * season * (1 + 0.2 * sin(t / 3)) * S * I / N"},
        fit={"start": "t0"},
    )
    assert_recovers(problem, rel=1e-3, beta=0.4, t0=start)


def test_piecewise_constant_rate():
    truth = sir_path(DAYS, lambda t: 0.4 if t < 17.5 else 0.2)[1]
    beta = {"times": [0, 17.5], "values": ["Uniform(0, 1)", "Uniform(0, 1)"]}
    problem = sir(exact(DAYS, truth), parameters={"beta": beta})
    assert_recovers(problem, gamma=0.15, **{"beta.1": 0.4, "beta.2": 0.2})


def test_controls_rest_unless_a_plan_was_followed():
    import pandas as pd

    controlled = {
        "controls": {"u": {"min": 0, "max": 1}},
        "flows": {"infection": "S -> I: (1 - u) * beta * S * I / N"},
    }
    assert_recovers(sir(exact(DAYS, sir_path(DAYS)[1]), **controlled), beta=0.4)
    data = exact(DAYS, sir_path(DAYS, lambda t: 0.4 if t < 12 else 0.28)[1])
    plan = pd.DataFrame({"time": [12], "u": [0.3]})
    assert_recovers(sir(data, fit={"followed": plan}, **controlled), beta=0.4, gamma=0.15)
    data = exact(DAYS, sir_path(DAYS)[1])
    assert_recovers(sir(data, fit={"followed": {"u": 0.2}}, **controlled), beta=0.5)


def test_a_vector_by_group_from_two_series():
    contacts, q = np.array([[3.0, 1], [1, 2]]), np.array([0.1, 0.2])

    def rates(_, y):
        infection = q * y[:2] * (contacts @ y[2:]) / PEOPLE
        return [*-infection, *(infection - 0.2 * y[2:])]

    ill = solve_ivp(rates, (0, 40), [PEOPLE, PEOPLE, 5, 5], t_eval=DAYS, rtol=1e-10).y[2:]
    problem = ep.Problem(
        time={"end": 50},
        groups={"age": ["young", "old"]},
        parameters={"q": ["Uniform(0, 1)"] * 2, "C": contacts},
        compartments={"S": PEOPLE, "I": 5},
        flows={"infection": f"S -> I: q * S * (C @ I) / {PEOPLE}", "recovery": "I ->: 0.2 * I"},
        data={"old": exact(DAYS, ill[1], 'I["old"]'), "all": exact(DAYS, ill.sum(0), "sum(I)")},
        fit={"estimate": ["q"]},
    )
    assert_recovers(problem, **{"q[young]": 0.1, "q[old]": 0.2})
    with pytest.raises(ep.InputError, match="value for each group"):
        best_fit(problem.set({"data.all.observes": "I"}))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"beta": 0.3}, "beta has no distribution"),
        ({"data": None}, "nothing to fit to"),
        ({"data.seen.observes": "peak(I)"}, "cannot depend on"),
        ({"data.seen.observes": "mean(I)"}, "cannot depend on"),
        ({"data.seen.observes": "N"}, "do not depend on any"),
        ({"data.seen.observes": "I / (R - R)"}, "finite number|do not depend"),
        ({"data.seen.kind": "new"}, "Observe the flow"),
        ({"fit.during": [60, 70]}, "none lies within"),
        ({"fit.start": "N"}, "give N a distribution"),
        ({"fit.followed": {"u": 1}}, "not a control"),
        ({"fit.followed": "plan.csv"}, "file = "),
        ({"fit.plan_from": "today"}, "last-observation"),
        ({"data.seen.values": [1, 2]}, "40 times and 2 values"),
        ({"data.seen.values": [0.1] * 40, "data.seen.noise": "poisson"}, "fractions"),
        ({"data.seen.values": [0] * 40}, "every value is 0"),
    ],
)
def test_bad_input_is_explained(changes, words):
    with pytest.raises(ep.InputError, match=words):
        best_fit(sir(exact(DAYS, sir_path(DAYS)[1])).set(changes))
