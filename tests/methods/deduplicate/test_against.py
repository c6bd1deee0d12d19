"""``against=`` beside the rule on full tables of distances."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.methods.deduplicate.test_call import SMALL, groups
from tests.reference import deduplicate as reference
from tests.samples import host


def assert_follows_the_rule(found, among, across, threshold):
    leaked = across.min(1) <= threshold
    rest = np.flatnonzero(~leaked)
    keep, chosen = reference.deduplicate(among[np.ix_(rest, rest)], threshold)
    assert leaked.any() and 1 < len(keep) < len(rest)
    np.testing.assert_array_equal(host(found.matches), np.where(leaked, across.argmin(1), -1))
    np.testing.assert_array_equal(host(found.keep), rest[keep])
    np.testing.assert_array_equal(host(found.representative)[rest], rest[chosen])
    assert (host(found.representative)[leaked] == -1).all()


def split(d):
    rows = groups(d, [1] * 60 + [2] * 30 + [20, 90])
    return np.r_[rows[30:], rows[30::7]], rows[:30]


@pytest.mark.parametrize(("d", "exact"), [(2, None), (24, None), (24, False)])
def test_rows_near_the_reference_go_first(device, d, exact):
    x, test = split(d)
    rows, against = torch.tensor(x).to(device), torchdp.concat([test[:9], test[9:]])
    found = torchdp.deduplicate(rows, 0.09, against=against, exact=exact, memory_limit=SMALL)
    assert_follows_the_rule(found, cdist(x, x), cdist(x, test), 0.09)
    assert found.matches.device == device


@pytest.mark.parametrize(
    ("metric", "name", "threshold"),
    [("cosine", "cosine", 2e-5), ("manhattan", "cityblock", 0.2), ("mahalanobis", None, 0.02)],
)
def test_metrics(metric, name, threshold):
    x, test = map(np.float64, split(8))
    options = {"metric": name} if name else {"metric": metric, "VI": np.linalg.inv(np.cov(x.T))}
    found = torchdp.deduplicate(x, threshold, against=test, metric=metric, memory_limit=SMALL)
    assert_follows_the_rule(found, cdist(x, x, **options), cdist(x, test, **options), threshold)


def test_precomputed_distances(device):
    x, test = split(8)
    options = {"metric": "precomputed", "device": device, "memory_limit": 20_000}
    found = torchdp.deduplicate(cdist(x, x), 0.09, against=cdist(test, x), **options)
    assert_follows_the_rule(found, cdist(x, x), cdist(x, test), 0.09)


def test_packed_bits():
    x, test = np.uint8([[0], [255], [3], [254], [15]]), np.uint8([[1]])
    found = torchdp.deduplicate(x, 1, against=test, metric="packed_hamming")
    assert found.representative.tolist() == [-1, 1, -1, 1, 4]


def test_a_dropped_row_drops_no_other():
    assert torchdp.deduplicate([[1], [2], [3]], 1, against=[[0]]).keep.tolist() == [1]


def test_equal_rows_match_whatever_their_dtype_and_length(device):
    x = np.float32(np.random.default_rng(0).normal(size=(40, 9)))
    x[7] = 0
    found = torchdp.deduplicate(np.float64(x), 0, against=x[::-1], metric="cosine", device=device)
    assert found.matches.tolist() == list(range(39, -1, -1)) and not len(found.keep)


def test_an_empty_reference_drops_nothing():
    x = split(8)[0]
    found, plain = torchdp.deduplicate(x, 0.09, against=x[:0]), torchdp.deduplicate(x, 0.09)
    assert np.array_equal(found.representative, plain.representative)
    assert (found.matches == -1).all() and plain.matches is None


def test_no_size_makes_the_search_of_the_reference_approximate(monkeypatch):
    for module in ("neighbors.find", "methods.deduplicate.search"):
        monkeypatch.setattr(f"torchdp.{module}.exact_is_affordable", lambda *_: False)
    x, test = np.float32(np.random.default_rng(0).normal(size=(2, 9000, 48)))
    x, table = x[:1000], cdist(x[:1000], test)  # no structure, so an index would miss many
    found = torchdp.deduplicate(x, 6.5, against=test)
    assert not found.exact and 100 < (found.matches >= 0).sum() < 900
    np.testing.assert_array_equal(found.matches, np.where(table.min(1) <= 6.5, table.argmin(1), -1))


@pytest.mark.parametrize(
    ("against", "message"),
    [(np.eye(2), "against has 2 columns, but x has 3"), ([[np.nan] * 3], "against holds 3 NaN")],
)
def test_refusals(against, message):
    with pytest.raises(ValueError, match=message):
        torchdp.deduplicate(np.eye(3), 0.1, against=against)
