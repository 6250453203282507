"""Revised and corrected tables keep each value with its own time and row."""

import pandas as pd
import pytest

from epiplan import InputError, tables


def read(text, **keys):
    return tables.read_series(tables.Source("f.csv", text.encode()), **keys)


def test_a_triangle_loses_its_totals_though_one_delay_has_no_counts():
    parts = ("A,5,2,0", "B,3,1,0", "Total,8,3,0")
    text = "t,region,d0,d1,d2\n" + "".join(f"{t},{row}\n" for t in range(1, 5) for row in parts)
    series = read(text, column=["d0", "d1", "d2"], revisions="additions", combine="sum")
    assert series.values.tolist() == [11, 11, 11, 11]


def test_a_skipped_total_keeps_its_row():
    mended = tables.repair_cumulative(read("t,n\n1,380\n2,400\n3,0\n4,\n5,410\n6,420", column="n"))
    assert (mended.skipped.tolist(), mended.skipped_rows.tolist()) == ([3, 4], [4, 5])
    assert mended.until(5).rows.tolist() == [2, 3, 6]


def test_a_mistyped_report_date_does_not_make_the_last_days_look_complete():
    rows = [f"{t},{t + 1}\n" for t in range(1, 7) for _ in range(t)]
    series = read("t,known\n" + "".join(rows) + "5,600\n", as_of="known", line_list=True)
    assert series.vintages.known.max() == 7
    assert series.values.tolist() == [1, 2, 3, 4, 6, 6]
    assert "row 23: reported on time 600" in series.notes[0]


@pytest.mark.parametrize(
    ("cell", "message"),
    [(float("inf"), "not a finite"), (None, "incomplete"), ([1], "not a finite")],
)
def test_a_dataframe_names_the_row_of_a_bad_draw(cell, message):
    with pytest.raises(InputError, match=f"row 3, column 'a'.*{message}"):
        tables.read_draws(pd.DataFrame({"a": [0.5, 0.5, cell, 2.0]}), ["a"])


def test_a_triangle_is_refused_if_one_column_falls_short_of_its_total():
    text = "t,region,d0,d1\n1,A,3,20\n1,B,6,40\n1,Total,9,60\n2,A,6,\n2,B,{},\n2,Total,18,\n"
    keys = {"column": ["d0", "d1"], "revisions": "additions", "combine": "sum"}
    whole = read(text.format(12), **keys)
    assert whole.values.tolist() == [69, 18]
    assert len(whole.remarks) == 1
    with pytest.raises(InputError, match="names a total, but not of the rest"):
        read(text.format(""), **keys)
