import numpy as np
import pytest
import torch
from scipy.stats import norm
from sklearn import metrics

from tests.samples import blobs
from torchdp import scores

ALL = [scores.sse, scores.distortion, scores.bic, scores.calinski_harabasz, scores.silhouette]


@pytest.mark.parametrize("memory_limit", [None, 200_000])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_silhouette_equals_scikit_learn(device, metric, memory_limit):
    x, labels = blobs(150, spread=4)
    labels[:40] = 4 + np.arange(40) * 2 // 3  # clusters of one and two rows
    found = scores.silhouette(
        torch.tensor(x, device=device), labels, metric=metric, memory_limit=memory_limit
    )
    assert found == pytest.approx(metrics.silhouette_score(x, labels, metric=metric), abs=1e-5)


def test_sums_of_squares_follow_their_definitions(device):
    x, labels = blobs(200, d=5, k=3)
    rows, x = torch.tensor(x, device=device), x.astype(float)
    gaps = x - np.array([x[labels == each].mean(0) for each in range(3)])[labels]
    sse = (gaps**2).sum()
    likelihood = norm.logpdf(gaps, scale=(sse / (5 * 197)) ** 0.5).sum()
    likelihood += np.log(np.bincount(labels)[labels] / 200).sum()
    assert scores.sse(rows, labels, memory_limit=1) == pytest.approx(sse, rel=1e-5)
    assert scores.distortion(rows, labels) == pytest.approx(sse / 200, rel=1e-5)
    assert scores.bic(rows, labels) == pytest.approx(likelihood - 9 * np.log(200), rel=1e-5)
    expected = metrics.calinski_harabasz_score(x, labels)
    assert scores.calinski_harabasz(rows, labels) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("score", ALL)
def test_noise_an_offset_and_a_constant_column_change_nothing(score):
    x, labels = blobs(100)
    changed = np.c_[np.r_[x, x[:5] * 3].astype(float) + 1e6, np.full(105, 0.1)]
    found = score(changed, np.r_[labels, [-1] * 5])
    assert found == pytest.approx(score(x, [f"c{each}" for each in labels]), rel=1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales(scale):
    x, labels = blobs(100)
    scaled = x * np.float32(scale)
    assert scores.sse(scaled, labels) / scale**2 == pytest.approx(scores.sse(x, labels), rel=1e-5)
    assert scores.silhouette(scaled, labels) == pytest.approx(scores.silhouette(x, labels))


def test_equal_rows():
    x, labels = np.full((6, 2), 0.3), [0, 0, 0, 1, 1, 1]
    assert [score(x, labels) for score in ALL] == [0, 0, np.inf, 1, 0]


def test_silhouette_keeps_to_the_budget(accelerator, measure):
    x, _ = blobs(400)
    rows, labels = torch.tensor(x, device=accelerator), np.arange(400) // 2
    with measure(memory=2**21, tf32=True) as cost:
        found = scores.silhouette(rows, labels, memory_limit=2**21)
    assert cost.host_flops == 0
    assert found == pytest.approx(metrics.silhouette_score(x, labels), abs=1e-4)


@pytest.mark.parametrize(
    ("labels", "message"), [([0, 0, 0], "two clusters"), ([-1] * 3, "noise"), ([0, 1], "3 rows")]
)
def test_bad_labels_are_refused(labels, message):
    for score in (scores.silhouette, scores.calinski_harabasz):
        with pytest.raises(ValueError, match=message):
            score(np.eye(3), labels)
