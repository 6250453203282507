import os
import re

import pytest

from epiplan.reporting.report import report_html
from tests.reporting.browsing import WIDTHS, chromium, chromium_path, opened
from tests.reporting.cases import CASES, GROUPS, SCRIPT, case

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    if chromium_path() is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("chromium is not on PATH")
    with chromium() as running:
        yield running


def written(folder, html):
    (folder / "report.html").write_text(html, encoding="utf-8")
    return folder / "report.html"


def readout(page):
    return page.locator(".readout:visible").inner_text()


def numbers(text):
    return [float(x) for x in re.findall(r"(?:: | to )([\d.e-]+)", text)]


@pytest.mark.parametrize("width", WIDTHS.values())
def test_pointer_and_keys_read_the_tables_values(browser, width, tmp_path):
    result = case("dated")
    with opened(browser, written(tmp_path, report_html(result)), width) as (page, faults):
        chart = page.locator("svg[aria-label='I']")
        chart.hover()
        heading, *_ = readout(page).splitlines()
        row = result.trajectories.query("variable == 'I'").set_index("date").loc[heading]
        wanted = [row["q50"], 0.1, row["q25"], row["q75"], row["q025"], row["q975"]]
        assert numbers(readout(page)) == pytest.approx(wanted, rel=1e-3)
        assert chart.locator(".cursor").bounding_box()["x"] == pytest.approx(
            chart.bounding_box()["x"] + chart.bounding_box()["width"] / 2, abs=4
        )
        page.mouse.move(0, 0)
        page.locator("svg[aria-label='u']").first.focus()
        for key in ("PageDown", "ArrowRight"):
            page.keyboard.press(key)
        assert readout(page).splitlines() == ["13 Nov 2020", f"{result.plan['u'][11]:.4g}"]
        page.emulate_media(media="print")
        assert page.locator(".readout:visible").count() == 0
        assert faults == []


def test_a_touch_reads_names_as_text_and_the_page_needs_no_script(browser, tmp_path):
    address, texts = written(tmp_path, report_html(case("awkward"))).as_uri(), []
    for has_scripts in (False, True):
        page = browser.new_page(java_script_enabled=has_scripts, has_touch=True)
        page.goto(address)
        texts.append(page.inner_text("main"))
        if has_scripts:
            page.locator("svg.plot").first.tap()
            assert all(f"{label}: " in readout(page) for label in GROUPS)
            page.locator("h1").tap()
            assert page.locator(".readout:visible").count() == 0
        page.close()
    assert texts[0] == texts[1]


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_report_is_clean_at_each_width(browser, name, tmp_path):
    path = written(tmp_path, report_html(case(name)))
    for width in WIDTHS.values():
        with opened(browser, path, width) as (page, faults):
            assert faults == []
            assert page.locator("svg.plot text").count() > 5
            for chart in page.locator("svg[data-readout]").all():
                chart.focus()
                assert not re.search("NaN|null|Infinity", readout(page))
            assert faults == []


def test_a_title_is_shown_and_not_run_and_the_page_prints(browser, tmp_path):
    with opened(browser, written(tmp_path, report_html(case("awkward"))), 1280) as (page, _):
        assert page.title() == page.inner_text("h1") == SCRIPT
        assert page.locator("script").count() == 1
        assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 10


@pytest.mark.parametrize(
    ("html", "fault"),
    [
        ("<script>console.error('x')</script>", "console"),
        ("<img src='missing.png'>", "request"),
        ("<div style='width: 900px'>wide</div>", "the page scrolls"),
        ("<svg width=40 height=30><text x=20 y=20>too long</text></svg>", "clipped"),
        ("<svg><text x=5 y=20>one</text><text x=12 y=22>two</text></svg>", "overlap"),
        ("<svg viewBox='0 0 2000 99'><text y=50>tiny</text></svg>", "too small"),
    ],
)
def test_the_checks_catch_a_faulty_page(browser, html, fault, tmp_path):
    with opened(browser, written(tmp_path, html), WIDTHS["phone"]) as (_, faults):
        assert any(found.startswith(fault) for found in faults)
