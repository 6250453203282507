import io
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pytest
import xlwt

from epiplan import tables
from epiplan.errors import InputError


def read_column(table, name):
    return tables.read_draws(table, [name], skip_blank=True).columns[name]


def xlsx(rows, from_1904=False):
    book, file = openpyxl.Workbook(), io.BytesIO()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in rows:
        book.active.append(row)
    book.save(file)
    return tables.Source("f.xlsx", file.getvalue())


def xls(rows, from_1904=False):
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904, sheet = from_1904, book.add_sheet("a")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            form = "yyyy-mm-dd" if isinstance(cell, date) else "general"
            sheet.write(i, j, cell, xlwt.easyxf(num_format_str=form))
    book.save(file)
    return tables.Source("f.xls", file.getvalue())


def ods(rows, _=False):
    file = io.BytesIO()
    pd.DataFrame(rows).to_excel(file, engine="odf", header=False, index=False)
    return tables.Source("f.ods", file.getvalue())


def edited(source, old, new):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(source.content)) as before, zipfile.ZipFile(file, "w") as after:
        assert any(old in before.read(name) for name in before.namelist())
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return tables.Source(source.name, file.getvalue())


SHEET = "xl/worksheets/sheet1.xml"
DAYS = [date(2021, 3, 8), date(2021, 3, 9)]


@pytest.mark.parametrize(
    ("save", "days", "from_1904"),
    [
        *((save, DAYS, False) for save in (xlsx, xls, ods)),
        *((save, days, True) for save in (xlsx, xls) for days in (DAYS, [42801, 42802])),
        *((save, [44263, 44264], False) for save in (xlsx, xls, ods)),
    ],
)
def test_dates_in_every_format_and_system(save, days, from_1904):
    book = save([["date", "cases"], [days[0], 3], [days[1], 4.5]], from_1904)
    series = tables.read_series(book, column="cases")
    assert (series.times.tolist(), series.values.tolist()) == (DAYS, [3, 4.5])


def test_formulas_are_read_only_if_they_were_computed():
    book = xlsx([["time", "a", "u"], [0, 1, "=B2*2"], [1, 2, "=B3*2"]])
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(io.BytesIO(book.content)).read(SHEET)
        else b"<v></v>"
    )
    for source in (book, edited(book, empty, b"<v>0</v>")):
        with pytest.raises(InputError, match=r"row 2, column 'u': '=B2\*2' is a formula"):
            tables.read_plan(source)
    assert read_column(book, "a").tolist() == [1, 2]
    assert read_column(edited(book, empty, b"<v>7</v>"), "u").tolist() == [7, 7]
    with pytest.raises(InputError, match="is a formula"):
        tables.read_series(xlsx([["date", "n"], [DAYS[0], 1], ["=A2+1", 2]]), column="n")


def test_an_error_is_no_blank():
    with pytest.raises(InputError, match=r"row 3.*#DIV/0!"):
        read_column(xlsx([["a"], [1], ["#DIV/0!"]]), "a")
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    sheet.write(0, 0, "a")
    sheet.write(1, 0, 1)
    sheet.row(2).set_cell_error(0, "#REF!")
    book.save(file)
    with pytest.raises(InputError, match=r"row 3.*#REF!"):
        read_column(tables.Source("f.xls", file.getvalue()), "a")
    assert read_column(xlsx([["a"], [1], ["#N/A"]]), "a").tolist() == [1]


def test_a_stray_cell_far_away_is_refused_before_memory_runs_out():
    book = edited(xlsx([["a"], [1], [2]]), b'r="A3"', b'r="XFD1000000"')
    with pytest.raises(InputError, match="stray cells"):
        read_column(book, "a")


def test_a_sheet_of_notes_is_passed_over():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    data = book.create_sheet("data")
    for row in (["a"], [1], [2]):
        data.append(row)
    book.save(file)
    assert read_column(tables.Source("f.xlsx", file.getvalue()), "a").tolist() == [1, 2]
