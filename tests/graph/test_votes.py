import numpy as np
import pytest
import torch

from tests.reference import graph as reference
from tests.samples import host
from torchdp.graph.edges import Edges
from torchdp.graph.sets import Sets
from torchdp.graph.votes import keep_clusters, vote


@pytest.mark.parametrize("rounds", [1, 3])
def test_each_round_moves_a_row_to_its_largest_gain(ring, labellings, one, work, rounds):
    """The two budgets and devices take the running, the dense and the sparse table between them."""
    (edges, table), expected = ring, labellings
    for _ in range(rounds):
        before, expected = expected, np.array([reference.vote(table, each) for each in expected])
    assert (expected != before).sum() > 20
    found = vote(edges, edges.degrees(200, work), work.upload(labellings), 40, rounds, one, work)
    np.testing.assert_array_equal(host(found), expected)


def test_the_sets_of_a_batch_vote_as_each_would_alone(ring, labellings, one, work):
    edges, starts = ring[0], (labellings, labellings[::-1] // 3)
    alone = [
        vote(edges, edges.degrees(200, work), work.upload(each), 40, 2, one, work)
        for each in starts
    ]
    second = edges.starts + 200, edges.ends + 200, edges.weights
    both, sets = Edges(*map(torch.cat, zip(edges, second))), Sets(np.array([200, 200]), work.device)
    found = vote(both, both.degrees(400, work), work.upload(np.hstack(starts)), 40, 2, sets, work)
    assert torch.equal(found, torch.cat(alone, 1))


def test_no_cluster_is_emptied(device):
    old, new = torch.tensor([[[0, 0, 1, 1, 2]], [[0, 1, 0, 0, 1]]], device=device)
    assert keep_clusters(old, new, 3, Sets.one(5, device)).tolist() == [[0, 1, 1, 1, 2]]
