import datetime as dt
import math

import numpy as np
import pytest
from scipy import stats

from epiplan.errors import InputError
from epiplan.model import Transfer, build_model
from epiplan.problem import example, example_names
from tests.model.sample_models import evaluate, model, problem, rates


def test_flows_and_equations_add_up_to_the_rates():
    m = model(equations={"S": "0.01 * R"}, flows={"births": "-> S: 2", "deaths": "I ->: I / 10"})
    infection = 0.5 * 0.8 * 0.6 * 0.3
    expected = [2 + 0.001 - infection, infection - 0.075 - 0.03, 0.075]
    assert rates(m, beta=0.5, u=0.2, S=0.6, I=0.3, R=0.1) == pytest.approx(expected)
    assert m.transfers[2:] == (Transfer("births", None, "S"), Transfer("deaths", "I", None))


@pytest.mark.parametrize("name", example_names())
def test_each_example_starts_with_finite_rates(name):
    m = build_model(example(name))
    means = dict(zip(m.inputs.names, (x.mean for x in m.inputs.distributions), strict=False))
    assert np.isfinite(rates(m, **means)).all()


def test_functions_agree_with_the_math_module():
    text = "exp(I) + log(S) - sqrt(S) * sin(t) / cos(pi * I) + tanh(-I)^2 + abs(-S) + 2^-I"
    m = model(derived={"x": text, "y": "min(S, I, 3) - max(S, I)"})
    s, i = 0.6, 0.3
    x = math.exp(i) + math.log(s) - s**0.5 * math.sin(2) / math.cos(math.pi * i)
    x += math.tanh(-i) ** 2 + s + 2**-i
    found = evaluate(m, [m.outputs["x"], m.outputs["y"]], t=2, S=s, I=i)
    assert found == pytest.approx([x, -0.3])


def test_any_identifier_is_a_name_in_any_order():
    names = {"lambda": "β * 2", "β": "pi + total", "pi": 1, "total": 2, "P": "lambda"}
    m = model(parameters=names)
    assert evaluate(m, m.parameters["P"]) == 6


def test_changing_a_number_changes_only_the_constants():
    first, second = model(), model(parameters={"gamma": 0.3}, compartments={"R": 0.1})
    assert [str(x.rate) for x in first.states] == [str(x.rate) for x in second.states]
    assert second.constant_values.tolist() == [0.3, 0.99, 0.01, 0.1]


def test_long_sums_and_long_chains_of_names():
    chain = {f"a{k}": f"a{k + 1} + 1" for k in range(1500)} | {"a1500": 0}
    m = model(parameters=chain, derived={"x": "total(a0" + " + S - I" * 2500 + ")"})
    assert evaluate(m, m.states[-1].rate) == pytest.approx(1500 + 2500 * 0.98)


def test_the_deepest_nesting_allowed_builds():
    m = model(derived={"x": "abs(1 + 1 * " * 39 + "I" + ")" * 39})
    assert evaluate(m, m.outputs["x"]) == pytest.approx(39.01)


def test_initial_values_may_be_uncertain_and_use_each_other():
    m = model(compartments={"S": "1 - I", "I": "Uniform(0, gamma / 10)"})
    assert m.inputs.names == ("beta", "I(0)")
    assert m.inputs.distributions[1].support == (0, 0.025)
    assert evaluate(m, m.outputs["S"], **{"I(0)": 0.02}) == 0.98


@pytest.mark.parametrize(
    ("given", "mean"),
    [
        (stats.weibull_min(2, scale=3), 3 * math.gamma(1.5)),
        ("scipy_weibull_min(2, scale=3)", 3 * math.gamma(1.5)),
        ({"values": [1, 2, 4], "weights": [2, 1, 1]}, 2),
        ({"moments": [0.5, 0.26]}, 0.5),
        ("Normal(interval95=[gamma, 3 * gamma])", 0.5),
    ],
)
def test_ways_to_give_a_distribution(given, mean):
    assert model(parameters={"beta": given}).inputs.distributions[0].mean == pytest.approx(mean)


def test_a_pulse_and_a_switch_in_time():
    pulse = {"times": [0, 2.5, 3], "values": [0, 5, 0]}
    m = model(parameters={"a": pulse, "b": "a + 10 * (t >= 3) + 100 * (2.5 > t)"})
    found = [evaluate(m, m.parameters["b"], t=t) for t in (0, 2.5, 2.9, 3, 99)]
    assert found == [100, 5, 5, 10, 10]
    assert len(m.forcings) == 3


@pytest.mark.parametrize(("between", "expected"), [("step", 0.5), ("linear", 0.475)])
def test_series_values_may_be_uncertain(between, expected):
    values = ["beta", "Uniform(0, 1)", "gamma"]
    m = model(parameters={"b": {"times": [0, 40, 100], "values": values, "between": between}})
    assert m.inputs.names == ("beta", "b.2")
    assert evaluate(m, m.parameters["b"], t=10, beta=0.5, **{"b.2": 0.4}) == pytest.approx(expected)


def test_a_fitted_process_has_its_kernels_covariance():
    process = {"process": "gaussian", "mean": 1, "std": 0.1, "correlation_time": 30, "terms": 8}
    m = build_model(problem(parameters={"beta": process}), tracked=())
    assert m.inputs.names == tuple(f"beta.{k}" for k in range(1, 9))
    modes = np.array(
        [
            [evaluate(m, m.parameters["beta"], t=t, **{name: 1}) - 1 for name in m.inputs.names]
            for t in (20, 50)
        ]
    )
    across = math.exp(-0.5)
    assert modes @ modes.T == pytest.approx(0.01 * np.array([[1, across], [across, 1]]), rel=1e-3)


def test_a_process_draws_a_warning_only_if_it_can_be_negative():
    process = {"process": "exponential", "mean": 2, "std": 1, "correlation_time": 20}
    short = problem(parameters={"beta": {**process, "terms": 1, "log": True}})
    assert not build_model(short).warnings
    assert "log = true" in model(parameters={"beta": process}).warnings[-1]


def test_the_grid_holds_every_boundary_once():
    m = model(
        time={"end": 1.05, "step": 0.1},
        controls={"u": {"min": 0, "max": 1, "period": 0.25, "during": ["gamma + 0.05", 0.9]}},
        constraints={"c": {"require": "u <= 1", "during": [0.1 + 0.6, 5]}},
    )
    expected = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9, 1, 1.05]
    assert m.grid == pytest.approx(expected, abs=1e-15)
    assert set(m.constraints[0].during + m.controls[0].during) <= set(m.grid)


def test_windows_may_be_dates():
    control = {"min": 0, "max": 1, "during": [dt.date(2020, 3, 8), "2020-03-22"]}
    time = {"start": dt.date(2020, 3, 1), "end": dt.date(2020, 3, 29), "unit": "week"}
    assert model(time=time, controls={"u": control}).controls[0].during == (1, 3)


@pytest.mark.parametrize(
    ("parameters", "warns"),
    [
        ({"gamma": "Normal(0.25, 0.1)"}, True),
        ({"z": "Normal(4, 2)", "gamma": "1 / z"}, True),
        ({"gamma": "Normal(0.25, 0.05)"}, False),
        ({"gamma": "Normal(0.25, 0.1, low=0)"}, False),
        ({"z": "Normal(1, 1)", "gamma": "exp(z)"}, False),
        ({"z": "Normal(0, 1)", "gamma": "0.25 + z / 100"}, False),
    ],
)
def test_a_rate_that_can_be_negative_warns(parameters, warns):
    found = model(parameters=parameters).warnings
    assert len(found) == warns
    assert all(x.startswith(next(iter(parameters))) and "low=0" in x for x in found)


def test_an_idle_control_warns():
    assert "controls.v: no flow" in model(controls={"v": {"min": 0, "max": 1}}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": {"x": "S -> R: mean(I)"}}, "flows.x: mean.* cannot drive the dynamics"),
        ({"flows": {"x": "S -> R: p"}, "derived": {"p": "peak(I)"}}, "derived.p: peak.* cannot"),
        ({"flows": {"x": "S -> R: (I > 0.1) * S"}}, "only at a known time"),
        ({"compartments": {"S": "gamma - 1"}}, "compartments.S: .* comes to -0.75"),
        ({"compartments": {"S": "0.1 - beta"}}, "comes to -0.4"),
        ({"compartments": {"S": "t"}}, "cannot use t"),
        ({"parameters": {"a": "1 / (gamma - 0.25)"}}, "parameters.a: this divisor is 0"),
        ({"parameters": {"a": "log(-gamma)"}}, "finite number"),
        ({"parameters": {"a": "Uniform(2, 1)"}}, "parameters.a: "),
        ({"parameters": {"a": "Gamma(mean=beta, std=1)"}}, "Only Normal, LogNormal and Uniform"),
        ({"controls": {"u": {"min": 1, "max": "gamma"}}}, "min of u, 1, is above its max, 0.25"),
        ({"controls": {"u": {"min": 0, "max": "beta"}}}, "controls.u.max: .*constants"),
        ({"controls": {"u": {"min": 0, "max": 1, "period": 0}}}, "period: 0 is too short"),
        ({"controls": {"u": {"min": 0, "max": 1, "during": [200, 300]}}}, "outside \\[time\\]"),
        ({"controls": {"u": {"min": 0, "max": 1, "during": [30, 20]}}}, "ends before it starts"),
        ({"derived": {"x": "sum(I)"}}, "Over time, use total"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        model(**changes)


@pytest.mark.parametrize("time", [0, 30])
def test_a_decision_may_shrink_a_window_to_nothing(time):
    m = model(
        decisions={"weeks": {"min": 0, "max": 8, "value": 0}},
        controls={"u": {"min": 0, "max": 1, "period": 7, "during": [time, f"{time} + 7 * weeks"]}},
    )
    assert m.controls[0].during == (time, time)
    assert np.array_equal(m.grid, model().grid)
