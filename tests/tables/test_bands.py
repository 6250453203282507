import math

import numpy as np
import pytest

from epiplan.tables import parse_bands
from epiplan.tables.bands import finest_bands


@pytest.mark.parametrize("last", [">30", "> 29", "over 29", "over 30", "older than 29 years"])
def test_an_open_band_follows_the_one_before(last):
    assert parse_bands(["0-9", "10-19", "20-29", last])[-2:] == [(20, 30), (30, math.inf)]


@pytest.mark.parametrize("last", [">30", "over 30", "30+"])
def test_an_open_band_after_bands_that_share_their_ends(last):
    assert parse_bands(["0-10", "10-20", "20-30", last])[-2:] == [(20, 30), (30, math.inf)]


def test_only_true_subtotals_are_dropped():
    labels = ["0-3", "0-1", "0", "1", "2-3", "4+"]
    assert finest_bands(labels, np.array([9, 5, 2, 3, 4, 7])).tolist() == [0, 0, 1, 1, 1, 1]
    assert finest_bands(labels, np.array([20, 5, 2, 3, 4, 7]))[0]
    assert finest_bands(["0", "5", "10"], np.ones(3)).all()
