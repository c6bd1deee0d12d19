import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import distances as reference
from tests.samples import blobs, host
from torchdp import CWSSIM, Geodesic, Mahalanobis, Periodic

X = blobs(60, d=5, k=3)[0]
NEW = X[:7] + np.float32(0.3)
COVARIANCE = np.eye(5) + 0.5
PERIODS = np.array([3, np.inf, 7, 2, np.inf])
IMAGES = np.random.default_rng(0).random((9, 30, 37)).astype(np.float32)


def chebyshev(a, b):
    return (a[:, None] - b).abs().flatten(2).amax(2)


def mahalanobis(covariance):
    return lambda a, b: cdist(a, b, "mahalanobis", VI=np.linalg.inv(covariance))


METRICS = [
    ("manhattan", lambda a, b: cdist(a, b, "cityblock")),
    ("sqeuclidean", lambda a, b: cdist(a, b, "sqeuclidean")),
    ("mahalanobis", mahalanobis(np.cov(X.T))),
    (Mahalanobis(covariance=COVARIANCE), mahalanobis(COVARIANCE)),
    (Periodic(PERIODS), lambda a, b: reference.periodic(a, b, PERIODS)),
    (Periodic(4), lambda a, b: reference.periodic(a, b, 4)),
    (chebyshev, lambda a, b: cdist(a, b, "chebyshev")),
]


def matrix(x, metric, query=None, **options):
    """All distances, from `query` if there is one, by way of the public search."""
    found = torchdp.knn(x, len(x) - (query is None), query=query, metric=metric, **options)
    out = np.zeros((len(found.indices), len(x)))
    np.put_along_axis(out, host(found.indices), host(found.distances), 1)
    return out


@pytest.mark.parametrize(("metric", "plain"), METRICS)
def test_equal_to_the_definition(device, metric, plain):
    x, new = torch.tensor(X, device=device), torch.tensor(NEW, device=device)
    np.testing.assert_allclose(matrix(x, metric), plain(X, X), rtol=2e-4, atol=1e-5)
    found = torchdp.knn(x, 3, query=new, metric=metric, memory_limit=30_000)
    assert found.indices.device == device
    np.testing.assert_allclose(host(found.distances), np.sort(plain(NEW, X))[:, :3], rtol=2e-4)
    assert torchdp.knn(x, 3, query=new[:0], metric=metric).indices.shape == (0, 3)


@pytest.mark.parametrize("graph", [{"n_neighbors": 3}, {"n_neighbors": 25}, {"radius": 2.0}])
def test_geodesic_equals_the_definition(device, graph):
    x, expected = torch.tensor(X, device=device), reference.geodesic(cdist(X, X), **graph)
    np.testing.assert_allclose(matrix(x, Geodesic(**graph)), expected, rtol=2e-4)
    np.testing.assert_allclose(matrix(x, Geodesic(**graph), x[:9]), expected[:9], rtol=2e-4)
    assert matrix(x, Geodesic(**graph), x[:0]).shape == (0, 60)
    given = matrix(cdist(X, X), Geodesic(**graph, base="precomputed"), device=device)
    np.testing.assert_allclose(given, expected, rtol=2e-4)


def test_new_rows_follow_the_curve():
    angles = np.linspace(0, 1.5 * np.pi, 201)
    arc = np.c_[np.cos(angles), np.sin(angles)]
    for metric in (Geodesic(n_neighbors=2), Geodesic(radius=0.05)):
        found = matrix(arc[::2], metric, arc[[1]])[0]
        np.testing.assert_allclose(found, np.abs(angles[::2] - angles[1]), rtol=1e-3)
    assert matrix(arc, Geodesic(radius=0.05), [[0, 0]]).min() > 1.5 * np.pi


def test_copies_do_not_use_up_geodesic_neighbors():
    again = np.repeat(np.arange(60), 5)
    expected = matrix(X, Geodesic(n_neighbors=3))[again][:, again]
    np.testing.assert_allclose(matrix(X[again], Geodesic(n_neighbors=3)), expected, rtol=1e-6)
    assert not matrix(X[[0, 0]], "geodesic").any()


@pytest.mark.parametrize(
    ("metric", "settings"),
    [("cwssim", (3,)), (CWSSIM(level=2, n_orientations=4, window_size=5), (2, 4, 5))],
)
def test_cwssim_equals_the_definition(device, metric, settings):
    images, expected = (
        torch.tensor(IMAGES, device=device),
        reference.cwssim(IMAGES, IMAGES, *settings),
    )
    np.testing.assert_allclose(matrix(images, metric), expected, atol=1e-4)
    np.testing.assert_allclose(matrix(images[2:], metric, images[:3]), expected[:3, 2:], atol=1e-4)


def test_cwssim_forgives_shifts_and_brightness_and_accepts_blank_images():
    blank = np.zeros_like(IMAGES[0])
    found = matrix([IMAGES[0], np.roll(IMAGES[0], 1, 0) + 1, IMAGES[1], blank, blank + 1], "cwssim")
    assert found[0, 1] < 0.05 < 0.3 < found[0, 2]
    assert found[3, 4] < 1e-5 and found[0, 3] > 0.99


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize(
    ("x", "metric", "power"),
    [
        *[(X, metric, 1) for metric in ("manhattan", "geodesic", chebyshev)],
        (X, "mahalanobis", 0),
        (X.astype(float), "sqeuclidean", 2),
        (IMAGES, "cwssim", 0),
        (cdist(X, X).astype(np.float32), "precomputed", 1),
    ],
)
def test_extreme_scales(x, metric, power, scale):
    found = matrix(x * np.float32(scale), metric) / scale**power
    np.testing.assert_allclose(found, matrix(x, metric), rtol=1e-3)


def test_mahalanobis_ignores_units_and_directions_without_variance():
    padded = np.c_[X * [1e-9, 1, 1e5, 1, 1], np.full(60, 0.1), X[:, 1].astype(float) + X[:, 3]]
    np.testing.assert_allclose(matrix(padded, "mahalanobis"), matrix(X, "mahalanobis"), rtol=1e-3)
    assert not matrix(np.ones((3, 2)), "mahalanobis").any()


@pytest.mark.parametrize("metric", [m for m, _ in METRICS] + ["geodesic", "cwssim"])
def test_the_budget_holds_under_tf32(accelerator, measure, metric):
    x = np.concatenate([IMAGES, IMAGES**2, IMAGES**3]) if metric == "cwssim" else blobs(300, 5)[0]
    rows = torch.tensor(x, device=accelerator)
    with measure(memory=2**22, tf32=True, shuffle_ties=True) as cost:
        found = torchdp.knn(rows, 4, metric=metric, memory_limit=2**22)
    assert cost.host_flops == 0
    expected = torchdp.knn(x, 4, metric=metric).distances
    np.testing.assert_allclose(host(found.distances), expected, rtol=1e-3)


def test_a_function_may_take_images_and_cannot_change_them():
    images = IMAGES.copy()
    found = matrix(images, lambda a, b: chebyshev(a.mul_(2), b.mul_(2)).numpy())
    assert np.array_equal(images, IMAGES)
    np.testing.assert_allclose(found, 2 * matrix(IMAGES.reshape(9, -1), chebyshev))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: matrix(X, "cityblock"), "'manhattan'"),
        (lambda: matrix(X, Geodesic), "class"),
        (lambda: matrix(X, lambda a, b: torch.cdist(b, a)), "shape"),
        (lambda: matrix(X, lambda a, b: -torch.cdist(a, b)), "negative"),
        (lambda: matrix(X, lambda a, b: torch.cdist(a, b) / 0), "NaN or infinity"),
        (lambda: matrix(X, Periodic([1, 2])), "5 columns"),
        (lambda: matrix(X, Mahalanobis(np.eye(2))), "5 columns"),
        (lambda: matrix(X, "mahalanobis", X[:, :2]), "query has 2 columns"),
        (lambda: matrix(X, "geodesic", memory_limit=10_000), "14,400 bytes"),
        (lambda: matrix(X, "cwssim"), "height, width"),
        (lambda: matrix(IMAGES[:, :5], "cwssim"), "too small"),
        (lambda: matrix(IMAGES, CWSSIM(level=4)), "3 or less"),
        (lambda: matrix(-cdist(X, X), "precomputed"), "negative"),
        (lambda: Periodic([1, 0]), "periods=0"),
        (lambda: Mahalanobis(np.ones((2, 2))), "positive definite"),
        (lambda: Geodesic(n_neighbors=3, radius=1), "both"),
        (lambda: Geodesic(base="geodesic"), "itself"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
