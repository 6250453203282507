import datetime as dt

from epiplan.outcomes.formatting import number, percent
from epiplan.problem import TimeSpan
from epiplan.reporting.wording import when


def test_an_hour_is_told_with_its_date():
    assert when(TimeSpan(0, 48, 1, "hour", dt.date(2020, 2, 1)), 30) == "2 Feb 2020 06:00"


def test_numbers():
    values = [0, -0.0, 0.012345, 999.7, 1234567, -2.5e-7, 3e12, float("nan"), None]
    texts = ["0", "0", "0.0123", "1,000", "1,230,000", "-2.5e-7", "3e12", *["undefined"] * 2]
    assert list(map(number, values)) == texts
    assert [percent(p) for p in (0.0508, 0.99999, 1)] == ["5.08%", "over 99.9%", "100%"]
