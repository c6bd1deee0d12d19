"""The graph route's operations on dense float64 tables, one step at a time."""

from statistics import median_low

import numpy as np
from scipy.spatial.distance import cdist


def jaccard(indices):
    sets = [{row, *near} for row, near in enumerate(indices.tolist())]
    return np.array(
        [
            [len(own & sets[j]) / len(own | sets[j]) for j in near]
            for own, near in zip(sets, indices)
        ]
    )


def adjacency(indices, weights):
    """Two rows are joined by the sum of both directions."""
    table = np.zeros((len(indices),) * 2)
    np.add.at(table, (np.arange(len(indices))[:, None], indices), weights)
    return table + table.T


def between(table, labels):
    members = np.eye(labels.max() + 1)[labels]
    return members.T @ table @ members


def modularity(table, labels):
    shares = between(table, labels) / table.sum()
    return np.trace(shares) - np.square(shares.sum(1)).sum()


def vote(table, labels, keep=True):
    """One round: each row takes the cluster with most of its weight beyond chance."""
    sums = table @ np.eye(labels.max() + 1)[labels]
    gains = np.where(sums > 0, sums - np.outer(sums.sum(1), sums.sum(0)) / sums.sum(), -np.inf)
    moved = np.where(gains.max(1) > gains[np.arange(len(labels)), labels], gains.argmax(1), labels)
    return unless_emptied(labels, moved) if keep else moved


def unless_emptied(labels, moved):
    """If all rows would leave a cluster, none do."""
    return np.where(np.isin(labels, labels[moved == labels]), moved, labels)


def k_means_round(x, labels, indices, weights):
    """Each row takes the nearest mean, if it has a neighbor there. Also returns the nearest."""
    present = np.unique(labels)
    nearest = present[cdist(x, [x[labels == c].mean(0) for c in present]).argmin(1)]
    allowed = ((labels[indices] == nearest[:, None]) & (weights > 0)).any(1)
    return unless_emptied(labels, np.where(allowed, nearest, labels)), nearest


def list_lengths(distances, jump, surprise):
    """A list ends at the first step that is large, unlikely, and leads to an unusual distance."""
    k = distances.shape[1]
    growth = median_low(distances[:, -1] / distances[:, k // 2 - 1])
    dimension, usual = np.log(k / (k // 2)) / np.log(growth), median_low(distances[:, 0])

    def ends(line, j):
        step = line[j] / line[j - 1]
        return step > jump and dimension * j * np.log(step) > surprise and line[j] > jump * usual

    return np.array([next((j for j in range(1, k) if ends(line, j)), k) for line in distances])


def ascent_parents(indices, weights, ranks, count):
    """Follow the heaviest edge to a denser row, if it has over half the row's mean weight."""
    parents = np.arange(len(ranks))
    for row, (near, own) in enumerate(zip(indices, weights)):
        least = own[own > 0].mean() / 2
        denser = [at for at in range(count) if ranks[near[at]] < ranks[row] and own[at] > least]
        if denser:
            parents[row] = near[max(denser, key=own.__getitem__)]
    return parents


def agglomerate(labels, cost):
    """Merge the pair of least ``cost(rows_a, rows_b)``; return the labels at each number left."""
    levels = {labels.max() + 1: labels}
    while len(left := np.unique(labels)) > 1:
        pairs = [(a, b) for a in left for b in left if a < b]
        a, b = min(pairs, key=lambda pair: cost(labels == pair[0], labels == pair[1]))
        levels[len(left) - 1] = labels = np.where(labels == b, a, labels)
    return levels


def mutual_rounds(labels, cost):
    """Merge all pairs that are each other's cheapest, round by round; return the clusters made."""
    made = set()
    while len(left := np.unique(labels)) > 1:
        masks = {a: labels == a for a in left}
        best = {a: min(set(left) - {a}, key=lambda b: cost(masks[a], masks[b])) for a in left}
        for a, b in best.items():
            if a < b and best[b] == a:
                labels = np.where(masks[b], a, labels)
                made.add(frozenset(np.flatnonzero(labels == a)))
    return made


def average_cost(table):
    return lambda a, b: -table[a][:, b].sum() / (table[a].sum() * table[b].sum())


def centroid_cost(x, table, size_power, edge_power, edge_floor):
    x, degrees = x - x.mean(0), table.sum(1)

    def cost(a, b):
        one, other = x[a].mean(0), x[b].mean(0)
        angle = 1 - one @ other / np.linalg.norm(one) / np.linalg.norm(other)
        shared = table[a][:, b].sum() * degrees.sum() / (degrees[a].sum() * degrees[b].sum())
        size = a.sum() * b.sum() / (a.sum() + b.sum())
        return size**size_power * angle / (shared + edge_floor) ** edge_power

    return cost
