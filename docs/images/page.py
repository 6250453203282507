"""Draw page.png: the live page for page.toml, after it has been given 200 more beds.

Run `python docs/images/page.py`. It needs the extra `test`, and Chromium.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright

HERE = Path(__file__).parent
PATIENCE = 300_000  # milliseconds

command = [sys.executable, "-m", "epiplan", "serve", HERE / "page.toml", "--no-browser"]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
    try:
        with sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(
                viewport={"width": 1280, "height": 960}, device_scale_factor=1.5
            )
            page.set_default_timeout(PATIENCE)
            page.goto(server.stdout.readline().strip())
            page.locator("body[data-state=idle]").wait_for()
            page.get_by_label("Hospital beds, exactly").fill("1400")
            page.get_by_label("Hospital beds, exactly").blur()
            page.locator("body[data-state=idle]").wait_for()
            page.screenshot(path=HERE / "page.png", animations="disabled")
    finally:
        server.terminate()
