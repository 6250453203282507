"""A messy file gives the clean file's result, or an error that names the row and the cause."""

import contextlib
import io
import pickle
import random
import subprocess
import sys
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from epiplan import tables
from epiplan.errors import InputError
from epiplan.tables import Source

DAYS = [date(2020, 3, 10) + timedelta(day) for day in range(5)]
CASES = [12, 980, 1234.5, 20500, 1300000]
CLEAN = "date,region,cases\n" + "".join(
    f"{day},Kärnten,{count}\n" for day, count in zip(DAYS, CASES, strict=True)
)
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def read(text, **options):
    content = text.encode() if isinstance(text, str) else text
    return tables.read_series(Source("f.csv", content), **{"column": "cases"} | options)


def column_of(times, values=None, title="date", sep=","):
    values = values or range(len(times))
    rows = (f'"{time}"{sep}"{value}"\n' for time, value in zip(times, values, strict=True))
    return f"{title}{sep}cases\n" + "".join(rows)


def days(series):
    return [str(time) for time in series.times]


def workbook(rows, *others):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for title in others:
        book.create_sheet(title).append(["notes"])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


MESSY = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("latin-1", "utf-16-le")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "title": "Cases, by date\nGenerated,2021-01-01\n,,\n" + CLEAN,
    "footnotes": CLEAN + "\nSource: Ministry, 2020\n* provisional\nCounts may rise, or fall\n",
    "total": CLEAN + "Total,Kärnten,1322726.5\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "header again": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "header case": " DATE ,Region,\xa0Cases\n" + "".join(ROWS),
    "commented header": "# made by a script\n# " + CLEAN,
    "tags": HEADER + "#date,#adm1,#affected\n" + "".join(ROWS),
    "units": HEADER + "-,-,(people)\n" + "".join(ROWS),
    "across": f"region,{','.join(map(str, DAYS))}\nKärnten,{','.join(map(str, CASES))}",
    "excel": workbook(
        [["Title"], [], [None, "date", "region", "cases"]]
        + [[None, day, "Kärnten", count] for day, count in zip(DAYS, CASES, strict=True)]
    ),
}


@pytest.mark.parametrize("kind", MESSY)
def test_messy_files_read_as_the_clean_one(kind):
    series = read(MESSY[kind], time="date", where={"region": "Kärnten"})
    assert series.times.tolist() == DAYS
    assert series.values.tolist() == CASES


@pytest.mark.parametrize(
    "layout",
    ["%m/%d/%y", "%d/%m/%Y", "%d.%m.%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y%m%d",
     "%Y-%m-%dT18:00:00", "%Y/%m/%d 00:00:00+00", "%m/%d/%Y 11:59 PM", "%a, %d %b %Y", "%d%b%Y",
     "%Y-%m-%dT23:30:00.000-05:00", "2020-01-01-%Y-%m-%d", "%d-%m-%y", "%y-%m-%d"],
)  # fmt: skip
def test_spellings_of_dates(layout):
    assert read(column_of([day.strftime(layout) for day in DAYS])).times.tolist() == DAYS


@pytest.mark.parametrize(
    ("cells", "title", "expected"),
    [
        (["1er février 2020", "3. März 2020"], "date", ["2020-02-01", "2020-03-03"]),
        ([43900, 43901], "date", ["2020-03-10", "2020-03-11"]),
        ([1585008000, 1585094400], "date", ["2020-03-24", "2020-03-25"]),
        (["01/02/2020", "02/02/2020", "05/02/2020"], "d", [f"2020-02-0{k}" for k in (1, 2, 5)]),
        ([43900, 43901], "t", ["43900.0", "43901.0"]),
        (["2020-W13", "2020-W53"], "week", ["2020-03-29", "2021-01-03"]),
        (["2020-S13", "2020-S14"], "semaine", ["2020-03-29", "2020-04-05"]),
        ([202013, 202014], "mmwr_week", ["2020-03-28", "2020-04-04"]),
        (["2014-52", "2014-53"], "year_week", ["2014-12-27", "2015-01-03"]),
        (["2014-52", "2015-01"], "year_week", ["2014-12-28", "2015-01-04"]),
        (
            ["01/02/2020", "02/02/2020", "03/02/2020"],
            "d",
            ["2020-02-01", "2020-02-02", "2020-02-03"],
        ),
        (
            ["02/01/2020", "02/02/2020", "02/03/2020"],
            "d",
            ["2020-02-01", "2020-02-02", "2020-02-03"],
        ),
    ],
)
def test_times_settled_by_the_column(cells, title, expected):
    assert days(read(column_of(cells, title=title), time=title)) == expected


def test_iso_weeks_agree_with_the_standard_library():
    sundays = [date(1999, 1, 3) + timedelta(7 * week) for week in range(1500)]
    rows = "".join("{},{},1\n".format(*day.isocalendar()) for day in sundays)
    assert read("year,week,cases\n" + rows).times.tolist() == sundays


def test_day_and_month_are_never_swapped_in_daily_or_weekly_series():
    generator, settled = random.Random(1), 0
    for _ in range(300):
        start = date(2019, 1, 1) + timedelta(generator.randrange(1500))
        step = generator.choice([1, 7])
        truth = [start + timedelta(step * k) for k in range(generator.randint(1, 9))]
        layout = generator.choice(["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"])
        text = column_of([day.strftime(layout) for day in truth])
        assert read(text, date_format=layout).times.tolist() == truth
        with contextlib.suppress(InputError):
            assert read(text).times.tolist() == truth
            settled += 1
    assert settled > 240


@pytest.mark.parametrize(
    ("cells", "sep", "expected"),
    [
        (["1,234", "987"], ",", [1234, 987]),
        (["1.234", "0.5"], ";", [1.234, 0.5]),
        (["1.234", "1.234.567"], ";", [1234, 1234567]),
        (["1 234,5", "1\u202f000"], ";", [1234.5, 1000]),
        (["1'234", "12,34,567"], ",", [1234, 1234567]),
        (["−5", "1E+3", "12*", "+4"], ",", [-5, 1000, 12, 4]),
        (["1.234", "2.345"], ",", [1.234, 2.345]),
    ],
)
def test_spellings_of_numbers(cells, sep, expected):
    assert read(column_of(DAYS[: len(cells)], cells, sep=sep)).values.tolist() == expected


def test_the_decimal_option_settles_a_doubt():
    text = column_of(DAYS[:2], ["987", "1.234"], sep=";")
    assert read(text, decimal=",").values.tolist() == [987, 1234]
    assert read(text, decimal=".").values.tolist() == [987, 1.234]


def test_missing_cells_are_skipped_and_counted():
    series = read(column_of(DAYS, ["", "NA", "0", "X", "-"]))
    assert (series.values.tolist(), series.rows.tolist()) == ([0], [4])
    assert series.skipped.tolist() == DAYS[:2] + DAYS[3:]
    assert series.skipped_rows.tolist() == [2, 3, 5, 6]


def test_a_sum_with_a_missing_part_is_missing():
    text = "t,r,a,b\n0,N,1,2\n0,S,3,4\n0,W,9,9\n1,N,5,\n1,S,6,7\n"
    series = read(text, column=["a", "b"], where={"r": ["N", "S"]}, combine="sum")
    assert (series.values.tolist(), series.skipped.tolist()) == ([10], [1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        (HEADER, {"time": "date"}, "no rows below"),
        (CLEAN, {"column": "case"}, "Did you mean 'cases'"),
        (CLEAN, {"where": {"region": "Karten"}}, "Did you mean 'Kärnten'"),
        (CLEAN + "2020-03-10,Wien,3\n", {}, r'rows 2, 7.*where = \{ region.*combine = "sum"'),
        (CLEAN + ROWS[0], {}, "Remove the repeat"),
        (CLEAN + "2020-03-20,K,1,234\n", {}, "row 7 has 4 cells"),
        (CLEAN + "2020-02-30,K,1\n", {}, "row 7.*not a date"),
        (CLEAN + ",K,17\n", {}, "row 7 has a value but no time"),
        (CLEAN + "2020-03-20,K,<5\n", {}, "row 7.*a bound"),
        (CLEAN + "2020-03-20,K,5%\n", {}, "row 7.*percentage"),
        (CLEAN + "2020-03-20,K,1e999\n", {}, "row 7.*not a finite number"),
        (CLEAN + '2020-03-20,K,"1,5"\n', {}, "row 7.*decimal mark"),
        (CLEAN.replace("11,K", '11,"K'), {}, "row 3.*quotation mark"),
        ("date,cases,cases\n2020-01-01,1,2\n", {}, "both called"),
        (column_of(["01/02/2020", "03/04/2020"]), {}, "row 2.*date_format"),
        (column_of(["01/01/2020", "01/02/2020", "01/03/2020"]), {}, "ambiguous"),
        (column_of(["01/02/2020", "03/04/2020", "05/07/2020"]), {}, "ambiguous"),
        (column_of(["13/02/2020", "02/14/2020"]), {}, "row 3.*another order"),
        (column_of(DAYS[:2], ["987", "1.234"]), {}, "row 3.*could be 1.234 or 1234"),
        (column_of(DAYS[:2], ["1,987", "1,234"], sep=";"), {}, "row 2.*decimal"),
        ("date\tcases\n24.03.2020\t1.250\n25.03.2020\t1.300\n", {}, "could be 1.25 or 1250"),
        ("year,week,cases\n2020,10,1\n2020,11,2\n", {}, "ISO.*MMWR"),
        ("year,week,cases\n2019,53,1\n", {}, "not a week of 2019"),
        ("week,cases\n51,1\n52,1\n1,2\n", {"time": "week"}, "row 4.*another year"),
        (CLEAN, {"sheet": "A"}, "not a workbook"),
        ("<!DOCTYPE html><html>", {}, "web page"),
        (b"\xd0\xcf\x11\xe0\xa1", {}, "xlsx"),
        (b"PK\x03\x04 broken", {}, "not a readable"),
        (workbook([["date", "cases"]], "Notes"), {}, "several sheets"),
        (
            workbook([["date", "cases"], [datetime(2020, 12, 3), 1], ["13/03/2020", 2]]),
            {},
            "swapped",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_errors_name_the_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_damaged_files_never_raise_anything_but_input_errors():
    generator, refused = random.Random(2), 0
    texts = [CLEAN, "age,a,b\na,1,2\nb,3,4\n", "age,n\n0-4,5\n5+,6\n", "year,week,cases\n2014,53,1"]
    readers = [
        lambda source: tables.read_series(source, column="cases"),
        lambda source: tables.read_draws(source, ["cases"], skip_blank=True),
        tables.read_matrix, tables.read_population, tables.draw_columns, tables.read_plan,
    ]  # fmt: skip
    for _ in range(500):
        content = bytearray(generator.choice(texts).encode())
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(content) + 1)
            patch = generator.choices(b',,;\n\n"#-. 0a\t', k=generator.randint(0, 2))
            content[at : at + generator.choice([0, 1, 3, 12])] = patch
        for reader in readers:
            try:
                reader(Source("f.csv", bytes(content)))
            except InputError as error:
                refused += "f.csv" in str(error)
    assert 500 < refused < 3000


def test_a_dataframe_with_dates_as_its_index():
    index = pd.DatetimeIndex(DAYS, tz="Asia/Tokyo")
    frame = pd.DataFrame({"cases": pd.array([1, None, 3, 4, 5], dtype="Int64")}, index)
    series = tables.read_series(frame, column="cases")
    assert series.values.tolist() == [1, 3, 4, 5]
    assert series.skipped.tolist() == [DAYS[1]]


def test_sources_open_and_pickle(tmp_path):
    (tmp_path / "données.csv").write_text(CLEAN, encoding="utf-8")
    source = pickle.loads(pickle.dumps(Source.open(tmp_path / "données.csv")))
    assert tables.read_series(source, column="cases").values.tolist() == CASES
    with pytest.raises(InputError, match=r"Did you mean 'données\.csv'"):
        Source.open(tmp_path / "donnees.csv")


def test_pandas_is_not_imported():
    code = "import sys, epiplan.tables; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("values", "mended", "row"),
    [
        ([380, 400, 322, 330], [322, 322, 322, 330], 4),
        ([380, 400, 0, 410], [380, 400, 410], 4),
        ([380, 4000, 400, 410], [380, 400, 410], 3),
        ([380, 400, 420, 0], [380, 400, 420], 5),
        ([380, 400, 420, 42], [380, 400, 420], 5),
    ],
)
def test_falling_totals(values, mended, row):
    series = tables.repair_cumulative(read(column_of(DAYS[:4], values)))
    assert series.values.tolist() == mended
    assert f"row {row}" in series.notes[0]
    assert len(series.skipped) == len(values) - len(mended)


@pytest.mark.slow
def test_a_million_rows():
    counts = np.random.default_rng(0).integers(0, 50_000, (1000, 1000))
    dates = [str(date(2020, 1, 1) + timedelta(day)) for day in range(1000)]
    text = "region,date,cases\n" + "".join(
        f"R{region},{day},{count}\n"
        for region, row in enumerate(counts.tolist())
        for day, count in zip(dates, row, strict=True)
    )
    assert_array_equal(read(text, combine="sum").values, counts.sum(axis=0))
