"""The paper's method against its float64 reference."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import stclu as reference
from tests.samples import blobs, host


@pytest.mark.parametrize("d", [2, 16])
@pytest.mark.parametrize("copies", [0, 60])
def test_equals_the_reference(device, d, copies):
    x, _ = blobs(400, d, 5)
    x = np.concatenate([x, x[np.arange(copies) % 25]])
    r = torchdp.stclu(torch.from_numpy(x).to(device), selection="outward")
    density, delta, parent = reference.decision_graph(x)
    k, tail_index = reference.outward(density * delta)
    np.testing.assert_allclose(host(r.density), density, rtol=1e-5)
    np.testing.assert_allclose(host(r.delta), delta, rtol=1e-5)
    np.testing.assert_allclose(host(r.gamma), density * delta, rtol=1e-5)
    np.testing.assert_array_equal(host(r.parent), parent)
    assert (r.n_clusters, r.test.n_centers, r.selection) == (k, k, "outward")
    assert r.test.tail_index == pytest.approx(tail_index, rel=1e-4)
    assert host(r.test.ratios)[k - 1] > host(r.test.critical_values)[k - 1]
    np.testing.assert_array_equal(host(r.labels), reference.assign(density, delta, parent, k))


def test_cutoff_leaves_far_rows_and_their_followers_out(device):
    x, _ = blobs(300, 2, 3)
    rows = torch.from_numpy(x).to(device)
    r = torchdp.stclu(rows, selection="outward", n_clusters=3, n_neighbors=6, cutoff=0.9)
    expected = reference.assign(*reference.decision_graph(x, 6), 3, cutoff=0.9)
    assert 0 < (expected < 0).sum() < 200
    np.testing.assert_array_equal(host(r.labels), expected)
    np.testing.assert_array_equal(host(r.predict(rows)), expected)
    assert r.predict(x[:1] + 100).tolist() == [-1]


def test_cut_follows_the_largest_gammas():
    x, _ = blobs(200, 2, 3)
    r = torchdp.stclu(cdist(x, x), selection="outward", metric="precomputed")
    graph = reference.decision_graph(x)
    for k in (1, 2, 17, 200):
        np.testing.assert_array_equal(r.cut(k).labels, reference.assign(*graph, k))
    assert r.centroids is None


DIMS = [f"dim{d:03}" for d in (32, 64, 128, 256, 512, 1024)]


@pytest.mark.parametrize("name", ["s1", "s2", "s3", "s4", "a2", "a3", "d31", *DIMS])
def test_finds_the_true_number_on_the_papers_sets(dataset, name):
    x, y = dataset(f"papers/{name}")
    r = torchdp.stclu(x, selection="outward")
    assert r.n_clusters == y.max() + 1
    density, delta, parent = reference.decision_graph(x)
    np.testing.assert_allclose(r.density, density, rtol=1e-10)
    np.testing.assert_allclose(r.delta, delta, rtol=1e-10)
    np.testing.assert_array_equal(r.parent, parent)
