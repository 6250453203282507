"""The live page in Chromium: by pointer and by keyboard, on a desktop and on a phone."""

import http.client
import re
import signal
import subprocess
import sys
import tomllib
from functools import partial

import pytest

import epiplan as ep
from tests.reporting.browsing import LAYOUT_FAULTS, WIDTHS, chromium, chromium_path
from tests.web.serving import enter, served, settled, visited

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not chromium_path(), reason="needs Chromium")]

MARKUP = "<img src=x onerror=alert(1)>"
WARD = ep.Problem(
    title=f"Beds {MARKUP}",
    time={"end": 84, "step": 2},
    parameters={"beta": "Uniform(0.45, 0.5)", "beds": 1000},
    compartments={"S": 9900, "I": 100},
    controls={"u": {"min": 0, "max": 0.6, "period": 14}},
    flows={"infection": "S -> I: beta * (1 - u) * S * I / 1e4", "recovery": "I ->: I / 4"},
    objective={"minimize": "total(u^2)"},
    constraints={"capacity": "P(peak(I) <= beds) >= 0.9"},
    options={MARKUP: {"u": 0.4}},
    solver={"samples": 10_000},
)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def server():
    with served(WARD) as running:
        yield running


def cost(page):
    return float(page.locator(".tile strong").last.inner_text().replace(",", ""))


@pytest.mark.parametrize("width", WIDTHS.values())
def test_a_meeting(browser, server, width):
    with visited(browser, server, width) as (page, faults):
        assert "keeps I within 1,000 in 9" in page.inner_text("#headline")
        first = cost(page)
        page.click("#pin")
        enter(page, "beds", 1200)
        assert page.inner_text("#badge") == "Best plan, verified"
        assert cost(page) < first
        page.click("#pin")
        page.locator("#overlay svg.plot").wait_for()
        before, after = page.locator(".pin").all_inner_texts()
        assert "beds: 1,000" in before and "B. beds: 1,200 (was 1,000)" in after
        assert re.search(r"Cost: [\d.]+, \d+% less than A\nRisk", after)

        plan = page.locator(".chart[role=slider] svg.plot")
        plan.scroll_into_view_if_needed()
        box = plan.bounding_box()
        page.mouse.move(box["x"] + 25, box["y"] + box["height"] - 30)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] - 16, box["y"] + box["height"] - 30, steps=3)
        assert page.is_disabled("#get-report")
        page.mouse.up()
        settled(page)
        assert cost(page) == 0
        assert "Your plan takes I over 1,200 in 100%" in page.inner_text("#headline")

        page.locator("#choices").get_by_role("button", name=MARKUP).click()
        settled(page)
        assert cost(page) == pytest.approx(84 * 0.16)
        assert MARKUP in page.inner_text("h1") and not page.locator("img").count()

        page.reload()
        settled(page)
        assert page.get_by_label("beds, exactly").input_value() == "1200"
        assert MARKUP in page.inner_text("#headline")
        page.get_by_label("Show B").click()
        settled(page)
        with page.expect_download() as download:
            page.click("#get-problem")
        assert tomllib.loads(download.value.path().read_text())["parameters"]["beds"] == 1200
        assert faults + page.evaluate(LAYOUT_FAULTS) == []


def test_by_keyboard_alone(browser, server):
    def tab_to(page, selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("x => document.activeElement.matches(x)", selector):
                return
        pytest.fail(f"Tab does not reach {selector}")

    with visited(browser, server, WIDTHS["desktop"]) as (page, faults):
        first = cost(page)
        tab_to(page, ".chart[role=slider]")
        for key in ("End", "ArrowUp", "ArrowUp"):
            page.keyboard.press(key)
            settled(page)
        assert page.evaluate("document.activeElement.ariaValueText").startswith("0.06, from day 70")
        assert cost(page) == pytest.approx(first + 14 * 0.06**2, abs=2e-3)
        tab_to(page, "#slider-0")
        for _ in range(5):
            page.keyboard.press("ArrowRight")
        settled(page)
        assert "Your plan keeps I within 1,100" in page.inner_text("#headline")
        tab_to(page, "#get-report")
        with page.expect_download(timeout=300_000) as download:
            page.keyboard.press("Enter")
        assert "from “Beds &lt;img" in download.value.path().read_text()
        assert faults == []


def test_a_draft_is_marked_and_an_infeasible_setting_is_mended(browser, server):
    with visited(browser, server, WIDTHS["desktop"]) as (page, faults):
        page.evaluate("""() => {
          window.badges = [];
          new MutationObserver((all) => all.forEach((x) => badges.push(x.addedNodes[0].data)))
            .observe(document.getElementById("badge"), { childList: true });
        }""")
        enter(page, "beds", 900)
        seen = " | ".join(page.evaluate("badges"))
        assert re.search("Planning.*Draft, unverified.*Best plan, verified$", seen)
        enter(page, "u, at most", 0.12)
        assert page.inner_text("#badge") == "No plan found"
        page.locator("#remedies button").first.click()
        settled(page)
        assert page.inner_text("#badge") == "Best plan, verified"
        enter(page, "beta, low", 0.7)
        assert "parameters.beta" in page.inner_text("#trouble") and page.is_disabled("#pin")
        enter(page, "beds", 1e14)
        page.click("#reset")
        assert page.get_attribute("#slider-0", "max") == "2000"
        assert faults == []


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_the_command_prints_its_address_and_ends_quietly():
    command = [sys.executable, "-m", "epiplan", "serve", "flatten-the-curve", "--no-browser"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A job in a shell's background would pass on that it ignores the signal.
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, preexec_fn=heeding, **pipes) as process:
        try:
            port = re.fullmatch(r"http://127\.0\.0\.1:(\d+)/\n", process.stdout.readline())[1]
            connection = http.client.HTTPConnection("127.0.0.1", int(port), timeout=60)
            connection.request("POST", "/ask", "{}", {"Content-Type": "application/json"})
            assert "progress" in connection.getresponse().readline().decode()
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)
        finally:
            process.kill()


def test_a_rule_with_a_decision(browser):
    problem = WARD.set(
        options=None,
        constraints=None,
        decisions={"gain": {"min": 0, "max": 1}},
        signals={"seen": {"observes": "I", "kind": "level", "every": 14, "noise": "none"}},
        policy={"u": {"rule": "gain * seen / 1000"}},
        objective={"minimize": "mean(total(u^2 + I / 5000))"},
    )
    with served(problem) as server, visited(browser, server, 1280) as (page, faults):
        assert page.inner_text("#badge") == "Best rule, verified"
        page.fill("#reports", "100 400")
        page.click("#advise")
        settled(page)
        gain = float(page.get_by_label("gain, exactly").input_value())
        level = re.search(r"Hold u at ([\d.]+), from day 28", page.inner_text("#advice"))[1]
        assert float(level) == pytest.approx(0.4 * gain, rel=0.01)
        best = cost(page)
        enter(page, "gain", 1)
        assert cost(page) > best
        page.locator(".chart[role=slider]").press("ArrowUp")
        settled(page)
        assert page.inner_text("#headline").startswith("Your plan")
        assert faults + page.evaluate(LAYOUT_FAULTS) == []


def test_a_tap_reads_the_plan_and_changes_it_only_when_asked_to(browser, server):
    with visited(browser, server, WIDTHS["phone"], has_touch=True, is_mobile=True) as (
        page,
        faults,
    ):
        page.locator("#plans svg.plot").tap()
        assert "day" in page.locator(".readout:visible").inner_text()
        assert page.inner_text("#badge") == "Best plan, verified"
        page.get_by_role("button", name="Draw my own plan").tap()
        page.locator("#plans svg.plot").tap()
        settled(page)
        assert page.inner_text("#badge").startswith("Your plan") and faults == []


def test_an_old_tab_notices_a_server_with_another_problem(browser):
    page = browser.new_page()
    problem = WARD.set(constraints=None, objective=None, options=None)
    with served(problem) as first:
        page.goto(first.address)
        settled(page)
    with served(problem.set(title="Another"), first.port):
        page.click("#get-report")
        page.get_by_text("no longer kept").wait_for()
        enter(page, "beta, low", 0.46)
        assert "another problem" in page.inner_text("#trouble") and page.is_disabled("#pin")
        page.get_by_role("button", name="Open that problem").click()
        page.get_by_role("heading", name="Another").wait_for()
    page.close()


def test_the_outcomes_follow_a_slider(browser):
    problem = WARD.set({"outcomes.highest": "peak(I)", "options": None})
    with served(problem) as running, visited(browser, running, 1280) as (page, faults):
        tile = page.locator(".tile", has_text="highest").locator("strong")
        before = float(tile.inner_text().replace(",", ""))
        enter(page, "beds", 1500)
        assert before <= 1000 < float(tile.inner_text().replace(",", "")) <= 1500
        assert faults == []
