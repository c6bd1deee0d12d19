import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import torchdp
from tests.samples import same_partition
from torchdp.cli.scaling import Scaler

RNG = np.random.default_rng(0)
Y = np.arange(120) % 2
X = np.column_stack([RNG.normal(Y[:, None] * 20, 1, (120, 4)), RNG.normal(0, 1e4, 120)])


def test_standardizing_is_advised_and_kept_in_the_model(run):
    frame = pd.DataFrame(X, columns=[*"abcd", "income"]).assign(constant=0.1)
    frame.to_csv("x.csv", index=False)
    raw = run("cluster x.csv --method kmeans --n-clusters 2")
    assert "column 'income' holds 100.0% of the variance" in raw.err
    assert not same_partition(raw.labels, Y)
    scaled = run("cluster x.csv --method kmeans --n-clusters 2 --standardize --save model")
    assert same_partition(scaled.labels, Y) and "variance" not in scaled.err
    frame[1::2].to_csv("new.csv", index=False)  # one cluster, whose own mean would mislead
    assert run("predict model new.csv").labels == scaled.labels[1::2]
    assert "has 1 columns, but" in run("predict model new.csv --features a").error
    assert "variance" not in run("cluster x.csv --ignore income").err


def test_rounding_is_not_scaled_up():
    x = np.column_stack([X[:, 0], np.where(Y, 0.3, 0.1 + 0.2)])
    np.testing.assert_allclose(Scaler.fit(x).transform(x).std(0), [1, 0], atol=1e-9)


def test_load_warns_that_a_model_expects_scaled_rows(run):
    np.save("x.npy", X)
    labels = run("cluster x.npy --method kmeans --n-clusters 2 --standardize --save model").labels
    with pytest.warns(UserWarning, match="model was fitted with --standardize") as caught:
        result = torchdp.load("model")
    assert caught[0].filename == __file__
    with zipfile.ZipFile("model") as model:  # the way out that the warning gives
        scaler = json.loads(model.read("columns.json"))["scaler"]
    assert result.predict((X - scaler["mean"]) / scaler["scale"]).tolist() == labels
    done = run("predict model x.npy")
    assert done.labels == labels and "warning" not in done.err
    run("cluster x.npy --save model")
    torchdp.load("model")  # warnings are errors here


@pytest.mark.parametrize("text", ["{", "3", '{"scaler": 3}', '{"colour": 1}'])
def test_damaged_columns_are_refused(run, text):
    torchdp.kmeans(X, 2).save("model")
    with zipfile.ZipFile("model", "a") as model:
        model.writestr("columns.json", text)
    assert "damaged (columns.json" in run("predict model x.npy").error
