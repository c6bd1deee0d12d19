import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import kmeans as reference
from tests.samples import blobs, host, same_partition


@pytest.mark.parametrize(("d", "limit"), [(2, None), (12, 400_000)])
def test_equals_the_reference(device, d, limit):
    x, _ = blobs(300, d, 3, spread=4)
    rows, table = torch.from_numpy(x).to(device), cdist(x, x)
    found = torchdp.kmedoids(rows, 6, init=range(6), memory_limit=limit)
    centers, labels = reference.kmedoids(table, range(6))
    assert found.converged and found.labels.device == found.center_indices.device == device
    np.testing.assert_array_equal(host(found.center_indices), centers)
    np.testing.assert_array_equal(host(found.labels), labels)
    np.testing.assert_array_equal(host(found.centroids), x[centers])
    np.testing.assert_allclose(host(found.distances), table[:, centers].min(1), rtol=1e-5)
    assert found.inertia == pytest.approx(table[:, centers].min(1).sum(), rel=1e-5)
    assert torch.equal(found.predict(rows), found.labels)
    assert found.predict(rows[:0]).shape == (0,)


def test_a_matrix_that_is_not_symmetric():
    table = np.random.default_rng(0).random((90, 90)) * (1 - np.eye(90))
    found = torchdp.kmedoids(table, 5, init=range(5), metric="precomputed")
    np.testing.assert_array_equal(found.center_indices, reference.kmedoids(table, range(5))[0])
    np.testing.assert_array_equal(found.predict(table[:20]), found.labels[:20])
    assert found.centroids is None


def test_starts():
    x, y = blobs(400, 8, 8)
    assert same_partition(torchdp.kmedoids(x, 8, n_init=3).labels, y)
    one, many = (torchdp.kmedoids(x, 8, init="random", n_init=n) for n in (1, 10))
    assert many.inertia < one.inertia
    assert not torchdp.kmedoids(x, 8, init="random", max_iter=1).converged


def test_every_medoid_keeps_its_cluster_when_distances_are_zero():
    x = np.array([[1, 0], [2, 0], [2, 0], [0, 0], [0, 1]])
    found = torchdp.kmedoids(x, 4, metric="cosine")
    assert same_partition(found.labels, [0, 1, 1, 2, 3])
    assert found.labels[found.center_indices].tolist() == [0, 1, 2, 3]


def test_tf32_shuffled_ties_and_the_budget(measure):
    x, _ = blobs(800, 16, 5, spread=2)
    rows, limit = torch.from_numpy(x).to("sim"), 2**21
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = torchdp.kmedoids(rows, 5, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    np.testing.assert_array_equal(host(found.labels), torchdp.kmedoids(x, 5).labels)


@pytest.mark.parametrize(
    ("init", "message"),
    [([0, 1], "equal rows"), ([0, 6], "from 0 to 5"), ([0], "1 centers"), (np.eye(2), "indices")],
)
def test_refused_starts(init, message):
    with pytest.raises(ValueError, match=message):
        torchdp.kmedoids(np.eye(3).repeat(2, 0), 2, init=init)
