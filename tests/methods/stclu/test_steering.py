"""``init=``, ``known=`` and the links, in both branches and with the other options."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import make_moons

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.methods.stclu.steering.classes import Known
from torchdp.scores import ari


def topics(seed, themes=3, each=3, rows=40, near=0.3):
    """Return themes of close topics, and each row's topic."""
    rng, y = np.random.default_rng(seed), np.arange(themes * each).repeat(rows)
    centers = rng.normal(size=(themes, 64)).repeat(each, 0)
    centers += near * rng.normal(size=centers.shape)
    return np.float32(centers[y] + 0.6 * rng.normal(size=(len(y), 64))), y


def moons(seed):
    """Return two pairs of moons, whose means say nothing."""
    x, y = make_moons(300, noise=0.05, random_state=seed)
    return np.float32(np.concatenate([x, x + 5])), np.r_[y, y + 2]


def both_branches(seed=0):
    return blobs(240, 16, 4, seed=seed), moons(seed)


def first_rows(y, classes, count=5):
    known = np.full(len(y), -1)
    for each in classes:
        known[np.flatnonzero(y == each)[:count]] = each
    return known


def holds(labels, must_link=(), cannot_link=()):
    labels = host(labels)
    return all(labels[a] == labels[b] for a, b in must_link) and all(
        labels[a] != labels[b] for a, b in cannot_link
    )


def test_init_keeps_its_ids(device):
    for x, y in both_branches():
        init = np.array([2, 0, 3, 1])[y]
        some = torch.tensor(np.where(np.arange(len(y)) % 3, init, -1), device=device)
        result = torchdp.stclu(torch.tensor(x, device=device), init=some)
        assert np.array_equal(host(result.labels), init)
        assert np.array_equal(host(result.labels[result.center_indices]), range(4))


def test_init_with_any_ids():
    x, y = blobs(240, 16, 4)
    labels = torchdp.stclu(x, init=np.array([10**12, 2, 70, 0])[y]).labels
    assert same_partition(labels, y) and set(labels[y == 1]) == {2} and set(labels[y == 3]) == {0}


@pytest.mark.parametrize("seed", range(3))
def test_init_yields_to_clear_changes(seed):
    for x, y in both_branches(seed):
        rng = np.random.default_rng(seed)
        halves = np.where((y == 0) & (x[:, 0] > np.median(x[y == 0, 0])), 4, y)
        moved = np.where(rng.random(len(y)) < 0.1, (y + 1) % 4, y)
        for init in (
            y.clip(max=2),
            np.where(y == 3, -1, y),
            halves,
            moved,
            rng.permutation(y),
            0 * y,
        ):
            assert ari(y, torchdp.stclu(x, init=init).labels) > 0.99


def test_init_finds_one_split_among_many_clusters():
    x, y = blobs(1200, 32, 40)
    assert np.array_equal(torchdp.stclu(x, init=np.where(y == 39, 5, y)).labels, y)


def test_init_steadies_a_drift():
    changed, quality = np.zeros(2), np.zeros(2)
    for seed in range(3):
        rng, y = np.random.default_rng(seed), np.arange(600) % 8
        x = 0.55 * rng.normal(size=(8, 32))[y] + rng.normal(size=(600, 32))
        last = [torchdp.stclu(x).labels] * 2
        for _ in range(3):
            x += 0.05 * rng.normal(size=x.shape)
            fits = [torchdp.stclu(x, init=init).labels for init in (None, last[1])]
            now = [torchdp.align(new, old) for new, old in zip(fits, last)]
            changed += [np.mean(new != old) for new, old in zip(now, last)]
            quality += [ari(y, new) / 9 for new in now]
            last = now
    assert changed[1] < changed[0] / 3 and quality[1] > quality[0] - 0.01


def test_known_classes_come_first_and_hold_their_rows(device):
    for x, y in both_branches():
        known = first_rows(y, [1, 3]) * 10
        known[np.flatnonzero(y == 0)[0]] = 30  # a wrong label holds, and draws no row with it
        labels = host(torchdp.stclu(torch.tensor(x, device=device), known=known.clip(-1)).labels)
        assert np.array_equal(labels == 0, y == 1)
        assert np.array_equal(labels == 1, (y == 3) | (known == 30))
        assert same_partition(labels[known < 0], y[known < 0])


@pytest.mark.parametrize("none", [None, -1, "", float("nan")])
def test_known_as_text(none):
    x, y = blobs(120, 16, 3)
    known = [{0: "pear", 2: "apple"}.get(each, none) for each in first_rows(y, [0, 2])]
    assert np.array_equal(torchdp.stclu(x, known=known).labels, np.array([1, 2, 0])[y])


@pytest.mark.parametrize("seed", range(3))
def test_known_classes_show_how_fine_new_ones_are(seed):
    x, y = topics(seed)
    assert torchdp.stclu(x).n_clusters < 9
    labels = torchdp.stclu(x, known=first_rows(y, range(6), 8)).labels
    assert ari(y, labels) > 0.85 and ari(y[y > 5], labels[y > 5]) > 0.7
    x, y = topics(seed, near=0.8)
    assert torchdp.stclu(x).n_clusters == 9
    known = np.where((y < 6) & (np.arange(len(y)) % 5 == 0), y // 3, -1)
    assert same_partition(torchdp.stclu(x, known=known).labels, y // 3)


@pytest.mark.parametrize("seed", range(3))
def test_a_class_on_the_fringe_of_a_cluster_does_not_take_it(seed, device):
    x, y = blobs(360, 32, 3, seed=seed)
    rare = np.flatnonzero(y == 0)[:3]
    x[rare] += 7 * np.eye(32, dtype=np.float32)[0]
    known = first_rows(y, [1])
    known[rare] = 0
    assert same_partition(torchdp.stclu(x).labels, y)
    result = torchdp.stclu(torch.tensor(x, device=device), known=known)
    assert result.n_clusters == 4 and result.sizes[0] < 10
    assert torchdp.stclu(x, known=known, max_clusters=3).sizes.tolist() == [120] * 3


@pytest.mark.parametrize(("labelled", "axis"), [(4, 1), (400, 0)])
def test_a_mean_follows_the_labelled_rows_if_they_are_many(labelled, axis):
    """The classes differ along axis 0, and their clusters along axis 1."""
    x = torch.randn(800, 8, generator=torch.Generator().manual_seed(0))
    result, sides = torchdp.stclu(x), (x > 0).long()
    known = Known(torch.arange(labelled), sides[:labelled, 0], 2)
    nearest = known._nearest(sides[None, :, 1], 2, result._fitted(result._own_space("a test")))
    assert (nearest[0] == sides[:, axis]).float().mean() > 0.8


def test_known_classes_share_a_cloud():
    x = np.random.default_rng(0).normal(size=(600, 2))
    y = np.int64(x[:, 0] > 0)
    labels = torchdp.stclu(x, known=np.where(np.arange(600) < 60, y, -1)).labels
    assert np.mean(labels == y) > 0.85


def test_equal_rows_keep_different_classes():
    x, y = blobs(120, 16, 3)
    known, (a, b) = first_rows(y, range(3)), (np.flatnonzero(y == each)[0] for each in (0, 1))
    x[b] = x[a]
    result = torchdp.stclu(x, known=known)
    assert np.array_equal(result.labels, y) and result.sizes.tolist() == [40] * 3


def test_all_hints_together(device):
    x, y = blobs(240, 16, 4)
    (a, b, c), (d, *_) = np.flatnonzero(y == 0)[:3], np.flatnonzero(y == 1)
    links = {"must_link": [(a, d)], "cannot_link": [(b, c)]}
    known, init = first_rows(y, [3]), np.array([3, 2, 0, 1])[y]
    labels = host(torchdp.stclu(torch.tensor(x).to(device), known=known, init=init, **links).labels)
    assert holds(labels, **links) and np.sum(labels != np.array([3, 2, 1, 0])[y]) == 2


@pytest.mark.parametrize("seed", range(4))
def test_any_consistent_links_hold(seed):
    for x, _ in both_branches(seed):
        rng = np.random.default_rng(seed)
        hidden, pairs = rng.integers(2, size=len(x)), rng.integers(60, size=(100, 2))
        same = np.equal(*hidden[pairs.T])
        links = {"must_link": pairs[same], "cannot_link": pairs[~same]}
        result = torchdp.stclu(x, n_clusters=2 if seed % 2 else None, **links)
        assert holds(result.labels, **links) and result.sizes.min() > 0
        assert result.n_clusters == 2 or not seed % 2


def test_many_links_join_and_part_clusters():
    x, y = blobs(240, 16, 4)
    pairs = np.column_stack([np.flatnonzero(y == each)[:20] for each in (0, 1)])
    assert same_partition(torchdp.stclu(x, must_link=pairs).labels, y.clip(min=1))
    assert np.sum(torchdp.stclu(x, must_link=pairs[:1]).sizes == 60) == 2
    x, y = topics(0)
    pairs = np.random.default_rng(0).integers(len(x), size=(600, 2))
    pairs = pairs[np.equal(*y[pairs.T] // 3)]
    same = np.equal(*y[pairs.T])
    assert ari(y, torchdp.stclu(x, must_link=pairs[same], cannot_link=pairs[~same]).labels) > 0.9


def test_a_large_group_that_must_give_way_starts_a_cluster():
    x, y = blobs(240, 16, 4)
    a, b = np.flatnonzero(y == 0).reshape(2, -1)
    chains = np.concatenate([np.column_stack([each[1:], each[:-1]]) for each in (a, b)])
    result = torchdp.stclu(x, must_link=chains, cannot_link=[(a[0], b[0])])
    assert sorted(result.sizes) == [30, 30, 60, 60, 60]


def test_cannot_links_make_the_clusters_that_they_need():
    pairs = np.column_stack(np.triu_indices(20, 1))
    result = torchdp.stclu(blobs(120, 16, 2)[0], cannot_link=pairs)
    assert holds(result.labels, cannot_link=pairs) and result.n_clusters == 20


@pytest.mark.parametrize("k", [2, 3, 7])
def test_bounds_hold(k):
    for x, y in both_branches():
        known = first_rows(y, [0, 1])
        assert torchdp.stclu(x, init=y, n_clusters=k).n_clusters == k
        result = torchdp.stclu(x, known=known, n_clusters=k)
        assert result.n_clusters == k and np.array_equal(
            result.labels[known >= 0], known[known >= 0]
        )


def test_small_clusters_and_noise():
    x, y = blobs(240, 16, 4)
    x, y = (
        np.concatenate([x, x[y == 0][:8] + 10, x[:2] - 300 * np.eye(2, 16)]),
        np.r_[y, [4] * 8, 5, 5],
    )
    known = first_rows(y, [0])
    for hint in {"init": y}, {"known": known}, {"cannot_link": [(0, 240)]}:
        assert torchdp.stclu(x, min_cluster_size=20, **hint).sizes.min() >= 20
        assert torchdp.stclu(x, noise=True, **hint).labels[-2:].tolist() == [-1, -1]
    known[-1] = 0
    assert torchdp.stclu(x, noise=True, known=known).labels[-2:].tolist() == [-1, 0]
    assert torchdp.stclu(x, noise=0.8, must_link=[(0, 249)]).labels[-1] >= 0
    with pytest.raises(ValueError, match="min_cluster_size=20 rows in which known"):
        torchdp.stclu(x, min_cluster_size=20, known=first_rows(y, [0, 4]))


def test_a_steered_result_is_a_whole_one(tmp_path):
    x, y = blobs(240, 16, 4)
    torchdp.stclu(x, known=first_rows(3 - y, range(4))).save(tmp_path / "fit")
    result = torchdp.load(tmp_path / "fit")
    assert np.array_equal(result.predict(x + 0.1), 3 - y)
    assert np.array_equal(result.update(x[:20] + 0.1).labels[240:], 3 - y[:20])
    assert np.array_equal(result.merge([2, 3]).labels, (3 - y).clip(max=2))
    assert result.cut(2).n_clusters == 2 and same_partition(result.cut(4).labels, y)


@pytest.mark.parametrize("dtype", [object, "string", "category", "Int64", float])
def test_hints_from_pandas(dtype):
    x, y = blobs(120, 16, 3)
    names = [30, 20, 10] if dtype in ("Int64", float) else [*"cba"]
    column = pd.Series([names[each] for each in y], index=range(500, 380, -1), dtype=dtype)
    some, pairs = column.where(np.arange(120) < 30), np.flatnonzero(y == 0)[:4].reshape(2, 2)
    for hint in {"known": some}, {"known": some.tolist()}, {"known": some.array}:
        labels = torchdp.stclu(pd.DataFrame(x), must_link=pd.DataFrame(pairs), **hint).labels
        assert np.array_equal(labels, 2 - y)


def test_hints_with_copies_and_weights():
    x, y = blobs(120, 16, 3)
    x, y = np.tile(x, (3, 1)), np.tile(y, 3)
    known, weights = first_rows(2 - y, [0, 1], 2), np.arange(360) // 120 % 2 * -1.5 + 1.5
    assert np.array_equal(torchdp.stclu(x, known=known, sample_weight=weights).labels, 2 - y)
    assert np.array_equal(torchdp.stclu(x, init=2 - y, sample_weight=weights).labels, 2 - y)


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_a_few_rows(n):
    x, own = blobs(7, 5, 2)[0][:n], np.arange(n)
    assert np.array_equal(torchdp.stclu(x, known=own, init=own[::-1]).labels, own)
    assert len(set(torchdp.stclu(x, must_link=np.column_stack([own, 0 * own])).labels)) == 1


def test_empty_hints_change_nothing():
    x, _ = topics(0)
    none = np.full(len(x), -1)
    result = torchdp.stclu(x, init=none, known=none, must_link=[], cannot_link=np.empty((0, 2)))
    assert np.array_equal(result.labels, torchdp.stclu(x).labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": [0, 1]}, r"known has shape \(2,\), but x has 6 rows"),
        ({"init": [0.5] * 6}, "init holds 0.5 in row 0"),
        ({"known": ["a", 3, *"bbbb"]}, "known mixes text with 3 in row 1"),
        ({"must_link": [(0, 1), (2, 6)]}, r"must_link\[1\] is \(2, 6\), but x has 6 rows"),
        ({"cannot_link": [(-1, 2)]}, r"cannot_link\[0\] is \(-1, 2\)"),
        ({"must_link": [0, 1]}, r"must_link has shape \(2,\)"),
        ({"cannot_link": [(2, 2)]}, "rows 2 and 2, but they are one row"),
        ({"cannot_link": [(4, 5)]}, "rows 4 and 5, but the rows are equal"),
        ({"must_link": [(0, 1), (2, 1)], "cannot_link": [(0, 2)]}, "row 0 - row 1 - row 2"),
        ({"known": [7, 7, -1, -1, -1, -1], "cannot_link": [(0, 1)]}, "row 0 - class 7 - row 1"),
        ({"known": [*"ab", *[""] * 4], "must_link": [(0, 1)]}, "'a' - row 0 - row 1 - class 'b'"),
        ({"known": [-1, -1, -1, -1, 0, 1]}, "class 1 only for rows that equal"),
        (
            {"known": [0, 1, 2, -1, -1, -1], "max_clusters": 2},
            "3 classes, more than max_clusters=2",
        ),
        ({"cannot_link": [(0, 1), (1, 2), (0, 2)], "n_clusters": 2}, "Found no 2 .*clusters"),
        (
            {"must_link": [(0, 1)], "sample_weight": [1, 0, 1, 1, 1, 1]},
            "row 1, whose sample_weight",
        ),
        ({"init": [0] * 6, "selection": "outward"}, "init steers the graph"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.stclu(blobs(5, 8, 2)[0][[0, 1, 2, 3, 4, 4]], **options)
