import itertools

import numpy as np
import pytest
import torch

import torchdp
from tests.depth.test_depths import rays, tilted
from tests.reference import depth as reference
from tests.samples import blobs, host
from torchdp.depth.similarity import Source
from torchdp.methods.dlcc.fit_set import FitSet

CASES = {
    "plain": blobs(30, 3, 2)[0],
    "one column": np.array([0, 1, 3, 4, 8, 9, 11, 16, 20.0])[:, None] / 7,
    "wide": blobs(20, 50, 2)[0],
    "grid, full of midpoints": np.array(list(itertools.product(range(5), repeat=2))) / 10 + 1,
    "copies": np.repeat(blobs(10, 6, 2)[0], [1, 2, 3, 1, 1, 8, 1, 1, 1, 1], axis=0),
    "far row": np.vstack([blobs(20, 6, 2)[0], np.full(6, 1e7)]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_spatial_similarity_equals_the_definition(device, case, dtype, atol):
    x = CASES[case].astype(dtype)
    found = torchdp.depth_similarity(torch.from_numpy(x).to(device))
    assert found.exact and found.matrix.device == device and host(found.matrix).dtype == dtype
    np.testing.assert_allclose(host(found.matrix), reference.spatial_similarity(x), atol=atol)


def test_mahalanobis_similarity_equals_the_definition(device):
    x = tilted(40)
    rows = torch.from_numpy(x).to(device)
    found = torchdp.depth_similarity(rows, depth="mahalanobis", covariance="sample")
    expected = reference.mahalanobis_similarity(x, np.cov(x.T))
    np.testing.assert_allclose(host(found.matrix), expected, atol=1e-10)


def test_under_a_mixture_each_row_has_its_components_covariance():
    x, labels = rays(300)
    found = torchdp.depth_similarity(x, depth="mahalanobis", covariance="mixture", n_components=3)
    for row in (0, 1, 2, 299):
        covariance = np.cov(x[labels == labels[row]].T)
        expected = [reference.mahalanobis_depth(z, x[row : row + 1], covariance) for z in x]
        np.testing.assert_allclose(found.matrix[row], expected, rtol=0.35)


@pytest.mark.parametrize("d", [5, 150])
def test_anchors_come_close(device, d):
    x = torch.from_numpy(blobs(260, d)[0])
    found = torchdp.depth_similarity(x.to(device), exact=False)
    assert not found.exact
    assert abs(host(found.matrix) - host(torchdp.depth_similarity(x).matrix)).max() < 0.02


def test_rescoring_restores_the_exact_subsets():
    x = tilted(500, 5).astype(np.float32)

    def members(exact, rescore):
        source = Source(x, "spatial", "auto", None, "euclidean", exact, 0)
        measure, table = source.table(np.arange(len(x)))
        return np.sort(FitSet(measure, np.arange(len(x)), table).subsets(80, rescore=rescore))

    exact = members(True, False)
    assert (members(False, False) == exact).all(1).mean() < 0.9
    assert (members(False, True) == exact).all(1).mean() > 0.99


@pytest.mark.parametrize("options", [{"exact": True}, {"exact": False}, {"depth": "mahalanobis"}])
def test_tiles_and_tf32_do_not_matter(measure, options):
    x = torch.from_numpy(tilted(140 if options.get("exact") is False else 50, 4)).float()
    rows = x.to("sim")
    with measure(tf32=True, float64=False, memory=2**23):
        found = torchdp.depth_similarity(rows, memory_limit=2**23, **options)
    expected = torchdp.depth_similarity(x, **options)
    np.testing.assert_allclose(host(found.matrix), expected.matrix, atol=2e-4)


def test_cosine_is_euclidean_on_unit_rows():
    x = tilted(40)
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    found = torchdp.depth_similarity(x, metric="cosine")
    np.testing.assert_allclose(found.matrix, torchdp.depth_similarity(unit).matrix, atol=1e-9)


def test_published_values_on_iris(dataset):
    matrix = torchdp.depth_similarity(dataset("dlcc/iris")[0]).matrix
    expected = [0.690922, 0.298145, 0.173632]
    np.testing.assert_allclose(matrix[[0, 0, 50], [1, 50, 0]], expected, atol=1e-5)


@pytest.mark.parametrize("call", ["depth_similarity", "dlcc", "dbca"])
def test_an_exact_job_that_cannot_fit_is_refused(call):
    x = np.random.default_rng(0).random((50_000, 2), dtype=np.float32)
    with pytest.raises(ValueError, match=r"50,000 rows needs 20,00.*memory_limit, or pass"):
        getattr(torchdp, call)(x, depth="spatial", exact=True)
