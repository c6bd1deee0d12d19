"""Each stage of the core against its plain float64 version, for one set and for a batch.

The paper's outward test is held to its own in `test_outward`.
"""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchdp
from bench.hard_sets import wider_class
from tests.methods.stclu.batch.samples import padded
from tests.reference import graph as reference
from tests.reference import score
from tests.reference.neighbors import knn
from tests.reference.stclu import decision_graph
from tests.samples import blobs, host, same_partition
from torchdp.core.workspace import Workspace
from torchdp.graph.edges import Edges
from torchdp.graph.knn_graph import ONE
from torchdp.graph.sets import Sets
from torchdp.methods.stclu.batch.distances import measure
from torchdp.methods.stclu.batch.source import DenseSource
from torchdp.methods.stclu.config import DEFAULT, Config
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.highdim.linkage import average_linkage, linkage
from torchdp.methods.stclu.level_scores import LevelScorer
from torchdp.methods.stclu.refine import refine_by_means, refine_by_votes, refine_by_weights
from torchdp.methods.stclu.rows import Rows
from torchdp.methods.stclu.scoring import scores_of
from torchdp.methods.stclu.source import SpaceSource
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks.decision import find_peaks
from torchdp.space.duplicates import group_equal_rows
from torchdp.space.vectors import Vectors

#: Four classes that overlap, and a tight group whose lists end early.
X = np.r_[blobs(155, 8, 4, spread=6)[0], blobs(5, 8, 1, seed=1)[0] + 30]
#: Its lists are shorter, so in a batch they end in loops.
SMALLER = blobs(90, 8, 3, spread=6, seed=2)[0]
#: No row gets a second search, so that the lists are the nearest rows.
PLAIN = Config(stranded_spacing=np.inf)


class Dense(NamedTuple):
    """One set of some `Rows`, on the host and numbered from 0."""

    span: slice
    x: np.ndarray
    indices: np.ndarray
    weights: np.ndarray

    def table(self, voters=None):
        """The edges' weights, or 1 for each edge to the nearest `voters`."""
        if voters is None:
            return reference.adjacency(self.indices, self.weights)
        return reference.adjacency(self.indices[:, :voters], self.weights[:, :voters] > 0)

    def counted(self):
        return self.table(self.indices.shape[1])


@functools.cache
def build(form, device):
    sets = [SMALLER, X] if form == "batch" else [X]
    batch, mask = (torch.from_numpy(each).to(device) for each in padded(sets))
    work = Workspace(batch, memory_limit=2**18 if form == "many tiles" else None)
    if form == "batch":
        tile = measure(batch.where(mask[:, :, None], batch[:, :1]), mask, False, work)
        source = DenseSource(*tile[:2], Sets(host(mask.sum(1)), device), work)
    else:
        source = SpaceSource(Vectors.of(batch[0], work), work)
    rows = Rows.of(source, torch.ones(source.sets.n, device=device), PLAIN)
    indices, weights = host(rows.graph.lines.indices), host(rows.graph.lines.weights) / ONE
    return rows, [
        Dense(span, np.float64(x), indices[span, :k] - span.start, weights[span, :k])
        for x, span, k in zip(sets, rows.sets.spans(), rows.lists.counts)
    ]


@pytest.fixture(params=["one tile", "many tiles", "batch"])
def built(request, device):
    return build(request.param, device)


def basins_of(rows):
    return Basins.of(rows.graph.ascent_parents(rows.peaks.ranks, PLAIN.ascent_neighbors), rows.sets)


def merges_of(rows, config):
    return linkage(basins_of(rows), rows.graph, rows.peaks, rows.vectors, config)


def labels_at(rows, merges, counts):
    """Return the labels (L, n) of each set's levels of `counts` (L,) clusters."""
    basins = basins_of(rows)
    counts = np.minimum(np.array(counts)[:, None], basins.sets.sizes)
    return levels(merges, basins.sets, counts)[:, basins.of_row]


def all_levels(rows, merges):
    return host(labels_at(rows, merges, range(1, basins_of(rows).sets.width + 1)))


def labellings(rows):
    """Two levels with a fifth of the rows scattered, and 20 clusters of which one is a lone row."""
    rng, n = np.random.default_rng(0), rows.sets.n
    found = host(labels_at(rows, merges_of(rows, PLAIN)[0][0], [3, 6, 19]))
    found = np.where(rng.random((3, n)) < 0.2, rng.integers([[3], [6], [19]], size=(3, n)), found)
    found[2, rows.sets.starts] = 19
    return found


def test_density_delta_and_parents(built):
    rows, sets = built
    for each in sets:
        density, delta, parent = decision_graph(each.x, each.indices.shape[1])
        found = host(rows.peaks.density)[each.span], host(rows.peaks.delta)[each.span]
        unit = found[1].sum() / delta.sum()  # a source has its own
        np.testing.assert_allclose([found[0] * unit, found[1] / unit], [density, delta], rtol=1e-4)
        expected = np.where(parent < 0, -1, parent + each.span.start)
        np.testing.assert_array_equal(host(rows.peaks.parent)[each.span], expected)


def test_edge_weights(built):
    for each in built[1]:
        k = int(np.ceil(PLAIN.neighbors_per_root * len(each.x) ** 0.5))
        distances, indices = knn(each.x, k)
        lengths = reference.list_lengths(distances, PLAIN.list_jump, PLAIN.list_surprise)
        expected = reference.jaccard(indices) * (np.arange(k) < lengths[:, None])
        np.testing.assert_array_equal(each.indices, indices)
        np.testing.assert_allclose(each.weights, expected, atol=0.5 / ONE)
    assert lengths[-5:].tolist() == [4] * 5


def test_ascent(built):
    (rows, sets), refused = built, 0
    for each, count in itertools.product(sets, [2, 6]):
        found = host(rows.graph.ascent_parents(rows.peaks.ranks, count))[each.span]
        ranks = host(rows.peaks.ranks)[each.span]
        expected = reference.ascent_parents(each.indices, each.weights, ranks, count)
        np.testing.assert_array_equal(found - each.span.start, expected)
        denser = (ranks[each.indices] < ranks[:, None]) & (each.weights > 0)
        refused += (denser[:, :count].any(1) & (expected == np.arange(len(ranks)))).sum()
    assert refused, "no edge was too light to follow"


def centroid_cost(each, edge_power):
    return reference.centroid_cost(
        each.x, each.table(), PLAIN.size_power, edge_power, PLAIN.edge_floor
    )


@pytest.mark.parametrize("order", range(len(PLAIN.edge_powers)))
def test_the_cheapest_pair_merges_first(built, order):
    rows, sets = built
    found = all_levels(rows, merges_of(rows, PLAIN)[0][order])
    for each in sets:
        own, cost = found[:, each.span], centroid_cost(each, PLAIN.edge_powers[order])
        expected = reference.agglomerate(own[-1], cost)
        assert len(expected) >= 8
        assert all(same_partition(own[k - 1], labels) for k, labels in expected.items())


def test_many_groups_merge_in_rounds_of_mutual_pairs(built):
    rows, sets = built
    found = all_levels(rows, merges_of(rows, replace(PLAIN, greedy_groups=2))[0][0])
    for each in sets:
        own, cost = found[:, each.span], centroid_cost(each, PLAIN.edge_powers[0])
        clusters = {frozenset(np.flatnonzero(level == c)) for level in own for c in set(level)}
        assert reference.mutual_rounds(own[-1], cost) <= clusters


@pytest.mark.parametrize("form", ["one tile", "many tiles"])
def test_still_more_merge_by_their_edges(form, device):
    rows, (each,) = build(form, device)
    merges = merges_of(rows, replace(PLAIN, dense_groups=5, sparse_round_share=0))[0][0]
    found = all_levels(rows, merges)
    expected = reference.agglomerate(found[-1], reference.average_cost(each.table()))
    assert all(same_partition(found[k - 1], expected[k]) for k in range(5, len(found)))


def test_full_rounds_give_a_level_for_every_number(built):
    rows, _ = built
    for merges in merges_of(rows, replace(PLAIN, dense_groups=12, greedy_groups=3))[0]:
        found = all_levels(rows, merges)
        assert [len(set(level[-len(X) :])) for level in found] == list(range(1, len(found) + 1))


def test_equal_links_along_a_ring_merge_without_a_cycle(device):
    own = torch.arange(64, device=device)
    edges = Edges(own, ((own + 1) % 64)[:, None], torch.ones_like(own)[:, None])
    merges = average_linkage(edges, own * 0 + 2, 1, DEFAULT, Workspace(own))
    assert not levels(merges, Sets.one(64, device), np.array([[1]])).any()


def test_the_score_and_its_parts(built):
    rows, sets = built
    labels = labellings(rows)
    found = scores_of(rows.work.upload(labels), 20, rows.graph, rows.vectors, PLAIN)
    found = np.stack([found.margin, found.cut, found.by_chance, found.entropy, found.total(PLAIN)])
    for at, each in enumerate(sets):
        table = each.counted()
        expected = [
            [
                score.mean_margin(each.x, own, PLAIN),
                *score.mixing(table, own),
                score.entropy(table, own, each.x.shape[1], PLAIN),
                score.score(each.x, table, own, PLAIN),
            ]
            for own in labels[:, each.span]
        ]
        assert np.min(expected) > 0.01
        np.testing.assert_allclose(found[:, :, at].T, expected, rtol=2e-4)


@pytest.mark.parametrize("dense_groups", [8, 1000])
def test_levels_have_the_score_of_their_labels(built, dense_groups):
    """Finer levels than `dense_groups` take their means from the rows, and others pool them."""
    (rows, sets), counts = built, np.array([2, 5, 9, 12])
    merges, config = merges_of(rows, PLAIN)[0], replace(PLAIN, dense_groups=dense_groups)
    scorer = LevelScorer(merges[:1], basins_of(rows), rows.graph, rows.vectors, config)
    found, labels = scorer.score(counts[:, None]).scores, host(labels_at(rows, merges[0], counts))
    for at, each in enumerate(sets):
        expected = [score.score(each.x, each.counted(), own, PLAIN) for own in labels[:, each.span]]
        np.testing.assert_allclose(found[:, at], expected, rtol=2e-4)


def refined(built, refine, round_, rounds):
    """Hold `refine` to so many `rounds` of the reference, of which the last still moves rows."""
    (rows, sets), labels = built, labellings(built[0])
    found = host(refine(rows.work.upload(labels)))
    for each in sets:
        expected = labels[:, each.span]
        for _ in range(rounds):
            before, expected = expected, np.array([round_(each, own) for own in expected])
        assert (before != expected).any()
        np.testing.assert_array_equal(found[:, each.span], expected)


def test_k_means_moves_rows_to_their_neighbors_clusters_only(built):
    rows, refused = built[0], []

    def round_(each, labels):
        moved, nearest = reference.k_means_round(each.x, labels, each.indices, each.weights)
        refused.append((moved != nearest).sum())
        return moved

    def refine(labels):
        return refine_by_means(labels, 20, rows.graph, rows.vectors, PLAIN)

    refined(built, refine, round_, PLAIN.mean_rounds)
    assert sum(refused) > 5


@pytest.mark.parametrize(("usual", "keep"), [(3, False), (30, False), (30, True)])
def test_votes_of_the_nearest_rows(built, usual, keep):
    """With 30 clusters, fewer neighbors vote than a list has."""
    graph = built[0].graph

    def refine(labels):
        return refine_by_votes(labels, 20, np.full(graph.sets.count, usual), graph, PLAIN, keep)

    def round_(each, labels):
        return reference.vote(each.table(len(each.x) // usual), labels, keep)

    refined(built, refine, round_, PLAIN.vote_rounds)


def test_votes_by_weight(built):
    refined(
        built,
        lambda labels: refine_by_weights(labels, 20, built[0].graph, PLAIN),
        lambda each, labels: reference.vote(each.table(), labels),
        PLAIN.weighted_vote_rounds,
    )


def test_memberships_and_strengths(device):
    result = torchdp.stclu(torch.from_numpy(X[:-5]).to(device)).cut(6)
    graph, own = result._state.graph, np.arange(len(X) - 5)
    table = reference.adjacency(host(graph.indices), host(graph.weights))
    labels, soft = host(result.labels), result.memberships(6)
    expected = table @ np.eye(6)[labels] / table.sum(1, keepdims=True)
    found = np.zeros((len(own), 7))
    np.put_along_axis(found, host(soft.clusters), host(soft.weights), 1)
    np.testing.assert_allclose(host(result.strengths), expected[own, labels], atol=1e-6)
    expected[own, labels] = expected.max(1)
    np.testing.assert_allclose(found[:, :6], expected / expected.sum(1, keepdims=True), atol=1e-6)


def test_a_row_of_weight_w_counts_as_w_rows_in_the_density(device):
    rows = torch.tensor([[0.0], [1.0], [3.0], [7.0]], device=device)
    space = Vectors.of(rows, Workspace(rows))
    groups = group_equal_rows(space)._replace(weights=rows.new_tensor([1, 0.5, 2.5, 1]))
    peaks = find_peaks(space, exact_neighbors(space, 3), groups, 2, True, space.work)
    sums = [0.5 * 1 + 1.5 * 3, 1 * 1 + 1.5 * 2, 0.5 * 2, 2 * 4]
    np.testing.assert_allclose(host(peaks.density), 2 / np.array(sums), rtol=1e-6)


def test_the_nearest_rows_outlast_the_lists_that_take_their_place(device):
    x = torch.from_numpy(wider_class(np.random.default_rng(0), scale=0.25, d=128)[0]).float()
    work = Workspace(x, device=device)
    source = SpaceSource(Vectors.of(x, work), work)
    rows = Rows.of(source, torch.ones(len(x), device=device), DEFAULT)
    before = rows.nearest
    assert not torch.equal(rows.lists.indices, before.indices)
    assert rows.graph.lines.indices is rows.held.indices  # one table serves both
    assert torch.equal(rows.nearest.indices, before.indices)
    assert torch.equal(rows.nearest.distances, before.distances)
