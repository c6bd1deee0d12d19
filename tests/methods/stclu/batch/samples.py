"""Padded batches for the tests."""

import numpy as np

from tests.samples import blobs


def padded(sets, n=None):
    """Return a batch with NaN at its padding, and its mask."""
    n = n or max(map(len, sets))
    batch = np.full((len(sets), n, max(x.shape[1] for x in sets)), np.nan, sets[0].dtype)
    for row, x in zip(batch, sets):
        row[: len(x)] = np.pad(x, ((0, 0), (0, batch.shape[2] - x.shape[1])))
    return batch, np.arange(n) < np.array([len(x) for x in sets])[:, None]


def mixed(count, d=8, most=120, spread=1.0):
    """Return `count` sets of 1 to 8 groups, and their labels."""
    sizes = np.random.default_rng(0).integers(40, most + 1, count)
    return zip(*(blobs(n, d, 1 + at % 8, spread, seed=at) for at, n in enumerate(sizes)))
