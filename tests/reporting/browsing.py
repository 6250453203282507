"""Open a page in headless Chromium and list what is wrong with its layout."""

import shutil
from contextlib import contextmanager

WIDTHS = {"desktop": 1280, "phone": 360}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]

# Each line of text, in the page or in a figure, is compared with its frame and with the others.
LAYOUT_FAULTS = """() => {
  const faults = [], lines = [], root = document.documentElement;
  if (root.scrollWidth > root.clientWidth) faults.push("the page scrolls sideways");
  const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  for (let node; node = walker.nextNode(); ) {
    const text = node.data.trim().slice(0, 40), owner = node.parentElement;
    if (!text || owner.closest("style, script")) continue;
    const range = document.createRange();
    range.selectNodeContents(node);
    const svg = owner.closest("svg");
    const frame = (owner.closest("svg, td, th, figure, dd, .columns > div") || root)
      .getBoundingClientRect();
    const size = parseFloat(getComputedStyle(owner).fontSize) * (svg ? svg.getScreenCTM().a : 1);
    if (size < 7.5) faults.push(`too small: ${text}`);
    for (const box of range.getClientRects()) {
      if (!box.width) continue;
      if (box.left < frame.left - 1 || box.right > frame.right + 1
          || box.top < frame.top - 1 || box.bottom > frame.bottom + 1)
        faults.push(`clipped: ${text}`);
      lines.push({node, text, box});
    }
  }
  lines.sort((a, b) => a.box.top - b.box.top);
  lines.forEach((a, i) => {
    for (let j = i + 1; j < lines.length && lines[j].box.top < a.box.bottom - 1; j++) {
      const b = lines[j];
      const shared = Math.min(a.box.right, b.box.right) - Math.max(a.box.left, b.box.left);
      if (a.node !== b.node && shared > 0.5) faults.push(`overlap: ${a.text} | ${b.text}`);
    }
  });
  return faults;
}"""


def chromium_path():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium_path(), args=OFFLINE)
        yield browser
        browser.close()


@contextmanager
def opened(browser, path, width):
    """The page, and a list of its console errors, outside requests and layout faults."""
    page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
    address = path.as_uri()

    def requested(request):
        if request.url != address and not request.url.startswith("data:"):
            faults.append(f"request: {request.url}")

    page.on("request", requested)
    page.on("console", lambda message: faults.append(f"console: {message.text}"))
    page.on("pageerror", lambda error: faults.append(f"error: {error}"))
    page.goto(address)
    faults += page.evaluate(LAYOUT_FAULTS)
    yield page, faults
    page.close()
