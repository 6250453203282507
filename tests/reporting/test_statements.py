"""What the terminal and the report say of rest, R0, calming and unfinished searches."""

import pytest

import epiplan as ep
from epiplan.api.checking import check
from epiplan.cli.summary import print_check, print_result
from epiplan.outcomes.record import Record
from epiplan.reporting.briefing import briefing_of
from epiplan.reporting.figures import panels_of
from epiplan.reporting.report import report_html
from epiplan.reporting.run import Run
from epiplan.reporting.topics.plan import plan_sentences
from tests.reporting.cases import case, grouped, sir
from tests.reporting.test_report import Page, altered

CONTACT = {"min": 0.5, "max": 1, "rest": 1}
FLOWS = {"infection": "S -> I: beta * u * S * I", "recovery": "I -> R: gamma * I"}


def test_the_groups_that_act_most_are_named():
    labels = list("abcde")
    problem = grouped(labels, controls={"u": CONTACT | {"by": "age"}}, constraints=None)
    result = ep.simulate(problem, {f"u[{x}]": 0.5 if x == "d" else 1 for x in labels})
    assert plan_sentences(Run(result))[0].endswith("the level of u is lowest for d.")


def test_a_law_that_rests_at_its_max_falls_and_is_shaded_from_there():
    law = {"u": {"perception": "I", "penalty": 0.001}}
    result = ep.simulate(sir(controls={"u": CONTACT}, flows=FLOWS, feedback=law))
    assert "It falls to 0.5, and is at its lower bound" in report_html(result)
    assert (panels_of([Run(result)], "plan")[0].marks[0].low == 1).all()


def test_without_r0_the_reason_is_given_and_the_course_is_drawn(capsys, tmp_path):
    problem = sir(flows=FLOWS)
    result = ep.simulate(problem, {"u": 0.6})
    print_result(result, tmp_path)
    print_check(check(problem))
    assert capsys.readouterr().out.count("not defined: with no action") == 2
    shown = Page(report_html(result))
    assert "Reproduction number" in shown.text("figure")
    assert "not defined: with no action" in shown.text("p")


def test_the_range_of_r0_is_printed(capsys, tmp_path):
    parameters = {"beta": "0.5 - 0.25 * (t >= 30)", "gamma": 0.25, "limit": 0.1}
    print_result(ep.simulate(sir(parameters=parameters)), tmp_path)
    assert "2; from 1 to 2 over time" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("cost", "ending"), [(0.12, "which raises the cost by 0.12 (0.4%)."), (0, "at no cost.")]
)
def test_calming_is_told(cost, ending):
    found = {"reversals_before": 49, "reversals": 1, "extra_cost": cost, "share": cost / 30}
    record = altered("certain", calming=found)
    told = f"The plan was calmed from 49 quick reversals to 1, {ending}"
    assert told in briefing_of(record).answer["What to do"]


@pytest.mark.parametrize(("name", "words"), [("certain", "keeps the"), ("infeasible", "breaks a")])
def test_an_unfinished_search_says_how_its_plan_stands(name, words):
    assert (
        f"Its plan {words} limit" in briefing_of(altered(name, status="not-converged")).alerts[0][0]
    )


def test_a_limit_that_the_problem_lacks_is_explained_and_drawn():
    result = case("certain")
    tables = {
        name: table.replace({"constraint": {"cap": "S.nonnegative"}})
        for name, table in result.tables.items()
    }
    summary = result.summary | {"constraints": {"S.nonnegative": result.constraints["cap"]}}
    shown = Page(report_html(Record(sir(constraints=None), summary | {"rebound": {}}, tables)))
    assert "take from an empty compartment" in shown.text("answer")
    assert "S.nonnegative" in shown.text("figure")
