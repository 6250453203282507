"""time.begin = "equilibrium", against closed forms."""

import pytest

import epiplan as ep

INFECTION = {"infection": "S -> I: (1 - u) * R0 * S * I / (S + I + R)", "recovery": "I -> R: I"}
WANING = INFECTION | {"waning": "R -> S: R / 500"}


def endemic(flows, R0="Uniform(0.5, 15)", **more):
    sections = {
        "time": {"end": 10, "begin": "equilibrium"},
        "parameters": {"R0": R0, "N": "Uniform(1e6, 2e6)"},
        "compartments": {"S": "N - 1", "I": 1, "R": 0, "V": 0},
        "controls": {"u": {"min": 0, "max": 1}},
        "flows": flows | {"vaccination": "S -> V: u * S"},
    }
    return ep.Problem(**sections | more)


@pytest.mark.slow
def test_each_epidemic_starts_at_its_own_level_on_either_side_of_the_threshold():
    result = ep.simulate(endemic(WANING), {"u": 0.5})
    R0, N, S, I = result.samples(["R0", "N", "S", "I"], at=0).to_numpy().T
    assert pytest.approx(N / R0.clip(1), rel=1e-5) == S
    assert pytest.approx((N - S) / 501, rel=1e-4, abs=0.01) == I


def test_births_and_a_switch_at_the_start():
    deaths = {f"{x}_dies": f"{x} -> : {x} / 3000" for x in "SIR"}
    flows = INFECTION | deaths | {"birth": "-> S: 500", "cure": "I -> R: (t >= 0) * I"}
    result = ep.simulate(endemic(flows, 15))
    assert result["S"].loc[0, "mean"] == pytest.approx(1.5e6 * (1 + 1 / 3000) / 15, rel=1e-6)


@pytest.mark.slow
def test_a_fit_learns_from_the_endemic_level_and_goes_on_from_it():
    level = round(1.5e6 * (1 - 1 / 3) / 501)
    series = {"observes": "I", "kind": "level", "noise": "poisson"}
    data = {"seen": series | {"times": [1, 2, 3, 4], "values": [level] * 4}}
    problem = endemic(WANING, "Uniform(1.5, 6)", data=data).set(N=1.5e6)
    for start in ("start", "last-observation"):
        result = ep.fit(problem.set({"fit.plan_from": start}))
        assert result.summary["estimates"]["R0"]["value"] == pytest.approx(3, rel=0.01)
        assert result.quantile("I", 0.5) == pytest.approx(level, rel=0.01)


LIMIT_CYCLE = {
    "growth": "-> S: S * (1 - S / N)",
    "infection": "S -> I: 3 * S * I / (0.1 * N + S)",
    "death": "I -> : I",
}


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (INFECTION, "burns out"),
        (WANING | {"count": "-> V: infection"}, "V grows without end"),
        (WANING | {"recovery": "I -> R: (1 + 0.2 * sin(t)) * I"}, "change with time"),
        (LIMIT_CYCLE, "cycles"),
    ],
)
def test_a_model_with_no_equilibrium_is_refused(flows, message):
    with pytest.raises(ep.InputError, match=f"time.begin.*{message}"):
        ep.simulate(endemic(flows, 3))
