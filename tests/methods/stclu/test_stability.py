"""True clusters come back in fits on halves of the rows, and pieces of a cloud do not."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.samples import blobs, host
from torchdp.graph.sets import Sets
from torchdp.methods.stclu import stability


@pytest.mark.parametrize("d", [2, 32])
def test_true_clusters_are_steady(device, d):
    x = blobs(300, d)[0]
    x = torch.tensor(np.r_[x, x[:9], x[:1] * 40], device=device)
    result = torchdp.stclu(x, noise=True)
    found, is_noise = result.stability(5), host(result.labels) < 0
    assert found.n_clusters.tolist() == [4] * 5 and found.clusters.min() > 0.99
    assert found.rows.device == device and found.rows.dtype == found.clusters.dtype == torch.float32
    assert is_noise[-1] and np.array_equal(host(found.rows), ~is_noise)


@pytest.mark.parametrize("d", [2, 32])
def test_pieces_of_a_cloud_score_low_beside_true_clusters(d):
    for seed in range(5):
        result = torchdp.stclu(blobs(600, d, 3, seed=seed)[0]).split(0, 3)
        found = result.stability(6)
        assert found.clusters[[0, 3, 4]].mean() < 0.6 < found.clusters[[1, 2]].mean()
        assert found.n_clusters.tolist() == [5] * 6


def test_a_long_graph_spares_the_search_and_runs_may_go_one_by_one(monkeypatch):
    result = torchdp.stclu(blobs(1400, 32, 7)[0])
    monkeypatch.setattr("torchdp.methods.stclu.source.placed_neighbors", None)
    together = result.stability(4)
    monkeypatch.setattr(stability, "_BATCHED_ROWS", 0)
    assert together.clusters.min() > 0.99
    np.testing.assert_allclose(result.stability(4).clusters, together.clusters, atol=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_classes_under_a_few_huge_columns_are_steady(seed):
    rng, y = np.random.default_rng(seed), np.arange(800) % 8
    x = rng.normal(size=(8, 256))[y] + rng.normal(size=(800, 256))
    x[:, :3] += 100 + 17 * rng.normal(size=(800, 3))
    found = torchdp.stclu(x, metric="cosine").stability(4)
    assert len(found.clusters) == 8 and found.clusters.min() > 0.9


def test_the_seed_decides():
    result = torchdp.stclu(blobs(200, 16, 1)[0], n_clusters=3)
    first, same, other = (result.stability(4, random_state=seed).rows for seed in (0, 0, 1))
    assert np.array_equal(first, same) and not np.array_equal(first, other)
    assert set(first) == {0, 0.5, 1}  # each row is in two of the four halves


def test_overlaps_by_hand():
    labels, found = torch.tensor([[0, 0, 0, 1, 1, 0, 0, 2], [1, 1, 0, 0, 0, 0, 0, 0]])
    sets = Sets(np.array([5, 3]), labels.device)
    overlaps, stays, _ = stability._compare(labels, 3, found, torch.ones(8), sets)
    np.testing.assert_allclose(overlaps, [[2 / 3, 2 / 3, 0], [2 / 3, 0, 1 / 3]])
    assert stays.tolist() == [True, True, False] + [True] * 5


def test_other_fits():
    x = blobs(240, 16)[0]
    for result in (
        torchdp.stclu(cdist(x, x), metric="precomputed"),
        torchdp.stclu(x, sample_weight=np.arange(240) % 3),
        torchdp.stclu(x[:150]).update(x[150:]),
        torchdp.stclu(blobs(600, 2)[0].round()),
    ):
        assert result.stability(4).clusters.min() > 0.9
    assert torchdp.stclu(x, max_clusters=3).stability(2).n_clusters.max() <= 3


def test_runs_share_their_operations_within_the_limit(measure):
    result = torchdp.stclu(torch.from_numpy(blobs(400, 16)[0]).to("sim"), memory_limit=2**26)
    costs = []
    for runs in 2, 12:
        with measure(float64=False) as cost:
            result.stability(runs)
        costs.append(cost)
    assert costs[1].ops < 1.5 * costs[0].ops and costs[1].peak_bytes <= 2**26


def test_refusals():
    x = blobs(60)[0]
    with pytest.raises(ValueError, match="runs=1"):
        torchdp.stclu(x).stability(1)
    with pytest.raises(ValueError, match="selection='outward'"):
        torchdp.stclu(x, selection="outward").stability()
    for rows in x[:3], x[:1]:
        with pytest.raises(ValueError, match="needs 4 rows"):
            torchdp.stclu(rows).stability()
