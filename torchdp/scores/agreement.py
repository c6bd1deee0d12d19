"""How well two labellings of the same rows agree.

Each score takes ``labels_true`` and ``labels_pred`` of shape (n,), and O(n log n) time on the host
whatever the number of clusters. As in scikit-learn, -1 is a label like any other: to leave noise
out, index both labellings with ``labels >= 0`` first.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import gammaln

from torchdp.core.calls import public_call
from torchdp.scores.contingency import Table, read_pair


@public_call
def ari(labels_true: Any, labels_pred: Any) -> float:
    """Adjusted Rand index (Hubert and Arabie 1985): 1 for equal partitions, near 0 by chance.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.ari([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.444
    """
    both, true, pred, total = _pair_counts(labels_true, labels_pred)
    if both == true == pred:
        return 1.0
    return 2 * (both * total - true * pred) / ((true + pred) * total - 2 * true * pred)


@public_call
def nmi(labels_true: Any, labels_pred: Any) -> float:
    """Mutual information over the mean of the two entropies, from 0 to 1.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.nmi([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.734
    """
    table = _table(labels_true, labels_pred)
    if _is_one_to_one(table):
        return 1.0
    shared, mean_entropy = _information(table)
    return shared / mean_entropy


@public_call
def ami(labels_true: Any, labels_pred: Any) -> float:
    """`nmi` adjusted for chance (Vinh, Epps and Bailey 2010): near 0 for unrelated labels.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.ami([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.615
    """
    table = _table(labels_true, labels_pred)
    if _is_one_to_one(table):
        return 1.0
    if {len(table.row_sums), len(table.col_sums)} & {1, table.n}:  # every shuffle scores the same
        return 0.0
    shared, mean_entropy = _information(table)
    expected = _expected_information(table)
    return (shared - expected) / (mean_entropy - expected)


@public_call
def true_association(labels_true: Any, labels_pred: Any) -> float:
    """The fraction of the pairs within a class that share a cluster; 1 if there are none.

    Examples
    --------
    >>> from torchdp import scores
    >>> scores.true_association([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0])
    1.0
    """
    both, true, _, _ = _pair_counts(labels_true, labels_pred)
    return both / true if true else 1.0


@public_call
def false_association(labels_true: Any, labels_pred: Any) -> float:
    """The fraction of the pairs across classes that share a cluster; 0 if there are none.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.false_association([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.333
    """
    both, true, pred, total = _pair_counts(labels_true, labels_pred)
    return (pred - both) / (total - true) if total > true else 0.0


@public_call
def error_rate(labels_true: Any, labels_pred: Any) -> float:
    """The fraction of rows outside their cluster's most common class: one minus the purity.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.error_rate([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.333
    """
    table = _table(labels_true, labels_pred)
    largest = np.zeros_like(table.col_sums)
    np.maximum.at(largest, table.cols, table.counts)
    return (table.n - int(largest.sum())) / table.n


@public_call
def clustering_error(labels_true: Any, labels_pred: Any) -> float:
    """The fraction of rows that the best one-to-one match of clusters to classes gets wrong.

    Unlike `error_rate`, it counts the splitting of a class as an error. The match is quick for
    related labellings; for unrelated ones its time grows with the square of the clusters.

    Examples
    --------
    >>> from torchdp import scores
    >>> round(scores.clustering_error([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0]), 3)
    0.333
    """
    table = _table(labels_true, labels_pred)
    return (table.n - int(table.counts[table.best_cells()].sum())) / table.n


@public_call
def partition_quality(labels_true: Any, labels_pred: Any) -> float:
    """The sum of p(class, cluster)^2 over the sum of p(class)^2 (Hamerly and Elkan 2003).

    It is 1 whenever no class is split, so also for one cluster that holds everything.

    Examples
    --------
    >>> from torchdp import scores
    >>> scores.partition_quality([0, 0, 1, 1, 2, 2], [1, 1, 0, 0, 0, 0])
    1.0
    """
    table = _table(labels_true, labels_pred)
    return int(np.square(table.counts).sum()) / int(np.square(table.row_sums).sum())


def _table(labels_true: Any, labels_pred: Any) -> Table:
    return Table.of(*read_pair(labels_true, labels_pred, ("labels_true", "labels_pred")))


def _is_one_to_one(table: Table) -> bool:
    return len(table.counts) == len(table.row_sums) == len(table.col_sums)


def _pair_counts(labels_true: Any, labels_pred: Any) -> list[int]:
    """The pairs that share class and cluster, a class, a cluster; and all pairs.

    They are Python integers, since their products pass 2**63 at about 80,000 rows.
    """
    table = _table(labels_true, labels_pred)
    groups = table.counts, table.row_sums, table.col_sums, np.array([table.n])
    return [int((sizes * (sizes - 1) // 2).sum()) for sizes in groups]


def _information(table: Table) -> tuple[float, float]:
    """The mutual information and the mean of the two entropies."""
    true, pred, joint = (
        -float(np.sum(sizes / table.n * np.log(sizes / table.n)))
        for sizes in (table.row_sums, table.col_sums, table.counts)
    )
    return max(true + pred - joint, 0.0), (true + pred) / 2


def _expected_information(table: Table) -> float:
    """The mean mutual information over all shuffles of one labelling.

    Clusters of one size add the same amount, and n rows allow under sqrt(2n) different sizes. An
    overlap is hypergeometric; values that Bernstein's bound puts below 1e-20 are skipped.
    """
    n = table.n
    log_factorial = gammaln(np.arange(n + 1) + 1.0)
    col_sizes, col_repeats = np.unique(table.col_sums, return_counts=True)
    total = 0.0
    for a, repeats in zip(*np.unique(table.row_sums, return_counts=True)):
        mean = a * col_sizes / n
        half_width = 10 * np.sqrt(mean) + 32
        low = np.maximum(np.maximum(1, a + col_sizes - n), (mean - half_width).astype(np.int64))
        high = np.minimum(np.minimum(a, col_sizes), (mean + half_width).astype(np.int64))
        lengths = high - low + 1
        which = np.repeat(np.arange(len(col_sizes)), lengths)
        overlap = np.arange(len(which)) + (low + lengths - np.cumsum(lengths))[which]
        b = col_sizes[which]
        above = sum(log_factorial[each] for each in (a, b, n - a, n - b))
        below = (n, overlap, a - overlap, b - overlap, n - a - b + overlap)
        probability = np.exp(above - sum(log_factorial[each] for each in below))
        gain = overlap / n * (np.log(overlap / b) + math.log(n / a))
        total += float(repeats * np.sum(col_repeats[which] * probability * gain))
    return total
