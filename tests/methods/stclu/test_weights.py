"""A weight acts as that many equal rows."""

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs, host, same_partition

OPTIONS = [{}, {"selection": "outward"}, {"noise": True}, {"metric": "cosine", "n_clusters": 7}]


def counted(d, low=1):
    x, y = blobs(240, d=d, k=4)
    return x, y, np.random.default_rng(0).integers(low, 4, len(x))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("d", [2, 24])
def test_whole_weights_equal_repeated_rows(d, options):
    x, _, w = counted(d, low=0)
    weighted = torchdp.stclu(x, sample_weight=w, **options)
    repeated = torchdp.stclu(x.repeat(w, 0), **options)
    assert np.array_equal(weighted.labels.repeat(w), repeated.labels)
    np.testing.assert_allclose(weighted.density.repeat(w), repeated.density, rtol=1e-4)
    np.testing.assert_allclose(weighted.centroids, repeated.centroids, atol=1e-4)
    assert weighted.sizes.sum() == (weighted.labels >= 0).sum()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_rows_of_weight_zero_are_predicted(device, options):
    x, _, w = counted(24, low=0)
    x[np.flatnonzero(w == 0)[:20]] += 100  # these would be a cluster
    x, weightless = torch.tensor(x, device=device), torch.tensor(np.flatnonzero(w == 0))
    result = torchdp.stclu(x, sample_weight=torch.tensor(w, device=device), **options)
    rows = x[weightless.to(device)]
    for each in (result, result.cut(9)):
        labels, soft = host(each.labels), host(each.memberships(1).clusters)[:, 0]
        assert np.array_equal(labels[w == 0], host(each.predict(rows)))
        assert np.array_equal(np.bincount(labels[labels >= 0]), host(each.sizes))
        assert np.array_equal(soft[labels >= 0], labels[labels >= 0])
        assert w[host(each.center_indices)].all() and w[host(each.exemplars(1))].all()
        scores = host(each.outlier_scores)[w == 0]
        np.testing.assert_allclose(scores, host(each.score_outliers(rows)), atol=1e-5)


@pytest.mark.parametrize("factor", [1e-300, 1e-3, 1e12, 1e300])
@pytest.mark.parametrize("d", [2, 24])
def test_weights_of_any_scale(d, factor):
    x, y, _ = counted(d)
    w = np.random.default_rng(1).uniform(0.1, 1, len(x))
    result = torchdp.stclu(x, sample_weight=w * factor)
    assert same_partition(result.labels, y) and np.isfinite(result.density).all()
    means = [np.average(x, 0, w * (result.labels == c)) for c in range(result.n_clusters)]
    np.testing.assert_allclose(result.centroids, means, atol=1e-4)


def test_light_rows_are_less_dense():
    half = np.random.default_rng(0).normal(size=(150, 8))
    w = np.r_[np.full(150, 1.9), np.full(150, 0.1)]
    density = torchdp.stclu(np.r_[half, half + 50], sample_weight=w).density
    assert (density[:150] > density[150:]).all()


@pytest.mark.parametrize(("weight", "k"), [(0.1, 3), (0.25, 4)])
def test_min_cluster_size_counts_weight(weight, k):
    x, y, _ = counted(24)
    w = np.where(y == 0, weight, 0.5)
    assert torchdp.stclu(x, sample_weight=w, min_cluster_size=15).n_clusters == k


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (np.ones(5), {}, r"shape \(5,\), but x has 240 rows"),
        (np.ones((240, 1)), {}, r"shape \(240, 1\)"),
        (np.r_[1, -2, np.ones(238)], {}, r"sample_weight\[1\] is -2, which is negative"),
        (np.r_[np.ones(239), np.nan], {}, r"sample_weight\[239\] is nan, which is not finite"),
        (np.zeros(240), {}, "zero for every row"),
        (np.full(240, 0.01), {"min_cluster_size": 5}, "sums to 2.4"),
        (np.arange(240), {"neighbors": np.zeros((240, 5), int)}, "holds zeros"),
    ],
)
def test_bad_weights(weights, options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.stclu(counted(2)[0], sample_weight=weights, **options)
