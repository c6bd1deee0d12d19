"""k-means and k-medoids in plain float64."""

import numpy as np
from scipy.spatial.distance import cdist


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def kmeans(x, centers, max_iter=1000, spherical=False):
    """Return centers, labels and iterations of Lloyd's algorithm. No cluster may run empty."""
    x, centers = np.asarray(x, np.float64), np.asarray(centers, np.float64)
    if spherical:
        x, centers = unit(x), unit(centers)
    labels, n_iter = cdist(x, centers).argmin(1), 0
    while n_iter < max_iter:
        n_iter += 1
        centers = np.array([x[labels == j].mean(0) for j in range(len(centers))])
        centers = unit(centers) if spherical else centers
        before, labels = labels, cdist(x, centers).argmin(1)
        if (labels == before).all():
            break
    return centers, labels, n_iter


def kmedoids(table, centers):
    """Return medoids and labels by Eqs. 2 and 4 of Li et al. (2016)."""
    centers = list(centers)
    while True:
        labels = table[:, centers].argmin(1)
        better = []
        for j, center in enumerate(centers):
            members = np.flatnonzero(labels == j)
            sums = table[members].sum(0)
            best = members[sums[members].argmin()]
            better.append(best if sums[best] < sums[center] else center)
        if better == centers:
            return np.array(centers), labels
        centers = better
