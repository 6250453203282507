"""A law acts from the control's `rest`."""

import numpy as np
import pytest

import epiplan as ep


def steered(share, control, **law):
    return ep.simulate(
        ep.Problem(
            time={"end": 60},
            parameters={"beta": 0.5},
            compartments={"S": 0.99, "I": 0.01},
            controls={"u": {"during": [5, 40], **control}},
            flows={"infection": f"S -> I: {share} * beta * S * I", "recovery": "I ->: 0.2 * I"},
            feedback={"u": {"perception": "I", "penalty": 0.05, **law}},
        )
    )


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("period", [{}, {"period": 7}])
def test_a_level_of_contact_mirrors_a_reduction(power, period):
    cut = steered(f"(1 - u)^{power}", {"min": 0, "max": 0.25, **period}, relaxation=0.1)
    level = steered(f"u^{power}", {"min": 0.75, "max": 1, "rest": 1, **period}, relaxation=0.1)
    np.testing.assert_allclose(level.plan["u"], 1 - cut.plan["u"], atol=1e-5)
    ours, theirs = (x.summary["feedback"]["u"] for x in (level, cut))
    assert ours["time_at_max"] == pytest.approx(theirs["time_at_max"], abs=0.5)
    assert ours["time_at_max"] > 0
    assert ours["law"].startswith("u = 1 - ")
    assert level.summary["R0"]["value"] == pytest.approx(2.5)


def test_rest_outside_the_bounds_holds_outside_the_window():
    result = steered("(1 - u)", {"min": 0.1, "max": 0.6, "rest": 0})
    assert result.plan["u"][5:40].min() >= 0.1
    assert result.summary["R0"]["value"] == pytest.approx(2.5)
    assert result.tables["reproduction"]["mean"][0] == pytest.approx(2.5 * 0.99)
