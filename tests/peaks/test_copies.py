"""Leaders of near-copies, against a walk along each row's links."""

import numpy as np
import pytest
import torch

from tests.samples import host
from torchdp.peaks.copies import leaders_within


@pytest.mark.parametrize("seed", range(5))
def test_leaders_are_the_ends_of_short_links(device, seed):
    rng = np.random.default_rng(seed)
    delta, parent = rng.random(200, np.float32), np.r_[-1, rng.integers(np.arange(1, 200))]

    def walk(row):
        return walk(parent[row]) if delta[row] < 0.7 and parent[row] >= 0 else row

    found = leaders_within(*(torch.from_numpy(each).to(device) for each in (delta, parent)), 0.7)
    assert host(found).tolist() == [walk(row) for row in range(200)]
