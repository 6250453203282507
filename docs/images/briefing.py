"""Take the season tutorial's pictures, from the working folder in which it was followed.

python -m docs.images.briefing FOLDER
"""

import io
import sys
from pathlib import Path

from docs.tools.figures import keep
from tests.reporting.browsing import chromium, opened

PICTURES = {
    "tutorial-briefing.png": ("season/2024-12-28", ".opening"),
    "tutorial-season.png": ("winter/2025-02-15", ".stack:visible"),
}

if __name__ == "__main__":
    with chromium() as browser:
        for name, (week, part) in PICTURES.items():
            path = Path(sys.argv[1], week, "briefing.html").resolve()
            with opened(browser, path, 1100) as (page, _):
                keep(io.BytesIO(page.locator(part).screenshot()), Path(__file__).with_name(name))
