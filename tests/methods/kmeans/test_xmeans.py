import numpy as np
import pytest

import torchdp
from tests.reference import gmeans as reference
from tests.samples import blobs


@pytest.mark.parametrize("scale", [1, 1e12])
def test_the_score_leaves_constant_columns_out(scale):
    x = blobs()[0].astype(np.float64) * scale
    found = torchdp.xmeans(np.c_[x, np.ones(len(x))])
    assert found.bic == pytest.approx(reference.bic(x, found.labels), rel=1e-5)


def test_it_gets_past_splits_that_do_not_pay():
    grid = 12.0 * np.mgrid[:4, :4].reshape(2, -1).T.repeat(60, 0)
    found = torchdp.xmeans(grid + np.random.default_rng(0).normal(size=grid.shape))
    assert found.split_statistics[0] < 0 and 16 <= found.n_clusters <= 18
