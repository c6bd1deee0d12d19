"""`stclu_batch` for one set of distinct rows, in float64 and with plain loops."""

import itertools
import math

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist


def cluster(x):
    """Return the labels of the rows `x` (n, d), of which there are more than two."""
    squares = cdist(x, x, "sqeuclidean")
    others = squares + np.diag(np.full(len(x), np.inf))
    noise = others.min(1) / 2
    table = np.sqrt(others - noise + noise[:, None])
    lists, weights, radius, dimension = graph(table)
    labels = basins(table, radius)
    squares, edges = floored(squares, lists), weights + weights.T
    levels = linkage(squares, labels)
    levels.sort(key=lambda level: -score(squares, edges, level, labels))
    refined = [refine(squares, lists, refine(squares, lists, level)) for level in levels[:2]]
    labels = max(refined, key=lambda level: score(squares, edges, level, np.arange(len(x))))
    for _ in range(2):
        labels = merge(squares, edges, labels, dimension)
    return absorb(squares, labels, dimension)


def graph(table):
    """Return each row's list up to its jump, the edge weights, the radii and the dimension."""
    n = len(table)
    k = min(n - 1, 30, max(5, math.ceil(0.7 * n**0.5 - 1e-4)))
    ends = table.argsort(1, kind="stable")[:, :k]
    distances = np.take_along_axis(table, ends, 1)
    steps = np.diff(np.log(distances)) * np.arange(1, k)
    dimension = np.clip(math.log(2) / np.quantile(steps, 0.5, method="lower"), 1, 100)
    usual = np.quantile(distances[:, 0], 0.5, method="lower")
    members, lists, weights = [{i, *ends[i]} for i in range(n)], [], np.zeros((n, n))
    for i, near in enumerate(distances):
        factors = np.exp(8 / (dimension * np.arange(1, k))).clip(min=1.25)
        jumps = near[1:] > np.maximum(factors * near[:-1], 1.25 * usual)
        lists.append(ends[i, : 1 + jumps.argmax()] if jumps.any() else ends[i])
        for j in lists[i]:
            weights[i, j] = 2**14 * len(members[i] & members[j]) // len(members[i] | members[j])
    return lists, weights, distances.mean(1), dimension


def basins(table, radius):
    order = radius.argsort(kind="stable")
    parent, gamma = {}, np.full(len(order), np.inf)
    for at, i in list(enumerate(order))[1:]:
        parent[i] = order[table[i, order[:at]].argmin()]
        gamma[i] = table[i, parent[i]] / radius[i]
    centers = list(np.argsort(-gamma)[: math.ceil(2.5 * len(order) ** 0.5 - 1e-4)])
    labels = np.empty(len(order), int)
    for i in order:
        labels[i] = centers.index(i) if i in centers else labels[parent[i]]
    return labels


def floored(squares, lists):
    count = 1 + int(0.03 * len(lists) + 1e-4)
    floor = np.array([squares[i, near[:count]].max() for i, near in enumerate(lists)])
    return np.maximum(squares, np.minimum.outer(floor, floor)) * (1 - np.eye(len(lists)))


def groups_of(labels):
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def gap(squares, a, b):
    """The squared distance between the means of the rows `a` and of the rows `b`."""
    between, in_a, in_b = (squares[np.ix_(*pair)].mean() for pair in ((a, b), (a, a), (b, b)))
    return between - (in_a + in_b) / 2


def linkage(squares, labels):
    """Return the levels of two or more clusters, coarse to fine."""

    def cost(pair):
        a, b = pair
        return len(a) * len(b) / (len(a) + len(b)) * gap(squares, a, b)

    levels = [labels]
    while len(groups := groups_of(levels[0])) > 2:
        a, b = min(itertools.combinations(groups, 2), key=cost)
        levels.insert(0, levels[0].copy())
        levels[0][b] = levels[0][a[0]]
    return levels


def score(squares, edges, labels, items):
    """Silhouette times modularity. The rows of one of the `items` share their silhouette."""
    groups, silhouette = groups_of(labels), 0
    for item in groups_of(items):
        sums = squares[item].mean(0)
        (own,) = [rows for rows in groups if item[0] in rows]
        if len(own) > 1 and len(groups) > 1:
            inner = (sums[own].sum() / (len(own) - 1)) ** 0.5
            outer = min(sums[rows].mean() for rows in groups if rows is not own) ** 0.5
            silhouette += len(item) * min((outer - inner) / max(outer, inner), 0.5)
    shares = edges / edges.sum()
    modularity = sum(shares[np.ix_(rows, rows)].sum() - shares[rows].sum() ** 2 for rows in groups)
    return max(silhouette / len(labels), 0) * max(modularity, 0)


def to_mean(squares, labels, i, label):
    """The squared distance from row `i` to the mean of a cluster's other rows."""
    rows = np.flatnonzero((labels == label) & (np.arange(len(labels)) != i))
    return gap(squares, [i], rows) if len(rows) else 0


def refine(squares, lists, labels):
    moved = labels.copy()
    for i, near in enumerate(lists):
        choices = dict.fromkeys([labels[i], *labels[near]])
        moved[i] = min(choices, key=lambda label: to_mean(squares, labels, i, label))
    return moved


def separation(squares, a, b):
    def margins(own, other):
        return squares[own][:, other].mean(1) - squares[own][:, own].sum(1) / (len(own) - 1)

    of_a, of_b = margins(a, b), margins(b, a)
    return max(of_a.mean() + of_b.mean(), 0) / (of_a.std(ddof=1) + of_b.std(ddof=1) + 1e-300)


def merge(squares, edges, labels, dimension):
    groups = groups_of(labels)
    linked = np.zeros((len(groups), len(groups)), bool)
    for (i, a), (j, b) in itertools.combinations(enumerate(groups), 2):
        if min(len(a), len(b)) > 1 and (between := edges[np.ix_(a, b)].sum()):
            cut, apart = between / min(edges[a].sum(), edges[b].sum()), separation(squares, a, b)
            bound = 1.32 + 0.41 / dimension + 2 * (1 / (len(a) - 1) + 1 / (len(b) - 1)) ** 0.5
            near = apart - 0.1 * math.log(cut / 0.05) < bound
            linked[i, j] = near and (apart > 1.32 or cut > 0.025)
    return connected_components(linked)[1][np.unique(labels, return_inverse=True)[1]]


def absorb(squares, labels, dimension):
    sizes, moved = np.bincount(labels), labels.copy()
    lone = sizes[labels] == 1
    usual = np.mean([to_mean(squares, labels, i, labels[i]) for i in np.flatnonzero(~lone)])
    for i in np.flatnonzero(lone):
        least, nearest = min((to_mean(squares, labels, i, c), c) for c in np.flatnonzero(sizes > 1))
        if len(labels) > 50 or least <= usual * (2 + 16 / dimension):
            moved[i] = nearest
    return moved
