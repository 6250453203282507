import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

import epiplan as ep
from benchmarks import germany
from epiplan.inference.fitting import infer
from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.follow import Agreement, _run
from epiplan.inference.tracking.resuming import Filter
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.model import build_model
from epiplan.simulation.simulator import Simulator, resting_plan
from tests.inference.drifting import PEOPLE, SIGMA, kalman, linear, linear_data, outbreak
from tests.inference.outbreaks import warned

VALUES = linear_data(30, seed=1)
VALUES[12:18] = np.nan
TIMES = np.flatnonzero(~np.isnan(VALUES))
AHEAD = np.r_[VALUES, np.full(10, np.nan)]


def assert_near(table, means, spreads):
    assert np.abs((table["mean"] - means) / spreads).max() < 0.2
    assert np.asarray(table["std"]) == pytest.approx(spreads, rel=0.15)


@pytest.mark.parametrize(
    "process", ["exponential", pytest.param("random-walk", marks=pytest.mark.slow)]
)
def test_the_smoother_and_the_fitted_problem_give_kalmans_answer(process):
    result = ep.fit(linear(TIMES, VALUES[TIMES], process).set({"fit.draws": 2000}))
    means, spreads, _ = kalman(AHEAD, process)
    assert result.summary["sampler"]["converged"]
    assert_near(result.summary["estimates"]["inflow.mean"], means[0, 0], spreads[0, 0])
    assert_near(result.tables["tracking"], means[:, 1], spreads[:, 1])
    assert_near(result.tables["trajectories"], means[:, 2], spreads[:, 2])

    # What fitted.toml simulates is Kalman's forecast, drift to come included.
    model = build_model(result.fitted)
    inputs = model.inputs.sample(4000, np.random.default_rng(0))
    paths = Simulator(model, [model.outputs["X"]], resting_plan(model), inputs)(inputs)[:, 0]
    assert_near({"mean": paths.mean(1), "std": paths.std(1)}, means[30:, 2], spreads[30:, 2])


def test_future_reports_have_kalmans_spread_and_the_noise():
    posterior = Posterior(linear(TIMES, VALUES[TIMES]))
    fit = infer(posterior, lambda message: None, ahead=10)
    (draws,) = fit.next_reports().values()
    means, spreads, _ = kalman(AHEAD)
    assert fit.extended[0].dates[-len(draws) :].tolist() == list(range(31, 41))
    found = {"mean": draws.mean(1), "std": draws.std(1)}
    assert_near(found, means[31:, 2], np.hypot(spreads[31:, 2], SIGMA))


def test_filters_with_one_mean_can_disagree_in_spread_or_in_a_tail():
    alike = np.random.default_rng(0).standard_normal((3, 4, 4000))
    assert Agreement.of(alike).shortfall < 1
    assert Agreement.of(alike).effective > 4000
    wide, cut = alike.copy(), alike.copy()
    wide[1, 0] *= 2
    cut[2, :2] = cut[2, :2].clip(-1.2, 1.2)
    for row, points in ((1, wide), (2, cut)):
        assert (Agreement.of(points).shortfalls > 1).tolist() == [k == row for k in range(3)]


@pytest.mark.slow
def test_the_size_of_the_process_follows_kalmans_evidence():
    values, logs = linear_data(60, seed=1), np.linspace(np.log(0.2), np.log(4), 80)
    weights = np.exp(
        [kalman(values, std=np.exp(x))[2] - np.log(np.exp(x) / 2) ** 2 / 2 for x in logs]
    )
    mean = np.average(logs, weights=weights)
    spread = np.sqrt(np.average((logs - mean) ** 2, weights=weights))
    problem = linear(np.arange(1, 61), values[1:], std="LogNormal(median=2, sigma=1)")
    draws = np.log(ep.fit(problem).tables["draws"]["inflow.std"])
    assert draws.mean() == pytest.approx(mean, abs=0.5 * spread)
    assert draws.std() == pytest.approx(spread, rel=0.3)


@pytest.mark.slow
def test_intervals_cover_simulated_outbreaks():
    inside = []
    for seed in range(6):
        problem, truth = outbreak(seed, days=50, ahead=1)
        tables = ep.fit(problem.set({"fit.draws": 1000})).tables
        people = tables["trajectories"].groupby("time")["mean"].sum()
        assert people.to_numpy() == pytest.approx(PEOPLE, rel=1e-6)
        ill = tables["trajectories"].query("variable == 'I'")
        for name, table in (
            ("beta", tables["tracking"]),
            ("I", ill),
            ("R", tables["reproduction"]),
        ):
            x = truth[name][table["time"].astype(int)]
            bands = (("q025", "q975"), ("q25", "q75"))
            inside.append([((table[a] < x) & (x < table[b])).mean() for a, b in bands])
    assert np.mean(inside, axis=0)[0] > 0.88
    assert np.mean(inside, axis=0)[1] == pytest.approx(0.5, abs=0.15)


@pytest.mark.slow
def test_a_collapse_is_mended_and_named():
    values = VALUES + 9 * (np.arange(31) == 25)
    result = ep.fit(linear(TIMES, values[TIMES]).set({"fit.draws": 2000, "data.y.robust": False}))
    assert 25 in result.summary["tracking"]["surprises"]
    assert warned(result, "would have collapsed")
    means, spreads, _ = kalman(values)
    errors = np.abs((result.tables["trajectories"]["mean"][:31] - means[:, 2]) / spreads[:, 2])
    # The warning calls the days around it rough. Before and after them the filter must be right.
    assert errors.drop(range(22, 29)).max() < 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data.cases.times": [1, 2], "data.cases.values": [5, 6]}, "too few"),
        ({"data.cases.values": [0] * 10}, "every value is 0"),
        (
            {"data.cases.observes": "share * infection * (t < 5)"},
            "cannot produce what was seen at 6",
        ),
    ],
)
def test_bad_data_are_explained(changes, words):
    with pytest.raises(ep.InputError, match=words):
        ep.fit(outbreak(0, days=10)[0].set(changes | {"fit.draws": 400}))


@pytest.mark.slow
def test_a_verified_plan_from_german_intensive_care(public_data):
    result = ep.fit(germany.until_today(public_data).set({"fit.draws": 2000}))
    assert result.summary["sampler"]["converged"]
    assert result.fitted.time.to_date(result.fitted.time.start) == dt.date(2021, 11, 1)
    assert np.median(result.fitted.draws["H(0)"]) == pytest.approx(2054, rel=0.02)
    plan = ep.optimize(result.fitted)
    assert plan.status == "optimal"
    assert 0.035 < plan.constraints["capacity"]["risk"] <= 0.05


def test_a_tracked_fit_is_the_same_on_any_number_of_threads(monkeypatch):
    problem, draws = outbreak(0, days=12)[0].set({"fit.draws": 400}), []
    for threads in ("1", "3"):
        monkeypatch.setenv("EPIPLAN_THREADS", threads)
        draws.append(ep.fit(problem).tables["draws"])
    assert draws[0].equals(draws[1])


def test_a_filter_whose_tilt_cannot_be_divided_out_begins_again_without_it():
    space = EpidemicSpace(Posterior(linear(TIMES, VALUES[TIMES])))
    prior = NormalLikelihood.product([], space.fixed.stop)
    honest = Filter([0], 1000, prior)
    honest.catch_up(space)
    # The cloud is far wider than this tilt allows, so dividing by it has no finite answer.
    run = _run(space, replace(honest, tilt=NormalLikelihood(1e4 * np.eye(3), np.zeros(3))), prior)
    assert run.first == 0 and not run.filter.tilt.precision.any()
    assert run.last.mean(axis=1) == pytest.approx(honest.particles.mean(axis=1), abs=1e-3)
