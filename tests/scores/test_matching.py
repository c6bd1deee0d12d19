import numpy as np
import pytest
import torch

import torchdp


def test_the_total_overlap_beats_the_largest_cell(device):
    new = torch.tensor([0] * 5 + [0] * 4 + [1] * 4, device=device)
    old = [7] * 5 + [30] * 4 + [7] * 4
    ids = torchdp.match(new, old)
    assert ids.device == device and ids.dtype == torch.int64 and ids.tolist() == [30, 7]


def test_noise_and_clusters_without_a_partner():
    assert torchdp.match([0, 0, 1, 3, -1, -1], [2, 2, 2, -1, 5, 5]).tolist() == [2, -1, -1, -1]
    assert torchdp.match([-1, -1], [0, 1]).tolist() == []
    assert torchdp.match([0, 1], [-1, -1]).tolist() == [-1, -1]


def test_fifty_thousand_renumbered_clusters():
    rng = np.random.default_rng(0)
    new, ids = np.arange(250_000) // 5, rng.permutation(50_000)
    old = ids[new]
    old[::5] = rng.integers(0, 50_000, 50_000)
    assert np.array_equal(torchdp.match(new, old), ids)


@pytest.mark.parametrize(("new", "message"), [(["a", "b"], "text"), ([0, 2**40], "from 0")])
def test_bad_ids_are_refused(new, message):
    with pytest.raises(ValueError, match=message):
        torchdp.match(new, [0, 1])


def test_a_small_overlap_is_no_match():
    new, old = [0] * 8 + [1] * 8, [4] * 8 + [5] * 2 + [-1] * 6
    assert torchdp.match(new, old, min_overlap=0.5).tolist() == [4, 5]  # all of the old cluster
    new, old = new + [0] * 6, old + [5] * 6
    assert torchdp.match(new, old).tolist() == [4, 5]
    assert torchdp.match(new, old, min_overlap=0.25).tolist() == [4, 5]
    assert torchdp.match(new, old, min_overlap=0.3).tolist() == [4, -1]
    assert torchdp.match([0, 0, 1, 1], [0, 1, 0, 1], min_overlap=1).tolist() == [-1, -1]
    with pytest.raises(ValueError, match="min_overlap=2"):
        torchdp.match(new, old, min_overlap=2)


def test_align_keeps_noise_and_gives_unused_ids(device):
    new = torch.tensor([5, 5, 2**40, 2**40, 1, 0, -1, -3], device=device)
    aligned = torchdp.scores.align(new, [7, 7, 3, 3, 3, -1, 9, 3])
    assert aligned.device == device and aligned.dtype == torch.int64
    assert aligned.tolist() == [7, 7, 3, 3, 11, 10, -1, -1]


def test_align_without_clusters_on_one_side():
    assert torchdp.scores.align([-1, -1], [0, 1]).tolist() == [-1, -1]
    assert torchdp.scores.align([4, 2], [-2, -2]).tolist() == [1, 0]
    with pytest.raises(ValueError, match="old holds text"):
        torchdp.scores.align([0, 1], ["a", "b"])
    with pytest.raises(ValueError, match="leaves no new ids"):
        torchdp.scores.align([0, 1], [2**63 - 1] * 2)
