import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.space.points import Points
from torchdp.space.vectors import Vectors


def space_of(x, cosine=False, **options):
    rows = torch.as_tensor(x)
    return Vectors.of(rows, Workspace(rows, **options), cosine=cosine)


def table(space):
    out = np.empty((space.n_rows, space.n_cols))
    for rows, cols in space.tiles():
        out[rows, cols] = host(space.distances(rows, cols))
    return out * space.unit


@pytest.mark.parametrize("d", [3, 20])
@pytest.mark.parametrize(
    "dtype", [torch.float16, torch.bfloat16, torch.float64, torch.int64, torch.uint8, torch.bool]
)
def test_distances_in_every_dtype(device, d, dtype):
    x = torch.randint(0, 5, (60, d), generator=torch.Generator().manual_seed(0)).to(dtype)
    expected = cdist(x.double(), x.double())
    np.testing.assert_allclose(table(space_of(x, device=device)), expected, rtol=2e-4)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_tight_groups_far_apart_keep_four_digits(device, scale):
    x, y = blobs(150, 12, 3)
    x = (x + 1e3 * y[:, None]).astype(np.float32) * np.float32(scale)
    np.testing.assert_allclose(table(space_of(x, device=device)), cdist(x, x), rtol=2e-4)


def test_redoing_most_pairs_stays_within_the_budget_under_tf32(measure):
    x, y = blobs(400, 8, 3)
    x = (x + 1e3 * y[:, None]).astype(np.float32)
    with measure(tf32=True) as cost:
        found = table(space_of(x, device="sim", memory_limit=2**21))
    assert cost.peak_bytes <= 2**21
    np.testing.assert_allclose(found, cdist(x, x), rtol=2e-4)


def test_cosine_is_euclidean_between_unit_rows(device):
    x = blobs(50, 9)[0] * np.logspace(-20, 20, 50, dtype=np.float32)[:, None]
    found = table(space_of(x, cosine=True, device=device))
    np.testing.assert_allclose(found**2 / 2, cdist(x, x, "cosine"), rtol=4e-4, atol=1e-12)


@pytest.mark.parametrize("d", [2, 9])
def test_float32_rows_placed_among_offset_float64_rows(device, d):
    x = blobs(40, d)[0].astype(np.float64) + 1e6
    new = x[:10].astype(np.float32) + 1
    placed = space_of(x, device=device).with_queries(torch.from_numpy(new))
    np.testing.assert_allclose(table(placed), cdist(new, x), rtol=2e-4)


def test_views_of_views(device):
    x, _ = blobs(40)
    rows, cols = torch.arange(39, 0, -2, device=device), torch.arange(5, device=device)
    view = space_of(x, device=device).select(rows, rows)
    assert view.fitted and view.symmetric and not view.select(cols).fitted
    some = x[host(rows)]
    np.testing.assert_allclose(table(view.select(None, cols)), cdist(some, some[:5]), rtol=2e-4)
    among = view.select(None, cols).among_columns()
    np.testing.assert_allclose(table(among), cdist(some[:5], some[:5]), rtol=2e-4)


@pytest.mark.parametrize("scale", [1, 1e20, 1e-20])
def test_a_devices_lengths_do_not_depend_on_the_order_of_adding(accelerator, scale):
    """A GPU's order depends on a row's address, and equal rows must stay equal under cosine."""
    rng = np.random.default_rng(0)
    x = np.float32(scale * rng.permuted(np.tile(rng.normal(size=150), (200, 1)), axis=1))
    rows = torch.from_numpy(x).to(accelerator)
    unit = host(Points(rows, Workspace(rows), normalize=True).exact(slice(0, 200)))
    assert len(np.unique(np.sort(unit), axis=0)) == 1
    np.testing.assert_allclose(np.linalg.norm(np.float64(unit), axis=1), 1, 3e-7)


def test_rows_whose_length_is_past_float32_keep_their_direction(device):
    x = np.random.default_rng(0).uniform(-1, 1, (50, 150))
    found = torchdp.knn(np.float32(x * 1e38), 3, metric="cosine", device=device)
    np.testing.assert_allclose(found.distances, torchdp.knn(x, 3, metric="cosine").distances, 1e-4)
