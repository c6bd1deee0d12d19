"""`concat` gives the answer of the joined array, and never joins it."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdp
from tests.samples import blobs, host

X = blobs(120, d=40, k=3)[0]
CUTS = [1, 50, 50, 77]


def mapped(folder, x=X, cuts=CUTS):
    parts = []
    for at, part in enumerate(np.split(x, cuts)):
        np.save(folder / f"{at}.npy", part)
        parts.append(np.load(folder / f"{at}.npy", mmap_mode="r") if len(part) else part)
    return torchdp.concat(parts)


def test_every_read_equals_that_of_the_joined_tensor(device):
    joined = torch.tensor(X[:9, :4]).to(device)
    rows = torchdp.concat(joined.split([2, 0, 1, 6]))
    picks = torch.tensor([[8, 0, 2], [2, 3, 1]]).to(device)
    runs = [slice(start, stop) for start in range(10) for stop in range(start, 11)]
    for index in [0, 2, -1, slice(None), slice(1, None, 3), picks, picks[0].int(), *runs]:
        assert torch.equal(rows[index], joined[index]), index
    assert torch.equal(rows[:, ::2][:], joined[:, ::2])
    assert torch.equal(rows.amin(0), joined.amin(0)) and rows.amax() == joined.amax()
    for index in (9, picks + 1, picks - 1):
        with pytest.raises(IndexError):
            rows[index]


def test_memory_maps_give_the_same_bits(tmp_path, device):
    limit = 200_000 if device.type == "cpu" else None
    x, options = mapped(tmp_path), {"metric": "cosine", "device": device, "memory_limit": limit}
    for exact in (True, False):
        found, expected = (torchdp.knn(each, 4, exact=exact, **options) for each in (x, X))
        assert np.array_equal(found.indices, expected.indices)
        assert np.array_equal(found.distances, expected.distances)
    found, expected = (torchdp.kmeans(each, 7, **options) for each in (x, X))
    assert np.array_equal(found.centroids, expected.centroids)
    assert np.array_equal(found.predict(x), expected.labels)


@pytest.mark.parametrize(
    "metric", ["manhattan", "sqeuclidean", "mahalanobis", "geodesic", "cwssim", torch.cdist]
)
def test_other_metrics_and_queries(metric):
    x = np.random.default_rng(0).random((30, 16, 16) if metric == "cwssim" else (30, 5))
    parts = torchdp.concat(np.split(x, [4, 17]))
    found, expected = (torchdp.knn(each, 3, query=each, metric=metric) for each in (parts, x))
    assert np.array_equal(found.distances, expected.distances)


class LargestTensor(TorchDispatchMode):
    """Records the bytes of the largest tensor of floats that is made."""

    nbytes = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        out = op(*args, **(kwargs or {}))
        made = [each for each in tree_leaves(out) if torch.is_tensor(each) and not op.is_view]
        self.nbytes = max([self.nbytes, *(t.nbytes for t in made if t.is_floating_point())])
        return out


@pytest.mark.parametrize(
    "call",
    [
        lambda x, **options: torchdp.stclu(x, **options).cut(2).predict(X[:2].repeat(25, 1)),
        lambda x, **options: torchdp.knn(x, 3, exact=False, **options),
        lambda x, **options: torchdp.kmeans(x, 3, **options),
        lambda x, **options: torchdp.deduplicate(x, 0.1, **options),
    ],
    ids=["stclu", "knn", "kmeans", "deduplicate"],
)
def test_the_parts_are_never_joined(tmp_path, call):
    x = mapped(tmp_path, blobs(1200, d=1000, k=3)[0], [400, 800])
    with LargestTensor() as largest:
        call(x, memory_limit=4 * 10**6)
    assert 0 < largest.nbytes < x.nbytes * 0.6


def test_all_that_a_result_does(tmp_path, device):
    result, expected = torchdp.stclu(mapped(tmp_path)), torchdp.stclu(X)
    for each in (result, pickle.loads(pickle.dumps(result)), result.to(device)):
        assert np.array_equal(host(each.cut(5).labels), expected.cut(5).labels)
        assert np.array_equal(each.predict(X[:9] + 0.1), expected.labels[:9])
    assert result.to(device).labels.device == device


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_saving_writes_the_file_of_the_joined_array_piece_by_piece(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr("torchdp.core.archive._CHUNK_BYTES", 3000)
    joined = torch.tensor(blobs(600, d=40, k=3)[0]).to(dtype)
    result = torchdp.stclu(torchdp.concat(joined.split(250)))
    result.save(tmp_path / "parts")
    torchdp.stclu(joined).save(tmp_path / "joined")
    assert (tmp_path / "parts").read_bytes() == (tmp_path / "joined").read_bytes()
    assert torch.equal(torchdp.load(tmp_path / "parts").cut(5).labels, result.cut(5).labels)
    with LargestTensor() as largest:
        result.save(tmp_path / "parts")
    assert 0 < largest.nbytes < joined.nbytes / 2


def test_an_overwritten_part_is_noticed():
    parts = [X[:60].copy(), X[60:].copy()]
    result = torchdp.stclu(torchdp.concat(parts))
    parts[1] *= 2
    with pytest.raises(ValueError, match="overwritten"):
        result.predict(X)


def test_a_concat_of_concats_is_flat():
    rows = torchdp.concat(each for each in (torchdp.concat([X[:5], X[5:9]]), X[9:].tolist()))
    assert repr(rows) == "Concat(shape=(120, 40), dtype=torch.float64, n_parts=3)"
    assert np.array_equal(rows[:], X)


@pytest.mark.parametrize(
    ("first", "second", "common"),
    [
        ("float16", "float32", "float32"),
        ("float16", "bfloat16", "float32"),
        ("uint8", "float16", "float16"),
        ("int16", "float16", "float32"),
        ("float32", "int32", "float64"),
        ("uint8", "int8", "int16"),
        ("bool", "bool", "bool"),
    ],
)
def test_dtypes_are_promoted_without_loss(first, second, common):
    parts = [torch.tensor([[0], [101]]).to(getattr(torch, name)) for name in (first, second)]
    rows = torchdp.concat([*parts, np.empty((0, 1))])
    assert rows.dtype == getattr(torch, common)
    assert torchdp.knn(rows, 1).indices.flatten().tolist() == [2, 3, 0, 1]


def test_the_first_part_decides_the_device_and_the_form(accelerator):
    early, late = X[:70], X[70:]
    there = torch.tensor(early).to(accelerator), torch.tensor(late).to(accelerator)
    expected = torchdp.knn(X, 2).indices
    on_device, on_host = (
        torchdp.knn(torchdp.concat(parts), 2).indices
        for parts in ([there[0], late], [early, there[1]])
    )
    assert on_device.device == accelerator and np.array_equal(host(on_device), expected)
    assert isinstance(on_host, np.ndarray) and np.array_equal(on_host, expected)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([], "empty"),
        (3, "int. Pass a list"),
        ("a.npy", "str. Pass a list"),
        (["a.npy"], r"parts\[0\]='a.npy' is a path.*mmap_mode"),
        (X, r"parts\[0\] has shape \(40,\).*concat\(\[a, b\]\)"),
        ([X, X[:, 1:]], r"parts\[1\] has shape \(120, 39\).*one width"),
        ([X, X * 1j], r"parts\[1\] is complex"),
        ([np.broadcast_to(X[0], (2**30, 40))] * 2, "2,147,483,648 rows, past the limit"),
    ],
)
def test_bad_parts(parts, message):
    with pytest.raises(ValueError, match=message):
        torchdp.concat(parts)


def test_values_are_checked_by_the_call_and_rows_count_through_the_parts():
    with pytest.raises(ValueError, match=r"40 NaN.*first in row 120"):
        torchdp.stclu(torchdp.concat([X, X[:1] * np.nan]))
    with pytest.raises(ValueError, match="no rows"):
        torchdp.stclu(torchdp.concat([X[:0], X[:0]]))


@pytest.mark.parametrize(
    "call", [np.asarray, lambda x: torchdp.knn(x, 1, metric="precomputed"), torchdp.Mahalanobis]
)
def test_what_needs_one_array_says_so(call):
    with pytest.raises(ValueError, match=r"is a torchdp.concat.*np.concatenate"):
        call(torchdp.concat([X[:20], X[20:40]]))


@pytest.mark.parametrize(
    "x",
    [
        np.split(X, 4),
        tuple(np.split(X, [7])),
        list(torch.tensor(X).split(50)),
        X.reshape(4, 30, 40),
    ],
    ids=["equal", "ragged", "tensors", "batch"],
)
def test_shards_or_a_batch_as_x_are_told_where_to_go(x):
    with pytest.raises(ValueError, match=r"torchdp.concat\(x\)") as refusal:
        torchdp.stclu(x)
    assert "torchdp.stclu_batch" in str(refusal.value)


def test_the_indices_of_a_numpy_result_pick_rows(tmp_path):
    rows = mapped(tmp_path)
    keep = torchdp.deduplicate(rows, 8).keep
    assert np.array_equal(rows[keep], X[keep]) and np.array_equal(rows[[60, 2]], X[[60, 2]])
