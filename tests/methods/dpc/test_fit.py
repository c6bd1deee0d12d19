import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

import torchdp
from bench.hard_sets import copies_in_a_plane
from tests.reference import dpc as reference
from tests.samples import blobs, host, same_partition

X, TRUTH = blobs(160, d=2, k=4, spread=4)
D = cdist(X, X)


def expected(distances, cutoff, kernel, k):
    density = reference.kernel_density(distances, cutoff, kernel)
    delta, parent = reference.delta_and_parent(distances, density)
    return density, delta, parent, np.argsort(-density * delta, kind="stable")[:k]


@pytest.mark.parametrize("kernel", ["gaussian", "cutoff"])
@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_equal_to_the_reference(device, kernel, metric):
    x = torch.tensor(X if metric == "euclidean" else D, device=device)
    options = {"cutoff": 3, "kernel": kernel, "metric": metric, "memory_limit": 300_000}
    r = torchdp.dpc(x, n_clusters=4, halo=True, **options)
    density, delta, parent, centers = expected(D, 3, kernel, 4)
    np.testing.assert_allclose(host(r.density), density, rtol=1e-4)
    np.testing.assert_allclose(host(r.delta), delta, rtol=1e-5)
    np.testing.assert_allclose(host(r.gamma), density * delta, rtol=1e-4)
    assert np.array_equal(host(r.parent), parent)
    assert np.array_equal(host(r.center_indices), centers)
    labels = reference.assign(D, density, parent, centers)
    cores = reference.without_halo(D, density, labels, centers, 3)
    assert (cores < 0).any() and np.array_equal(host(r.labels), cores)
    assert r.labels.device == r.border_density.device == device and r.density.dtype == x.dtype
    assert np.array_equal(host(r.sizes), np.bincount(cores[cores >= 0]))


def test_assignment_within_the_cutoff():
    r = torchdp.dpc(X, n_clusters=4, cutoff=2, within_cutoff=True)
    density, _, parent, centers = expected(D, 2, "gaussian", 4)
    assert np.array_equal(r.labels, reference.assign(D, density, parent, centers, 2))
    far = X[centers] + 1000
    assert (r.labels < 0).any() and r.predict(far).tolist() == [-1] * 4


def test_an_asymmetric_matrix_is_read_by_rows():
    matrix = D * np.random.default_rng(0).uniform(1, 2, D.shape)
    r = torchdp.dpc(matrix, n_clusters=4, cutoff=4, metric="precomputed", memory_limit=300_000)
    assert np.array_equal(r.parent, expected(matrix, 4, "gaussian", 4)[2])


@pytest.mark.parametrize(("n", "tolerance"), [(160, 0.001), (2500, 0.003)])
def test_the_default_cutoff_takes_the_share_of_pairs(n, tolerance):
    x = blobs(n, d=2)[0]
    cutoff = torchdp.dpc(x, neighbor_share=0.03).cutoff
    assert np.mean(pdist(x) < cutoff) == pytest.approx(0.03, abs=tolerance)


def test_centers_by_test_thresholds_and_index():
    x, truth = blobs(600, d=2)
    tested = torchdp.dpc(x)
    assert tested.test.n_centers == 4 and same_partition(tested.labels, truth)
    by_thresholds = torchdp.dpc(x, min_density=1, min_delta=6)
    assert by_thresholds.test is None and np.array_equal(by_thresholds.labels, tested.labels)
    given = tested.center_indices[:0:-1]  # all but the densest row
    by_index = torchdp.dpc(x, center_indices=given)
    assert by_index.labels[given].tolist() == [0, 1, 2] and by_index.labels.min() == 0
    top = tested.center_indices[0]
    assert by_index.labels[top] == cdist(x[[top]], x[given]).argmin()


@pytest.mark.parametrize("options", [{}, {"halo": True}, {"within_cutoff": True}])
def test_cut_and_predict(device, options):
    x = torch.tensor(X, device=device)
    r = torchdp.dpc(x, **options)
    for k in (1, 5, 160):
        cut, fresh = r.cut(k), torchdp.dpc(x, n_clusters=k, **options)
        assert torch.equal(cut.labels, fresh.labels) and torch.equal(cut.sizes, fresh.sizes)
        assert cut.n_clusters == k and cut.test is None
    assert np.array_equal(r.cut(5).predict(X), host(r.cut(5).labels))
    assert r.predict(x[:0]).shape == (0,) and r.predict(x[:1]).device == device


def test_only_a_halo_needs_the_rows_for_cut():
    assert torchdp.dpc(X).without_data().cut(3).n_clusters == 3
    with pytest.raises(ValueError, match="fitted rows"):
        torchdp.dpc(X, halo=True).without_data().cut(3)


@pytest.mark.parametrize("kernel", ["gaussian", "cutoff"])
def test_copies_count_in_the_density_and_stay_together(device, kernel):
    again = np.random.default_rng(0).integers(0, 60, 200)
    x = torch.tensor(X[again], device=device)
    r = torchdp.dpc(x, n_clusters=40, cutoff=3, kernel=kernel, memory_limit=60_000)
    density = reference.kernel_density(D[again][:, again], 3, kernel)
    np.testing.assert_allclose(host(r.density), density, rtol=1e-4)
    assert len(set(zip(again, host(r.labels), host(r.density)))) == len(set(again))
    delta, parent = reference.delta_and_parent(D[again][:, again], host(r.density))
    assert np.array_equal(host(r.parent), parent)
    np.testing.assert_allclose(host(r.delta), delta, rtol=1e-5)


@pytest.mark.parametrize("x", [X[:1], X[:2], X[:3], np.ones((20, 3)), np.r_[X, X[:1] * 1e6]])
@pytest.mark.parametrize("kernel", ["gaussian", "cutoff"])
def test_awkward_rows(x, kernel):
    r = torchdp.dpc(x, kernel=kernel, halo=True)
    assert np.isfinite(r.gamma).all() and r.sizes.min() > 0
    assert r.labels[r.center_indices].tolist() == list(range(r.n_clusters))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales(scale):
    r, scaled = torchdp.dpc(X, n_clusters=4), torchdp.dpc(X * np.float32(scale), n_clusters=4)
    assert np.array_equal(r.labels, scaled.labels)
    assert scaled.cutoff / scale == pytest.approx(r.cutoff, rel=1e-5)
    np.testing.assert_allclose(scaled.delta / scale, r.delta, rtol=1e-3)


def test_a_cluster_that_wraps_around():
    angles = np.random.default_rng(0).normal([0, 180] * 100, 15)[:, None] % 360
    r = torchdp.dpc(angles, n_clusters=2, metric=torchdp.Periodic(360))
    assert same_partition(r.labels, [0, 1] * 100)


def test_the_budget_holds_under_tf32(accelerator, measure):
    x = blobs(500, d=12)[0]
    rows = torch.tensor(x, device=accelerator)
    with measure(memory=2**21, tf32=True, shuffle_ties=True) as cost:
        r = torchdp.dpc(rows, n_clusters=4, halo=True, memory_limit=2**21)
    assert cost.host_flops == 0
    assert np.array_equal(host(r.labels), torchdp.dpc(x, n_clusters=4, halo=True).labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gauss"}, "kernel"),
        ({"cutoff": 0}, "cutoff"),
        ({"neighbor_share": 2}, "neighbor_share"),
        ({"n_clusters": 3, "min_delta": 1}, "more than one way"),
        ({"n_clusters": 11}, "10 distinct"),
        ({"min_delta": 1e9}, "Lower them"),
        ({"center_indices": [0, 20]}, "20 rows"),
        ({"center_indices": [0.5]}, "row numbers"),
        ({"center_indices": [1, 2, 12]}, r"\[2, 12\]"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.dpc(np.r_[X[:10], X[:10]], **options)


@pytest.mark.parametrize(("n", "d", "k"), [(30, 2, 3), (200, 2, 2), (90, 6, 3), (300, 1, 2)])
def test_valleys_find_a_few_groups_that_the_test_misses(device, n, d, k):
    x, truth = blobs(n, d, k)
    r = torchdp.dpc(torch.tensor(x, device=device))
    assert r.test.n_centers == 1 and same_partition(r.labels, truth)


@pytest.mark.parametrize("d", [1, 2, 8])
@pytest.mark.parametrize("kind", ["normal", "uniform"])
def test_one_cloud_has_no_valley(kind, d):
    rng = np.random.default_rng(0)
    found = [torchdp.dpc(getattr(rng, kind)(size=(n, d))) for n in (40, 100, 200, 500)]
    assert [r.n_clusters for r in found] == [r.test.n_centers for r in found]


def test_a_cutoff_as_wide_as_a_cluster(dataset):
    x, _ = dataset("papers/a3")
    assert torchdp.dpc(np.float32((x - x.min(0)) / np.ptp(x, axis=0))).n_clusters == 50


def lattice(*shape):
    return np.indices(shape, np.float32).reshape(len(shape), -1).T


@pytest.mark.parametrize("shape", [(12, 12), (30, 8), (200,), (3,) * 5])
def test_a_lattice_is_one_cluster_under_any_budget(shape):
    x = lattice(*shape)
    for rows in (x, np.random.default_rng(0).permutation(x) * 0.1):
        found = [torchdp.dpc(rows, memory_limit=limit) for limit in (None, 100_000, 400_000)]
        assert [r.n_clusters for r in found] == [1, 1, 1]


def test_lattices_far_apart_are_one_cluster_each():
    x = np.r_[lattice(12, 12), lattice(20, 20) + 30, lattice(8, 8) - 30]
    assert same_partition(torchdp.dpc(x).labels, np.repeat([0, 1, 2], [144, 400, 64]))


@pytest.mark.parametrize(("dtype", "copies"), [(np.float32, 1), (np.float64, 1), (np.float32, 900)])
def test_the_budget_does_not_rank_equal_densities(device, dtype, copies):
    x = (14 * lattice(2, 2)[:, None] + lattice(7, 7)).reshape(-1, 2).astype(dtype)
    x = torch.tensor(np.r_[x, x[:1].repeat(copies - 1, 0)], device=device)
    whole, tiled = (torchdp.dpc(x, cutoff=2, memory_limit=limit) for limit in (None, 200_000))
    assert torch.equal(whole.density, tiled.density) and torch.equal(whole.labels, tiled.labels)
    density = reference.kernel_density(cdist(host(x), host(x)), 2, "gaussian")
    np.testing.assert_allclose(host(tiled.density), density, rtol=1e-4)


def test_uniform_rows_on_a_line_are_one_cluster():
    lines = [np.random.default_rng(seed).random((2500, 1), np.float32) for seed in range(10)]
    found = [torchdp.dpc(x) for x in lines]
    assert sum(r.test.n_centers > 1 for r in found) >= 3
    assert sum(r.n_clusters == 1 for r in found) >= 9


@pytest.mark.parametrize(("kind", "gap"), [("uniform", 1.2), ("normal", 5)])
def test_two_groups_on_a_line(kind, gap):
    x = getattr(np.random.default_rng(0), kind)(size=(3000, 1)) + gap * np.c_[np.arange(3000) % 2]
    assert torchdp.dpc(x).n_clusters == 2


def test_groups_far_smaller_than_the_cutoff_need_no_valley():
    x = 12 * lattice(12, 12).repeat(12, 0)
    assert torchdp.dpc(x + np.random.default_rng(0).normal(size=x.shape)).n_clusters == 144


@pytest.mark.parametrize("seed", range(5))
def test_near_copies_are_no_clusters(seed):
    x, y = copies_in_a_plane(np.random.default_rng(seed), 0.3)
    assert same_partition(torchdp.dpc(x).labels, y)
