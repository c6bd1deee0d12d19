"""The searches at sizes that take float16."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from bench.synthetic import embeddings
from tests.conftest import ON_CUDA
from tests.reference import neighbors as reference
from tests.samples import AWKWARD, awkward, host
from tests.space.test_lloyd import space_of
from torchdp.neighbors import ivf_half
from torchdp.neighbors.exact import nearest_columns


def true_distances(x, k, query=None, count=300):
    """Return the table from the first `count` rows, and each one's `k` least entries."""
    table = cdist(np.float64((x if query is None else query)[:count]), np.float64(x))
    if query is None:
        np.fill_diagonal(table, np.inf)
    return table, np.sort(table)[:, :k]


def recall(found, x, query=None):
    table, least = true_distances(x, found.indices.shape[1], query)
    indices = host(found.indices)
    distances = np.take_along_axis(table, indices[:300], 1)
    np.testing.assert_allclose(host(found.distances)[:300], distances, rtol=1e-4)
    assert (np.diff(np.sort(indices)) > 0).all()
    return (distances <= least[:, -1:] * (1 + 1e-6)).mean()


@pytest.mark.parametrize("kind", AWKWARD)
def test_exact_stays_exact(accelerator, kind):
    x = awkward(kind, 1601)
    assert space_of(x, accelerator).in_half() is not None
    found = torchdp.knn(torch.from_numpy(x).to(accelerator), 10)
    assert recall(found, x) == 1
    if kind in ("lattice", "some copies"):
        np.testing.assert_array_equal(host(found.indices), reference.knn(x, 10)[1])


@pytest.mark.parametrize("precision", ["highest", "high"])
def test_wide_near_copies_with_and_without_tf32(accelerator, precision):
    rng = np.random.default_rng(0)
    x = np.float32(np.tile(rng.normal(size=(8, 4096)), (256 if ON_CUDA else 40, 1)))
    x += np.float32(1e-3 * rng.normal(size=x.shape))
    torch.set_float32_matmul_precision(precision)
    try:
        found = torchdp.knn(torch.from_numpy(x).to(accelerator), 10)
    finally:
        torch.set_float32_matmul_precision("highest")
    np.testing.assert_allclose(host(found.distances)[:20], true_distances(x, 10, None, 20)[1], 1e-4)


def test_cosine_with_rows_of_zeros_and_far_queries(accelerator):
    x = embeddings(3200, 64)[0]
    x[::50] = 0
    for options in ({"metric": "cosine"}, {"query": x[:800] * 1e5}):
        found = torchdp.knn(x, 5, device=accelerator, **options)
        np.testing.assert_allclose(found.distances, torchdp.knn(x, 5, **options).distances, 1e-5)


def test_only_columns_of_lower_rank(accelerator):
    x, ranks = awkward("plain", 1603), torch.randperm(1603, generator=torch.Generator())
    found = nearest_columns(space_of(x, accelerator), 1, ranks=(ranks.to(accelerator),) * 2)
    delta, parent = reference.nearest_denser(x, ranks.numpy())
    rest = parent >= 0
    np.testing.assert_array_equal(host(found.indices)[rest, 0], parent[rest])
    np.testing.assert_allclose(host(found.distances)[:, 0], np.where(rest, delta, np.inf), 1e-5)


def test_float16_proves_nearly_all_lists(measure):
    x = torch.from_numpy(embeddings(4000, 96)[0]).to("sim")
    with measure(shuffle_ties=True) as cost:
        torchdp.knn(x, 30)
    assert cost.half_flops > 0.98 * cost.device_flops
    assert cost.ops <= 200 and cost.syncs + cost.uploads <= 12


@pytest.mark.parametrize("limit", [2**25, 2**26])
@pytest.mark.parametrize("exact", [True, False])
def test_many_tiles_keep_the_budget(measure, exact, limit):
    x = embeddings(12_000, 256)[0]
    rows = torch.from_numpy(x).to("sim")
    with measure(float64=False) as cost:
        found = torchdp.knn(rows, 10, exact=exact, memory_limit=limit)
    assert cost.half_flops and cost.peak_bytes <= limit
    assert recall(found, x) >= (1 if exact else 0.95)


@pytest.fixture
def lists_only(monkeypatch):
    monkeypatch.setattr(ivf_half, "_MAX_ALL_PAIRS", 0)


@pytest.mark.usefixtures("lists_only")
@pytest.mark.parametrize("kind", AWKWARD)
def test_ivf_finds_most_neighbors(accelerator, kind):
    x = awkward(kind, 4000)
    found = torchdp.knn(torch.from_numpy(x).to(accelerator), 10, exact=False)
    on_cpu = recall(torchdp.knn(x, 10, exact=False), x)
    assert recall(found, x) > min(0.95, on_cpu - 0.03)


@pytest.mark.usefixtures("lists_only")
def test_ivf_with_queries_and_with_copies_left_out(accelerator):
    x = embeddings(9000, 32, n_clusters=3)[0]
    rows = torch.from_numpy(x).to(accelerator)
    found = torchdp.knn(rows[:8000], 10, query=rows[8000:], exact=False)
    assert 0.95 < recall(found, x[:8000], x[8000:]) < 1 and found.recall < 1
    assert torchdp.stclu(torch.cat([rows[:500], rows]), exact=False).recall > 0.95


def test_ivf_waits_no_more_often_for_more_tiles(measure):
    rows, costs = torch.from_numpy(embeddings(12_000, 64)[0]).to("sim"), []
    for limit in (2**30, 2**26):
        with measure() as cost:
            torchdp.knn(rows, 10, exact=False, memory_limit=limit)
        costs.append(cost)
    assert costs[0].ops < costs[1].ops and costs[0].half_flops > 0.9 * costs[0].device_flops
    assert costs[0].syncs + costs[0].uploads == costs[1].syncs + costs[1].uploads <= 30


def test_a_list_of_several_blocks_counts_by_those_that_are_read():
    space = SimpleNamespace(n_cols=6400)  # 100 lists of one block each, on average
    own, counts = np.array([[0, 1, 2, 3]]), np.array([[9, 0, 10, 30]])
    for theirs, needed in (([0] * 99 + [2], 9), ([0] * 92 + [2] * 8, 16), ([0, 7], 32)):
        assert ivf_half.blocks_needed(space, 100, own, counts, np.array([theirs])) == needed
