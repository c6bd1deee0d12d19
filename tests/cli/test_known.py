"""``--known``: classes from a column, and their names in the output."""

import csv

import numpy as np
import pandas as pd
import pytest

from tests.samples import blobs

X, Y = blobs(90, 3, 3)


def table(names, none=None):
    """Label some of the first rows of groups 0 and 1."""
    kinds = [names[y] if y < 2 and row < 30 else none for row, y in enumerate(Y)]
    return pd.DataFrame(X, columns=[*"abc"]).assign(kind=kinds)


def columns(run):
    assert run.status == 0, run.err
    header, *lines = csv.reader(run.out.splitlines())
    return dict(zip(header, map(list, zip(*lines))))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl", "npz"])
@pytest.mark.parametrize("names", [("pear", "apple"), (10, 9)])
def test_classes_come_first_and_are_named(run, suffix, names):
    frame = table(names)
    frame.to_csv("x.csv", index=False)
    frame.to_parquet("x.parquet")
    frame.to_json("x.jsonl", orient="records", lines=True)
    np.savez("x.npz", x=X, kind=table(names, -1).kind.tolist())
    done = run(f"cluster x.{suffix} --known KIND --save model")
    found = columns(done)
    assert list(found) == ["row", "label", "class"] and "kind" not in done.err
    assert found["label"] == ["102"[y] for y in Y]
    assert found["class"] == [str([*names, ""][y]) for y in Y]
    assert columns(run(f"predict model x.{suffix}")) == found


def test_files_may_spell_a_class_differently_or_have_none(run):
    frame = table((10, 9))
    frame[:15].to_csv("1.csv", index=False)
    frame[15:40].astype({"kind": "Int64"}).to_csv("2.csv", index=False, na_rep="NA")
    frame[40:].to_csv("3.csv", index=False)
    assert run("cluster 1.csv 2.csv 3.csv --known kind --out out.parquet").status == 0
    assert pd.read_parquet("out.parquet")["class"].fillna(0).tolist() == [[10, 9, 0][y] for y in Y]


def test_a_class_is_no_formula(run):
    table(("=1+1", "a;=2")).to_csv("x.csv", index=False)
    done = run("cluster x.csv --known kind")
    assert set(columns(done)["class"]) == {"'=1+1", "a;=2", ""} and '"a;=2"' in done.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("x.csv --known sort", "--known names 'sort', but the file has only a, b, c, kind"),
        ("x.csv --known a,b", "Name one"),
        ("x.csv --known none", "'none', which is empty"),
        ("x.csv --known kind --method gmeans", "--known needs the method stclu"),
        ("x.csv --known kind --n-clusters 1", "2 classes, more than n_clusters=1"),
        ("x.parquet --known a", "Name a column of text or whole numbers"),
        ("x.npy --known kind", "--known finds no classes"),
        ("x.npz --known kind", "kind does not hold one class for each row"),
    ],
)
def test_refusals(run, flags, message):
    table("pq").assign(none=None).to_csv("x.csv", index=False)
    table("pq").to_parquet("x.parquet")
    np.save("x.npy", X)
    np.savez("x.npz", x=X, kind=Y[:5])
    assert message in run(f"cluster {flags}").error
