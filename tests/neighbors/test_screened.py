"""The CPU's exact search with 8-bit products, against that in float32."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from bench.synthetic import embeddings
from tests.samples import AWKWARD, awkward
from torchdp.core.products import has_int8_products
from torchdp.space import int8

pytestmark = pytest.mark.skipif(not has_int8_products(), reason="no quick 8-bit products here")

N, OPTIONS = 3100, {"memory_limit": 3 * 2**23}  # which cuts the rows into four blocks


@pytest.fixture
def screens(monkeypatch):
    """List the tiles that are taken in 8 bits."""
    assert int8.available()
    shapes, lower_bounds = [], int8.lower_bounds

    def listed(rows, cols):
        shapes.append((len(rows.values), cols.length))
        return lower_bounds(rows, cols)

    monkeypatch.setattr(int8, "lower_bounds", listed)
    return shapes


def check_against_float32(x, monkeypatch, **options):
    with np.errstate(all="raise"):
        found = torchdp.knn(x, 10, **OPTIONS, **options)
    monkeypatch.setattr(int8, "available", lambda: False)
    expected = torchdp.knn(x, 10, **OPTIONS, **options)
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_array_equal(found.distances, expected.distances)


@pytest.mark.parametrize("kind", [kind for kind in AWKWARD if kind not in ("huge", "tiny")])
@pytest.mark.parametrize("d", [131, 1024])
def test_the_bounds_hold(kind, d):
    x = awkward(kind, 300, d)
    x -= np.median(x, 0)
    x[0] = 0
    rows = torch.from_numpy(x)
    bounds = int8.lower_bounds(int8.Rows.of(rows[:200]), int8.Columns.of(rows[150:])).numpy()
    squares = cdist(x[:200], x[150:], "sqeuclidean")
    assert (bounds <= squares).all()
    assert kind != "plain" or np.median(bounds / (squares + 1)) > 0.9


def test_the_bounds_hold_if_all_errors_have_one_sign():
    for fraction in (0.49, 0.51):
        a, b = torch.full((64, 256), 60 + fraction), torch.full((64, 256), 60 + fraction)
        a[:, 0], b[:, 1] = 127, 63  # which makes both steps 1
        bounds = int8.lower_bounds(int8.Rows.of(a), int8.Columns.of(b))
        assert (bounds <= (a - b).square().sum(1)).all()


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_rows_get_the_same_lists(screens, kind, monkeypatch):
    check_against_float32(awkward(kind, N, 128), monkeypatch)
    assert screens


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_embeddings_take_all_other_blocks_in_8_bits(screens, metric, dtype, monkeypatch):
    x = embeddings(N, 128)[0].astype(dtype)
    x[::500] = 0
    check_against_float32(x, monkeypatch, metric=metric)
    assert len(screens) == (6 if dtype == np.float16 else 10)  # all pairs of 4 blocks, or of 5


def test_screening_stops_where_it_rules_out_little(screens, monkeypatch):
    x = np.random.default_rng(0).normal(size=(N, 128)).astype(np.float32)
    check_against_float32(x, monkeypatch)
    assert len(screens) == 2


@pytest.mark.parametrize("fault", [RuntimeError("no such operator"), None])
@pytest.mark.parametrize("name", ["lower_bounds", "paired_products"])
def test_products_that_fail_or_are_wrong_are_not_used(fault, name, monkeypatch):
    right = getattr(int8, name)

    def faulty(*args):
        if fault:
            raise fault
        return right(*args) + 1

    monkeypatch.setattr(int8, name, faulty)
    assert not int8._passes_check.__wrapped__()
