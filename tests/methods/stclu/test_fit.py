"""The default call: its answers, its options, and what it costs on a device."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn import datasets

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.scores import ari


def uneven_blobs(sizes, d, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    centers = rng.normal(size=(len(sizes), d))
    gaps = cdist(centers, centers)
    centers *= (14 + 2 * d**0.5) / gaps[gaps > 0].min()
    return centers[labels] + rng.normal(size=(len(labels), d)), labels


@pytest.mark.parametrize("d", [2, 8, 64])
def test_a_result_is_consistent(device, d):
    x, y = blobs(500, d, 5)
    r = torchdp.stclu(torch.from_numpy(x).to(device))
    labels = host(r.labels)
    assert same_partition(labels, y)
    assert r.labels.dtype == torch.int64 and r.centroids.dtype == torch.float32
    assert r.labels.device == r.centroids.device == r.density.device == r.sizes.device == device
    np.testing.assert_array_equal(host(r.sizes), np.bincount(labels))
    np.testing.assert_array_equal(labels[host(r.center_indices)], range(5))
    assert (np.diff(host(r.gamma)[host(r.center_indices)]) <= 0).all()
    means = [x[labels == c].mean(0) for c in range(5)]
    np.testing.assert_allclose(host(r.centroids), means, atol=1e-3)
    assert repr(r) == f"STCluResult(n_rows=500, n_clusters=5, selection={r.selection!r})"


@pytest.mark.parametrize("d", [2, 5, 48])
@pytest.mark.parametrize("sizes", [[1500, 15], [1000, 300, 80, 20, 10], [12] * 150])
def test_separated_blobs_of_any_size(sizes, d):
    x, y = uneven_blobs(sizes, d)
    assert same_partition(torchdp.stclu(x).labels, y)


@pytest.mark.parametrize("d", [1, 2, 3, 5, 10, 50, 768])
@pytest.mark.parametrize("draw", ["standard_normal", "random"])
def test_one_cloud_is_one_cluster(d, draw):
    assert torchdp.stclu(getattr(np.random.default_rng(d), draw)((1000, d))).n_clusters == 1


@pytest.mark.parametrize("n", [100, 300, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_chance_gaps_in_one_column_part_nothing(n, seed):
    rng = np.random.default_rng([seed, n])
    cloud, y = rng.standard_normal((n, 1)), np.arange(n) % 3
    assert torchdp.stclu(cloud).n_clusters == torchdp.stclu(rng.random((n, 1))).n_clusters == 1
    assert same_partition(torchdp.stclu(cloud + 12 * y[:, None]).labels, y)


def test_a_short_second_axis_still_parts_clusters():
    y = np.arange(400) % 4
    x = np.random.default_rng(0).standard_normal((400, 2)) + np.c_[y // 2 * 5e4, y % 2 * 15]
    assert same_partition(torchdp.stclu(x).labels, y)


def test_rings_and_moons():
    circles = datasets.make_circles(600, factor=0.5, noise=0.04, random_state=0)
    for x, y in circles, datasets.make_moons(600, noise=0.05, random_state=0):
        assert same_partition(torchdp.stclu(x).labels, y)


def test_more_small_classes_than_are_compared_all_with_all():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(1500), rng.integers(4, 12, 1500))
    x = rng.normal(size=(1500, 48))[y] + 0.6 * rng.normal(size=(len(y), 48))
    assert ari(y, torchdp.stclu(x.astype(np.float32)).labels) > 0.95


def test_digits():
    x, y = datasets.load_digits(return_X_y=True)
    assert ari(y, torchdp.stclu(x).labels) > 0.7


BLOBS = ["s1", "s2", "s3", "s4", "a1", "a2", "a3", "d31", "r15", "unbalance", "dim032", "dim1024"]


@pytest.mark.parametrize("name", [*BLOBS, "flame", "spiral", "aggregation", "jain"])
def test_the_true_number_on_the_papers_sets(dataset, name):
    x, y = dataset(f"papers/{name}")
    assert torchdp.stclu(x).n_clusters == y.max() + 1


@pytest.mark.parametrize(
    ("name", "floor"), [("bbc_minilm", 0.78), ("coil20_dinov2", 0.78), ("tweet_minilm", 0.87)]
)
def test_real_embeddings(dataset, name, floor):
    x, y = dataset(f"embeddings/{name}")
    assert ari(y, torchdp.stclu(x, metric="cosine").labels) > floor


@pytest.mark.parametrize("d", [2, 16])
@pytest.mark.parametrize("k", [1, 3, 4, 9, 150, 200])
def test_cut_equals_a_fit_with_that_number(device, d, k):
    x = torch.from_numpy(blobs(200, d, 4, spread=2)[0]).to(device)
    cut, fit = torchdp.stclu(x).cut(k), torchdp.stclu(x, n_clusters=k)
    assert cut.n_clusters == len(np.unique(host(cut.labels))) == k
    assert cut.selection == fit.selection == "given"
    for name in ("labels", "center_indices", "centroids", "strengths"):
        np.testing.assert_array_equal(host(getattr(cut, name)), host(getattr(fit, name)))


@pytest.mark.parametrize("d", [2, 16])
@pytest.mark.parametrize("selection", ["auto", "outward"])
def test_bounds(d, selection):
    x, _ = blobs(400, d, 6)
    assert torchdp.stclu(x, selection=selection, max_clusters=4).n_clusters <= 4
    assert torchdp.stclu(x, selection=selection, min_clusters=9).n_clusters >= 9
    assert torchdp.stclu(x, selection=selection, min_clusters=2, max_clusters=9).n_clusters == 6


def test_cosine_is_euclidean_on_unit_rows():
    x, _ = datasets.load_digits(return_X_y=True)
    unit = x[:600] / np.linalg.norm(x[:600], axis=1, keepdims=True)
    by_cosine, by_length = torchdp.stclu(x[:600], metric="cosine"), torchdp.stclu(unit)
    np.testing.assert_array_equal(by_cosine.labels, by_length.labels)
    np.testing.assert_allclose(by_cosine.centroids, by_length.centroids, atol=1e-6)


@pytest.mark.parametrize("d", [2, 16])
def test_other_metrics_and_given_neighbors(device, d):
    x, y = blobs(400, d, 5)
    table, rows = torch.from_numpy(cdist(x, x)).to(device), torch.from_numpy(x).to(device)
    assert same_partition(torchdp.stclu(table, metric="precomputed").labels, y)
    assert same_partition(torchdp.stclu(rows, metric="manhattan").labels, y)
    given = torchdp.stclu(rows, neighbors=torchdp.knn(rows, 12))
    assert same_partition(given.labels, y) and (given.n_neighbors, given.recall) == (12, None)


def test_approximate_search(device):
    x, y = blobs(1500, 32, 6)
    r = torchdp.stclu(torch.from_numpy(x).to(device), exact=False)
    assert same_partition(r.labels, y) and not r.exact and r.recall > 0.9


@pytest.mark.parametrize("d", [2, 16])
def test_a_far_row_and_many_copies(d):
    x, y = blobs(300, d, 3)
    far = np.concatenate([x, 1e6 * x[:1]])
    assert same_partition(torchdp.stclu(far).labels[:-1], y)
    assert same_partition(torchdp.stclu(np.repeat(x, 40, 0)).labels, np.repeat(y, 40))
    half = np.concatenate([x, np.repeat(x[:1], 300, 0)])
    assert same_partition(torchdp.stclu(half).labels, np.concatenate([y, [y[0]] * 300]))


@pytest.mark.parametrize("selection", ["auto", "outward"])
@pytest.mark.parametrize("x", [[[1, 2]], [[1, 2], [3, 4]], [[1, 2]] * 50, np.eye(3), np.eye(10)])
def test_tiny_inputs_are_one_cluster(x, selection):
    r = torchdp.stclu(x, selection=selection)
    assert r.labels.tolist() == r.predict(x).tolist() == [0] * len(x)
    assert np.isfinite([r.density, r.delta, r.gamma, r.strengths, r.outlier_scores]).all()


def test_a_few_repeated_values_are_clusters():
    y = np.arange(90) % 3
    assert same_partition(torchdp.stclu(np.eye(3)[y]).labels, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "outwards"}, "selection='outwards'"),
        ({"n_clusters": 11}, "10 distinct rows"),
        ({"min_clusters": 5, "max_clusters": 3}, "min_clusters=5"),
        ({"n_clusters": 5, "max_clusters": 3}, "n_clusters=5"),
        ({"n_neighbors": 20}, "n_neighbors=20"),
        ({"alpha": 1}, "alpha=1"),
        ({"noise": 2}, "noise=2"),
        ({"cutoff": 1.0}, "selection='outward'"),
        ({"exact": "yes"}, "exact='yes'"),
        ({"n_clusters": 5, "min_cluster_size": 5}, "min_cluster_size=5"),
    ],
)
def test_impossible_options(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.stclu(np.tile(np.eye(10), (2, 1)), **options)


@pytest.mark.parametrize("d", [2, 64])
def test_the_device_agrees_with_the_cpu_within_its_budget(measure, d):
    x = blobs(2000, d, 8, spread=3)[0]
    rows, limit = torch.from_numpy(x).to("sim"), 2**23
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        r = torchdp.stclu(rows, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    np.testing.assert_array_equal(host(r.labels), torchdp.stclu(x).labels)


def test_few_operations_and_syncs(measure):
    rows = torch.from_numpy(datasets.load_digits().data).float().to("sim")
    with measure() as cost:
        torchdp.stclu(rows)
    assert cost.ops < 1700 and cost.syncs < 90, (cost.ops, cost.syncs_by_name)
