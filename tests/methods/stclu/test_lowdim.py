"""The branch for up to three dimensions: rounding, copies, sizes, thin shapes and few rows."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.methods.stclu.call import with_config
from torchdp.methods.stclu.config import Config
from torchdp.methods.stclu.lowdim import select as lowdim
from torchdp.scores import ari


def groups(rng, sizes, d, gap=14):
    """Unit Gaussians, each from `gap` to 1.5 times as far from its nearest."""
    centers = np.zeros((1, d))
    while len(centers) < len(sizes):
        step = rng.normal(size=d)
        new = rng.choice(centers) + step * gap * rng.uniform(1, 1.5) / np.linalg.norm(step)
        if np.linalg.norm(centers - new, axis=1).min() >= gap:
            centers = np.vstack([centers, new])
    y = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return centers[y] + rng.normal(size=(len(y), d)), y


def rounded(rng, d, step, n=900):
    x, y = groups(rng, [n // 3] * 3, d, 6)
    return np.round(x / step + rng.random(d)), y


def grid(rng, n, gap):
    y = np.arange(n) % 25
    return rng.normal(size=(n, 2)) + gap * np.c_[y // 5, y % 5], y


def share_right(draw, seeds=10, floor=0.9, config=Config()):  # noqa: B008
    right = 0
    for seed in range(seeds):
        x, y = draw(np.random.default_rng(seed))
        fit = with_config(x, config)
        right += fit.n_clusters == y.max() + 1 and ari(y, fit.labels) > floor
    return right / seeds


@pytest.mark.parametrize(("d", "step"), [(1, 0.1), (1, 0.5), (2, 0.5), (2, 1.5), (3, 1)])
def test_rounded_blobs(d, step):
    assert share_right(lambda rng: rounded(rng, d, step)) >= 0.9


def test_columns_rounded_to_unequal_steps_and_one_stray_row():
    def draw(rng):
        x, y = rounded(rng, 2, [0.5, 1])
        x[0] += 0.3
        return x * [0.5, 1], y

    assert share_right(draw) >= 0.9


@pytest.mark.parametrize(("d", "step"), [(1, 0.2), (2, 0.5), (3, 1)])
def test_a_rounded_cloud_is_one_cluster(d, step):
    def draw(rng):
        return np.round(rng.normal(size=(500, d)) / step), np.zeros(500, int)

    assert share_right(draw, 5) == 1


COPIES = {
    "a third": lambda x: np.repeat(x[::3], 9, 0),
    "one row": lambda x: np.repeat(x[:1], 300, 0),
    "all": lambda x: np.repeat(x, 39, 0),
}


@pytest.mark.parametrize("kind", COPIES)
def test_copies_move_no_row(kind):
    for seed in range(3):
        x = grid(np.random.default_rng(seed), 750, 5.2)[0]
        more = torchdp.stclu(np.vstack([x, COPIES[kind](x)]))
        assert same_partition(more.labels[: len(x)], torchdp.stclu(x).labels)


@pytest.mark.parametrize("kind", ["a third", "one row"])
def test_copies_of_rounded_rows_make_no_cluster(kind):
    def draw(rng):
        x, y = rounded(rng, 2, 0.4)
        return np.vstack([x, COPIES[kind](x)]), np.concatenate([y, COPIES[kind](y)])

    assert share_right(draw) >= 0.9


def test_the_hierarchy_of_rounded_rows_follows_their_clusters():
    for seed in range(5):
        x, y = rounded(np.random.default_rng(seed), 2, 0.5)
        labels = torchdp.stclu(x).cut(2).labels
        assert min(np.bincount(labels[y == c]).max() for c in range(3)) > 280


def test_the_outward_test_runs_on_a_sample_of_many_rows():
    config = Config(max_tested_rows=4000)
    assert share_right(lambda rng: grid(rng, 6000, 4), 3, 0.75, config) == 1


def test_the_answer_is_the_same_without_the_callers_centers(monkeypatch):
    x = grid(np.random.default_rng(0), 1500, 5.2)[0]
    expected, select = torchdp.stclu(x), lowdim.select
    monkeypatch.setattr(
        lowdim, "select", lambda rows, alpha: select(replace(rows, has_paper_peaks=False), alpha)
    )
    found = torchdp.stclu(x, n_neighbors=28)  # the graph's own K, now for the density too
    assert found.selection == expected.selection == "outward"
    assert same_partition(found.labels, expected.labels)


def test_two_centers_of_the_outward_test():
    fits = [torchdp.stclu(groups(np.random.default_rng(s), [20, 20], 2)[0]) for s in range(20)]
    assert any(fit.selection == "outward" and fit.test.n_centers == 2 for fit in fits)


def test_long_thin_curves():
    def draw(rng):
        t, y = rng.uniform(0, 20, 5000), np.arange(5000) % 2
        return np.c_[t, np.sin(t) + 3 * y] + 0.05 * rng.normal(size=(5000, 2)), y

    assert share_right(draw) >= 0.9


def test_noisy_spiral_arms():
    def draw(rng):
        t, y = np.pi * np.sqrt(rng.uniform(0.5, 14, 2000)), np.arange(2000) % 2
        arms = np.c_[np.cos(t), np.sin(t)] * (t * (1 - 2 * y))[:, None]
        return arms + 0.5 * rng.normal(size=(2000, 2)), y

    assert share_right(draw) >= 0.9


@pytest.mark.parametrize("d", [1, 2])
def test_groups_of_five_beside_a_large_one(d):
    assert share_right(lambda rng: groups(rng, [2500, 5, 5], d, 12)) >= 0.9


@pytest.mark.parametrize("d", [1, 2, 3])
def test_few_rows_in_clear_groups(d):
    def draw(rng):
        n = int(np.exp(rng.uniform(np.log(8), np.log(200))))
        k = rng.integers(1, min(8, n // 3) + 1)
        return groups(rng, 2 + rng.multinomial(n - 2 * k, np.full(k, 1 / k)), d)

    assert share_right(draw, 60) >= 0.95


@pytest.mark.parametrize("kind", ["rounded", "sampled", "copies"])
def test_the_device_agrees_with_the_cpu(measure, kind):
    x = blobs(600, 2, 3, spread=2)[0]
    x = {"rounded": x.round(), "sampled": x, "copies": np.vstack([x, x[:50]])}[kind]
    config = Config(max_tested_rows=400 if kind == "sampled" else 20_000)
    with measure(float64=False):
        fit = with_config(torch.from_numpy(x).to("sim"), config)
    assert fit.n_clusters == 3 and ari(host(fit.labels), with_config(x, config).labels) > 0.98


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("distance", [15, 1e4])
def test_a_far_row_is_a_cluster_if_it_has_many_copies(d, distance):
    x = np.random.default_rng(0).normal(size=(600, d)).astype(np.float32)
    x[:300, 0] += 12
    for copies, repeats, sizes in (
        (1, 1, None),
        (1, 6, None),
        (6, 1, [6, 300, 300]),
        (900, 1, [300, 300, 900]),
    ):
        rows = np.r_[x, np.full((copies, d), -distance, np.float32)].repeat(repeats, 0)
        result = torchdp.stclu(rows)
        assert sorted(result.sizes) == sizes if sizes else result.n_clusters == 2
        assert same_partition(torchdp.stclu_batch(rows[None]).labels[0], result.labels)
