import numpy as np
import pytest
import torch

import torchdp
from tests.reference import dpc as reference
from tests.samples import blobs, host

BATCH = np.stack([blobs(50, d=12, spread=3, seed=seed)[0] for seed in range(5)])


@pytest.mark.parametrize("memory_limit", [None, 60_000])
def test_equal_to_the_reference(device, memory_limit):
    r = torchdp.dpc_knn(torch.tensor(BATCH, device=device), 7, memory_limit=memory_limit)
    assert r.labels.device == r.center_indices.device == device
    for x, labels, centers in zip(BATCH, host(r.labels), host(r.center_indices)):
        expected = reference.dpc_knn(x, 7, 5)
        assert np.array_equal(labels, expected[0]) and np.array_equal(centers, expected[1])


def test_padding_is_as_if_absent(device):
    mask = np.random.default_rng(0).permuted(np.arange(50) < np.c_[[50, 30, 5, 1, 0]], axis=1)
    batch = torch.tensor(np.where(mask[:, :, None], BATCH, np.nan), device=device)
    r = torchdp.dpc_knn(batch, 4, mask=mask)
    labels, centers = host(r.labels), host(r.center_indices)
    assert np.array_equal(labels >= 0, mask)
    for at in range(3):
        expected = reference.dpc_knn(BATCH[at][mask[at]], 4, 5)
        assert np.array_equal(labels[at][mask[at]], expected[0])
        assert np.array_equal(centers[at], np.flatnonzero(mask[at])[expected[1]])
    assert centers[3:].tolist() == [[mask[3].argmax(), -1, -1, -1], [-1] * 4]


def test_equal_rows_still_give_every_center(device):
    batch = np.stack([np.ones_like(BATCH[0]), BATCH[0][np.arange(50) % 3]])
    r = torchdp.dpc_knn(torch.tensor(batch, device=device), 6)
    assert r.labels.gather(1, r.center_indices).tolist() == [list(range(6))] * 2
    assert sorted(host(r.center_indices)[1, :3] % 3) == [0, 1, 2]


def test_no_host_sync_and_the_budget_holds(accelerator, measure):
    batch, mask = torch.tensor(BATCH, device=accelerator), torch.ones(5, 50, dtype=torch.bool)
    mask = mask.to(accelerator)
    with measure(memory=200_000, tf32=True, shuffle_ties=True) as cost:
        r = torchdp.dpc_knn(batch, 7, mask=mask, memory_limit=200_000)
    assert cost.syncs == cost.uploads == cost.host_flops == 0
    assert np.array_equal(host(r.labels), torchdp.dpc_knn(BATCH, 7).labels)


def test_scale_offset_and_other_sets_do_not_matter():
    expected = torchdp.dpc_knn(BATCH, 7).labels
    for changed in (BATCH * np.float32(1e20), BATCH * np.float32(1e-20), BATCH.astype(float) + 1e6):
        assert np.array_equal(torchdp.dpc_knn(changed, 7).labels, expected)
    spoiled = BATCH.copy()
    spoiled[0, 3] = np.nan
    labels = torchdp.dpc_knn(spoiled, 7).labels
    assert np.array_equal(labels[1:], expected[1:]) and set(labels[0]) == set(range(7))


def test_inside_a_forward_pass():
    tokens = torch.tensor(BATCH, requires_grad=True)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        r = torchdp.dpc_knn(tokens, 7)
    assert np.array_equal(r.labels, torchdp.dpc_knn(BATCH, 7).labels)
    half = tokens.half()
    assert torch.equal(torchdp.dpc_knn(half, 7).labels, torchdp.dpc_knn(half.float(), 7).labels)


def test_the_smallest_batches():
    assert torchdp.dpc_knn(BATCH[:, :1], 1).labels.tolist() == [[0]] * 5
    assert torchdp.dpc_knn(BATCH[:0], 3).center_indices.shape == (0, 3)


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (BATCH[0], {}, "3-D"),
        (BATCH[:, :2], {}, "2 rows"),
        (BATCH, {"mask": np.ones((5, 49), bool)}, "mask"),
        (BATCH, {"mask": np.zeros((5, 50))}, "booleans"),
        (BATCH, {"memory_limit": 1000}, "One set"),
    ],
)
def test_refusals(batch, options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.dpc_knn(batch, 3, **options)
