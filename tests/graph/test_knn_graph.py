import numpy as np
import torch

from tests.reference import neighbors as reference
from tests.samples import blobs
from torchdp.core.workspace import Workspace
from torchdp.graph.knn_graph import local_dimension, shared_neighbor_graph


def graph_of(x, k, device="cpu"):
    distances, indices = reference.knn(x, k)
    lists = torch.from_numpy(indices).to(device)
    return shared_neighbor_graph(lists, distances, Workspace(lists, memory_limit=2**17))


def test_weights_are_jaccard_overlaps(device):
    graph = graph_of(blobs(200, 5, 1)[0], 9, device)
    sets = [{row, *near} for row, near in enumerate(graph.indices.tolist())]
    expected = [
        [len(sets[i] & sets[j]) / len(sets[i] | sets[j]) for j in near]
        for i, near in enumerate(graph.indices)
    ]
    np.testing.assert_allclose(graph.weights, expected, rtol=1e-6)


def test_sums_over_groups():
    graph, labels = graph_of(blobs(120, 5, 1)[0], 6), np.arange(120) % 4
    ties, members = graph.matrix().toarray(), np.eye(4)[labels]
    to_groups = (ties + ties.T) @ members
    np.testing.assert_allclose(graph.to_groups(labels).toarray(), to_groups, rtol=1e-5)
    np.testing.assert_allclose(graph.between(labels).toarray(), members.T @ to_groups, rtol=1e-5)


def test_a_small_far_group_has_no_ties_to_strangers():
    x = blobs(200, 5, 1)[0]
    x[:6] += 50
    graph = graph_of(x, 12)
    assert (graph.weights[:6, :5] > 0).all() and not graph.weights[:6, 5:].any()


def test_local_dimension_of_a_plane_in_many_columns():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2)) @ rng.normal(size=(2, 30))
    assert 1.7 < local_dimension(reference.knn(x, 20)[0]) < 2.2
