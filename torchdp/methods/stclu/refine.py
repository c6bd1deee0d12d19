"""Moving single rows between clusters, without changing how many clusters there are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from torchdp.graph.knn_graph import Graph, row_maxima
from torchdp.methods.stclu.moments import Geometry

#: The most clusters whose means every row is compared with.
MOST_MEANS = 1024
#: With more rows the first guess is surer, and each round costs more.
FULL_ROWS = 100_000
_MEAN_ROUNDS = 2
_VOTE_ROUNDS = 8
_TIE_ROUNDS = 3
_NO_TIE = 1e-3  # above the rounding of a sum of ties, and below any one of them


def polish_by_means(labels: np.ndarray, graph: Graph, geometry: Geometry) -> np.ndarray:
    """Refine `labels` by rounds of k-means.

    k-means would cut through rings, and through large clusters beside small ones, so a row may
    move only to a cluster that holds one of its neighbors.
    """

    def move(labels: np.ndarray) -> np.ndarray:
        nearest = geometry.nearest_means(labels)
        rows = np.flatnonzero(nearest != labels)
        tied = (labels[graph.indices[rows]] == nearest[rows, None]) & (graph.weights[rows] > 0)
        stay = rows[~tied.any(1)]
        nearest[stay] = labels[stay]
        return nearest

    if labels.max() >= MOST_MEANS:  # small clusters, which the ties place as well
        return labels
    return _repeat(move, labels, _MEAN_ROUNDS if len(labels) <= FULL_ROWS else 1)


def polish_by_votes(labels: np.ndarray, graph: Graph) -> np.ndarray:
    """As `polish_by_ties` with all ties alike, since the strong ones only repeat the basins.

    No more neighbors vote than a cluster has rows on average, or strangers would outvote them.
    """
    voters = max(len(labels) // (labels.max() + 1), 2)
    return polish_by_ties(labels, graph.plain(voters), _VOTE_ROUNDS)


def polish_by_ties(labels: np.ndarray, graph: Graph, rounds: int = _TIE_ROUNDS) -> np.ndarray:
    """Move each row to the cluster that has most of its ties beyond chance, for a few rounds."""
    n, degree = len(labels), graph.degrees()

    def move(labels: np.ndarray) -> np.ndarray:
        shares = np.bincount(labels, degree) / degree.sum()
        starts, ends, weights = graph.crossing(labels)
        outside = np.bincount(starts, weights, n) + np.bincount(ends, weights, n)
        inside = degree - outside
        staying = np.where(inside > _NO_TIE, inside - degree * shares[labels], -np.inf)
        tempted = outside > staying  # no other row can gain, and these are few
        out, back = np.flatnonzero(tempted[starts]), np.flatnonzero(tempted[ends])
        rows = np.concatenate([starts[out], ends[back]])
        others = labels[np.concatenate([ends[out], starts[back]])]
        gain = sparse.csr_array(
            (weights[np.concatenate([out, back])], (rows, others)), shape=(n, len(shares))
        )
        gain.data -= np.repeat(degree, np.diff(gain.indptr)) * shares[gain.indices]
        best, target = row_maxima(gain)
        return np.where(best > staying, target, labels)

    return _repeat(move, labels, rounds if n <= FULL_ROWS else 2)


def _repeat(
    move: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, rounds: int
) -> np.ndarray:
    for _ in range(rounds if labels.any() else 0):
        moved = move(labels)
        while (emptied := np.bincount(moved, minlength=labels.max() + 1) == 0).any():
            moved = np.where(emptied[labels], labels, moved)
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels
