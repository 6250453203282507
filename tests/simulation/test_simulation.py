import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.simulation.tails import Tail
from tests.models import sir, sir_paths


def decay(**sections):
    return ep.Problem(
        time={"end": 4},
        parameters={"k": "Normal(0.5, 0.1)", "unused": "Uniform(0, 1)"},
        compartments={"A": 1, "B": 0},
        flows={"decay": "A -> B: k * A"},
        **sections,
    )


def test_trajectories_and_risk_match_a_lognormal():
    result = ep.simulate(decay(constraints={"low": "P(A >= 0.1) >= 0.9"}))
    law = stats.lognorm(0.4, scale=np.exp(-2))
    last = result.trajectories.query("variable == 'A' and time == 4").iloc[0]
    np.testing.assert_allclose(
        last[["mean", "std"]].astype(float), [law.mean(), law.std()], rtol=1e-3
    )
    bands = last[["q025", "q25", "q50", "q75", "q975"]].astype(float)
    np.testing.assert_allclose(bands, law.ppf([0.025, 0.25, 0.5, 0.75, 0.975]), rtol=2e-3)
    report = result.constraints["low"]
    assert report["risk"] == pytest.approx(law.cdf(0.1), abs=0.004)
    assert (report["worst_time"], report["holds"], result.status) == (4, False, "done")


def test_derived_summaries_are_reported():
    derived = {"worst": "quantile(A, 0.9)", "area": "total(std(A))"}
    table = ep.simulate(decay(derived=derived).set({"time.step": 0.1})).trajectories
    last = table[table["time"] == 4].set_index("variable")["mean"]
    times = np.linspace(1e-9, 4, 2001)
    spread = stats.lognorm(0.1 * times, scale=np.exp(-times / 2)).std()
    assert last["worst"] == pytest.approx(stats.lognorm(0.4, scale=np.exp(-2)).ppf(0.9), rel=0.01)
    assert last["area"] == pytest.approx(np.trapezoid(spread, times), rel=2e-3)


def test_sobol_indices_are_undefined_where_nothing_varies():
    table = ep.simulate(decay(derived={"all": "A + B"})).sobol
    assert table.query("time == 0 or variable == 'all'")["first"].isna().all()
    last = table.query("time == 4 and variable == 'A'").set_index("parameter")["total"]
    assert (last["k"], last["unused"]) == (pytest.approx(1), 0)


def test_verification_memory_does_not_grow_with_the_samples():
    def peak(samples):
        problem = decay(constraints={"low": "P(A >= 0.1) >= 0.9"}, solver={"samples": samples})
        tracemalloc.start()
        assert ep.simulate(problem).constraints["low"]["samples"] == samples
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(100_000) * 1.5 > peak(3_000_000)


@pytest.mark.parametrize("level", [0.02, 0.3, 0.5, 0.95])
def test_streamed_tails_match_sorting(level):
    values = np.random.default_rng(3).lognormal(size=(3, 20_000))
    tail = Tail(level, 20_000)
    for chunk in np.array_split(values, 37, axis=1):
        tail.add(chunk)
    np.testing.assert_allclose(tail.quantile, np.quantile(values, level, axis=1), rtol=3e-3)
    above = np.sort(values)[:, round(level * 20_000) :]
    np.testing.assert_allclose(tail.cvar, above.mean(axis=1), rtol=1e-3)


def test_a_plan_may_change_off_the_grid():
    result = ep.simulate(sir(), pd.DataFrame({"time": [0, 10.5], "u": [0, 0.4]}))
    fine = pd.DataFrame({"time": np.arange(120) / 2, "u": np.where(np.arange(120) >= 21, 0.4, 0)})
    last = result.trajectories.query("variable == 'I'")["mean"].iloc[-1]
    assert last == pytest.approx(sir_paths(fine, 0.5, 0.25)[-1, 0], rel=1e-5)


def test_simulating_a_result_gives_its_cost():
    result = ep.optimize(sir())
    assert ep.simulate(sir(), result).objective == pytest.approx(result.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"uu": 0.1}, "'uu' is not a control"),
        (pd.DataFrame({"time": [3], "u": [0]}), "from the start"),
    ],
)
def test_a_bad_plan_is_refused(plan, message):
    with pytest.raises(ep.InputError, match=message):
        ep.simulate(sir(), plan)
