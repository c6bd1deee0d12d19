import numpy as np
import torch

from tests.reference.graph import jaccard
from tests.reference.neighbors import knn
from tests.samples import blobs, host
from torchdp.graph.knn_graph import ONE, placed_graph
from torchdp.graph.neighborhoods import list_lengths, local_dimension
from torchdp.graph.placement import Placement


def weights_of(x, k, work):
    distances, indices = map(work.upload, knn(x, k))
    graph = placed_graph(Placement(len(x)), indices, list_lengths(distances, 1.5, 11, work), work)
    return host(graph.weights) / ONE


def test_weights_are_jaccard_overlaps(work):
    x = blobs(200, 5, 1)[0]
    np.testing.assert_allclose(weights_of(x, 9, work), jaccard(knn(x, 9)[1]), atol=0.5 / ONE)


def test_a_small_far_group_has_no_edges_to_strangers(work):
    x = blobs(200, 5, 1)[0]
    x[:6] += 50
    weights = weights_of(x, 12, work)
    assert (weights[:6, :5] > 0).all() and not weights[:6, 5:].any()


def test_local_dimension_of_a_plane_in_many_columns():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 2)) @ rng.normal(size=(2, 30))
    assert 1.7 < local_dimension(torch.from_numpy(knn(x, 20)[0])) < 2.2
