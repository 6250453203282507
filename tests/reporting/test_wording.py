import datetime as dt
import re

import numpy as np
import pytest

from epiplan.outcomes.formatting import number, percent
from epiplan.problem import TimeSpan
from epiplan.reporting.wording import course, plan_phrases, when
from tests.reporting.cases import case

DAYS = np.arange(100.0)


def told(values, **span):
    return course(TimeSpan(0, 100, **span), DAYS, np.asarray(values, float))


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (0 * DAYS, "0 throughout"),
        (0.25 + 1e-9 * DAYS, "0.25 throughout"),
        (np.where(DAYS < 30, 1, 1e-9), "1 until day 30, then 0 to the end"),
        (0.4 * (DAYS == 50), "0 until day 50, then 0.4 until day 51, then 0 to the end"),
        (DAYS / 99, "0 at first, rising to 1 by the end"),
        (
            np.clip((60 - DAYS) / 40, 0, 1),
            "1 until day 21, then falling to 0 by day 60, then 0 to the end",
        ),
        (
            np.interp(DAYS, [0, 40, 99], [0.2, 1, 0.5]),
            "0.2 at first, rising to 1 by day 40, falling to 0.5 by the end",
        ),
        (
            np.interp(DAYS, [0, 10, 99], [1, 0.2, 0]),
            "1 at first, falling to 0.2 by day 10, and to 0 by the end",
        ),
        (
            np.repeat([1, 2, 3, 4, 5, 6, 4, 3, 2, 1], 10),
            "1 at first, rising to 6 by day 50, falling to 1 by day 90",
        ),
        ((DAYS // 5) % 2, "between 0 and 1, 0.5 on average, and highest on day 5"),
    ],
)
def test_a_plan_in_words(values, phrase):
    assert told(values) == phrase


def test_dates_and_units_are_the_problems_own():
    step = DAYS < 30
    assert told(step, start_date=dt.date(2020, 2, 1)).startswith("1 until 2 Mar 2020,")
    assert told(step, unit="weeks").startswith("1 until week 30,")
    assert when(TimeSpan(0, 48, 1, "hour", dt.date(2020, 2, 1)), 30) == "2 Feb 2020 06:00"


def test_every_level_told_is_the_plans_level_at_that_time():
    generator, checked = np.random.default_rng(0), 0
    for _ in range(300):
        knots = generator.uniform(-0.5, 1.5, generator.integers(2, 7))
        values = np.interp(DAYS, np.linspace(0, 99, knots.size), knots).clip(0, 1)
        period = generator.choice([1, 7, 14])
        values = values[(DAYS // period * period).astype(int)]
        phrase = told(values)
        assert len(phrase) < 170
        for level, word, day in re.findall(r"([\d.e-]+) (until|by) day (\d+)", phrase):
            assert float(level) == pytest.approx(values[int(day) - (word == "until")], abs=0.006)
            checked += 1
    assert checked > 300


def test_numbers():
    values = [0, -0.0, 0.012345, 999.7, 1234567, -2.5e-7, 3e12, float("nan"), None]
    texts = ["0", "0", "0.0123", "1,000", "1,230,000", "-2.5e-7", "3e12", *["undefined"] * 2]
    assert list(map(number, values)) == texts
    assert [percent(p) for p in (0.0508, 0.99999, 1)] == ["5.08%", "over 99.9%", "100%"]


def test_a_phrase_for_each_control():
    assert list(plan_phrases(case("dated"))) == ["u"]
    assert "Nov 2020" in plan_phrases(case("dated"))["u"]
    assert plan_phrases(case("bare")) == {}
