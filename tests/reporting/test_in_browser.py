import os

import pytest

from epiplan.reporting.report import report_html
from tests.reporting.browsing import WIDTHS, chromium, chromium_path, opened
from tests.reporting.cases import CASES, SCRIPT, case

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


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_report_is_clean_at_each_width(browser, name, tmp_path):
    path = written(tmp_path, report_html(case(name)))
    for width in WIDTHS.values():
        with opened(browser, path, width) as (page, faults):
            assert faults == []
            assert page.locator("svg.plot text").count() > 5


def test_a_title_is_shown_and_not_run_and_the_page_prints(browser, tmp_path):
    with opened(browser, written(tmp_path, report_html(case("awkward"))), 1280) as (page, _):
        assert page.title() == page.inner_text("h1") == SCRIPT
        assert page.locator("script").count() == 0
        assert 2 <= page.pdf(format="A4").count(b"/Type /Page\n") <= 8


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
