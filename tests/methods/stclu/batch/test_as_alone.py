"""A set in a batch gets the labels that `stclu` gives it alone."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from sklearn import datasets

import torchdp
from bench import hard_sets, messy_sets
from bench.quality_sets import classes
from bench.synthetic import embeddings
from tests.samples import blobs, host, same_partition


def groups(rng, d, spread=1):
    return blobs(rng.integers(20, 160), d, rng.integers(1, 6), spread, rng.integers(1000))[0]


def moons(rng):
    return datasets.make_moons(int(rng.integers(150, 250)), noise=0.05, random_state=0)[0]


def overlapping(rng):
    y = np.arange(300)[:, None] % 2
    return rng.normal(size=(300, 2)) * np.where(y, [1.6, 1], [1, 1.6]) + y * [3.6, 3]


def with_copies(rng, d, spread):
    x = groups(rng, d, spread)
    return np.r_[x[rng.integers(len(x), size=2 * len(x))], x[:1].repeat(20, 0)]


def near_copies(rng, each, step):
    x = messy_sets.groups([12] * 3, 32, 10, rng)[0]
    return messy_sets.with_copies(x, rng, 1.0, each, step)


PLANAR = [
    partial(groups, d=1),
    partial(groups, d=2, spread=3),
    partial(groups, d=3, spread=2),
    moons,
    overlapping,
    lambda rng: blobs(400, 2, 3, 1.5, rng.integers(1000))[0].round(),
    lambda rng: np.c_[moons(rng)[:150], 0.02 * rng.normal(size=(150, 6))],
]
WIDE = [
    partial(groups, d=8, spread=4),
    partial(groups, d=200),
    lambda rng: rng.normal(size=(rng.integers(2, 12), 16)),
    lambda rng: rng.normal(size=(100, 16)),
    lambda rng: embeddings(rng.integers(100, 300), 32, 5, rng.integers(1000))[0],
    lambda rng: classes(rng.integers(3, 9, 25), 64, 0.5, rng.integers(1000))[0],
    lambda rng: hard_sets.wider_class(rng, 0.1, 64)[0],
    lambda rng: hard_sets.huge_columns(rng, 0.3)[0],
    lambda rng: messy_sets.small_beside_large(rng, 16, (200, 4, 6))[0],
]
COPIES = [
    partial(with_copies, d=2, spread=3),
    *[partial(with_copies, d=16, spread=5)] * 4,
    partial(near_copies, each=3, step=1e-6),
    partial(near_copies, each=3, step=0.3),
    partial(near_copies, each=8, step=0.3),
]

KINDS = {
    "planar": PLANAR * 2,
    "wide": WIDE * 2,
    "copies": COPIES * 2,
    "all together": PLANAR + WIDE + COPIES,
}


@cache
def alone(kinds, metric):
    """Return sets of one width, and the labels of `stclu` for each."""
    rng = np.random.default_rng(8)
    sets = [np.float32(draw(rng)) for draw in KINDS[kinds]]
    d = max(x.shape[1] for x in sets)
    sets = [np.pad(x, ((0, 0), (0, d - x.shape[1]))) for x in sets]
    return sets, [torchdp.stclu(x, metric=metric).labels for x in sets]


@pytest.mark.parametrize(
    ("kinds", "metric"), [*((kinds, "euclidean") for kinds in KINDS), ("wide", "cosine")]
)
def test_each_set_gets_the_labels_that_it_gets_alone(device, kinds, metric):
    """The real rows lie anywhere among the padding."""
    (sets, expected), rng = alone(kinds, metric), np.random.default_rng(0)
    mask = np.array([rng.permutation(max(map(len, sets)) + 5) < len(x) for x in sets])
    batch = np.full((*mask.shape, sets[0].shape[1]), np.nan, np.float32)
    batch[mask] = np.concatenate(sets)
    labels = torchdp.stclu_batch(
        torch.tensor(batch, device=device), mask=mask, metric=metric
    ).labels
    found = [row[real] for row, real in zip(host(labels), mask)]
    assert [at for at, pair in enumerate(zip(found, expected)) if not same_partition(*pair)] == []
    assert len({each.max() for each in found}) > 2
