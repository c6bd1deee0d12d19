"""Every kind of file, and which of its parts become features and ids."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.torch
import torch

from torchdp.cli import readers
from torchdp.cli.readers import read_files, read_source
from torchdp.cli.source import Request

X = np.random.default_rng(0).normal(size=(10, 2)).astype(np.float32)
IDS = [907, 15, 33, 410, 8, 120, 77, 5000, 61, 2]
TENSORS = {"emb": torch.from_numpy(X), "ids": torch.tensor(IDS), "y": torch.zeros(10)}
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1]})


def lists(kind):
    table = pa.table({"id": IDS, "year": [2020] * 10, "v": pa.array(X.tolist(), kind)})
    return lambda path: pq.write_table(table, path, row_group_size=4)


def arrow_stream(path):
    table = pa.table({"id": IDS, "v": list(X)})
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table)


OLD_TORCH = torch.__version__ < "2.6"
WRITERS = {
    "x.feather": FRAME.assign(id=IDS).to_feather,
    "stream.arrow": arrow_stream,
    "bare.npy": lambda path: np.save(path, X),
    "bare.pt": lambda path: torch.save(torch.from_numpy(X), path),
    "x.npz": lambda path: np.savez(path, emb=X, ids=IDS, texts=np.array(["a"] * 10, object)),
    "x.pt": lambda path: torch.save(TENSORS | {"ids": IDS, "epoch": 3}, path),
    "x.safetensors": lambda path: safetensors.torch.save_file(TENSORS, path),
    "columns.parquet": FRAME.assign(doc_id=IDS, flag=True).to_parquet,
    "index.parquet": FRAME.set_axis(pd.Index(IDS, name="customer")).to_parquet,
    "list.parquet": lists(pa.list_(pa.float32())),
    "large.parquet": lists(pa.large_list(pa.float32())),
    "fixed.parquet": lists(pa.list_(pa.float32(), 2)),
}
WRITERS = {name: write for name, write in WRITERS.items() if not (OLD_TORCH and ".pt" in name)}


@pytest.mark.parametrize("name", WRITERS)
def test_reads_each_kind(tmp_path, name):
    WRITERS[name](tmp_path / name)
    source = read_source(tmp_path / name, Request())
    np.testing.assert_array_equal(source.x, X)
    assert source.x.dtype in (np.float32, torch.float32)
    assert source.ids == (None if name.startswith("bare") else IDS)


@pytest.mark.parametrize("name", WRITERS)
def test_refuses_a_file_that_is_cut_short(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{name}: Cannot read it as"):
        read_source(path, Request())


def test_never_unpickles_objects(tmp_path):
    torch.save(torch.nn.Linear(2, 2), tmp_path / "x.pt")
    np.save(tmp_path / "x.npy", X.astype(object))
    for name in ["x.npy"] if OLD_TORCH else ["x.pt", "x.npy"]:
        with pytest.raises(ValueError, match="Python objects"):
            read_source(tmp_path / name, Request())


def test_several_arrays_need_a_name(tmp_path):
    path = tmp_path / "x.npz"
    np.savez(path, train=X, test=X[:3], ids=IDS)
    with pytest.raises(ValueError, match="found 2 among: train, test, ids"):
        read_source(path, Request())
    assert read_source(path, Request(features="test")).x.shape == (3, 2)
    with pytest.raises(ValueError, match="ids does not hold one id for each row of test"):
        read_source(path, Request(features="test", id="ids"))


@pytest.mark.parametrize(
    ("library", "name", "unsafe", "safe"),
    [(torch, "bare.pt", "2.5.1+cu124", "2.10.0"), (pa, "list.parquet", "14.0.0", "14.0.1")],
)
def test_a_release_that_could_run_code_opens_nothing(
    tmp_path, monkeypatch, library, name, unsafe, safe
):
    path = tmp_path / name
    torch.save(torch.from_numpy(X), path) if library is torch else WRITERS[name](path)
    monkeypatch.setattr(library, "__version__", safe)
    np.testing.assert_array_equal(read_source(path, Request()).x, X)
    monkeypatch.setattr(library, "__version__", unsafe)
    monkeypatch.delattr(torch, "load")
    monkeypatch.setattr(pq, "ParquetFile", None)
    with pytest.raises(ValueError, match=f"not opened.*Upgrade {library.__name__} to .*, or save"):
        read_source(path, Request())


def test_a_single_array_stays_on_the_disk(tmp_path):
    np.save(tmp_path / "x.npy", X)
    assert isinstance(read_files([tmp_path / "x.npy"], Request()).x, np.memmap)


def test_parquet_lists_are_read_in_batches(tmp_path, monkeypatch):
    """In one piece, a column of more than 2**31 values overflows Arrow's offsets."""
    monkeypatch.setattr(readers, "_PARQUET_ROWS", 3)
    pq.write_table(pa.table({"v": list(X)}), tmp_path / "x.parquet")
    assert max(map(len, readers._binary_table(tmp_path / "x.parquet").columns["v"].chunks)) == 3
    np.testing.assert_array_equal(read_source(tmp_path / "x.parquet", Request()).x, X)


@pytest.fixture(params=["csv", "parquet"])
def read(request, tmp_path):
    """Read the columns a and b with others in front of them."""

    def read(others, **flags):
        path = tmp_path / f"x.{request.param}"
        getattr(pd.DataFrame(others).join(FRAME), f"to_{request.param}")(path, index=False)
        return read_source(path, Request(**flags))

    return read


@pytest.mark.parametrize("name", ["ID", "user id", "movieId", "Unnamed: 0", "index"])
def test_an_id_is_known_by_its_name(read, name):
    layout = read({name: IDS}).layout
    assert (layout.features, layout.id) == (("a", "b"), name)


def test_other_columns_are_reported(read):
    others = {"n": range(1, 11), "shop_id": 4, "title": list("abcdefghij"), "label": 1, "acid": 0.5}
    source = read(others)
    assert (source.layout.features, source.layout.id) == (("acid", "a", "b"), "title")
    assert source.left_out == ["n (an id)", "shop_id (an id)", "label (a label)"]


@pytest.mark.parametrize(
    "values", [sorted(IDS), np.add(IDS, 400_000), [3, 9, 4, 1, 0, 2, 8, 7, 5, 6]]
)
def test_what_may_be_an_id_needs_a_decision(read, values):
    with pytest.raises(ValueError, match=r"'customer' .* may be an id"):
        read({"customer": values})
    assert read({"customer": values}, id="customer").x.shape == (10, 2)
    assert read({"customer": values}, ignore="cust*").ids is None
    assert read({"customer": values}, features="*").x.shape == (10, 3)


def test_scattered_whole_numbers_are_a_feature_with_a_warning(read, capsys):
    assert read({"visits": IDS}).x.shape == (10, 3)
    assert "warning: the feature 'visits'" in capsys.readouterr().err


def test_features_come_in_the_order_named(read):
    np.testing.assert_allclose(read({"id": IDS}, features="B,a").x, X[:, ::-1], rtol=1e-6)
    with pytest.raises(ValueError, match="--features names 'c', but the file has only id, a, b"):
        read({"id": IDS}, features="a,c")
    with pytest.raises(ValueError, match="column 'title', holds 'x'"):
        read({"title": ["x"] * 10}, features="title")
    with pytest.raises(ValueError, match="u, v all hold vectors"):
        read({"u": X.tolist(), "v": X.tolist()})


@pytest.mark.parametrize(
    ("last", "cause"), [(None, "has 0 values"), ([1.0], "has 1 values"), ([1.0, None], "is empty")]
)
def test_a_bad_list_is_placed(tmp_path, last, cause):
    pq.write_table(pa.table({"v": [*X.tolist(), last]}), tmp_path / "x.parquet")
    with pytest.raises(ValueError, match=f"Row 10, column 'v', {cause}"):
        read_source(tmp_path / "x.parquet", Request())
