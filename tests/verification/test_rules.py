"""The result names the cubature rule behind its verified moments."""

import math

import pytest

import epiplan as ep
from epiplan.simulation import accuracy

DECAY = {
    "time": {"end": 1},
    "parameters": {"k": "Uniform(0, 2)"},
    "compartments": {"A": 1},
    "equations": {"A": "-k * A"},
    "objective": {"minimize": "mean(final(A))"},
    "solver": {"points": 1},
}


def test_moments_come_from_a_finer_rule():
    result = ep.simulate(ep.Problem(**DECAY))
    numerics = result.summary["numerics"]
    assert numerics["verified_with"] != numerics["rule"]
    assert result.objective == pytest.approx((1 - math.exp(-2)) / 2, rel=0.01)
    error = 1 - math.exp(-1) / result.objective
    assert numerics["cubature_error"] == pytest.approx(error, rel=1e-4)


def test_when_the_finer_rule_is_too_large_the_result_says_so(monkeypatch):
    monkeypatch.setattr(accuracy, "_MOST_CHECKING_NODES", 0)
    result = ep.simulate(ep.Problem(**DECAY))
    numerics = result.summary["numerics"]
    assert numerics["verified_with"] == numerics["rule"]
    assert result.objective == pytest.approx(math.exp(-1), rel=1e-4)
    assert numerics["cubature_error"] is None
    bands = result.trajectories.iloc[-1][["q25", "q75"]].tolist()
    assert bands == pytest.approx([math.exp(-1.5), math.exp(-0.5)], rel=1e-3)
