"""The warning of the methods whose rule for k needs few dimensions."""

import importlib.util

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from bench.papers.gmeans import synthetic
from tests.samples import blobs
from torchdp.core.workspace import Workspace
from torchdp.space.overlap import warn_if_cut_up, warn_if_merged
from torchdp.space.vectors import Vectors

needs_diptest = pytest.mark.skipif(not importlib.util.find_spec("diptest"), reason="no diptest")
MERGING = ["dpc", "ldps_means", "ldps_medoids", pytest.param("dipmeans", marks=needs_diptest)]
each_method = pytest.mark.parametrize("name", [*MERGING, "gmeans", "xmeans"])


def topics(seed, n=400, d=96):
    """Three groups like embeddings: unit rows that spread unevenly over many axes."""
    rng = np.random.default_rng(seed)
    spreads = [rng.permutation(np.arange(1, d + 1) ** -0.4) for _ in range(3)]
    x = np.concatenate([rng.normal(size=(n // 3, d)) * each + each / 2 for each in spreads])
    return np.float32(x / np.linalg.norm(x, axis=1, keepdims=True))


def assert_warns_once(name, x, match="dimensions", **options):
    with pytest.warns(UserWarning, match=f"{name} found .*{match}.* Use stclu") as caught:
        getattr(torchdp, name)(x, **options)
    assert [each.filename for each in caught] == [__file__]


@each_method
def test_rows_like_embeddings_warn_once(name):
    for seed in range(3):
        assert_warns_once(name, topics(seed))


@pytest.mark.parametrize("name", ["dpc", "ldps_medoids"])
def test_a_matrix_of_distances_warns_despite_a_wild_row(name):
    x = np.r_[topics(0), np.full((1, 96), 1e3)]
    assert_warns_once(name, cdist(x, x), metric="precomputed")


def test_merged_groups_warn_though_no_neighbors_are_parted(device):
    y = np.arange(480) % 24
    x = torch.tensor(np.eye(24)[y] + 0.02 * np.random.default_rng(0).normal(size=(480, 24)))
    space = Vectors.of(x.float().to(device), Workspace(x, device=device, memory_limit=200_000))
    warn_if_merged("dpc", space, y)
    warn_if_cut_up("gmeans", space, y // 4)
    with pytest.warns(UserWarning, match="6 clusters that overlap"):
        warn_if_merged("dpc", space, y // 4)


def test_long_gaussians_side_by_side_do_not_warn():
    assert 80 <= torchdp.gmeans(synthetic(32, 80, 3)[0]).n_clusters <= 84


@pytest.mark.parametrize("name", MERGING[:3])
def test_a_given_count_does_not_warn(name):
    assert getattr(torchdp, name)(topics(0), n_clusters=3).n_clusters == 3


@each_method
def test_far_groups_in_many_columns_do_not_warn(name):
    y = np.arange(600) % 5
    x = np.random.default_rng(0).normal(size=(600, 48)) + 16 * np.eye(48)[y]
    assert 5 <= getattr(torchdp, name)(x).n_clusters <= 7


@pytest.mark.parametrize("name", [*MERGING, "gmeans"])
def test_one_flat_cloud_in_many_columns_does_not_warn(name):
    rng = np.random.default_rng(0)
    x = blobs(300, 4, 1)[0] @ np.linalg.qr(rng.normal(size=(200, 4)))[0].T
    x += 0.01 * rng.normal(size=(300, 200))
    assert getattr(torchdp, name)(x).n_clusters == 1
