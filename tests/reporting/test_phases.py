import datetime as dt
import re
from itertools import combinations, pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from epiplan.outcomes.words import Words
from epiplan.problem import TimeSpan
from epiplan.reporting.phases import cheapest_path
from epiplan.reporting.run import Run
from epiplan.reporting.topics.plan import MOST_PHASES, ControlPath, phase_sentences, plan_sentences
from tests.reporting.cases import case

DAYS, EDGES = np.arange(100.0), np.arange(101.0)


def told(*controls, rest=0.0, **span):
    courses = [ControlPath(k, k, np.asarray(x, float), rest) for k, x in zip("uvw", controls)]  # noqa: B905
    problem = SimpleNamespace(time=TimeSpan(0, 100, **span), labels={}, policy={})
    return phase_sentences(Words(problem), EDGES, courses)


def test_levels_are_told_exactly():
    assert told(0.25 + 1e-9 * DAYS) == ["Throughout: u at 0.25."]
    assert told(0.4 * (DAYS == 50)) == [
        "From day 0 until day 50: no action.",
        "From day 50 until day 51: u at 0.4.",
        "From day 51 to the end: no action.",
    ]


def test_ramps_are_ramps():
    assert told(DAYS / 99) == ["Throughout: u rising from 0 to 1."]
    assert told(1 - DAYS // 10 / 10) == ["Throughout: u falling from 1 to 0.1 in steps."]
    assert told(np.clip((60 - DAYS) / 40, 0, 1)) == [
        "From day 0 until day 21: u at 1.",
        "From day 21 until day 60: u falling from 0.975 to 0.025.",
        "From day 60 to the end: no action.",
    ]


def test_controls_share_dated_phases():
    assert told(DAYS < 30, DAYS < 70, start_date=dt.date(2020, 11, 1)) == [
        "From 1 Nov until 1 Dec 2020: u and v at 1.",
        "From 1 Dec 2020 until 10 Jan 2021: u at 0; v at 1.",
        "From 10 Jan 2021 to the end: no action.",
    ]


def test_frequent_switching_is_listed_or_given_as_a_range():
    (spells,) = told((DAYS // 15) % 2, unit="weeks")
    assert spells.startswith(
        "Hold u at 1 from week 15 until week 30, from week 45 until week 60 and"
    )
    assert told(1 - 0.5 * (DAYS // 2 % 2), rest=1) == [
        "Throughout: u between 0.5 and 1 (0.75 on average, lowest on day 2)."
    ]


def random_control(generator):
    knots = generator.uniform(-0.5, 1.5, generator.integers(2, 12))
    values = np.interp(DAYS, np.linspace(0, 99, knots.size), knots).clip(0, 1)
    values[generator.integers(100, size=generator.integers(3))] = generator.uniform()
    period = generator.choice([1, 1, 7, 14])
    return values[(DAYS // period * period).astype(int)]


def test_every_sentence_is_true_of_the_plan():
    """The words are read back, as a reader would, and compared with each day's value."""
    generator, seen = np.random.default_rng(0), set()
    for _ in range(120):
        plan = [random_control(generator) for _ in range(generator.integers(1, 3))]
        sentences, reached = told(*plan), 0
        if "otherwise" in sentences[0]:
            continue
        assert len(sentences) <= MOST_PHASES + 2 * (len(plan) - 1)
        for sentence in sentences:
            times, text = sentence.removesuffix(".").split(": ")
            first, last, *_ = [*map(int, re.findall(r"\d+", times) or [0]), 100]
            assert first == reached < last
            reached, text = last, text.replace("no action", "u and v at 0")
            for name, values in zip("uv", plan, strict=False):
                shape, rest = re.search(rf"\b{name}(?: and v)? (\w+) ([^;]*)", text).groups()
                said = [float(x) for x in re.findall(r"\d[\d.e-]*", rest)]
                part = values[first:last]
                seen.add(shape)
                if shape == "at":
                    assert part == pytest.approx(said[0], abs=0.005)
                elif shape == "between":
                    assert [part.min(), part.max(), part.mean()] == pytest.approx(
                        said[:3], abs=0.003
                    )
                else:
                    assert part[[0, -1]] == pytest.approx(said, abs=0.003)
                    assert (shape == "rising") == (part[-1] > part[0])
                    assert np.ptp(part) <= np.ptp(said) + 0.015
                    if "in steps" not in rest:
                        assert part == pytest.approx(np.linspace(*said, part.size), abs=0.105)
        assert reached == 100
    assert seen == {"at", "between", "rising", "falling"}


@pytest.mark.parametrize("most", [1, 2, 4])
def test_the_cuts_are_the_best_of_all(most):
    costs = (
        np.random.default_rng(most).uniform(size=(9, 9)) * np.subtract.outer(*[range(9)] * 2) ** 2
    )
    costs[np.tril_indices(9)] = np.inf
    paths = [[0, *inner, 8] for k in range(most) for inner in combinations(range(1, 8), k)]
    assert cheapest_path(costs, most) == min(
        paths, key=lambda p: sum(costs[x] for x in pairwise(p))
    )


def test_results_are_told_with_their_dates_and_groups():
    assert plan_sentences(Run(case("dated")))[0].startswith("From 2 Nov until 7 Nov 2020: u at")
    assert plan_sentences(Run(case("bare"))) == []
    assert plan_sentences(Run(case("16 groups"))) == [
        "At first, and over the whole time, the level of u is highest for 75-79, 70-74 and 65-69.",
        "Throughout: the average of u over 16 groups at 0.141.",
    ]
