"""Forecasts and plans are corrected by how the earlier forecasts fared."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import special

import epiplan as ep
from epiplan.inference.record.correction import CorrectedRecord
from epiplan.inference.record.track_record import HORIZONS, PastForecasts
from epiplan.inference.scores import LEVELS
from epiplan.inference.tracking.clouds import NormalLikelihood
from tests.inference import regions
from tests.inference.regions import quantile

ONE = {"01": 4e6}


def walks(groups, seed, claimed=1.0, slope=0.0, weeks=150):
    """The record of forecasts of log-normal walks, which claim this share of the true spread."""
    steps = np.random.default_rng(seed).normal(slope, 0.05, (groups, weeks))
    values, ends = 1e5 * np.exp(steps.cumsum(axis=1)), 7.0 * np.arange(weeks)
    spreads = claimed * 0.05 * np.sqrt(np.arange(1, HORIZONS + 1))[:, None] * special.ndtri(LEVELS)
    quantiles = values.T[..., None, None] * np.exp(spreads)
    known = np.where(np.arange(weeks) <= np.arange(weeks)[:, None, None], values, np.nan)
    return PastForecasts(ends, ends, 7.0, 1.0, quantiles, ends, known)


def misses(past, quantiles):
    """The shares of the last 90 origins' reports above the 95% point and under the 5% point."""
    came = past.outcomes(-1, slice(60, None))
    scored = np.isfinite(came)
    return np.array(
        [
            (came > quantiles[60:, ..., 20])[scored].mean(),
            (came < quantiles[60:, ..., 2])[scored].mean(),
        ]
    )


@pytest.mark.parametrize("wrong", [{"claimed": 0.5}, {"slope": 0.03}])
def test_a_forecaster_that_is_too_sure_or_too_low_is_brought_near_its_stated_chance(wrong):
    past = walks(20, 0, **wrong, weeks=110)
    assert misses(past, past.quantiles)[0] > 0.15
    above, below = misses(past, CorrectedRecord(past, 365.25, with_trend=False).quantiles)
    assert 0.03 < above < 0.09
    assert below < 0.08


def test_a_forecaster_that_is_too_wide_is_narrowed_with_caution():
    past = walks(50, 0, claimed=1.5, weeks=90)
    after = misses(past, CorrectedRecord(past, 365.25, with_trend=False).quantiles)
    assert (2 * misses(past, past.quantiles) < after).all()
    assert (after < 0.05).all()


@pytest.mark.slow
def test_a_right_forecaster_of_one_series_is_not_made_riskier():
    records = [walks(1, seed) for seed in range(20)]
    before = np.mean([misses(x, x.quantiles) for x in records], axis=0)
    corrected = [CorrectedRecord(x, 365.25, with_trend=True).quantiles for x in records]
    after = np.mean([misses(*pair) for pair in zip(records, corrected, strict=True)], axis=0)
    assert (after < before + 0.015).all()
    assert (after > 0.025).all()


def test_the_upper_tail_is_widened_after_a_pause():
    whole = walks(20, 2, weeks=60)
    kept = np.r_[:30, 59]
    paused = replace(
        whole, **{k: getattr(whole, k)[kept] for k in ("origins", "latest", "quantiles", "_values")}
    )
    steady, stale = (
        np.log(CorrectedRecord(x, 365.25, with_trend=False).quantiles[-1] / x.quantiles[-1]).mean(
            axis=0
        )[3]
        for x in (whole, paused)
    )
    assert abs(steady[20]) < 0.03 < 0.05 < stale[20]  # the 95% point lies 0.16 above the median
    assert abs(stale[2]) < 0.03


def test_the_regression_earns_its_weight():
    blind, right = (
        CorrectedRecord(walks(10, 1, slope=x, weeks=60), 365.25, with_trend=True) for x in (0.1, 0)
    )
    assert blind.weights[-1] > 0.5 > 0.4 > right.weights[-1]
    assert not blind.weights[:12].any()


def test_likelihoods_multiply_as_normal_ones_do():
    normal = np.random.default_rng(0).standard_normal((1, 100_000))
    # With the prior Normal(0, 1), one reading y of variance 1 gives Normal(y / 2, 1 / 2).
    each = [NormalLikelihood.of(y / 2 + normal / np.sqrt(2)) for y in (1, 2, 3)]
    draws = NormalLikelihood.product(each, 1).draws(100_000, np.random.default_rng(1))
    assert [draws.mean(), draws.var()] == pytest.approx([6 / 4, 1 / 4], abs=0.02)


def single(weeks, seed, wander):
    """One region, whose transmission wanders by 12%, and a model that allows `wander`."""
    rows = regions.table(regions.counts(weeks, seed, 0.12, sizes=ONE), sizes=ONE)
    changes = {
        "data.cases.by": None,
        "data.cases.total": None,
        "data.cases.where": {"location": "01"},
    }
    changes |= {"data.cases.observes": "0.02 * sum(infection)", "data.cases.dispersion": None}
    return regions.problem(rows, ONE, wander=wander).set(changes)


def test_a_short_record_changes_nothing_and_says_so():
    problem = single(8, 0, 0.12)
    result, plain = ep.forecast(problem), ep.forecast(problem.set({"fit.correct": False}))
    assert result.tables["forecast"].equals(plain.tables["forecast"])
    assert not result.summary["track_record"]["tested"]
    assert "untested" in ep.simulate(result.fitted).summary["track_record"]["message"]


@pytest.mark.slow
def test_the_fitted_problem_has_the_corrected_distribution():
    problem = single(70, 4, 0.06).set({"solver.time_limit": 10})
    result, plain = ep.forecast(problem, 56), ep.forecast(problem.set({"fit.correct": False}), 56)
    record = result.summary["track_record"]["series"]["cases"]
    assert record["model"]["above"] + record["model"]["below"] > 0.15

    def spread(forecast):
        return np.log(quantile(forecast, 0.95) / quantile(forecast, 0.05))

    assert (spread(result) > 1.2 * spread(plain))[3:].all()

    # The draws, run by plain numpy along their own drift, give the forecast's quantiles.
    draws, random, found = result.fitted.draws, np.random.default_rng(0), []
    s, i, own = (
        draws["S(0)[01]"],
        draws["I(0)[01]"],
        draws["typical"] * np.exp(0.01 * draws["own[01].score"]),
    )
    path = np.array([x for name, x in draws.items() if ".deviation(" in name])
    size, dispersion = (
        np.sqrt(np.log1p(0.06**2)),
        result.summary["noise"]["cases.dispersion"]["median"],
    )
    for before, after in pairwise(path):
        cases = 0
        for share in (np.arange(140) + 0.5) / 140:
            r = own * np.exp(size * (before + share * (after - before)) - size**2 / 2)
            new = 0.05 * s * (r * i / 4 / 4e6 + 1e-5)
            s, i, cases = s - new + 0.05 * (4e6 - s - i) / 200, i + new - 0.05 * i / 4, cases + new
        found.append(
            random.poisson(0.02 * cases * random.gamma(dispersion, 1 / dispersion, s.size))
        )
    for level in (0.05, 0.5, 0.95):
        misfit = np.log(np.quantile(found, level, axis=1) / quantile(result, level))
        assert (np.abs(misfit) < 0.08 * spread(result)).all()

    # So does the simulator, which every plan is verified with.
    again = ep.simulate(result.fitted)
    rows = again.trajectories.query("variable == 'I[01]'").iloc[8]
    assert [rows["q025"], rows["q975"]] == pytest.approx(np.quantile(i, [0.025, 0.975]), rel=0.08)
    assert not again.warnings
    assert again.summary["track_record"] == result.summary["track_record"]


@pytest.mark.slow
def test_later_vintages_change_no_forecast_of_one_series():
    rows = regions.table(regions.counts(24, 5, sizes=ONE), first_vintage=20, sizes=ONE)
    problem = single(8, 0, 0.08).set({"time.end": "2024-12-28"})
    found = [
        ep.backtest(problem.set({"data.cases.file": x}), origins=["2024-06-01"]).tables["forecast"]
        for x in (rows, rows[rows["as_of"] <= "2024-06-01"])
    ]
    assert found[0].equals(found[1])
