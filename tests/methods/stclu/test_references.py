"""The steps of the graph route against their plain versions."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torchdp.methods.stclu.context import Context

import torchdp
from tests.reference import graph as reference
from tests.samples import blobs, host, same_partition
from torchdp.core.workspace import Workspace
from torchdp.graph.edges import Edges, contract
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.hierarchy import Basins, levels
from torchdp.methods.stclu.highdim.linkage import average_linkage, linkage
from torchdp.methods.stclu.refine import refine_by_means
from torchdp.methods.stclu.scoring import LevelScores, scores_of
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks.decision import find_peaks
from torchdp.space.duplicates import group_equal_rows
from torchdp.space.vectors import Vectors

X = blobs(160, 8, 4, spread=6)[0]


@pytest.fixture(params=[None, 2**18], ids=["one tile", "many tiles"])
def fitted(request, device):
    rows = torch.from_numpy(X).to(device)
    result, work = torchdp.stclu(rows), Workspace(rows, memory_limit=request.param)
    state = result._state
    context = partial(Context, Vectors.of(rows, work), state.graph, state.peaks, None, work)
    indices, weights = host(state.graph.indices), host(state.graph.weights)
    return SimpleNamespace(
        result=result,
        context=context,
        work=work,
        indices=indices,
        weights=weights,
        table=reference.adjacency(indices, weights),
        hierarchy=state.model.hierarchy,
        basins=Basins.of(state.model.hierarchy.basins(), context(Config())),
    )


def test_basins(fitted):
    ranks = host(fitted.result._state.peaks.ranks)
    expected = reference.ascent_parents(fitted.indices, fitted.weights, ranks, 2)
    np.testing.assert_array_equal(host(fitted.hierarchy.ascent_parent), expected)
    assert 15 < fitted.basins.size == (expected == np.arange(len(X))).sum()


def merged_levels(fitted, config):
    basins, context = fitted.basins, fitted.context(config)
    edges = contract(context.graph.edges(), basins.of_row, basins.size, fitted.work)
    table = levels(linkage(basins, edges, context), range(1, basins.size + 1))
    return dict(enumerate(host(table[:, basins.of_row]), 1))


def test_centroid_linkage_by_pairs(fitted):
    found = merged_levels(fitted, Config())
    cost = reference.centroid_cost(np.float64(X), fitted.table)
    expected = reference.agglomerate(host(fitted.basins.of_row), cost)
    assert all(same_partition(labels, expected[k]) for k, labels in found.items())


def test_centroid_linkage_by_rounds(fitted):
    found = merged_levels(fitted, Config(greedy_groups=2))
    clusters = {frozenset(np.flatnonzero(found[k] == c)) for k in found for c in range(k)}
    cost = reference.centroid_cost(np.float64(X), fitted.table)
    assert reference.mutual_rounds(host(fitted.basins.of_row), cost) <= clusters


def test_average_linkage_by_rounds_of_one(fitted):
    config = Config(dense_groups=5, sparse_round_share=0)
    found, cost = merged_levels(fitted, config), reference.average_cost(fitted.table)
    expected = reference.agglomerate(host(fitted.basins.of_row), cost)
    assert all(same_partition(found[k], expected[k]) for k in range(5, fitted.basins.size))


def test_full_rounds_give_a_level_for_every_number(fitted):
    found = merged_levels(fitted, Config(dense_groups=12, greedy_groups=3))
    assert all(labels.max() + 1 == k for k, labels in found.items())


def test_equal_links_along_a_ring_merge_without_a_cycle(device):
    own = torch.arange(64, device=device)
    edges = Edges(own, ((own + 1) % 64)[:, None], torch.ones_like(own)[:, None])
    merges = average_linkage(edges, own * 0 + 2, 1, Config(), Workspace(own))
    assert not levels(merges, [1]).any()


def test_scores_of_levels_and_of_any_labels(fitted):
    context, counts = fitted.context(Config(dense_groups=8, modularity_neighbors=4)), [2, 5, 9, 14]
    labels = levels(fitted.hierarchy.merges, counts)[:, fitted.basins.of_row]
    table = reference.adjacency(fitted.indices[:, :4], fitted.weights[:, :4] > 0)
    expected = [
        reference.silhouette(np.float64(X), each) * reference.modularity(table, each)
        for each in host(labels)
    ]
    scores = LevelScores(fitted.hierarchy.merges, fitted.basins, context)
    scores.add(counts)
    np.testing.assert_allclose([scores.found[k] for k in counts], expected, rtol=1e-4)
    np.testing.assert_allclose(scores_of(labels, 14, context), expected, rtol=1e-4)


def test_a_round_of_means_moves_rows_to_their_neighbors_clusters_only(fitted):
    labels = np.array([np.arange(len(X)) % 25, host(fitted.basins.of_row) % 3])
    context = fitted.context(Config(mean_rounds=1))
    found = host(refine_by_means(fitted.work.upload(labels), [25, 3], context))
    refused = 0
    for own, moved in zip(labels, found):
        nearest = cdist(X, [X[own == c].mean(0) for c in range(own.max() + 1)]).argmin(1)
        allowed = ((own[fitted.indices] == nearest[:, None]) & (fitted.weights > 0)).any(1)
        wanted = np.where(allowed, nearest, own)
        np.testing.assert_array_equal(
            moved, np.where(np.isin(own, own[wanted == own]), wanted, own)
        )
        refused += (wanted != nearest).sum()
    assert refused > 10 and (found != labels).sum() > 10


def test_memberships_and_strengths(fitted):
    result = fitted.result.cut(6)
    labels, soft = host(result.labels), result.memberships(6)
    expected = fitted.table @ np.eye(6)[labels] / fitted.table.sum(1, keepdims=True)
    found = np.zeros((len(X), 7))
    np.put_along_axis(found, host(soft.clusters), host(soft.weights), 1)
    np.testing.assert_allclose(host(result.strengths), expected[range(len(X)), labels], atol=1e-6)
    expected[range(len(X)), labels] = expected.max(1)
    np.testing.assert_allclose(found[:, :6], expected / expected.sum(1, keepdims=True), atol=1e-6)


def test_a_row_of_weight_w_counts_as_w_rows_in_the_density(device):
    rows = torch.tensor([[0.0], [1.0], [3.0], [7.0]], device=device)
    space = Vectors.of(rows, Workspace(rows))
    groups = group_equal_rows(space)._replace(weights=rows.new_tensor([1, 0.5, 2.5, 1]))
    peaks = find_peaks(space, exact_neighbors(space, 3), groups, 2, True, space.work)
    sums = [0.5 * 1 + 1.5 * 3, 1 * 1 + 1.5 * 2, 0.5 * 2, 2 * 4]
    np.testing.assert_allclose(host(peaks.density), 2 / np.array(sums), rtol=1e-6)
