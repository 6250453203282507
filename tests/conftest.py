from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of publishers' files, which the project does not ship."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not in ../shared/data")
    return folder
