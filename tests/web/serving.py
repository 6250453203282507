"""A live page's server in a thread, and that page in Chromium."""

import threading
from contextlib import contextmanager

from epiplan.web.server import Server

PATIENCE = 300_000  # milliseconds


@contextmanager
def served(problem, port=0):
    server = Server(problem, port)
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()


def settled(page):
    """Waits until the page has all that it asked for."""
    page.locator("body[data-state=idle]").wait_for(timeout=PATIENCE)


@contextmanager
def visited(browser, server, width, height=900, **options):
    """The page with its first answer, and a list of its errors and its requests to elsewhere."""
    page, faults = browser.new_page(viewport={"width": width, "height": height}, **options), []

    def requested(request):
        if not request.url.removeprefix("blob:").startswith(server.address):
            faults.append(f"request: {request.url}")

    page.on("request", requested)
    page.on("console", lambda message: faults.append(f"console: {message.text}"))
    page.on("pageerror", lambda error: faults.append(f"error: {error}"))
    page.goto(server.address)
    settled(page)
    yield page, faults
    page.close()


def enter(page, label, value):
    box = page.get_by_label(f"{label}, exactly")
    box.fill(str(value))
    box.press("Enter")
    settled(page)
