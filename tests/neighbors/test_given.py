import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.reference import neighbors as reference
from tests.samples import blobs, host
from torchdp.core.workspace import Workspace
from torchdp.metrics import make_space
from torchdp.neighbors.given import read_neighbors
from torchdp.space.duplicates import distinct_rows

X = blobs(120)[0]
DISTANCES, INDICES = reference.knn(X, 6)
WITH_SELF = np.c_[np.arange(120), INDICES]
GRAPH = scipy.sparse.csr_matrix((DISTANCES.ravel(), INDICES.ravel(), np.arange(121) * 6))
HAMMING = (4 * DISTANCES).astype(np.int32)  # small enough to pass for indices


def space_of(x, device="cpu", metric="euclidean"):
    rows = torch.from_numpy(x).to(device)
    return make_space(rows, metric, Workspace(rows))


FORMS = {
    "knn": lambda: torchdp.knn(X, 6),
    "squared with self": lambda: (np.c_[np.zeros(120), DISTANCES**2], WITH_SELF),
    "indices first": lambda: (torch.from_numpy(INDICES), torch.from_numpy(-DISTANCES)),
    "integer distances first": lambda: (HAMMING, INDICES),
    "integer distances last": lambda: (INDICES, HAMMING),
    "integer scores last": lambda: (INDICES, np.tile(np.arange(6, 0, -1), (120, 1))),
    "unsorted integer distances": lambda: (np.roll(INDICES, 2, 1), np.roll(HAMMING, 2, 1)),
    "padded integer pair": lambda: (
        np.c_[INDICES, np.full((120, 2), -1)],
        np.c_[HAMMING, np.full((120, 2), 2**31 - 1)],
    ),
    "padded": lambda: np.c_[INDICES, np.full((120, 2), -1)],
    "repeated and reversed": lambda: np.c_[INDICES, INDICES][:, ::-1].astype(np.uint32),
    "lists": INDICES.tolist,
    "graph": lambda: GRAPH,
    "graph of zeros": lambda: scipy.sparse.coo_array(GRAPH * 0),
    "symmetric graph": lambda: GRAPH + GRAPH.T,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lists(device, form):
    lists = read_neighbors(FORMS[form](), space_of(X, device))
    assert lists.indices.device == device
    np.testing.assert_array_equal(host(lists.indices), INDICES)
    np.testing.assert_allclose(host(lists.distances), DISTANCES, rtol=1e-5)


def test_precomputed(device):
    lists = read_neighbors(INDICES, space_of(cdist(X, X), device, "precomputed"))
    np.testing.assert_allclose(host(lists.distances), DISTANCES)


def test_the_given_rows_are_used_and_left_unchanged():
    far = reference.knn(X, 12)[1][:, 6:]
    graph = scipy.sparse.csr_array((np.ones(720), far.ravel().copy(), np.arange(121) * 6))
    np.testing.assert_array_equal(read_neighbors(graph, space_of(X)).indices, far)
    np.testing.assert_array_equal(graph.indices, far.ravel())


def test_short_rows_are_searched(device):
    indices = INDICES.copy()
    indices[3], indices[50, 2:] = -1, -1
    lists = read_neighbors(indices, space_of(X, device))
    np.testing.assert_array_equal(host(lists.indices), INDICES)


def test_lists_of_all_rows_for_a_space_of_the_distinct_ones():
    x = np.r_[X, X[:3]]
    distinct = distinct_rows(space := space_of(x))
    first = torch.from_numpy(distinct.first)
    lists = read_neighbors(torchdp.knn(x, 6), space.select(first, first), distinct)
    assert lists.indices.shape[1] >= 5
    np.testing.assert_array_equal(lists.indices, INDICES[:, : lists.indices.shape[1]])


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (INDICES + 1, "index 120 in row .* out of range"),
        (INDICES - 2, "index -2 in row .* out of range"),
        (INDICES[1:], "119 rows, but x has 120"),
        (GRAPH[1:], "shape .119, 120."),
        (DISTANCES, "no table of integer indices"),
        ([[1], [0, 2], [1]], "no table of integer indices"),
        ((INDICES[:, :1], HAMMING[:, :1]), "indices alone"),
        (WITH_SELF[:, :1], "no neighbor"),
    ],
)
def test_refusals(neighbors, message):
    with pytest.raises(ValueError, match=message):
        read_neighbors(neighbors, space_of(X))
