"""[outcomes] and `compare`, against closed forms and numbers that scipy gave."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import epiplan as ep
from benchmarks import averted
from epiplan.analysis.cost_effectiveness import icer_table


def decay(**more):
    """x(t) = exp(-(k + u) t)."""
    sections = {
        "time": {"end": 4},
        "parameters": {"k": "Uniform(0.2, 0.6)"},
        "compartments": {"x": 1},
        "controls": {"u": {"min": 0, "max": 1}},
        "flows": {"loss": "x -> : (k + u) * x"},
        "outcomes": {"left": "x", "slow": {"of": "x > exp(-0.75)", "within": 2.5}},
        "options": {"rest": {"u": 0}, "push": {"u": 0.05}},
    }
    return ep.Problem(**sections | more)


def left(low, high, u=0.0):
    return (np.exp(-4 * (low + u)) - np.exp(-4 * (high + u))) / (4 * (high - low))


def test_the_endemic_programmes_have_their_known_answers(tmp_path):
    problem = ep.example("endemic-programmes")
    result = ep.compare(problem, cost="cost", benefit="qalys", price=[1000, 3000])
    result = ep.load_result(result.save(tmp_path / "result"))
    icer, chances = result.tables["icer"], result.tables["acceptability"]
    assert icer["cost"].tolist() == pytest.approx([908.184, 1032.758, 1163.889, 2398.2, 2617.848])
    assert icer["status"].tolist() == [
        *("reference", "extendedly dominated", "efficient", "dominated", "efficient")
    ]
    assert icer["icer"].dropna().tolist() == pytest.approx([1092.8, 2741.5], abs=0.06)
    expected = [0.594, 0, 0.406, 0, 0, 0, 0, 0.422, 0, 0.578]
    assert chances["probability"].tolist() == pytest.approx(expected, abs=1e-3)
    assert chances["evpi"].unique() == pytest.approx([19.68, 142.21], abs=0.01)
    assert not result.warnings


@pytest.mark.parametrize("seed", range(20))
def test_the_efficient_options_are_those_that_are_best_at_some_price(seed):
    costs, benefits = np.random.default_rng(seed).uniform(size=(2, 7))
    table = icer_table(list("abcdefg"), costs, benefits)
    prices = np.geomspace(1e-5, 1e5, 100_000)[:, None]
    best = {"abcdefg"[k] for k in np.unique((prices * benefits - costs).argmax(axis=1))}
    assert {*table["option"][np.isin(table["status"], ["reference", "efficient"])]} == best


def test_a_simulation_reports_its_outcomes_and_those_of_each_option():
    result = ep.simulate(decay())
    assert result.outcomes["left"]["mean"] == pytest.approx(left(0.2, 0.6), rel=1e-4)
    assert result.outcomes["left"]["interval"] == pytest.approx(np.exp([-2.36, -0.84]), rel=1e-3)
    assert result.outcomes["slow"]["probability"] == pytest.approx(0.25, abs=1e-3)
    push = result.summary["options"]["push"]
    assert push["slow"]["difference"] == pytest.approx(-0.125, abs=1e-3)
    paired = np.exp([-0.84, -2.36]) * (np.exp(-0.2) - 1)
    assert push["left"]["difference_interval"] == pytest.approx(paired, rel=1e-3)


def test_scenarios_are_listed_apart_and_pooled_by_weight():
    fast = {"set": {"k": "Uniform(0.6, 1)"}, "weight": 3}
    problem = decay(scenarios={"fast": fast}, objective={"minimize": "mean(x) + total(u)"})
    result = ep.compare(problem, versus="push")
    means = result.tables["outcomes"].set_index(["scenario", "option", "outcome"])["mean"]
    assert means["fast", "rest", "left"] == pytest.approx(left(0.6, 1), rel=1e-4)
    pooled = (left(0.2, 0.6, 0.05) + 3 * left(0.6, 1, 0.05)) / 4
    assert result.outcomes["left"]["mean"] == pytest.approx(pooled, rel=1e-4)
    assert result.outcomes["objective"]["mean"] == pytest.approx(pooled + 0.2, rel=1e-4)
    assert result.summary["alternatives"]["push"]["objective"] == pytest.approx(pooled + 0.2, 1e-4)


def test_a_policy_with_noisy_reports_meets_the_same_epidemics():
    signals = {"seen": {"observes": "100 * x", "kind": "level", "every": 1, "noise": "poisson"}}
    result = ep.compare(decay(signals=signals, policy={"u": {"rule": "0 * seen"}}))
    change = result.summary["options"]["policy"]["left"]["difference_interval"]
    assert change == pytest.approx([0, 0], abs=1e-5)


def test_an_outcome_with_groups_has_a_value_for_each():
    outcomes = {"left": "x", "most": {"of": "x > 0.1", "within": 6}}
    groups = {"groups": {"age": ["young", "old"]}, "parameters": {"k": [0.25, 0.5]}}
    found = ep.simulate(decay(**groups, outcomes=outcomes, options={})).outcomes
    assert list(found) == ["left[young]", "left[old]", "most[young]", "most[old]"]
    assert found["left[old]"]["median"] == pytest.approx(np.exp(-2), rel=1e-5)
    assert [found[f"most[{x}]"]["probability"] for x in ("young", "old")] == [1, 0]


@pytest.mark.slow
def test_an_optimum_and_a_sweep_report_outcomes():
    goal = {"objective": {"minimize": "total(u^2)"}, "constraints": {"c": "mean(final(x)) <= 0.1"}}
    assert ep.optimize(decay(**goal)).outcomes["left"]["mean"] == pytest.approx(0.1, rel=2e-3)
    swept = ep.sweep(decay(**goal), vary={"time.end": [4, 5]}, workers=1).tables["sweep"]
    assert swept["left.mean"].tolist() == pytest.approx([0.1, 0.1], rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"outcomes": {"a": "mean(x)"}}, {}, "Leave out mean"),
        ({"outcomes": {"a": "log(x - 0.2)"}}, {}, "not a finite number in"),
        ({"outcomes": {"objective": "x"}}, {}, "other than `objective`"),
        ({"outcomes": {}}, {}, "Add .outcomes"),
        ({"options": {}}, {}, "Add .options"),
        ({}, {"versus": "psh"}, "push"),
        ({}, {"cost": "left"}, "Name both"),
        ({}, {"cost": "left", "benefit": "slw"}, "slow"),
        ({}, {"cost": "left", "benefit": "slow", "price": "1,x"}, "not a list of numbers"),
        ({}, {"past": True}, "nothing to fit to"),
    ],
)
def test_what_cannot_be_compared_is_explained(changes, arguments, message):
    with pytest.raises(ep.InputError, match=message):
        ep.compare(decay(**changes), **arguments)


def test_a_result_is_at_home_in_a_notebook():
    result = ep.simulate(decay(decisions={"d": 3}), "push")
    assert result["x"].loc[4, "mean"] == pytest.approx(left(0.2, 0.6, 0.05), rel=1e-4)
    assert result["u"].tolist() == [0.05] * 4
    assert result.decisions == {"d": 3}
    with pytest.raises(KeyError, match="no 'y'"):
        result["y"]
    figure = Figure()
    axes = figure.add_subplot()
    assert result.plot("trajectories", variables="x", ax=axes) is figure
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(np.exp(-1.8), rel=1e-2)
    with pytest.raises(ep.InputError, match="need 2 axes"):
        result.plot(variables=["x", "u"], ax=axes)


@pytest.fixture
def masked(tmp_path):
    def make(drift, **outcomes):
        problem = averted.problem(averted.outbreak(1, drift)[0], drift, tmp_path)
        return problem.set({f"outcomes.{name}": x for name, x in outcomes.items()})

    return make


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_a_forecast_counts_windows_from_the_last_report_and_the_rest_from_the_start(masked, drift):
    soon, late = ({"of": "total(infection)", "within": x} for x in (7, 70))
    result = ep.forecast(masked(drift, soon=soon, late=late, highest="peak(I)"))
    found, (report, *_) = result.outcomes, result.summary["forecast"]["reports"]["cases"]
    assert [found[x]["during"] for x in ("infections", "late")] == [[0, 140], [112, 182]]
    assert 0.05 * found["soon"]["median"] == pytest.approx(report["value"], rel=0.08)
    assert found["infections"]["mean"] == pytest.approx(1e6 - result["S"].loc[140, "mean"], 0.02)
    assert found["highest"]["median"] == pytest.approx(result["I"]["q50"].max(), rel=0.08)
    median = result["I"].loc[126, "q50"]
    assert result.quantile("I", 0.5, at=126) == pytest.approx(median, rel=0.05)
    assert result.probability(f"I > {median}", at=126) == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
def test_a_fit_gives_its_chains_to_xarray(masked):
    pytest.importorskip("xarray")
    result = ep.fit(masked(0.0))
    draws = result.to_xarray()["effect"]
    assert dict(draws.sizes) == {"chain": 40, "draw": 25}
    assert draws.sel(chain=3).values.tolist() == result.tables["draws"]["effect"][3::40].tolist()
    assert float(ep.simulate(decay()).to_xarray()["x"].sel(time=0, statistic="mean")) == 1


@pytest.mark.slow
def test_the_past_says_whether_an_effect_is_estimated_or_assumed(masked):
    for changes, effects, words in (
        ({}, ["effect"], "estimated from"),
        ({"effect": 0.5}, [], "assumed"),
    ):
        result = ep.compare(masked(0.1).set(changes), past=True)
        assert result.summary["comparison"]["effects"] == {"masks": effects}
        assert f"“masks” is {words}" in " ".join(result.briefing().answer["What it rests on"])


@pytest.mark.slow
def test_a_past_that_leaves_the_fitted_band_is_unverified(masked, monkeypatch):
    assert ep.compare(masked(0.1), past=True).status == "done"
    monkeypatch.setattr("epiplan.inference.outcomes._UNSEEN", -1)  # no path stays within this
    result = ep.compare(masked(0.1), past=True)
    assert result.status == "unverified"
    assert "leaves the fit's 95% band" in result.summary["message"]


@pytest.mark.slow
def test_the_intervals_of_the_past_hold_the_true_counterfactual():
    # Right intervals miss more than 2 of 10 about once in 90 such tests.
    assert (averted.covered(range(10), 0.1).sum(axis=0) >= 8).all()
