import numpy as np
import pytest
import torch

import torchdp
from tests.reference import depth as reference
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.depth.covariance import robust_shapes
from torchdp.depth.eev_mixture import fit_mixture

ATOL = {np.float32: 2e-5, np.float64: 1e-10}


def tilted(n=120, d=4, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(5, size=(n, d)) @ rng.normal(size=(d, d)) + 3


def rays(n=450, d=5, seed=0):
    """Three thin groups that point three ways, though the columns are hardly correlated."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 3
    x = 0.3 * rng.normal(size=(n, d))
    x[np.arange(n), labels] += 3 * rng.normal(size=n)
    x[np.arange(n), (labels + 1) % 3] += 5
    return x, labels


@pytest.mark.parametrize("dtype", ATOL)
@pytest.mark.parametrize("d", [1, 3, 40])
@pytest.mark.parametrize("memory_limit", [None, 2**18])
def test_spatial_depth_equals_the_definition(device, dtype, d, memory_limit):
    sample = blobs(50, d, 2)[0].astype(dtype)
    sample[1] = sample[0]
    points = np.vstack([sample[:6], sample[:4] + dtype(1e-2), 50 * sample[:2]])
    on_device = (torch.from_numpy(each).to(device) for each in (points, sample))
    depths = torchdp.spatial_depth(*on_device, memory_limit=memory_limit)
    assert depths.device == device and host(depths).dtype == dtype
    expected = [reference.spatial_depth(z, sample) for z in points]
    np.testing.assert_allclose(host(depths), expected, atol=ATOL[dtype])


@pytest.mark.parametrize("dtype", ATOL)
@pytest.mark.parametrize("kind", ["sample", "robust", "spherical", "identity", "given"])
def test_mahalanobis_depth_equals_the_definition(device, dtype, kind):
    sample = tilted().astype(dtype)
    matrix = {
        "sample": np.cov(sample.T),
        "robust": reference.robust_covariance(sample, 0.5),
        "spherical": np.eye(4) * np.cov(sample.T).trace() / 4,
        "identity": np.eye(4),
        "given": np.eye(4) + 0.5,
    }[kind]
    rows = torch.from_numpy(sample).to(device)
    covariance = matrix if kind == "given" else kind
    depths = torchdp.mahalanobis_depth(rows[:20], rows, covariance=covariance)
    assert depths.device == device
    expected = [reference.mahalanobis_depth(z, sample, matrix) for z in sample[:20]]
    np.testing.assert_allclose(host(depths), expected, atol=5 * ATOL[dtype])


@pytest.mark.parametrize("dtype", ATOL)
@pytest.mark.parametrize("count", [1, 3])
def test_the_sample_covariance_with_far_rows(device, dtype, count):
    sample = tilted().astype(dtype)
    sample[-count:] *= 1e6
    # Leverages give the definition without a covariance, which float64 could not hold here.
    basis = np.linalg.qr(sample - sample.mean(0, dtype=np.float64))[0]
    expected = 1 / (1 + (len(sample) - 1) * np.square(basis).sum(1))
    rows = torch.from_numpy(sample).to(device)
    depths = host(torchdp.mahalanobis_depth(rows, rows))
    np.testing.assert_allclose(depths, expected, rtol=1e-6 if dtype == np.float64 else 0.02)


@pytest.mark.parametrize("kind", ["robust", "mcd"])
def test_a_far_row_leaves_the_robust_estimates_alone(kind):
    pytest.importorskip("sklearn")
    x = tilted()
    options = {"depth": "mahalanobis", "covariance": kind}
    found = torchdp.depth_similarity(np.r_[x, x[:1] * 1e7], **options).matrix[:-1, :-1]
    assert np.median(abs(found - torchdp.depth_similarity(x, **options).matrix)) < 0.01


def test_mcd_is_not_stretched_by_outliers():
    pytest.importorskip("sklearn")
    sample = np.random.default_rng(0).normal(size=(400, 2))
    sample[:40, 0] += 100 * (-1) ** np.arange(40)
    point = sample.mean(0, keepdims=True) + np.array([3, 0])
    assert torchdp.mahalanobis_depth(point, sample)[0] > 0.95
    assert torchdp.mahalanobis_depth(point, sample, covariance="mcd")[0] == pytest.approx(0.1, 0.3)


@pytest.mark.parametrize("depth", ["spatial_depth", "mahalanobis_depth"])
@pytest.mark.parametrize("change", ["tiny", "huge", "shifted", "constant column"])
def test_units_offsets_and_constant_columns_do_not_matter(depth, change):
    x, call = tilted(), getattr(torchdp, depth)
    changed = {
        "tiny": (x * 1e-20).astype(np.float32),
        "huge": (x * 1e20).astype(np.float32),
        "shifted": x + 1e6,
        "constant column": np.c_[x, np.full(len(x), 0.1)],
    }[change]
    np.testing.assert_allclose(call(changed, changed), call(x, x), atol=1e-4)


@pytest.mark.parametrize("depth", ["spatial_depth", "mahalanobis_depth"])
def test_depths_survive_tf32_within_the_budget(depth, measure):
    x, call = torch.from_numpy(tilted(300, 12)).float(), getattr(torchdp, depth)
    rows = x.to("sim")
    with measure(tf32=True, float64=False, memory=2**20) as cost:
        depths = call(rows, rows, memory_limit=2**20)
    np.testing.assert_allclose(host(depths), call(x, x), atol=1e-4)
    assert cost.host_flops == 0


@pytest.mark.parametrize("kind", ["sample", "robust", "mixture"])
@pytest.mark.parametrize("case", ["wide", "collinear", "equal"])
def test_a_singular_covariance_is_named(kind, case):
    x = tilted()
    x = {"wide": x.T, "collinear": np.c_[x, x[:, 0] + x[:, 1]], "equal": np.ones((9, 2))}[case]
    with pytest.raises(ValueError, match=f"covariance='{kind}' is singular"):
        torchdp.mahalanobis_depth(x, x, covariance=kind)
    assert np.isfinite(torchdp.mahalanobis_depth(x, x, covariance="auto")).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "mdc"}, "covariance='mdc' is not known"),
        ({"covariance": np.eye(3)}, "4 x 4"),
        ({"covariance": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"covariance": np.ones((4, 4))}, "not positive definite"),
        ({"n_components": [2, 0]}, "n_components=0"),
    ],
)
def test_bad_covariances_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.mahalanobis_depth(tilted(), tilted(), **options)


@pytest.mark.parametrize("depth", ["spatial_depth", "mahalanobis_depth"])
def test_no_points_and_the_wrong_width(depth):
    x, call = tilted(), getattr(torchdp, depth)
    assert call(x[:0], x).shape == (0,)
    with pytest.raises(ValueError, match="points has 2 columns, but sample has 4"):
        call(x[:, :2], x)


def test_robust_covariances_of_padded_sets(device):
    sets, sizes = np.stack([tilted(60, 3, seed) for seed in range(3)]), [60, 41, 5]
    real = torch.from_numpy(np.arange(60) < np.array(sizes)[:, None]).to(device)
    points = torch.from_numpy(sets).to(device)
    shapes = robust_shapes(Workspace(points), points, 0.75, real)
    assert host(shapes.regular).tolist() == [True, True, False]
    for points, size, whitener in zip(sets[:2], sizes, host(shapes.whiteners)):
        expected = reference.robust_covariance(points[:size], 0.75)
        np.testing.assert_allclose(np.linalg.inv(whitener @ whitener.T), expected, rtol=1e-8)


def test_the_mixture_finds_its_size_and_shared_shape(device):
    points = torch.from_numpy(rays(240)[0]).float().to(device)
    found = fit_mixture(Workspace(points), points, [2, 3], np.random.default_rng(0))
    assert len(found.means) == 3
    values = host(found.eigenvalues)
    assert (values == values[0]).all()
    np.testing.assert_allclose([values[0, :4].mean(), values[0, 4]], [0.09, 9], rtol=0.2)


def test_the_papers_choice_of_covariance():
    cases = {
        "robust": tilted(d=2) @ np.array([[1, 1], [0, 0.1]]),
        "mixture": rays()[0],
        "spherical": np.random.default_rng(0).normal(size=(200, 6)),
    }
    for kind, x in cases.items():
        found = torchdp.depth_similarity(x, depth="mahalanobis", n_components=[2, 3])
        assert found.covariance == kind
