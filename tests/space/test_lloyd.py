import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.space import assign, lloyd
from torchdp.space.vectors import Vectors


def space_of(x, device, limit=None):
    rows = torch.from_numpy(x).to(device)
    return Vectors.of(rows, Workspace(rows, memory_limit=limit))


@pytest.mark.parametrize("limit", [None, 200_000])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_nearest_centers_even_in_tight_groups_far_apart(device, limit, offset):
    x, y = blobs(500, 12, 2)
    x[y == 1] += offset
    space = space_of(x, device, limit)
    points = space.centered(slice(0, 500))
    found = assign.nearest_centers(space, points[:150].clone())
    np.testing.assert_array_equal(host(found), cdist(host(points), host(points)[:150]).argmin(1))


def test_the_first_of_equally_near_centers_wins(device):
    x = np.random.default_rng(0).integers(0, 3, (400, 5)).astype(np.float32)
    space = space_of(x, device, 100_000)
    found = assign.nearest_centers(space, space.centered(slice(0, 120)).clone())
    np.testing.assert_array_equal(host(found), cdist(x, x[:120]).argmin(1))


def test_means_and_sizes(device):
    x, y = blobs(500, 6, 4)
    space = space_of(x, device, 100_000)
    means, sizes = lloyd.cluster_means(space, torch.from_numpy(y).to(device), 5)
    assert host(sizes).tolist() == [125, 125, 125, 125, 0] and not host(means)[4].any()
    restored = host(space.frame.restore(means, torch.from_numpy(x)))[:4]
    np.testing.assert_allclose(restored, [x[y == j].mean(0) for j in range(4)], atol=1e-4)


@pytest.mark.parametrize("group", [1, 4, 20])
def test_top_two_by_margins(group):
    scores = torch.rand(20, 50, generator=torch.Generator().manual_seed(0))
    indices, least, second = assign._top_two(scores.clone(), group)
    assert torch.equal(indices, scores.argmin(0))
    assert torch.equal(torch.stack([least, second]), scores.sort(0).values[:2])


def test_settled_rows_are_not_compared_again(measure, monkeypatch):
    x, _ = blobs(2000, 2, 30, spread=3)
    space = space_of(x, "sim")
    start = space.centered(slice(0, 30)).clone()
    with measure() as few_rows:
        plain = lloyd.lloyd(space, start)
    monkeypatch.setattr(lloyd, "_MIN_SKIPPING", 0)
    with measure() as once:
        assign.nearest_centers(space, start)
    with measure() as cost:
        run = lloyd.lloyd(space, start)
    assert run.converged and run.n_iter > 8
    assert cost.device_flops < 0.8 * run.n_iter * once.device_flops
    assert torch.equal(run.labels, assign.nearest_centers(space, run.centers))
    assert torch.equal(run.centers, plain.centers) and run.n_iter == plain.n_iter
    assert few_rows.ops <= 55 * run.n_iter < cost.ops
