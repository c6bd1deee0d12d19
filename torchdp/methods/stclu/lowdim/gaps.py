"""Groups that wide gaps part, however few their rows: single linkage on a sample, on the host.

A group with fewer rows than a list has neighbors shows no valley. Nor does its own spread say much,
so the gaps are measured against the spread within all groups together.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial import cKDTree

_MAX_GROUPS = 32
#: Deviations within groups that a gap must span. Lower splits small clouds.
_GAP = 4.5
#: The log of the factor by which that grows, if the deviation has one degree of freedom.
_DOUBT = 2.0
#: The chance that a gap stands out among even rows. This finds groups beside any shape.
_LEVEL = 0.01
#: A group has this many rows, or two or more and a twelfth of the mean group's. Fewer are outliers.
_MIN_ROWS = 5


def split_at_gaps(
    labels: np.ndarray, coordinates: np.ndarray, even: np.ndarray, lonely: np.ndarray
) -> np.ndarray:
    """Return `labels`, changed so that no cluster spans a wide gap.

    The gaps are those in an `even` sample and the `lonely` rows, among which small groups are.
    """
    sample = np.union1d(even, lonely)
    weights = np.where(np.isin(sample, lonely), 1, len(labels) / len(even))
    groups = _clear_groups(coordinates[sample], labels[sample], weights / weights.mean())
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


def _clear_groups(x: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Return the level of single linkage with the most groups behind wide gaps; outliers are -1."""
    n = len(x)
    if n < 4:
        return None
    tree, nodes, most = linkage(x, "single"), np.arange(2 * n - 1), min(_MAX_GROUPS, n - 2)
    for at in range(n - most - 1, -1, -1):
        nodes[tree[at, :2].astype(np.int64)] = nodes[n + at]
    nodes, best, count = nodes[:n], None, 2
    for at in range(n - most, n - 1):
        _, groups, sizes = np.unique(nodes, return_inverse=True, return_counts=True)
        large = sizes >= np.clip(sizes.mean() / 12, 2, _MIN_ROWS)
        inner, gap = tree[at - 1 : at + 1, 2]
        if large.sum() >= max(count, (~large).sum()) and (
            gap > _wide_gap(x, groups, labels, weights)
            or (sizes[large].min() >= _MIN_ROWS and _stands_out(gap, inner, n))
        ):
            best, count = np.where(large, large.cumsum() - 1, -1)[groups], large.sum()
        nodes[np.isin(nodes, tree[at, :2])] = n + at
    return best


def _stands_out(gap: float, inner: float, n: int) -> bool:
    """Whether the widest of `n` spacings along a line is seldom this many times the next."""
    ratio = min(gap / inner, n) if inner else 1
    return math.lgamma(ratio + 1) + math.lgamma(n + 1) - math.lgamma(n + ratio) < math.log(_LEVEL)


def _wide_gap(x: np.ndarray, groups: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> float:
    """Return the least gap that parts `groups`, given the spread within them and the clusters."""
    keys = labels * len(x) + groups
    _, pieces, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if not (freedom := len(x) - len(sizes)):
        return math.inf
    means = np.column_stack([np.bincount(pieces, column) for column in x.T]) / sizes[:, None]
    offsets = x - means[pieces]
    variances = np.linalg.eigvalsh((offsets.T * weights) @ offsets / freedom)
    if variances[-1] <= 0:
        return math.inf
    axes = variances.sum() / variances[-1]
    return _GAP * math.exp(_DOUBT / (freedom * axes)) * math.sqrt(variances[-1])
