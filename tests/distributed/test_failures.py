"""What goes wrong on one rank raises on all, and leaves the group fit for the next call."""

from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchdp
from tests.distributed.calls import call, cut_up, joined, together
from tests.samples import blobs
from torchdp.distributed.collective import own_device
from torchdp.distributed.group import Group, wires
from torchdp.distributed.shards import Shards

X = blobs(120)[0]
PARTS = cut_up(X, 1, 1, 1)
USUAL = {"knn": {"k": 3}, "stclu": {}, "kmeans": {"n_clusters": 4}}


def check_refused(world, name, parts, options, message):
    for error in world.errors(call, [name] * 3, parts, options):
        assert isinstance(error, ValueError) and message in str(error)


@pytest.mark.parametrize("name", USUAL)
@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.where(PARTS[1] == PARTS[1][3, 2], np.nan, PARTS[1]), {}, "NaN"),
        (PARTS[1][:, :5], {}, "columns of x is 8 on rank 0, but 5 on rank 1"),
        (PARTS[1].astype(np.float64), {}, "dtype of x"),
        (PARTS[1][0], {}, "must be 2-D"),
        (PARTS[1], {"random_state": 1}, "random_state is 0 on rank 0, but 1 on rank 1"),
        (PARTS[1], {"metric": "cosine"}, "metric is 'euclidean' on rank 0"),
        (PARTS[1], {"metric": "manhattan"}, "does not work with process_group"),
        (PARTS[1], {"device": "nowhere"}, "is not available"),
    ],
)
def test_bad_input_on_one_rank(three, name, rows, options, message):
    usual = USUAL[name]
    check_refused(three, name, [PARTS[0], rows, PARTS[2]], [usual, usual | options, usual], message)


@pytest.mark.parametrize("name", ["stclu", "kmeans"])
def test_weights_are_refused(three, name):
    options = [USUAL[name] | {"sample_weight": np.abs(part[:, 0])} for part in PARTS]
    check_refused(three, name, PARTS, options, "sample_weight does not work with process_group")


def _after_a_fit(group, x, name):
    result = torchdp.stclu(x, process_group=group)
    return getattr(result, name)(*{"tree": (), "layout": (), "sample": (5,)}.get(name, (x,)))


@pytest.mark.parametrize("name", ["tree", "layout", "sample", "update", "score_outliers"])
def test_what_needs_one_process_says_so(three, name):
    for error in three.errors(_after_a_fit, PARTS, [name] * 3):
        assert f"{name} does not work on a fit with process_group" in str(error)


def test_what_only_the_ranks_together_can_tell(three):
    check_refused(three, "stclu", [X[:0]] * 3, [{}] * 3, "no rows on any rank")
    check_refused(three, "knn", PARTS, [{"k": 120}] * 3, "119 others")
    check_refused(three, "kmeans", [X[:2]] * 3, [{"n_clusters": 3}] * 3, "2 distinct rows")
    check_refused(three, "knn", PARTS, [{"k": 1}, {"k": 1}, {"k": 1, "query": X}], "query is None")
    starts = [{"n_clusters": 2, "init": part[:2]} for part in PARTS]
    check_refused(three, "kmeans", PARTS, starts, "init is an array")
    errors = three.errors(call, ["stclu", "stclu", "knn"], PARTS, [{}, {}, {"k": 1}])
    assert all("stclu on rank 0, but knn on rank 2" in str(error) for error in errors)
    found = joined(together(three, "knn", PARTS, k=1), "indices")  # the group still works
    np.testing.assert_array_equal(found, torchdp.knn(X, 1).indices)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.full((40, 3), 120), "index 120 in row 0"),
        (np.full((39, 3), -1), "neighbors has 39 rows, but x has 40"),
        (np.full((40, 2), -1), "columns of neighbors is 3 on rank 0"),
        (np.full((40, 3), -1), "names no neighbor"),
    ],
)
def test_bad_neighbors_on_one_rank(three, table, message):
    none = {"neighbors": np.full((40, 3), -1)}
    check_refused(three, "stclu", PARTS, [none, {"neighbors": table}, none], message)


def _run_out_of_memory(group, x):
    failure = torch.cuda.OutOfMemoryError("no room")
    with mock.patch(
        "torchdp.distributed.exact._meet", side_effect=failure if group.rank() else None
    ):
        torchdp.stclu(x, process_group=group)


def test_an_error_in_the_midst_of_the_search(two):
    other, own = two.errors(_run_out_of_memory, cut_up(X, 1, 1))
    assert isinstance(own, torch.cuda.OutOfMemoryError)
    assert isinstance(other, RuntimeError) and "On rank 1: OutOfMemoryError" in str(other)


def _run_out_of_memory_once_after_a_fit(group, x, name):
    result, space = torchdp.stclu(x, process_group=group), Shards.__init__
    failures = [torch.cuda.OutOfMemoryError("no room")] * group.rank()

    def once(*args, **kwargs):
        if failures:
            raise failures.pop()
        space(*args, **kwargs)

    with mock.patch.object(Shards, "__init__", once):
        getattr(result, name)(x if name == "predict" else 2)


@pytest.mark.parametrize("name", ["predict", "cut"])
def test_no_rank_tries_again_on_its_own(two, name):
    other, own = two.errors(_run_out_of_memory_once_after_a_fit, cut_up(X, 1, 1), [name] * 2)
    assert isinstance(own, torch.cuda.OutOfMemoryError) and "On rank 1" in str(other)
    found = joined(together(two, "knn", cut_up(X, 1, 1), k=1), "indices")
    np.testing.assert_array_equal(found, torchdp.knn(X, 1).indices)


def _decide_differently(group, x):
    with mock.patch(
        "torchdp.methods.stclu.model.GraphModel.best_within", return_value=2 + group.rank()
    ):
        torchdp.stclu(x, process_group=group)


def test_ranks_that_drift_apart_raise(two):
    errors = two.errors(_decide_differently, cut_up(X, 1, 1))
    assert all(isinstance(error, RuntimeError) and "The ranks" in str(error) for error in errors)


def test_only_a_process_group_is_taken():
    with pytest.raises(ValueError, match="process_group=True is no process group"):
        torchdp.knn(X, 1, process_group=True)


@pytest.mark.parametrize(
    ("config", "device", "expected"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", ["cpu", "cpu"]),
        ("cuda:nccl", "cuda:1", ["cuda:1", "cuda:1"]),
        ("cuda:nccl", "cpu", ["cuda:3", "cuda:3"]),
        ("cpu:gloo,cuda:nccl", "cuda:1", ["cpu", "cuda:1"]),
        ("cpu:gloo,cuda:nccl", "cpu", ["cpu", "cpu"]),
    ],
)
def test_each_backend_gets_tensors_that_it_can_send(config, device, expected):
    with mock.patch("torch.cuda.current_device", return_value=3):
        assert list(map(str, wires(config, torch.device(device), None))) == expected


def test_host_input_goes_through_the_bound_device():
    bound = torch.device("cuda", 5)
    group = mock.Mock(dist.ProcessGroup, bound_device_id=bound)
    with mock.patch.multiple(
        dist,
        get_rank=lambda _: 5,
        get_world_size=lambda _: 8,
        get_backend_config=lambda _: "cuda:nccl",
    ):
        joined = Group(group, torch.device("cpu"))
    assert joined._wire == joined._roll_wire == bound
    asked = ["cuda", torch.device("cuda"), "cuda:1", "cpu", None]
    assert [own_device(group, each) for each in asked] == [bound, bound, "cuda:1", "cpu", None]
