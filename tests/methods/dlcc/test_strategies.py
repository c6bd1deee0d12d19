"""Every step of DLCC beside the plain version, on overlapping groups where the rules matter."""

import functools
import warnings

import numpy as np
import pytest

import torchdp
from tests.reference import depth as reference
from tests.reference.dlcc import DLCC
from tests.samples import blobs, same_partition


@functools.cache
def prepared(seed):
    x = blobs(130, 2 + seed % 2, 4, spread=4.0, seed=seed)[0].astype(np.float64)
    return x, torchdp.depth_similarity(x)


@functools.cache
def plain(seed, size):
    x, similarity = prepared(seed)
    return DLCC(x, similarity.matrix, size, lambda p: [reference.spatial_depth(z, p) for z in p])


def fit(seed, **options):
    x, similarity = prepared(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # these settings are awkward on purpose
        return torchdp.dlcc(x, similarity=similarity, **options)


def assert_agrees(result, model, groups, initial):
    assert sorted(result.local_centers) == sorted(c for group in groups for c in group)
    assert np.array_equal(result.initial_labels < 0, initial < 0)
    assert same_partition(result.initial_labels, initial)
    assert same_partition(result.labels, model.knn(initial))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [5, 8, 20, 32])
@pytest.mark.parametrize("n_clusters", [None, 5])
def test_min_strategy(seed, size, n_clusters):
    model = plain(seed, size)
    groups = model.min_groups(n_clusters)
    result = fit(seed, subset_size=size, strategy="min", n_clusters=n_clusters)
    assert_agrees(result, model, groups, model.min_initial(groups))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [5, 20])
@pytest.mark.parametrize("threshold", [0, 0.25, 0.5])
def test_max_strategy(seed, size, threshold):
    model = plain(seed, size)
    groups = model.max_groups(threshold)
    result = fit(seed, subset_size=size, threshold=threshold)
    assert_agrees(result, model, groups, model.max_initial(groups))


def test_the_cases_reach_both_sides_of_each_coverage_test():
    coverages = [
        plain(seed, size).P(plain(seed, size).first) for seed in range(4) for size in (5, 20)
    ]
    assert min(coverages) < 0.75 and max(coverages) > 0.85


def test_the_hierarchy_lists_every_group_count():
    result = fit(0, subset_size=20, threshold=0)
    assert len(result.thresholds) > 3
    for threshold, count in zip(result.thresholds, result.group_counts, strict=True):
        assert len(plain(0, 20).max_groups(threshold)) == count
    count = result.group_counts[1]
    found = fit(0, subset_size=20, strategy="max", n_clusters=count)
    assert (found.n_clusters, found.threshold) == (count, result.thresholds[1])


def test_mahalanobis_local_centers_use_the_robust_covariance():
    x = prepared(0)[0][:70]
    similarity = torchdp.depth_similarity(x, depth="mahalanobis")

    def depths(points):
        covariance = reference.robust_covariance(points, 0.75)
        return [reference.mahalanobis_depth(z, points, covariance) for z in points]

    model = DLCC(x, similarity.matrix, 18, depths)
    groups = model.min_groups()
    result = torchdp.dlcc(x, similarity=similarity, subset_size=18, strategy="min")
    assert_agrees(result, model, groups, model.min_initial(groups))


@pytest.mark.parametrize("depth", ["spatial", "mahalanobis"])
@pytest.mark.parametrize("max_depth", [False, True])
def test_rows_go_where_they_are_deepest(depth, max_depth):
    x, measure = prepared(1)[0], getattr(reference, f"{depth}_depth")
    result = torchdp.dlcc(
        x, depth=depth, subset_size=26, strategy="min", classifier="depth", max_depth=max_depth
    )
    training = result.labels if max_depth else result.initial_labels
    clusters = [x[training == k] for k in range(result.n_clusters)]
    deepest = np.array([np.argmax([measure(z, each) for each in clusters]) for z in x])
    moved = (training < 0) | max_depth
    assert result.converged and result.n_clusters > 1 and moved.any()
    assert np.array_equal(result.labels[moved], deepest[moved])


def test_the_loop_ends_on_the_deepest_center_of_each_cluster():
    x, model = prepared(1)[0], plain(1, 20)
    result = fit(1, subset_size=20, loop=True)
    picks = [
        [max(result.local_centers, key=lambda c: reference.spatial_depth(x[c], cluster))]
        for cluster in (x[result.labels == k] for k in range(result.n_clusters))
    ]
    assert result.converged and len(picks) < len(result.local_centers)
    assert same_partition(result.initial_labels, model.min_initial(picks))
