"""Groups that wide gaps part, however few their rows: single linkage on a sample, on the host.

A group with fewer rows than a list has neighbors shows no valley. Nor does its own spread say much,
so the gaps are measured against the spread within all groups together.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial import cKDTree

from torchdp.methods.stclu.config import Config

_SAMPLE = 400  # and half as many of the loneliest rows
_MAX_GROUPS = 32


def split_at_gaps(
    labels: np.ndarray,
    coordinates: np.ndarray,
    by_density: np.ndarray,
    radii: np.ndarray,
    copies: np.ndarray,
    config: Config,
) -> np.ndarray:
    """Return `labels`, changed so that no cluster spans a wide gap.

    The gaps are those in an even sample and in the rows of largest `radii`, as small groups have.
    Towards a group's size, a row counts as so many `copies`, relative to the usual row.
    """
    even = by_density[np.linspace(0, len(labels) - 1, min(_SAMPLE, len(labels)), dtype=int)]
    lonely = np.argsort(-radii, kind="stable")[: _SAMPLE // 2]
    sample = np.union1d(even, lonely)
    weights = np.where(np.isin(sample, lonely), 1, len(labels) / len(even))
    counts = (copies[sample] / np.median(copies)).clip(min=1)
    groups = _clear_groups(
        coordinates[sample], labels[sample], weights / weights.mean(), counts, config
    )
    if groups is None:
        return labels
    table = np.zeros((groups.max() + 2, labels.max() + 1), np.int64)
    np.add.at(table, (groups, labels[sample]), 1)
    table = table[:-1]  # the outliers
    # A cluster stays with the group that holds most of it. Its other rows join their own group's.
    main_group = np.where(table.any(0), table.argmax(0), -1)
    owned = table * (main_group == np.arange(len(table))[:, None])
    if (owned == table).all():
        return labels
    main = np.where(owned.any(1), owned.argmax(1), table.shape[1] + np.arange(len(table)))
    groups = groups[cKDTree(coordinates[sample]).query(coordinates)[1]]
    stays = (groups < 0) | (main_group[labels] < 0) | (main_group[labels] == groups)
    return np.where(stays, labels, main[groups])


def _clear_groups(
    x: np.ndarray, labels: np.ndarray, weights: np.ndarray, counts: np.ndarray, config: Config
) -> np.ndarray | None:
    """Return the level of single linkage with the most groups behind wide gaps; outliers are -1."""
    n = len(x)
    if n < 4:
        return None
    tree, most = linkage(x, "single"), min(_MAX_GROUPS, n - 2)
    above = np.arange(2 * n - 1)
    above[tree[:, :2].astype(np.int64)] = np.arange(n, 2 * n - 1)[:, None]

    def groups_before(at: int) -> np.ndarray:
        links = np.where(above < n + at, above, np.arange(2 * n - 1))
        for _ in range(n.bit_length()):
            links = links[links]
        return np.unique(links[:n], return_inverse=True)[1]

    # Coarser groups spread no less than the finest, so a narrower gap needs no closer look.
    narrow = config.gap_deviations * _spread(x, groups_before(n - most), labels, weights, 0)[0] / 2
    best, count = None, 2
    for at in range(n - most, n - 1):
        inner, gap = tree[at - 1 : at + 1, 2]
        stands_out = _stands_out(gap, inner, n, config.line_level)
        if n - at < count or (gap <= narrow and not stands_out):
            continue
        groups = groups_before(at)
        sizes = np.bincount(groups, counts)
        large = sizes >= min(max(n / len(sizes) / 12, 2), config.gap_rows)
        if large.sum() < max(count, (~large).sum()):
            continue
        deviation, doubt = _spread(x, groups, labels, weights, config.gap_doubt)
        wide = gap > config.gap_deviations * doubt * deviation > 0
        if wide or (stands_out and sizes[large].min() >= config.gap_rows):
            best, count = np.where(large, large.cumsum() - 1, -1)[groups], large.sum()
    return best


def _stands_out(gap: float, inner: float, n: int, level: float) -> bool:
    """Whether the widest of `n` spacings along a line is seldom this many times the next."""
    ratio = min(gap / inner, n) if inner else 1
    return math.lgamma(ratio + 1) + math.lgamma(n + 1) - math.lgamma(n + ratio) < math.log(level)


def _spread(
    x: np.ndarray, groups: np.ndarray, labels: np.ndarray, weights: np.ndarray, doubt: float
) -> tuple[float, float]:
    """Return the largest deviation within the `groups` and the clusters, and a factor of doubt."""
    keys = labels * len(x) + groups
    _, pieces, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if not (freedom := len(x) - len(sizes)):
        return 0, 1
    means = np.column_stack([np.bincount(pieces, column) for column in x.T]) / sizes[:, None]
    offsets = x - means[pieces]
    variances = np.linalg.eigvalsh((offsets.T * weights) @ offsets / freedom)
    if variances[-1] <= 0:
        return 0, 1
    axes = variances.sum() / variances[-1]
    return math.sqrt(variances[-1]), math.exp(doubt / (freedom * axes))
