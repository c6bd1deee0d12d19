"""The float16 product, and the assignment to centers that stands on it."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.samples import AWKWARD, awkward, blobs, host
from tests.space.test_lloyd import space_of
from torchdp.core import products
from torchdp.space import assign, half


def truncated_product(a, b):
    """Add the terms one by one, each time dropping what float32 cannot hold, as tensor cores do."""
    total = np.zeros((len(a), len(b)))
    for left, right in zip(np.float64(a).T, np.float64(b).T):
        total += left[:, None] * right
        total = (total.view(np.int64) & -(1 << 29)).view(np.float64)
    return total


@pytest.mark.parametrize("d", [32, 4096])
@pytest.mark.parametrize("kind", AWKWARD)
def test_scores_are_lower_bounds_under_truncating_sums(kind, d):
    space, rows = space_of(awkward(kind, 120, d), "cpu"), slice(0, 120)
    scores = truncated_product(space.half_queries(rows), space.half_columns(rows))
    bounds = half.lower_bound(torch.from_numpy(scores).half().float(), d, space.frame.half_scale)
    points = host(space.centered(rows)).astype(np.float64)
    distances = cdist(points, points)
    assert (host(bounds) <= distances).all()
    if kind == "plain":
        assert (host(bounds) >= 0.98 * distances).all()


@pytest.mark.parametrize("d", [384, 4096])
def test_the_bound_under_tf32_holds_for_truncating_sums(d):
    x = np.float16(np.random.default_rng(0).normal(size=(16, d)))
    errors = 2 * np.abs(truncated_product(x, x) - np.float64(x) @ np.float64(x).T)
    norms = np.square(np.float64(x)).sum(1)
    share = (errors / (norms[:, None] + norms)).max()
    assert products.error_bound(d, 10) / 8 < share < products.error_bound(d, 10)


@pytest.mark.parametrize("limit", [None, 2**26])
@pytest.mark.parametrize("kind", AWKWARD)
def test_nearest_centers_are_exact(accelerator, kind, limit):
    space = space_of(awkward(kind, 10_000), accelerator, limit)
    points = space.centered(slice(0, 10_000))
    centers = points[:250].clone()
    assert assign.takes_half(space, 250)
    table = cdist(*(host(each).astype(np.float64) for each in (points, centers)))
    labels = host(assign.nearest_centers(space, centers))
    np.testing.assert_allclose(table[np.arange(10_000), labels], table.min(1), rtol=1e-6)
    if kind in ("lattice", "some copies"):  # the first of equally near centers wins
        np.testing.assert_array_equal(labels, table.argmin(1))


def test_kmeans_agrees_with_the_cpu(accelerator):
    x = blobs(10_000, 32, 40, spread=3)[0]
    init = np.concatenate([x[:249], x[:1]])  # the copy starts as an empty cluster
    here, there = (
        torchdp.kmeans(x, 250, init=init, max_iter=4, device=each) for each in ("cpu", accelerator)
    )
    assert (here.labels == there.labels).mean() > 0.999 and there.sizes.min() > 0


def test_a_kmeans_step_takes_few_operations_and_two_syncs(measure):
    x = torch.from_numpy(blobs(10_000, 64, 40, spread=3)[0]).to("sim")
    costs = []
    for steps in (1, 3):
        with measure() as cost:
            assert torchdp.kmeans(x, 256, init=x[:256], max_iter=steps).n_iter == steps
        costs.append(np.array([cost.ops, cost.syncs + cost.uploads]))
    assert ((costs[1] - costs[0]) / 2 <= [50, 2]).all()
    assert cost.half_flops >= 0.9 * cost.device_flops


def test_small_shapes_and_16_bit_sums_stay_in_float32(accelerator):
    space = space_of(awkward("plain", 3000), accelerator)
    assert space.in_half() is not None
    assert space.select(torch.arange(50, device=accelerator)).in_half() is None
    assert space_of(awkward("plain", 3000), "cpu").in_half() is None
    if hasattr(torch.backends.cuda.matmul, "allow_fp16_accumulation"):
        torch.backends.cuda.matmul.allow_fp16_accumulation = True
        try:
            assert space.in_half() is None
        finally:
            torch.backends.cuda.matmul.allow_fp16_accumulation = False
