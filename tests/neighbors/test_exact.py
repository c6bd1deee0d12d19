import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import neighbors as reference
from tests.samples import AWKWARD, awkward, blobs, host
from torchdp.neighbors.topk import smallest
from torchdp.space import vectors


def check(found, expected, rtol=2e-5):
    np.testing.assert_allclose(host(found.distances), expected[0], rtol=rtol, atol=0)
    assert (host(found.indices) == expected[1]).mean() > 0.999


@pytest.mark.parametrize("d", [1, 2, 24])
@pytest.mark.parametrize("limit", [None, 400_000])
def test_equals_the_reference(device, d, limit):
    x, _ = blobs(400, d)
    found = torchdp.knn(torch.from_numpy(x).to(device), 7, memory_limit=limit)
    assert found.indices.device == found.distances.device == device
    check(found, reference.knn(x, 7))


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_small_table_gives_the_lists_of_a_search(measure, kind, metric, monkeypatch):
    x = awkward(kind, 200)
    x[7] = 0
    with measure() as direct:
        found = torchdp.knn(x, 7, metric=metric, device="sim")
    monkeypatch.setattr(vectors, "_MAX_TABLE_WORK", 0)
    with measure() as searched:
        expected = torchdp.knn(x, 7, metric=metric, device="sim")
    assert direct.device_flops == 0 < searched.device_flops and direct.ops < searched.ops
    np.testing.assert_allclose(found.distances, expected.distances, 1e-5)
    if metric == "euclidean" and kind in ("plain", "lattice", "some copies"):
        np.testing.assert_array_equal(found.indices, expected.indices)


def test_many_tiles_on_rows_sorted_by_cluster():
    x, y = blobs(3000, 16, 5)
    x = x[np.argsort(y)]
    check(torchdp.knn(x, 10, memory_limit=2**21), reference.knn(x, 10))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_query(device, metric):
    x = np.random.default_rng(0).normal(size=(400, 12)).astype(np.float32)
    rows = torch.from_numpy(x).to(device)
    found = torchdp.knn(rows[:300], 5, query=rows[300:], metric=metric)
    check(found, reference.knn(x[:300], 5, x[300:], metric))
    assert torchdp.knn(rows, 5, query=rows[:0], metric=metric).indices.shape == (0, 5)


def test_precomputed(device):
    x, _ = blobs(200)
    table = torch.from_numpy(cdist(x, x)).to(device)
    check(torchdp.knn(table, 4, metric="precomputed"), reference.knn(x, 4))
    found = torchdp.knn(table, 4, query=table[:9], metric="precomputed")
    check(found, reference.knn(x, 4, x[:9]))


@pytest.mark.parametrize("d", [2, 9])
def test_ties_go_to_the_lowest_index(device, d):
    x = np.random.default_rng(0).integers(0, 2, (300, d))
    found = torchdp.knn(torch.from_numpy(x).to(device), 12)
    np.testing.assert_array_equal(host(found.indices), reference.knn(x, 12)[1])


@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e-20, lambda x: x * 1e20])
def test_offset_and_scale(device, change):
    x = change(blobs(200, 12)[0].astype(np.float64))
    check(torchdp.knn(x, 5, device=device), reference.knn(x, 5))


def test_tight_groups_far_apart(device):
    x, y = blobs(300, 12, 2)
    x[y == 1] += 1e4
    check(torchdp.knn(torch.from_numpy(x).to(device), 5), reference.knn(x, 5))


def test_a_row_of_zeros_is_orthogonal_to_all(device):
    x = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [-1.0, 0.0]], device=device)
    found = torchdp.knn(x, 3, metric="cosine")
    np.testing.assert_allclose(host(found.distances)[:2], [[1, 1, 1], [1 - 0.5**0.5, 1, 2]], 1e-5)


@pytest.mark.parametrize("d", [2, 48])
def test_tf32_shuffled_ties_and_the_budget(measure, d):
    x, _ = blobs(1500, d)
    rows, limit = torch.from_numpy(x).to("sim"), 2**22
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost, torch.autocast("sim"):
        found = torchdp.knn(rows, 10, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    check(found, reference.knn(x, 10))


def test_running_out_of_memory_shrinks_the_tiles(measure):
    x, _ = blobs(1500, 16)
    with measure(memory=2**22):
        found = torchdp.knn(x, 5, device="sim")
    check(found, reference.knn(x, 5))


@pytest.mark.parametrize("width", [5, 200, 1003])
def test_selection_by_group_minima(width):
    tile = torch.rand(20, width, generator=torch.Generator().manual_seed(0))
    values, columns = smallest(tile, 3)
    assert torch.equal(values.sort(1).values, tile.sort(1).values[:, :3])
    assert torch.equal(tile.gather(1, columns), values)


@pytest.mark.parametrize("k", [0, 10, 2.5, True])
def test_impossible_k(k):
    with pytest.raises(ValueError, match=f"k={k}"):
        torchdp.knn(np.eye(10), k)
