import numpy as np
import pytest
from scipy.stats import qmc

from epiplan.uncertainty import sobol_sequence


@pytest.mark.parametrize(("dimension", "n", "seed"), [(1, 1, 0), (4, 5000, 7), (300, 1024, 1)])
@pytest.mark.parametrize("has_table", [True, False])
def test_the_points_are_scipys(dimension, n, seed, has_table, monkeypatch, tmp_path):
    if not has_table:
        monkeypatch.setattr(sobol_sequence, "_TABLE", tmp_path / "moved.npz")
    expected = qmc.Sobol(dimension, bits=30, rng=seed).random_base2(13)[:n].T + 2.0**-31
    assert np.array_equal(sobol_sequence.sobol_points(dimension, n, seed), expected)
