import numpy as np
import pytest

from torchdp.peaks.modes import prominences

#: Seven rows on a path, each listing the rows on either side.
PATH = np.array([[1, 2], [0, 2], [1, 3], [2, 4], [3, 5], [4, 6], [5, 4]])
DENSITY = np.array([8.0, 16, 8, 2, 8, 32, 8])


def test_the_lower_peak_gets_the_excess_over_the_saddle():
    found = prominences(DENSITY, np.ones((7, 2)), PATH, np.inf)
    left = 2 * (3**0.5 - (2 / 8 + 2 / 16 + 2 / 8) ** 0.5)
    with_the_saddle = 2 * (4**0.5 - (2 / 8 + 2 / 16 + 2 / 8 + 1) ** 0.5)
    assert found[5] == np.inf and with_the_saddle - 0.1 < found[1] < left + 1e-9
    assert np.delete(found, [1, 5]) == pytest.approx(0, abs=1e-9)


def test_groups_that_no_path_joins_stand_out_by_the_smaller_size():
    indices = np.array([[1], [0], [3], [2]])
    found = prominences(np.ones(4), np.ones((4, 1)), indices, np.inf, np.array([4, 5, 8, 8]))
    assert found == pytest.approx([np.inf, 0, 6, 0], abs=1e-9)
