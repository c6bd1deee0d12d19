"""New rows join the fitted clusters or start their own, and the result goes on working."""

import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from bench.after_fit import fading
from bench.quality_sets import classes
from tests.methods.stclu.test_tree import assert_nested
from tests.robustness.methods import assert_form, assert_sound, named
from tests.samples import awkward, blobs, host, same_partition
from tests.saved.make import in_units, standardized
from torchdp.scores import ari


def two_more(d, n=480, seed=0):
    """Old rows of four groups, new rows of those and two more, and the labels of both."""
    x, y = blobs(n, d, 6, seed=seed)
    new = (y > 3) | (np.arange(n) % 4 == 0)
    return x[~new], x[new], np.r_[y[~new], y[new]]


@pytest.mark.parametrize(
    "options", [{}, {"selection": "outward", "n_clusters": 4}, {"metric": "manhattan"}], ids=str
)
@pytest.mark.parametrize("d", [2, 32])
def test_new_topics_get_new_ids(device, d, options, tmp_path):
    old, new, y = two_more(d)
    new, y = np.r_[new, new[:9], old[:9]], np.r_[y, y[len(old) :][:9], y[:9]]
    first = torchdp.stclu(torch.tensor(old, device=device), **options)
    result, x = first.update(torch.tensor(new, device=device)), np.r_[old, new]
    assert same_partition(result.labels, y) and first.n_clusters == 4
    assert torch.equal(result.labels[: len(old)], first.labels)
    assert_form(result, device)
    assert_sound(named("stclu")[0], result, x)
    means = [x[host(result.labels) == c].mean(0) for c in range(6)]
    np.testing.assert_allclose(host(result.centroids), means, atol=1e-3)
    result.save(tmp_path / "updated")
    for each in (result, torchdp.load(tmp_path / "updated")):
        assert np.array_equal(each.predict(x + 0.01), host(result.labels))
        assert np.array_equal(host(each.memberships(1).clusters)[:, 0], host(result.labels))
        assert [each.cut(k).n_clusters for k in (1, 3, 6, 20)] == [1, 3, 6, 20]
    assert_nested(result, result.tree())


def test_cuts_after_an_update_join_the_nearest_clusters():
    x, y = blobs(600, d=32, k=6)
    x += 1000 * (y % 2)[:, None]
    result = torchdp.stclu(x[y < 4], n_clusters=4).update(x[y >= 4])
    y = np.r_[y[y < 4], y[y >= 4]]
    assert same_partition(result.labels, y) and same_partition(result.cut(2).labels, y % 2)
    assert len(set(zip(result.cut(9).labels, y))) == 9


def test_the_decision_graph_covers_all_rows():
    old, new, _ = two_more(8, n=240)
    result, x = torchdp.stclu(old).update(new), np.r_[old, new].astype(np.float64)
    table = np.where(result.density > result.density[:, None], cdist(x, x), np.inf)
    linked = np.flatnonzero(result.parent >= 0)
    assert len(linked) == len(x) - 1
    np.testing.assert_allclose(
        result.delta[linked], table[linked, result.parent[linked]], rtol=1e-4
    )
    right = result.parent[linked] == table.argmin(1)[linked]
    assert right[linked >= len(old)].all() and right.mean() > 0.95


@pytest.mark.parametrize("n_new", [20, 300, 3000])
@pytest.mark.parametrize("d", [1, 2, 64])
def test_more_of_the_same_starts_no_cluster(d, n_new):
    added = 0
    for seed in range(10):
        x, y = blobs(300 + n_new, d, 3, seed=seed)
        first, new = torchdp.stclu(x[:300]), x[300:][(y[300:] == 0) | (seed % 2 == 0)]
        added += first.update(new).n_clusters > first.n_clusters
    assert added <= 1


@pytest.mark.parametrize("seed", range(5))
def test_an_overlapping_topic_is_found_and_grows(seed):
    x, y = classes(np.full(4, 400), 64, 1.6, seed)
    new = (y == 3) | (np.arange(len(x)) % 2 == 0)
    first = result = torchdp.stclu(x[~new])
    for part in np.array_split(x[new], 5):
        result = result.update(part)
    apart = result.labels[len(first.labels) :] == 3
    assert result.n_clusters == 4
    assert apart[y[new] == 3].mean() > 0.9 and apart[y[new] < 3].mean() < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_came_early_do_not_hide_their_topic(seed):
    x, y = classes(np.array([300, 300, 300, 85]), 64, 1, seed)
    result, topic = torchdp.stclu(x[y < 3]), x[y == 3]
    for rows in np.split(topic[:60], 20):
        result = result.update(rows)
    assert result.n_clusters == 4 and (result.update(topic[60:]).labels[-25:] == 3).mean() > 0.9


def far_group(seed):
    """Four unit Gaussians of 100 rows, and then one of 24."""
    y = np.repeat(np.arange(5), [100] * 4 + [24])
    return np.float32(np.random.default_rng(seed).normal(size=(424, 64)) + 10 * np.eye(64)[y])


def streamed(result, batches):
    for rows in batches:
        before, result = result.labels, result.update(rows)
        assert np.array_equal(host(result.labels)[: len(before)], host(before))
    return result


@pytest.mark.parametrize(("seed", "size"), [(0, 2), (1, 2), (2, 1)])
def test_a_far_group_that_trickles_in_gets_a_cluster(seed, size):
    x = far_group(seed)
    result = streamed(torchdp.stclu(x[:400]), x[400:].reshape(-1, size, 64))
    assert result.n_clusters == 5 and (result.labels[406:] == 4).all()
    assert np.array_equal(result.predict(x), result.labels)


def test_rows_that_waited_vote_for_their_topic(device, tmp_path):
    x = torch.tensor(far_group(0), device=device)
    result = streamed(torchdp.stclu(x[:400]), [x[400:403], x[403:404]])
    assert (host(result.labels[400:]) == 4).tolist() == [False] * 3 + [True]
    result.save(tmp_path / "waited")
    for each in result, torchdp.load(tmp_path / "waited"):
        assert (host(each.predict(x[404:])) == 4).all()
        assert (host(each.memberships(new_x=x[404:]).clusters[:, 0]) == 4).all()
    assert_sound(named("stclu")[0], result, host(x[:404]))
    assert_nested(result, result.tree())
    assert [result.cut(k).n_clusters for k in (2, 4, 9)] == [2, 4, 9]


@pytest.mark.parametrize("size", [2, 40])
def test_equal_rows_are_a_cluster_only_far_away(size):
    x = far_group(0)
    first = torchdp.stclu(x[1:400])
    for row, k in (x[:1], 4), (x[:1] + 50 / 8, 5):
        result = streamed(first, [row.repeat(size, 0)] * 2)
        assert result.n_clusters == k and (result.labels[-1] == 4) == (k == 5)
        assert result.cut(3).n_clusters == 3
    assert first.update(x[:1] + 50 / 8).n_clusters == 4


@pytest.mark.parametrize("seed", range(4))
def test_topics_that_fade_in_get_a_cluster_each(seed):
    x, y = fading(6, 150, 64, 1.2, seed)
    result = streamed(torchdp.stclu(x[:100]), np.split(x[100:], 16))
    assert result.n_clusters == 6 and ari(y, result.labels) > 0.85


def test_a_topic_that_hid_in_an_added_cluster_gets_its_own(device):
    x, y = blobs(400, d=32, k=4)
    x = torch.tensor(x + 100 * (y > 1)[:, None], dtype=torch.float32, device=device)
    first, main, hidden = (torch.tensor(each, device=device) for each in (y < 2, y == 2, y == 3))
    start = torchdp.stclu(x[first]).update(x[main][:12])
    batches = [torch.cat([x[main][12 + 3 * i :][:3], x[hidden][i:][:1]]) for i in range(14)]
    result = streamed(start, batches)
    assert start.n_clusters == 3 and result.n_clusters == 4
    assert (result.predict(x[hidden][14:]) == 3).all() and (result.predict(x[main]) == 2).all()
    assert_nested(result, result.tree())


@pytest.mark.parametrize("joined", [[0, 5], [4, 5]])
def test_updates_do_not_undo_a_merge(joined, tmp_path):
    x, y = blobs(900, d=32, k=6)
    early = np.arange(900) < 300
    result = torchdp.stclu(x[early & (y < 4)]).update(x[early & (y >= 4)])
    result.merge(joined).save(tmp_path / "merged")
    assert streamed(torchdp.load(tmp_path / "merged"), np.split(x[300:], 4)).n_clusters == 5


@pytest.mark.parametrize("d", [2, 64])
def test_a_long_stream_of_the_same_starts_no_cluster(d):
    for seed in range(4):
        x = blobs(900, d, 3, seed=seed)[0]
        first = torchdp.stclu(x[:150])
        assert streamed(first, np.split(x[150:], 10)).n_clusters == first.n_clusters


def test_a_small_added_cluster_wins_its_border_by_its_mean():
    voted, updated = 0, 0
    for seed in range(5):
        x, y = classes(np.array([600, 600, 600, 90]), 64, 2, seed)
        result = torchdp.stclu(x[y < 3]).update(x[y == 3][:60])
        rows = x[y == 3][60:]
        voted += (result.predict(rows) == 3).sum()
        updated += (result.update(rows).labels[-30:] == 3).sum()
    assert updated >= voted + 10


def test_one_new_topic_is_not_cut_into_its_subtopics():
    x, y = blobs(900, d=32, k=3, spread=3)
    x[y == 2] = x[y == 2].mean(0) + 0.2 * blobs(300, d=32, k=6, spread=5, seed=1)[0]
    assert torchdp.stclu(x[y == 2]).n_clusters == 6
    assert torchdp.stclu(x[y < 2]).update(x[y == 2]).n_clusters == 3


def test_a_burst_of_near_copies_is_no_topic():
    x, rng = blobs(400, d=32)[0], np.random.default_rng(0)
    first = torchdp.stclu(x)
    result = first.update(x[0] + 0.05 * rng.normal(size=(60, 32)))
    assert (result.labels[400:] == first.labels[0]).all()
    assert streamed(first, x[0] + 0.05 * rng.normal(size=(4, 15, 32))).n_clusters == 4
    assert (np.isin(result.sample(100), [0, *range(400, 460)])).sum() <= 1


def test_noise_and_min_cluster_size_hold():
    x = blobs(400, d=16)[0]
    first = torchdp.stclu(np.r_[x, x[:1] * 50], noise=True, min_cluster_size=30)
    groups = x[first.labels[:400] == 0]
    result = first.update(np.r_[x[1:2] * -50, groups[:20] + 200, groups[:40] - 200])
    assert np.array_equal(result.labels[:401], first.labels) and first.labels[400] == -1
    assert result.labels[401:].tolist() == [-1] * 21 + [4] * 40


def test_after_a_weighted_fit():
    old, new, y = two_more(16)
    weights = np.arange(len(old)) % 3 / 10
    result = torchdp.stclu(old, sample_weight=weights).update(new)
    x, weights = np.r_[old, new], np.r_[weights, np.ones(len(new))]
    means = [np.average(x, 0, weights * (result.labels == c)) for c in range(6)]
    np.testing.assert_allclose(result.centroids, means, atol=1e-3)
    assert same_partition(result.cut(6).labels, y)


@pytest.mark.parametrize(
    "kind", ["near-copies", "some copies", "huge", "tiny", "far rows", "lattice"]
)
@pytest.mark.parametrize("n_old", [1, 3, 200])
def test_awkward_rows(kind, n_old):
    x = awkward(kind, 300)
    first = torchdp.stclu(x[:n_old])
    result = first.update(x[n_old:-1]).update(x[-1:]).update(x[:0])
    assert_sound(named("stclu")[0], result, x)
    np.testing.assert_allclose(result.density[:n_old], first.density, rtol=1e-5)
    assert_nested(result, result.tree())


def test_rows_of_zeros_share_a_label_under_cosine():
    x = blobs(200)[0]
    x[::10] = 0
    labels = torchdp.stclu(x[:50], metric="cosine").update(x[50:]).labels
    assert (labels[::10] == labels[0]).all()


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"n_clusters": 9}], ids=str)
def test_a_fitted_row_of_zeros_keeps_its_label_under_cosine(device, options):
    x = blobs(120, d=16)[0]
    x[37::4] = 0
    x = torch.tensor(x, device=device)
    result = torchdp.stclu(x, metric="cosine", **options)
    assert torch.equal(result.predict(x), result.labels)
    np.testing.assert_allclose(*map(host, (result.score_outliers(x), result.outlier_scores)), 1e-4)


def test_rows_of_weight_0_keep_their_labels_in_predict():
    old, new, y = two_more(16)
    x, weights = np.r_[old, new[::3]], np.r_[np.ones(len(old)), np.zeros(len(new[::3]))]
    first = torchdp.stclu(x, sample_weight=weights)
    result = first.update(new + 0.01)
    assert result.n_clusters == 6 and np.array_equal(result.labels[: len(x)], first.labels)
    assert np.array_equal(result.predict(x), first.labels)
    assert same_partition(result.predict(new + 0.02), y[len(old) :])


def test_float64_rows_keep_their_digits_beside_integers():
    x = np.int16(100 * blobs(100)[0])
    first, new = torchdp.stclu(x), x[:5] + 1e-9
    assert np.array_equal(first.update(new)._fit.rows[100:], new)
    assert first.update(x[:5].tolist())._fit.rows.dtype == torch.int16


@pytest.mark.parametrize("metric", ["hamming", "packed_hamming"])
def test_bits(device, metric):
    old, new, y = two_more(128, n=300)
    old, new = (np.packbits(v > 0, 1) if metric[0] == "p" else v > 0 for v in (old, new))
    first = torchdp.stclu(torch.tensor(old, device=device), metric=metric)
    result = first.update(torch.tensor(new[:-9], device=device)).update(new[-9:].tolist())
    assert same_partition(result.labels, y) and result._fit.rows.itemsize == 1
    assert np.array_equal(result.predict(np.r_[old, new]), host(result.labels))
    np.testing.assert_allclose(host(result.density[: len(old)]), host(first.density), rtol=1e-5)
    if metric == "packed_hamming":
        with pytest.raises(ValueError, match="x and new_x holds signed bytes"):
            first.update(new.view(np.int8))


def test_a_standardized_model_takes_raw_rows():
    x, y = blobs(300, d=4, k=4)
    new = (y == 3) | (np.arange(300) % 3 == 0)
    raw, y = in_units(np.r_[x[~new], x[new]]), np.r_[y[~new], y[new]]
    first = standardized(torchdp.stclu, x[~new])
    result = streamed(first, np.array_split(raw[len(first.labels) :], 2))
    assert same_partition(result.labels, y) and np.array_equal(result.predict(raw), result.labels)
    assert np.array_equal(result._fit.rows[: len(first.labels)], first._fit.rows)


def test_rows_of_another_scale_keep_the_old_values():
    x = blobs(200)[0]
    first = torchdp.stclu(x)
    result = first.update((x[:1] * 1e9).tolist())
    assert result.density.dtype == np.float32
    np.testing.assert_allclose(result.density[:200], first.density, rtol=1e-5)
    np.testing.assert_allclose(result.score_outliers(x), first.outlier_scores, atol=1e-5)


def test_large_fitted_rows_are_not_copied(monkeypatch):
    monkeypatch.setattr("torchdp.methods.stclu.update._PART_BYTES", 32_000)
    old, new, y = two_more(32)
    result = torchdp.stclu(old).update(new[:100]).update(new[100:])
    parts = result._fit.rows.parts
    assert [len(part) for part in parts] == [len(old), len(new)]
    assert np.shares_memory(parts[0].numpy(), old)
    assert same_partition(pickle.loads(pickle.dumps(result)).cut(6).labels, y)


def test_what_follows_a_fit_stays_on_the_device_within_the_limit(measure):
    old, new, y = two_more(64, n=6000)
    first = torchdp.stclu(torch.from_numpy(old).to("sim"), memory_limit=2**24)
    rows = torch.from_numpy(new).to("sim")
    with measure(float64=False) as cost:
        result = first.update(rows)
        result.tree(), result.sample(50), result.memberships(new_x=rows)
    assert same_partition(result.labels, y)
    assert cost.peak_bytes - cost.live_bytes <= 2**24 and cost.bytes_to_host < old.nbytes / 2


def test_values_of_new_rows():
    old, new, _ = two_more(16)
    result = torchdp.stclu(old, n_clusters=10)
    np.testing.assert_allclose(result.score_outliers(old), result.outlier_scores, atol=1e-6)
    fitted, again, soft = (result.memberships(10, new_x=each) for each in (None, old, new))
    assert np.array_equal(fitted.clusters, again.clusters)
    assert np.array_equal(soft.clusters[:, 0], result.predict(new))
    table = cdist(new, old)
    nearest = table.argsort(1)[:, :10]
    votes = np.take_along_axis(table, nearest, 1) ** -2
    for clusters, weights in zip(soft.clusters.T, soft.weights.T):
        own = (votes * (result.labels[nearest] == clusters[:, None])).sum(1)
        np.testing.assert_allclose(weights, own / votes.sum(1), atol=1e-4)
    assert np.array_equal(result.score_outliers(new) > 0.6, table.min(1) > 10)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda x: torchdp.stclu(x, metric="mahalanobis"), "metric='mahalanobis'"),
        (lambda x: torchdp.stclu(x).without_data(), "update needs the fitted rows"),
        (lambda x: torchdp.stclu(x[:, :3]), "new_x has 8 columns"),
    ],
)
def test_refusals(fit, message):
    x = blobs(60)[0]
    with pytest.raises(ValueError, match=message):
        fit(x).update(x)
