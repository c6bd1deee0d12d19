"""Hamming distance in each of its forms, against SciPy's."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_score

import torchdp
from tests.reference import deduplicate as reference
from tests.samples import host
from torchdp.core.workspace import Workspace
from torchdp.metrics import make_space
from torchdp.neighbors.exact import nearest_columns


def noisy_codes(n, d, k=5, flips=0.1, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.integers(k, size=n)
    return (rng.random((k, d)) < 0.5)[y] ^ (rng.random((n, d)) < flips), y


BITS, Y = noisy_codes(230, 40)
PACKED = np.packbits(BITS, axis=1)
CODES = np.random.default_rng(0).integers(3, size=(230, 12))
#: The rows, their metric, and a table of plain values with the factor on SciPy's distance.
FORMS = {
    "bool": (BITS, "hamming", BITS, 1),
    "floats": (np.float32(BITS), "hamming", BITS, 1),
    "signs": (np.int8(BITS) * 2 - 1, "hamming", BITS, 1),
    "few columns": (BITS[:, :5], "hamming", BITS[:, :5], 1),
    "0 and 255": (np.uint8(BITS) * 255, "hamming", BITS, 1),
    "codes": (CODES + 2**40, "hamming", CODES, 1),
    "uint8": (PACKED, "packed_hamming", BITS, 40),
    "int8": ((np.int16(PACKED) - 128).astype(np.int8), "packed_hamming", BITS, 40),
    "int64": (np.int64(PACKED), "packed_hamming", BITS, 40),
    "signed floats": (np.float32(PACKED) - 128, "packed_hamming", BITS, 40),
}


def assert_nearest(found, table, k):
    table = table.round(9)
    order = table.argsort(1, kind="stable")[:, :k]
    np.testing.assert_array_equal(host(found.indices), order)
    np.testing.assert_allclose(host(found.distances), np.take_along_axis(table, order, 1), 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_neighbors_and_their_ties(device, form):
    rows, metric, plain, factor = FORMS[form]
    x, table = torch.tensor(rows).to(device), cdist(plain, plain, "hamming") * factor
    found = torchdp.knn(x[:200], 9, metric=metric, memory_limit=2**20)
    assert_nearest(found, table[:200, :200] + 99 * np.eye(200), 9)
    assert_nearest(torchdp.knn(x[:200], 9, query=x[200:], metric=metric), table[200:, :200], 9)
    assert torchdp.knn(x, 2, query=x[:0], metric=metric).indices.shape == (0, 2)


@pytest.mark.parametrize("form", ["signs", "codes", "uint8"])
def test_shards_streamed_to_the_device(device, form):
    rows, metric, plain, factor = FORMS[form]
    x = torchdp.concat([rows[:70], rows[70:]])
    found = torchdp.knn(x, 4, metric=metric, device=device, memory_limit=2**20)
    assert_nearest(found, cdist(plain, plain, "hamming") * factor + 99 * np.eye(230), 4)


def test_a_query_may_hold_values_that_the_rows_do_not(device):
    query = np.float32(BITS[:20]) * np.float32([1, 0.5, -1, 2] * 10)
    found = torchdp.knn(BITS, 3, query=query, metric="hamming", device=device)
    assert_nearest(found, cdist(query, np.float32(BITS), "hamming"), 3)


def test_values_that_only_float64_tells_apart(accelerator, measure):
    with measure(float64=False):
        found = torchdp.knn(1 + 1e-12 * CODES, 3, metric="hamming", device=accelerator)
    assert_nearest(found, cdist(CODES, CODES, "hamming") + 99 * np.eye(230), 3)


def test_the_approximate_search(device):
    bits = noisy_codes(2000, 64, k=40)[0]
    x = torch.tensor(np.packbits(bits, axis=1)).to(device)
    found = torchdp.knn(x, 5, metric="packed_hamming", exact=False)
    table = (cdist(bits, bits, "hamming") * 64).round() + 99 * np.eye(2000)
    distances = host(found.distances)
    np.testing.assert_array_equal(distances, np.take_along_axis(table, host(found.indices), 1))
    assert not found.exact and (distances == np.sort(table)[:, :5]).mean() > 0.95


@pytest.mark.parametrize("form", ["bool", "codes", "uint8"])
def test_duplicates_at_the_threshold_are_dropped(device, form):
    rows, metric, plain, factor = FORMS[form]
    d = plain.shape[1]
    found = torchdp.deduplicate(rows, 4 / d * factor, metric=metric, device=device)
    keep, representative = reference.deduplicate((cdist(plain, plain, "hamming") * d).round(), 4)
    assert len(keep) < len(rows)
    np.testing.assert_array_equal(found.keep, keep)
    np.testing.assert_array_equal(found.representative, representative)


@pytest.mark.parametrize("form", ["signs", "uint8"])
def test_stclu_equals_that_of_the_unpacked_bits(device, form, tmp_path):
    rows, metric, *_ = FORMS[form]
    x, bits = (torch.tensor(each).to(device) for each in (rows, np.float32(BITS)))
    found, plain = torchdp.stclu(x[:200], metric=metric), torchdp.stclu(bits[:200])
    assert found.n_clusters == 5 and found.labels.tolist() == plain.labels.tolist()
    np.testing.assert_allclose(host(found.centroids), host(plain.centroids), atol=1e-5)
    found.save(tmp_path / "model")
    assert np.load(tmp_path / "model")["result.call.rows"].shape == x[:200].shape
    loaded = torchdp.load(tmp_path / "model", device)
    assert loaded.predict(x[200:]).tolist() == plain.predict(bits[200:]).tolist()
    assert loaded.cut(3).labels.tolist() == plain.cut(3).labels.tolist()


def test_the_signs_of_real_embeddings(dataset):
    x, y = dataset("embeddings/tweet_minilm")
    bits = x > np.float32(x).mean(0)
    packed = torchdp.stclu(np.packbits(bits, axis=1), metric="packed_hamming").labels
    plain = torchdp.stclu(np.float32(bits)).labels
    assert abs(torchdp.scores.ari(y, packed) - torchdp.scores.ari(y, plain)) < 0.01


@pytest.mark.parametrize("form", ["codes", "uint8"])
def test_the_silhouette_is_of_the_reported_distance(form):
    rows, metric, plain, _ = FORMS[form]
    expected = silhouette_score(plain, Y, metric="hamming")
    assert torchdp.scores.silhouette(rows, Y, metric=metric) == pytest.approx(expected, abs=1e-6)


def test_the_rows_stay_packed(accelerator, measure):
    x = torch.tensor(np.packbits(noisy_codes(2000, 256)[0], axis=1)).to(accelerator)
    space = make_space(x, "packed_hamming", Workspace(x))
    with measure() as cost:
        nearest_columns(space, 3)
    assert cost.device_flops >= 2000**2 * 256 and cost.host_flops == 0
    assert cost.live_bytes < x.nbytes  # the default budget has room for a copy, but none is kept


@pytest.mark.parametrize(
    ("x", "query", "message"),
    [
        (PACKED / 7, None, r"x holds fractions.*packbits\(x > 0"),
        (PACKED, np.int64(PACKED) << 9, r"query holds whole numbers.*view\(numpy.uint8\)"),
        (np.int16(PACKED) - 50, None, "all from 0 to 255 or"),
        (PACKED, PACKED.view(np.int8), "Pack both alike"),
        (PACKED, BITS, "query has 40 columns, but x has 5"),
    ],
)
def test_refusals(x, query, message):
    with pytest.raises(ValueError, match=message):
        torchdp.knn(x, 1, query=query, metric="packed_hamming")
