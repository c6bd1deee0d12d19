import numpy as np
import pytest
import torch

from tests.reference import graph as reference
from tests.samples import host
from torchdp.graph.votes import keep_clusters, vote


@pytest.mark.parametrize("rounds", [1, 3])
def test_each_round_moves_a_row_to_its_largest_gain(ring, labellings, work, rounds):
    """The two budgets and devices take the running, the dense and the sparse table between them."""
    (edges, table), expected = ring, labellings
    for _ in range(rounds):
        before, expected = expected, np.array([reference.vote(table, each) for each in expected])
    assert (expected != before).sum() > 20
    found = vote(edges, edges.degrees(200, work), work.upload(labellings), 40, rounds, 0, work)
    np.testing.assert_array_equal(host(found), expected)


def test_the_rounds_end_when_few_rows_move(ring, labellings, work):
    start = ring[0], ring[0].degrees(200, work), work.upload(labellings), 40
    assert torch.equal(vote(*start, 5, 1, work), vote(*start, 1, 0, work))


def test_no_cluster_is_emptied(device):
    old, new = torch.tensor([[[0, 0, 1, 1, 2]], [[0, 1, 0, 0, 1]]], device=device)
    assert keep_clusters(old, new, 3).tolist() == [[0, 1, 1, 1, 2]]
