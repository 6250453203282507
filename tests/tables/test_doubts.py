"""A file gives the right answer with no warning, or an error whose key leads to it."""

import datetime as dt
import gzip

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan import tables
from epiplan.tables import Source

START = dt.date(2024, 1, 1)


def series(text, **keys):
    content = text.replace(" ", "\n").encode() if isinstance(text, str) else text
    return tables.read_series(Source("f.csv", content), column="n", **keys)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("word", ["°", "d0±", "é", "Été,Âge\n0–4,é", "1\xa0800\nOffice™"])
def test_a_few_odd_letters_never_change_the_encoding(word, encoding):
    text = f"a,b\n{word}\n"
    assert tables.decode_text(text.encode(encoding), "f") == text


@pytest.mark.parametrize(
    ("place", "encoding"),
    [("Eskişehir", "windows-1254"), ("Москва", "cp1251"), ("東京、", "shift-jis")],
)
def test_another_code_page_is_asked_for(place, encoding):
    content = f"t,r,n\n1,{place},4\n1,X,5\n".encode(encoding)
    with pytest.raises(ep.InputError, match="encoding ="):
        series(content, where={"r": place})
    assert series(content, where={"r": place}, encoding=encoding).values.tolist() == [4]


def test_rows_in_a_second_encoding_are_not_lost():
    content = "t,r,n\n1,Köln,4\n".encode() + "2,Köln,5\n".encode("cp1252")
    with pytest.raises(ep.InputError, match=r"row 2.*another encoding"):
        series(content, where={"r": "Köln"})


def test_a_delimiter_can_be_named():
    with pytest.raises(ep.InputError, match="delimiter ="):
        series("t~n 1~4 2~5")
    assert series("t~n 1~4 2~5", delimiter="~").values.tolist() == [4, 5]
    for keys in ({"delimiter": "ab"}, {"encoding": "klingon"}, {"encoding": "hex"}):
        with pytest.raises(ep.InputError, match=r"one character|no encoding"):
            series("t,n 1,4", **keys)


def test_a_compressed_table_is_unpacked():
    packed = gzip.compress(b"t,n\n1,4\n2,5\n")
    assert series(packed).values.tolist() == [4, 5]
    with pytest.raises(ep.InputError, match="damaged"):
        series(packed[:-9])


@pytest.mark.parametrize(
    ("heading", "last_day"), [("Semaine_CDC", "2026-01-10"), ("semaine_ISO", "2026-01-04")]
)
def test_a_heading_names_a_calendar_and_a_language_does_not(heading, last_day):
    assert str(series(f"{heading},n 2026-01,4", time=heading).times[0]) == last_day
    with pytest.raises(ep.InputError, match="date_format"):
        series("semaine,n 2026-01,4", time="semaine")


def regions(*rows):
    return "t,r,s,n " + " ".join(f"{t},{row}" for t in range(1, 6) for row in rows)


@pytest.mark.parametrize(
    "rows",
    [
        ("A,x,60", "B,x,40", "Land,x,104"),
        ("1,1,60", "2,1,40", "9,1,104"),
        ("A,m,30", "A,f,30", "B,m,20", "B,f,20", "Land,m,52", "Land,f,52"),
    ],
)
def test_a_near_total_is_refused_until_the_parts_are_listed(rows):
    with pytest.raises(ep.InputError, match="twice"):
        series(regions(*rows), combine="sum")
    first, second, third = dict.fromkeys(row.split(",")[0] for row in rows)
    for parts, total in (([first, second], 100), ([first, second, third], 204)):
        found = series(regions(*rows), combine="sum", where={"r": parts})
        assert (found.values[0], found.notes) == (total, ())


def test_women_are_not_the_total_of_men_and_the_unknown():
    found = series(regions("A,f,510", "A,m,490", "A,u,7"), combine="sum")
    assert (found.values[0], found.notes) == (1007, ())


def test_a_sum_that_lacks_a_part_needs_absent():
    text = "t,r,n 1,A,4 1,B,5 2,A,6 3,A,7 3,B,8"
    with pytest.raises(ep.InputError, match='absent = "zero"'):
        series(text, combine="sum")
    assert series(text, combine="sum", absent="zero").values.tolist() == [9, 6, 15]
    assert series(text, combine="sum", absent="missing").values.tolist() == [9, 15]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (("A,x,4", "B,x,5", "A,x,4", "B,x,5"), "there twice"),
        (("A,x,-1", "B,x,5"), "recode"),
        (("A,x,4", "Total,x,50"), "names a total"),
    ],
)
def test_sums_in_doubt_are_refused(rows, message):
    with pytest.raises(ep.InputError, match=message):
        series(regions(*rows), combine="sum")


def sizes(groups, **keys):
    problem = ep.Problem(
        time={"end": 1},
        groups={"place": groups},
        parameters={"size": {"column": "n"} | keys},
        compartments={"S": "size"},
        flows={"out": "S ->: S"},
    )
    assert not problem.warnings
    return problem.parameters["size"].tolist()


@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        (["İzmir", "Köln"], {"r": ["KOLN", "izmir"]}),
        (["north", "south"], {"code": ["S", "N"], "name": ["South", "North"]}),
        (["01", "02"], {"fips": [2, 1]}),
    ],
)
def test_rows_are_matched_by_name(groups, labels):
    assert sizes(groups, file=pd.DataFrame(labels | {"n": [200, 100]})) == [100, 200]


def test_other_names_are_never_taken_by_position():
    with pytest.raises(ep.InputError, match="none is for 'north', 'south'"):
        sizes(["north", "south"], file=pd.DataFrame({"r": ["Süd", "Nord"], "n": [2, 1]}))
    with pytest.raises(ep.InputError, match="same groups for both"):
        tables.read_matrix(Source("f.csv", b",elderly,kids\nyoung,1,2\nold,3,4\n"))


def test_bands_that_may_be_rates_are_asked_about():
    table = pd.DataFrame({"age": ["0-9", "10-19", "20+"], "n": [2.5, 2.5, 40.25]})
    with pytest.raises(ep.InputError, match='combine = "sum"'):
        sizes(["0-19", "20+"], file=table)
    assert sizes(["0-19", "20+"], file=table, combine="sum") == [5, 40.25]


def test_a_long_table_matches_its_labels_in_any_case():
    text = b"a,b,n\nx,North,1\ny,NORTH,2\nX,South,3\ny,south,4\n"
    labels, values = tables.read_long(Source("f.csv", text), labels=["a", "b"], column="n")
    assert (labels, values.tolist()) == ([("x", "y"), ("North", "South")], [[1, 3], [2, 4]])


def counts(dates, values, **keys):
    table = pd.DataFrame({"onset": dates, "n": values})
    data = {"file": table, "time": "onset", "column": "n", "kind": "new", "observes": "out"}
    return ep.Problem(
        time={"start": START, "end": START + dt.timedelta(200)},
        compartments={"S": 1},
        flows={"out": "S ->: S"},
        data={"seen": data | keys},
    )


def covered(problem):
    """The beginning, the end and the count of each row that has one and is in no doubt."""
    spec = problem.data["seen"]
    periods = spec.rows.periods(problem.time, spec.gaps)
    used = ~np.isnan(spec.rows.values) & ~periods.in_doubt
    return np.column_stack([periods.begins, periods.ends, spec.rows.values])[used].tolist()


SCHEDULES = {
    "daily, then weekly": ([*range(1, 29), *range(35, 71, 7)], 7),
    "weekly, then daily": ([*range(7, 43, 7), *range(43, 71)], 1),
    "weekdays": ([day for day in range(1, 68) if day % 7 < 5], 1),
    "one week so far": ([*range(1, 29), 35], 1),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("between", ["absent", np.nan, 0])
@pytest.mark.parametrize("growth", [-0.03, 0.04])
def test_each_row_covers_its_own_period(schedule, between, growth):
    days, latest = SCHEDULES[schedule]
    daily = np.random.default_rng(0).poisson(300 * np.exp(growth * np.arange(71)))
    edges = [0, *days]
    reports = pd.Series(np.diff(daily.cumsum()[edges]), days)
    wanted = np.column_stack([edges[:-1], days, reports]).tolist()
    if between != "absent":
        reports = reports.reindex(range(days[0], days[-1] + 1), fill_value=between)
    problem = counts(reports.index, reports.to_numpy())
    assert covered(problem) == wanted
    assert problem.data["seen"].rows.usual == latest


def test_weekly_glimpses_of_a_daily_count_need_gaps():
    days = [*range(1, 15), 21, 28, 35]
    values = np.random.default_rng(1).poisson(200, len(days))
    with pytest.raises(ep.InputError, match="gaps ="):
        counts(days, values)
    assert covered(counts(days, values, gaps="missing"))[-1][:2] == [34, 35]
    assert covered(counts(days, values, gaps="included"))[-1][:2] == [28, 35]


@pytest.mark.parametrize("mean", [0.5, 3, 300])
def test_true_zeros_and_lost_days_stay_what_they_are(mean):
    generator = np.random.default_rng(2)
    for _ in range(10):
        values = generator.negative_binomial(10, 10 / (10 + mean), 60).astype(float)
        values[generator.choice(60, 2)] = np.nan
        found = np.array(covered(counts(np.arange(1, 61), values)))
        assert len(found) == np.isfinite(values).sum()
        assert (found[:, 1] - found[:, 0] == 1).all()


def test_day_numbers_beyond_the_horizon_are_dates():
    problem = counts([45293, 45294], [4, 5])
    assert (covered(problem), list(problem.warnings)) == ([[0, 1, 4], [1, 2, 5]], [])


@pytest.mark.parametrize("seed", range(5))
def test_a_growing_epidemic_is_told_from_a_running_total(seed):
    generator, weeks = np.random.default_rng(seed), 7 * np.arange(1, 13)
    growing = generator.poisson(20 * 1.5 ** np.arange(12))
    assert not counts(weeks, growing).warnings
    totals = generator.poisson(400, 12).cumsum()
    with pytest.raises(ep.InputError, match='kind = "cumulative"'):
        counts(weeks, totals)
    assert covered(counts(weeks, totals, cumulative=False))[-1][2] == totals[-1]


@pytest.mark.parametrize(
    "header",
    [",Male,,Female, Age,2020,2021,2020,2021", "Age,Male,Male,Female,Female ,2020,2021,2020,2021"],
)
def test_a_header_of_two_rows_names_each_column(header):
    source = Source("f.csv", f"{header} 0-4,1,2,3,4 5+,5,6,7,8".replace(" ", "\n").encode())
    labels, sizes = tables.read_population(source, column=["Male 2021", "Female 2021"])
    assert (labels, sizes.tolist()) == (("0-4", "5+"), [6, 14])
    for column in ("Male", "2020"):
        with pytest.raises(ep.InputError, match="could be any of 'Male 2020'"):
            tables.read_population(source, column=column)


def test_a_heading_over_both_sexes_is_not_the_first_of_them():
    source = Source("f.csv", b"Age,Population,\n,Male,Female\n0-4,10,11\n5+,20,21\n")
    assert tables.read_population(source).values.tolist() == [21, 41]


@pytest.mark.parametrize(("word", "unit"), [("", None), ("Day_", "day"), ("week", "week")])
def test_numbered_times_across_the_columns(word, unit):
    found = series(f"area,{word}2,{word}4,{word}6 m,1,1,1 n,5,6,7")
    assert (found.times.tolist(), found.values.tolist()) == ([2, 4, 6], [5, 6, 7])
    assert found.dating.unit == unit


def test_numbered_columns_beside_dates_are_not_times():
    with pytest.raises(ep.InputError, match="has no column 'n'"):
        series("date,0,1,2 2024-01-01,5,6,7 2024-01-02,5,6,7")
