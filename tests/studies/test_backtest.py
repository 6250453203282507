import datetime as dt

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.inference.scores import LEVELS, covers, no_change, weighted_interval_score
from tests.inference.outbreaks import counted, sir, sir_path

COLUMNS = ["origin_date", "target", "horizon", "target_end_date"]
TIMES = np.arange(2.0, 50, 2)
DRIFTING = {"process": "random-walk", "mean": 0.4, "std": 0.01}


def test_the_score_is_the_weighted_sum_of_interval_scores():
    quantiles, observed = stats.gamma(3).ppf(LEVELS), np.array([0.1, 2.0, 12.0])
    total = np.abs(observed - quantiles[11]) / 2
    for k, alpha in enumerate(2 * LEVELS[:11]):
        low, high = quantiles[k], quantiles[-1 - k]
        outside = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    np.testing.assert_allclose(weighted_interval_score(quantiles, observed), total / 11.5)
    assert covers(quantiles, observed, 0.95).tolist() == [False, True, False]


def test_the_baseline_is_a_symmetric_walk():
    quantiles = no_change(50, 3 + np.random.default_rng(0).normal(0, 4, 5000), 4)
    np.testing.assert_allclose(quantiles[:, 11], 50)
    np.testing.assert_allclose(quantiles[3], stats.norm(50, 10).ppf(LEVELS), atol=1)


def test_with_known_rates_a_forecast_is_the_noise_around_the_path():
    data = counted(TIMES[:10], sir_path(TIMES[:10])[1])
    known = {"beta": "Uniform(0.39999, 0.40001)", "gamma": 0.15}
    result = ep.forecast(sir(data, parameters=known, fit={"estimate": ["beta"], "draws": 4000}), 6)
    table = result.tables["forecast"]
    assert list(table) == [*COLUMNS, "output_type", "output_type_id", "value"]
    assert table[COLUMNS].drop_duplicates().to_numpy().tolist() == [
        [20, "seen", h, 20 + 2 * h] for h in (1, 2, 3)
    ]
    exact = stats.poisson(sir_path([22, 24, 26])[1][:, None]).ppf(LEVELS)
    np.testing.assert_allclose(table["value"], exact.ravel(), rtol=0.006)
    assert result.fitted is not None


def vintages(tmp_path, revised=0):
    """Weekly counts as known on three dates. The last vintage is `revised` throughout."""
    start, weeks = dt.date(2024, 1, 6), 7.0 * np.arange(8)
    counts = np.random.default_rng(1).poisson(-np.diff(sir_path(weeks, beta=0.3)[0]))
    rows = [
        (start + dt.timedelta(7 * known), start + dt.timedelta(7 * week), count)
        for known in (4, 5, 7)
        for week, count in enumerate(counts[:known] + revised * (known == 7), 1)
    ]
    path = tmp_path / f"cases{revised}.csv"
    pd.DataFrame(rows, columns=["known", "date", "cases"]).to_csv(path, index=False)
    data = {"file": str(path), "column": "cases", "time": "date", "as_of": "known"}
    data |= {"observes": "infection", "kind": "new", "noise": "negative-binomial", "dispersion": 50}
    return sir(
        data,
        time={"start": start, "end": start + dt.timedelta(49)},
        parameters={"beta": DRIFTING | {"mean": 0.3}, "gamma": 0.15},
        fit={"estimate": ["beta"]},
    )


def test_a_backtest_cannot_see_later_vintages(tmp_path):
    first, second = (ep.backtest(vintages(tmp_path, x), 14, workers=1) for x in (0, 40))
    early = [r.tables["forecast"].query("origin_date < '2024-02-24'") for r in (first, second)]
    assert early[0]["origin_date"].astype(str).unique().tolist() == ["2024-02-03", "2024-02-10"]
    pd.testing.assert_frame_equal(*early)
    scores = [result.tables["scores"] for result in (first, second)]
    assert scores[0]["horizon"].tolist() == [1, 2, 1, 2]
    assert (scores[1]["observed"] - scores[0]["observed"] == 40).all()

    overall = first.summary["forecast"]["scores"]["seen"]["overall"]
    ratio = scores[0]["wis"].sum() / scores[0]["baseline_wis"].sum()
    assert overall["relative_wis"] == pytest.approx(ratio)
    assert ratio < 1
    loaded = ep.load_result(first.save(tmp_path / "result"))
    assert "no-change forecast" in (tmp_path / "result" / "report.html").read_text("utf-8")
    written = (tmp_path / "result" / "forecast.csv").read_text("utf-8").splitlines()
    assert written[1].startswith("2024-02-03,seen,1,2024-02-10,quantile,0.01,")
    assert len(loaded.plot().axes) >= 3


def test_an_origin_without_data_is_named_and_the_rest_are_scored():
    data = counted(TIMES, sir_path(TIMES)[1], skip=[[23, 25]])
    problem = sir(data, parameters={"beta": DRIFTING, "gamma": 0.15}, fit={"estimate": ["beta"]})
    result = ep.backtest(problem, 4, origins="1, 20..30/10", workers=1)
    assert result.tables["scores"]["target_end_date"].tolist() == [22, 32, 34]
    assert "no forecast from 1," in result.warnings[0]


@pytest.mark.slow
def test_workers_give_the_same_forecasts(tmp_path):
    here, apart = (ep.backtest(vintages(tmp_path), workers=count) for count in (1, 2))
    pd.testing.assert_frame_equal(here.tables["forecast"], apart.tables["forecast"])


@pytest.mark.parametrize(
    ("verb", "options", "message"),
    [
        (ep.forecast, {"ahead": -1}, "positive number"),
        (ep.forecast, {"ahead": 1}, "no report is due within 1"),
        (ep.forecast, {"ahead": 1e9}, "the limit is 1,000"),
        (ep.backtest, {}, "no series has vintages"),
        (ep.backtest, {"origins": "10..5/1"}, "FIRST..LAST/STEP"),
        (ep.backtest, {"origins": ["soon"]}, "origins: 'soon' is not a time"),
        (ep.backtest, {"origins": [0]}, "no row was known"),
    ],
)
def test_bad_requests(verb, options, message):
    with pytest.raises(ep.InputError, match=message):
        verb(sir(counted(TIMES, sir_path(TIMES)[1])), **options)


def test_a_forecast_is_scored_only_against_a_row_of_its_own_length():
    days = np.r_[1:15, 21, 28, 35, 42]
    counts = np.diff(np.r_[0, np.cumsum(np.full(42, 100))[days - 1]])
    problem = ep.Problem(
        time={"end": 60},
        parameters={"rate": "Uniform(50, 200)"},
        compartments={"S": 1e5},
        flows={"out": "S ->: rate"},
        data={"seen": {"times": days, "values": counts, "observes": "out", "kind": "new"}},
        fit={"draws": 400},
    )
    scores = ep.backtest(problem, origins=[12, 35], ahead=9, workers=1).tables["scores"]
    assert scores["target_end_date"].tolist() == [13, 14, 42]
    np.testing.assert_allclose(scores["median"], [100, 100, 700], rtol=0.1)


def test_a_row_that_is_a_day_longer_than_the_forecast_is_not_scored():
    days = np.array([10, 20, 30, 40, 50, 59, 70, 80])
    data = {"times": days, "values": 100 * np.diff(days, prepend=0), "observes": "out"}
    problem = ep.Problem(
        time={"end": 90},
        parameters={"rate": "Uniform(50, 200)"},
        compartments={"S": 1e5},
        flows={"out": "S ->: rate"},
        data={"seen": data | {"kind": "new", "noise": "poisson"}},
        fit={"draws": 400},
    )
    scores = ep.backtest(problem, origins=[40], ahead=40, workers=1).tables["scores"]
    assert scores["target_end_date"].tolist() == [50, 80]
