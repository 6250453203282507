"""However the reports are laid out, the rule reads the same three weeks."""

import datetime as dt
from types import SimpleNamespace

import pytest

import epiplan as ep
from epiplan.policies.reports import read_reports
from epiplan.problem import TimeSpan

SPAN = TimeSpan(0.0, 84.0, start_date=dt.date(2024, 1, 7))
DAILY = "date,n " + " ".join(
    f"2024-01-{day:02},{count}" for day, count in enumerate([2] * 7 + [3] * 7 + [5] * 9, 8)
)


@pytest.fixture
def read(tmp_path):
    def reports(text, kind="new", **keys):
        (tmp_path / "f.csv").write_text(text.replace(" ", "\n"))
        spec = SimpleNamespace(name="n", kind=kind, every=7.0)
        signal = SimpleNamespace(name="n", spec=spec, dated_from=0.0, is_count=True)
        found, warnings = read_reports(tmp_path / "f.csv", [signal], SPAN, keys)
        assert not warnings
        return found["n"].tolist()

    return reports


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("date,n 2024-01-13,14 2024-01-20,21 2024-01-27,35", {}),
        ("week_ending,n 2024-01-07,8 2024-01-14,14 2024-01-21,21 2024-01-28,35", {}),
        ("week_start,n 2023-12-31,8 2024-01-07,14 2024-01-14,21 2024-01-21,35", {}),
        ("week_start,n 2024-01-01,8 2024-01-08,14 2024-01-15,21 2024-01-22,35", {}),
        ("date,n 2024-01-07,14 2024-01-14,21 2024-01-21,35", {"label": "start"}),
        ("year,week,n 2024,1,8 2024,2,14 2024,3,21 2024,4,35", {"date_format": "mmwr"}),
        ("t,n 0,100 7,114 14,135 21,170", {"cumulative": True, "label": "end"}),
        ("t,n 0,100 7,114 14,135 21,170", {"cumulative": True}),
        ("t,r,x 7,A,14 7,B,1 14,A,21 21,A,35", {"where": {"r": "A"}, "n": {"column": "x"}}),
        ("t,n 7,<15 14,21 21,35", {"recode": {"<15": 14}}),
        (DAILY, {}),
    ],
)
def test_the_same_three_weeks(read, text, keys):
    assert read(text, **keys) == [14, 21, 35]


def test_a_level_is_the_last_of_its_period(read):
    assert read(DAILY, "level") == [2, 3, 5]
    assert read("t,n 0,9 7,4 14,5", "level") == [4, 5]
    assert read("t,n 6,4", "level") == [4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,n 2024-01-07,14 2024-01-14,21", 'label = "start".*--set'),
        ("t,n " + " ".join(f"{7 * k},{50 * k + k % 3}" for k in range(1, 11)), "cumulative = true"),
        ("t,n 7,4 14, 21,5", "the one for 2024-01-21"),
        (DAILY.replace(" 2024-01-17,3", ""), "the one for 2024-01-21"),
        ("t,n 14,4 21,5", "the one for 2024-01-14"),
        ("t,n 7,4 14,5 21,6 70000000,7", "the one for 2024-02-04"),
        ("t,n 7,4 14,-5", "row 3.*negative"),
    ],
)
def test_reports_in_doubt_are_refused(read, text, message):
    with pytest.raises(ep.InputError, match=message):
        read(text)
