"""The ranks share the work, and none holds all the vectors or all the edges."""

import gc
from unittest import mock

import numpy as np
import pytest

import torchdp
from bench.distributed import Counter, receiving
from bench.synthetic import embeddings
from tests.distributed.calls import call, cost, cut_up
from torchdp.distributed.group import Group

X = embeddings(3000, 48)[0]
CALLS = [("knn", {"k": 10}), ("stclu", {}), ("kmeans", {"n_clusters": 20})]


@pytest.mark.usefixtures("measure")
@pytest.mark.parametrize(("name", "options"), CALLS)
def test_each_of_two_ranks_does_at_most_60_percent_of_the_flops(two, name, options):
    options = options | {"memory_limit": 2**23}  # small tiles: one process wastes little on its own
    costs = two.run(cost, [name] * 2, cut_up(X, 1, 1), [options] * 2)
    alone, _ = cost(None, name, X, options)
    assert all(0.4 * alone < flops <= 0.6 * alone for flops, _ in costs)


@pytest.mark.usefixtures("measure")
def test_streamed_rows_stay_within_the_budget(two):
    x, limit = embeddings(700, 800)[0], 2**21
    options = {"k": 5, "device": "sim", "memory_limit": limit}
    costs = two.run(cost, ["knn"] * 2, cut_up(x, 1, 1), [options] * 2)
    assert all(peak <= limit < x.nbytes for _, peak in costs)


def _most_vectors_at_once(group, name, x, options):
    with mock.patch.object(Group, "gather", autospec=True, side_effect=Group.gather) as gather:
        call(group, name, x, options)
    sent = [each.args[1:] for each in gather.call_args_list]
    return max(np.sum(counts) for values, counts in sent if values.shape[1:] == x.shape[1:])


@pytest.mark.parametrize(("name", "options"), CALLS)
def test_at_most_a_quarter_of_the_vectors_visit_at_once(two, name, options):
    most = two.run(_most_vectors_at_once, [name] * 2, cut_up(X, 1, 1), [options] * 2)
    assert max(most) <= len(X) // 4 + 2


def _received(group, x):
    with receiving() as received:
        torchdp.knn(x, 5, exact=False, process_group=group)
    return sum(received)


def test_a_row_travels_to_its_list_and_not_to_every_rank(three):
    rng = np.random.default_rng(0)
    x = np.float32(rng.random((12000, 1)) * rng.normal(size=128))
    received = three.run(_received, cut_up(x, 1, 1, 1))
    assert max(received) < 2 / 3 * x.nbytes  # the other ranks' rows


def _held(group, x, n):
    with Counter(n) as counter:
        result = torchdp.stclu(x, exact=False, process_group=group)
    gc.collect()
    return len(result._fit.part._state.graph.indices), counter.live / n


def test_a_rank_holds_its_own_edges_and_few_values_of_other_rows(two):
    for lines, in_the_result in two.run(_held, cut_up(X, 1, 4), [len(X)] * 2):
        assert 0.4 * len(X) < lines < 0.6 * len(X)
        assert 0 < in_the_result <= 32


def _collectives(group, x):
    with receiving() as received:
        torchdp.stclu(x, exact=False, process_group=group)
    return len(received)


def test_a_fit_waits_on_few_collectives(two):
    assert max(two.run(_collectives, cut_up(X, 1, 1))) <= 400
