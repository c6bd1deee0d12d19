"""Leaders of near-copies, against a walk along each row's links."""

import numpy as np
import pytest
import torch

from tests.samples import host
from torchdp.peaks.copies import leaders_within, near_copy_leaders, usual_delta


@pytest.mark.parametrize("seed", range(5))
def test_leaders_are_the_ends_of_short_links(device, seed):
    rng = np.random.default_rng(seed)
    delta, parent = rng.random(200, np.float32), np.r_[-1, rng.integers(np.arange(1, 200))]

    def walk(row):
        return walk(parent[row]) if delta[row] < 0.7 and parent[row] >= 0 else row

    found = leaders_within(*(torch.from_numpy(each).to(device) for each in (delta, parent)), 0.7)
    assert host(found).tolist() == [walk(row) for row in range(200)]


@pytest.mark.parametrize("copies", [0, 100, 190])
def test_copies_do_not_sway_the_usual_delta(copies):
    delta = torch.cat([torch.linspace(0.9, 1.1, 100), torch.full((copies,), 0.3)])
    assert float(usual_delta(delta)) == pytest.approx(1.02, abs=0.005)


def leaders(short, length, crowd=1.0, largest=50):
    """Of 100 rows, the first `short` after row 0 are `length` from it."""
    delta = torch.ones(100)
    delta[1 : short + 1] = length
    parent, crowds = torch.zeros(100, dtype=torch.int64), torch.full((100,), crowd)
    return len(near_copy_leaders(delta, parent, crowds, 0.05, 0.55, largest).unique())


def test_loose_links_count_unless_they_are_usual_there_or_form_a_large_group():
    assert leaders(10, 0.5) == 90
    assert leaders(10, 0.6) == leaders(10, 0.5, crowd=0.7) == leaders(10, 0.5, largest=5) == 100
    assert leaders(10, 0.01, largest=5) == 90


@pytest.mark.parametrize(("elsewhere", "expected"), [(10, 90), (30, 65)])
def test_many_copies_vouch_for_links_like_theirs_among_dense_rows(elsewhere, expected):
    delta, crowd, parent = torch.ones(100), torch.ones(100), torch.zeros(100, dtype=torch.int64)
    delta[1 : elsewhere + 1] = delta[95:] = 0.5
    parent[95:], crowd[94] = 94, 0.7
    assert len(near_copy_leaders(delta, parent, crowd, 0.05, 0.55, 50).unique()) == expected
