import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import kmeans as reference
from tests.samples import blobs, host, same_partition

each_method = pytest.mark.parametrize("name", ["ldps_means", "ldps_medoids"])


@each_method
def test_equals_the_reference_on_the_rows_that_are_no_outliers(device, name):
    x, _ = blobs(300, 2, spread=2)
    x[-1] = x.max(0) + 9
    rows = torch.from_numpy(x).to(device)
    found = getattr(torchdp, name)(rows, bandwidth=[0.04, 0.06])
    kept, seeds = ~host(found.seeds.outliers), host(found.seeds.center_indices)
    if name == "ldps_means":
        centers, labels, _ = reference.kmeans(x[kept], x[seeds])
    else:
        medoids, labels = reference.kmedoids(cdist(x[kept], x[kept]), kept.cumsum()[seeds] - 1)
        centers = x[kept][medoids]
        np.testing.assert_array_equal(x[host(found.center_indices)], centers)
    assert found.n_clusters == 4 and found.converged and found.clear_gap and not kept[-1]
    assert found.labels.device == found.seeds.outliers.device == device
    np.testing.assert_array_equal(host(found.labels)[kept], labels)
    np.testing.assert_array_equal(host(found.labels) < 0, ~kept)
    np.testing.assert_array_equal(host(found.sizes), np.bincount(labels))
    np.testing.assert_allclose(host(found.centroids), centers, atol=1e-4)
    table = cdist(x, centers)
    np.testing.assert_allclose(host(found.distances), table.min(1), atol=1e-4)
    power = 2 if name == "ldps_means" else 1
    assert found.inertia == pytest.approx((table.min(1)[kept] ** power).sum(), rel=1e-5)
    np.testing.assert_array_equal(host(found.predict(rows)), table.argmin(1))
    assert getattr(torchdp, name)(x, outlier_threshold=None).labels.min() == 0


@each_method
def test_a_wild_row_does_not_hide_the_clusters(name):
    x, y = blobs()
    x[7], y[7] = x[7] * 1e6, -1
    labels = getattr(torchdp, name)(x).labels
    assert same_partition(labels, y) and labels[7] == -1


@each_method
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_few_or_equal_rows(name, metric):
    for x in (np.ones((1, 3)), np.eye(2), np.eye(3), np.full((40, 2), 0.1), np.zeros((20, 2))):
        found = getattr(torchdp, name)(x, metric=metric)
        assert found.sizes.tolist() == [len(x)] and "clear_gap=False" in repr(found)
    assert getattr(torchdp, name)(np.eye(3), n_clusters=3, metric=metric).sizes.tolist() == [1] * 3


@each_method
@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e-20, lambda x: x * 1e20])
def test_offset_and_scale(name, change):
    x = blobs()[0].astype(np.float64)
    clean, found = (getattr(torchdp, name)(each) for each in (x, change(x)))
    np.testing.assert_array_equal(found.labels, clean.labels)


@each_method
def test_tf32_shuffled_ties_and_the_budget(measure, name):
    x, _ = blobs(400, 12)
    rows, limit = torch.from_numpy(x).to("sim"), 2**21
    options = {"bandwidth": [0.05, 0.1]}
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = getattr(torchdp, name)(rows, memory_limit=limit, **options)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    np.testing.assert_array_equal(host(found.labels), getattr(torchdp, name)(x, **options).labels)


def test_medoids_follow_the_geodesic():
    turn, y = np.linspace(0, 2 * np.pi, 100, endpoint=False), np.repeat([0, 1], 100)
    ring = np.c_[np.cos(turn), np.sin(turn)]
    x = np.r_[ring, 2 * ring] + np.random.default_rng(0).normal(0, 0.01, (200, 2))
    found = torchdp.ldps_medoids(x, n_clusters=2, metric=torchdp.Geodesic(n_neighbors=4))
    assert same_partition(found.labels, y)
    np.testing.assert_array_equal(found.predict(x * 1.01), found.labels)


@pytest.mark.parametrize(("name", "k", "sse"), [("r15", 15, None), ("a1", 20, 6.75)])
def test_the_papers_sets(dataset, name, k, sse):
    x, _ = dataset(f"papers/{name}")
    found = torchdp.ldps_means((x - x.min(0)) / np.ptp(x, axis=0))
    assert found.n_clusters == k and (sse is None or found.inertia == pytest.approx(sse, rel=0.01))
