"""What gmeans, xmeans and dipmeans have in common."""

import importlib.util

import numpy as np
import pytest
import torch

import torchdp
from tests.reference import gmeans as reference
from tests.samples import blobs, host, same_partition

needs_diptest = pytest.mark.skipif(not importlib.util.find_spec("diptest"), reason="no diptest")
each_method = pytest.mark.parametrize(
    "name", ["gmeans", "xmeans", pytest.param("dipmeans", marks=needs_diptest)]
)
TESTS = {
    "gmeans": (reference.normality, 1.8692),
    "xmeans": (reference.bic_gain, 0),
    "dipmeans": (reference.split_viewers, 0.00999),
}


@each_method
def test_equals_the_reference(device, name):
    rng = np.random.default_rng(1)
    centers = np.array([[0, 0, 0], [15, 3, 0], [70, 0, 9], [70, 20, 0]])
    x = np.repeat(centers, [50, 70, 90, 60], 0) + rng.normal(size=(270, 3)) * [1.4, 1, 1]
    rows = torch.from_numpy(x).to(device)
    found = getattr(torchdp, name)(rows, max_clusters=4)
    labels, statistics, splits = reference.grow(x, *TESTS[name])
    assert found.converged and found.n_clusters == 4 and same_partition(found.labels, labels)
    assert found.labels.device == found.statistics.device == found.centroids.device == device
    np.testing.assert_allclose(np.sort(host(found.split_statistics)), np.sort(splits), rtol=1e-3)
    own = host(found.statistics)[host(found.labels)]
    np.testing.assert_allclose(own, statistics[labels], rtol=0.02)
    assert torch.equal(found.predict(rows), found.labels)


@each_method
@pytest.mark.parametrize("d", [1, 2, 16])
def test_one_gaussian_stays_one_cluster(name, d):
    found = getattr(torchdp, name)(np.random.default_rng(0).normal(size=(500, d)))
    assert found.n_clusters == 1 and found.converged and not len(found.split_statistics)


@each_method
def test_max_clusters_ends_the_search_with_a_warning(name):
    with pytest.warns(UserWarning, match=f"{name} stopped at max_clusters=3") as caught:
        found = getattr(torchdp, name)(blobs(600, 8, 6)[0], max_clusters=3)
    assert found.n_clusters == 3 and not found.converged and caught[0].filename == __file__
    assert getattr(torchdp, name)(blobs(300, 8, 3)[0], max_clusters=3).converged


@each_method
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 1e6,
        lambda x: x * 1e-20,
        lambda x: x * 1e20,
        lambda x: np.c_[x, np.full((len(x), 40), 7.0)],
    ],
)
def test_offset_scale_and_constant_columns(name, change):
    x = blobs(200, 4, 3)[0].astype(np.float64)
    clean, found = (getattr(torchdp, name)(each) for each in (x, change(x)))
    np.testing.assert_array_equal(found.labels, clean.labels)
    np.testing.assert_allclose(found.statistics, clean.statistics, rtol=1e-3)


@each_method
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_few_or_equal_rows(name, metric):
    method = getattr(torchdp, name)
    for x in (np.ones((1, 3)), np.eye(3), np.full((40, 2), 0.1), np.zeros((20, 2))):
        found = method(x, metric=metric)
        assert found.sizes.tolist() == [len(x)] and found.statistics.tolist() == [0]
    assert method(np.eye(2).repeat(40, 0), metric=metric).sizes.tolist() == [40, 40]


@each_method
def test_cosine_is_euclidean_on_unit_rows(name):
    x, _ = blobs()
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    stretched = x * np.random.default_rng(0).uniform(0.1, 10, (len(x), 1))
    found, plain = getattr(torchdp, name)(stretched, metric="cosine"), getattr(torchdp, name)(unit)
    np.testing.assert_array_equal(found.labels, plain.labels)
    np.testing.assert_array_equal(found.predict(stretched), plain.labels)


@each_method
def test_tf32_shuffled_ties_and_the_budget(measure, name):
    x, y = blobs(900, 24, 2)
    rows, limit = torch.from_numpy(x).to("sim"), 2**21
    options = {"max_clusters": 2} | ({"max_samples": 150} if name == "dipmeans" else {})
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = getattr(torchdp, name)(rows, memory_limit=limit, **options)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    np.testing.assert_array_equal(host(found.labels), getattr(torchdp, name)(x, **options).labels)
    assert same_partition(found.labels, y)


def test_a_round_costs_the_device_the_same_for_more_clusters(measure):
    ops = []
    for k in (10, 80):
        x, y = blobs(60 * k, 4, k)
        start = np.array([x[y == j].mean(0) for j in range(k)])
        with measure() as cost:
            assert torchdp.gmeans(x, init=start, device="sim").n_iter == 1
        ops.append(cost.ops)
    assert ops[1] < 2 * ops[0]


@pytest.mark.parametrize("d", [2, 16])
def test_shattering_a_heavy_tail_warns(d):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, d)) / np.sqrt(rng.chisquare(2, (1500, 1)))
    with pytest.warns(UserWarning, match="heavy-tailed"):
        assert torchdp.gmeans(x).n_clusters >= 16


def test_starts():
    x, y = blobs(400, 8, 5)
    for init, k in ((3, 3), (x[:2], 2), (x[:2].tolist(), 2), (torch.tensor(2), 2)):
        found = torchdp.gmeans(x, init=init)
        assert len(found.split_statistics) == found.n_clusters - k
        assert all(len(set(y[found.labels == j])) == 1 for j in range(found.n_clusters))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": 4}, "init=4 is too large"),
        ({"init": "random"}, "init='random'"),
        ({"init": 3, "max_clusters": 2}, "Raise max_clusters"),
        ({"max_clusters": 0}, "max_clusters=0"),
        ({"alpha": 0}, "alpha=0"),
        ({"split": "pca"}, "split='pca'"),
        ({"metric": "manhattan"}, "ldps_medoids"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.gmeans(np.eye(3).repeat(2, 0), **options)


@needs_diptest
def test_dipmeans_leaves_a_uniform_square_whole():
    x = np.random.default_rng(0).random((1500, 2))
    assert torchdp.dipmeans(x, max_samples=400).n_clusters == 1
    assert torchdp.gmeans(x[:600]).n_clusters > 1


@each_method
@pytest.mark.parametrize("d", [2, 16])
def test_a_point_mass_joins_its_cluster_or_stands_alone(device, name, d):
    y = np.arange(900) % 3
    x = np.random.default_rng(0).normal(size=(900, d)) + 20 * y[:, None]
    inside, outside = (
        getattr(torchdp, name)(torch.tensor(np.r_[x, repeated.repeat(900, 0)]).float().to(device))
        for repeated in (x[:1], -7.5 * np.eye(1, d))
    )
    assert same_partition(inside.labels, np.r_[y, np.zeros(900, int)])
    assert host(outside.sizes)[host(outside.labels)[-1]] == 900
    assert len(outside.statistics) == outside.n_clusters <= 5
