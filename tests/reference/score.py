"""The default method's score and its parts, row by row in float64."""

import numpy as np

from tests.reference.graph import between


def margins(x, labels):
    """Each row's place between its own mean (1) and the nearest border (0); 0 if it is alone.

    Its own mean is that of the other rows. Each squared distance loses its means' squared errors.
    """
    members = {c: np.flatnonzero(labels == c) for c in np.unique(labels)}
    means = {c: x[rows].mean(0) for c, rows in members.items()}
    variances = {c: x[rows].var(0, ddof=len(rows) > 1).sum() for c, rows in members.items()}
    errors = {c: variances[c] / len(rows) for c, rows in members.items()}
    found = np.zeros(len(x))
    for row, own in enumerate(labels):
        if not len(rest := members[own][members[own] != row]):
            continue
        inner = np.square(x[row] - x[rest].mean(0)).sum() - variances[own] / len(rest)
        places = []
        for other in set(members) - {own}:
            outer = np.square(x[row] - means[other]).sum() - errors[other]
            gap = np.square(means[own] - means[other]).sum() - errors[own] - errors[other]
            places.append((outer - inner) / max(gap, 1e-30))
        found[row] = np.clip(min(places), 0, 1)
    return found


def mean_margin(x, labels, config):
    weights = np.bincount(labels)[labels] ** config.margin_weight
    return np.average(margins(x, labels), weights=weights)


def mixing(table, labels):
    """The share of the edges that join two clusters, and that share if edges led anywhere."""
    shares = between(table, labels) / table.sum()
    return 1 - np.trace(shares), 1 - np.square(shares.sum(1)).sum()


def entropy(table, labels, d, config):
    """As a share of log n. Clusters count as larger by what lists that run their length lack."""
    n, sizes = len(labels), np.unique(labels, return_counts=True)[1]
    width = min(config.neighbors_per_root * n**0.5, config.max_neighbors)
    fullness = np.clip(table.sum() / (n * width) - 1, 0, 1)
    floor = config.entropy_floor * (config.max_neighbors - width) * fullness
    share = -sum(size / n * np.log((size + floor) / (n + floor)) for size in sizes) / np.log(n)
    return max(share, 0) ** max(d**2 / (d**2 + config.few_columns**2), 0.5)


def score(x, table, labels, config):
    """`table` counts the edges between two rows, whatever their weights."""
    cut, by_chance = mixing(table, labels)
    isolation = by_chance * np.log(cut / by_chance + config.least_cut) / np.log(config.least_cut)
    return (
        mean_margin(x, labels, config)
        * max(isolation, 0) ** config.isolation_power
        * entropy(table, labels, x.shape[1], config) ** config.entropy_power
    )
