import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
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
