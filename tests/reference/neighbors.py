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
