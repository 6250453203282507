"""The briefing in Chromium, from its folder and from `serve`."""

import urllib.request
from urllib.error import HTTPError

import pytest

import epiplan as ep
from epiplan.results.season import Season
from tests.reporting.browsing import LAYOUT_FAULTS, WIDTHS, chromium, chromium_path, opened
from tests.web.serving import served
from tests.weeks.outbreak import towns

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not chromium_path(), reason="needs Chromium")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("weeks")
    ep.update(towns(), folder, as_of="2025-01-27")
    ep.update(towns(), folder, as_of="2025-02-03", did={"masks[Elm]": 0.05, "masks": 0})
    return folder


@pytest.mark.parametrize("width", WIDTHS.values())
def test_a_reader_chooses_a_region_and_a_week(folder, width):
    with chromium() as browser, served(Season(folder)) as server:
        with opened(browser, folder / "index.html", width) as (page, faults):
            assert "cases[County] for 3 Feb 2025 came to" in page.inner_text("main")
            assert faults == []
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.goto(server.address)
        page.select_option("#region", "Elm")
        own = page.locator("[data-region=Elm]")
        own.wait_for()
        assert "masks[Elm] at 0.05" in own.inner_text() and "Ash]" not in own.inner_text()
        frames = own.locator("svg.plot:visible").evaluate_all(
            "all => all.map(x => JSON.parse(x.dataset.readout).frame)"
        )
        assert len(frames) == 3 and len({(x["low"], x["high"]) for x in frames}) == 1
        assert page.evaluate(LAYOUT_FAULTS) == []
        for week in ("2025-01-27", "2025-02-03"):
            page.select_option("#week", label=week)
            page.wait_for_url(f"**/{week}/briefing.html#region=Elm")
            own.wait_for()
        page.click("text=The fit in full")
        assert "The model against the data" in page.inner_text("main")


def test_only_the_pages_are_served(folder):
    with served(Season(folder)) as server:
        for path in ("followed.csv", "2025-01-27/problem.toml", "2025-01-20/report.html"):
            with pytest.raises(HTTPError, match="404"):
                urllib.request.urlopen(server.address + path)
