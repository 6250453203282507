import numpy as np

from epiplan.uncertainty.sobol_sequence import sobol_points


def test_each_coordinate_has_one_point_strictly_inside_each_cell():
    points = sobol_points(30, 256, seed=1)
    assert (np.sort(np.floor(256 * points)) == np.arange(256)).all()
    assert (256 * points % 1 > 0).all()
    assert np.array_equal(sobol_points(30, 200, seed=1), points[:, :200])
