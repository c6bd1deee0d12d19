import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

import torchdp
from tests.samples import host, same_partition
from torchdp.cli import METHODS
from torchdp.space.standardized import Standardized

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
    x = torch.from_numpy(np.column_stack([X[:, 0], np.where(Y, 0.3, 0.1 + 0.2), 0 * Y]))
    scaled = Standardized.of(x, "euclidean").scaled(x, "x").numpy()
    np.testing.assert_allclose(scaled.std(0), [1, 0, 0], atol=1e-9)


def test_scaling_matches_float64_far_from_the_origin(device, monkeypatch):
    monkeypatch.setattr("torchdp.space.standardized._TILE_VALUES", 64)
    x = (X * [1, 1e-20, 1e25, 1, 1] + [1e6, 0, 0, 0, 0]).astype(np.float32)
    rows, exact = torch.from_numpy(x).to(device), x.astype(np.float64)
    scaled = Standardized.of(rows, "euclidean").scaled(rows, "x")
    assert scaled.device == device
    np.testing.assert_allclose(host(scaled), (exact - exact.mean(0)) / exact.std(0), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_loaded_model_takes_raw_rows(run, method):
    np.save("x.npy", X + 1000)
    count = "--n-clusters 2" if method in ("kmeans", "kmedoids") else ""
    labels = run(f"cluster x.npy --method {method} {count} --standardize --save model").labels
    assert len(set(labels)) > 1
    torchdp.load("model").save("again")
    assert torchdp.load("again").predict(X + 1000).tolist() == labels
    assert run("predict again x.npy").labels == labels


def test_every_call_on_new_rows_scales_them(run, device):
    raw = (X + 1000).astype(np.float32)
    np.save("a.npy", raw[:50])
    np.save("b.npy", raw[50:])
    run("cluster a.npy b.npy --standardize --metric cosine --save model")
    loaded, new = torchdp.load("model", device), torch.from_numpy(raw[:40] + 0.5).to(device)
    mean, scale = raw.mean(0, float), raw.std(0, float)
    plain = torchdp.stclu(np.float32((raw - mean) / scale), metric="cosine")
    scaled = np.float32((host(new) - mean) / scale)
    assert host(loaded.predict(new)).tolist() == plain.predict(scaled).tolist()
    scores = host(loaded.score_outliers(new))
    np.testing.assert_allclose(scores, plain.score_outliers(scaled), atol=1e-4)
    weights = host(loaded.memberships(new_x=new).weights)
    np.testing.assert_allclose(weights, plain.memberships(new_x=scaled).weights, atol=1e-4)


@pytest.mark.parametrize("text", ["{", "3", '{"scaler": 3}', '{"colour": 1}'])
def test_damaged_columns_are_refused(run, text):
    torchdp.kmeans(X, 2).save("model")
    with zipfile.ZipFile("model", "a") as model:
        model.writestr("columns.json", text)
    assert "damaged (columns.json" in run("predict model x.npy").error
