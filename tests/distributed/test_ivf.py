"""The approximate search compares the pairs that one process does, and shares them out evenly."""

from unittest import mock

import numpy as np
import pytest

import torchdp
from bench.synthetic import embeddings
from tests.distributed.calls import DEVICES, call, cost, cut_up, joined, together
from torchdp.distributed.quantizer import cut_into_runs, neighborly_order, straighten

X, Y = embeddings(6000, 24)
SEARCH = {"k": 10, "exact": False}


def overlap(found, truth):
    return (found[:, :, None] == truth[:, None]).any(2).mean()


@pytest.mark.parametrize("shares", [(1, 1, 1), (0, 1, 30)])
def test_the_lists_are_those_of_one_process(three, shares):
    answers = together(three, "knn", cut_up(X, *shares), **SEARCH)
    found, alone = joined(answers, "indices"), torchdp.knn(X, **SEARCH)
    recall = overlap(found, torchdp.knn(X, 10).indices)
    assert (found == alone.indices).mean() > 0.999 > recall > 0.93
    lengths = np.linalg.norm(X[:, None] - X[found], axis=2)
    np.testing.assert_allclose(joined(answers, "distances"), lengths, 1e-5)
    assert len({answer["recall"] for answer in answers}) == 1 and not answers[0]["exact"]
    assert answers[0]["recall"] == pytest.approx(recall, abs=0.02)


def test_queries_go_to_the_owners_of_their_lists(three):
    x, query = X[:4000], X[4000:]
    options = [SEARCH | {"query": part} for part in cut_up(query, 0, 5, 1)]
    found = joined(three.run(call, ["knn"] * 3, cut_up(x, 4, 0, 1), options), "indices")
    assert (found == torchdp.knn(x, query=query, **SEARCH).indices).mean() > 0.999


def _in_half(group, x, options):
    from tests.simdevice import measure

    with mock.patch("torchdp.neighbors.ivf_half._MAX_ALL_PAIRS", 0), measure() as counted:
        found = call(group, "knn", x, SEARCH | {"device": "sim"} | options)
    return found | {"half": counted.half_flops, "all": counted.device_flops}


@pytest.mark.usefixtures("measure")
@pytest.mark.parametrize("asking", [False, True])
def test_ranks_take_the_float16_scan_of_one_process(three, asking):
    x, query = np.split(embeddings(12_000, 32, n_clusters=3)[0], [8000])
    options = [{"query": part} if asking else {} for part in cut_up(query, 0, 5, 1)]
    answers = three.run(_in_half, cut_up(x, 1, 0, 2), options)
    options = {"query": query} if asking else {}
    alone, found = _in_half(None, x, options), joined(answers, "indices")
    recall = overlap(found, torchdp.knn(x, 10, **options).indices)
    assert (found == alone["indices"]).mean() > 0.998 > recall > 0.95
    assert all(0.8 * each["all"] < each["half"] < 0.7 * alone["half"] for each in answers)


@pytest.mark.usefixtures("measure")
def test_the_float16_scan_with_a_rank_that_owns_no_list(three):
    x = embeddings(1500, 32)[0]
    answers = three.run(_in_half, cut_up(x, 1, 1, 1), [{"k": 200}] * 3)
    assert min(each["half"] for each in answers) < 0.2 * max(each["half"] for each in answers)
    assert overlap(joined(answers, "indices"), torchdp.knn(x, 200).indices) > 0.999


def _with_small_constants(group, x):
    with (
        mock.patch.multiple(
            "torchdp.neighbors.ivf_quantizer", MAX_FLAT=8, BRANCHING=4, SHORTLIST=16
        ),
        mock.patch("torchdp.distributed.routes._PIECE_BYTES", 2**14),
    ):
        return call(group, "knn", x, SEARCH | {"memory_limit": 2**22})


def test_coarser_lists_many_rounds_and_pieces(two):
    found = joined(two.run(_with_small_constants, cut_up(X[:4000], 1, 1)), "indices")
    assert overlap(found, torchdp.knn(X[:4000], 10).indices) > 0.93
    assert (np.diff(np.sort(found), axis=1) > 0).all()


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X[:12], {}),
        (np.vstack([X[:400], np.tile(X[:1], (1700, 1))]), {}),
        (np.vstack([X[:700], np.zeros((3, 24), np.float32)]), {"metric": "cosine"}),
        (X[:700].astype(np.float64) + 1e6, {}),
        (X[:400], {"on": DEVICES[1]}),
        (X[:400], {"device": DEVICES[1]}),
    ],
    ids=["one list", "copies", "zeros", "far float64", "on the device", "streamed"],
)
def test_few_lists_are_searched_in_full(three, x, options):
    answers = together(three, "knn", cut_up(x, 1, 0, 1), **SEARCH, **options)
    exact = call(None, "knn", x, options | {"k": 10})
    np.testing.assert_allclose(joined(answers, "distances"), exact["distances"], 1e-4, 1e-6)
    assert not (joined(answers, "indices") == np.arange(len(x))[:, None]).any()


def _with_one_probe(group, x):
    with mock.patch("torchdp.neighbors.ivf_float32.PROBES", (1, 1)):
        return call(group, "knn", x, SEARCH | {"k": 45})


def test_rows_that_meet_too_few_are_searched_again(two):
    x = np.vstack([X[:1000], X[:30] + 5 * np.eye(24, dtype=np.float32)[0]])
    distances = joined(two.run(_with_one_probe, cut_up(x, 1, 1)), "distances")
    np.testing.assert_allclose(distances[-30:], torchdp.knn(x, 45).distances[-30:], 1e-4)


@pytest.mark.usefixtures("measure")
def test_the_work_is_even_though_the_shards_are_not(three):
    x, options = X[Y.argsort()], SEARCH | {"memory_limit": 2**22}  # small tiles pad little
    costs = three.run(cost, ["knn"] * 3, cut_up(x, 9, 0, 1), [options] * 3)
    assert max(flops for flops, _ in costs) < 0.45 * cost(None, "knn", x, options)[0]


def test_lists_that_share_rows_stand_together():
    rng = np.random.default_rng(0)
    topics = rng.permutation(120).reshape(6, 20)
    probes = np.array([rng.choice(topics[at % 6], 5, replace=False) for at in range(600)])
    probes[::50, -1] = rng.integers(120, size=12)
    runs = neighborly_order(probes, 120).reshape(6, 20)
    assert sorted(np.sort(runs).tolist()) == sorted(np.sort(topics).tolist())


def test_a_border_between_ranks_spares_the_clusters():
    topic = np.repeat([0, 1, 2], [49, 30, 21])
    probes = np.array([[at, at + 1] for at in range(99) if topic[at] == topic[at + 1]])
    load, order = np.full(100, 0.02), np.arange(100)
    owners = cut_into_runs(order, probes, load, 2)
    np.testing.assert_array_equal(owners, topic > 0)
    strayed = owners.copy()
    strayed[[10, 60]] = 1, 0
    np.testing.assert_array_equal(straighten(strayed, probes, load, 2), owners)
