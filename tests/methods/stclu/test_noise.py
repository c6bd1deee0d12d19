"""What ``noise=True`` marks, and what it leaves."""

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchdp
from bench.noise import STRAY, gaussians, mixed
from bench.quality_sets import classes, unit
from tests.samples import host, same_partition
from torchdp.methods.stclu.background import valleys
from torchdp.methods.stclu.config import DEFAULT


def in_box(x, y, share, rng):
    count = round(len(x) * share / (1 - share))
    return mixed("", x, y, rng.uniform(x.min(0), x.max(0), (count, x.shape[1])))[1:]


def directions(rng, share=0.5):
    """Classes in a narrow cone, as some models embed them, and rows that point anywhere."""
    x, y = classes(np.full(4, 120), 64, 0.7, rng.integers(1000))
    strays = unit(rng.standard_normal((round(len(x) * share / (1 - share)), 64)))
    return mixed("", unit(x + 0.2), y, strays)[1:]


def singletons(rng, count, spread):
    sizes = np.r_[rng.integers(5, 21, 50), np.ones(count, int)]
    x, y = classes(sizes, 128, spread, rng.integers(1000))
    return x, np.where(y < 50, y, STRAY)


def repeated(x, y, count, times, moved, rng):
    rows = rng.permutation(len(x))[:count].repeat(times)
    again = x[rows] + moved * rng.standard_normal((len(rows), x.shape[1]))
    return np.r_[x, again], np.r_[y, y[rows]]


def wide_class(rng):
    y = np.arange(600) % 3
    spreads = np.array([0.3, 0.3, 1.4])[y, None] / 8
    return unit(np.eye(64)[y] + spreads * rng.standard_normal((600, 64))), y


def with_copies(case, count, times, moved, rng):
    x, y = case
    more, labels = repeated(x[y >= 0], y[y >= 0], count, times, moved, rng)
    return np.r_[x[y < 0], more], np.r_[y[y < 0], labels]


WITH_STRAYS = {
    **{
        f"{share:.0%} in {d}-d": lambda rng, d=d, share=share: in_box(
            *gaussians([100] * 6, 1.0, d, rng), share, rng
        )
        for d, share in [(3, 0.6), (8, 0.03), (8, 0.6), (64, 0.3), (256, 0.6)]
    },
    "thin in the plane": lambda rng: in_box(*gaussians([150] * 8, 1.0, 2, rng), 0.1, rng),
    "moons": lambda rng: in_box(
        *datasets.make_moons(1000, noise=0.04, random_state=rng.integers(1000)), 0.2, rng
    ),
    "uneven": lambda rng: in_box(*gaussians([300, 150, 40], [1, 2, 0.5], 64, rng), 0.3, rng),
    "directions": directions,
    "few singletons": lambda rng: singletons(rng, 5, 0.5),
    "many singletons": lambda rng: singletons(rng, 600, 0.8),
    "singletons among tight groups": lambda rng: singletons(rng, 300, 0.03),
    "copies too": lambda rng: with_copies(directions(rng, 0.3), 5, 60, 1e-6, rng),
}

CLEAN = {
    **{
        f"densities in {d}-d": lambda rng, d=d: gaussians([200] * 3, [0.1, 0.5, 2], d, rng)
        for d in (2, 16, 256)
    },
    "one cloud": lambda rng: gaussians([800], 1.0, 2, rng),
    "a square": lambda rng: (rng.random((600, 2)), np.zeros(600, int)),
    "sparse on both sides": lambda rng: gaussians([300] + [100] * 4, [0.1, 1, 1, 1, 1], 32, rng),
    "a wide class": wide_class,
    "rings": lambda rng: datasets.make_circles(
        600, noise=0.01, factor=0.1, random_state=rng.integers(1000)
    ),
    "small tight groups": lambda rng: gaussians([600] + [8] * 5, [1] + [0.2] * 5, 32, rng),
    "binary": lambda rng: (rng.integers(0, 2, (600, 64)), np.zeros(600, int)),
    "a third again": lambda rng: repeated(*gaussians([150] * 4, 1.0, 64, rng), 200, 4, 0.1, rng),
    "ten rows often": lambda rng: repeated(*gaussians([600], 1.0, 16, rng), 10, 100, 1e-3, rng),
}


def marked_shares(make):
    """Return the shares marked of the strays and of the rest, in a fit and in new rows."""
    figures = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, y = make(rng)
        new = rng.permutation(len(x)) % 8 == 0
        r = torchdp.stclu(np.float32(x[~new]), noise=True)
        marked = np.r_[r.labels, r.predict(np.float32(x[new]))] < 0
        y, new = np.r_[y[~new], y[new]], np.sort(new)
        sizes = np.bincount(y[y >= 0])
        assert (np.bincount(y[y >= 0], marked[y >= 0]) <= sizes / 2)[sizes > 5].all()
        kinds = np.array([rows & kind for rows in (~new, new) for kind in (y == STRAY, y >= 0)])
        figures.append([(kinds & marked).sum(1), kinds.sum(1)])
    hits, counts = np.sum(figures, axis=0)
    return (hits / counts.clip(min=1)).reshape(2, 2).T


@pytest.mark.parametrize("kind", WITH_STRAYS)
def test_strays_are_marked(kind):
    strays, others = marked_shares(WITH_STRAYS[kind])
    assert strays.min() >= 0.9 and others.max() < 0.05


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_data_is_kept(kind):
    fitted, new = marked_shares(CLEAN[kind])[1]
    assert fitted < 0.05 and new < 0.07  # there are few new rows


def test_background_that_outnumbers_the_rest_is_no_cluster(device):
    x, y = directions(np.random.default_rng(0), 0.6)
    rows = torch.from_numpy(x).to(device)
    r = torchdp.stclu(rows, noise=True)
    assert (host(r.labels)[y < 0] < 0).all() and host(r.sizes).min() > 100
    np.testing.assert_array_equal(host(r.predict(rows)), host(r.labels))
    np.testing.assert_array_equal(
        host(torchdp.stclu(rows).predict(rows, noise=True)) < 0, host(r.labels) < 0
    )


def test_a_cluster_survives_in_the_background_around_it():
    rng = np.random.default_rng(0)
    x, y = in_box(*gaussians([150] * 6, 1.0, 3, rng), 0.6, rng)
    labels = torchdp.stclu(x, noise=True).labels
    kept = (y >= 0) & (labels >= 0)
    assert kept.sum() > 850 and same_partition(labels[kept], y[kept])


def test_a_few_far_rows_go_and_a_repeated_one_stays():
    rng = np.random.default_rng(0)
    far = 30 * unit(rng.standard_normal((5, 16)))
    x = np.r_[rng.standard_normal((60, 16)), far, far[[-1] * 5]]
    labels = torchdp.stclu(x, noise=True, n_clusters=1).labels
    assert (labels[60:64] < 0).all() and (labels[64:] == 0).all()


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 12])
@pytest.mark.parametrize("selection", ["auto", "outward"])
def test_very_few_rows(n, selection):
    x = np.random.default_rng(n).standard_normal((n, 3)).repeat(2, axis=0)
    r = torchdp.stclu(x, noise=True, selection=selection)
    assert (r.labels >= 0).mean() >= 0.75
    np.testing.assert_array_equal(r.predict(x), r.labels)


def test_valleys_come_from_the_top_down_and_rarely_by_chance():
    rng = np.random.default_rng(0)
    values = np.sort(rng.normal(np.repeat([0, 1, 2], [600, 300, 30]), 0.05))
    np.testing.assert_allclose(list(valleys(values, 0.02, False, DEFAULT)), [1.5, 0.5], atol=0.3)
    draws = np.sort(rng.normal(0, 0.1, (100, 300)))
    assert sum(min(valleys(each, 0.02, False, DEFAULT), default=1) < 0.13 for each in draws) <= 1
    assert not list(valleys(np.sort(rng.normal(0, 0.1, 2000)).round(1), 0.02, False, DEFAULT))


@pytest.mark.parametrize("kind", ["directions", "many singletons"])
def test_background_does_not_sway_the_clusters_of_the_rest(device, kind):
    for rng in map(np.random.default_rng, range(3)):
        x, y = WITH_STRAYS[kind](rng)
        fit = torchdp.stclu(torch.from_numpy(np.float32(x)).to(device), noise=True)
        assert torchdp.scores.ari(y[y >= 0], host(fit.labels)[y >= 0]) > 0.9
        assert fit.cut(3).n_clusters == 3 and (host(fit.cut(3).labels)[y < 0] < 0).mean() > 0.9
