import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from tests.reference import graph as reference
from tests.samples import host
from torchdp.graph.components import components, renumbered, roots
from torchdp.graph.edges import as_table, contract, mixing


def test_degrees_and_crossing_weights(ring, labellings, work):
    edges, table = ring
    np.testing.assert_array_equal(host(edges.degrees(len(table), work)), table.sum(1))
    expected = [(table * (labels[:, None] != labels)).sum(1) for labels in labellings]
    np.testing.assert_array_equal(host(edges.crossing(work.upload(labellings), work)), expected)


def test_contraction(ring, labellings, one, work):
    (edges, table), labels = ring, labellings[2]
    expected = reference.between(table, labels)
    np.testing.assert_array_equal(
        host(as_table(edges, work.upload(labels), 40, one, work)[0]), expected
    )
    starts, ends, weights = map(host, contract(edges, work.upload(labels), 40, work))
    found = np.zeros((40, 40))
    found[starts, ends[:, 0]] = weights[:, 0]
    np.testing.assert_array_equal(found, np.triu(expected, 1))
    assert weights.all() and len(starts) == np.count_nonzero(found)


def test_modularity(ring, labellings, one, work):
    edges, table = ring
    degrees = edges.degrees(len(table), work)
    cut, by_chance = mixing(edges, degrees, work.upload(labellings), 40, one, work)
    expected = [reference.modularity(table, labels) for labels in labellings]
    np.testing.assert_allclose(host(by_chance - cut)[:, 0], expected, atol=1e-6)


def test_components(ring, work):
    rng = np.random.default_rng(0)
    ends = rng.integers(200, size=(200, 1))
    weights = rng.random((200, 1)) < 0.7
    edges = ring[0]._replace(ends=work.upload(ends), weights=work.upload(weights))
    count, expected = connected_components(reference.adjacency(ends, weights))
    assert count > 20
    found = components(contract(edges, edges.starts, 200, work), 200, work)
    np.testing.assert_array_equal(host(found), expected)


def test_roots_of_long_chains_in_a_batch(device):
    own = torch.arange(1000, device=device)
    links = torch.stack([(own - 1).clamp(min=0), torch.where(own % 100 > 0, own - 1, own)])
    assert host(renumbered(roots(links))).tolist() == [[0] * 1000, [i // 100 for i in range(1000)]]


def test_the_longest_chain_of_few_nodes_reaches_its_root(device):
    for n in (1, 2, 3, 4, 5, 6, 9, 10, 65, 66, 130):
        assert not roots((torch.arange(n, device=device) - 1).clamp(min=0)).any(), n
