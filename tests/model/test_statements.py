"""The model's warnings and refusals are true."""

import pytest

import epiplan as ep
from epiplan.model import build_model
from tests.reporting.cases import sir


def warnings(rate, **parameters):
    flows = {"infection": f"S -> I: {rate} * S * I", "recovery": "I -> R: I / 4"}
    return " ".join(build_model(sir(flows=flows, parameters=parameters, constraints=None)).warnings)


@pytest.mark.parametrize("effect", ["total(u)", "total(total(u))"])
def test_a_control_may_act_through_a_total(effect):
    assert not warnings(f"exp(-{effect})")
    assert "cannot change the epidemic" in warnings("exp(-total(I))")


def test_a_shift_is_pointed_out_only_if_it_turns_the_sum_negative():
    assert not warnings("u * (0.6 + shift)", shift="Normal(0.01, 0.05)")
    wide = warnings("u * (0.6 + shift)", shift="Normal(0.1, 0.7)")
    assert "0.6 + shift is negative with probability 0.16" in wide
    assert "low=0 " in warnings("u * shift", shift="Normal(0.01, 0.05)")


@pytest.mark.parametrize("weight", ["(1 + (t > 12.5))", "weight"])
def test_a_cost_may_switch_at_a_known_time(weight):
    derived = {"weight": "1 + (t > 12.5)", "early": "t <= 12"}
    problem = sir(derived=derived, objective={"minimize": f"total(u^2 * {weight})"})
    result = ep.simulate(problem, {"u": 0.5})
    assert result.objective == pytest.approx(0.25 * (60 + 47.5))
    assert result.trajectories.query("variable == 'early'")["mean"].sum() == 13
    assert ep.optimize(problem).status == "optimal"
