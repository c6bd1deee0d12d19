"""Awkward rows get a sensible answer, with no NaN, hang or stray warning."""

import warnings

import numpy as np
import pytest

import torchdp
from tests.robustness.methods import (
    CLUSTERERS,
    METHODS,
    K,
    X,
    assert_form,
    assert_sound,
    named,
    on,
    taking,
)
from tests.samples import blobs, host, same_partition

TRUTH = blobs(90, d=6, k=K)[1]
ROWS = {
    "1_row": X[:1],
    "2_rows": X[:2],
    "3_rows": X[:3],
    "10_rows": X[:10],
    "one_column": blobs(60, d=1, k=K)[0],
    "wide": blobs(12, d=400, k=K)[0],
    "all_equal": X[:1].repeat(40, 0),
    "all_zero": np.zeros((40, 3), np.float32),
    "half_copies": np.r_[X[:40], X[:1].repeat(40, 0)],
    "all_repeated": X[:6].repeat(35, 0),
    "grid": np.float32(np.indices((8, 8)).reshape(2, -1).T),
    "equidistant": np.eye(20, dtype=np.float32),
    "on_a_line": X[:40, :1] * np.float32([1, 2, 4]),
    "one_far_row": np.r_[X, X[:1] * 1e6],
    "last_digit_apart": 1 + np.float32(2**-23) * (X[:40] > 0),
}

ADDED = {
    "far_row": X[:1] * 1e6,
    "far_group": X[TRUTH == 0][:3] + 200,
    "very_far_group": X[TRUTH == 0][:3] + 1e5,
    "copies": X[:1].repeat(90, 0),
}


def fit(method, x, device="cpu", **options):
    """Run on the array `x`, with as many clusters or neighbors as it allows."""
    most = len(x) - 1 if method.kind == "neighbors" else len(np.unique(x, axis=0))
    return method(on(device, x), max(1, min(K, most)), **options)


@pytest.mark.parametrize("case", ROWS)
def test_awkward_rows(method, device, case):
    x = ROWS[case]
    if method.kind == "neighbors" and len(x) == 1:
        with pytest.raises(ValueError, match="more rows"):
            fit(method, x, device)
        return
    flat = np.linalg.matrix_rank(np.float64(x) - x[0]) < max(1, np.count_nonzero(np.ptp(x, axis=0)))
    if method.name == "mahalanobis_depth" and flat:
        with pytest.raises(ValueError, match="singular"):
            fit(method, x, device)
        result = fit(method, x, device, covariance="spherical")
    else:
        result = fit(method, x, device)
    assert_sound(method, result, x)
    if method.kind == "clusters":
        assert host(result.predict(x)).max() < result.n_clusters
        if case.startswith("all_") and case != "all_repeated":
            assert result.n_clusters == 1


@pytest.mark.methods([m for m in CLUSTERERS if not m.needs_k] + named("stclu_batch"))
@pytest.mark.parametrize("extra", ADDED)
def test_the_groups_survive(method, device, extra):
    x = np.r_[X, ADDED[extra]]
    # A robust covariance spans two of three equal groups, and joins them with no row added.
    options = {"covariance": "spherical"} if method.name == "dbca" else {}
    result = method(on(device, x), **options)
    assert_sound(method, result, x)
    labels = method.answer(result)[: len(X)]
    mixed = [label for label in set(labels) - {-1} if len(set(TRUTH[labels == label])) > 1]
    assert not mixed and (labels >= 0).mean() > 0.9
    untouched = labels[(TRUTH[0] != TRUTH) & (labels >= 0)]
    assert len(set(untouched)) == K - 1 and len(set(labels)) < 16


@pytest.mark.methods(taking("cosine"))
@pytest.mark.parametrize("count", [1, 20, 60])
def test_zero_rows_under_cosine(method, device, count):
    x = X[:60] * (np.arange(60) >= count)[:, None]
    result = fit(method, x, device, metric="cosine")
    assert_sound(method, result, x)
    if method.kind == "clusters":
        assert host(result.predict(x[:1])).item() < result.n_clusters


@pytest.mark.methods(taking("cosine"))
def test_parallel_rows_under_cosine(method, device):
    x = X[:1] * np.float32(2.0 ** np.arange(-10, 10))[:, None]
    result = method(on(device, x), 1, metric="cosine")
    assert_sound(method, result, x)
    assert method.kind != "clusters" or result.n_clusters == 1


@pytest.mark.methods(named("stclu", "stclu_outward", "stclu_graph", "dpc", "ldps_means"))
def test_a_parent_chain_thousands_of_rows_long(method, device):
    x = np.arange(2500.0)[:, None] ** 1.5
    result = method(on(device, x), n_clusters=1)
    assert_sound(method, result, x)
    assert not host(result.labels)[:2000].any()
    if method.name != "ldps_means":
        assert np.count_nonzero(host(result.parent) == np.arange(2500) - 1) > 2000


@pytest.mark.methods(named("gmeans", "xmeans", "dipmeans"))
def test_a_heavy_tail_is_not_shattered_in_silence(method, device):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(800, 3)) / np.abs(rng.normal(size=(800, 1))))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = method(on(device, x))
    assert_sound(method, result, x)
    assert ["into pieces" in str(each.message) for each in caught] == [True] * (
        result.n_clusters >= 16
    )


@pytest.mark.methods(named("gmeans", "xmeans", "dipmeans"))
def test_splitting_stops_at_max_clusters(method, device):
    with pytest.warns(UserWarning, match="max_clusters=2") as caught:
        result = method(on(device, X), max_clusters=2)
    assert (result.n_clusters, result.converged) == (2, False)
    assert "robustness" in caught[0].filename


@pytest.mark.methods(named("kmeans", "kmedoids", "ldps_means", "ldps_medoids"))
def test_iterations_end_and_say_how(method, device):
    x = on(device, np.random.default_rng(0).random((200, 2), np.float32))
    options = {"k": 7} if method.needs_k else {"n_clusters": 7}
    stopped = method(x, max_iter=1, **options)
    assert (stopped.n_iter, stopped.converged) == (1, False)
    assert method(x, **options).converged


@pytest.mark.methods(CLUSTERERS)
def test_predict_on_one_row_or_none(method, device):
    x = on(device, X)
    result = method(x)
    for count in (0, 1):
        for new, form in ((x[:count], device), (X[:count], None)):
            labels = result.predict(new)
            assert_form(labels, form)
            assert host(labels).dtype == np.int64
            assert np.array_equal(host(labels), host(result.labels)[:count])


@pytest.mark.methods(CLUSTERERS)
def test_predict_far_beyond_the_fitted_rows(method, device):
    result = method(on(device, X))
    labels = host(result.predict(on(device, np.r_[X[:5], X[:5] * 1e6, X[:5] * 1e30])))
    assert np.array_equal(labels[:5], host(result.labels)[:5])
    assert labels.min() >= -1 and labels.max() < result.n_clusters


@pytest.mark.parametrize(
    "metric", ["euclidean", "cosine", "manhattan", "sqeuclidean", "mahalanobis", "geodesic"]
)
def test_no_queries_under_any_metric(device, metric):
    x = on(device, X)
    assert torchdp.knn(x, 2, query=x[:0], metric=metric).indices.shape == (0, 2)
    assert torchdp.kmedoids(x, 2, metric=metric).predict(x[:0]).shape == (0,)


@pytest.mark.methods([method for method in METHODS if method.kind == "depth"])
def test_the_depth_of_no_points(method, device):
    assert getattr(torchdp, method.name)(on(device, X[:0]), on(device, X)).shape == (0,)


@pytest.mark.methods(taking("cut"))
@pytest.mark.parametrize("case", ["copies", "grid"])
def test_every_cut(method, device, case):
    x = np.r_[X[:24], X[:6], X[:1].repeat(20, 0)] if case == "copies" else ROWS["grid"][:24]
    result = method(on(device, x))
    for k in range(1, 25):
        cut = result.cut(k)
        assert cut.n_clusters == k
        assert_sound(method, cut, x)
    assert same_partition(result.cut(5).labels, method(x, n_clusters=5).labels)
    with pytest.raises(ValueError, match="24 distinct rows"):
        result.cut(25)
