import numpy as np
import pytest

import torchdp
from tests.reference import gmeans as reference
from tests.samples import blobs, same_partition
from torchdp.methods.kmeans.gmeans import anderson_darling, critical_value


def test_the_statistic_of_many_runs_at_once():
    rng = np.random.default_rng(0)
    runs = [rng.normal(3, 2, 8), rng.random(100), rng.exponential(size=31)]
    found = anderson_darling(np.concatenate(runs), np.array([8, 100, 31]))
    np.testing.assert_allclose(found, [reference.anderson_darling(run) for run in runs])


def test_a_far_tail_gives_a_finite_statistic():
    assert 100 < anderson_darling(np.r_[np.zeros(4999), 1], np.array([5000]))[0] < np.inf


@pytest.mark.parametrize("alpha", [0.95, 0.7, 0.3, 0.05, 0.01])
def test_alpha_is_the_share_of_gaussians_rejected(alpha):
    draws = np.random.default_rng(0).normal(size=4000 * 200)
    rejected = anderson_darling(draws, np.full(4000, 200)) > critical_value(alpha)
    assert rejected.mean() == pytest.approx(alpha, rel=0.2 if alpha < 0.1 else 0.08)


def test_critical_values():
    assert critical_value(1e-4) == 1.8692
    assert 0 <= critical_value(1 - 1e-9) < critical_value(1e-12) < critical_value(1e-300)


@pytest.mark.parametrize("split", ["principal", "random"])
def test_elongated_clusters_stay_whole(split):
    x, y = blobs(1200, 2, 3, spread=0)
    x += np.random.default_rng(0).normal(size=x.shape) * [2, 0.2]
    assert same_partition(torchdp.gmeans(x, split=split).labels, y)
