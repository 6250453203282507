"""fitted.toml continues an epidemic that has hidden stages, events and two groupings."""

import datetime as dt

import numpy as np
import pytest

import epiplan as ep
from tests.inference.test_fitted import assert_same_future, final_values


@pytest.mark.slow
def test_a_fitted_wait_goes_on_where_it_was():
    problem = ep.Problem(
        time={"start": dt.date(2024, 1, 1), "end": dt.date(2024, 2, 10)},
        groups={"age": ["young", "old"], "region": ["north", "south"]},
        parameters={"m": "Uniform(3, 6)", "q": {"values": [0.5, 0.7], "by": "age"}},
        compartments={"S": 5000, "E": 50, "I": 0, "R": 0},
        flows={
            "infection": "S -> E: q * S * sum(I) / 20000",
            "onset": "E -> I: after Gamma(mean=m, std=2.6)",
            "recovery": "I -> R: I / 4",
        },
        events={"round": {"at": 5, "every": 10, "move": "S['old'] -> R['old']: 0.1 * S['old']"}},
        derived={"doses": "total(round)"},
    )
    days, truth = [3, 6, 9, 12, 15], {"m": [4.5]}
    short = (problem.set({"time.end": dt.date(2024, 1, 1 + day)}) for day in days)
    values = [round(final_values(x, ["I"], truth).item()) for x in short]
    data = {"times": days, "values": values, "observes": "sum(I)", "noise": "poisson"}
    fit = {"estimate": ["m"], "draws": 500, "plan_from": "last-observation"}
    fitted = ep.fit(problem.set({"data.seen": data, "fit": fit})).fitted
    assert np.mean(fitted.draws["m"]) == pytest.approx(4.5, abs=0.15)
    assert list(fitted.compartments) == ["S", "E", "I", "R"]
    assert_same_future(problem, fitted, ["S[old,south]", "E", "I", "doses[north]"])
