"""Exemplars cover the parts of a cluster."""

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import host
from torchdp.methods.stclu.sample import part_sizes


@pytest.mark.parametrize("d", [2, 32])
def test_a_merge_of_three_topics_shows(device, d):
    y = np.repeat([0, 1, 2], [300, 200, 100])
    x = np.random.default_rng(0).normal(size=(600, d)) * np.array([0.5, 1, 1.5])[y, None]
    x[:, 0] += 20 * y
    result = torchdp.stclu(torch.from_numpy(np.float32(x)).to(device), n_clusters=1)
    assert sorted(y[host(result.exemplars(3))[0]]) == [0, 1, 2]


def test_a_small_tight_clump_does_not_displace_a_large_part():
    y = np.repeat([0, 1, 2], [300, 250, 12])
    x = np.random.default_rng(0).normal(size=(562, 16)) * np.array([1, 1, 0.5])[y, None]
    x[:, 0] += np.array([0, 12, -30])[y]
    assert sorted(y[torchdp.stclu(x, n_clusters=1).exemplars(2)[0]]) == [0, 1]


def test_part_sizes_match_cuts_of_the_tree(device):
    rng = np.random.default_rng(0)
    parent = np.r_[-1, rng.integers(np.arange(1, 200))]
    labels, gamma = np.int64(rng.random(200) < 0.1), np.float32(rng.random(200))
    is_root = (parent < 0) | (labels[parent] != labels)
    expected = np.zeros(200, np.int64)
    for row in range(200):
        highest = -1.0  # the row counts for each ancestor that tops all gammas on the way to it
        while not is_root[row]:
            expected[row] += gamma[row] > highest
            highest, row = max(highest, gamma[row]), parent[row]
        expected[row] += 1
    found = part_sizes(*(torch.from_numpy(each).to(device) for each in (labels, parent, gamma)))
    np.testing.assert_array_equal(host(found), expected)
