"""Density peaks (Rodriguez and Laio 2014) and DPC-KNN, in float64 loops over a full matrix."""

import numpy as np
from scipy.spatial.distance import cdist


def kernel_density(distances, cutoff, kernel):
    values = distances < cutoff if kernel == "cutoff" else np.exp(-((distances / cutoff) ** 2))
    return np.array([np.delete(row, i).sum() for i, row in enumerate(values)], float)


def delta_and_parent(distances, density):
    order = np.argsort(-density, kind="stable")
    delta, parent = distances.max(1), np.full(len(density), -1)
    for rank, i in enumerate(order[1:], 1):
        delta[i], parent[i] = min((distances[i, j], j) for j in order[:rank])
    return delta, parent


def assign(distances, density, parent, centers, reach=np.inf):
    labels = np.full(len(density), -1)
    labels[centers] = range(len(centers))
    for i in np.argsort(-density, kind="stable"):
        if i not in centers and distances[i, parent[i]] < reach:
            labels[i] = labels[parent[i]]
    return labels


def without_halo(distances, density, labels, centers, cutoff):
    cores = labels.copy()
    for cluster, center in enumerate(centers):
        own, others = labels == cluster, (labels != cluster) & (labels >= 0)
        border = own & (distances[:, others] < cutoff).any(1)
        if border.any():
            cores[own & (density <= density[border].max())] = -1
        cores[center] = cluster
    return cores


def dpc_knn(x, k, n_neighbors):
    x = x.astype(float)
    distances = cdist(x, x)
    nearest = np.sort(distances, axis=1)[:, 1 : n_neighbors + 1]
    density = np.exp(-(nearest**2).mean(1) / x.var(0).sum())
    delta, _ = delta_and_parent(distances, density)
    centers = np.argsort(-density * delta, kind="stable")[:k]
    return distances[:, centers].argmin(1), centers
