import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn import metrics

from torchdp import scores

PEERS = [
    (scores.ari, metrics.adjusted_rand_score),
    (scores.nmi, metrics.normalized_mutual_info_score),
    (scores.ami, metrics.adjusted_mutual_info_score),
]


def related(n, k_true, k_pred, seed=0):
    rng = np.random.default_rng(seed)
    true = (rng.random(n) ** 2 * k_true).astype(int)
    return true, np.where(rng.random(n) < 0.6, true % k_pred, rng.integers(-1, k_pred, n))


@pytest.mark.parametrize(("ours", "theirs"), PEERS)
@pytest.mark.parametrize("shape", [(12, 3, 4), (500, 40, 7), (3000, 2, 3), (300, 150, 200)])
def test_equal_to_scikit_learn(ours, theirs, shape):
    true, pred = related(*shape)
    assert ours(true, pred) == pytest.approx(theirs(true, pred), abs=1e-9)


@pytest.mark.parametrize("score", [scores.ari, scores.nmi, scores.ami])
def test_trivial_partitions(score):
    assert score([0], [3]) == score([0, 0], [1, 1]) == score([0, 1, 2], [2, 0, 1]) == 1
    assert score([0, 0, 0], [0, 1, 2]) == score([0, 0, 1], [5, 5, 5]) == 0


def test_the_papers_measures_follow_their_definitions():
    true, pred = related(60, 4, 6)
    pairs = np.array(list(itertools.combinations(range(60), 2))).T
    same_class, same_cluster = (each[pairs[0]] == each[pairs[1]] for each in (true, pred))
    table = metrics.cluster.contingency_matrix(true, pred) / 60
    assert scores.true_association(true, pred) == pytest.approx(same_cluster[same_class].mean())
    assert scores.false_association(true, pred) == pytest.approx(same_cluster[~same_class].mean())
    assert scores.error_rate(true, pred) == pytest.approx(1 - table.max(0).sum())
    quality = (table**2).sum() / (table.sum(1) ** 2).sum()
    assert scores.partition_quality(true, pred) == pytest.approx(quality)


def test_clustering_error_equals_the_dense_assignment():
    for seed in range(60):
        true, pred = related(10 + 3 * seed, 1 + seed % 17, 1 + seed % 11, seed)
        table = metrics.cluster.contingency_matrix(true, pred)
        best = table[linear_sum_assignment(table, maximize=True)].sum()
        assert scores.clustering_error(true, pred) == pytest.approx(1 - best / len(true))


def test_fifty_thousand_clusters():
    true = np.arange(200_000) // 4
    halved = np.arange(200_000) // 2
    assert scores.clustering_error(true, halved) == 0.5
    assert scores.ari(true, halved) == pytest.approx(0.5, abs=1e-4)
    assert abs(scores.ami(true, np.random.default_rng(0).permutation(true))) < 1e-3


def test_labels_of_any_kind(device):
    true, pred = related(50, 3, 4)
    expected = scores.ari(true, pred)
    text = [f"class {each}" for each in true]
    for form in (text, np.array(text, object), true.astype(float), list(torch.tensor(true))):
        found = scores.ari(form, torch.tensor(pred, device=device))
        assert type(found) is float and found == expected


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([], "empty"),
        ([[0, 1]], "1-D"),
        ([0, 1, 2], "same rows"),
        ([0.5, 1], "not a label"),
        ([0, np.nan], "row 1"),
        (np.array(["a", None]), "missing"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        scores.nmi([0, 1], labels)
