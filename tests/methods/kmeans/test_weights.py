import numpy as np
import pytest
import torch

import torchdp
from tests.reference import kmeans as reference
from tests.samples import blobs, host


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("least", "limit"), [(1, None), (0, 100_000)])
def test_weights_equal_repeated_rows(device, metric, least, limit):
    x, _ = blobs(300, 6, 3, spread=4)
    counts = np.random.default_rng(0).integers(least, 5, len(x))
    counts[::50] = 600  # these change their clusters' units of weight as they move
    rows, repeated = torch.from_numpy(x).to(device), x.repeat(counts, 0)
    found = torchdp.kmeans(
        rows, 9, sample_weight=counts, init=rows[:9], tol=0, metric=metric, memory_limit=limit
    )
    centers, labels, n_iter = reference.kmeans(repeated, x[:9], spherical=metric == "cosine")
    assert found.n_iter == n_iter > 3
    np.testing.assert_array_equal(host(found.labels).repeat(counts), labels)
    np.testing.assert_allclose(host(found.centroids), centers, atol=1e-4)
    assert torch.equal(found.predict(rows), found.labels)
    np.testing.assert_array_equal(host(found.sizes), np.bincount(host(found.labels)))
    points = reference.unit(x) if metric == "cosine" else x
    squares = ((points - centers[host(found.labels)]) ** 2).sum(1)
    expected = squares / 2 if metric == "cosine" else squares**0.5
    np.testing.assert_allclose(host(found.distances), expected, rtol=1e-3, atol=1e-5)
    assert found.inertia == pytest.approx(squares @ counts, rel=1e-4)


@pytest.mark.parametrize("weight", [1, 2.0**-900, 2.0**900])
def test_equal_weights_change_only_the_inertia(weight):
    x, _ = blobs(700, 4, 3, spread=4)
    plain = torchdp.kmeans(x, 8, n_init=2)
    found = torchdp.kmeans(x, 8, n_init=2, sample_weight=np.full(len(x), weight))
    np.testing.assert_array_equal(found.labels, plain.labels)
    assert found.n_iter == plain.n_iter and found.inertia / weight == pytest.approx(plain.inertia)


def test_the_tolerance_follows_the_weighted_median():
    x = np.random.default_rng(0).normal(size=(600, 2)) * np.repeat([1, 30], [100, 500])[:, None]
    counts, options = np.repeat([40, 1], [100, 500]), {"init": x[:8], "tol": 0.1}
    found = torchdp.kmeans(x, 8, sample_weight=counts, **options)
    assert found.n_iter == torchdp.kmeans(x.repeat(counts, 0), 8, **options).n_iter


@pytest.mark.parametrize("init", ["k-means++", "random"])
def test_seeds_are_drawn_by_weight(init):
    x, weights = np.array([[0.0], [1], [50], [-50]]), [1, 1, 1e-9, 1e-9]
    for seed in range(20):
        found = torchdp.kmeans(x, 2, sample_weight=weights, init=init, random_state=seed)
        assert found.labels[0] != found.labels[1]


def test_the_best_start_has_the_least_weighted_inertia():
    x = np.array([[0.0], [1], [3]])  # without weights, 3 would be alone
    found = torchdp.kmeans(x, 2, sample_weight=[30, 30, 4], init="random", n_init=30)
    assert found.labels[0] != found.labels[1] == found.labels[2]


def test_an_empty_cluster_restarts_at_a_row_with_weight(device):
    x, start = np.array([[0.0], [1], [5], [90]]), [[0], [-99]]
    found = torchdp.kmeans(x, 2, sample_weight=[1, 3, 1, 0], init=start, device=device)
    assert found.labels.tolist() == [0, 0, 1, 1] and found.centroids.tolist() == [[0.75], [5]]


def test_light_clusters_keep_their_digits(device):
    x, y = blobs()
    weights = 10.0 ** (-10.0 * y) * np.random.default_rng(0).uniform(1, 2, len(x))
    start = np.array([x[y == j][0] for j in range(4)])
    found = torchdp.kmeans(x, 4, sample_weight=weights, init=start, device=device)
    means = [np.average(x[y == j], 0, weights[y == j]) for j in range(4)]
    np.testing.assert_allclose(found.centroids, means, atol=1e-4)


@pytest.mark.parametrize("padding", [-1e9, 1e30])
def test_padding_of_weight_zero_changes_nothing(device, padding):
    x, _ = blobs()
    padded = np.concatenate([x, np.full((500, 8), padding, np.float32)])
    found = torchdp.kmeans(padded, 6, sample_weight=np.arange(800) < 300, device=device)
    plain = torchdp.kmeans(x, 6)
    np.testing.assert_array_equal(found.labels[:300], plain.labels)
    np.testing.assert_allclose(found.centroids, plain.centroids, atol=1e-4)
    assert found.inertia == pytest.approx(plain.inertia) and found.sizes.sum() == 800


def test_weighted_rows_of_zeros_under_cosine(device):
    x = np.array([[0, 0], [0, 0], [1, 0], [0, 1], [0, 2]])
    found = torchdp.kmeans(
        x, 2, sample_weight=[3, 0, 1, 1, 0], init=x[2:4], metric="cosine", device=device
    )
    assert found.labels.tolist() == [0, 0, 0, 1, 1] and found.sizes.tolist() == [3, 2]
    assert found.inertia == pytest.approx(6)
    assert found.distances == pytest.approx([1, 1, 0, 0, 0], abs=1e-6)


def test_weights_stay_within_the_budget(measure):
    x, _ = blobs(3000, 32, 20, spread=3)
    weights = np.random.default_rng(0).uniform(-0.2, 1, len(x)).clip(0)
    rows, limit = torch.from_numpy(x).to("sim"), 2**20
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = torchdp.kmeans(rows, 20, sample_weight=weights, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    on_cpu = torchdp.kmeans(x, 20, sample_weight=weights)
    np.testing.assert_array_equal(host(found.labels), on_cpu.labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": [1, 1]}, "sample_weight has shape"),
        ({"sample_weight": [1, 0, 0]}, "1 distinct row with a positive sample_weight"),
        ({"sample_weight": [1, 0, 0], "init": np.eye(2, 3)}, "positive sample_weight"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.kmeans(np.eye(3), 2, **options)


def test_weights_with_a_concat():
    x, _ = blobs()
    weights = np.arange(len(x)) % 3
    parts = torchdp.kmeans(torchdp.concat([x[:70], x[70:]]), 6, sample_weight=weights)
    np.testing.assert_array_equal(parts.labels, torchdp.kmeans(x, 6, sample_weight=weights).labels)
