"""The map of a graph: each of its steps, and `layout` on a result."""

import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_digits

import torchdp
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.graph import layout
from torchdp.graph.edges import Edges


def kept_share(points, classes):
    """The share of each row's 10 nearest on the map that have its class."""
    points = host(points)
    return (classes[KDTree(points).query(points, 11)[1][:, 1:]] == classes[:, None]).mean()


def edges_of(ends, weights, device):
    ends, weights = torch.tensor(ends, device=device), torch.tensor(weights, device=device)
    return Edges(torch.arange(len(ends), device=device), ends, weights), Workspace(ends)


def as_matrix(pulls):
    ends, shares = host(pulls.ends), host(pulls.shares)
    matrix = np.zeros((ends.shape[1],) * 2)
    np.add.at(matrix, (np.arange(ends.shape[1]), ends), shares)
    return matrix


@pytest.mark.parametrize("limit", [None, 1])
def test_a_step_follows_the_forces(device, limit, monkeypatch):
    monkeypatch.setattr(layout, "_STRANGERS", 60)  # all nodes, so that nothing is left to chance
    rng = np.random.default_rng(0)
    start, ends = rng.normal(size=(60, 2)), torch.tensor(rng.integers(60, size=(60, 4)))
    pulls = layout.Pulls.of(ends.to(device), torch.tensor(rng.random((60, 4))).float().to(device))
    points = torch.tensor(start.T).float().contiguous().to(device)
    moved = layout.relaxed(points, pulls, 1, rng, Workspace(points, memory_limit=limit))
    squares = cdist(start, start, "sqeuclidean")
    soft = squares + layout._SOFTENING
    factors = layout._REPULSION / 60 / (soft * (1 + soft)) - as_matrix(pulls) / (1 + squares)
    forces = (factors[:, :, None] * (start[:, None] - start)).sum(1)
    np.testing.assert_allclose(host(moved).T, start + layout._FIRST_RATE * forces, atol=1e-5)


def test_a_row_is_drawn_to_the_heaviest_of_those_that_list_it(device):
    edges, work = edges_of([[1], [0], [0], [0], [2]], [[4], [4], [16], [9], [0]], device)
    found = as_matrix(layout.row_pulls(edges, work))
    np.testing.assert_allclose(found[0], [0, 1 / 3, 2 / 3, 0, 0], atol=1e-6)
    assert found[2].tolist() == [1, 0, 0, 0, 0] and not found[4].any()


def test_groups_are_drawn_by_their_summed_edges(device):
    edges, work = edges_of([[2], [3], [1], [0], [4]], [[1], [5], [2], [4], [7]], device)
    labels = torch.tensor([0, 0, 1, 2, 3], device=device)
    expected = [[0, 0.25, 0.75, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]
    assert as_matrix(layout.group_pulls(edges, labels, 4, work)).tolist() == expected


def test_noise_starts_beside_its_neighbors(device):
    levels = torch.tensor([[0, 0, -1, -1, -1], [0, 1, -1, -1, -1]], device=device)
    indices = torch.tensor([[1, 2], [0, 2], [3, 1], [0, 1], [2, 3]], device=device)
    found = layout.without_noise(levels, indices, Workspace(levels))
    assert found.tolist() == [[0, 0, 0, 0, 1], [0, 1, 1, 0, 2]]


def test_the_levels_put_each_theme_in_one_piece():
    """No edge joins the 48 groups, so only the start can bring a theme's eight together."""
    rng, groups = np.random.default_rng(0), np.arange(960) // 20
    indices = torch.tensor(20 * groups[:, None] + rng.integers(20, size=(960, 10)))
    levels = torch.tensor(np.stack([groups % 6, groups]))
    points = layout.graph_layout(indices, torch.ones_like(indices), levels, rng, Workspace(levels))
    assert kept_share(points, groups) > 0.99
    centers = points.view(48, 20, 2).mean(1).numpy()
    assert (cdist(centers, centers).argsort(1)[:, 1] % 6 == np.arange(48) % 6).mean() > 0.6


def test_joined_groups_come_to_lie_side_by_side():
    """In a ring of 30 groups, one edge from each leads to the next."""
    rng, groups = np.random.default_rng(0), np.arange(1500) // 50
    indices = torch.tensor(50 * groups[:, None] + rng.integers(50, size=(1500, 10)))
    indices[::50, 9] = torch.arange(50, 1550, 50) % 1500
    levels = torch.tensor(groups[None])
    points = layout.graph_layout(indices, torch.ones_like(indices), levels, rng, Workspace(levels))
    centers = points.view(30, 50, 2).mean(1).numpy()
    steps = np.linalg.norm(centers - np.roll(centers, 1, 0), axis=1)
    assert np.median(steps) < 0.4 * np.median(pdist(centers))


def test_the_map_of_digits_keeps_classes_and_neighbors():
    x, y = load_digits(return_X_y=True)
    result = torchdp.stclu(x)
    points = result.layout()
    assert isinstance(points, np.ndarray) and points.dtype == np.float32
    assert kept_share(points, y) > 0.96
    ours, true = (torchdp.knn(each, 10).indices for each in (points, x))
    assert (ours[:, :, None] == true[:, None]).any(2).mean() > 0.45
    np.testing.assert_array_equal(result.layout(), points)
    assert not np.allclose(result.layout(random_state=1), points)


def test_the_work_stays_on_the_device_and_within_the_budget(measure):
    x, y = blobs(3000, 16, 5)
    result = torchdp.stclu(torch.from_numpy(x).to("sim"), memory_limit=2**23)
    with measure(float64=False) as cost:
        points = result.layout()
    assert points.device.type == "sim" and kept_share(points, y) == 1
    assert cost.peak_bytes <= 2**23 and cost.bytes_to_host < 10 * len(x)
    assert cost.ops < 8000 and cost.syncs < 150


def test_copies_noise_and_new_rows(device):
    x, y = blobs(200, 8, 4)
    rows = torch.from_numpy(np.r_[x[:150], x[:10], x[:1] + 99]).to(device)
    result = torchdp.stclu(rows, noise=True).update(torch.from_numpy(x[150:]).to(device))
    points = result.layout()
    assert points.device == device and result.labels[160] == -1
    points = host(points)
    assert np.isfinite(points).all() and (points[150:160] == points[:10]).all()
    assert kept_share(np.r_[points[:150], points[161:]], y) > 0.99


@pytest.mark.parametrize("selection", ["auto", "outward"])
@pytest.mark.parametrize("x", [np.ones((1, 3)), np.ones((9, 3)), np.eye(2), blobs(40, 1, 2)[0]])
def test_few_rows(x, selection):
    points = torchdp.stclu(x, selection=selection).layout()
    assert points.shape == (len(x), 2) and np.isfinite(points).all()
    assert len(np.unique(points, axis=0)) == len(np.unique(x, axis=0))


def test_refusals():
    result = torchdp.stclu(blobs(40)[0])
    with pytest.raises(ValueError, match="random_state=-1"):
        result.layout(random_state=-1)
    with pytest.raises(ValueError, match="layout needs the fitted rows"):
        result.without_data().layout()


@pytest.mark.parametrize(("name", "umap"), [("bbc_minilm", 0.919), ("tweet_minilm", 0.932)])
def test_embeddings_beside_umap(dataset, name, umap):
    x, y = dataset(f"embeddings/{name}")
    assert kept_share(torchdp.stclu(np.float32(x), metric="cosine").layout(), y) > umap - 0.02
