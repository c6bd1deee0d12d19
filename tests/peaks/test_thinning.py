"""Near-copies under the rules for k that take rows as independent."""

import importlib.util

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.core.workspace import Workspace
from torchdp.peaks.thinning import representatives
from torchdp.space.duplicates import distinct_rows
from torchdp.space.vectors import Vectors

needs_diptest = pytest.mark.skipif(not importlib.util.find_spec("diptest"), reason="no diptest")
METHODS = ["ldps_means", "ldps_medoids", "gmeans", "xmeans"]
each_method = pytest.mark.parametrize(
    "name", [*METHODS, pytest.param("dipmeans", marks=needs_diptest)]
)


def with_copies(x, count, times, noise, seed=0):
    """Repeat the first `count` rows, moved by `noise` neighbor distances. Also return sources."""
    sources = np.r_[np.arange(len(x)), np.arange(count).repeat(times - 1)]
    step = noise * np.median(torchdp.knn(x, 1).distances) / x.shape[1] ** 0.5
    moves = np.random.default_rng(seed).normal(size=(len(sources), x.shape[1]))
    moves[: len(x)] = 0
    return np.float32(x[sources] + step * moves), sources


def thinned(x):
    rows = torch.tensor(x, dtype=torch.float32)
    space = Vectors.of(rows, Workspace(rows))
    return representatives(space, distinct_rows(space))


@each_method
@pytest.mark.parametrize(
    ("d", "count", "times", "noise"),
    [(2, 5, 100, 1e-5), (8, 200, 2, 1e-6), (8, 66, 10, 0.1), (16, 200, 5, 0.3)],
)
def test_near_copies_are_not_clusters(name, d, count, times, noise):
    right = 0
    for seed in range(4):
        x, y = blobs(200, d, seed=seed)
        rows, sources = with_copies(x, count, times, noise, seed)
        found = getattr(torchdp, name)(rows)
        kept = found.labels >= 0
        right += kept.mean() > 0.9 and same_partition(found.labels[kept], y[sources][kept])
    assert right >= 3


@pytest.mark.parametrize(("count", "times"), [(3, 60), (70, 4), (200, 2), (200, 12)])
def test_each_group_of_copies_has_one_representative(count, times):
    for noise in (1e-6, 0.01, 0.35):
        rows, sources = with_copies(blobs(200, 96)[0], count, times, noise)
        assert same_partition(thinned(rows), sources)


@pytest.mark.parametrize("d", [1, 2, 16])
def test_clean_rows_and_tight_clusters_represent_themselves(d):
    rng = np.random.default_rng(0)
    cloud = rng.normal(size=(500, d))
    sets = [rng.normal(size=(300, d)) for _ in range(5)]
    sets += [
        blobs(k * size, d, k, spread=1 if d == 1 else 0.05)[0]
        for k, size in ((5, 60), (60, 8), (40, 30))
    ]
    sets += [np.r_[cloud, 15 + 0.01 * cloud[:30]], cloud.repeat(2, 0), (4 * cloud).round()]
    for x in sets:
        assert np.array_equal(thinned(x), np.arange(len(x)))


def test_copies_at_the_level_of_rounding_are_no_clusters_even_in_one_cloud():
    rows, _ = with_copies(blobs(100, 8, 1)[0], 100, 10, 1e-5)
    assert torchdp.gmeans(rows).n_clusters == 1


def test_copies_take_the_seed_values_of_their_representative(device):
    x, y = blobs(120, 8)
    rows, sources = with_copies(x, 120, 2, 1e-4)
    clean, found = torchdp.ldps_seeds(x), torchdp.ldps_seeds(torch.tensor(rows, device=device))
    assert sources[host(found.center_indices)].tolist() == clean.center_indices.tolist()
    np.testing.assert_allclose(host(found.density), clean.density[sources], atol=1e-3)
    found = torchdp.gmeans(torch.tensor(rows, device=device), memory_limit=2**21)
    assert same_partition(found.labels, y[sources])


def test_exact_copies_among_near_ones_count_once():
    rows, sources = with_copies(blobs(200, 16)[0], 50, 2, 0.01)
    assert same_partition(thinned(np.r_[rows, rows[150:200]]), np.r_[sources, sources[150:200]])


def test_more_starts_than_groups_of_copies():
    rows, _ = with_copies(blobs(60, 8)[0], 60, 2, 0.01)
    with pytest.warns(UserWarning, match="tiny"):
        assert torchdp.gmeans(rows, init=70).n_clusters == 70
