"""Across ranks, the answer is that of one process."""

from unittest import mock

import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings
from tests.distributed.calls import DEVICES, call, cut_up, joined, together
from tests.samples import blobs

RNG = np.random.default_rng(0)
X = embeddings(900, 24, 6)[0]
WITH_COPIES = X[RNG.integers(500, size=900)]
WITH_ZEROS = np.vstack([X[:400], np.zeros((3, 24), np.float32)])
GRID = RNG.integers(3, size=(500, 7))
PLANE = blobs(600, 2, 5)[0]

OF_EACH_ROW = {
    "knn": ("indices", "distances"),
    "kmeans": ("labels", "distances"),
    "stclu": ("labels", "density", "delta", "gamma", "parent", "strengths", "outlier_scores"),
}


def check(world, name, x, shares, **options):
    parts = cut_up(x, *shares)
    answers, expected = together(world, name, parts, **options), call(None, name, x, options)
    for field, value in expected.items():
        if field in OF_EACH_ROW[name]:
            assert [len(answer[field]) for answer in answers] == [len(part) for part in parts]
            found = joined(answers, field)
        else:
            found = answers[0][field]
            for answer in answers:
                np.testing.assert_array_equal(answer[field], found, field)
        assert np.asarray(found).dtype == np.asarray(value).dtype
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found, value, 1e-4, 1e-6 * np.abs(value).max(), True, field)
        else:
            np.testing.assert_array_equal(found, value, field)


CASES = {
    "uneven, cosine": (X, (6, 1, 3), {"metric": "cosine"}),
    "first rank empty": (X, (0, 2, 1), {}),
    "one rank has all": (X[:300], (0, 1, 0), {}),
    "a rank with one row": (X[:300], (200, 1, 99), {}),
    "copies on all ranks": (WITH_COPIES, (1, 2, 1), {}),
    "zeros on one rank": (WITH_ZEROS, (1, 1, 1), {"metric": "cosine"}),
    "plane": (PLANE, (2, 0, 1), {}),
    "far float64": (X[:400].astype(np.float64) + 1e6, (1, 2, 0), {}),
    "huge": (X[:400] * np.float32(1e20), (1, 1, 1), {}),
    "half": (X[:400].astype(np.float16), (1, 1, 1), {}),
    "small budget": (X[:400], (3, 1, 2), {"memory_limit": 2**19}),
    "on the device": (WITH_COPIES[:300], (2, 0, 1), {"on": DEVICES[1], "metric": "cosine"}),
    "streamed": (X[:300], (1, 2, 1), {"device": DEVICES[1]}),
}


USUAL = {"knn": {"k": 9}, "stclu": {}, "kmeans": {"n_clusters": 7}}
ALSO = {  # stclu runs the search too, and takes every case
    "knn": ["uneven, cosine", "zeros on one rank", "copies on all ranks"],
    "kmeans": ["first rank empty", "zeros on one rank", "far float64", "on the device"],
}


@pytest.mark.parametrize(
    ("name", "case"), [(name, case) for name in USUAL for case in ALSO.get(name, CASES)]
)
def test_three_ranks(three, name, case):
    x, shares, more = CASES[case]
    check(three, name, x, shares, **USUAL[name], **more)


@pytest.mark.parametrize(
    ("name", "x", "options"),
    [
        ("knn", GRID, {"k": 12}),
        ("knn", GRID > 0, {"k": 3}),
        ("knn", X[:7], {"k": 6}),
        ("knn", np.ones((40, 9)), {"k": 5}),
        ("stclu", np.ones((40, 9)), {}),
        ("stclu", X[:1], {}),
        ("stclu", X[:3], {}),
        ("stclu", RNG.normal(size=(400, 2)), {}),
        ("stclu", PLANE, {"selection": "outward", "cutoff": 1.0}),
        ("stclu", np.vstack([X, 1e4 * X[:1]]), {"noise": True, "n_clusters": 4}),
        ("kmeans", X, {"n_clusters": 40, "init": "random", "n_init": 2, "tol": 0}),
        ("kmeans", X, {"n_clusters": 4, "init": np.vstack([X[:2], X[:2] + 50])}),
    ],
)
def test_two_ranks(two, name, x, options):
    check(two, name, x, (2, 3), **options)


@pytest.mark.parametrize("asked", [(1, 0, 2), (0, 0, 1)])
def test_each_rank_asks_its_own_queries(three, asked):
    x, query = X[:700], X[700:].astype(np.float64)
    options = [{"k": 150, "query": part} for part in cut_up(query, *asked)]
    answers = three.run(call, ["knn"] * 3, cut_up(x, 1, 5, 4), options)
    np.testing.assert_array_equal(
        joined(answers, "indices"), torchdp.knn(x, 150, query=query).indices
    )


def test_an_empty_rank_may_have_another_dtype(two):
    answers = together(two, "knn", [np.empty((0, 24), np.float32), X[:50].astype(float)], k=2)
    assert [answer["distances"].dtype for answer in answers] == [np.float64] * 2


def test_approximate_stclu_with_many_peaks(two):
    x = embeddings(5000, 16, 5)[0]
    answers = together(two, "stclu", cut_up(x, 1, 1), exact=False, n_neighbors=2, n_clusters=5)
    parent, delta, density = (joined(answers, name) for name in ("parent", "delta", "density"))
    linked = parent >= 0
    assert linked.sum() == len(x) - 1 and (density[parent] >= density)[linked].all()
    np.testing.assert_allclose(delta[linked], np.linalg.norm(x - x[parent], axis=1)[linked], 1e-4)
    assert answers[0]["n_clusters"] == 5 and not answers[0]["exact"]


def _with_own_neighbors(group, x):
    found = torchdp.knn(x, 20, process_group=group)
    return torchdp.stclu(x, neighbors=found, process_group=group).labels


def test_neighbors_from_knn(three):
    labels = three.run(_with_own_neighbors, cut_up(WITH_COPIES, 1, 0, 2))
    expected = torchdp.stclu(WITH_COPIES, neighbors=torchdp.knn(WITH_COPIES, 20))
    np.testing.assert_array_equal(np.concatenate(labels), expected.labels)


def test_ragged_neighbors_on_uneven_shards(three):
    table = torchdp.knn(X, 14, query=X).indices  # each row is in its own list
    table[::3, -2:], table[1::3, 5], table[::40, 3:] = -1, table[1::3, 4], -1
    options = [{"neighbors": part} for part in cut_up(table, 9, 0, 1)]
    answers = three.run(call, ["stclu"] * 3, cut_up(X, 9, 0, 1), options)
    expected = torchdp.stclu(X, neighbors=table)
    assert answers[0]["n_neighbors"] == expected.n_neighbors == 11
    np.testing.assert_allclose(joined(answers, "density"), expected.density, 1e-5)
    np.testing.assert_array_equal(joined(answers, "labels"), expected.labels)


def _in_small_pieces(group, x, options):
    with mock.patch("torchdp.distributed.group._PIECE_BYTES", 1000):
        return call(group, "knn", x, options)


@pytest.mark.parametrize("device", DEVICES)
def test_long_messages_go_in_pieces(two, device):
    answers = two.run(_in_small_pieces, cut_up(X[:200], 1, 3), [{"k": 4, "on": device}] * 2)
    np.testing.assert_array_equal(joined(answers, "indices"), torchdp.knn(X[:200], 4).indices)
