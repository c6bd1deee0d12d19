"""The kernels behind the graph and the merges, against the tensor paths of the same functions."""

import numpy as np
import pytest
import torch

import torchdp
from bench import gpu
from bench.synthetic import embeddings
from tests.samples import host
from torchdp.core.workspace import Workspace
from torchdp.graph.components import roots
from torchdp.graph.edges import Edges
from torchdp.graph.knn_graph import placed_graph
from torchdp.graph.placement import Placement
from torchdp.graph.sets import Sets
from torchdp.graph.votes import vote
from torchdp.kernels import dispatch
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.highdim.centroid import centroid_linkage

NAMES = "roots", "overlaps", "ballot", "mutual", "greedy"


@pytest.fixture
def both_ways(launches, accelerator):
    """Return what a function gives with the kernels and without. It must launch those named."""

    def run(function, *kernels):
        fused = host(function(Workspace(torch.empty(0, device=accelerator))))
        assert set(launches) == set(kernels) and not dispatch._failed
        dispatch._failed.update((name, accelerator) for name in NAMES)
        launches.clear()
        plain = host(function(Workspace(torch.empty(0, device=accelerator))))
        assert not launches
        return fused, plain

    return run


def test_roots(both_ways):
    rng, own = np.random.default_rng(0), np.arange(150)
    forest = np.where(rng.random(150) < 0.05, own, rng.integers(own + 1))
    links = np.stack([np.minimum(own + 1, 149), forest])
    fused, plain = both_ways(lambda work: roots(work.upload(links)), "_follow")
    np.testing.assert_array_equal(fused, plain)
    assert (fused[0] == 149).all()


def test_few_links_take_the_kernel_once_it_is_built(launches, accelerator, monkeypatch):
    monkeypatch.setattr(dispatch, "MIN_ROWS", 50)
    links = torch.arange(50, device=accelerator) // 2
    assert not roots(links[:9]).any() and not launches
    roots(links)
    launches.clear()
    assert not roots(links[:9]).any() and launches == ["_follow"]


@pytest.mark.parametrize(("k", "with_loops"), [(1, False), (9, True), (32, False)])
def test_overlaps(both_ways, k, with_loops):
    rng, n = np.random.default_rng(0), 45
    neighbors, lengths = torchdp.knn(rng.random((n, 3)), k).indices, rng.integers(k + 1, size=n)
    if with_loops:
        neighbors[:, -2:] = np.arange(n)[:, None]

    def weights(work):
        loops = work.upload(np.array([2])).expand(n) if with_loops else None
        lists = work.upload(neighbors), work.upload(lengths)
        return placed_graph(Placement(n), *lists, work, loops).weights

    fused, plain = both_ways(weights, "_jaccard")
    np.testing.assert_array_equal(fused, plain)
    assert len(np.unique(fused)) > min(k, 4)


@pytest.mark.parametrize(("sizes", "dtype"), [([130], np.int16), ([90, 1, 39], bool)])
def test_votes(both_ways, sizes, dtype):
    rng, n, k = np.random.default_rng(0), 130, 37
    labels = np.stack([rng.integers(k, size=n), rng.integers(5, size=n)])
    firsts, counts = (np.repeat(each, sizes)[:, None] for each in (np.cumsum(sizes) - sizes, sizes))
    ends = (firsts + rng.integers(counts, size=(n, 6))).astype(np.int32)
    weights = (rng.integers(2**14, size=ends.shape) * (rng.random(ends.shape) < 0.8)).astype(dtype)

    def voted(work):
        edges = Edges(*map(work.upload, (np.arange(n), ends, weights)))
        sets = Sets(np.array(sizes), work.device)
        return vote(edges, edges.degrees(n, work), work.upload(labels), k, 2, sets, work, False)

    fused, plain = both_ways(voted, "_tally", "_choose")
    np.testing.assert_array_equal(fused, plain)
    assert (fused != labels).sum(1).min() > 10


@pytest.mark.parametrize(
    ("counts", "kernels"),
    [
        ([7], ["_merge_cheapest"]),
        ([20], ["_cheapest", "_merge_pairs", "_merge_cheapest"]),
        ([5, 14, 1], ["_cheapest", "_merge_pairs", "_merge_cheapest"]),
    ],
)
def test_merges(both_ways, counts, kernels):
    rng, counts, size = np.random.default_rng(0), np.array(counts), max(counts)
    real = np.arange(size) < counts[:, None]
    sums = np.float32(rng.normal(size=(len(counts), size, 6))) * real[:, :, None]
    edges = rng.integers(9, size=(len(counts), size, size)) * (real[:, :, None] & real[:, None])
    edges = edges + edges.swapaxes(1, 2)
    tables = sums @ sums.swapaxes(1, 2), edges, rng.integers(1, 99, real.shape) * real, edges.sum(2)
    config = Config(dense_groups=20, greedy_groups=7)
    fused, plain = both_ways(
        lambda work: centroid_linkage(*map(work.upload, tables), counts, config), *kernels
    )
    np.testing.assert_array_equal(fused, plain)
    assert fused.shape == (2, counts.sum() - len(counts), 2) and (fused[0] != fused[1]).any()


def test_a_whole_fit_with_the_merges_on_the_device(launches, accelerator):
    dispatch._failed.update((name, accelerator) for name in ("rerank", "assign", "settle"))
    x = embeddings(150, 24, 4)[0]
    config = Config(dense_groups=12, greedy_groups=6, candidates=2)
    found, expected = with_config(x, config, device=accelerator), with_config(x, config)
    assert {"_follow", "_jaccard", "_choose", "_merge_pairs", "_merge_cheapest"} <= set(launches)
    np.testing.assert_array_equal(found.labels, expected.labels)
    assert torch.equal(*(each._state.model.hierarchy.merges for each in (found, expected)))


def test_the_report_finds_a_kernel_that_changes_the_labels(launches, accelerator, monkeypatch):
    def mirrored(name, device, *args):
        return args[3].flip(1) if name == "ballot" else None

    monkeypatch.setattr(dispatch, "fused", mirrored)
    monkeypatch.setattr(gpu, "_GRAPH_KERNELS", ("ballot",))
    monkeypatch.setattr(gpu, "milliseconds", lambda call, repeats: "")
    monkeypatch.setattr(gpu, "counts_of", lambda x: ())
    x, faults = torch.from_numpy(embeddings(150, 24, 4)[0]).to(accelerator), []
    assert len(list(gpu.graph_kernels(x, 1, faults))) == 3
    assert len(faults) == 2 and "without ('ballot',)" in faults[0]
