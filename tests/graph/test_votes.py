import numpy as np
import pytest

from torchdp.graph.knn_graph import Graph
from torchdp.methods.stclu.refine import polish_by_ties


@pytest.mark.parametrize("k", [2, 7])
def test_a_round_of_ties_moves_each_row_to_its_largest_gain(k):
    rng, n = np.random.default_rng(k), 200
    indices = (np.arange(n)[:, None] + [1, 2, 5, 11, 30, 77]) % n
    weights = rng.uniform(0.1, 1, indices.shape) * (rng.random(indices.shape) < 0.9)
    graph = Graph(indices=indices.astype(np.int32), weights=weights.astype(np.float32))
    labels = np.where(rng.random(n) < 0.3, rng.integers(k, size=n), np.arange(n) * k // n)

    ties = np.zeros((n, n))
    np.put_along_axis(ties, indices, weights, 1)
    to_clusters = (ties + ties.T) @ np.eye(k)[labels]
    by_chance = np.outer(to_clusters.sum(1), to_clusters.sum(0)) / to_clusters.sum()
    expected = np.where(to_clusters > 0, to_clusters - by_chance, -np.inf).argmax(1)

    assert (expected != labels).sum() > 20
    np.testing.assert_array_equal(polish_by_ties(labels, graph, rounds=1), expected)
