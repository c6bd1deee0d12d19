"""Neighbors by sorting whole rows of a float64 distance matrix."""

import numpy as np
from scipy.spatial.distance import cdist


def knn(x, k, query=None, metric="euclidean"):
    x = np.asarray(x, np.float64)
    table = cdist(x if query is None else np.asarray(query, np.float64), x, metric)
    if query is None:
        np.fill_diagonal(table, np.inf)
    indices = np.argsort(table, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(table, indices, 1), indices


def nearest_denser(x, ranks):
    """Return delta and parent; the densest row has its largest distance and -1."""
    table = cdist(np.asarray(x, np.float64), np.asarray(x, np.float64))
    masked = np.where(ranks < ranks[:, None], table, np.inf)
    top = ranks == 0
    return np.where(top, table.max(1), masked.min(1)), np.where(top, -1, masked.argmin(1))


def recall(indices, true_indices):
    return (indices[:, :, None] == true_indices[:, None, :]).any(2).mean()
