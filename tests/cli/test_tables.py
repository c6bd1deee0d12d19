"""Embeddings and ids, in each form that a table holds them in."""

import gzip
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from torchdp.cli.readers import read_source
from torchdp.cli.source import Request

X = np.random.default_rng(0).normal(size=(10, 4)).round(3)
NAMES = [f"{i:03}" for i in range(10)]
OTHERS = {"id": NAMES, "n_tokens": [5, 7] * 5}


@pytest.fixture
def read(tmp_path):
    def read(table, suffix=".parquet", **flags):
        path = tmp_path / f"x{suffix}"
        if suffix == ".parquet":
            pq.write_table(pa.table(table), path)
        else:
            pd.DataFrame(table).to_csv(path, index=False, sep="\t" if "tsv" in suffix else ",")
        return read_source(path, Request(**flags))

    return read


PRINTED = {
    "json": lambda row: json.dumps(row.tolist()),
    "nested": lambda row: str([row.tolist()]),
    "numpy scalars": lambda row: "[" + ", ".join(f"np.float32({each})" for each in row) + "]",
    "tuple": lambda row: str(tuple(row.tolist())),
    "array": lambda row: repr(row.astype(np.float32)),
    "tensor": lambda row: repr(torch.tensor(row[None], requires_grad=True) * 1),
    "on a gpu": lambda row: f"tensor({row.tolist()}, device='cuda:0')",
    "postgres": lambda row: "{" + ",".join(map(str, row)) + "}",
    "commas": lambda row: ",".join(map(str, row)),
    "spaces": lambda row: " ".join(map(str, row)),
}


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".parquet"])
@pytest.mark.parametrize("form", PRINTED)
def test_printed_vectors(read, form, suffix):
    source = read(OTHERS | {"v": list(map(PRINTED[form], X))}, suffix)
    assert (source.x.tolist(), source.ids) == (X.tolist(), NAMES)


@pytest.mark.parametrize(
    "column",
    [
        pa.FixedShapeTensorArray.from_numpy_ndarray(X),
        pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(10, 2, 2)),
        X[:, None].tolist(),
        X.astype(str).tolist(),
    ],
)
def test_tensors_and_nested_lists(read, column):
    assert read(OTHERS | {"v": column}).x.tolist() == X.tolist()


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("embedding", [row.tobytes() for row in X]),
        ("embedding", [row.tobytes().hex() for row in X]),
        ("embedding", [None] * 10),
        ("v", [{"size": 4, "values": row} for row in X.tolist()]),
        ("v", [np.array2string(row, threshold=1, edgeitems=1) for row in X]),
        ("v", [[row] * (1 + i % 2) for i, row in enumerate(X.tolist())]),
    ],
)
def test_vectors_that_cannot_be_read_are_refused_by_name(read, name, column):
    with pytest.raises(ValueError, match=f"olumn '{name}'"):
        read(OTHERS | {name: column})
    assert read(OTHERS | {name: column}, ignore=name).layout.features == ("n_tokens",)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_what_only_resembles_an_embedding(read, suffix):
    others = {"at": ["(40.7, -74.0)"] * 10, "tel": ["(555) 123-4567"] * 10, "vector": ["fly"] * 10}
    assert read(others | {"a": X[:, 0], "b": X[:, 1]}, suffix).layout.features == ("a", "b")
    assert read(others | {"v": X.tolist()}, suffix).layout.features == ("v",)
    tokens = {"input_ids": [[1, 2]] * 10, "embedding": X.tolist()}
    assert read(tokens, suffix).layout.features == ("embedding",)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1000, 1010, name="doc_id"),
        pd.RangeIndex(10, name="doc"),
        pd.RangeIndex(20, 0, -2),
        pd.CategoricalIndex(NAMES, name="doc"),
        pd.date_range("2024-01-01", periods=10),
    ],
)
def test_a_pandas_index_is_the_id(read, index):
    frame = pd.DataFrame(X, index, list("abcd"))
    assert read(frame).ids == index.tolist()
    if isinstance(index, pd.RangeIndex):
        assert read(frame, features="*").x.tolist() == X.tolist()
    assert read(frame.reset_index(drop=True)).ids is None


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("doc", pa.array(NAMES).dictionary_encode()),
        ("doc", pa.array(NAMES, pa.string_view())),
        ("id", pa.array([uuid.UUID(int=i).bytes for i in range(10)], pa.uuid())),
        ("doc", pa.array([uuid.UUID(int=i).bytes for i in range(10)], pa.uuid())),
    ],
)
def test_ids_of_other_types(read, name, ids):
    assert read({name: ids, "v": X.tolist()}).ids == ids.to_pylist()


@pytest.mark.parametrize("name", ["x.jsonl", "x.ndjson", "X.JSONL.GZ"])
@pytest.mark.parametrize(
    "ids", [NAMES, [f"2024-01-1{i}" for i in range(10)], [2**63 + i for i in range(10)]]
)
def test_json_lines(tmp_path, name, ids):
    text = "\n".join(json.dumps({"id": i, "v": v, "n": 3}) for i, v in zip(ids, X.tolist()))
    path, data = tmp_path / name, text.encode("utf-8-sig")
    path.write_bytes(gzip.compress(data) if "GZ" in name else data)
    source = read_source(path, Request())
    assert (source.x.tolist(), source.ids) == (X.tolist(), ids)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(ValueError, match="Cannot read it as"):
        read_source(path, Request())


@pytest.fixture
def read_records(tmp_path):
    def read(columns, **flags):
        lines = (json.dumps(dict(zip(columns, row))) for row in zip(*columns.values()))
        (tmp_path / "x.jsonl").write_text("\n".join(lines))
        return read_source(tmp_path / "x.jsonl", Request(**flags))

    return read


@pytest.mark.parametrize(
    "pair",
    [
        ({"year": 2020}, "unknown"),
        ({"year": 2020}, {"year": "unknown"}),
        (2020, "unknown"),
        (["a"], "a"),
        ([1, "a"], None),
        (True, 0),
        (10**30, float("nan")),
        ("half an emoji \ud83d", "whole"),
    ],
)
def test_an_unused_json_field_may_hold_anything(read_records, pair):
    source = read_records({"meta": pair * 5, "id": NAMES, "v": X.tolist()})
    assert (source.x.tolist(), source.ids) == (X.tolist(), NAMES)


def test_json_fields_of_mixed_type_that_are_used(read_records):
    rows = X.tolist()
    assert read_records({"id": [*range(9), "x"], "v": rows}).ids == [*"012345678x"]
    assert read_records({"v": [[1, 2], [0.5, 3], [1.5, 2.5]]}).x.tolist()[1] == [0.5, 3]
    with pytest.raises(ValueError, match="Line 10, column 'v', has 1 values"):
        read_records({"v": [*rows[:9], "failed"], "n": [3] * 10})
    with pytest.raises(ValueError, match="Line 10, column 'b', holds 'unknown'"):
        read_records({"a": X[:, 0], "b": [*X[:9, 1], "unknown"]})
