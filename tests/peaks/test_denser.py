import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.reference import neighbors as reference
from tests.samples import blobs
from torchdp.core.workspace import Workspace
from torchdp.metrics import make_space
from torchdp.neighbors.exact import exact_neighbors
from torchdp.peaks import denser
from torchdp.peaks.denser import density_ranks, nearest_denser


def space_of(x, device, metric="euclidean", **options):
    rows = torch.from_numpy(x).to(device)
    return make_space(rows, metric, Workspace(rows, **options))


def test_equal_densities_are_ranked_by_index():
    assert density_ranks(torch.tensor([1.0, 3.0, 1.0, 3.0])).tolist() == [2, 0, 3, 1]


@pytest.mark.parametrize("k", [None, 2])
@pytest.mark.parametrize("d", [2, 12])
def test_equals_the_reference(device, d, k, monkeypatch):
    monkeypatch.setattr(denser, "_FEW_PEAKS", 20)
    monkeypatch.setattr(denser, "_MANY_PAIRS", 0 if k else 2**27)
    x, ranks = blobs(900, d)[0], np.random.default_rng(0).permutation(900)
    space = space_of(x, device)
    found = nearest_denser(space, torch.from_numpy(ranks), k and exact_neighbors(space, k))
    delta, parent = reference.nearest_denser(x, ranks)
    np.testing.assert_allclose(found.delta, delta, rtol=1e-5)
    np.testing.assert_array_equal(found.parent, parent)


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_ties_go_to_the_lowest_index(device, metric):
    rng = np.random.default_rng(0)
    x, ranks = rng.integers(0, 9, (400, 2)), rng.permutation(400)
    space = space_of(x if metric == "euclidean" else cdist(x, x), device, metric)
    found = nearest_denser(space, torch.from_numpy(ranks))
    np.testing.assert_array_equal(found.parent, reference.nearest_denser(x, ranks)[1])


def test_one_row(device):
    found = nearest_denser(space_of(np.ones((1, 2)), device), torch.tensor([0]))
    assert (found.delta.tolist(), found.parent.tolist()) == ([0], [-1])


def test_bounds_are_true_links_and_exact_where_it_matters(device, monkeypatch):
    monkeypatch.setattr(denser, "_EXACT_PEAKS", 16)
    monkeypatch.setattr(denser, "_LANDMARKS", 64)
    x, ranks = blobs(1200, 12, 8)[0], np.random.default_rng(0).permutation(1200)
    space = space_of(x, device)
    found = nearest_denser(space, torch.from_numpy(ranks), exact_neighbors(space, 3), exact=False)
    delta, _ = reference.nearest_denser(x, ranks)
    found, rest = found._make(each.numpy() for each in found), ranks > 0
    assert (ranks[found.parent] < ranks)[rest].all()
    lengths = np.linalg.norm(x - x[found.parent], axis=1)
    np.testing.assert_allclose(found.delta[rest], lengths[rest], rtol=1e-5)
    assert (found.delta > delta * 1.001).any()
    matter = np.append(np.argsort(-delta)[:8], np.argsort(ranks)[:16])
    np.testing.assert_allclose(found.delta[matter], delta[matter], rtol=1e-5)
