import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs, host
from torchdp.neighbors import kdtree_boxes


@pytest.fixture(autouse=True)
def small_leaves(monkeypatch):
    monkeypatch.setattr(kdtree_boxes, "_LEAF_ROWS", 8)


def check(found, expected):
    np.testing.assert_allclose(host(found.distances), expected.distances, rtol=1e-5)
    assert (host(found.indices) == expected.indices).mean() > 0.999


@pytest.mark.parametrize("d", [1, 2, 3])
def test_equals_the_tree_on_the_cpu(accelerator, d):
    x, _ = blobs(3001, d)
    x[7] += 1e4
    check(torchdp.knn(torch.from_numpy(x).to(accelerator), 5), torchdp.knn(x, 5))


@pytest.mark.parametrize("m", [70, 4000])
def test_query(accelerator, m):
    x, query = blobs(2000, 2)[0], blobs(m, 2, spread=4)[0]
    check(torchdp.knn(x, 5, query=query, device=accelerator), torchdp.knn(x, 5, query=query))


def test_ties_on_a_grid_with_a_pile_of_copies(accelerator):
    x = np.random.default_rng(0).integers(0, 40, (2500, 2))
    x[::3] = 20
    found = torchdp.knn(x, 6, device=accelerator)
    squares = ((x[:, None] - x) ** 2).sum(2) + 10**6 * np.eye(len(x), dtype=int)
    expected = np.argsort(squares, axis=1, kind="stable")[:, :6]
    np.testing.assert_array_equal(found.indices, expected)
    np.testing.assert_array_equal(torchdp.knn(x, 6).indices, expected)


def test_work_grows_near_linearly(measure):
    traffic = []
    for n in (4000, 16000):
        x = torch.from_numpy(blobs(n, 2)[0])
        with measure(shuffle_ties=True, float64=False) as cost:
            found = torchdp.knn(x, 5, device="sim")
        traffic.append(cost.traffic_bytes)
    assert traffic[1] < 6 * traffic[0]
    check(found, torchdp.knn(x.numpy(), 5))
