"""What a row means, however the table says it."""

import datetime as dt

import numpy as np
import pytest

import epiplan as ep
from epiplan.api.checking import check
from epiplan.inference.readings import readings_of
from epiplan.observation.observations import select
from epiplan.observation.observed import Observed
from epiplan.problem.vintages import known_at, vintages
from tests.inference.outbreaks import sir

DATED = {"start": dt.date(2021, 3, 1), "end": dt.date(2021, 7, 1)}
NEW = {"column": "n", "observes": "infection", "kind": "new"}


@pytest.fixture
def table(tmp_path):
    def write(text):
        path = tmp_path / "table.csv"
        path.write_text(text.replace(" ", "\n") + "\n")
        return {"file": path}

    return write


def rows(problem):
    series = select(problem, problem.data["seen"], Observed("", "", True, True), 0.0)
    return np.column_stack([series.begins, series.ends, series.values]).tolist()


def said(problem):
    return " ".join([*problem.warnings, *readings_of(problem)[1]])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,n 2021-03-08,4 2021-03-15,5 2021-03-22,6", {}),
        ("date,n 2021-03-01,4 2021-03-08,5 2021-03-15,6", {"label": "start"}),
        ("week_commencing,n 2021-03-01,4 2021-03-08,5 2021-03-15,6", {}),
        ("week_start,n 2021-03-08,4 2021-03-15,5 2021-03-22,6", {"label": "end"}),
        ("week,n 1,4 2,5 3,6", {"time": "week", "unit": "week"}),
        ("week,n 0,4 1,5 2,6", {"time": "week", "unit": "week", "label": "start"}),
        ("week,n 7,4 14,5 21,6", {"time": "week"}),
        ("date,n 2021-03-08,4 pending,9 2021-03-15,5 2021-03-22,6 2021-03-29,-999", {}),
        ("date,n 2021-03-08,<5 2021-03-15,5 2021-03-22,6", {"recode": {"<5": 4}}),
        (
            "t,r,n 7,A,1 7,B,3 7,Total,4 14,A,2 14,B,3 14,Total,6 21,A,-99 21,B,6 21,Total,6",
            {"combine": "sum", "recode": {"-99": 0}},
        ),
    ],
)
def test_the_same_three_weeks(table, text, keys):
    assert rows(sir(table(text) | NEW | keys, time=DATED)) == [[0, 7, 4], [7, 14, 5], [14, 21, 6]]


def test_months_are_calendar_months(table):
    data = table("month,n 2021-03,4 2021-04,5 2021-06,6") | NEW | {"time": "month"}
    problem = sir(data | {"date_format": "%Y-%m", "absent": "zero"}, time=DATED)
    assert rows(problem) == [[0, 31, 4], [31, 61, 5], [61, 92, 0], [92, 122, 6]]
    firsts = table("date,n 2021-04-01,4 2021-05-01,5 2021-06-01,6") | NEW
    with pytest.raises(ep.InputError, match="first of a month"):
        sir(firsts, time=DATED)
    assert rows(sir(firsts | {"label": "end"}, time=DATED))[0] == [0, 31, 4]


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({"absent": "zero"}, [[0, 2, 4], [2, 4, 0], [4, 6, 5], [8, 10, 6]]),
        ({"absent": "missing"}, [[0, 2, 4], [4, 6, 5], [8, 10, 6]]),
        ({"gaps": "included", "absent": "zero"}, [[0, 2, 4], [2, 4, 0], [4, 6, 5], [6, 10, 6]]),
    ],
)
def test_absent_and_blank_rows(table, keys, wanted):
    assert rows(sir(table("t,n 2,4 6,5 8, 10,6") | NEW | keys)) == wanted


def test_a_line_list_is_counted_by_day(table):
    cases = table("id,onset 1,2021-03-04 2,2021-03-02 3,2021-03-02 4, 5,2021-03-05")
    problem = sir(cases | {"observes": "infection", "kind": "new"}, time=DATED)
    assert rows(problem) == [[0, 1, 2], [1, 2, 0], [2, 3, 1], [3, 4, 1]]
    assert "row 5: left out" in said(problem)
    with pytest.raises(ep.InputError, match="Name the `column`"):
        sir(table("t,n 1,4 2,5") | {"observes": "infection", "kind": "new"})


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("week,n 1,4 2,5", {"time": "week"}, "seems to count weeks"),
        ("t,r,n 1,A,-1 1,B,9 2,A,7 2,B,9", {"combine": "sum"}, "recode"),
        ("t,n 1,9 2,8 3, 4,17 5,9 6, 7,19 8,9 9, 10,17 11,8", {}, "follow blank"),
    ],
)
def test_doubts_are_asked_about(table, text, keys, words):
    with pytest.raises(ep.InputError, match=words):
        sir(table(text) | NEW | keys)


@pytest.mark.parametrize("observes", ["infection", "total(infection)"])
def test_a_kind_that_is_unclear_is_asked_for(table, observes):
    data = table("t,n 7,5 14,9") | {"column": "n", "observes": observes}
    assert "`fit` will refuse" in said(sir(data))
    assert "fit" not in check(sir(data)).commands
    assert not said(sir(data | {"kind": "level"}))


def test_what_cannot_be_right_is_refused(table):
    with pytest.raises(ep.InputError, match='unit = "week"'):
        sir(table("week,n 1,4 2,5") | NEW | {"time": "week"}, time=DATED)
    data = table("t,NEW_CASES 7,9 14,5") | {"column": "NEW_CASES", "observes": "infection"}
    assert "`fit` will refuse" in said(sir(data))
    totals = table("t,n 1,380 2,400 3,12 4,30 5,55 6,90") | NEW | {"kind": "cumulative"}
    assert "row 4" in said(sir(totals))
    assert "began again" in said(sir(totals))


def test_clean_regional_counts_are_summed_without_a_word(table):
    generator = np.random.default_rng(0)
    for size in (3, 30, 3000) * 6:
        shares = generator.dirichlet(np.ones(4))
        if abs(shares.max() - 0.52) < 0.08:
            continue
        counts = generator.poisson(size * np.outer(np.hanning(22)[1:-1], shares))
        text = " ".join(f"{t + 1},R{r},{n}" for (t, r), n in np.ndenumerate(counts))
        problem = sir(table(f"t,r,n {text}") | NEW | {"combine": "sum"})
        assert problem.data["seen"].values.tolist() == counts.sum(axis=1).tolist()
        assert not problem.warnings


def test_negative_values_of_a_signed_series_are_no_codes(table):
    assert sir(table("t,n 1,-99 2,-80 3,9999 4,8000") | NEW).data["seen"].values.size == 4


def parameter(entry):
    problem = sir({"times": [1], "values": [1], "observes": "I"}, time=DATED)
    return problem.set({"parameters.level": {"column": "n", "hold": True} | entry})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,n 2021-03-01,4 2021-03-08,5", {}),
        ("date,n 2021-W09,4 2021-W10,5", {}),
        ("date,n 2021-09,4 2021-10,5", {"date_format": "%Y-%W"}),
        ("date,n 2021-09,4 2021-10,5", {"date_format": "%G-%V"}),
        ("date,n 2021-03-01/2021-03-07,4 2021-03-08/2021-03-14,5", {}),
        ("date,n 2021-03-07,4 2021-03-14,5", {"label": "end"}),
        ("week_ending,n 2021-03-07,4 2021-03-14,5", {"time": "week_ending"}),
    ],
)
def test_a_parameter_holds_during_its_own_week(table, text, keys):
    entry = table(text) | {"time": "date"} | keys
    assert parameter(entry).parameters["level"].times.tolist() == [0, 7]


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ({}, [0, 3, 40, 47]),
        ({"between": "linear"}, [0, 3, 40, 47]),
        ({"label": "start"}, [0, 3, 40, 47]),
        ({"label": "end"}, [-2, 1, 4, 41]),
    ],
)
def test_uneven_changes_keep_their_dates(table, keys, times):
    entry = table("start_date,n 2021-03-01,4 2021-03-04,5 2021-04-10,6 2021-04-17,7")
    problem = parameter(entry | {"time": "start_date"} | keys)
    assert problem.parameters["level"].times.tolist() == times
    assert not problem.warnings


@pytest.mark.parametrize(("gaps", "begin"), [("missing", 21), ("included", 14)])
def test_a_gap_among_weeks_dated_by_their_start(table, gaps, begin):
    problem = sir(table("t,n 0,4 7,5 21,6 28,7") | NEW | {"label": "start", "gaps": gaps})
    assert rows(problem) == [[0, 7, 4], [7, 14, 5], [begin, 28, 6], [28, 35, 7]]


def test_a_dated_column_is_not_silently_a_distribution(table):
    entry = table("date,n 2021-03-01,4 2021-03-08,5 2021-03-15,5") | {"hold": None}
    entry = {key: value for key, value in entry.items() if value}
    problem = sir({"times": [1], "values": [1], "observes": "I"}, time=DATED)
    with pytest.raises(ep.InputError, match='time = "date"'):
        problem.set({"parameters.x": entry | {"column": "n"}})
    assert not problem.set({"parameters.x": entry | {"column": "n", "as": "distribution"}}).warnings


SNAPSHOTS = "known,t,n 2,1,100 2,2,100 3,1,100 3,2,200 3,3,150 4,1,100 4,2,200 4,3,300 4,4,7771"
CHANGES = "known,t,n 4,4,7771 2,1,100 2,2,100 3,2,200 3,3,150 4,3,300"


@pytest.mark.parametrize("text", [SNAPSHOTS, CHANGES])
def test_an_earlier_vintage_holds_nothing_of_the_later(table, text):
    problem = sir(table(text) | NEW | {"as_of": "known", "incomplete": "estimate"})
    assert vintages(problem).tolist() == [2, 3, 4]
    assert problem.data["seen"].values.tolist() == [100, 200, 300, 7771]
    earlier = known_at(problem, 3.5)
    assert rows(earlier) == [[0, 1, 100], [1, 2, 200], [2, 3, 150]]
    assert earlier.data["seen"].incomplete.values.tolist()[-1] == 150
    assert "one vintage" in said(known_at(problem, 2))
    assert 7771 in problem.data["seen"].incomplete.values
    assert 7771 not in earlier.data["seen"].incomplete.values
    with pytest.raises(ep.InputError, match="no row was known by 1"):
        known_at(problem, 1)


def test_without_vintages_only_periods_that_have_ended_are_known(table):
    problem = sir(table("t,n 0,4 7,5 14,6") | NEW | {"label": "start"})
    assert rows(known_at(problem, 15)) == [[0, 7, 4], [7, 14, 5]]


def test_a_case_counts_from_when_it_was_known(table):
    cases = table("t,known 1,1 1,4 2,2 2,2 3,5")
    problem = sir(cases | {"observes": "infection", "kind": "new", "as_of": "known"})
    assert [row[2] for row in rows(problem)] == [2, 2, 1, 0, 0]
    assert [row[2] for row in rows(known_at(problem, 2))] == [1, 2]
    assert [row[2] for row in rows(known_at(problem, 4))] == [2, 2, 0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("known,t,n 2,1,4 2,3,5", "row 3: the vintage of time 2 has a row for time 3"),
        ("known,t,n 2,1,4 ,2,5", "row 3.*does not say when"),
        ("known,t,n 2,1,4 2,1,5", "several rows"),
        ("known,t,n 1,1,40 2,1,5 2,2,30 3,2,1", "additions"),
    ],
)
def test_bad_vintages_are_named(table, text, message):
    with pytest.raises(ep.InputError, match=message):
        sir(table(text) | NEW | {"as_of": "known"})


def test_only_blanks_that_nothing_makes_up_for_are_warned_of(table):
    week = ["300", "100", "100", "100", "100", "", ""]
    text = "t,n " + " ".join(f"{day},{count}" for day, count in enumerate(week * 4, 1))
    assert "skipped" not in said(sir(NEW | table(text)))
    lost = sir(NEW | table(text) | {"gaps": "missing"})
    assert "rows 7, 8, 14, 15, 21 and 3 more: skipped 8 missing values of 'n'" in said(lost)


def test_a_total_needs_a_label(table):
    data = table("t,town,n 1,a,4 1,b,5") | {"column": "n", "observes": "I", "by": "town"}
    sections = {"time": {"end": 9}, "groups": {"town": ["a", "b"]}, "compartments": {"I": 1}}
    with pytest.raises(ep.InputError, match=r"data\.seen\.total: expected a label"):
        ep.Problem(**sections, data={"seen": data | {"total": ""}})


def test_unused_trials_name_every_noise_that_takes_them():
    data = {"times": [1], "values": [1], "observes": "I", "noise": "poisson", "trials": 9}
    assert '"binomial" or "beta-binomial"' in sir(data).warnings[0]
