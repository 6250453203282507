import csv
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from epiplan import tables
from epiplan.errors import InputError
from epiplan.tables import Source


def read_column(table, name):
    return tables.read_draws(table, [name], skip_blank=True).columns[name]


def source(text):
    return Source("f.csv", text.encode())


@pytest.mark.parametrize("marker", ["# Adaptation terminated\n", ""])
def test_saved_warmup_is_dropped(marker):
    chain = source(
        "#  num_warmup = 4\n#  save_warmup = true\n#  thin = 2\nlp__,beta\n-1,9\n-1,8\n"
        f"{marker}-1,0.1\n-1,0.2\n# Elapsed Time: 1, 2\n"
    )
    draws = tables.read_draws([chain, chain], tables.draw_columns(chain)).columns
    assert {name: x.tolist() for name, x in draws.items()} == {"beta": [0.1, 0.2, 0.1, 0.2]}
    assert read_column(chain, "beta").tolist() == [0.1, 0.2]


def test_draws_from_a_dataframe_lose_their_bookkeeping():
    frame = pd.DataFrame({".chain": [1, 1], "draw": [1, 2], "run": ["a", "b"], "R": [0.1, 0.2]})
    assert tables.draw_columns(frame) == ["run", "R"]


def test_bad_draws():
    with pytest.raises(InputError, match=r"row 3.*incomplete"):
        tables.read_draws(source("a,b\n1,2\n3,\n"), ["a", "b"])
    with pytest.raises(InputError, match="not chains of one model"):
        tables.draw_columns([source("a,b\n1,2\n"), source("a,c\n1,2\n")])


@pytest.mark.parametrize(
    "text", ["days\n1.5\nNA\n2\n", "days\n1,5\n\n2\n", "id;days\nA;1,5\nB;2\n"]
)
def test_one_column(text):
    assert read_column(source(text), "days").tolist() == [1.5, 2]


def test_result_tables_round_trip_and_text_stays_text():
    texts = ["=1+1", "+a", "-b", "@c", "\t=d", "'e", "007", "True", "NA", 'β,"\r\n', "", "5-9"]
    bits = np.random.default_rng(0).integers(0, 2**62, len(texts) - 3).view(float)
    frame = pd.DataFrame(
        {
            "=name": texts,
            "x": [*-bits, np.nan, -np.inf, 1.0],
            "n": range(-3, len(texts) - 3),
            "holds": [True, False] * 6,
            "date": pd.to_datetime([f"2020-03-{day:02}" for day in range(1, 13)]),
        }
    )
    content = tables.write_csv(frame)
    pd.testing.assert_frame_equal(tables.read_own_csv(content), frame, check_exact=True)
    rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    assert not any(row[0].startswith(("=", "+", "-", "@", "\t")) for row in rows)


def test_a_written_plan_reads_back_exactly():
    frame = pd.DataFrame(
        {
            "time": [0, 0.125, 1.125, 400],
            "date": pd.date_range("2020-03-01", periods=4, freq="12h"),
            "v[=1+1]": [1 / 3, 1e-300, 0, 2.5e17],
            "-u": [1.125, 500, 0, 0],
            "v[a;b]": [0.0, 1, 2, 3],
        }
    )
    written = Source("plan.csv", tables.write_csv(frame))
    times, dated, controls = tables.read_plan(written)
    assert not dated
    assert_array_equal(times, frame["time"])
    pd.testing.assert_frame_equal(pd.DataFrame(controls), frame.iloc[:, 2:], check_exact=True)
    dates, dated, _ = tables.read_plan(written, prefer_dates=True)
    assert dated
    assert_array_equal(dates, frame["date"].to_numpy())


def test_a_plan_typed_by_hand():
    times, dated, controls = tables.read_plan(
        source("Date;u;Remarks\n15.03.2020;0,5;schools\n01.03.2020;0;\n")
    )
    assert (dated, [str(time) for time in times]) == (True, ["2020-03-01", "2020-03-15"])
    assert {name: values.tolist() for name, values in controls.items()} == {"u": [0, 0.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [("u\n1\n", "'time' or 'date'"), ("time,u\n0,1\n0,2\n", "rows 2 and 3"),
     ("time,u\n0,1\n1,\n", "row 3")],
)  # fmt: skip
def test_bad_plans(text, message):
    with pytest.raises(InputError, match=message):
        tables.read_plan(source(text))
