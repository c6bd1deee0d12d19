import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import ldps as reference
from tests.samples import blobs, host


@pytest.mark.parametrize(
    ("d", "limit", "squared", "power"), [(2, None, False, 1), (6, 600_000, True, 0.25)]
)
def test_scores_equal_the_reference(device, d, limit, squared, power):
    x, _ = blobs(300, d, spread=2)
    options = {"squared": squared, "density_power": power, "memory_limit": limit}
    found = torchdp.ldps_seeds(
        torch.from_numpy(x).to(device), bandwidth=0.05, radius=0.1, **options
    )
    expected = reference.scores(cdist(x, x) ** (1 + squared), 0.05, 0.1, power)
    fields = found.density, found.distinctiveness, found.center_scores, found.outlier_scores
    for values, correct in zip(fields, expected):
        assert values.device == device and values.dtype == torch.float32
        np.testing.assert_allclose(host(values), correct, atol=1e-4)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "precomputed"])
def test_the_search_equals_the_reference(metric):
    x, _ = blobs(250, 2, 5, spread=2)
    table = cdist(x, x, "cityblock" if metric == "manhattan" else "euclidean")
    bandwidths, radii = [0.02, 0.04, 0.1], [0.05, 0.1, 0.2]
    items = table if metric == "precomputed" else x
    found = torchdp.ldps_seeds(items, bandwidth=bandwidths, radius=radii, metric=metric)
    gap, *rest = reference.search(table, bandwidths, radii)
    assert [found.bandwidth, found.radius, found.center_indices.tolist()] == rest
    assert found.gap == pytest.approx(gap, abs=1e-5) and found.clear_gap


def test_a_costly_metric_is_asked_for_each_pair_once():
    pairs = []

    def metric(a, b):
        pairs.append(len(a) * len(b))
        return torch.cdist(a.double(), b.double()).float()

    assert torchdp.ldps_medoids(blobs(200, 2)[0], metric=metric).n_clusters == 4
    assert sum(pairs) < 1.2 * 200**2


@pytest.mark.parametrize("d", [2, 8, 32])
def test_one_seed_a_group(d):
    x, y = blobs(400, d)
    assert sorted(y[torchdp.ldps_seeds(x).center_indices]) == [0, 1, 2, 3]


@pytest.mark.parametrize("d", [1, 2, 3, 8, 64])
def test_one_gaussian_has_no_clear_gap(d):
    x = np.random.default_rng(0).normal(size=(600, d))
    found = torchdp.ldps_seeds(x)
    assert (found.n_clusters, found.clear_gap) == (1, False)
    assert torchdp.ldps_seeds(x, min_gap=0).n_clusters > 1


def test_given_k_reaches_sparse_groups_that_leave_no_gap():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1, 2, 3], [500, 500, 25, 25])
    x = np.array([[0, 0], [12, 0], [60, 0], [60, 30]])[y] + rng.normal(size=(len(y), 2))
    found = torchdp.ldps_seeds(x, n_clusters=4)
    assert not found.clear_gap and sorted(y[found.center_indices]) == [0, 1, 2, 3]


def test_copies_are_not_seeds_twice():
    x, _ = blobs(150, 2)
    once, often = torchdp.ldps_seeds(x), torchdp.ldps_seeds(x.repeat(20, 0))
    np.testing.assert_array_equal(often.center_indices, 20 * once.center_indices)
    assert torchdp.ldps_seeds(np.eye(3).repeat(9, 0)).n_clusters == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 4}, "3 distinct rows"),
        ({"bandwidth": 0}, "bandwidth=0"),
        ({"bandwidth": "auto"}, "bandwidth='auto'"),
        ({"radius": [0.1, -1]}, "radius=-1"),
        ({"radius": []}, "radius is empty"),
        ({"min_gap": 2}, "min_gap=2"),
        ({"outlier_threshold": 95}, "outlier_threshold=95"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.ldps_seeds(np.eye(3).repeat(2, 0), **options)
