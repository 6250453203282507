"""The derived laws against the paper's equations, integrated by hand with scipy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epiplan as ep
from epiplan.errors import InputError
from epiplan.policies.feedback.law import derive_laws, law_text

AGES = {"age": ["a", "b", "c"]}
SIZE = np.array([0.5, 0.3, 0.2])
RATES = np.array([[0.9, 0.4, 0.2], [0.4, 0.6, 0.3], [0.2, 0.3, 0.5]])
SEED = np.array([0.01, 0.001, 0.004])


def sir(**changes):
    problem = ep.Problem(
        time={"end": 60},
        parameters={"beta": 0.5, "gamma": 0.2},
        compartments={"S": "1 - I", "I": 0.01},
        controls={"u": {"min": 0, "max": 0.25}},
        flows={"infection": "S -> I: (beta - u) * S * I", "recovery": "I ->: gamma * I"},
        feedback={"u": {"perception": "I^2 / 2", "penalty": 0.02}},
    )
    return problem.set({key.replace("__", "."): value for key, value in changes.items()})


def solved(rates, start, end=60):
    times = np.arange(end + 1)
    return solve_ivp(rates, (0, end), start, t_eval=times, rtol=1e-10, atol=1e-14, max_step=0.5).y


def path(result, name, column="mean"):
    table = result.trajectories
    return table[table["variable"] == name][column].to_numpy()


def assert_close(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def test_equation_15_with_a_window_a_bound_and_a_changing_penalty():
    def law(t, s, i):
        return np.minimum(s * i**2 / np.where(t < 20.5, 0.005, 0.02), 0.25) * (t >= 7.5) * (t < 40)

    def rates(t, x):
        incidence = (0.5 - law(t, *x)) * x[0] * x[1]
        return [-incidence, incidence - 0.2 * x[1]]

    kappa = {"times": [0, 20.5], "values": [0.005, 0.02]}
    result = ep.simulate(
        sir(parameters__kappa=kappa, feedback__u__penalty="kappa", feedback__u__during=[7.5, 40])
    )
    s, i = solved(rates, [0.99, 0.01])
    assert_close(path(result, "I"), i)
    assert_close(result.plan["u"], law(np.arange(61), s, i)[:-1])
    report = result.summary["feedback"]["u"]
    assert report["law"] == "u = I^2 * S / kappa"
    assert report["time_at_max"] > 0
    assert result.summary["R0"]["value"] == pytest.approx(2.5)
    effective = (0.5 - law(np.arange(61), s, i)) * s / 0.2
    assert_close(result.tables["reproduction"]["mean"], effective)


def by_age(weights=None, relaxation=None):
    law = {"perception": "sum(I)^2 / 2", "penalty": 0.02}
    law |= {k: v for k, v in {"weights": weights, "relaxation": relaxation}.items() if v}
    return ep.Problem(
        time={"end": 60},
        groups=AGES,
        parameters={"size": SIZE.tolist(), "B": RATES.tolist(), "seed": SEED.tolist()},
        compartments={"S": "size - I", "I": "seed"},
        controls={"u": {"min": 0, "max": "B", "by": ["age", "age"]}},
        flows={"infection": "S -> I: S * ((B - u) @ I)", "recovery": "I ->: 0.2 * I"},
        feedback={"u": law},
    )


def test_equations_13_and_42_on_densities_over_age():
    width = 1 / 3
    eased = 0.3 * np.outer([0, 1, 1], [0, 1, 1])

    def law(t, s, i):
        plain = np.outer(s, i) * i.sum() * width / 0.02
        return np.minimum((1 - eased * (t >= 25)) * plain, RATES)

    def rates(t, x):
        s, i = x.reshape(2, 3)
        incidence = s * ((RATES - law(t, s, i)) @ i) * width
        return np.hstack([-incidence, incidence - 0.2 * i])

    density = solved(rates, np.hstack([SIZE - SEED, SEED]) / width)
    result = ep.simulate(by_age(1, "0.3 * outer([0, 1, 1], [0, 1, 1]) * (t >= 25)"))
    assert_close(path(result, "I[b]"), density[4] * width)
    for day in (20, 30):
        found = result.plan.drop(columns="time").iloc[day].to_numpy().reshape(3, 3)
        assert_close(found, law(day, density[:3, day], density[3:, day]))


@pytest.mark.parametrize(
    ("by", "force"),
    [
        (None, "(beta - u) * sum(I)"),
        ("age", "(beta - u) * sum(I)"),
        (["age"] * 2, "(beta - u) @ I"),
    ],
)
def test_identical_groups_of_any_size_give_the_ungrouped_result(by, force):
    grouped = sir(
        groups=AGES,
        parameters__size=[0.7, 0.3, 0],
        compartments={"S": "size - I", "I": "size / 100"},
        controls__u__by=by,
        flows__infection=f"S -> I: S * ({force})",
        feedback__u__perception="sum(I)^2 / 2",
    )
    whole, split = ep.simulate(sir()), ep.simulate(grouped)
    assert_close(path(split, "I"), path(whole, "I"), 1e-5)
    assert_close(split.plan.iloc[:, 1], whole.plan["u"], 1e-5)


@pytest.mark.parametrize("kind", ["cubature", "galerkin", "scenario"])
def test_equation_29_gives_every_epidemic_one_control(kind):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    beta = np.append(0.5 + 0.1 * nodes, 0.42)
    weights = np.append(weights / 2, 0)
    seen = np.eye(25)[-1] if kind == "scenario" else weights

    def law(s, i):
        return np.minimum(seen @ (s * i**2) / 0.02, 0.25)

    def rates(t, x):
        s, i = x.reshape(2, -1)
        incidence = (beta - law(s, i)) * s * i
        return np.hstack([-incidence, incidence - 0.2 * i])

    s, i = solved(rates, np.repeat([0.99, 0.01], 25)).reshape(2, 25, -1)
    chosen = {"feedback__u__scenario": {"beta": 0.42}} if kind == "scenario" else {}
    # The default degree of 4 truncates the spread by 0.1%.
    chosen |= {"solver__propagation": kind, "solver__degree": 7} if kind == "galerkin" else {}
    result = ep.simulate(sir(beta="Uniform(0.4, 0.6)", **chosen))
    assert_close(result.plan["u"], law(s, i)[:-1], 3e-4)
    assert_close(path(result, "I"), weights @ i, 3e-4)
    assert_close(path(result, "I", "std")[1:], np.sqrt(weights @ (i - weights @ i) ** 2)[1:], 3e-4)
    over = result.summary["feedback"]["u"]["mean_over"]
    assert ("Galerkin" in str(over)) == (kind == "galerkin")
    # Questions are answered under the law too. S falls with beta, so this node splits the samples.
    chance = result.probability(f"S < {s[8, 30]}", at=30)
    assert chance == pytest.approx((1 - nodes[8]) / 2, abs=2e-3)


def test_a_coarse_expansion_is_owned_up_to():
    problem = sir(beta="Uniform(0.3, 0.9)", solver={"propagation": "galerkin", "degree": 1})
    assert any("degree 1 gets the feedback" in text for text in ep.simulate(problem).warnings)


def test_equation_49_acts_through_the_exposed():
    onset, kappas, shares = np.array([0.2, 0.3, 0.4]), (0.1, 0.2, 0.4), (1, 0.5, 0.7)
    pair = {"min": 0, "max": 0.09, "by": ["age", "age"]}
    force = " + ".join(f"({w} * B - u{x}) @ {x}" for x, w in zip("PIA", shares, strict=True))
    problem = by_age().set(
        {
            "parameters.onset": onset.tolist(),
            "compartments": {"S": "size - E", "E": "seed", "P": 0, "I": 0, "A": 0},
            "controls": {f"u{x}": pair for x in "PIA"},
            "flows": {
                "infection": f"S -> E: S * ({force})",
                "latency": "E -> P: onset * E",
                "severe": "P -> I: 0.25 * P / 2",
                "mild": "P -> A: 0.75 * P / 2",
                "severe_end": "I ->: I / 10",
                "mild_end": "A ->: A / 5",
            },
            "feedback": {
                f"u{x}": {"perception": "sum(P + I + A)^2 / 2", "penalty": k / 10, "weights": 1}
                for x, k in zip("PIA", kappas, strict=True)
            },
        }
    )

    def rates(t, x):
        s, e, *infectious = x.reshape(5, 3)
        p, i, a = infectious
        incidence = 0
        for j, kappa, share in zip(infectious, kappas, shares, strict=True):
            u = np.minimum(np.outer(onset * s, j) * np.sum(infectious) / 3 / (kappa / 10), 0.09)
            incidence += s * ((share * RATES - u) @ j) / 3
        changes = [incidence - onset * e, onset * e - p / 2, p / 8 - i / 10, 3 * p / 8 - a / 5]
        return np.hstack([-incidence, *changes])

    density = solved(rates, 3 * np.hstack([SIZE - SEED, SEED, np.zeros(9)]))
    result = ep.simulate(problem)
    assert_close(path(result, "A[c]"), density[14] / 3)
    assert result.summary["feedback"]["uP"]["relative_degree"] == 2
    assert 0 < result.plan["uA[a,b]"][20] < 0.09


def test_moving_people_within_the_perception_raises_the_degree():
    problem = sir(
        compartments__D=0,
        flows={
            "infection": "S -> I: beta * S * I",
            "testing": "I -> D: 0.3 * u * I + 0.7 * I * u",
            "recovery": "I ->: gamma * I",
            "release": "D ->: gamma * D",
        },
        feedback__u__perception="I + D",
    )
    result = ep.simulate(problem)
    assert result.summary["feedback"]["u"]["relative_degree"] == 2
    assert result.plan["u"][0] == pytest.approx(0.5 * 0.99 * 0.01 / 0.02)


def test_a_control_that_enters_squared_minimises_the_instant_cost():
    result = ep.simulate(
        sir(flows__infection="S -> I: beta * (1 - u)^2 * S * I", controls__u__max=1)
    )
    s, i = path(result, "S")[15], path(result, "I")[15]
    best = minimize_scalar(lambda u: 0.01 * u**2 + i * 0.5 * (1 - u) ** 2 * s * i)
    assert result.plan["u"][15] == pytest.approx(best.x, rel=1e-4)


def test_a_period_holds_the_value_while_another_control_follows_a_plan():
    problem = sir(
        controls__u__period=7, controls__v={"min": 0, "max": 1}, flows__doses="S ->: v * S"
    )
    result = ep.simulate(problem, {"v": 0.01, "u": 0.2})
    state, expected = np.array([0.99, 0.01]), []
    for _ in range(8):
        u = min(state[0] * state[1] ** 2 / 0.02, 0.25)
        expected += [u] * 7

        def rates(t, x, u=u):
            incidence = (0.5 - u) * x[0] * x[1]
            return [-incidence - 0.01 * x[0], incidence - 0.2 * x[1]]

        state = solved(rates, state, 7)[:, -1]
    assert_close(result.plan["u"][:56], expected)
    assert (result.plan["v"] == 0.01).all()
    assert any("follows its feedback law" in text for text in result.warnings)


def test_limits_and_costs_see_the_law():
    problem = sir(
        beta="Uniform(0.45, 0.55)",
        objective={"minimize": "total(u)"},
        constraints={"calm": "u <= 0.01", "cap": "P(peak(I) <= 0.2) >= 0.9"},
        solver={"samples": 2000},
    )
    result = ep.simulate(problem)
    assert result.objective == pytest.approx(result.plan["u"].sum(), rel=5e-3)
    assert not result.constraints["calm"]["holds"]
    assert result.constraints["cap"]["holds"]
    assert not ep.simulate(problem.set({"feedback.u": None})).constraints["cap"]["holds"]


@pytest.mark.parametrize("kappa", [0.005, 0.1])
def test_feedback_never_beats_the_optimal_plan(kappa):
    cost = {"minimize": f"total(I^2 / 2 + {kappa} * u^2 / 2)"}
    problem = sir(objective=cost, feedback__u__penalty=kappa)
    open_loop = problem.set({"feedback.u": None})
    costs = [verb(x).objective for verb, x in [(ep.optimize, open_loop), (ep.simulate, problem)]]
    assert costs[0] < costs[1] < ep.simulate(open_loop).objective


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feedback__u__perception": "mean(I)"}, "cannot use a statistic"),
        ({"feedback__u__perception": "peak(I)"}, "cannot use a statistic"),
        ({"feedback__u__perception": "gamma"}, "does not move this"),
        ({"feedback__u__penalty": "0.1 - t / 100"}, "penalty: it must be above 0"),
        ({"feedback__u__penalty": "1 + u"}, "cannot use a feedback control"),
        ({"feedback__u__relaxation": 15}, "from 0 to 1"),
        ({"feedback__u__scenario": {"bta": 1}}, "no distribution"),
        ({"feedback__u__weights": 1}, "not by group"),
        ({"controls__u__max_change": 0.1}, "max_change"),
        ({"controls__u__during": [0, 5], "feedback__u__during": [9, 20]}, "never acts"),
        ({"flows__odd": "S -> I: I / (I - 0.01)"}, "cannot be followed"),
        ({"groups": AGES}, "sum"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        ep.simulate(sir(**changes))


@pytest.mark.parametrize(
    ("effect", "text"),
    [
        ("S * I", "I * S"),
        ("(S + I) * (S - I)", "(S^2 - I^2)"),
        ("-S / (2 * b) + I^2 / S / S", "(I^2 / S^2 - 0.5 * S / b)"),
        ("1 / S + 3", "(1 / S + 3)"),
        ("-2 * S", "-2 * S"),
        ("exp(S)", "-d/du d/dt (I)"),
        ("S / (1 + I)", "-d/du d/dt (I)"),
        ("(1 + S + I)^3", "-d/du d/dt (I)"),
    ],
)
def test_a_short_law_is_written_out_and_any_other_as_a_derivative(effect, text):
    problem = ep.Problem(
        time={"end": 5},
        parameters={"b": 0.3},
        compartments={"S": 0.9, "I": 0.1},
        controls={"u": {"min": 0, "max": 1}},
        equations={"I": f"-u * ({effect})", "S": "-b * S"},
        feedback={"u": {"perception": "I", "penalty": "2 * b"}},
    )
    model, (law,) = derive_laws(problem)
    assert law_text(model, law) == f"u = {text} / (2 * b)"
