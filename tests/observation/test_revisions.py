"""Reporting triangles in every layout, against simulated ones whose final counts are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplan as ep
from epiplan.observation.observations import select
from epiplan.observation.observed import Observed
from epiplan.observation.revisions import Nowcast, learn_shares
from epiplan.problem.vintages import known_at
from epiplan.tables import Vintages
from tests.inference.outbreaks import sir

LEVELS = np.array([0.025, 0.5, 0.975])
NEW = {"observes": "infection", "kind": "new", "time": "t", "incomplete": "estimate"}
WEEKS = 7.0 * np.arange(1, 21)


def first_reports(shares, finals=1000):
    """Weekly rows that read `shares` of their final count at first, and all of it a week later."""
    finals = np.broadcast_to(finals, WEEKS.shape)
    known, times = np.r_[WEEKS, WEEKS[1:]], np.r_[WEEKS, WEEKS[:-1]]
    order = np.argsort(known, kind="stable")
    values = np.r_[np.round(shares * finals), finals[:-1]]
    return Vintages(known[order], times[order], values[order])


def newest(vintages):
    """The newest row's share, and its median and band."""
    dates, values = vintages.at(np.inf)
    learnt = learn_shares(vintages, dates, 7, 7)
    found = Nowcast(dates, values, learnt, np.ones(dates.size))
    return learnt.shares[-1], *found.quantiles(LEVELS)[-1]


def read(data, when=None):
    problem = sir(NEW | data, time={"end": 150})
    problem = problem if when is None else known_at(problem, when)
    return select(problem, problem.data["seen"], Observed("", "", True, True), 0.0)


def line_list(rate=30, batch=1, seed=0):
    """Cases of days 1 to 63 with a gamma delay, published every `batch` days, and final counts."""
    generator, days = np.random.default_rng(seed), np.arange(1, 64)
    finals = generator.poisson(rate * np.exp(0.03 * (days - 40)))
    onsets = days.repeat(finals)
    known = np.ceil((onsets + np.floor(generator.gamma(2, 2, onsets.size))) / batch) * batch
    return pd.DataFrame({"t": onsets, "known": known.astype(int)}).query("known <= 63"), finals


@pytest.mark.parametrize("share", [0.5, 0.75, 1.2])
def test_a_steady_share_is_learnt_whether_rows_rise_or_fall(share):
    found, low, median, high = newest(first_reports(share))
    assert (found, median) == pytest.approx((share, 1000), rel=0.02)
    assert 800 < low < 1000 < high < 1700


def test_the_band_is_as_wide_as_past_revisions_scattered():
    steady, wild = (newest(first_reports(1 + x * np.cos(2 * WEEKS))) for x in (0.01, 0.3))
    assert wild[3] - wild[1] > 3 * (steady[3] - steady[1])


def test_bands_hold_the_final_count():
    generator, held = np.random.default_rng(0), []
    for _ in range(60):
        finals = generator.poisson(500 * np.exp(np.cumsum(generator.normal(0, 0.2, WEEKS.size))))
        shares = generator.beta(8, 2, WEEKS.size)
        _, low, _, high = newest(first_reports(shares, finals * 1.0))
        held.append(low <= finals[-1] <= high)
    assert np.mean(held) > 0.9


def test_recent_behaviour_rules_and_an_outage_does_not():
    assert newest(first_reports(np.where(WEEKS > 63, 0.8, 1.2)))[0] < 0.9
    paused = np.where(np.isin(WEEKS, WEEKS[-3:-1]), 0, 0.75)
    assert newest(first_reports(paused))[2] == pytest.approx(1000, rel=0.03)


def test_a_week_that_is_not_in_follows_the_weeks_before():
    _, low, median, high = newest(first_reports(np.where(WEEKS < 140, 0.75, 0)))
    assert 200 < low < 1000 < high < 5000
    assert median == pytest.approx(1000, rel=0.15)


def test_one_high_row_does_not_make_the_rows_after_it_look_missing():
    finals = np.r_[np.zeros(15), 88, 0, 3, 29, 26]
    assert newest(first_reports(1, finals))[2] == pytest.approx(26, rel=0.2)


def test_a_change_in_what_is_counted_is_not_taken_for_growth():
    known, times = (x.ravel() for x in np.meshgrid(WEEKS, WEEKS, indexing="ij"))
    values = np.where(known >= 119, 1300.0, 1000.0)
    vintages = Vintages(*(x[times <= known] for x in (known, times, values)))
    assert newest(vintages)[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("last", "share"), [(4, 0.6), (6, 0.9)])
def test_two_releases_in_a_week_each_have_their_share(last, share):
    rows = [(t + age, t, n) for t in WEEKS for age, n in ((4, 600), (6, 900), (11, 1000))]
    table = pd.DataFrame(rows, columns=["known", "t", "n"]).query(f"known <= {140 + last}")
    series = read({"file": table, "column": "n", "as_of": "known"})
    assert series.complete[-1] == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("batch", [1, 7])
def test_daily_rows_get_their_shares_however_often_they_are_published(batch):
    cases, finals = line_list(batch=batch)
    series = read({"file": cases, "as_of": "known"})
    wanted = stats.gamma(2, scale=2).cdf(np.arange(7, 0, -1))
    assert series.nowcast.completeness.shares[-7:] == pytest.approx(wanted, abs=0.1)
    low, median, high = series.nowcast.quantiles(LEVELS)[-7:].T
    assert ((series.values[-7:] <= low) & (low <= finals[-7:]) & (finals[-7:] <= high)).all()
    assert median.sum() == pytest.approx(finals[-7:].sum(), rel=0.2)


def test_a_row_older_than_every_delay_is_final():
    table = pd.DataFrame({"t": np.arange(1, 31), "d0": 50, "d1": 30.0, "d2": 20.0})
    table.loc[29, "d1"] = table.loc[28:, "d2"] = np.nan
    nowcast = read({"file": table, "column": ["d0", "d1", "d2"], "revisions": "additions"}).nowcast
    bands = nowcast.quantiles(LEVELS)
    assert (bands[:-2] == 100).all()
    assert bands[-2:, 1] == pytest.approx(100, rel=0.03)


def test_every_layout_of_a_triangle_gives_the_same():
    cases = line_list()[0]
    added = cases.groupby(["t", "known"]).size().rename("n").reset_index()
    wide = added.assign(d=added.known - added.t).pivot(index="t", columns="d", values="n")
    wide = wide.reindex(columns=range(wide.columns.max() + 1)).fillna(0)
    to_come = np.add.outer(wide.index.to_numpy(), wide.columns.to_numpy()) > 63
    wide = wide.add_prefix("d")
    long = {"file": added, "column": "n", "as_of": "known", "revisions": "additions"}
    across = {"column": list(wide), "revisions": "additions"}
    summed = {"file": wide.cumsum(axis=1).mask(to_come).reset_index(), "revisions": "totals"}
    wanted = read({"file": cases, "as_of": "known"})
    for data, tolerance in (
        (long, 1e-9),
        (across | {"file": wide.mask(to_come).reset_index()}, 1e-3),
        (across | {"file": wide.reset_index()}, 1e-3),
        (across | summed, 0.03),
    ):
        series = read(data)
        assert series.values.tolist() == wanted.values.tolist()
        assert series.complete == pytest.approx(wanted.complete, abs=tolerance)


def test_what_was_known_then_gives_the_nowcast_of_then():
    cases = line_list()[0]
    cut = read({"file": cases, "as_of": "known"}, when=50)
    then = read({"file": cases.query("known <= 50"), "as_of": "known"})
    assert cut.complete == pytest.approx(then.complete)
    assert cut.nowcast.quantiles(LEVELS) == pytest.approx(then.nowcast.quantiles(LEVELS))


def test_a_lone_late_report_date_is_named_and_moves_nothing():
    cases = line_list()[0].reset_index(drop=True)
    wanted = read({"file": cases, "as_of": "known"})
    cases.loc[100, "known"] += 365
    assert read({"file": cases, "as_of": "known"}).values.tolist() == wanted.values.tolist()
    assert "row 101" in sir(NEW | {"file": cases, "as_of": "known"}).warnings[0]


def test_an_ambiguous_table_names_the_key_that_settles_it():
    added = line_list()[0].groupby(["t", "known"]).size().rename("count").reset_index()
    with pytest.raises(ep.InputError, match='column = "count"'):
        read({"file": added, "as_of": "known"})
    with pytest.raises(ep.InputError, match='revisions = "additions"'):
        read({"file": added, "as_of": "known", "column": "count"})
    read({"file": added, "as_of": "known", "column": "count", "revisions": "totals"})
    wide = pd.DataFrame({"t": [7, 14, 21], "a": [5, 6, 7], "b": [2, 3, np.nan]})
    with pytest.raises(ep.InputError, match='revisions = "additions"'):
        read({"file": wide, "column": ["a", "b"], "incomplete": [0.5]})


@pytest.mark.parametrize("known", [14, 21])
def test_a_vintage_appended_twice_is_refused(known):
    rows = [(k, t, x, t + n) for k in (14, 21) for t in (7, 14) for x, n in (("e", 1), ("w", 9))]
    table = pd.DataFrame(rows + [x for x in rows if x[0] == known], columns=["k", "t", "area", "n"])
    with pytest.raises(ep.InputError, match="twice"):
        read({"file": table, "column": "n", "as_of": "k", "combine": "sum"})


@pytest.mark.parametrize(
    ("shares", "message"), [([50, 80, 95], "per cent"), ([0.5, 0.3, 0.15, 0.05], r"\[0.5, 0.8, ")]
)
def test_shares_in_another_form_are_refused(shares, message):
    with pytest.raises(ep.InputError, match=message):
        read({"file": line_list()[0], "incomplete": shares})


@pytest.mark.parametrize("later", ["", "0"])
@pytest.mark.parametrize("named", [False, True])
def test_columns_headed_by_dates_are_vintages(tmp_path, later, named):
    weeks = pd.date_range("2024-01-06", periods=5, freq="7D").strftime("%Y-%m-%d").tolist()
    known = ["2024-01-24", "2024-01-31", "2024-02-09"]
    cells = [[10, 10, 10], [18, 20, 20], [21, 29, 30], [later, 30, 40], [later, later, 35]]
    wide = pd.DataFrame(cells, pd.Index(weeks, name="week"), known)
    wide.to_csv(tmp_path / "wide.csv")
    long = wide.melt(ignore_index=False).reset_index().query("week <= variable")
    long.to_csv(tmp_path / "long.csv", index=False)

    def vintages(file, **keys):
        data = NEW | {"file": tmp_path / file, "time": "week"} | keys
        problem = sir(data, time={"start": "2023-12-30", "end": "2024-03-01"})
        return np.array([*vars(problem.data["seen"].incomplete).values()]).tolist()

    found = vintages("wide.csv", revisions="totals", **({"column": known} if named else {}))
    assert found == vintages("long.csv", column="value", as_of="variable")


def test_a_correction_that_past_revisions_do_not_bear_out_is_shrunk():
    steady, erratic = (newest(first_reports(0.98 + x * np.cos(2 * WEEKS)))[0] for x in (0, 0.2))
    assert steady == pytest.approx(0.98, abs=0.005)
    assert erratic == pytest.approx(1, abs=0.005)
