"""The graph route's operations on dense float64 tables, one step at a time."""

import numpy as np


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


def vote(table, labels):
    """One round: each row takes the cluster with most of its weight beyond chance."""
    sums = table @ np.eye(labels.max() + 1)[labels]
    gains = np.where(sums > 0, sums - np.outer(sums.sum(1), sums.sum(0)) / sums.sum(), -np.inf)
    moved = np.where(gains.max(1) > gains[np.arange(len(labels)), labels], gains.argmax(1), labels)
    return np.where(np.isin(labels, labels[moved == labels]), moved, labels)


def silhouette(x, labels):
    """The mean silhouette under squared distances; 0 for a row that is alone."""
    squares, values = np.square(x[:, None] - x).sum(2), []
    for row, own in zip(squares, labels):
        sums, sizes = np.bincount(labels, row), np.bincount(labels)
        inner = sums[own] / max(sizes[own] - 1, 1)
        outer = np.delete(sums / sizes, own).min()
        values.append((outer - inner) / max(outer, inner) if sizes[own] > 1 else 0)
    return np.mean(values)


def ascent_parents(indices, weights, ranks, count):
    parents = np.arange(len(ranks))
    for row, (near, own) in enumerate(zip(indices[:, :count], weights)):
        denser = [at for at in range(count) if ranks[near[at]] < ranks[row] and own[at] > 0]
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


def centroid_cost(x, table):
    x = x - x.mean(0)

    def cost(a, b):
        one, other = x[a].mean(0), x[b].mean(0)
        angle = 1 - one @ other / np.linalg.norm(one) / np.linalg.norm(other)
        shared = table[a][:, b].sum() * table.sum() / (table[a].sum() * table[b].sum())
        return (a.sum() * b.sum() / (a.sum() + b.sum())) ** 0.65 * angle / (shared + 0.01) ** 0.15

    return cost
