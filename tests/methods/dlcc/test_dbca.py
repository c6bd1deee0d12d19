import numpy as np
import pytest
import torch

import torchdp
from tests.reference import depth as reference
from tests.samples import blobs, host, same_partition


@pytest.mark.parametrize("seed", range(4))
def test_dc_equals_the_definition(device, seed):
    x, labels = blobs(40, 2, 3, spread=3.0, seed=seed)
    labels[:6] = [7, 8, 8, -1, -1, 0]  # a lone row, a pair, noise and a wrong label
    similarity = torchdp.depth_similarity(x.astype(np.float64)).matrix
    found = torchdp.dc_score(torch.from_numpy(similarity).to(device), labels, memory_limit=2**16)
    assert found == pytest.approx(reference.dc_score(similarity, labels), abs=1e-12)


@pytest.mark.parametrize(("name", "expected"), [("bainba", 0.046), ("smileyf", 0.174)])
def test_published_dc_of_the_true_labels(dataset, name, expected):
    x, y = dataset(f"dlcc/{name}")
    similarity = torchdp.depth_similarity(x, depth="mahalanobis", covariance="sample")
    assert round(torchdp.dc_score(similarity, y), 3) == expected


@pytest.mark.parametrize("depth", ["spatial", "mahalanobis"])
@pytest.mark.parametrize("ties", [False, True])
def test_dbca_gives_the_connected_components(device, depth, ties):
    x = blobs(90, 2, 3, spread=2.0)[0]
    rows = torch.from_numpy(x.round() if ties else x).to(device)
    similarity = torchdp.depth_similarity(rows, depth=depth)
    z = host(similarity.matrix + similarity.matrix.T) / 2
    threshold = float(np.quantile(z, 0.95))
    result = torchdp.dbca(rows, threshold=threshold, similarity=similarity)
    expected = reference.dbca(z, threshold)
    assert result.labels.device == device and (expected < 0).any() and expected.max() > 1
    assert same_partition(result.labels, expected)
    assert np.array_equal(host(result.labels) < 0, expected < 0)


@pytest.mark.parametrize("depth", ["spatial", "mahalanobis"])
def test_dbca_picks_a_threshold_and_predicts(depth):
    x, y = blobs(150, 2, 3)
    options = {"depth": depth, "covariance": "auto" if depth == "spatial" else "sample"}
    result = torchdp.dbca(x, **options)
    assert result.n_clusters == 3 and (result.labels < 0).mean() < 0.1
    assert same_partition(result.labels[result.labels >= 0], y[result.labels >= 0])
    again = torchdp.dbca(x, threshold=result.threshold, **options)
    assert np.array_equal(again.labels, result.labels)
    assert np.array_equal(result.predict(x), result.labels)
    assert np.array_equal(result.predict(x + 1e-3), result.labels)
    assert result.predict(x[:1] + 1e3).tolist() == [-1] and len(result.predict(x[:0])) == 0


@pytest.mark.parametrize("depth", ["spatial", "mahalanobis"])
@pytest.mark.parametrize("k", [3, 8, 30])
def test_dbca_cuts_gaps_of_unlike_width(depth, k):
    x, y = blobs(20 * k, 2, k)
    labels = torchdp.dbca(x, depth=depth).labels
    assert (labels >= 0).mean() > 0.9 and same_partition(labels[labels >= 0], y[labels >= 0])


@pytest.mark.parametrize(("n", "expected"), [(1, [-1]), (2, [-1, -1]), (5, [0] * 5)])
def test_dbca_on_equal_rows(n, expected):
    assert torchdp.dbca(np.ones((n, 3))).labels.tolist() == expected


def test_bad_arguments_are_refused():
    x, y = blobs(20, 3)
    with pytest.raises(ValueError, match="must be square"):
        torchdp.dc_score(x, y)
    with pytest.raises(ValueError, match="one integer for each of the 20 rows"):
        torchdp.dc_score(torchdp.depth_similarity(x), y[1:])
    with pytest.raises(ValueError, match="threshold=2"):
        torchdp.dbca(x, threshold=2)
