import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from bench.synthetic import embeddings
from tests.reference import neighbors as reference
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.metrics import make_space
from torchdp.neighbors import find, ivf, ivf_float32, ivf_quantizer


@pytest.fixture(autouse=True)
def small_lists(monkeypatch):
    """With these, a few thousand rows fill many more lists than are probed."""
    monkeypatch.setattr(ivf, "_LIST_ROWS", 24)


@pytest.fixture(scope="module")
def x():
    return embeddings(2000, 32, n_clusters=3)[0]


def check(found, x, query=None, metric="euclidean", least=0.93):
    indices, k = host(found.indices), found.indices.shape[1]
    table = cdist((x if query is None else query).astype(float), x.astype(float), metric)
    if query is None:
        np.fill_diagonal(table, np.inf)
    distances = np.take_along_axis(table, indices, 1)
    np.testing.assert_allclose(host(found.distances), distances, rtol=1e-4)
    assert (np.diff(host(found.distances)) >= 0).all()
    assert (np.diff(np.sort(indices)) > 0).all()
    recall = (distances <= np.partition(table, k - 1)[:, k - 1, None]).mean()
    assert not found.exact and recall >= least and abs(found.recall - recall) < 0.03
    return recall


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_finds_most_neighbors(device, x, metric):
    found = torchdp.knn(torch.from_numpy(x).to(device), 6, exact=False, metric=metric)
    assert found.indices.device == found.distances.device == device
    assert check(found, x, metric=metric) < 1  # or else this tests an exhaustive search


def test_query(device, x):
    check(torchdp.knn(x[:1500], 6, query=x[1500:], exact=False, device=device), x[:1500], x[1500:])
    assert torchdp.knn(x, 6, query=x[:0], exact=False, device=device).indices.shape == (0, 6)
    check(torchdp.knn(x[1:], 6, query=x[:1], exact=False), x[1:], x[:1], least=0.8)


def test_centers_reached_through_coarser_lists(device, x, monkeypatch):
    for name, value in {"MAX_FLAT": 16, "BRANCHING": 4, "SHORTLIST": 16}.items():
        monkeypatch.setattr(ivf_quantizer, name, value)
    monkeypatch.setattr(ivf_float32, "PROBES", (8, 16))
    check(torchdp.knn(x, 6, exact=False, device=device), x, least=0.88)


def test_the_seed_alone_decides(x):
    first, again, other = (torchdp.knn(x, 6, exact=False, random_state=s) for s in (0, 0, 1))
    np.testing.assert_array_equal(first.indices, again.indices)
    assert (first.indices != other.indices).any()
    small = torchdp.knn(x, 6, exact=False, memory_limit=200_000)
    assert (small.indices == first.indices).mean() > 0.995


def test_the_device_agrees_under_tf32_and_keeps_the_budget(measure, x):
    rows, limit = torch.from_numpy(x).to("sim"), 2**22
    with measure(tf32=True, shuffle_ties=True, float64=False) as cost:
        found = torchdp.knn(rows, 6, exact=False, memory_limit=limit)
    assert cost.peak_bytes <= limit and cost.host_flops == 0
    assert (host(found.indices) == torchdp.knn(x, 6, exact=False).indices).mean() > 0.995


def test_lists_are_batched(measure, x, monkeypatch):
    monkeypatch.setattr("torchdp.space.vectors._MAX_TABLE_WORK", 0)  # one way for both samples
    costs, x = [], x[:, :24]  # too few columns for float16
    for n in (500, 2000):
        with measure() as cost:
            torchdp.knn(x[:n], 6, exact=False, device="sim")
        costs.append(cost)
    assert costs[1].ops < 1.3 * costs[0].ops and costs[1].syncs < 1.3 * costs[0].syncs
    assert costs[1].device_flops < 8 * costs[0].device_flops


@pytest.mark.parametrize("change", [lambda x: x + 1e6, lambda x: x * 1e-20, lambda x: x * 1e20])
def test_offset_and_scale(device, x, change):
    changed = change(x[:600].astype(np.float64))
    check(torchdp.knn(changed, 6, exact=False, device=device), changed)


@pytest.mark.parametrize("copies", [500, 1000])
def test_many_copies_of_one_row(device, x, copies):
    x = x[:1000].copy()
    x[:copies] = x[0]
    check(torchdp.knn(x, 6, exact=False, device=device), x)


def test_rows_of_zeros_under_cosine(x):
    x = x[:300].copy()
    x[:9] = 0
    found = torchdp.knn(x, 4, exact=False, metric="cosine")
    np.testing.assert_allclose(found.distances[:9], 1, 1e-5)
    assert (found.indices[9:] >= 9).all()


@pytest.mark.parametrize("n", [2, 3, 40])
def test_few_rows(device, n):
    x, _ = blobs(n)
    check(torchdp.knn(x, n - 1, exact=False, device=device), x, least=1)


def test_rows_that_meet_too_few_others_are_searched_in_full(x, monkeypatch):
    monkeypatch.setattr(ivf, "_LIST_ROWS", 3)
    monkeypatch.setattr(ivf, "_LIST_ROWS_PER_NEIGHBOR", 0)
    check(torchdp.knn(x[:300], 200, exact=False), x[:300], least=1)


def test_a_view_of_some_rows(device, x):
    rows = torch.from_numpy(x).to(device)
    some = torch.arange(0, 2000, 2, device=device)
    space = make_space(rows, "euclidean", Workspace(rows)).select(some, some)
    found = find.find_neighbors(space, 6, exact=False, rng=np.random.default_rng(0))
    assert reference.recall(host(found.lists.indices), reference.knn(x[::2], 6)[1]) > 0.93


def test_the_automatic_choice(x, monkeypatch):
    assert torchdp.knn(x, 2, exact=None).exact
    monkeypatch.setattr(find, "_MAX_EXACT_COLUMNS", 1000)
    monkeypatch.setattr(find, "_MAX_EXACT_QUERIES", 100)
    assert not torchdp.knn(x, 2, exact=None).exact
    assert torchdp.knn(x[:, :3], 2, exact=None).exact
    assert torchdp.knn(x, 2, query=x[:50], exact=None).exact
    assert torchdp.knn(cdist(x, x), 2, exact=None, metric="precomputed").exact


def test_refusals(x):
    with pytest.raises(ValueError, match="exact=False needs metric="):
        torchdp.knn(cdist(x[:9], x[:9]), 2, exact=False, metric="precomputed")
    with pytest.raises(ValueError, match="exact='no'"):
        torchdp.knn(x, 2, exact="no")


def test_recall_on_real_embeddings(dataset, monkeypatch):
    monkeypatch.undo()
    x, _ = dataset("embeddings/agnews_e5")
    found = torchdp.knn(x, 15, exact=False, metric="cosine")
    truth = reference.knn(x, 16, x[:200], "cosine")[1][:, 1:]
    assert reference.recall(found.indices[:200], truth) > 0.9
