import os
from pathlib import Path

import pytest

# Tests, and the commands that they start, leave the user's compiled kernels alone.
os.environ["EPIPLAN_CACHE"] = "off"


@pytest.fixture(scope="session")
def public_data():
    """The folder of publishers' files, which the project does not ship."""
    if not os.environ.get("EPIPLAN_DATA"):
        pytest.skip("set EPIPLAN_DATA to the folder of publishers' data files")
    return Path(os.environ["EPIPLAN_DATA"]).resolve(strict=True)
