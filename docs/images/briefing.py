"""Take the season tutorial's pictures, from the folder that its loop wrote.

python -m docs.images.briefing winter
"""

import io
import sys
from pathlib import Path

from docs.tools.figures import keep
from tests.reporting.browsing import chromium, opened

PICTURES = {
    "tutorial-briefing.png": ("2024-12-28", ".opening"),
    "tutorial-season.png": ("2025-02-15", ".stack:visible"),
}

if __name__ == "__main__":
    with chromium() as browser:
        for name, (week, part) in PICTURES.items():
            path = Path(sys.argv[1], week, "briefing.html").resolve()
            with opened(browser, path, 1100) as (page, _):
                keep(io.BytesIO(page.locator(part).screenshot()), Path(__file__).with_name(name))
