import csv
import re
from html.parser import HTMLParser

import matplotlib as mpl
import pytest
from scipy import stats

import epiplan as ep
from epiplan.outcomes.record import Record
from epiplan.reporting.report import notebook_html, report_html
from tests.reporting.cases import GROUPS, SCRIPT, case, grouped, risky, sir


class Page(HTMLParser):
    """What a browser would find: elements, and text with the classes and tags around it."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.texts, self._open = [], [], []
        self.feed(html)
        assert not self._open

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))
        if tag not in ("meta", "link", "br"):
            self._open.append({tag, *dict(attributes).get("class", "").split()})

    def handle_endtag(self, tag):
        assert tag in self._open.pop()

    def handle_data(self, data):
        if data.strip() and self._open and not {"style", "script"} & self._open[-1]:
            self.texts.append((set().union(*self._open), data.strip()))

    def within(self, name):
        return [text for around, text in self.texts if name in around]

    def text(self, name):
        return " ".join(self.within(name))


def page(name):
    return Page(report_html(case(name)))


def altered(name, **entries):
    result = case(name)
    return Record(result.problem, result.summary | entries, result.tables)


def test_the_opening_tells_the_plan_its_cost_its_risks_and_its_gain():
    result, shown = case("dated"), page("dated")
    cap, answer = result.constraints["cap"], shown.text("answer")
    assert shown.within("dt") == [
        "What to do",
        "What happens",
        "The limits",
        "If things differ",
        "After the end",
        "What it costs",
        "The alternatives",
        "How it spreads",
    ]
    assert f"{result.objective:.4g}. It is measured as total(u^2)" in answer
    assert "“cap” (I at most 0.1) holds." in answer
    worst = result.problem.time.to_date(cap["worst_time"])
    assert f"on {worst.day} {worst:%b %Y}, at {100 * cap['risk']:.3g}% (interval" in answer
    assert f"ever broken is {100 * cap['risk_ever']:.3g}%" in answer
    saving = 1 - result.objective / result.summary["alternatives"]["best constant"]["objective"]
    assert f"keeps the limits. This plan costs {saving:.0%} less." in answer
    assert not shown.within("alert")
    assert any("2021" in text for text in shown.within("svg"))


def test_a_whole_horizon_risk_is_not_passed_off_as_a_daily_one():
    answer = page("ever").text("answer")
    assert "ever broken is" in answer
    assert "given day" not in answer


def test_a_maximised_objective_is_not_called_a_cost():
    result = ep.optimize(sir(objective={"maximize": "final(S) - total(u^2) / 10"}))
    shown = Page(report_html(result))
    assert re.search(r"keeps the limits. This plan achieves [\d.]+% more", shown.text("answer"))
    assert "cost" not in shown.text("answer")
    assert "the objective rises" in shown.text("li")


@pytest.mark.parametrize(
    ("name", "headline"),
    [
        ("broken", "This plan breaks “cap”."),
        ("infeasible", "No plan was found that keeps the limits."),
    ],
)
def test_a_broken_limit_is_announced(name, headline):
    shown = page(name)
    assert shown.within("alert")[0] == headline
    assert "is broken" in shown.text("answer")
    assert "What to do" not in shown.within("dt")


@pytest.mark.parametrize(
    ("status", "words"), [("unverified", "Do not rely"), ("not-converged", "may not be the best")]
)
def test_a_doubtful_plan_is_not_advice(status, words):
    shown = Page(report_html(altered("certain", status=status, message="Why.", warnings=["Mind."])))
    assert words in shown.text("alert")
    assert "Why." in shown.within("alert")
    assert "Mind." in shown.within("warnings")
    assert "What to do" not in shown.within("dt")


def test_an_optimal_plan_whose_formula_missed_is_announced():
    cap = case("dated").constraints["cap"] | {"verdict": "broken", "method": "gaussian"}
    assert "breaks “cap”" in Page(report_html(altered("dated", constraints={"cap": cap}))).text(
        "alert"
    )


def test_the_shadow_price_sentence_agrees_with_solving_again():
    price = re.search(r"falls by ([\d.]+) per unit", page("certain").text("li"))
    looser = ep.optimize(sir().set(limit=0.1002))
    gain = (case("certain").objective - looser.objective) / 0.0002
    assert float(price[1]) == pytest.approx(gain, rel=0.03)


@pytest.mark.parametrize(
    ("name", "headings"),
    [
        (
            "dated",
            "The plan, What happens, Limits and risk, Compared with the alternatives, Reproduction "
            "number, What drives the uncertainty, The model, What the limits cost, Numerical "
            "checks, The maximum-principle check, What the stated risk does not cover",
        ),
        ("bare", "What happens, The model, What these results do not cover"),
        ("infeasible", "Why there is no plan, The closest plan"),
        ("16 groups", "The plan, By age"),
        ("feedback", "The feedback law"),
        ("fit", "The model against the data, The estimates, What the intervals do not cover"),
        ("scenarios", "The trade-off, The plans"),
    ],
)
def test_each_kind_has_its_views_in_one_offline_file(name, headings):
    shown = page(name)
    assert [h for h in shown.within("h2") if h in headings.split(", ")] == headings.split(", ")
    assert "dS/dt = -infection" in shown.within("code")
    assert not re.search(r"\b(nan|None|undefined|inf)\b", shown.text("main"))
    ids = [attributes["id"] for _, attributes in shown.elements if "id" in attributes]
    assert len(ids) == len(set(ids))
    for _, attributes in shown.elements:
        for link in filter(None, map(attributes.get, ("href", "xlink:href", "src"))):
            assert link.startswith("data:") or link.removeprefix("#") in ids


def test_of_many_groups_the_worst_is_told():
    reports = {k: x for k, x in case("16 groups").constraints.items() if k.startswith("each")}
    broken, worst = sum(x["verdict"] == "broken" for x in reports.values()), "each[0-4]"
    assert reports[worst]["risk"] == max(x["risk"] for x in reports.values())
    told = f"“each” is broken in {broken} of 16 groups. In the worst, “{worst}”"
    assert told in page("16 groups").text("answer")


@pytest.mark.parametrize("render", [report_html, notebook_html])
def test_users_text_stays_text(render):
    shown = Page(render(case("awkward")))
    own_script = [("script", {"type": "module"})] * (render is report_html)
    assert [x for x in shown.elements if x[0] in ("script", "b")] == own_script
    assert shown.within("h1") == [SCRIPT]
    assert set(GROUPS) <= set(shown.within("legend"))
    assert "$\\day$" in shown.within("svg")


def test_users_text_stays_text_on_an_axis():
    assert set(GROUPS) <= set(page("scenarios").within("svg"))


@pytest.mark.parametrize("name", ["awkward", "scenarios"])
def test_no_cell_of_a_saved_table_is_a_formula(name, tmp_path):
    folder, cells = case(name).save(tmp_path / "out"), set()
    for path in folder.glob("*.csv"):
        with path.open(encoding="utf-8-sig", newline="") as file:
            cells |= {cell for row in csv.reader(file) for cell in row}
    assert any("=1+1" in cell for cell in cells)
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
    saved = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert Page(report_html(ep.load_result(folder))).texts == saved.texts


def test_the_users_matplotlib_settings_neither_matter_nor_change():
    plain = report_html(case("certain"))
    with mpl.rc_context({"text.usetex": True, "font.size": 30, "svg.fonttype": "path"}):
        before = dict(dict.items(mpl.rcParams))
        assert report_html(case("certain")) == plain
        assert dict(dict.items(mpl.rcParams)) == before


def test_a_long_run_makes_a_small_page():
    assert len(report_html(ep.simulate(sir(time={"end": 60, "step": 0.01})))) < 150_000


def test_an_output_that_is_never_a_number_does_not_stop_the_report():
    shown = Page(report_html(ep.simulate(risky(derived={"odd": "log(-I)", "last": "final(R)"}))))
    assert "odd" in shown.text("warnings")
    assert "last" in shown.within("th")


def test_a_notebook_display_styles_only_itself():
    html = case("dated")._repr_html_()
    rules = re.findall(r"([^{}]+)\{", re.search(r"<style>(.*?)</style>", html, re.S)[1])
    selectors = [part.strip() for rule in rules if "@media" not in rule for part in rule.split(",")]
    assert all(selector.startswith(".epiplan") for selector in selectors)
    assert html.count("<style") == 1
    assert Page(html).within("figcaption") == ["u", "I", "Chance of breaking “cap”"]


def test_a_problem_displays_in_a_notebook():
    problem = grouped([*GROUPS, *"abcdefghij"], title=SCRIPT).set(beta=stats.uniform(0.4, 0.2))
    shown = Page(problem._repr_html_())
    assert shown.within("b") == [SCRIPT]
    assert "dR/dt = recovery" in shown.within("code")
    assert "cap: P(sum(I) <= 6e6) >= 0.9" in shown.within("code")
    assert "age: [=1+1, $x_{$, _<b>&, a, b, c, d, e, … 13 in all]" in shown.within("code")
    assert "object at" not in shown.text("code")
