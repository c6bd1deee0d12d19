"""Several files give the answer of one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdp
from tests.samples import blobs

X, _ = blobs(120, 3, 3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(id=[f"{i:03}" for i in range(120)])


@pytest.mark.parametrize(
    "flags", ["--plot p.svg", "--method dpc", "--method kmeans --n-clusters 3", "--standardize"]
)
def test_a_folder_of_arrays(run, flags):
    Path("data").mkdir()
    for at, part in enumerate(np.split(X, 12)):
        np.save(f"data/part-{at}.npy", part)
    for name in ("._part-0.npy", "_SUCCESS", "state.json", "cache-1.npy"):
        Path("data", name).write_text("no data")
    np.save("x.npy", X)
    whole = run(f"cluster x.npy {flags.removeprefix('--plot p.svg')} --save whole")
    assert run(f"cluster data {flags} --save model").labels == whole.labels
    assert run("predict model data").out == run("predict whole x.npy").out != ""
    assert "is an input" in run("cluster data --save data/part-3.npy").error


def test_tables_are_matched_by_name(run):
    FRAME[:50].to_csv("a.csv", index=False)
    FRAME[50:].iloc[:, ::-1].to_csv("b.csv", index=False)
    done = run("cluster a.csv b.csv --out y.parquet")
    written = pd.read_parquet("y.parquet")
    assert written["id"].tolist() == FRAME["id"].tolist()
    assert written["label"].tolist() == torchdp.stclu(X).labels.tolist()
    assert done.err.startswith("files: a.csv, b.csv\nfeatures: a, b, c\nid: id\n")
    assert "the id 'id' repeats" in run("cluster a.csv a.csv").err


def test_rows_count_through_the_files(run):
    Path("a.csv").write_text("a,b\n1.5,2\n,\n3,4\n")
    lines = run("cluster a.csv a.csv").out.split()[1:]
    assert [line.split(",")[0] for line in lines] == ["0", "2", "3", "5"]


def test_files_that_do_not_fit_together(run):
    Path("empty").mkdir()
    assert "holds no file of a known kind" in run("cluster empty").error
    np.save("a.npy", X)
    np.save("b.npy", X[:, :2])
    assert "b.npy has shape (120, 2), but a.npy has (120, 3)" in run("cluster a.npy b.npy").error
    FRAME.to_csv("a.csv", index=False)
    FRAME.drop(columns="b").to_csv("b.csv", index=False)
    assert "b.csv: a.csv has b, but the file has only" in run("cluster a.csv b.csv").error
