"""Nested levels, and samples across the clusters."""

import numpy as np
import pytest
import torch
from scipy.cluster.hierarchy import cut_tree, is_monotonic, is_valid_linkage
from scipy.spatial.distance import cdist, pdist

import torchdp
from bench.synthetic import embeddings
from tests.samples import blobs, host, same_partition


def families(d=16, seed=0):
    """Three families of four groups of two subgroups, 20 rows each."""
    rng, leaf = np.random.default_rng(seed), np.arange(480) % 24
    steps = (60, leaf // 8), (12, leaf // 2), (2.5, leaf), (1, np.arange(480))
    return np.float32(sum(scale * rng.normal(size=(480, d))[at] for scale, at in steps)), leaf


def assert_nested(result, tree):
    labels, own = host(tree.labels), host(result.labels)
    counts, kept = labels.max(1) + 1, own >= 0
    assert (np.diff(counts) > 0).all() and any(np.array_equal(each, own) for each in labels)
    assert (labels[:, ~kept] == -1).all() and (host(tree.parents[0]) == -1).all()
    above = np.vstack([np.full_like(own, -1), labels])
    for level, parents, before, count in zip(labels, tree.parents, above, counts):
        assert np.array_equal(np.unique(level[kept]), np.arange(count)) and len(parents) == count
        assert np.array_equal(host(parents)[level[kept]], before[kept])
    assert isinstance(tree.linkage, np.ndarray) and tree.linkage.shape == (counts[-1] - 1, 4)
    if counts[-1] > 1:
        assert is_valid_linkage(tree.linkage, throw=True) and is_monotonic(tree.linkage)
        assert tree.linkage[-1, 3] == counts[-1]
        for level, count in zip(labels[:-1], counts):
            cut = cut_tree(tree.linkage, count)[:, 0]
            assert same_partition(cut[labels[-1][kept]], level[kept])


@pytest.mark.parametrize("seed", range(5))
def test_the_levels_find_the_families(seed):
    x, leaf = families(seed=seed)
    result = torchdp.stclu(x, n_clusters=12)
    tree = result.tree()
    assert_nested(result, tree)
    assert len(set(zip(tree.labels[0], leaf // 8))) == len(tree.parents[0]) <= 5
    assert len(tree.labels) >= 3
    assert torchdp.scores.ari(leaf, tree.labels[-1]) > 0.75


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": 0.52}, {"selection": "outward"}, {"min_cluster_size": 20}, {"n_clusters": 1}],
    ids=str,
)
@pytest.mark.parametrize("d", [2, 32])
def test_levels_nest_where_cuts_do_not(device, d, options):
    x = embeddings(900, 32, 12)[0][:, :d]
    result = torchdp.stclu(torch.tensor(np.r_[x, x[:50]], device=device), **options)
    tree = result.tree()
    assert tree.labels.device == tree.parents[0].device == device and len(tree.labels) >= 3
    assert_nested(result, tree)
    finest = host(tree.labels[-1])
    assert np.bincount(finest[finest >= 0]).min() >= options.get("min_cluster_size", 1)


@pytest.mark.parametrize("n", [1, 2, 5, 13])
def test_a_tree_of_a_few_rows(n):
    result = torchdp.stclu(blobs(n, k=2)[0])
    assert_nested(result, result.tree())


def test_cut_takes_a_level():
    result = torchdp.stclu(families()[0])
    assert [result.cut(each).n_clusters for each in result.levels] == [
        each.n_clusters for each in result.levels
    ]


def test_a_sample_is_even_until_a_cluster_runs_out(device):
    x, y = blobs(600, d=16, k=3)
    rows = np.r_[np.flatnonzero(y > 0), np.flatnonzero(y == 0)[:20]]
    result = torchdp.stclu(torch.tensor(x[rows], device=device))
    few, many = result.sample(31), result.sample(120)
    assert few.device == device and torch.equal(few, many[:31]) and len(set(many.tolist())) == 120
    assert sorted(np.bincount(y[rows][host(few)])) == [10, 10, 11]
    assert np.bincount(y[rows][host(many)]).tolist() == [20, 50, 50]


@pytest.mark.parametrize("copies", [5, 600])
def test_a_sample_holds_no_near_copies_and_no_noise(copies):
    x, rng = blobs(300, d=32)[0], np.random.default_rng(0)
    near = x[np.arange(copies) % 150] + 0.02 * rng.normal(size=(copies, 32))
    x = np.r_[x, near, x[:40], 300 * rng.normal(size=(3, 32))]
    result = torchdp.stclu(x, noise=0.8)
    picked = result.sample(300)
    assert pdist(x[picked]).min() > 2 and (result.labels[picked] >= 0).all()
    with pytest.raises(ValueError, match="count=301 is more than the 300 rows"):
        result.sample(301)


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_covers_better_than_chance(seed):
    x, rng = blobs(1200, d=2, k=3, seed=seed)[0], np.random.default_rng(seed)
    ours = cdist(x, x[torchdp.stclu(x).sample(60)]).min(1).mean()
    by_chance = [cdist(x, rng.permutation(x)[:60]).min(1).mean() for _ in range(20)]
    assert ours < 0.95 * np.mean(by_chance)
