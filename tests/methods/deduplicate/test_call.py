"""`deduplicate` against the greedy rule on a full table of distances."""

import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import deduplicate as reference
from tests.samples import host

SMALL = 600_000  # bytes, for tiles of about 50 rows


def groups(d, sizes, seed=0, shuffled=True):
    """Groups whose rows lie about 0.1 apart, so that a threshold of 0.1 cuts through each."""
    rng = np.random.default_rng(seed)
    x = 5 * rng.normal(size=(len(sizes), d)).repeat(sizes, 0)
    x += rng.normal(size=x.shape) * 0.1 / (2 * d) ** 0.5
    return np.float32(rng.permutation(x) if shuffled else x)


def assert_follows_the_rule(found, table, threshold):
    keep, representative = reference.deduplicate(table, threshold)
    assert 1 < len(keep) < len(table)
    assert np.array_equal(host(found.keep), keep)
    assert np.array_equal(host(found.representative), representative)


@pytest.mark.parametrize("shuffled", [True, False])
@pytest.mark.parametrize(("d", "exact"), [(2, True), (24, True), (24, False)])
def test_groups_larger_than_any_list_or_tile(device, d, exact, shuffled):
    x = groups(d, [1] * 40 + [2, 3, 8, 9, 10, 20, 120], shuffled=shuffled)
    x = np.r_[x, x[::9]]
    found = torchdp.deduplicate(torch.tensor(x).to(device), 0.1, exact=exact, memory_limit=SMALL)
    assert_follows_the_rule(found, cdist(x, x), 0.1)
    assert found.exact == exact and found.keep.device == device


@pytest.mark.parametrize("seed", range(10))
def test_tables_of_any_density(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((250, [1, 2, 3, 8][seed % 4]))
    table = cdist(x, x)
    threshold = np.quantile(table, rng.choice([0.01, 0.03, 0.2]))
    assert_follows_the_rule(torchdp.deduplicate(x, threshold, memory_limit=SMALL), table, threshold)


@pytest.mark.parametrize("d", [1, 8])
def test_a_chain_keeps_every_other_row(device, d):
    x = torch.arange(301.0)[:, None] * torch.eye(d)[0]
    found = torchdp.deduplicate(x.to(device), 1)  # a pair at the threshold is within it
    assert found.keep.tolist() == list(range(0, 301, 2))
    assert found.representative.tolist() == [row - row % 2 for row in range(301)]


@pytest.mark.parametrize(
    ("metric", "name", "threshold"),
    [
        ("cosine", "cosine", 2e-5),
        ("sqeuclidean", "sqeuclidean", 0.01),
        ("manhattan", "cityblock", 0.2),
        ("mahalanobis", "mahalanobis", 0.02),
        (torch.cdist, "euclidean", 0.1),
    ],
)
def test_metrics(metric, name, threshold):
    x = np.float64(groups(8, [1] * 60 + [3, 30, 40]))
    table = cdist(x, x, name, **({"VI": np.linalg.inv(np.cov(x.T))} if name[0:3] == "mah" else {}))
    found = torchdp.deduplicate(x, threshold, metric=metric, memory_limit=SMALL)
    assert_follows_the_rule(found, table, threshold)


def test_a_matrix_that_is_not_symmetric_is_read_from_the_later_row():
    table = np.random.default_rng(0).random((150, 150)) * (1 - np.eye(150))
    found = torchdp.deduplicate(table, 0.05, metric="precomputed", memory_limit=SMALL)
    assert_follows_the_rule(found, table, 0.05)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "sqeuclidean"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_threshold_is_in_the_units_of_knn_to_the_last_digit(metric, dtype):
    rng = np.random.default_rng(0)
    for x in dtype(1e7 * (3 + rng.random((8, 2, 9)))):
        distance = torchdp.knn(x, 1, metric=metric).distances[0, 0]
        assert len(torchdp.deduplicate(x, distance, metric=metric).keep) == 1
        assert (
            len(torchdp.deduplicate(x, np.nextafter(distance, dtype(0)), metric=metric).keep) == 2
        )


def test_the_smallest_and_largest_thresholds():
    x = np.float32([[1, 0], [1, 1e-6], [1, -0.0], [0, 0], [0, 0]])
    assert torchdp.deduplicate(x, 0).representative.tolist() == [0, 1, 0, 3, 3]
    assert torchdp.deduplicate(x, 0, metric="cosine").representative.tolist() == [0, 1, 0, 3, 3]
    assert torchdp.deduplicate(x, 1e300).keep.tolist() == [0]
    assert len(torchdp.deduplicate(x * 1e30, 1e50, metric="sqeuclidean").keep) == 2


def test_the_approximate_search_removes_planted_copies_and_nothing_else():
    rng = np.random.default_rng(0)
    owners = rng.permutation(np.r_[:9000, :1000, np.arange(20).repeat(50)])
    x = rng.normal(size=(9000, 32))[owners] + 0.03 * rng.normal(size=(len(owners), 32))
    found = torchdp.deduplicate(np.float32(x), 0.5, exact=False)
    assert np.array_equal(owners[found.representative], owners)
    assert len(found.keep) <= 9000 + 0.01 * 2000 and not found.exact


def test_approximate_halving(monkeypatch):
    monkeypatch.setattr("torchdp.methods.deduplicate.search._MIN_APPROXIMATE", 16)
    x = groups(24, [12] * 40)
    found = torchdp.deduplicate(x, 0.1, exact=False, memory_limit=SMALL)
    assert_follows_the_rule(found, cdist(x, x), 0.1)  # every IVF list is probed


@pytest.mark.parametrize("exact", [True, False])
def test_a_large_group_stays_within_the_budget(accelerator, measure, exact):
    x = torch.tensor(groups(16, [1] * 100 + [900])).to(accelerator)
    with measure(float64=False) as cost:
        found = torchdp.deduplicate(x, 1, exact=exact, memory_limit=2**22)
    assert len(found.keep) == 101
    assert cost.peak_bytes < 2**22  # the group's pairs would take four times as much


def test_a_large_group_costs_the_approximate_search_only_a_sample_more(accelerator, measure):
    x = torch.tensor(groups(16, [1] * 30 + [6000])).to(accelerator)
    flops = {}
    for exact in (True, False):
        with measure() as cost:
            assert len(torchdp.deduplicate(x, 1, exact=exact, memory_limit=2**23).keep) == 31
        flops[exact] = cost.device_flops
    assert (
        flops[False] - flops[True] < 100 * 2 * x.numel()
    )  # 100 products a row; an index has 1,000


def test_device_work_does_not_grow_with_a_chain(accelerator, measure):
    costs = []
    for n in (100, 800):
        x = (torch.arange(float(n))[:, None] * torch.eye(8)[0]).to(accelerator)
        with measure() as cost:
            torchdp.deduplicate(x, 1)
        costs.append((cost.ops, cost.syncs))
    assert costs[0] == costs[1]


def test_the_result_prints_and_pickles():
    found = pickle.loads(pickle.dumps(torchdp.deduplicate([[0], [1], [5]], 1)))
    assert repr(found) == "DeduplicateResult(n_rows=3, n_kept=2, exact=True)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"threshold": t}, "threshold=.*0 or more") for t in (-1, np.nan, np.inf, "1", None)),
        ({"exact": "no"}, "exact=.*True or False"),
        ({"exact": False, "metric": "manhattan"}, "exact=False needs"),
        ({"process_group": object()}, "process_group.*concat"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.deduplicate(np.eye(3), **{"threshold": 0.1} | options)


def test_a_cosine_similarity_as_the_threshold_warns():
    with pytest.warns(UserWarning, match="threshold=0.9 is a distance.*1 - s"):
        torchdp.deduplicate(np.eye(3), 0.9, metric="cosine")
