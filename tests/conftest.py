import logging
import os
from pathlib import Path

import pytest

# Tests, and the commands that they start, leave the user's compiled kernels alone.
os.environ["EPIPLAN_CACHE"] = "off"


@pytest.fixture(autouse=True)
def internal_errors(caplog):
    """Fail a test in which an analysis was left out for a fault in epiplan, as no user's run is."""
    caplog.set_level(logging.INFO, "epiplan")
    yield
    for record in caplog.get_records("call"):
        if record.name == "epiplan" and record.exc_info:
            raise record.exc_info[1]


@pytest.fixture(scope="session")
def public_data():
    """The folder of publishers' files, which the project does not ship."""
    if not os.environ.get("EPIPLAN_DATA"):
        pytest.skip("set EPIPLAN_DATA to the folder of publishers' data files")
    return Path(os.environ["EPIPLAN_DATA"]).resolve(strict=True)
