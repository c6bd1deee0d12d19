"""Moving single rows between clusters, without changing how many clusters there are."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torchdp.neighbors.graph import Graph, row_maxima
from torchdp.peaks.geometry import Geometry

#: The most clusters whose means every row is compared with.
MOST_MEANS = 1024
_MEAN_ROUNDS = 5
_TIE_ROUNDS = 3
_FULL_ROWS = 100_000  # with more rows the means are sure sooner, and each round costs more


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
    return _repeat(move, labels, _MEAN_ROUNDS if len(labels) <= _FULL_ROWS else 1)


def polish_by_votes(labels: np.ndarray, graph: Graph) -> np.ndarray:
    """As `polish_by_ties` with all ties alike, since the strong ones only repeat the basins.

    No more neighbors vote than a cluster has rows on average, or strangers would outvote them.
    """
    voters = slice(0, max(len(labels) // (labels.max() + 1), 2))
    votes = (graph.weights[:, voters] > 0).astype(np.float32)
    indices = np.ascontiguousarray(graph.indices[:, voters])
    return polish_by_ties(labels, Graph(indices=indices, weights=votes))


def polish_by_ties(labels: np.ndarray, graph: Graph) -> np.ndarray:
    """Move each row to the cluster that has most of its ties beyond chance, for a few rounds."""

    def move(labels: np.ndarray) -> np.ndarray:
        gain = graph.to_groups(labels)
        degree = gain.sum(1)
        shares = np.bincount(labels, degree) / degree.sum()
        gain.data -= np.repeat(degree, np.diff(gain.indptr)) * shares[gain.indices]
        return row_maxima(gain)[1]

    return _repeat(move, labels, _TIE_ROUNDS if len(labels) <= _FULL_ROWS else 2)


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
