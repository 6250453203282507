"""What a fit hands on: the level in force, the decisions left, its verdict and editable lines."""

import datetime as dt

import numpy as np
import pytest

import epiplan as ep
from epiplan.inference.posterior import Posterior
from epiplan.model import build_model
from epiplan.policies.acting import Policy
from epiplan.simulation.simulator import Simulator, resting_plan
from tests.inference.outbreaks import warned
from tests.inference.test_round_trip import stopped

CASES = {"times": [7, 14, 21], "values": [607, 2400, 8700], "kind": "new", "dispersion": 100}


def surge(**sections):
    """Three weeks of a growing epidemic. The counts are made up."""
    base = {
        "time": {"end": 70},
        "parameters": {"beta": "Uniform(0.2, 0.6)"},
        "compartments": {"S": 99900, "I": 100},
        "controls": {"u": {"min": 0, "max": 0.8, "period": 7}},
        "flows": {
            "infection": "S -> I: beta * (1 - u) * S * I / 100000",
            "recovery": "I ->: 0.2 * I",
        },
        "objective": {"minimize": "total(u^2)"},
        "data": {"cases": CASES | {"observes": "infection"}},
        "fit": {"draws": 400},
        "solver": {"samples": 4000},
    }
    return ep.Problem(**{k: base.get(k, {}) | sections.get(k, {}) for k in base | sections})


def followed(folder, rows):
    (folder / "done.csv").write_text("time,u\n" + "".join(f"{t},{u}\n" for t, u in rows))
    return {"followed": {"file": folder / "done.csv"}}


@pytest.mark.parametrize(
    ("rows", "window", "before", "held"),
    [
        ([(0, 0), (14, 0.6), (21, 0.1), (35, 0.8)], [0, 70], 0.6, 7),
        ([(0, 0)], [0, 70], 0, np.inf),
        ([(0, 0)], [21, 70], None, np.inf),
    ],
)
def test_the_model_knows_the_level_in_force(rows, window, before, held, tmp_path):
    control = {"levels": [0, 0.6], "period": 7, "hold": 28, "during": window}
    problem = surge(controls={"u": control}, fit=followed(tmp_path, rows))
    (control,) = build_model(stopped(problem, 0, tmp_path)[1]).controls
    assert (control.before, control.held) == (before, held)


@pytest.mark.parametrize(("done", "bounds"), [([(0, 0)], (21, 40)), ([(16, 0.6)], (16, 16))])
def test_no_time_can_be_chosen_in_the_past(done, bounds, tmp_path):
    first = dt.date(2024, 1, 1)
    dates = [first + dt.timedelta(day) for day in (10, 40, 12)]
    problem = surge(
        time={"start": first, "end": first + dt.timedelta(70)},
        decisions={
            "begin": dict(zip(("min", "max", "value"), dates, strict=True)),
            "doses": {"min": 0, "max": 900, "value": 500},
            "later": {"min": 0, "max": 900, "value": 500},
        },
        controls={"u": {"min": 0.6, "max": 0.6, "rest": 0, "during": ["begin", "begin + 14"]}},
        events={"a": {"at": 5, "move": "S ->: doses"}, "b": {"at": 30, "move": "S ->: later"}},
        fit=followed(tmp_path, done),
    )
    fitted = stopped(problem, 0, tmp_path)[1]
    found = {name: (x.low, x.high) for name, x in fitted.decisions.items()}
    assert found == {"begin": bounds, "doses": (500, 500), "later": (0, 900)}
    assert build_model(fitted).controls[0].during == (21, bounds[0] + 14)


def test_an_edited_line_takes_effect(tmp_path):
    problem = surge(
        groups={"age": ["young", "old"]},
        parameters={"gamma": ["Uniform(0.1, 0.3)", "Uniform(0.1, 0.3)"]},
        flows={"recovery": "I ->: gamma * I"},
        data={"cases": CASES | {"observes": "sum(infection)"}},
    )
    stopped(problem, 0, tmp_path)
    file = tmp_path / "fitted.toml"
    before, _, after = (
        file.read_text().replace('beta = "from draws"', "beta = 0").partition("gamma")
    )
    file.write_text(before + "gamma" + after.replace('"from draws"', "0.25", 1))
    names = build_model(ep.load(file)).inputs.names
    assert {"beta", "gamma[young]", "gamma[old]"} & {*names} == {"gamma[old]"}


def test_tiers_go_on_from_the_real_reports(tmp_path):
    signal = {"observes": "infection", "kind": "new", "every": 7, "noise": "poisson"}
    tiers = {"signal": "seen", "levels": [0, 0.7], "up": [3000], "down": [500]}
    problem = surge(signals={"seen": signal}, policy={"u": {"tiers": tiers}})
    fitted = stopped(problem, 0, tmp_path)[1]
    assert fitted.past.signals["seen"].reports == (607, 2400, 8700)
    assert Policy(fitted).act(21, {"seen": []}) == {"u": 0.7}
    assert Policy(fitted).act(28, {"seen": [400]}) == {"u": 0}

    # A week later, from the fitted problem itself.
    week = {"times": [21, 28], "values": [0, 9000], "kind": "cumulative", "observes": "infection"}
    again = fitted.set({"data": {"cases": week}, "fit": {"followed": {"u": 0.7}}})
    later = stopped(again, 0, tmp_path)[1]
    assert later.past.signals["seen"].reports == (607, 2400, 8700, 9000)
    assert later.past.controls["u"].before(28, 0) == (0.7, 21)
    assert later.past.reached["total(u^2)"] == pytest.approx(7 * 0.49)


def test_a_limit_on_a_peak_looks_ahead(tmp_path):
    problem = surge(
        derived={"worst": "peak(I)"},
        constraints={"cap": "P(worst <= 150) >= 0.9"},
        parameters={"beta": "Uniform(0.3, 0.31)"},
        fit=followed(tmp_path, [(7, 0.8)]),
    )
    result = ep.simulate(stopped(problem, 0, tmp_path)[1], {"u": 0.8})
    assert result.summary["constraints"]["cap"]["risk"] == 0
    assert result.probability("worst > 190") == pytest.approx(1)


def test_a_forecast_assumes_the_level_in_force(tmp_path):
    plan = followed(tmp_path, [(0, 0), (14, 0.1), (21, 0.8), (28, 0.5)])
    result = ep.forecast(surge(fit=plan), 14)
    assert result.summary["forecast"]["assumed"] == {"u": 0.1}
    assert result.status == "done"
    # The same draws, run on from fitted.toml at that level.
    onward = ep.simulate(result.fitted.set({"time.end": 28}), {"u": 0.1})
    first = result.summary["forecast"]["reports"]["cases"][0]["value"]
    assert first == pytest.approx(onward.quantile("total(infection)", 0.5), rel=0.05)
    assert build_model(result.fitted).inputs.effective_draws == round(
        result.summary["sampler"]["ess"]
    )


def test_nothing_that_is_made_from_a_poor_fit_is_confirmed():
    flat = {"times": list(range(1, 22)), "values": [400, 20] * 10 + [400], "noise": "poisson"}
    problem = surge(
        data={"cases": flat | {"kind": "new", "observes": "infection"}},
        constraints={"cap": "P(peak(I) <= 90000) >= 0.9"},
    )
    fit = ep.forecast(problem, 7)
    with pytest.warns(UserWarning, match="the fit is poor"):
        plan = ep.optimize(fit.fitted)
    sweep = ep.sweep(fit.fitted, {"controls.u.max": [0.5]}, workers=1)
    for result in (fit, plan, ep.simulate(fit.fitted), sweep):
        assert result.status == "unverified"
        assert "the fit is poor" in result.summary["message"]
    assert not plan.summary["constraints"]["cap"]["confirmed"]
    assert sweep.tables["sweep"]["status"].tolist() == ["unverified"]
    backtest = ep.backtest(problem, 2, origins=[18], workers=1)
    assert warned(backtest, "cannot be trusted at 18")
    assert list(backtest.summary["forecast"]["doubtful"]) == ["18"]


@pytest.mark.slow
def test_a_forecast_of_people_is_never_negative():
    census = {"times": [7, 14, 21], "values": [30, 6, 2], "observes": "I", "noise": "normal"}
    problem = surge(parameters={"beta": "Uniform(0, 0.1)"}, data={"cases": census | {"sigma": 3}})
    assert ep.forecast(problem).tables["forecast"]["value"].min() == 0


def test_whole_people_with_an_unknown_start_are_refused():
    sections = {"parameters": {"t0": "Uniform(-5, 0)"}, "fit": {"start": "t0"}}
    with pytest.raises(ep.InputError, match=r"fit\.start: a model of whole people"):
        Posterior(surge(dynamics={"stochastic": True}, **sections))


@pytest.mark.slow
def test_a_drift_that_is_the_only_unknown_goes_on_with_its_policy_and_peak():
    signal = {"observes": "recovery", "kind": "new", "every": 5, "delay": 2, "noise": "poisson"}
    result = ep.fit(
        surge(
            parameters={"beta": {"process": "random-walk", "mean": 0.4, "std": 0.005}},
            derived={"worst": "peak(I)"},
            signals={"seen": signal},
            policy={"u": {"rule": "seen / 10000"}},
        )
    )
    assert result.summary["tracking"]["parameters"]["beta"]["value"] == pytest.approx(0.4, abs=0.05)
    assert warned(result, "do not hold 3 of the reports of seen")
    draws, past = result.fitted.draws, result.fitted.past.signals["seen"]
    assert (len(past.reports), len(past.pending)) == (3, 2)
    assert draws["peak(I)"] == pytest.approx(draws["I(0)"])
    assert draws["seen in period 5"].mean() == pytest.approx(0.18 * draws["I(0)"].mean(), rel=0.1)
    assert ep.simulate(result.fitted).plan["u"][0] == pytest.approx(past.reports[-1] / 10000)


def test_a_process_that_is_fitted_by_its_terms_keeps_their_meaning(tmp_path):
    beta = {"process": "gaussian", "mean": 0.4, "std": 0.03, "correlation_time": 30}
    problem = surge(parameters={"beta": beta})
    fit, fitted = stopped(problem, 0, tmp_path)
    through = fit.along([fit.model.outputs["S"]], [70]).values[0]
    model = build_model(fitted, tracked=())  # without the random remainder
    inputs = np.array([fitted.draws[name] for name in model.inputs.names])
    onward = Simulator(model, [model.outputs["S"]], resting_plan(model), inputs)(inputs)[-1]
    assert onward == pytest.approx(through, rel=1e-3)


def test_a_gaussian_process_is_fitted_with_all_its_variance():
    beta = {"process": "gaussian", "mean": 0.4, "std": 0.03, "correlation_time": 4, "terms": 3}
    model = Posterior(surge(parameters={"beta": beta})).model
    inputs = model.inputs.sample(4000, np.random.default_rng(0))
    paths = Simulator(model, [model.parameters["beta"]], resting_plan(model), inputs)(inputs)
    assert paths[:, 0].std(axis=1) == pytest.approx(0.03, rel=0.06)
    assert not model.warnings


def test_a_rough_process_is_tracked_if_the_data_see_it_and_else_stepped(tmp_path):
    rough = {"process": "exponential", "mean": 0.4, "std": 0.03, "correlation_time": 2}
    assert Posterior(surge(parameters={"beta": rough})).tracked == ("beta",)
    problem = surge(parameters={"price": rough}, derived={"bill": "total(price * I)"})
    fit, fitted = stopped(problem, 0, tmp_path)
    assert not fit.posterior.tracked
    assert not build_model(fitted).warnings
    fit.inputs = fit.model.inputs.sample(2000, np.random.default_rng(0))
    prices = fit.along([fit.model.parameters["price"]], [30, 50]).values
    assert prices.std(axis=2) == pytest.approx(0.03, rel=0.06)


def test_totals_and_peaks_of_statistics_go_on(tmp_path):
    derived = {
        "doubt": "total(std(I) + cvar(I, 0.75))",
        "most": "peak(quantile(S, 0.5))",
        "when": "peak_time(mean(S * (t - 100)^2 * t^0.2))",
        "when_each": "mean(peak_time(S))",
    }
    fit, fitted = stopped(surge(derived=derived), 0, tmp_path)
    days = np.arange(22.0)
    infected, well = fit.along([fit.model.outputs[x] for x in "IS"], days).values.swapaxes(0, 1)
    doubt = np.trapezoid(infected.std(axis=1) + np.sort(infected)[:, -2:].mean(axis=1))
    when = (well.mean(axis=1) * (days - 100) ** 2 * days**0.2).argmax()
    table = ep.simulate(fitted).tables["trajectories"].groupby("variable")["mean"]
    assert table.first()["doubt"] == pytest.approx(doubt, rel=1e-3)
    found = table.last()[["most", "when", "when_each"]].tolist()
    assert found == pytest.approx([99900, when, 0], abs=0.01)


def test_draws_for_one_group_of_a_formula_leave_every_line_editable(tmp_path):
    (tmp_path / "given.csv").write_text("share[old]\n0.9\n1.1\n1.0\n")
    cases = CASES | {"observes": "sum(infection)"}
    problem = surge(
        groups={"age": ["young", "old"]},
        parameters={"base": [0.4, 0.3], "share": "2 * base"},
        flows={"infection": "S -> I: beta * share * S * I / 100000"},
        data={"cases": cases},
        draws={"file": tmp_path / "given.csv"},
    )
    stopped(problem, 0, tmp_path)
    path = tmp_path / "fitted.toml"
    path.write_text(path.read_text().replace('beta = "from draws"', "beta = 0.25"))
    model = build_model(ep.load(path))
    inputs = model.inputs.sample(8, np.random.default_rng(0))
    wanted = [model.parameters[x] for x in ("beta", "share[young]", "share[old]")]
    beta, young, old = Simulator(model, wanted, resting_plan(model), inputs)(inputs)[0]
    assert (*beta, *young) == pytest.approx([0.25] * 8 + [0.8] * 8)
    assert old == pytest.approx(1, abs=0.11)


def test_a_failed_reproduction_number_does_not_lose_the_fit(monkeypatch):
    def fail(*_):
        raise ep.InputError("No infection was found.")

    monkeypatch.setattr("epiplan.inference.tracking.tracked.effective_along", fail)
    result = ep.fit(
        surge(parameters={"beta": {"process": "random-walk", "mean": 0.4, "std": 0.01}})
    )
    assert "the reproduction number" in result.summary["omitted"]
    assert result.fitted.time.start == 21
