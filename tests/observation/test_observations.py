import numpy as np
import pytest

import epiplan as ep
from epiplan.inference.posterior import Posterior
from tests.inference.outbreaks import PEOPLE, counted, covers, exact, sir, sir_path, warned

TRUTH = np.array([[0.4], [0.15]])
WEEKS = np.arange(7.0, 64, 7)


def infected_by(times):
    return PEOPLE - sir_path(times)[0]


def read(data, **changes):
    """The one series, after checking that the true parameters reproduce it."""
    posterior = Posterior(sir(data, **changes))
    posterior.predictor.adapt(TRUTH)
    (series,) = posterior.series
    assert posterior.predictor(TRUTH)[:, 0] == pytest.approx(series.values, rel=1e-3)
    return series


@pytest.mark.parametrize(
    "observes",
    ["infection", "total(infection)", "beta * S * I / N", "N - S", "I + R", "cases", "ever"],
)
def test_every_way_to_write_new_counts_over_uneven_intervals(observes):
    times = np.array([0, 1, 4, 6, 13, 14.5, 25, 30])
    data = exact(times, np.r_[0, np.diff(infected_by(times))], observes, kind="new")
    series = read(data, derived={"cases": "infection", "ever": "total(infection)"})
    assert series.ends.tolist() == times[1:].tolist()


@pytest.mark.parametrize("noise", ["normal", "relative"])
@pytest.mark.parametrize("observes", ["infection", "total(infection)", "N - S"])
def test_cumulative_counts_may_include_cases_before_the_start(observes, noise):
    times = np.arange(0.0, 30, 3)
    series = read(exact(times, infected_by(times), observes, kind="cumulative", noise=noise))
    assert series.as_reported(series.values) == pytest.approx(infected_by(series.ends))


def test_a_window_on_cumulative_counts_starts_from_its_first_row():
    times = np.arange(1.0, 30)
    data = exact(times, infected_by(times) + 500, "infection", kind="cumulative")
    assert read(data, fit={"during": [10, 20]}).ends.tolist() == list(range(11, 21))


def test_a_missing_week_is_never_misread():
    weekly = np.diff(infected_by([0, *WEEKS]))
    blank = exact(WEEKS, np.where(WEEKS == 28, np.nan, weekly), "infection", kind="new")
    assert read(blank).values.size == 8

    lost = exact(np.delete(WEEKS, 3), np.delete(weekly, 3), "infection", kind="new")
    merged = lost | {"values": np.diff(infected_by([0, *lost["times"]]))}
    for data, gaps in ((lost, "missing"), (merged, "included")):
        assert read(data | {"gaps": gaps}).values.size == 8
        unsure = read(data)
        assert unsure.values.size == 7
        assert "follow a gap, the first at 35" in unsure.notes[0]


def test_weekly_totals_with_a_week_missing_agree_with_daily_data():
    days = np.arange(1.0, 64)
    daily = counted(days, np.diff(infected_by([0, *days])), observes="infection", kind="new")
    totals = daily["values"].reshape(-1, 7).sum(axis=1)
    weekly = daily | {"times": np.delete(WEEKS, 3), "values": np.delete(totals, 3)}
    by_day, by_week = ep.fit(sir(daily)), ep.fit(sir(weekly))
    assert covers(by_day, beta=0.4, gamma=0.15)
    assert not warned(by_day, "poor")
    for name, estimate in by_day.summary["estimates"].items():
        low, high = by_week.summary["estimates"][name]["interval"]
        assert low < estimate["value"] < high
        assert high - low < 0.6 * estimate["value"]


def notes(data):
    return " ".join(Posterior(sir(data)).series[0].notes)


def test_a_falling_total_names_its_row():
    data = exact([1, 2, 3, 4], [380, 400, 322, 330], "N - S", kind="cumulative")
    assert "row 3" in notes(data)
    assert Posterior(sir(data)).series[0].values.tolist() == [322, 0, 0, 8]


def test_a_cumulative_column_mapped_to_prevalence_is_questioned():
    assert "only rises" in notes(exact(WEEKS, infected_by(WEEKS), "I", kind="level"))
    for observes, keys in (("I", {}), ("infection", {"kind": "new"})):
        with pytest.raises(ep.InputError, match="only rises"):
            notes(exact(WEEKS, infected_by(WEEKS), observes, **keys))
    assert notes(exact(WEEKS, infected_by(WEEKS), "I + R")) == ""
    assert notes(exact(WEEKS, sir_path(WEEKS)[1], "I")) == ""


def test_a_census_that_is_still_rising_is_not_questioned():
    days = np.arange(1.0, 41)
    census = np.random.default_rng(0).poisson(25, days.size).cumsum()
    for values in (census, sir_path(days, lambda t: 0.4 if t < 12 else 0.28)[1]):
        assert notes(exact(days, values, "I")) == ""


def test_blanks_and_corrections_are_not_counts(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("day,n\n1,4\n2,NA\n3,7\n4,-2\n5,0\n")
    data = {"file": path, "time": "day", "column": "n", "observes": "infection", "kind": "new"}
    (series,) = Posterior(sir(data)).series
    assert (series.begins.tolist(), series.values.tolist()) == ([0, 2, 4], [4, 7, 0])
    assert "1 row(s) with a negative count" in series.notes[0]
