"""Numbers, names and times, and that every printer says the same true things."""

import datetime as dt
import math
import re

import numpy as np
import pytest

import epiplan as ep
from epiplan.cli.summary import print_result
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.record import Record
from epiplan.outcomes.words import Words
from epiplan.policies.advice import Advice, Change, ControlAdvice
from epiplan.reporting import topics
from epiplan.reporting.blocks import Section, Topic
from epiplan.reporting.figures import panels_of
from epiplan.reporting.report import report_html
from epiplan.reporting.run import Run
from epiplan.reporting.topics.rule import advice_passages
from epiplan.web.questions import Offer, Question
from epiplan.web.views import Answer, answer_view
from tests.reporting.cases import case, risky, sir
from tests.reporting.test_report import Page, altered


def test_an_hour_is_told_with_its_date():
    time = {"start": dt.date(2020, 2, 1), "end": dt.date(2020, 2, 3), "unit": "hour"}
    assert Words(sir(time=time)).when(30) == "2 Feb 2020 06:00"


def test_numbers():
    values = [0, -0.0, 0.012345, 999.7, 1234567, 3.68e-5, -2.5e-7, 3e12, 1.25e10, float("nan")]
    texts = ["0", "0", "0.0123", "1,000", "1,230,000", "0.0000368", "-2.5e-7", "3 trillion"]
    assert list(map(number, values)) == [*texts, "12.5 billion", "undefined"]
    assert number(12890.2, 4) == "12,890"
    assert [percent(p) for p in (0.0508, 0.99999, 1)] == ["5.08%", "over 99.9%", "100%"]


@pytest.mark.parametrize("risk", [0.103, 0.10004, 0.099996])
def test_a_risk_never_looks_like_the_one_allowed(risk):
    shown, allowed = apart(risk, 0.1)
    assert allowed == "10%" and (float(shown[:-1]) > 10) == (risk > 0.1) and shown != allowed
    cap = case("ever").constraints["cap"] | {"risk": risk, "risk_ever": risk}
    assert f"broken is {shown} " in report_html(altered("ever", constraints={"cap": cap}))


@pytest.mark.parametrize("name", ["dated", "infeasible", "fit", "scenarios"])
def test_the_terminal_says_what_the_report_opens_with(name, capsys, tmp_path):
    print_result(case(name), tmp_path)
    printed, page = capsys.readouterr().out, Page(report_html(case(name)))
    opening = page.within("answer") + page.within("alert") + page.within("headline")
    assert len(opening) > 5 and [text for text in opening if text not in printed] == []


def highest(result, name):
    cells = Page(report_html(result)).within("table")
    row = cells[cells.index("At the end") :]
    return [float(x) for x in re.findall(r"\d[\d.]*", row[row.index(name) + 1])]


def test_the_highest_value_is_each_epidemics_own_peak():
    """Only the timing is uncertain, and the peak of SIR has a closed form."""
    start = {"S": "1 - I", "I": "LogNormal(median=1e-5, sigma=1.5)", "R": 0}
    result = ep.simulate(sir(compartments=start, time={"end": 100}, constraints=None))
    assert highest(result, "I") == pytest.approx([0.5 - 0.5 * math.log(2)], rel=0.005)
    assert result.trajectories.query("variable == 'I'")["q50"].max() < 0.15


def test_the_peaks_quantiles_follow_those_of_its_input():
    result = ep.simulate(risky(parameters={"beta": "Uniform(0.4, 0.8)", "gamma": 0.25, "limit": 1}))
    ratio = 0.25 / (0.4 + 0.4 * np.array([0.5, 0.025, 0.975]))
    assert highest(result, "I") == pytest.approx(1 - ratio * (1 + np.log(0.99 / ratio)), rel=0.01)


def test_a_result_without_peaks_claims_none():
    result = case("broken")
    tables = {name: table for name, table in result.tables.items() if name != "peaks"}
    page = report_html(Record(result.problem, result.summary, tables))
    assert ">Highest<" not in page and "The peak of" not in page


def test_a_stochastic_report_does_not_say_that_it_ignores_chance():
    people = {"S": 50, "I": 1, "R": 0}
    flows = {"infection": "S -> I: beta * (1 - u) * S * I / 50", "recovery": "I -> R: gamma * I"}
    problem = sir(compartments=people, flows=flows, constraints=None, dynamics={"stochastic": True})
    assert "Luck among" not in report_html(ep.simulate(problem.set({"solver.samples": 1000})))
    assert "Luck among" in report_html(case("certain"))


def test_a_report_that_goes_alone_points_to_no_file():
    assert re.search(r"\w\.(csv|toml|json)\b", report_html(case("16 groups")))
    for name in ("dated", "16 groups", "infeasible"):
        text = Page(report_html(case(name), alone=True)).text("main")
        assert not re.search(r"\w\.(csv|toml|json)\b", text)


def test_a_formula_is_shown_whole_and_its_example_can_be_worked_by_hand():
    baseline = [round(0.01 * k, 2) for k in range(12)]
    rule = "0.1 * log(1 + seen) - 0.05 * log(1 + previous(seen, 2)) + previous(u) / 4"
    seen = {"observes": "1000 * I", "kind": "level", "every": 5, "noise": "poisson"}
    problem = risky(signals={"seen": seen}, policy={"u": {"rule": rule, "baseline": baseline}})
    result = ep.simulate(problem.set({"solver.samples": 1000}))
    page = Page(report_html(result))
    assert "rule" not in result.tables and "usual" not in page.text("main")
    assert f"u = baseline + {rule}" in page.within("code")
    assert all(f"{x:g} from day {5 * k}" in page.text("code") for k, x in enumerate(baseline))
    cells = page.within("table")
    terms = ("seen", "previous(seen, 2)", "previous(u)", "baseline", "t")
    given = {name: float(cells[cells.index(name) + 1]) for name in terms}
    by_hand = 0.1 * math.log1p(given["seen"]) - 0.05 * math.log1p(given["previous(seen, 2)"])
    by_hand += given["previous(u)"] / 4 + given["baseline"]
    assert f"The formula gives {by_hand:.4g}." in page.text("p")
    levels = result.tables["epidemics"].query("epidemic == 'middling' and kind == 'level'")
    assert levels.set_index("time")["value"][given["t"]] == pytest.approx(by_hand, rel=1e-5)
    (line, _) = result.plot("rule").axes[0].lines
    assert np.interp(given["seen"], *line.get_data()) == pytest.approx(by_hand, rel=1e-5)


def test_labels_reach_the_sentences_the_tables_and_the_charts():
    labels = {
        "I": {"name": "prevalence", "unit": "%"},
        "u": {"name": "cut in contacts", "unit": "%"},
        "cap": "capacity",
        "objective": {"name": "burden", "unit": "points"},
    }
    result = case("certain")
    record = Record(sir(labels=labels), result.summary, result.tables)
    page = Page(report_html(record))
    assert "keeps prevalence within 10%" in page.text("headline")
    assert f"cut in contacts at {100 * result.plan['u'][0]:.3g}%" in page.text("answer")
    assert "“capacity” (prevalence at most 10%) holds" in page.text("answer")
    assert f"Burden: {result.objective:.4g} points" in page.text("answer")
    assert not re.search(
        r"(?<!\w)(u|I|cap)(?![\w^])", page.text("answer") + page.text("figcaption")
    )
    assert "Prevalence" in page.within("th") and "10%" in page.within("svg")


def test_a_new_topic_is_told_by_every_printer(monkeypatch, capsys, tmp_path):
    topic = Topic(say=lambda run: [Section("News", [f"It is {run.outcome.status} <now>."])])
    monkeypatch.setattr(topics, "TOPICS", (*topics.TOPICS, topic))
    result = case("certain")
    print_result(result, tmp_path)
    view = answer_view(Offer(result.problem), Answer(Question(), result.problem, result), 600)
    assert "It is optimal <now>." in capsys.readouterr().out
    assert "It is optimal &lt;now&gt;." in report_html(result)
    assert "It is optimal &lt;now&gt;." in view["html"]["passages"]


def test_a_result_is_told_whichever_description_was_left_out():
    result = case("dated")
    for missing in set(result.tables) - {"plan"}:
        tables = {name: table for name, table in result.tables.items() if name != missing}
        assert "What to do" in report_html(Record(result.problem, result.summary, tables))


def test_separate_regions_each_get_their_reproduction_number():
    flows = {"infection": "S -> I: beta * S * I", "recovery": "I -> R: I / 4"}
    result = ep.simulate(
        ep.Problem(
            time={"end": 20},
            groups={"region": ["north", "south"]},
            parameters={"beta": [0.2, 0.75]},
            compartments={"S": 1, "I": 1e-6, "R": 0},
            flows=flows,
        )
    )
    told = " ".join(result.briefing().answer["How it spreads"])
    assert "never infect each other" in told and "3 for south and 0.8 for north" in told
    assert [key.label for key in panels_of([Run(result)], "reproduction")[1].legend][:2] == [
        "north",
        "south",
    ]


def advice_on(**keys):
    control = ControlAdvice(level=0.2, since=0, next_time=7, next_level=0.2, signal="I", **keys)
    words = Words(ep.example("flatten-the-curve").set({"labels": None}))
    return advice_passages(words, Advice(0, {"u": control}, ()))[1].blocks[0]


def test_advice_tells_of_a_return_to_the_usual_level():
    changes = Change(100, True, 0.1), Change(200, True, 0.2)
    text = advice_on(changes=changes, is_stepped=True)
    assert text.endswith("to 0.1 if it is 100 or more and to 0.2 if it is 200 or more.")


def test_only_steps_are_said_to_ignore_the_next_report():
    assert advice_on(is_stepped=True).endswith("to 0.2, whatever is reported.")
    assert advice_on(is_stepped=False).endswith("to 0.2.")
