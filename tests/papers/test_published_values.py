"""Each case that `python -m reproduce` tabulates, against its reference values."""

import csv

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal
from scipy.special import roots_sh_jacobi

from reproduce import buelta, de_pinho, flatten, hwang, olivares
from reproduce.__main__ import main
from reproduce.cases import objective

QUICK = [olivares.HEADLINE, buelta.A, buelta.D, hwang.BY_GALERKIN_SWEEP[0], hwang.NO_VACCINATION]
# These are solved once, in tests that check more of them.
ELSEWHERE = [buelta.A_WHOLE, buelta.D_WHOLE, de_pinho.SUPPLY, flatten.FLATTEN]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            case, id=f"{case.example}: {case.name}", marks=() if case in QUICK else pytest.mark.slow
        )
        for paper in (olivares, buelta, hwang)
        for case in paper.CASES
        if case not in ELSEWHERE
    ],
)
def test_case(case):
    result = case.run()
    assert case.disagreements(result) == []
    if case.status == "optimal":
        assert result.summary["optimality"]["residual"] < 1e-3


def covid_testing(rng, count):
    theta, efficacy = rng.gamma(3500, 0.001, count), rng.beta(160, 10, count)
    waning = rng.beta(20, 6000, count)

    def rate(state, vaccination, testing):
        s, e, sick, silent, q, r = state
        new = theta / 2.3 * (1 - efficacy * vaccination) * (sick + silent) * s
        immunised = efficacy * vaccination * s
        return np.array(
            [
                waning * r - new - immunised,
                new - e / 5.2,
                0.2 * e / 5.2 - (0.95 + 1 / 2.3) * sick,
                0.8 * e / 5.2 - (testing + 1 / 2.3) * silent,
                0.95 * sick + testing * silent - q / 7.5,
                immunised + (sick + silent) / 2.3 + q / 7.5 - waning * r,
            ]
        )

    return rate, [0.84908, 0.00102, 0.0002, 0.0008, 0, 0.1489], 3, 0.006


def sidarthe(rng, count):
    alpha = rng.normal(0.57, 0.0285, count)
    xi, sigma = rng.normal(0.017, 0.00085, (2, count))

    def rate(state, testing):
        s, i, d, a, r, t = state
        new = s * (alpha * i + 0.011 * d + 0.456 * a + 0.011 * r)
        return np.array(
            [
                -new,
                new - (testing + 0.125 + 0.034) * i,
                testing * i - (0.125 + 0.034) * d,
                0.125 * i - (0.371 + 0.017 + 0.017) * a,
                0.125 * d + 0.371 * a - (0.027 + xi) * r,
                0.017 * a + 0.027 * r - (0.01 + sigma) * t,
            ]
        )

    return rate, [0.999996, 3.33e-6, 3.33e-7, 1.67e-8, 3.33e-8, 0], 5, 0.15


def risk_ever(model, plan, rng, count, step=1 / 3):
    """Runge-Kutta in numpy alone, sharing nothing with the engine."""
    rate, start, watched, cap = model(rng, count)
    state, broken = np.outer(start, np.ones(count)), np.zeros(count, bool)
    for controls in np.repeat(plan, round(1 / step), axis=0):
        a = rate(state, *controls)
        b = rate(state + step / 2 * a, *controls)
        c = rate(state + step / 2 * b, *controls)
        state = state + step / 6 * (a + 2 * (b + c) + rate(state + step * c, *controls))
        broken |= state[watched] > cap
    return broken.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "model", "most"),
    [(buelta.A_WHOLE, covid_testing, 0.0815), (buelta.D_WHOLE, sidarthe, 0.0590)],
    ids=["covid-testing", "sidarthe"],
)
def test_whole_horizon_plans_keep_their_promise(case, model, most):
    result, rng = case.run(), np.random.default_rng(7)
    assert case.disagreements(result) == []
    assert result.objective <= most
    plan = result.plan.drop(columns="time").to_numpy()
    risk = np.mean([risk_ever(model, plan, rng, 4000) for _ in range(30)])
    assert 0.045 <= risk <= 0.05


def test_a_value_outside_its_tolerance_disagrees():
    assert objective("0.081088").agrees(0.08120)
    assert not objective("0.081088").agrees(0.08130)


def test_the_command_writes_tables_and_figures(tmp_path, capsys):
    assert main(["flatten", "-o", str(tmp_path)]) == 0
    rows = list(csv.DictReader((tmp_path / "flatten.csv").read_text().splitlines()))
    assert float(rows[0]["epiplan"]) == pytest.approx(2.33806, rel=2e-3)
    assert "(flatten-optimum.png)" in (tmp_path / "flatten.md").read_text()
    assert (tmp_path / "flatten-optimum.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        main(["flaten"])
    assert "Choose from" in capsys.readouterr().err


@pytest.mark.slow
def test_the_printed_bounds_of_olivares_and_staffetti_leave_too_much_variance():
    """At the printed full rate throughout, by scipy's Gauss rules and integrator alone."""

    # A gamma of shape 3500 overflows scipy's weights, so Golub and Welsch's matrix stands in.
    k = np.arange(5)
    nodes, vectors = eigh_tridiagonal(2.0 * k + 3500, np.sqrt(k[1:] * (k[1:] + 3499.0)))
    rules = [
        (nodes / 1000, vectors[0] ** 2),
        roots_sh_jacobi(5, 169, 160),
        roots_sh_jacobi(5, 319, 160),
    ]
    theta, kappa_s, kappa_a = (x.ravel() for x in np.meshgrid(*(rule[0] for rule in rules)))
    weights = np.prod(np.meshgrid(*(rule[1] / rule[1].sum() for rule in rules)), axis=0).ravel()

    def rate(_, state):
        s, e, sick, silent = state.reshape(4, -1)
        new = theta / 2.3 * (sick + silent) * s
        onsets = (
            0.2 * e / 5.2 - (kappa_s + 1 / 2.3) * sick,
            0.8 * e / 5.2 - (kappa_a + 1 / 2.3) * silent,
        )
        return np.concatenate([-new - 0.95 * 0.0035 * s, new - e / 5.2, *onsets])

    start = np.repeat([0.84908, 0.00102, 0.0002, 0.0008], theta.size)
    s = solve_ivp(rate, (0, 180), start, t_eval=np.arange(181), rtol=1e-8, atol=1e-12).y[
        : theta.size
    ]
    variance = (weights @ (s - weights @ s) ** 2).max()
    assert variance > 3.5e-4
    assert float(olivares.CASES[-1].values[0].reference) == pytest.approx(variance, rel=2e-3)
