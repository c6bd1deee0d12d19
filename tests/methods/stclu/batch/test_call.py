"""The call: masks, awkward sets, bounds, refusals, and what it costs on a device."""

import functools

import numpy as np
import pytest
import torch

import torchdp
from tests.methods.stclu.batch.samples import mixed, padded
from tests.samples import blobs, host, same_partition
from torchdp.methods.stclu.batch import call
from torchdp.methods.stclu.batch.call import stclu_batch

X, Y = blobs(90, d=6, k=3)


def run(sets, device="cpu", **options):
    """Return the labels of each set's real rows, after checking the result's form."""
    batch, mask = padded(sets)
    result = stclu_batch(torch.tensor(batch, device=device), mask=mask, **options)
    assert result.labels.device == result.n_clusters.device == torch.empty(0, device=device).device
    labels = host(result.labels)
    assert labels.dtype == np.int64 and (labels[~mask] == -1).all()
    found = [row[real] for row, real in zip(labels, mask)]
    for row, k in zip(found, host(result.n_clusters)):
        assert list(dict.fromkeys(row)) == list(range(k))
    return found


@pytest.fixture
def alone(monkeypatch):
    """The sizes of the sets that went through `stclu`."""
    sizes = []

    def counted(x, **options):
        sizes.append(len(x))
        return torchdp.stclu(x, **options)

    monkeypatch.setattr(call, "stclu", counted)
    return sizes


def counts(sets, device="cpu", **options):
    return [len(set(labels)) for labels in run(sets, device, **options)]


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_each_set_gets_its_own_groups(device, metric):
    sets, truth = mixed(8, d=32)
    found = run(sets, device, metric=metric, max_clusters=7)
    assert all(map(same_partition, found[:7], truth)) and found[7].max() == 6


def test_an_answer_depends_on_neither_padding_nor_other_sets():
    rng = np.random.default_rng(0)
    sets = [*next(mixed(8, spread=5)), np.float32(rng.integers(3, size=(70, 8)))]
    batch = np.full((len(sets), 200, 8), np.inf, np.float32)
    mask = np.array([rng.permutation(200) < len(x) for x in sets])
    batch[mask] = np.concatenate(sets)
    labels = stclu_batch(batch, mask=mask.astype(np.int64)).labels
    assert isinstance(labels, np.ndarray) and (labels[~mask] == -1).all()
    for x, row, real in zip(sets, labels, mask):
        np.testing.assert_array_equal(row[real], stclu_batch(x[None]).labels[0])


def test_sets_of_no_rows_one_row_or_equal_rows(device):
    values = X[Y == 0][:6].repeat(15, 0)
    sets = [X[:0], X[:1], X[:2], X[:1].repeat(40, 0), 0 * X, values, X]
    assert counts(sets, device) == [0, 1, 1, 1, 1, 6, 3]
    assert counts([X[:1]], device) == [1]


def test_few_repeated_values_of_far_classes_share_no_cluster():
    (labels,) = run([X[:6].repeat(15, 0)])
    assert len(set(zip(labels, Y[:6].repeat(15)))) == len(set(labels))


@pytest.mark.parametrize("count", [0, 2])
def test_nothing_to_cluster(count):
    result = stclu_batch(np.zeros((count, 5, 3)), mask=np.zeros((count, 5), bool))
    assert result.labels.shape == (count, 5) and result.n_clusters.tolist() == [0] * count


def test_copies_change_nothing(device):
    x, rng = blobs(60, 6, 4, spread=4)[0], np.random.default_rng(0)
    picks = np.r_[np.arange(60), rng.integers(20, size=100)]
    jittered = x[picks] * np.float32(1 + 1e-7 * rng.normal(size=(160, 6)))
    plain, *others = run([x, x[picks], jittered], device)
    for labels in others:
        np.testing.assert_array_equal(labels, plain[picks])


def test_each_set_has_its_own_scale_and_offset(device):
    sets = [X * np.float32(scale) for scale in (1e-38, 1e-20, 1e20, 5e36)] + [X + 1e5]
    assert all(same_partition(labels, Y) for labels in run(sets, device))
    wide = np.float64(X)
    assert all(same_partition(each, Y) for each in run([wide * 1e-300, wide * 1e300, wide + 1e12]))


@pytest.mark.parametrize("d", [2, 48])
def test_groups_far_tighter_than_the_gaps_between_them(d):
    sets, truth = zip(*(blobs(100, d, 5, spread) for spread in (0.1, 1e-2, 1e-3, 1e-4, 1e-6, 0)))
    assert all(map(same_partition, run(sets), truth))


def test_a_far_half_keeps_its_groups(device):
    (labels,) = run([np.r_[X, X + 3e4]], device)
    assert same_partition(labels, np.r_[Y, Y + 3])


def test_a_far_row_joins_a_cluster_unless_it_is_repeated():
    far = X[:1] * 1e6
    assert counts([np.r_[far, X], np.r_[X, far.repeat(5, 0)]]) == [3, 4]


def test_cosine_ignores_lengths_and_takes_rows_of_zeros():
    x, y = blobs(90, 32, 3)
    stretched = np.float32(x * 10 ** np.random.default_rng(0).uniform(-20, 20, (90, 1)))
    parallel = x[:1] * np.linspace(1, 9, 60, dtype=np.float32)[:, None]
    *found, blank = run([stretched, parallel, np.r_[x, 0 * x[:20]]], metric="cosine")
    assert all(map(same_partition, [*found, blank[:90], blank[90:]], [y, [0] * 60, y, [0] * 20]))


@pytest.mark.parametrize(("low", "high"), [(1, 1), (2, None), (3, 5), (4, 4), (35, None)])
def test_bounds_move_only_the_sets_outside_them(low, high):
    sets = [*next(mixed(8, most=60)), X[:3], X[:12].repeat(2, 0)]
    bounded = run(sets, min_clusters=low, max_clusters=high)
    for x, free, labels in zip(sets, run(sets), bounded):
        k = len(set(free))
        assert len(set(labels)) == min(max(k, low), high or 99, len(np.unique(x, axis=0)))
        assert len(set(labels)) != k or np.array_equal(labels, free)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_group": object()}, "process_group.*each rank"),
        ({"mask": np.ones((2, 9), bool)}, r"mask has shape \(2, 9\).*\(2, 90\)"),
        ({"mask": np.ones((2, 90))}, "mask.*float64.*booleans"),
        ({"metric": "manhattan"}, "metric='manhattan'.*'euclidean', 'cosine'"),
        ({"min_clusters": 91}, "min_clusters=91.*90 or less"),
        ({"min_clusters": 3, "max_clusters": 2}, "min_clusters=3 is above max_clusters=2"),
        ({"max_clusters": 0}, "max_clusters=0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        stclu_batch(np.stack([X, X]), **options)


def test_bad_batches(device):
    with pytest.raises(ValueError, match=r"must be 3-D.*batch\[None\]"):
        stclu_batch(X)
    batch, mask = padded([X[:50], X])
    batch[1, [7, 7, 50], [0, 3, 1]] = np.nan, np.inf, -np.inf
    with pytest.raises(ValueError, match=r"Set 1 .*3 NaN or infinite.* 2 row.*row 7\. Drop.*mask"):
        stclu_batch(torch.tensor(batch, device=device), mask=mask)


@pytest.mark.parametrize("d", [2, 16])
def test_operations_and_syncs_do_not_grow_with_the_batch(measure, d):
    """Which steps run, and for how many rounds, depends on the kinds of sets, so those repeat."""
    batch, mask = (torch.tensor(each, device="sim") for each in padded([*next(mixed(4, d))]))
    costs = []
    for times in 2, 16:
        sets, real = batch.repeat(times, 1, 1), mask.repeat(times, 1)
        with measure(float64=False) as cost:
            stclu_batch(sets, mask=real)
        costs.append((cost.ops, cost.syncs, cost.uploads))
    # Following links to their roots takes a step more each time that the rows double.
    assert (np.diff(costs, axis=0) <= [20, 2, 0]).all(), costs


@pytest.mark.parametrize(
    ("n", "d", "dtype", "tf32", "limit"),
    [(40, 2000, "f4", True, 2**24), (40, 2000, "f4", False, 2**23), (250, 8, "f8", False, 2**24)],
)
def test_tiles_keep_to_the_budget(measure, alone, n, d, dtype, tf32, limit):
    cluster = functools.partial(stclu_batch, metric="cosine")
    batch = np.stack([blobs(n, d, 1 + at % 2 * 6, seed=at)[0] for at in range(5)]).astype(dtype)
    with measure(tf32=tf32, float64=False, shuffle_ties=True) as cost:
        labels = cluster(batch, device="sim", memory_limit=limit).labels
    assert limit / 8 < cost.peak_bytes <= limit and not alone
    np.testing.assert_array_equal(labels, cluster(batch).labels)


@pytest.mark.parametrize(
    ("bounds", "k"), [({}, 3), ({"max_clusters": 2}, 2), ({"min_clusters": 5}, 5)]
)
def test_a_set_with_no_room_for_its_distances_goes_alone(device, alone, bounds, k):
    x, y = blobs(400, 6, 3)
    small, large = run([X, x], device, memory_limit=2**22, **bounds)
    assert alone == [400] and small.max() == large.max() == k - 1
    assert bounds or (same_partition(small, Y) and same_partition(large, y))


def test_so_does_a_large_set(alone):
    x, y = blobs(4001, 6, 3)
    assert all(map(same_partition, run([x, X, X[:0]]), [y, Y, []])) and alone == [4001]


def test_sets_of_several_lengths_are_told_of_the_mask():
    with pytest.raises(ValueError, match=r"sets of 3 to 4 rows.*mask"):
        stclu_batch([torch.ones(3, 2), torch.ones(4, 2)])
