"""What users do next with a result."""

import numpy as np
import pytest
import torch
from sklearn import datasets, metrics

import torchdp
from tests.samples import blobs, host, same_partition


@pytest.fixture(scope="module")
def digits():
    x = datasets.load_digits().data.astype(np.float32)
    return x, torchdp.stclu(x)


def test_levels_hold_topics_and_subtopics():
    rng = np.random.default_rng(0)
    y = np.arange(1600) % 16
    centers = 1.3 * rng.normal(size=(4, 32))[np.arange(16) // 4] + 0.7 * rng.normal(size=(16, 32))
    r = torchdp.stclu(centers[y] + 0.6 * rng.normal(size=(1600, 32)))
    counts = [level.n_clusters for level in r.levels]
    assert counts == sorted(counts) and {4, 16, r.n_clusters} <= set(counts)
    assert all(0 < level.score <= 1 for level in r.levels)
    assert same_partition(r.cut(4).labels, y // 4) and same_partition(r.cut(16).labels, y)


def test_predict(digits):
    x, r = digits
    np.testing.assert_array_equal(r.predict(x), r.labels)
    assert r.predict(x[:0]).shape == (0,)
    assert isinstance(r.predict(torch.from_numpy(x[:1])), torch.Tensor)
    jitter = np.random.default_rng(0).normal(size=x.shape)
    assert (r.predict(x + jitter) == r.labels).mean() > 0.95
    far = np.concatenate([x[r.center_indices[:1]], x[:1] + 50])
    assert r.predict(far).min() >= 0 and r.predict(far, noise=True).tolist() == [0, -1]


def test_calls_that_need_the_rows_say_so():
    x = torch.from_numpy(blobs(100)[0])
    r = torchdp.stclu(x)
    with pytest.raises(ValueError, match="without_data"):
        r.without_data().predict(x)
    with pytest.raises(ValueError, match="3 columns"):
        r.predict(x[:, :3])
    x.mul_(2)
    with pytest.raises(ValueError, match="overwritten"):
        r.cut(2)


def test_noise(device):
    x, y = blobs(600, 16, 4)
    strangers = np.random.default_rng(1).uniform(x.min(0), x.max(0), (60, 16)).astype(np.float32)
    rows = torch.from_numpy(np.concatenate([x, strangers])).to(device)
    assert host(torchdp.stclu(rows).labels).min() == 0
    r = torchdp.stclu(rows, noise=True)
    labels = host(r.labels)
    assert (labels[600:] < 0).all() and (labels[:600] < 0).mean() < 0.1
    assert same_partition(labels[labels >= 0], y[labels[:600] >= 0])
    assert metrics.roc_auc_score(np.arange(660) >= 600, host(r.outlier_scores)) > 0.99
    assert host(r.sizes).sum() == (labels >= 0).sum() and not host(r.strengths)[600:].any()
    np.testing.assert_array_equal(host(r.predict(rows)), labels)
    by_number = torchdp.stclu(rows, noise=0.7)
    above, marked = host(by_number.outlier_scores) > 0.7, host(by_number.labels) < 0
    assert above.any() and marked[above].all() and marked.sum() < (labels < 0).sum()


@pytest.mark.parametrize("d", [2, 16])
def test_min_cluster_size(d):
    x, y = blobs(600, d, 4)
    keep = (y > 0) | (np.cumsum(y == 0) <= 12)
    x, y = x[keep], y[keep]
    assert torchdp.stclu(x).n_clusters == 4
    r = torchdp.stclu(x, min_cluster_size=20)
    assert r.n_clusters == 3 and same_partition(r.labels[y > 0], y[y > 0])
    assert (torchdp.stclu(x, min_cluster_size=20, noise=True).labels[y == 0] == -1).all()
    assert r.cut(5).n_clusters == 5 and r.cut(5).sizes.min() >= 20


def test_memberships_and_strengths(digits):
    _, r = digits
    soft = r.memberships(r.n_clusters)
    np.testing.assert_allclose(soft.weights.sum(1), 1, atol=1e-5)
    assert (np.diff(soft.weights) <= 0).all() and ((soft.clusters < 0) == (soft.weights == 0)).all()
    clear = soft.weights[:, 0] > soft.weights[:, 1]
    np.testing.assert_allclose(soft.weights[clear, 0], r.strengths[clear], atol=1e-6)
    assert clear.mean() > 0.98 and r.strengths.min() < 0.6
    np.testing.assert_array_equal(r.memberships(2).clusters, soft.clusters[:, :2])


@pytest.mark.parametrize(
    "options",
    [{"n_clusters": 9}, {"n_clusters": 6, "min_cluster_size": 18}, {"selection": "outward"}],
    ids=str,
)
def test_the_top_membership_is_the_label(device, options):
    x = datasets.make_blobs(400, 3, centers=4, cluster_std=3, random_state=0)[0]
    fit = torchdp.stclu(torch.from_numpy(np.float32(np.r_[x, x[:40]])).to(device), **options)
    for r in fit, fit.cut(7):
        soft = r.memberships(r.n_clusters)
        clusters, weights = host(soft.clusters), host(soft.weights)
        np.testing.assert_array_equal(clusters[:, 0], host(r.labels))
        np.testing.assert_allclose(weights.sum(1), 1, atol=1e-5)
        assert (np.diff(weights) <= 0).all()
        np.testing.assert_array_equal(host(r.memberships(1).weights), weights[:, :1])
    assert (weights[:, 0] > host(r.strengths) + 0.01).any()  # a row with more edges elsewhere


def test_exemplars_are_central_rows_of_their_cluster():
    x, _ = blobs(400, 8, 4)
    r = torchdp.stclu(x)
    rows = r.exemplars(5)
    assert (r.labels[rows] == np.arange(4)[:, None]).all()
    radius = np.linalg.norm(x - r.centroids[r.labels], axis=1)
    assert radius[rows].max() < np.median(radius)
    assert (r.exemplars(103)[:, 100:] == -1).all()
