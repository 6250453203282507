"""The conditions that de Pinho et al. derive, and the closed form of flatten-the-curve."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from reproduce import de_pinho, flatten
from reproduce.cases import series


def costates(result):
    return result.tables["costates"].pivot(index="time", columns="variable", values="costate")


def middles(values):
    values = np.asarray(values)
    return (values[:-1] + values[1:]) / 2


@pytest.fixture(scope="module")
def supply():
    return de_pinho.SUPPLY.run()


def test_the_published_solution(supply):
    assert de_pinho.SUPPLY.disagreements(supply) == []
    optimality = supply.summary["optimality"]
    assert [arc["kind"] for arc in optimality["arcs"]["u"]] == ["boundary", "bang"]
    assert optimality["switch_times"]["u"] == pytest.approx([17.887], abs=0.005)
    assert optimality["residual"] < 1e-4


def test_the_switching_function_and_the_multiplier_rule(supply):
    # The paper maximises, so its costates and its switching function have the other sign.
    s, p = middles(series(supply, "S")["mean"]), -middles(costates(supply)["S"])
    phi, table = -10 - p * s, supply.tables["switching"]
    np.testing.assert_allclose(-table["switching"], phi, rtol=5e-3, atol=0.02)  # equation 15
    clear = np.abs(phi) > 0.2
    u = np.where(phi > 0, 125 / s, 0)
    np.testing.assert_allclose(supply.plan["u"][clear], u[clear], rtol=5e-3, atol=1e-6)  # 18
    q = supply.tables["multipliers"]["multiplier"]
    np.testing.assert_allclose(q, np.maximum(phi, 0) / s, rtol=0.01, atol=3e-5)  # 19


def test_the_costate_equations(supply):
    """Equations 11 to 14 and 19, integrated backward by scipy from p(T) = 0."""
    found = -costates(supply)[list("SEIN")]
    times = found.index.to_numpy()
    paths = [series(supply, name)["mean"].to_numpy() for name in "SI"]
    b, d, c, e, g, a = 0.525, 0.5, 0.001, 0.5, 0.1, 0.2

    def rate(time, p):
        s, i = (np.interp(time, times, path) for path in paths)
        phi = -10 - p[0] * s
        u, q = (125 / s, phi / s) if phi > 0 else (0, 0)
        return -np.array(
            [
                -(d + c * i + u) * p[0] + c * i * p[1] - u * q,
                -(e + d) * p[1] + e * p[2],
                -c * s * p[0] + c * s * p[1] - (g + a + d) * p[2] - a * p[3] - 5,
                b * p[0] + (b - d) * p[3],
            ]
        )

    exact = solve_ivp(rate, (20, 0), np.zeros(4), t_eval=times[::-1], rtol=1e-7).y.T[::-1]
    assert (np.abs(found - exact).max() < 3e-3 * np.abs(exact).max(axis=0)).all()


def test_flatten_the_curve_follows_its_closed_form():
    """On the boundary arc H = 0 and dH/du = 0, which fix the costates and the multiplier."""
    result = flatten.FLATTEN.run()
    assert flatten.FLATTEN.disagreements(result) == []
    optimality = result.summary["optimality"]
    assert [arc["kind"] for arc in optimality["arcs"]["distancing"]] == ["bang", "boundary", "bang"]
    expected = [flatten.START, flatten.END]
    assert optimality["switch_times"]["distancing"] == pytest.approx(expected, abs=0.01)
    middle = result.plan["time"].to_numpy() + 0.125
    np.testing.assert_allclose(result.plan["distancing"], flatten.distancing(middle), atol=3e-3)

    held = costates(result).loc[12:21]
    s = flatten.susceptible(held.index.to_numpy())
    np.testing.assert_allclose(held["I"], 1 / (0.25 * 0.1), rtol=2e-3)
    np.testing.assert_allclose(held["I"] - held["S"], 1 / (0.5 * s * 0.1), rtol=2e-3)
    assert not costates(result)["R"].any()
    density = result.tables["multipliers"].set_index("time")["multiplier"].loc[12:21]
    np.testing.assert_allclose(density, flatten.distancing(density.index + 0.125) / 0.1, atol=0.03)
