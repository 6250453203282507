import math

import numpy as np
import pytest

from epiplan.outcomes.formatting import percent


@pytest.mark.parametrize(
    ("share", "digits", "text"),
    [
        (0.9997, 3, "over 99.9%"),
        (0.997, 2, "over 99%"),
        (0.99999, 4, "over 99.99%"),
        (1, 3, "100%"),
        (0.0472, 3, "4.72%"),
        (math.nan, 3, "undefined"),
    ],
)
def test_percentages(share, digits, text):
    assert percent(share, digits) == text


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_a_share_near_certainty_is_never_overstated(digits):
    for share in 1 - np.geomspace(1e-9, 0.02, 200):
        text = percent(share, digits)
        assert text != "100%"
        assert not text.startswith("over") or 100 * share > float(text[5:-1])
