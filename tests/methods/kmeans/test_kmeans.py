import numpy as np
import pytest
import torch

import torchdp
from tests.reference import kmeans as reference
from tests.samples import blobs, host, same_partition


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("d", "limit"), [(2, None), (20, 300_000)])
def test_equals_the_reference(device, metric, d, limit):
    x, _ = blobs(400, d, 3, spread=4)
    rows = torch.from_numpy(x).to(device)
    found = torchdp.kmeans(rows, 7, init=rows[:7], tol=0, metric=metric, memory_limit=limit)
    centers, labels, n_iter = reference.kmeans(x, x[:7], spherical=metric == "cosine")
    assert found.labels.device == found.centroids.device == found.distances.device == device
    assert found.converged and found.n_iter == n_iter
    np.testing.assert_array_equal(host(found.labels), labels)
    np.testing.assert_array_equal(host(found.sizes), np.bincount(labels))
    np.testing.assert_allclose(host(found.centroids), centers, atol=1e-4)
    squares = (((reference.unit(x) if metric == "cosine" else x) - centers[labels]) ** 2).sum(1)
    expected = squares / 2 if metric == "cosine" else squares**0.5
    np.testing.assert_allclose(host(found.distances), expected, rtol=1e-3, atol=1e-6)
    assert found.inertia == pytest.approx(squares.sum(), rel=1e-4)
    assert torch.equal(found.predict(rows), found.labels)


def test_max_iter_and_tol_end_the_run():
    x = np.random.default_rng(0).normal(size=(2000, 2))
    cut = torchdp.kmeans(x, 9, init=x[:9], max_iter=2)
    assert not cut.converged and cut.n_iter == 2
    np.testing.assert_array_equal(cut.labels, reference.kmeans(x, x[:9], 2)[1])
    loose, full = (torchdp.kmeans(x, 9, init=x[:9], tol=tol) for tol in (1e-2, 0))
    assert loose.converged and loose.n_iter < full.n_iter


@pytest.mark.parametrize("k", [4, 40, 200])
def test_the_default_start_finds_separate_groups(k):
    x, y = blobs(4000, 16, k)
    found = torchdp.kmeans(x, k)
    groups_alone = sum(len(set(y[found.labels == j])) == 1 for j in range(k))
    assert groups_alone >= 0.97 * k


def test_more_starts_do_better():
    x, _ = blobs(600, 2, 12)
    one, many = (torchdp.kmeans(x, 12, init="random", n_init=n) for n in (1, 12))
    assert many.inertia < one.inertia


def test_empty_clusters_restart(device):
    grid = np.mgrid[:6, :5].reshape(2, -1).T.repeat(3, 0)
    found = torchdp.kmeans(grid, 30, init=np.full((30, 2), 99), device=device)
    assert found.sizes.tolist() == [3] * 30 and found.inertia < 1e-9


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_as_many_clusters_as_distinct_rows(init):
    x = blobs(700)[0].repeat(2, 0)
    assert set(torchdp.kmeans(x, 700, init=init).sizes) == {2}


@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e-20, lambda x: x * 1e20])
def test_offset_and_scale(device, change):
    x = blobs()[0].astype(np.float64)
    clean, found = torchdp.kmeans(x, 6), torchdp.kmeans(change(x), 6, device=device)
    np.testing.assert_array_equal(found.labels, clean.labels)
    np.testing.assert_array_equal(found.predict(change(x)), clean.labels)
    np.testing.assert_allclose(found.centroids, change(clean.centroids), rtol=1e-3)


def test_a_far_row_gets_its_own_cluster(device):
    x, y = blobs()
    x[0], y[0] = x[0] * 1e6, 4
    assert same_partition(torchdp.kmeans(x, 5, device=device).labels, y)


def test_rows_of_zeros_join_the_first_cluster(device):
    x, y = blobs()
    x[:5] = 0
    found = torchdp.kmeans(x, 4, metric="cosine", device=device)
    assert same_partition(found.labels[5:], y[5:]) and not found.labels[:5].any()
    assert (found.distances[:5] == 1).all() and found.sizes.sum() == len(x)
    np.testing.assert_array_equal(found.predict(x), found.labels)
    assert torchdp.kmeans(x[:5], 1, metric="cosine").sizes.tolist() == [5]


def test_predict_needs_no_fitted_rows():
    x, _ = blobs()
    found, first = torchdp.kmeans(x, 4), x[:1].copy()
    x[:] = 0
    assert found.predict(torch.from_numpy(first)).tolist() == [found.labels[0]]
    assert found.predict(x[:0]).shape == (0,)
    with pytest.raises(ValueError, match="3 columns"):
        found.predict(x[:, :3])


def test_tf32_shuffled_ties_and_the_budget(measure):
    x, _ = blobs(3000, 32, 20, spread=3)
    rows, limit = torch.from_numpy(x).to("sim"), 2**21
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = torchdp.kmeans(rows, 20, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    np.testing.assert_array_equal(host(found.labels), torchdp.kmeans(x, 20).labels)


def test_seeding_does_not_visit_the_device_for_each_center(measure):
    rows = torch.from_numpy(blobs(3000, 4)[0]).to("sim")
    with measure() as cost:
        torchdp.kmeans(rows, 1500, max_iter=1)
    assert cost.syncs < 150


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 4}, "3 distinct rows"),
        ({"n_clusters": 4, "init": np.eye(4, 3)}, "3 distinct rows"),
        ({"init": "best"}, "init='best'"),
        ({"init": np.eye(3)}, "init has 3 centers"),
        ({"init": np.eye(2)}, "init has 2 columns"),
        ({"init": np.eye(2, 3), "n_init": 2}, "n_init=2"),
        ({"metric": "precomputed"}, "kmedoids"),
        ({"tol": -1}, "tol=-1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.kmeans(np.eye(3).repeat(2, 0), **{"n_clusters": 2} | options)


def test_parallel_rows_cannot_fill_clusters_under_cosine():
    with pytest.raises(ValueError, match="only 2 rows of x differ in direction"):
        torchdp.kmeans([[1, 0], [2, 0], [0, 1]], 3, metric="cosine")
