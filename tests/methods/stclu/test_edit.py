"""`merge` and `split` change what they name, and give whole results."""

import io

import numpy as np
import pytest
import torch

import torchdp
from tests.methods.stclu.test_tree import assert_nested
from tests.robustness.methods import assert_form, assert_sound, named
from tests.samples import blobs, host, same_partition


def assert_whole(result, x):
    labels, buffer = host(result.labels), io.BytesIO()
    assert_sound(named("stclu")[0], result, x)
    means = [x[labels == c].mean(0) for c in range(result.n_clusters)]
    np.testing.assert_allclose(host(result.centroids), means, atol=1e-3)
    result.save(buffer)
    buffer.seek(0)
    again = torchdp.load(buffer)
    assert np.array_equal(again.predict(x), labels)
    np.testing.assert_allclose(again.score_outliers(x), host(result.outlier_scores), atol=1e-5)
    grown = again.update(np.r_[x[:20] + 0.001, x[labels == 0][:40] + 500])
    assert np.array_equal(host(grown.labels)[: len(x)], labels)
    assert grown.n_clusters > result.n_clusters and grown.cut(3).n_clusters == 3
    assert_nested(again, again.tree())


@pytest.mark.parametrize("d", [2, 32])
def test_merge_and_split_undo_each_other(device, d):
    x, y = blobs(360, d, 6)
    x, y = np.r_[x, x[:20]], np.r_[y, y[:20]]
    result = torchdp.stclu(torch.tensor(x, device=device))
    merged = result.merge([4, 1, 3])
    assert np.array_equal(host(merged.labels), np.array([0, 1, 2, 1, 1, 3])[host(result.labels)])
    parted, others = merged.split(1), host(merged.labels) != 1
    assert same_partition(parted.labels, y) and result.n_clusters == 6
    assert np.array_equal(host(parted.labels)[others], host(merged.labels)[others])
    assert (np.diff(host(parted.sizes)[[1, 4, 5]]) <= 0).all()
    for each in merged, parted:
        assert_form(each, device)
        assert_whole(each, x)


@pytest.mark.parametrize(
    "options", [{"noise": True}, {"selection": "outward", "n_clusters": 4}], ids=str
)
def test_a_cloud_splits_into_the_parts_asked_for(options):
    x = blobs(300, 8)[0]
    x[:3] *= 3
    result = torchdp.stclu(x, **options)
    parted, own = result.split(2, parts=3), result.labels == 2
    assert set(parted.labels[own]) == {2, 4, 5} and parted.sizes[2] == parted.sizes[[2, 4, 5]].max()
    assert np.array_equal(parted.labels[~own], result.labels[~own])
    assert (parted.strengths[own] < result.strengths[own]).any()
    assert_whole(parted, x)
    back = parted.merge(np.array([2, 4, 5]))
    for name in "labels", "strengths", "center_indices", "outlier_scores":
        np.testing.assert_allclose(getattr(back, name), getattr(result, name), atol=1e-5)


def test_parts_are_as_large_as_the_fit_demands():
    result = torchdp.stclu(blobs(400, 8)[0], min_cluster_size=25)
    assert result.split(0).sizes.min() >= 25
    with pytest.raises(ValueError, match="no 5 parts of at least min_cluster_size=25"):
        result.split(0, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.merge([1, 4]), r"clusters\[1\]=4 is too large: the ids run from 0 to 3"),
        (lambda r: r.merge([-1, 2]), r"clusters\[0\]=-1"),
        (lambda r: r.merge([2, 2]), "two or more"),
        (lambda r: r.merge(2), "clusters=2 is not a list"),
        (lambda r: r.merge(torch.tensor(2)), "is not a list"),
        (lambda r: r.split(4), "cluster=4"),
        (lambda r: r.split(0, 1), "parts=1"),
        (lambda r: r.split(0, 50), "too few for 50 parts"),
        (lambda r: r.without_data().merge([0, 1]), "merge needs the fitted rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(torchdp.stclu(blobs(80)[0]))
